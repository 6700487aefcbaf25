"""Posteriors of the best path's words.

Every path is aligned to the best one by edit distance, inside the lattice (Xu, Povey, Mangu and
Zhu, 2011). A word's posterior is the mass of the paths that have the same word in its place. No
times are needed, so it works on lattices whose words are not aligned.
"""

import itertools
from collections.abc import Iterable, Mapping

import numpy as np

from spkadapt.core.arrays import F64, I32, I64
from spkadapt.core.native.jit import helper, kernel
from spkadapt.io.codecs import Posterior
from spkadapt.io.lattice import Lattice
from spkadapt.search.paths import best_arcs, costs_from_start

_SUBSTITUTED, _INSERTED, _DELETED = range(3)
_TIE_BREAK = 1e-5
_MOST_WORDS = 200


def word_confidences(lattice: Lattice, costs: F64) -> F64:
    """One posterior for each word of the best path under these `costs` (arcs)."""
    arcs = best_arcs(lattice, costs)
    before = costs_from_start(lattice, costs, summing=True)
    shares = np.exp(before[lattice.targets] - before[lattice.sources] - costs)
    # The work grows with states times words, so a long lattice is cut at states that no arc passes over.
    furthest = np.maximum.accumulate(lattice.targets)
    first_arcs = lattice.sources.searchsorted(lattice.sources[arcs])
    cuts = [0]
    for place in range(1, len(arcs)):
        is_passed_over = furthest[first_arcs[place] - 1] > lattice.sources[arcs[place]]
        if place - cuts[-1] >= _MOST_WORDS and not is_passed_over:
            cuts.append(place)
    first_arcs = np.append(first_arcs, len(costs))
    pieces = []
    for start, end in itertools.pairwise([*cuts, len(arcs)]):
        inside, origin = slice(first_arcs[start], first_arcs[end]), lattice.sources[arcs[start]]
        words = lattice.words[arcs[start:end]]
        reference = np.zeros(2 * np.count_nonzero(words) + 1, np.int32)
        reference[1::2] = words[words > 0]
        piece = lattice.sources[inside] - origin, lattice.targets[inside] - origin, lattice.words[inside]
        pieces.append(_matches(np.array(piece), shares[inside], reference)[1::2])
    return np.minimum(np.concatenate(pieces), 1.0)


def without_doubtful(
    posteriors: Mapping[str, Posterior], words: Iterable[tuple[float, str, tuple[int, int]]], share: float
) -> dict[str, Posterior]:
    """Drop the frames of that share of `words` (confidence, key, span), the least confident first."""
    kept, ranked = dict(posteriors), sorted(words)
    for _, key, (start, end) in ranked[: round(share * len(ranked))]:
        kept[key] = kept[key].scaled((kept[key].frames < start) | (kept[key].frames >= end))
    return kept


@helper
def _extend(before: F64, word: int, reference: I32, after: F64, choices: I64) -> None:
    """One row of the edit-distance table, for an arc with this word."""
    insertion = (word > 0) * (1 + _TIE_BREAK)
    after[0], choices[0] = before[0] + insertion, _INSERTED
    for q in range(1, len(after)):
        after[q], choices[q] = before[q - 1] + (word != reference[q - 1]), _SUBSTITUTED
        if before[q] + insertion < after[q]:
            after[q], choices[q] = before[q] + insertion, _INSERTED
        if after[q - 1] + (reference[q - 1] > 0) < after[q]:
            after[q], choices[q] = after[q - 1] + (reference[q - 1] > 0), _DELETED


def _matches(arcs: I32, shares: F64, reference: I32) -> F64:
    """The mass of the paths that agree with each place of `reference`. `arcs` is sources, targets, words."""
    size, matched = len(reference) + 1, np.zeros(len(reference))
    tables, choices = np.zeros((2, arcs[1].max() + 1, size)), np.zeros(size, np.int64)
    _add_matches(arcs, shares, reference, tables, np.zeros(size), choices, matched)
    return matched


@kernel
def _add_matches(
    arcs: I32, shares: F64, reference: I32, tables: F64, row: F64, choices: I64, matched: F64
) -> None:
    sources, targets, words = arcs[0], arcs[1], arcs[2]
    distances, mass = tables[0], tables[1]
    states, size = mass.shape
    for q in range(1, size):
        distances[0, q] = distances[0, q - 1] + (reference[q - 1] > 0)
    for arc in range(len(words)):
        _extend(distances[sources[arc]], words[arc], reference, row, choices)
        for q in range(size):
            distances[targets[arc], q] += shares[arc] * row[q]
    mass[states - 1, size - 1] = 1
    for arc in range(len(words) - 1, -1, -1):
        _extend(distances[sources[arc]], words[arc], reference, row, choices)
        carried = 0.0
        for q in range(size - 1, -1, -1):
            carried += shares[arc] * mass[targets[arc], q]
            if choices[q] == _SUBSTITUTED:
                mass[sources[arc], q - 1] += carried
                matched[q - 1] += carried * (words[arc] == reference[q - 1])
            elif choices[q] == _INSERTED:
                mass[sources[arc], q] += carried
            carried *= choices[q] == _DELETED
