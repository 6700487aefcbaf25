"""Phrase-list recognition, with a garbage (filler) model that rejects other speech."""

from collections.abc import Sequence
from dataclasses import replace

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.chain import Step
from spkadapt.core.arrays import F32
from spkadapt.core.errors import UtteranceError
from spkadapt.evaluate.timed import Timed
from spkadapt.graph.networks import Network
from spkadapt.graph.ngrams import Ngrams
from spkadapt.graph.phrases import Phrase, add_phrases, phrase_costs
from spkadapt.model.scoring import Scorer
from spkadapt.search.garbage import GarbageScorer, graph_with_garbage
from spkadapt.search.lattices import decode_lattice, decode_path
from spkadapt.system.directory.system import System
from spkadapt.system.recognise.recogniser import Hypothesis, Recogniser

_BEAM, _RETRY_BEAM = 25.0, 1000.0
_RETRY_ACTIVE = 100_000  # Every state of a short list, but not the millions of a long one.


class PhraseList:
    """Some phrases and their graph. `shortfall` is that of the garbage model that they compete with."""

    def __init__(self, system: System, phrases: list[Phrase], model: Ngrams | None, shortfall: float) -> None:
        self.shortfall = shortfall
        self._typed = {tuple(system.lang.words.spell(phrase.words)): phrase.typed for phrase in phrases}
        self._longest = max(map(len, self._typed))
        network = Network(
            system.acoustics.tree, system.acoustics.model.transitions, system.lang.optional_silence
        )
        add_phrases(network, phrases, phrase_costs(phrases, model), system.lang)
        self.graph = graph_with_garbage(network)

    def _split(self, words: Sequence[str]) -> list[tuple[str, ...]]:
        """The fewest phrases that make up these words."""
        best: dict[int, tuple[int, int]] = {0: (0, 0)}  # By end: the number of phrases, and the last's start.
        for end in range(1, len(words) + 1):
            starts = range(max(end - self._longest, 0), end)
            if ways := [
                (best[s][0] + 1, s) for s in starts if s in best and tuple(words[s:end]) in self._typed
            ]:
                best[end] = min(ways)
        phrases, end = [], max(best)
        while end:
            phrases.append(tuple(words[best[end][1] : end]))
            end = best[end][1]
        return phrases[::-1]

    def timed(self, times: Sequence[Timed]) -> list[Timed]:
        """The phrases of these words as they were typed, each with its least confident word's confidence."""
        phrases, start = [], 0
        for phrase in self._split([word.text for word in times]):
            part, start = times[start : start + len(phrase)], start + len(phrase)
            confidence = min(word.confidence or 0.0 for word in part)
            phrases.append(Timed(self._typed[phrase], part[0].start, part[-1].end, confidence))
        return phrases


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
        return GarbageScorer([(scorer, features)], self._phrases.shortfall)

    def recognise(
        self, scorer: Scorer, features: F32, words: list[str] | None = None, lattice: bool = False
    ) -> Hypothesis:
        """Align to `words` if they are given; otherwise decode."""
        if words is not None:
            return super().recognise(scorer, features, words, lattice)
        graph, search = self._phrases.graph, self.system.settings.search
        garbage = self.for_graph(scorer, features)
        # Speech that stops inside a phrase can push every complete path out of the beam.
        for beam, most in ((max(search.beam, _BEAM), search.max_active), (_RETRY_BEAM, _RETRY_ACTIVE)):
            options = replace(search, beam=beam, max_active=most, allow_partial=False)
            try:
                if lattice:
                    return self.from_lattice(decode_lattice(graph, garbage, features, options))
                return Hypothesis(decode_path(graph, garbage, features, options))
            except UtteranceError as error:
                failure = error
        raise failure
