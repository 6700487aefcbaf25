"""A back-off n-gram model as a trie in flat arrays, so that millions of n-grams take little time or room."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spkadapt.core.arrays import F64, I64, Array
from spkadapt.core.parallel import once
from spkadapt.io.kaldi.symbols import Symbols

NEVER = -99.0
ROOT = 0


@dataclass(frozen=True, eq=False)
class Ngrams:
    """Node ROOT is the empty history, and the n-grams of order n are nodes bounds[n - 1] to bounds[n].

    A node's key is `history's node << 32 | word id`, and the keys ascend. Logarithms are to base 10.
    """

    keys: I64
    log_probs: F64
    backoffs: F64
    bounds: list[int]
    words: Symbols

    @staticmethod
    def empty(words: Symbols) -> "Ngrams":
        """A model with only the root, to which `with_order` adds."""
        return Ngrams(np.zeros(1, np.int64), np.zeros(1), np.zeros(1), [1], words)

    def with_order(self, histories: Array, words: Array, log_probs: Array, backoffs: Array) -> "Ngrams":
        """Add the next order, in any sequence. Of equal n-grams, the likeliest stands."""
        keys = histories.astype(np.int64) << 32 | words
        kept = np.argsort(keys)
        if not (is_first := np.diff(keys[kept], prepend=-1) != 0).all():
            kept = np.lexsort((-log_probs, keys))[is_first]
        return Ngrams(
            np.append(self.keys, keys[kept]),
            np.append(self.log_probs, log_probs[kept]),
            np.append(self.backoffs, backoffs[kept]),
            [*self.bounds, len(self.keys) + len(kept)],
            self.words,
        )

    @property
    def orders(self) -> list[I64]:
        """The nodes of each order."""
        return [np.arange(first, end) for first, end in itertools.pairwise(self.bounds)]

    @once
    def histories(self) -> I64:
        """The node of each node's history."""
        return self.keys >> 32

    @once
    def last_words(self) -> I64:
        """The id of each node's last word."""
        return self.keys & 0xFFFFFFFF

    def children(self, histories: Array, words: Array) -> I64:
        """The node of each word after its history, or ROOT if the model does not list that n-gram."""
        keys = histories.astype(np.int64) << 32 | words
        order, nodes = np.argsort(keys), np.empty(len(keys), np.int64)  # Sorted keys are found in the cache.
        nodes[order] = np.minimum(self.keys.searchsorted(keys[order]), len(self.keys) - 1)
        return np.where(self.keys[nodes] == keys, nodes, ROOT)

    @once
    def suffixes(self) -> I64:
        """Where each node backs off to: the longest proper suffix that is listed."""
        suffixes = np.zeros(len(self.keys), np.int64)
        for nodes in self.orders[1:]:
            shorter = suffixes[self.histories[nodes]]
            suffixes[nodes] = self._follow(shorter, self.last_words[nodes], suffixes)[0]
        return suffixes

    def _follow(self, histories: Array, words: Array, suffixes: I64) -> tuple[I64, F64]:
        nodes = self.children(histories, words)
        values = np.where(nodes == ROOT, NEVER, self.log_probs[nodes])
        unlisted = np.flatnonzero((nodes == ROOT) & (histories != ROOT))
        if len(unlisted):
            nodes[unlisted], lower = self._follow(suffixes[histories[unlisted]], words[unlisted], suffixes)
            values[unlisted] = self.backoffs[histories[unlisted]] + lower
        return nodes, values

    def lower_log_probs(self, nodes: Array) -> F64:
        """The log probability of each node's last word, given its history without the first word."""
        return self._follow(self.suffixes[self.histories[nodes]], self.last_words[nodes], self.suffixes)[1]

    def log_probability(self, gram: Sequence[int]) -> float:
        """The log probability of the last word, given those before it."""
        node, value = np.array([ROOT]), np.array([NEVER])
        for word in gram:
            node, value = self._follow(node, np.array([word]), self.suffixes)
        return float(value[0])
