"""A minute or so of an utterance, with every state's likelihood in every frame, and its Viterbi alignment."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spkadapt.core.arrays import F32, F64, I32, I64, offsets_of
from spkadapt.frontend.segments import Segment
from spkadapt.graph.lang import Lang
from spkadapt.model.scoring import Scorer
from spkadapt.model.transitions import Transitions
from spkadapt.search.decoder import SearchOptions, best_path
from spkadapt.search.garbage import GarbageScorer
from spkadapt.system.align.script import Token
from spkadapt.system.align.script_graph import OTHER_SPEECH, Effort, Unit, script_graph
from spkadapt.system.directory.system import System

_SAMPLED_PDFS = 128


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


class _Tabulated(Scorer):
    """Takes log-likelihoods for features, so that no search computes them again."""

    def __init__(self, num_pdfs: int) -> None:
        self.num_pdfs = num_pdfs

    def log_likelihoods(self, features: F32, pdfs: I32 | None = None, first_frame: int = 0) -> F32:
        return features if pdfs is None else features.take(pdfs, axis=1)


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
        tables = [(_Tabulated(scorer.num_pdfs), scorer.log_likelihoods(x)) for scorer, x in scored]
        self.scorer = GarbageScorer(tables, system.settings.thresholds.text_tolerance)
        self.likelihoods = self.scorer.features
        self.best = self.likelihoods.max(axis=1)
        silent = self.transitions.pdfs_of_phones([system.lang.optional_silence])
        self.silence = self.likelihoods[:, np.flatnonzero(silent)].max(axis=1)
        spreads = self.best - np.median(self.likelihoods[:, :: len(silent) // _SAMPLED_PDFS + 1], axis=1)
        spoken = self.silence < self.best
        self._spread = max(float(spreads[spoken].mean() if spoken.any() else spreads.mean()), 1e-6)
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
        """How far each of its rows lies below the best state, as a share of how far the median state does.

        Its own state and the best state of the same phone count equally, so a rare context is half forgiven.
        """
        assert word.ids is not None
        if (key := (word.start, word.ids.tobytes())) not in self._misfits:
            rows, pdfs = np.arange(word.start, word.end), _pdfs_of_phones(self.system.lang, self.transitions)
            spans = zip(word.unit.phones, itertools.pairwise(word.bounds.tolist()))
            of_phones = np.concatenate(
                [self.likelihoods[a:b, pdfs[phone]].max(axis=1) for phone, (a, b) in spans]
            )
            of_states = self.likelihoods[rows, self.transitions.table.pdf[word.ids]]
            self._misfits[key] = (self.best[rows] - (of_states + of_phones) / 2).astype(
                np.float64
            ) / self._spread
        return self._misfits[key]


@functools.lru_cache(2)
def _pdfs_of_phones(lang: Lang, transitions: Transitions) -> dict[int, I64]:
    """For each phone, the pdfs of all its variants."""
    sets = ((phones, np.flatnonzero(transitions.pdfs_of_phones(phones))) for phones in lang.phone_sets)
    return {phone: pdfs for phones, pdfs in sets for phone in phones}
