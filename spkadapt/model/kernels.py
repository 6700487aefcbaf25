"""The scoring kernels. They trust their indices: `scoring.py` checks them.

A Gaussian is packed as the row [mean / variance, -1 / (2 variance), constant], so its log density
is a dot product with the extended frame [x, x * x, 1]. State likelihoods are computed for BLOCK
frames at once, one frame a lane, so that product, exponential and mixture sum never leave the cache.
"""

from typing import NamedTuple

import numpy as np

from spkadapt.core.arrays import F32, F64, I32, I64
from spkadapt.core.native import simd
from spkadapt.core.native.jit import helper, kernel
from spkadapt.core.native.simd import LANES

BLOCK = 2 * LANES
GROUP = 4  # Gaussians scored together; with two vectors each they fill the processor's pipelines.
# Tied mixtures' densities are exponentiated once, against the frame's best. These bounds use all
# of float32's range; a state more than their difference below the best is floored or redone.
CEILING, DEPTH = 80.0, -62.0
LEAST_POSTERIOR = 1e-4


class Mixtures(NamedTuple):
    """State s mixes the packed Gaussians members[offsets[s]:offsets[s + 1]], with those `weights`."""

    packed: F32
    offsets: I64
    members: I32
    weights: F32


class OnDemand(NamedTuple):
    """What `score_columns` needs: the frames, each column's pdf, scratch space and the mixtures.

    A search passes it on without looking inside.
    """

    features: F32
    pdfs: I32
    work: F32
    packed: F32
    offsets: I64
    members: I32
    weights: F32


_NO_ROWS, _NO_INDICES = np.zeros((0, BLOCK), np.float32), np.zeros(0, np.int32)
NOTHING_ON_DEMAND = OnDemand(
    _NO_ROWS, _NO_INDICES, _NO_ROWS, _NO_ROWS, np.zeros(0, np.int64), _NO_INDICES, np.zeros(0, np.float32)
)


class Shares(NamedTuple):
    """Sparse posteriors: row rows[i] belongs to labels[i], with weights[i]."""

    rows: I32
    labels: I32
    weights: F32


@kernel
def pack_gaussians(means: F32, variances: F32, packed: F32) -> None:
    """Write each Gaussian's packed row, from means and variances (Gaussians x dim)."""
    dim = means.shape[1]
    for g in range(len(means)):
        mean, variance, linear, quadratic = means[g], variances[g], packed[g], packed[g, dim:]
        constant = dim * np.log(2 * np.pi)
        for d in range(dim):
            precision = np.float32(1) / variance[d]
            linear[d] = mean[d] * precision
            quadratic[d] = np.float32(-0.5) * precision
            constant += np.float64(linear[d]) * mean[d]
        for start in range(0, dim, 16):  # Products of sixteen variances cannot overflow, and save logarithms.
            product = 1.0
            for value in variance[start : start + 16]:
                product *= value
            constant += np.log(product)
        packed[g, 2 * dim] = -0.5 * constant


@helper
def score_block(features: F32, first: int, packed: F32, gaussians: I32, frames: F32, scores: F32) -> None:
    """scores[i, lane] = the log density of gaussians[i] for frame first + lane (the last frame repeats)."""
    load_block(features, first, frames)
    score_gaussians(frames, 2 * features.shape[1], packed, gaussians, 0, scores)


@helper
def load_block(features: F32, first: int, frames: F32) -> None:
    """Rows of x and then of x * x, with frame first + lane in each lane."""
    dim = features.shape[1]
    for lane in range(BLOCK):
        frame = features[min(first + lane, len(features) - 1)]
        for d in range(dim):
            frames[d, lane] = frame[d]
            frames[dim + d, lane] = frame[d] * frame[d]


@helper
def score_gaussians(
    frames: F32, terms: int, packed: F32, gaussians: I32, following: int, scores: F32
) -> None:
    """scores[i, lane] = the log density of gaussians[i]. `following` is the Gaussian wanted after these."""
    width, last = packed.shape[1], len(gaussians) - 1
    for i in range(0, len(gaussians), GROUP):
        a, b = gaussians[i] * width, gaussians[min(i + 1, last)] * width
        c, e = gaussians[min(i + 2, last)] * width, gaussians[min(i + 3, last)] * width
        # A large pool outgrows the cache, so the rows of the next group are fetched meanwhile.
        ahead = (gaussians[i + GROUP] if i + GROUP <= last else following) * width
        # Narrow registers cannot hold eight sums. Then each half has its turn, and the second sums,
        # which are never stored, are compiled away.
        for half in range(0, LANES if simd.is_wide() else BLOCK, LANES):
            a0 = a1 = simd.load_spread(packed, a + terms)
            b0 = b1 = simd.load_spread(packed, b + terms)
            c0 = c1 = simd.load_spread(packed, c + terms)
            e0 = e1 = simd.load_spread(packed, e + terms)
            for d in range(terms):
                simd.prefetch(packed, ahead + 5 * d)
                x0, x1 = simd.load(frames, d * BLOCK + half), simd.load(frames, d * BLOCK + LANES)
                p = simd.load_spread(packed, a + d)
                a0, a1 = simd.fma(p, x0, a0), simd.fma(p, x1, a1)
                p = simd.load_spread(packed, b + d)
                b0, b1 = simd.fma(p, x0, b0), simd.fma(p, x1, b1)
                p = simd.load_spread(packed, c + d)
                c0, c1 = simd.fma(p, x0, c0), simd.fma(p, x1, c1)
                p = simd.load_spread(packed, e + d)
                e0, e1 = simd.fma(p, x0, e0), simd.fma(p, x1, e1)
            _store_group(scores, i * BLOCK + half, (a0, b0, c0, e0))
            if simd.is_wide():
                _store_group(scores, i * BLOCK + LANES, (a1, b1, c1, e1))


@helper
def _store_group(scores: F32, start: int, sums: tuple) -> None:
    for k in range(GROUP):
        simd.store(scores, start + k * BLOCK, sums[k])


@helper
def exponentiate_block(scores: F32, count: int, densities: F32) -> tuple:
    """Densities scaled so that each frame's best is exp(CEILING); returns both halves' log scales."""
    top0, top1 = simd.load(scores, 0), simd.load(scores, LANES)
    for i in range(count):
        top0 = simd.maximum(top0, simd.load(scores, i * BLOCK))
        top1 = simd.maximum(top1, simd.load(scores, i * BLOCK + LANES))
    ceiling, depth = simd.spread(CEILING), simd.spread(DEPTH)
    for i in range(count):
        low = simd.add(simd.subtract(simd.load(scores, i * BLOCK), top0), ceiling)
        high = simd.add(simd.subtract(simd.load(scores, i * BLOCK + LANES), top1), ceiling)
        simd.store(densities, i * BLOCK, simd.exp(simd.maximum(low, depth)))
        simd.store(densities, i * BLOCK + LANES, simd.exp(simd.maximum(high, depth)))
    return simd.subtract(top0, ceiling), simd.subtract(top1, ceiling)


@helper
def copy_block(block: F32, first: int, likelihoods: F32) -> None:
    """Transpose a block of states x lanes into the rows of frames x states."""
    for start in range(0, likelihoods.shape[1], 128):
        for lane in range(min(BLOCK, len(likelihoods) - first)):
            row, column = likelihoods[first + lane, start : start + 128], block[start:, lane]
            for s in range(len(row)):
                row[s] = column[s]


@helper
def _mix_exactly(scores: F32, half: int, rows: I32, weights: F32) -> object:
    """The log of a weighted sum of densities, whose logs are `rows` of `scores`, or with none its first."""
    top = simd.load(scores, half + (rows[0] if len(rows) else 0) * BLOCK)
    for k in range(1, len(weights)):
        top = simd.maximum(top, simd.load(scores, half + (rows[k] if len(rows) else k) * BLOCK))
    total = simd.spread(0)
    for k in range(len(weights)):
        relative = simd.subtract(simd.load(scores, half + (rows[k] if len(rows) else k) * BLOCK), top)
        density = simd.exp(simd.maximum(relative, simd.spread(DEPTH)))
        total = simd.fma(density, simd.load_spread(weights, k), total)
    return simd.add(simd.log(total), top)


@helper
def score_columns(demand: OnDemand, frame: int, columns: I32, likelihoods: F32) -> None:
    """Fill in these columns of `likelihoods`, from `frame` to the end of its block.

    It must be called for every frame in turn, even with no columns.
    """
    terms, start = 2 * demand.features.shape[1], frame // BLOCK * BLOCK
    frames, scores = demand.work[:terms], demand.work[terms:]
    if frame == start:
        load_block(demand.features, start, frames)
    for place in range(len(columns)):
        pdf, next_pdf = demand.pdfs[columns[place]], demand.pdfs[columns[min(place + 1, len(columns) - 1)]]
        first, end = demand.offsets[pdf], demand.offsets[pdf + 1]
        gaussians, weights = demand.members[first:end], demand.weights[first:end]
        following = demand.members[demand.offsets[next_pdf]]
        score_gaussians(frames, terms, demand.packed, gaussians, following, scores)
        for half in (0, LANES):
            simd.store(scores, half, _mix_exactly(scores, half, gaussians[:0], weights))
        for later in range(frame, min(start + BLOCK, len(likelihoods))):
            likelihoods[later, columns[place]] = scores[0, later - start]


@kernel
def state_likelihoods(
    features: F32, gaussians: I32, mixtures: Mixtures, exact: bool, work: F32, likelihoods: F32
) -> None:
    """Log-likelihoods (frames x states). The members of `mixtures` are places in `gaussians`."""
    packed, offsets, rows, weights = mixtures
    states, count = len(offsets) - 1, len(gaussians) + GROUP
    shared = len(rows) > 1.5 * len(gaussians)
    scores, block, frames = work[:count], work[count : count + states], work[len(work) - packed.shape[1] :]
    densities = work[count + states :] if exact else scores
    floor = np.float32(np.exp(DEPTH + 9))
    for first in range(0, len(features), BLOCK):
        score_block(features, first, packed, gaussians, frames, scores)
        scale0 = scale1 = simd.spread(0)
        if shared:
            scale0, scale1 = exponentiate_block(scores, len(gaussians), densities)
        for s in range(states):
            if shared:
                low = high = simd.spread(0)
                for entry in range(offsets[s], offsets[s + 1]):
                    weight, row = simd.load_spread(weights, entry), rows[entry] * BLOCK
                    low = simd.fma(weight, simd.load(densities, row), low)
                    high = simd.fma(weight, simd.load(densities, row + LANES), high)
                simd.store(block, s * BLOCK, simd.add(simd.log(low), scale0))
                simd.store(block, s * BLOCK + LANES, simd.add(simd.log(high), scale1))
                if not exact or simd.largest(simd.subtract(simd.spread(floor), simd.minimum(low, high))) < 0:
                    continue
            members, shares = rows[offsets[s] : offsets[s + 1]], weights[offsets[s] : offsets[s + 1]]
            for half in (0, LANES):
                simd.store(block, s * BLOCK + half, _mix_exactly(scores, half, members, shares))
        copy_block(block, first, likelihoods)


@kernel
def entry_posteriors(
    features: F32, states: Shares, mixtures: Mixtures, exponent: float, work: F32, split: Shares
) -> tuple[int, float]:
    """Split each frame's share of a state among that state's entries, dropping the negligible ones.

    The weights of `mixtures` are logarithms here. The rows of `split` are items of `states`.
    Returns how many were written, and the log-likelihood.
    """
    (frames, pdfs, shares), (items, entries, posteriors) = states, split
    packed, offsets, members, log_weights = mixtures
    dim, width = features.shape[1], packed.shape[1]
    extended, scores = work[:width], work[width:]
    extended[2 * dim] = 1
    count, log_likelihood = 0, 0.0
    for item in range(len(frames)):
        frame, squares = features[frames[item]], extended[dim:]
        for d in range(dim):
            extended[d] = frame[d]
            squares[d] = frame[d] * frame[d]
        first = offsets[pdfs[item]]
        size = offsets[pdfs[item] + 1] - first
        top = np.float32(-np.inf)
        for k in range(size):
            row, products = members[first + k] * width, simd.spread(0)
            for d in range(0, width, LANES):
                products = simd.fma(simd.load(packed, row + d), simd.load(extended, d), products)
            scores[k] = np.float32(exponent) * simd.total(products) + log_weights[first + k]
            top = max(top, scores[k])
        simd.store(scores, size, simd.spread(-np.inf))
        sums = simd.spread(0)
        for k in range(0, size, LANES):
            below_top = simd.subtract(simd.load(scores, k), simd.spread(top))
            relative = simd.exp(simd.maximum(below_top, simd.spread(DEPTH)))
            simd.store(scores, k, relative)
            sums = simd.add(sums, relative)
        total = simd.total(sums)
        log_likelihood += shares[item] * (np.float64(top) + np.log(total))
        start, kept = count, np.float32(0)
        for k in range(size):
            items[count], entries[count], posteriors[count] = item, first + k, scores[k]
            keep = scores[k] >= np.float32(LEAST_POSTERIOR)
            kept += scores[k] * np.float32(keep)
            count += keep
        for k in range(start, count):
            posteriors[k] *= shares[item] / kept
    return count, log_likelihood


@kernel
def add_moments(features: F32, frames: I32, rows: I32, weights: F32, first: F64, second: F64) -> None:
    """Add weighted frames, and their squares, to the given rows."""
    for item in range(len(frames)):
        frame, sums, squares = features[frames[item]], first[rows[item]], second[rows[item]]
        weight = np.float64(weights[item])
        for d in range(len(frame)):
            sums[d] += weight * frame[d]
            squares[d] += weight * frame[d] * frame[d]


@kernel
def add_counts(labels: I32, weights: F32, counts: F64) -> None:
    """counts[labels[i]] += weights[i]."""
    for item in range(len(labels)):
        counts[labels[item]] += weights[item]


@kernel
def add_rows(table: F32, rows: I32, weights: F32, destinations: I32, sums: F32) -> None:
    """sums[destinations[i]] += weights[i] * table[rows[i]]."""
    for item in range(len(rows)):
        source, destination, weight = table[rows[item]], sums[destinations[item]], weights[item]
        for d in range(len(destination)):
            destination[d] += weight * source[d]
