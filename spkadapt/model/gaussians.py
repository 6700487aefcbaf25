"""Log densities of diagonal Gaussians, for BLOCK frames at once, one frame a lane.

A Gaussian is packed as the row [mean / variance, -1 / (2 variance), constant], so its log density is a dot
product with the extended frame [x, x * x, 1].

Search needs less precision than that, and takes half the time in 16-bit integers. The features are then
standardised, and each frame's and each Gaussian's terms are scaled to one length. By the Cauchy-Schwarz
inequality no sum can overflow, and a log density is right to about 1e-5 of the product of the two lengths.
"""

from typing import Any, NamedTuple

import numpy as np

from spkadapt.core.arrays import F32, I32, Array
from spkadapt.core.native import simd
from spkadapt.core.native.jit import helper, kernel
from spkadapt.core.native.simd import LANES, PAIRED_LENGTH

BLOCK = 2 * LANES
GROUP = 4  # Gaussians scored together; with two vectors each they fill the processor's pipelines.
_LONGEST = 2000.0  # A trained Gaussian's terms have a length near 20, for an error near 0.003.
_FEWEST_ROUNDED = 2048  # With fewer Gaussians, scoring is not what a search waits for.


class Gaussians(NamedTuple):
    """Packed rows. With `scaling`, a row holds a pair of integers for each dimension, a constant and a scale.

    `scaling` (2 x dim) is what standardises the features: their centre, and the inverse of their deviation.
    """

    packed: F32
    scaling: F32

    @staticmethod
    def exact(packed: F32) -> "Gaussians":
        """From the rows of `pack`."""
        return Gaussians(packed, np.zeros((0, 0), np.float32))

    @staticmethod
    def for_search(means: Array, variances: Array) -> "Gaussians":
        """In 16 bits, unless the Gaussians are few or one is too narrow, as that of digital silence is."""
        if len(means) >= _FEWEST_ROUNDED:
            rounded, longest = round_gaussians(means, variances)
            if longest < _LONGEST:
                return rounded
        return Gaussians.exact(pack(means, variances))

    def constants(self, dim: int) -> F32:
        """A view of what each Gaussian adds to its products."""
        return self.packed[:, dim if len(self.scaling) else 2 * dim]


def pack(means: Array, variances: Array) -> F32:
    """Means and variances (Gaussians x dim) as the rows that the kernels score."""
    packed = simd.aligned_zeros(len(means), simd.padded(2 * means.shape[1] + 1))
    _pack(means, variances, packed)
    return packed


def round_gaussians(means: F32, variances: F32) -> tuple[Gaussians, float]:
    """The Gaussians in 16 bits, and the greatest length of one's terms."""
    dim, some = means.shape[1], slice(None, None, len(means) // 256 + 1)
    centre, deviation = means[some].mean(axis=0), np.sqrt(means[some].var(axis=0) + variances[some].mean(0))
    packed = simd.aligned_zeros(len(means), simd.padded(dim + 2))
    rounded = Gaussians(packed, np.array([centre, 1 / deviation], np.float32))
    return rounded, _round(means, variances, simd.aligned_zeros(2, packed.shape[1]), rounded)


@helper
def _log_volume(variance: F32) -> float:
    total = len(variance) * np.log(2 * np.pi)
    for start in range(0, len(variance), 16):  # Products of sixteen cannot overflow, and save logarithms.
        product = 1.0
        for value in variance[start : start + 16]:
            product *= value
        total += np.log(product)
    return total


@kernel
def _pack(means: F32, variances: F32, packed: F32) -> None:
    dim = means.shape[1]
    for g in range(len(means)):
        mean, variance, linear, quadratic = means[g], variances[g], packed[g], packed[g, dim:]
        constant = _log_volume(variance)
        for d in range(dim):
            precision = np.float32(1) / variance[d]
            linear[d] = mean[d] * precision
            quadratic[d] = np.float32(-0.5) * precision
            constant += np.float64(linear[d]) * mean[d]
        packed[g, 2 * dim] = -0.5 * constant


@kernel
def _round(means: F32, variances: F32, terms: F32, rounded: Gaussians) -> float:
    dim, longest = means.shape[1], 0.0
    linear, quadratic, centre, gain = terms[0], terms[1], rounded.scaling[0], rounded.scaling[1]
    for g in range(len(means)):
        mean, variance, row = means[g], variances[g], rounded.packed[g]
        distance, squares = np.float32(0), np.float32(0)
        for d in range(dim):
            precision = np.float32(1) / (variance[d] * gain[d] * gain[d])
            standard = (mean[d] - centre[d]) * gain[d]
            linear[d], quadratic[d] = standard * precision, np.float32(-0.5) * precision
            distance += standard * linear[d]
            squares += linear[d] * linear[d] + quadratic[d] * quadratic[d]
        length = np.sqrt(squares + 1e-30)
        stretch, longest = simd.spread(PAIRED_LENGTH / length), max(longest, length)
        for d in range(0, dim, LANES):
            low, high = simd.load(linear, d), simd.load(quadratic, d)
            simd.store(row, d, simd.pair(simd.multiply(low, stretch), simd.multiply(high, stretch)))
        row[dim], row[dim + 1] = -0.5 * (_log_volume(variance) + distance), length / PAIRED_LENGTH
    return longest


@helper
def span() -> int:
    """How many frames it pays to score at once, when only some of them may be wanted."""
    return BLOCK if simd.is_wide() else LANES


@helper
def score_block(features: F32, first: int, table: Any, gaussians: I32, frames: F32, scores: F32) -> None:
    """scores[i, lane] = the log density of gaussians[i] for frame first + lane (the last frame repeats).

    `table` is any tuple with the fields of `Gaussians`.
    """
    load_block(features, first, table.scaling, frames)
    score_gaussians(frames, features.shape[1], table, gaussians, 0, (0, BLOCK), scores)


@helper
def load_block(features: F32, first: int, scaling: F32, frames: F32) -> None:
    """Fill `frames` with what `score_gaussians` multiplies, with frame first + lane in each lane."""
    dim = features.shape[1]
    for lane in range(BLOCK):
        frame = features[min(first + lane, len(features) - 1)]
        for d in range(dim):
            frames[d, lane] = frame[d]
    extend_block(frames, dim, scaling)


@helper
def extend_block(frames: F32, dim: int, scaling: F32) -> None:
    """Append rows of x * x to those of x. In 16 bits, pair the two, and append a row of scales."""
    for half in range(0, BLOCK, LANES):
        squares = simd.spread(1e-30)
        for d in range(dim):
            x = simd.load(frames, d * BLOCK + half)
            if len(scaling):
                x = simd.subtract(x, simd.load_spread(scaling, d))
                x = simd.multiply(x, simd.load_spread(scaling, dim + d))
                x = simd.minimum(simd.maximum(x, simd.spread(-1e8)), simd.spread(1e8))
                simd.store(frames, d * BLOCK + half, x)
            square = simd.multiply(x, x)
            simd.store(frames, (dim + d) * BLOCK + half, square)
            squares = simd.fma(square, square, simd.add(squares, square))
        if len(scaling):
            scale = simd.divide(simd.sqrt(squares), simd.spread(PAIRED_LENGTH))
            for d in range(dim):
                x = simd.load(frames, d * BLOCK + half)
                stretched = simd.divide(x, scale)
                simd.store(frames, d * BLOCK + half, simd.pair(stretched, simd.multiply(stretched, x)))
            simd.store(frames, dim * BLOCK + half, scale)


@helper
def _add_products(sums: tuple, packed: F32, place: int, x: tuple, is_rounded: bool) -> tuple:
    term = simd.load_spread(packed, place)
    if is_rounded:
        return simd.add_pair_products(sums[0], term, x[0]), simd.add_pair_products(sums[1], term, x[1])
    return simd.fma(term, x[0], sums[0]), simd.fma(term, x[1], sums[1])


@helper
def _sum_group(frames: F32, terms: int, packed: F32, rows: tuple, half: int, is_rounded: bool) -> tuple:
    a = b = c = e = simd.spread(0), simd.spread(0)
    for d in range(terms):
        simd.prefetch(packed, rows[GROUP] + 5 * d)  # A large pool outgrows the cache.
        x = simd.load(frames, d * BLOCK + half), simd.load(frames, d * BLOCK + LANES)
        a = _add_products(a, packed, rows[0] + d, x, is_rounded)
        b = _add_products(b, packed, rows[1] + d, x, is_rounded)
        c = _add_products(c, packed, rows[2] + d, x, is_rounded)
        e = _add_products(e, packed, rows[3] + d, x, is_rounded)
    return a, b, c, e


@helper
def score_gaussians(
    frames: F32, dim: int, table: Any, gaussians: I32, following: int, lanes: tuple, scores: F32
) -> None:
    """scores[i] = the log densities of gaussians[i], at least in a range of `lanes` that starts a vector.

    `following` is the Gaussian wanted next.
    """
    packed, is_rounded, last = table.packed, len(table.scaling) > 0, len(gaussians) - 1
    width, terms = packed.shape[1], dim if is_rounded else 2 * dim
    for i in range(0, len(gaussians), GROUP):
        rows = (
            gaussians[i] * width,
            gaussians[min(i + 1, last)] * width,
            gaussians[min(i + 2, last)] * width,
            gaussians[min(i + 3, last)] * width,
            (gaussians[i + GROUP] if i + GROUP <= last else following) * width,
        )
        # Narrow registers cannot hold eight sums. Then each half has its turn, and the second sums,
        # which are never stored, are compiled away.
        for half in range(0, 1, LANES) if simd.is_wide() else range(lanes[0], lanes[1], LANES):
            if is_rounded:
                sums = _sum_group(frames, terms, packed, rows, half, True)
            else:
                sums = _sum_group(frames, terms, packed, rows, half, False)
            for k in range(GROUP):
                for side in range(1 + simd.is_wide()):
                    total, lane = sums[k][side], half + side * LANES
                    if is_rounded:
                        total = simd.multiply(
                            simd.from_integers(total), simd.load(frames, dim * BLOCK + lane)
                        )
                        total = simd.multiply(total, simd.load_spread(packed, rows[k] + dim + 1))
                    total = simd.add(total, simd.load_spread(packed, rows[k] + terms))
                    simd.store(scores, (i + k) * BLOCK + lane, total)
