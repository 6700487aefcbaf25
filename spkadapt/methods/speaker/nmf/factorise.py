"""State-normalised non-negative matrix factorisation (NMF) of sparse counts (NMF paper, eq. 13 and 16).

Counts V are entries x speakers. The objective is sum V log(W H), where each state's part of a
column of W sums to one, and so does each column of H. Both updates come from one E step, so each
iteration is one step of EM and visits each count once.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spkadapt.core.arrays import F32, I32, I64, Array, check_indices, check_offsets, offsets_of, rows_of
from spkadapt.core.errors import require
from spkadapt.core.native import simd
from spkadapt.core.native.jit import kernel
from spkadapt.core.native.simd import LANES

FLOOR = 1e-12  # Factors that decay further would become subnormal, and slow.
_PARTS = 8  # Not the number of threads, so that sums have one order whatever that is.


@dataclass(frozen=True, eq=False)
class SparseCounts:
    """Row e has counts[offsets[e]:offsets[e + 1]], for those `speakers`."""

    offsets: I64
    speakers: I32
    counts: F32
    num_speakers: int

    def __post_init__(self) -> None:
        check_offsets(self.offsets, len(self.counts), "the count matrix")
        check_indices(self.speakers, self.num_speakers, "the count matrix's speaker")
        are_counts = self.speakers.shape == self.counts.shape and (self.counts >= 0).all()
        require(are_counts, "counts cannot be negative")

    @staticmethod
    def from_columns(columns: Sequence[tuple[Array, Array]], num_rows: int) -> "SparseCounts":
        """From each speaker's distinct rows and their counts."""
        sizes = np.zeros(num_rows, np.int64)
        for rows, _ in columns:
            check_indices(rows, num_rows, "the counts' entry")
            sizes[rows] += 1
        offsets = offsets_of(sizes)
        places = offsets[:-1].copy()
        speakers, counts = np.zeros(offsets[-1], np.int32), np.zeros(offsets[-1], np.float32)
        for speaker, (rows, values) in enumerate(columns):
            speakers[places[rows]], counts[places[rows]] = speaker, values
            places[rows] += 1
        return SparseCounts(offsets, speakers, counts, len(columns))


class Factorisation:
    """W and H, improved in place. `prior` (by entry) is added to the counts of every column of W."""

    def __init__(
        self, counts: SparseCounts, states: I64, rank: int, prior: Array | None = None, seed: int = 0
    ) -> None:
        rows = len(counts.offsets) - 1
        check_offsets(states, rows, "the states")
        self._counts, self._states, self.rank = counts, states, rank
        self._prior = np.zeros(rows, np.float32) if prior is None else prior.astype(np.float32)
        require(self._prior.shape == (rows,), "the prior does not fit the counts")
        self._w = simd.aligned_zeros(rows, simd.padded(rank))
        self._h = simd.aligned_zeros(counts.num_speakers, simd.padded(rank))
        rng = np.random.default_rng(seed)
        start = np.abs(rng.standard_normal((rows, rank), np.float32)) + np.float32(0.01)
        self.w[:] = start / np.add.reduceat(start, states[:-1])[rows_of(states)]
        cuts = counts.offsets[states].searchsorted(np.linspace(0, len(counts.counts), _PARTS + 1))
        self._cuts = np.union1d(cuts[cuts < len(states)], [0, len(states) - 1])
        for column in range(rank):  # H = W'V.
            weights = np.repeat(self.w[:, column], np.diff(counts.offsets)) * counts.counts
            self.h[:, column] = np.bincount(counts.speakers, weights, counts.num_speakers)
        self._set_h(self.h)

    @property
    def w(self) -> F32:
        """The latent vectors W (entries x rank)."""
        return self._w[:, : self.rank]

    @property
    def h(self) -> F32:
        """The coefficients H (speakers x rank)."""
        return self._h[:, : self.rank]

    def _set_h(self, values: Array) -> None:
        values = values + FLOOR
        self.h[:] = np.maximum(values / values.sum(axis=1, keepdims=True), FLOOR)

    def iterate(self, iterations: int, threads: int = 1) -> None:
        """Multiplicative updates of W (eq. 13) and H (eq. 16)."""
        from concurrent.futures import ThreadPoolExecutor

        counts = self._counts

        def part(number: int) -> F32:
            h_factors = simd.aligned_zeros(*self._h.shape)
            states = self._states[self._cuts[number] : self._cuts[number + 1] + 1]
            matrix = counts.offsets, counts.speakers, counts.counts
            ratios, totals = (np.empty(size, np.float32) for size in self._h.shape)
            _update_states(states, *matrix, self._prior, self._w, self._h, h_factors, ratios, totals)
            return h_factors

        with ThreadPoolExecutor(threads) as pool:
            for _ in range(iterations):
                parts = (pool.map if threads > 1 else map)(part, range(len(self._cuts) - 1))
                h_factors = sum(parts, np.zeros(1))
                self._set_h(self.h * h_factors[:, : self.rank])

    def objective(self) -> float:
        """The log-likelihood of the counts, and of the prior's."""
        counts, rows = self._counts, rows_of(self._counts.offsets)
        total = float((self._prior @ np.log(self.w, dtype=np.float64)).sum())
        for start in range(0, len(rows), 1 << 18):
            chunk = slice(start, start + (1 << 18))
            w, h = self.w[rows[chunk]], self.h[counts.speakers[chunk]]
            weights = np.einsum("ij,ij->i", w, h, dtype=np.float64)
            total += float(counts.counts[chunk] @ np.log(weights))
        return total


@kernel
def _update_states(
    states: I64,
    offsets: I64,
    speakers: I32,
    counts: F32,
    prior: F32,
    w: F32,
    h: F32,
    h_factors: F32,
    ratios: F32,
    totals: F32,
) -> None:
    """Update these states' rows of W, and add to `h_factors` the factors by which H is to be multiplied."""
    width = w.shape[1]
    tiny = simd.spread(1e-20)
    for state in range(len(states) - 1):
        totals[:] = 0
        for row in range(states[state], states[state + 1]):
            first, size = offsets[row], min(offsets[row + 1] - offsets[row], len(h))
            columns, values = speakers[first : first + size], counts[first : first + size]
            for i in range(size):
                place = columns[i] * width
                products = simd.multiply(simd.load(w, row * width), simd.load(h, place))
                for k in range(LANES, width, LANES):
                    products = simd.fma(simd.load(w, row * width + k), simd.load(h, place + k), products)
                ratios[i] = values[i] / simd.total(products)
            for k in range(0, width, LANES):
                old, w_factor = simd.load(w, row * width + k), simd.spread(0)
                for i in range(size):
                    ratio, place = simd.load_spread(ratios, i), columns[i] * width + k
                    w_factor = simd.fma(ratio, simd.load(h, place), w_factor)
                    simd.store(h_factors, place, simd.fma(ratio, old, simd.load(h_factors, place)))
                new = simd.add(simd.fma(old, w_factor, simd.load_spread(prior, row)), tiny)
                simd.store(w, row * width + k, new)
                simd.store(totals, k, simd.add(simd.load(totals, k), new))
        for k in range(0, width, LANES):
            scale = simd.divide(simd.spread(1), simd.load(totals, k))
            for row in range(states[state], states[state + 1]):
                new = simd.multiply(simd.load(w, row * width + k), scale)
                simd.store(w, row * width + k, simd.maximum(new, simd.spread(FLOOR)))
