"""Phrase recognition. A garbage (filler) model takes other speech, and doubtful phrases are then rejected.

A word's confidence is a logistic function of its goodness of pronunciation, and of the other speech that
crowds its phrase: a short phrase fits many a part of a sentence, so it counts only when it is said apart.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.chain import Step
from spkadapt.core.arrays import F32, F64, I32, Mask, offsets_of
from spkadapt.core.errors import UtteranceError
from spkadapt.evaluate.timed import Timed
from spkadapt.graph.networks import Network
from spkadapt.graph.phrases import PhraseGrammar
from spkadapt.model.scoring import Scorer, Tabulated
from spkadapt.search.garbage import GarbageScorer, graph_with_garbage
from spkadapt.search.lattices import decode_lattice
from spkadapt.search.paths import BestPath
from spkadapt.search.timing import word_frames
from spkadapt.system.directory.system import System
from spkadapt.system.recognise.goodness import Likelihoods
from spkadapt.system.recognise.recogniser import Hypothesis, Recogniser
from spkadapt.text.templates import Value

_BEAM, _RETRY_BEAM = 25.0, 1000.0
_RETRY_ACTIVE = 100_000  # Every state of a short list, but not the millions of a long one.
_REJECTED_BONUS = 3.0  # For garbage, in each frame of a rejected phrase, after the acoustic scale.
_NEAR_SECONDS = 0.6  # Speech within this time of a phrase crowds it.
_LONG_PHRASE = 14  # Phones. Crowding counts for less the nearer a phrase is to this length.
_BIAS, _SCORE_WEIGHT, _CROWDING_WEIGHT = 2.1, 2.6, 38.0  # Fitted to commands and sentences of `dev`.


@dataclass(frozen=True)
class TimedPhrase(Timed):
    """A recognised phrase as it was typed, with any `intent` that it is under, and its slots' values."""

    intent: str | None = field(default=None, kw_only=True)
    slots: dict[str, Value] = field(default_factory=dict, kw_only=True, hash=False)


class Acceptance(NamedTuple):
    """How far the garbage model falls short of the best state, and the least confidence of a phrase."""

    tolerance: float
    min_confidence: float


class PhraseList:
    """A grammar, and its graph in the words of a system."""

    def __init__(self, system: System, grammar: PhraseGrammar, acceptance: Acceptance) -> None:
        self.grammar, self.acceptance, self._ids = grammar, acceptance, system.lang.words.ids
        network = Network(
            system.acoustics.tree, system.acoustics.model.transitions, system.lang.optional_silence
        )
        grammar.add_to(network, system.lang)
        self.graph = graph_with_garbage(network)

    def timed(self, times: Sequence[Timed]) -> list[Timed]:
        """The phrases of these words, each with its least confident word's confidence."""
        phrases, start = list[Timed](), 0
        for typed, length, intent, slots in self.grammar.parse([self._ids[word.text] for word in times]):
            part, start = times[start : start + length], start + length
            confidence = min(word.confidence or 0.0 for word in part)
            phrases.append(
                TimedPhrase(typed, part[0].start, part[-1].end, confidence, intent=intent, slots=slots)
            )
        return phrases


class Match(NamedTuple):
    """A decoded phrase: its frames, its words' weighted scores, and the other speech that crowds it."""

    frames: slice
    scores: F64
    crowding: float

    def confidences(self) -> F64:
        """The probability that each of its words was said."""
        odds = _BIAS + _SCORE_WEIGHT * self.scores - _CROWDING_WEIGHT * self.crowding
        return (1 + np.tanh(odds / 2)) / 2


class PhraseRecogniser(Recogniser):
    """Decodes into whole phrases, and aligns as any recogniser does."""

    _cuts_turns = False  # A cut could fall within a phrase.

    def __init__(self, system: System, phrases: PhraseList, checks_text: bool = False) -> None:
        super().__init__(system, checks_text)
        self._phrases = phrases

    def _decoded(self, features: F32, model: Adapted, refining: Sequence[Step], lattice: bool) -> Hypothesis:
        """Garbage has no Gaussians to refine on, and minimum Bayes risk decoding may break a phrase."""
        return self.recognise(model.scorer, features, None, lattice)

    def for_graph(self, scorer: Scorer, features: F32) -> Scorer:
        """With a column for speech that is none of the phrases."""
        return GarbageScorer([(scorer, features)], self._phrases.acceptance.tolerance)

    def confidences(self, hypothesis: Hypothesis) -> list[float]:
        """They need no more calibration."""
        return hypothesis.confidences()

    def recognise(
        self, scorer: Scorer, features: F32, words: list[str] | None = None, lattice: bool = False
    ) -> Hypothesis:
        """Align to `words` if they are given. Otherwise decode, until no phrase is doubtful."""
        if words is not None:
            return super().recognise(scorer, features, words, lattice)
        if not len(features):
            raise UtteranceError("it has no frames")
        likelihoods = Likelihoods(scorer.log_likelihoods(features), self.system.lang, self.transitions)
        rejected, least = np.zeros(len(features), bool), self._phrases.acceptance.min_confidence
        while True:
            hypothesis, count = self._search(likelihoods, rejected), rejected.sum()
            matches = self.matches(likelihoods, hypothesis.path)
            for match in matches:
                rejected[match.frames] |= match.confidences().min() < least
            if rejected.sum() == count:
                break
        fits = np.concatenate([[], *(match.confidences() for match in matches)])
        posteriors = (fits * hypothesis.confidences()).tolist()
        return Hypothesis(hypothesis.path, hypothesis.lattice if lattice else None, posteriors)

    def _search(self, likelihoods: Likelihoods, rejected: Mask) -> Hypothesis:
        """The `rejected` frames go to garbage."""
        search = self.system.settings.search
        garbage = likelihoods.best - np.float32(self._phrases.acceptance.tolerance)
        garbage[rejected] = likelihoods.best[rejected] + _REJECTED_BONUS / search.acoustic_scale
        graph, table = self._phrases.graph, likelihoods.table
        scorer = _WithGarbage(table.shape[1], garbage)
        # Speech that stops inside a phrase can push every complete path out of the beam.
        for beam, most in ((max(search.beam, _BEAM), search.max_active), (_RETRY_BEAM, _RETRY_ACTIVE)):
            options = replace(search, beam=beam, max_active=most, allow_partial=False)
            try:
                return self.from_lattice(decode_lattice(graph, scorer, table, options))
            except UtteranceError as error:
                failure = error
        raise failure

    def matches(self, likelihoods: Likelihoods, path: BestPath) -> list[Match]:
        """Each phrase of a path."""
        if not (words := path.words.tolist()):
            return []
        spans = word_frames(self.system.lang, self.transitions, path.alignment, words)
        scores = np.array(likelihoods.word_scores(path.alignment, spans))
        frame_seconds = self.system.acoustics.front_end.frame_seconds
        weight = self.system.settings.thresholds.brief_weight
        others = np.minimum((likelihoods.best - likelihoods.silence) / likelihoods.spread, 1)
        for start, end in spans:
            others[start:end] = 0
        near, bounds = round(_NEAR_SECONDS / frame_seconds), self.transitions.split_phones(path.alignment)[1]
        firsts, matches = offsets_of([phrase.length for phrase in self._phrases.grammar.parse(words)]), []
        for first, last in itertools.pairwise(firsts):
            start, end = spans[first][0], spans[last - 1][1]
            shortness = max(1 - np.diff(bounds.searchsorted([start, end]))[0] / _LONG_PHRASE, 0)
            seconds = others[max(start - near, 0) : end + near].sum() * frame_seconds
            weighted = scores[first:last] * (1 - (1 - weight) * shortness)
            matches.append(Match(slice(start, end), weighted, float(weight * shortness * seconds)))
        return matches


class _WithGarbage(Tabulated):
    """Its last column is `garbage` (frames)."""

    def __init__(self, num_pdfs: int, garbage: F32) -> None:
        super().__init__(num_pdfs)
        self._garbage = garbage

    def log_likelihoods(self, features: F32, pdfs: I32 | None = None, first_frame: int = 0) -> F32:
        garbage = self._garbage[first_frame : first_frame + len(features)]
        return np.column_stack([super().log_likelihoods(features, pdfs), garbage])
