"""Minimum Bayes risk (MBR) decoding, confusion networks (sausages) and word confidences.

Every path is aligned to the hypothesis by edit distance, inside the lattice (Xu, Povey, Mangu and
Zhu, 2011). A word's posterior is the mass of the paths that have the same word in its place. No
times are needed, so it works on lattices whose words are not aligned.
"""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from spkadapt.core.arrays import F64, I32, I64, Array, offsets_of, rows_of
from spkadapt.core.native.jit import helper, kernel
from spkadapt.io.fst.lattice import Lattice
from spkadapt.io.kaldi.codecs import Posterior
from spkadapt.search.paths import best_arcs, costs_from_start, state_times

_SUBSTITUTED, _INSERTED, _DELETED = range(3)
_TIE_BREAK = 1e-5
_ROUNDING = 1e-9  # Edits often tie exactly, and rounding must not choose between them.
_MOST_WORDS = 200
_MOST_ROUNDS = 100
_SUREST, _NEARBY_WORDS = 0.999, 5
_BIAS, _POSTERIOR_WEIGHT, _DOUBT_WEIGHT = -0.35, 0.57, 2.3  # Fitted to both English systems on `dev`.


class Candidate(NamedTuple):
    """A word (0 for none) in one bin of a confusion network, with its posterior, start and end frame."""

    word: int
    posterior: float
    start: float
    end: float


class Sausage(NamedTuple):
    """A confusion network. `bins` lists each bin's candidates, best first, and `risk` is the Bayes risk.

    `chosen` is the hypothesis: one candidate for each bin, with a 0 before, between and after its words.
    """

    chosen: list[Candidate]
    bins: list[list[Candidate]]
    risk: float

    def posteriors(self) -> Posterior:
        """The candidates' words and posteriors, with one frame for each bin."""
        words, weights = np.array([one[:2] for candidates in self.bins for one in candidates]).T
        frames = rows_of(offsets_of([len(candidates) for candidates in self.bins]))
        return Posterior(len(self.bins), frames, words.astype(np.int32), weights.astype(np.float32))

    def times(self) -> F64:
        """Each bin's expected start and end, in frames. Two bins that would overlap meet halfway."""
        times = np.array([rows[:, 1] @ rows[:, 2:] for rows in map(np.array, self.bins)])
        overlaps = np.flatnonzero(times[:-1, 1] > times[1:, 0])
        times[overlaps, 1] = times[overlaps + 1, 0] = (times[overlaps, 1] + times[overlaps + 1, 0]) / 2
        return times


def word_confidences(lattice: Lattice, costs: F64) -> F64:
    """One posterior for each word of the best path under these `costs` (arcs)."""
    pieces = _pieces(lattice, costs, np.zeros(lattice.num_states))
    masses = [p.sums()[0][1::2, :, 0][np.arange(len(p.hypothesis)), p.hypothesis] for p in pieces]
    return np.minimum(np.concatenate(masses), 1.0)


def calibrated(posteriors: Sequence[float]) -> list[float]:
    """The probability that each of an utterance's words is right, by logistic regression.

    A lattice has only the rivals that the search kept, so posteriors are too sure, and most of all in speech
    that is hard. The mean posterior of the words around tells how hard it is.
    """
    values = np.clip(np.asarray(posteriors, np.float64), 1 - _SUREST, _SUREST)
    doubts, places = np.append(0, np.cumsum(1 - values)), np.arange(len(values))
    first, end = np.maximum(places - _NEARBY_WORDS, 0), np.minimum(places + _NEARBY_WORDS + 1, len(values))
    odds = _BIAS + _POSTERIOR_WEIGHT * np.log(values / (1 - values))
    odds -= _DOUBT_WEIGHT * (doubts[end] - doubts[first]) / (end - first)
    return (1 / (1 + np.exp(-odds))).tolist()


def sausage(lattice: Lattice, costs: F64, decode_mbr: bool = True, words: Array | None = None) -> Sausage:
    """The confusion network around the best path or `words`. `decode_mbr` then minimises the Bayes risk."""
    chosen, bins, total = [], [], 0.0
    for piece in _pieces(lattice, costs, state_times(lattice), words):
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            (sums, risk), reference = piece.sums(), piece.reference()
            masses = sums[:, :, 0]
            is_beaten = masses.max(axis=1) > masses[np.arange(len(masses)), reference]
            if not (decode_mbr and is_beaten.any() and rounds_left):
                break
            better = np.where(is_beaten, masses.argmax(axis=1), reference)
            piece = piece._replace(hypothesis=better[better > 0])
        for row, number in zip(sums, reference.tolist()):
            ranked = np.argsort(-row[:, 0], kind="stable")[: max(np.count_nonzero(row[:, 0]), 1)].tolist()
            listed = {n: piece.candidate(row, n) for n in ranked}
            bins.append(list(listed.values()))
            chosen.append(
                listed.get(number, bins[-1][0]._replace(word=int(piece.names[number]), posterior=0))
            )
        total += risk
    return Sausage(chosen, bins, total)


def without_overlaps(words: Iterable[Candidate]) -> list[Candidate]:
    """Two neighbours that overlap share the frames of both, in proportion to their lengths."""
    spaced: list[Candidate] = []
    for word in words:
        if spaced and (before := spaced[-1]).end > word.start:
            left = max(spaced[-2].end if len(spaced) > 1 else 0, min(before.start, word.start))
            right, lengths = max(before.end, word.end), (before.end - before.start, word.end - word.start)
            middle = left + (right - left) * (lengths[0] / sum(lengths) if lengths[0] > 0 else 0)
            spaced[-1], word = before._replace(start=left, end=middle), word._replace(start=middle, end=right)
        spaced.append(word)
    return spaced


class _Piece(NamedTuple):
    """A stretch of a lattice: `arcs` is sources, targets and words. Words are indices into `names`."""

    arcs: I32
    shares: F64
    times: Array
    names: Array
    hypothesis: Array

    def reference(self) -> I32:
        reference = np.zeros(2 * len(self.hypothesis) + 1, np.int32)
        reference[1::2] = self.hypothesis
        return reference

    def sums(self) -> tuple[F64, float]:
        """Bins x words x (mass, mass times start, mass times end); and the expected edit distance."""
        reference = self.reference()
        size, sums = len(reference) + 1, np.zeros((len(reference), len(self.names), 3))
        scratch = np.zeros((2, len(self.times), size)), np.zeros(size), np.zeros(size, np.int64)
        return sums, _add_matches(self.arcs, self.shares, self.times, reference, *scratch, sums)

    def candidate(self, sums: F64, number: int) -> Candidate:
        mass, start, end = sums[number].tolist()
        return Candidate(int(self.names[number]), mass, start / (mass or 1), end / (mass or 1))


def _pieces(lattice: Lattice, costs: F64, times: Array, words: Array | None = None) -> Iterator[_Piece]:
    """The work grows with states times words, so a long lattice is cut at states that no arc passes over."""
    arcs = best_arcs(lattice, costs)
    before = costs_from_start(lattice, costs, summing=True)
    shares = np.exp(before[lattice.targets] - before[lattice.sources] - costs)
    furthest = np.maximum.accumulate(lattice.targets)
    first_arcs = lattice.sources.searchsorted(lattice.sources[arcs])
    cuts = [0]
    for place in range(1, len(arcs) - 1 if words is None else 0):
        is_passed_over = furthest[first_arcs[place] - 1] > lattice.sources[arcs[place]]
        if place - cuts[-1] >= _MOST_WORDS and not is_passed_over:
            cuts.append(place)
    # To Kaldi, a lone final arc without frames is no arc. Here it would draw the last bin's times to it.
    is_idle = len(arcs) > 1 and np.count_nonzero(lattice.targets == furthest[-1]) == 1
    first_arcs = np.append(first_arcs, len(costs) - (is_idle and lattice.offsets[-1] == lattice.offsets[-2]))
    for start, end in itertools.pairwise([*cuts, len(arcs)]):
        inside, origin = slice(first_arcs[start], first_arcs[end]), lattice.sources[arcs[start]]
        guess = lattice.words[arcs[start:end]] if words is None else words
        names = np.unique(np.concatenate([[0], lattice.words[inside], guess[guess > 0]]))
        ends = lattice.sources[inside] - origin, lattice.targets[inside] - origin
        piece = np.array([*ends, names.searchsorted(lattice.words[inside])], np.int32)
        states = slice(origin, origin + ends[1].max() + 1)
        yield _Piece(piece, shares[inside], times[states], names, names.searchsorted(guess[guess > 0]))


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
        if before[q] + insertion < after[q] - _ROUNDING:
            after[q], choices[q] = before[q] + insertion, _INSERTED
        if after[q - 1] + (reference[q - 1] > 0) < after[q] - _ROUNDING:
            after[q], choices[q] = after[q - 1] + (reference[q - 1] > 0), _DELETED


@helper
def _credit(sums: F64, mass: float, start: float, end: float) -> None:
    sums[0] += mass
    sums[1] += mass * start
    sums[2] += mass * end


@kernel
def _add_matches(
    arcs: I32, shares: F64, times: F64, reference: I32, tables: F64, row: F64, choices: I64, sums: F64
) -> float:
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
        carried, start, end = 0.0, times[sources[arc]], times[targets[arc]]
        for q in range(size - 1, -1, -1):
            carried += shares[arc] * mass[targets[arc], q]
            if choices[q] == _SUBSTITUTED:
                mass[sources[arc], q - 1] += carried
                _credit(sums[q - 1, words[arc]], carried, start, end)
            elif choices[q] == _INSERTED:
                mass[sources[arc], q] += carried
            else:
                _credit(sums[q - 1, 0], carried, end, end)
            carried *= choices[q] == _DELETED
    carried = 0.0
    for q in range(size - 1, 0, -1):
        carried += mass[0, q]
        _credit(sums[q - 1, 0], carried, times[0], times[0])
    return distances[states - 1, size - 1]
