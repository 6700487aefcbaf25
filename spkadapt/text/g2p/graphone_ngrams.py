"""An n-gram model of graphones with modified Kneser-Ney smoothing, and beam search through it.

With the discount D(c) of Chen and Goodman (1998),
P(u | h) = (c(h u) - D(c(h u))) / c(h .) + g(h) P(u | h without its first unit), where g(h) is what the
discounts took. Below the highest order, c counts the distinct units before an n-gram, unless it starts
a word.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spkadapt.core.arrays import F32, F64, I32, I64
from spkadapt.core.errors import require
from spkadapt.io.store.container import stored

EDGE = 0  # The unit before and after a word.
_ROOT, _START = 0, 1  # The nodes of no history, and of EDGE.
_BOLDER = 1.1  # Larger discounts than the formula's give fewer errors on held-out words.
_BEAM, _MOST_PATHS = 9.0, 24


class Paths(NamedTuple):
    """Sequences of `units` (paths x letters), each with the row of its word and its log probability."""

    words: I64
    units: I64
    scores: F64


@stored("graphone-ngrams")
@dataclass(frozen=True, eq=False)
class GraphoneNgrams:
    """A trie of n-grams. A node's key is `history's node * num_units + unit`, and the keys ascend.

    `suffixes` are the nodes to back off to. Logarithms are natural.
    """

    num_units: int
    keys: I64
    log_probs: F32
    backoffs: F32
    suffixes: I32

    def __post_init__(self) -> None:
        arrays, size = (self.keys, self.log_probs, self.backoffs, self.suffixes), self.keys.size
        require(
            0 < self.num_units < size
            and all(array.shape == (size,) for array in arrays)
            and self.keys.dtype.kind == self.suffixes.dtype.kind == "i"
            and np.array_equal(self.keys[: self.num_units + 1], np.arange(-1, self.num_units))
            and (self.keys[1:] > self.keys[:-1]).all()
            and self.suffixes[0] == self.suffixes.min() == _ROOT
            and (self.suffixes[1:] < np.arange(1, size, dtype=np.int32)).all()
            and np.isfinite(self.log_probs.sum() + self.backoffs.sum()),
            "the n-grams of the G2P model are damaged; train-g2p makes them again",
        )

    @staticmethod
    def estimate(words: list[I64], num_units: int, order: int) -> "GraphoneNgrams":
        """From batches (words x letters) of units, among which each from 1 up to `num_units` occurs."""
        framed = [np.pad(batch, ((0, 0), (1, 1)), constant_values=EDGE) for batch in words]
        units = np.concatenate([batch.ravel() for batch in framed])
        depths = np.concatenate([np.tile(np.arange(batch.shape[1]), len(batch)) for batch in framed])
        counts: list[I64] = [np.zeros(1, np.int64), np.bincount(units[depths > 0], minlength=num_units)]
        keys, suffixes = [np.array([-1]), np.arange(num_units)], [np.zeros(1, int), np.zeros(num_units, int)]
        nodes, total = units + 1, num_units + 1  # The longest n-gram so far that ends at each place.
        for size in range(2, order + 1):
            places = np.flatnonzero(depths >= size - 1)
            listed, inverse, raw = np.unique(
                nodes[places - 1] * num_units + units[places], return_inverse=True, return_counts=True
            )
            shorter = np.empty(len(listed), int)
            shorter[inverse] = nodes[places]
            continued = np.bincount(shorter - (total - len(keys[-1])), minlength=len(keys[-1]))
            counts[-1] = np.where(continued > 0, continued, counts[-1])
            keys, counts, suffixes = [*keys, listed], [*counts, raw], [*suffixes, shorter]
            nodes[places], total = total + inverse, total + len(listed)
        probabilities, weights, first = np.full(total, 1 / num_units), np.ones(total), 1
        for listed, count, shorter in zip(keys[1:], counts[1:], suffixes[1:]):
            histories, owners = np.unique(listed // num_units, return_inverse=True)
            taken, sums = discounts(count)[np.minimum(count, 3)], np.bincount(owners, count)
            weights[histories] = np.bincount(owners, taken) / sums
            mixed = (count - taken) / sums[owners] + weights[listed // num_units] * probabilities[shorter]
            probabilities[first : first + len(listed)], first = mixed, first + len(listed)
        log_probs, backoffs = (np.log(values).astype(np.float32) for values in (probabilities, weights))
        return GraphoneNgrams(
            num_units, np.concatenate(keys), log_probs, backoffs, np.concatenate(suffixes).astype(np.int32)
        )

    def follow(self, nodes: I64, lows: I64, highs: I64) -> tuple[F64, I64]:
        """After each node, the log probability of each unit from `lows` up to `highs`, and its next node.

        Both are (nodes x units), and the probability is 0 beyond a row's units.
        """
        shape = len(nodes), int((highs - lows).max())
        scores, targets = np.full(shape, -np.inf), np.zeros(shape, np.int64)
        rows, backed_off = np.arange(len(nodes)), np.zeros(len(nodes))
        while len(rows):
            firsts, ends = (self.keys.searchsorted(nodes * self.num_units + e[rows]) for e in (lows, highs))
            owners = np.repeat(np.arange(len(rows)), ends - firsts)
            children = np.arange(len(owners)) + (ends - np.cumsum(ends - firsts))[owners]
            columns = self.keys[children] % self.num_units - lows[rows[owners]]
            is_new = targets[rows[owners], columns] == _ROOT  # Or a longer history has listed the unit.
            owners, children, columns = owners[is_new], children[is_new], columns[is_new]
            scores[rows[owners], columns] = backed_off[owners] + self.log_probs[children]
            targets[rows[owners], columns] = children
            going = nodes != _ROOT
            rows, nodes = rows[going], nodes[going]
            backed_off, nodes = (
                backed_off[going] + self.backoffs[nodes],
                self.suffixes[nodes].astype(np.int64),
            )
        return scores, targets

    def log_probabilities(self, units: I64) -> F64:
        """Of whole words (words x letters)."""
        nodes, total = np.full(len(units), _START), np.zeros(len(units))
        for column in (*units.T, np.full(len(units), EDGE)):
            scores, targets = self.follow(nodes, column, column + 1)
            nodes, total = targets[:, 0], total + scores[:, 0]
        return total

    def search(self, lows: I64, highs: I64) -> Paths:
        """The best paths of words whose letters have units from `lows` up to `highs` (words x letters)."""
        count = len(lows)
        words, nodes, scores = np.arange(count), np.full(count, _START), np.zeros(count)
        units = np.zeros((count, 0), np.int64)
        for low, high in zip(lows.T, highs.T):
            steps, targets = self.follow(nodes, low[words], high[words])
            steps += scores[:, None]
            best = np.maximum.reduceat(steps.max(axis=1), words.searchsorted(np.arange(count)))
            rows, columns = np.nonzero(steps >= best[words, None] - _BEAM)
            ranked = np.lexsort((-steps[rows, columns], words[rows]))
            kept = ranked[np.arange(len(rows)) - words[rows].searchsorted(words[rows]) < _MOST_PATHS]
            rows, columns = rows[kept], columns[kept]
            words, nodes, scores = words[rows], targets[rows, columns], steps[rows, columns]
            units = np.column_stack([units[rows], low[words] + columns])
        edges = np.full(len(nodes), EDGE)
        return Paths(words, units, scores + self.follow(nodes, edges, edges + 1)[0][:, 0])


def discounts(counts: I64) -> F64:
    """What is taken from a count of 0, 1, 2, and 3 or more."""
    having = np.bincount(np.minimum(counts, 5), minlength=6)[1:5] + 1.0
    share, sizes = having[0] / (having[0] + 2 * having[1]), np.arange(1, 4)
    estimates = sizes - (sizes + 1) * share * having[1:] / having[:-1]
    return np.append(0, np.clip(_BOLDER * estimates, 0.1, sizes - 0.01))
