"""Locating speech in a text of any length, by n-gram voting, when long-audio alignment has lost its place.

The speech is recognised as any of the text's words in any order. Many of them come out wrong, but those that
are right agree on one place. So the search costs little more for a book than for a page.
"""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from spkadapt.core.arrays import F64, I64
from spkadapt.core.parallel import once
from spkadapt.graph.networks import Network
from spkadapt.search.decoder import SearchOptions, best_path
from spkadapt.search.garbage import GarbageScorer
from spkadapt.search.layout import SearchGraph
from spkadapt.system.align.script import Token
from spkadapt.system.directory.system import System

_VOCABULARY = 10_000  # The commonest words of the text.
_BEAM, _MOST_ACTIVE = 18.0, 7000
_SILENCE_COST = 0.7
_SOON = 5000  # Words. Among so few, speech that is poorly recognised is still found.
_DRIFT = 3  # Words that may have been inserted or deleted between a right one and the end.
_NEARBY = np.ones(2 * _DRIFT + 1, bool)


class Seeker:
    """Seeks speech among `tokens`. It prepares nothing until a reader is lost."""

    def __init__(self, system: System, tokens: Sequence[Token]) -> None:
        self._system, self.tokens = system, tokens

    @once
    def _words(self) -> I64:
        """The ids of the text's words, with 0 for those that the lexicon lacks."""
        find = self._system.lang.find_word
        return np.array([find(word) or 0 for token in self.tokens for word in token.words], np.int64)

    @once
    def _graph(self) -> SearchGraph:
        lang, acoustics = self._system.lang, self._system.acoustics
        network = Network(acoustics.tree, acoustics.model.transitions, lang.optional_silence)
        network.finals[0] = 0.0
        network.add(0, 0, [network.silence], cost=_SILENCE_COST)
        for word, count in Counter(filter(None, self._words.tolist())).most_common(_VOCABULARY):
            for phones in lang.lexicon.pronunciations(word, network.silence):
                network.add(0, 0, phones, word, math.log(len(self._words) / count))
        return SearchGraph(network.compile(), network.transitions)

    def likely_ends(self, scorer: GarbageScorer, position: int) -> list[int]:
        """Roughly the tokens at which this speech may end: the best of all, and soon after `position`.

        The first is left out if it lies behind, since alignment never goes back in the text.
        """
        search = SearchOptions(self._system.alignment.acoustic_scale, _BEAM, _MOST_ACTIVE)
        votes = _votes(self._words, best_path(self._graph, scorer, scorer.features, search).words.tolist())
        owners = np.repeat(np.arange(len(self.tokens)), [len(token.words) for token in self.tokens])
        first = int(owners.searchsorted(position))
        soon, ahead = (first + int(votes[first:end].argmax()) for end in (first + _SOON, None))
        return owners[[ahead, soon] if votes[soon] < votes[ahead] == votes.max() else [soon]].tolist()


def _votes(text: I64, recognised: list[int]) -> F64:
    """For each word of the text, the evidence that the recognised words end there.

    Each word, and each pair of words, votes for the places where it occurs: the fewer, the more strongly.
    """
    votes, previous = np.zeros(len(text) + len(recognised)), np.zeros(len(text), bool)
    for to_end, word in zip(range(len(recognised) - 1, -1, -1), recognised):
        matches = text == word
        for places in (matches, matches & np.roll(previous, 1)):
            if (near := np.convolve(places, _NEARBY)[_DRIFT:-_DRIFT]).any():
                votes[to_end : to_end + len(text)][near] -= math.log(near.mean())
        previous = matches
    return votes[: len(text)]
