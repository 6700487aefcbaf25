"""A minute or so of an utterance, with every state's likelihood in every frame, and its Viterbi alignment."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spkadapt.core.arrays import F32, F64, I32, I64, offsets_of
from spkadapt.frontend.segments import Segment
from spkadapt.model.scoring import Scorer, Tabulated
from spkadapt.search.decoder import SearchOptions, best_path
from spkadapt.search.garbage import GarbageScorer
from spkadapt.system.align.script import Token
from spkadapt.system.align.script_graph import OTHER_SPEECH, Effort, Unit, script_graph
from spkadapt.system.directory.system import System
from spkadapt.system.recognise.goodness import Likelihoods


class Piece(NamedTuple):
    """An aligned unit. `bounds` (phones + 1) are the rows where its phones start and the last one ends.

    `ids` has the transition-id of each of its rows, unless it is other speech.
    """

    unit: Unit
    bounds: I64
    ids: I32 | None = None

    @property
    def start(self) -> int:
        """Its first row."""
        return int(self.bounds[0])

    @property
    def end(self) -> int:
        """The row after its last."""
        return int(self.bounds[-1])

    @property
    def length(self) -> int:
        """Its number of rows."""
        return self.end - self.start

    @property
    def is_pronounced(self) -> bool:
        """Whether it is a word with phones of its own."""
        return bool(self.unit.word and self.unit.phones)


def other_speech(start: int, end: int) -> Piece:
    """Rows whose speech is not in the text."""
    return Piece(Unit(OTHER_SPEECH), np.array([start, end]))


class Stretch:
    """Consecutive segments of one utterance, each with its scorer and features (frames x dim).

    Their frames are its rows, and `frames` numbers those within the utterance. `best` and `silence` have
    each row's highest log-likelihood, of all states and of those of a pause.
    """

    def __init__(
        self,
        system: System,
        tokens: Sequence[Token],
        segments: Sequence[Segment],
        scored: Sequence[tuple[Scorer, F32]],
        is_last: bool,
    ) -> None:
        self.system, self.tokens, self.segments, self.is_last = system, tokens, segments, is_last
        self.activity, self.transitions = segments[0].activity, system.acoustics.model.transitions
        self.frames = np.concatenate([segment.frames for segment in segments])
        tables = [(Tabulated(scorer.num_pdfs), scorer.log_likelihoods(x)) for scorer, x in scored]
        self.scorer = GarbageScorer(tables, system.settings.thresholds.text_tolerance)
        self.likelihoods = self.scorer.features
        self._goodness = Likelihoods(self.likelihoods, system.lang, self.transitions)
        self.best, self.silence = self._goodness.best, self._goodness.silence
        self._misfits: dict[tuple[int, bytes], F64] = {}

    def align(self, window: Sequence[int], effort: Effort, rows: slice, ends_text: bool) -> list[Piece]:
        """The best path of some rows through some tokens. One that stops inside a word leaves it out."""
        graph, units = script_graph(self.system, self.tokens, window, effort, ends_text)
        scorer = self.scorer.of_rows(rows)
        search = SearchOptions(self.system.alignment.acoustic_scale, effort.beam)
        path = best_path(graph, scorer, scorer.features, search)
        bounds, ids = self.transitions.split_phones(path.alignment)[1], path.alignment
        firsts = offsets_of([units[label].size for label in path.words])
        return [
            Piece(units[label], rows.start + bounds[first : end + 1], ids[bounds[first] : bounds[end]])
            for label, (first, end) in zip(path.words, itertools.pairwise(firsts))
            if end < len(bounds)
        ]

    def misfits(self, word: Piece) -> F64:
        """How far each of its rows lies below the best state, as a share of how far the median state does."""
        assert word.ids is not None
        if (key := (word.start, word.ids.tobytes())) not in self._misfits:
            self._misfits[key] = self._goodness.misfits(word.unit.phones, word.bounds, word.ids)
        return self._misfits[key]
