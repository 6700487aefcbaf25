"""The kernels of mixtures: likelihoods, posteriors and moments. They trust indices; `scoring.py` checks them.

States are scored for BLOCK frames at once, so that product, exponential and sum never leave the cache.
"""

from typing import Any, NamedTuple

import numpy as np

from spkadapt.core.arrays import F32, F64, I32, I64
from spkadapt.core.native import simd
from spkadapt.core.native.jit import helper, kernel
from spkadapt.core.native.simd import LANES
from spkadapt.model.gaussians import (
    BLOCK,
    GROUP,
    extend_block,
    load_block,
    score_block,
    score_gaussians,
    span,
)

# Tied mixtures' densities are exponentiated once, against the frame's best. These bounds use all
# of float32's range; a state more than their difference below the best is floored or redone.
CEILING, DEPTH = 80.0, -62.0
LEAST_POSTERIOR = 1e-4


class Mixtures(NamedTuple):
    """`Gaussians`, of which state s mixes members[offsets[s]:offsets[s + 1]], with those `weights`."""

    packed: F32
    scaling: F32
    offsets: I64
    members: I32
    weights: F32


class OnDemand(NamedTuple):
    """What `score_column` needs: the frames, each column's pdf, scratch space and the mixtures.

    A search passes it on without looking inside.
    """

    features: F32
    pdfs: I32
    work: F32
    packed: F32
    scaling: F32
    offsets: I64
    members: I32
    weights: F32


_NO_ROWS, _NO_INDICES = np.zeros((0, BLOCK), np.float32), np.zeros(0, np.int32)
_NO_MIXTURES = Mixtures(_NO_ROWS, _NO_ROWS, np.zeros(0, np.int64), _NO_INDICES, np.zeros(0, np.float32))
NOTHING_ON_DEMAND = OnDemand(_NO_ROWS, _NO_INDICES, _NO_ROWS, *_NO_MIXTURES)


class Shares(NamedTuple):
    """Sparse posteriors: row rows[i] belongs to labels[i], with weights[i]."""

    rows: I32
    labels: I32
    weights: F32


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
    states, lanes = likelihoods.shape[1], min(BLOCK, len(likelihoods) - first)
    whole = states - states % LANES if lanes == BLOCK else 0
    for s in range(0, whole, LANES):
        for half in range(0, BLOCK, LANES):
            simd.transpose(block, s * BLOCK + half, BLOCK, LANES, likelihoods[first + half :], s, states)
    for s in range(whole, states):
        for lane in range(lanes):
            likelihoods[first + lane, s] = block[s, lane]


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
def open_block(demand: OnDemand, first: int) -> None:
    """Make `score_column` work on the block of frames that starts at `first`."""
    load_block(demand.features, first, demand.scaling, demand.work)


@helper
def score_column(demand: OnDemand, column: Any, next_column: Any, frame: int, lanes: F32) -> None:
    """Write a column's log-likelihoods to `lanes`, for the `span` of the open block that has this frame."""
    dim, pdf = demand.features.shape[1], demand.pdfs[column]
    scores, entries = demand.work[2 * dim :], slice(demand.offsets[pdf], demand.offsets[pdf + 1])
    gaussians, following = demand.members[entries], demand.members[demand.offsets[demand.pdfs[next_column]]]
    first = frame % BLOCK // span() * span()
    score_gaussians(demand.work, dim, demand, gaussians, following, (first, first + span()), scores)
    for half in range(first, first + span(), LANES):
        simd.store(lanes, half, _mix_exactly(scores, half, gaussians[:0], demand.weights[entries]))


@helper
def score_columns(demand: OnDemand, frame: int, columns: I32, likelihoods: F32) -> None:
    """Fill in these columns of `likelihoods`, from `frame` to the end of its `span`.

    It must be called for every frame in turn, even with no columns.
    """
    start, lanes = frame // BLOCK * BLOCK, demand.work[-1]
    if frame == start:
        open_block(demand, start)
    for place in range(len(columns)):
        score_column(demand, columns[place], columns[min(place + 1, len(columns) - 1)], frame, lanes)
        column = np.uint32(columns[place])
        for later in range(frame, min((frame // span() + 1) * span(), len(likelihoods))):
            likelihoods[np.uint64(later), column] = lanes[np.uint64(later - start)]


@helper
def _mix_block(
    scores: F32, offsets: I64, rows: I32, weights: F32, exact: bool, densities: F32, block: F32
) -> None:
    """Each state's log-likelihoods in `block`, from the log densities `scores`.

    `densities` is scratch space. Unless `exact`, it may be `scores` itself.
    """
    shared, floor = len(rows) > 1.5 * len(scores), np.float32(np.exp(DEPTH + 9))
    scale0 = scale1 = simd.spread(0)
    if shared:
        scale0, scale1 = exponentiate_block(scores, len(scores), densities)
    for s in range(len(offsets) - 1):
        if shared:
            low = high = simd.spread(0)
            for entry in range(offsets[s], offsets[s + 1]):
                weight, row = simd.load_spread(weights, entry), rows[np.uint64(entry)] * BLOCK
                low = simd.fma(weight, simd.load(densities, row), low)
                high = simd.fma(weight, simd.load(densities, row + LANES), high)
            simd.store(block, s * BLOCK, simd.add(simd.log(low), scale0))
            simd.store(block, s * BLOCK + LANES, simd.add(simd.log(high), scale1))
            if not exact or simd.largest(simd.subtract(simd.spread(floor), simd.minimum(low, high))) < 0:
                continue
        members, shares = rows[offsets[s] : offsets[s + 1]], weights[offsets[s] : offsets[s + 1]]
        for half in range(0, BLOCK, LANES):
            simd.store(block, s * BLOCK + half, _mix_exactly(scores, half, members, shares))


@kernel
def state_likelihoods(
    features: F32, gaussians: I32, mixtures: Mixtures, exact: bool, work: F32, likelihoods: F32
) -> None:
    """Log-likelihoods (frames x states). The members of `mixtures` are places in `gaussians`."""
    offsets, count = mixtures.offsets, len(gaussians) + GROUP
    scores, block, frames = work[: len(gaussians)], work[count:], work[-2 * features.shape[1] :]
    densities = block[len(offsets) - 1 :] if exact else scores
    for first in range(0, len(features), BLOCK):
        score_block(features, first, mixtures, gaussians, frames, work)
        _mix_block(scores, offsets, mixtures.members, mixtures.weights, exact, densities, block)
        copy_block(block, first, likelihoods)


@kernel
def mix_densities(densities: F32, offsets: I64, rows: I32, weights: F32, work: F32, likelihoods: F32) -> None:
    """Log-likelihoods (frames x states), from any log densities (Gaussians x whole blocks of frames)."""
    scores, block = work[: len(densities)], work[len(densities) :]
    for first in range(0, len(likelihoods), BLOCK):
        for g in range(len(densities)):
            for half in range(0, BLOCK, LANES):
                simd.store(scores[g], half, simd.load(densities[g], first + half))
        _mix_block(scores, offsets, rows, weights, False, scores, block)
        copy_block(block, first, likelihoods)


@helper
def _sort_by_label(labels: I32, ends: I64, order: I32) -> None:
    """A counting sort. `ends` starts as zeros, and gets where each label's items end in `order`."""
    for label in labels:
        ends[label] += 1
    total = 0
    for label in range(len(ends)):
        ends[label], total = total, total + ends[label]
    for item in range(len(labels)):
        order[ends[labels[item]]] = item
        ends[labels[item]] += 1


@helper
def _load_items(features: F32, frames: I32, order: I32, lanes: int, block: F32) -> None:
    """Put the frames of the first items of `order` in the lanes, and fetch those of the next meanwhile."""
    dim = features.shape[1]
    for lane in range(lanes):
        frame, ahead = features[frames[order[lane]]], frames[order[min(lane + 8, len(order) - 1)]]
        for d in range(0, dim + LANES, LANES):
            simd.prefetch(features, ahead * dim + d)
        for d in range(dim):
            block[d, lane] = frame[d]


@helper
def _score_items(
    features: F32,
    states: Shares,
    mixtures: Mixtures,
    ends: I64,
    order: I32,
    done: int,
    block: F32,
    scores: F32,
) -> tuple:
    """Score the first items of `order` that have one state. Returns them, and the range of its entries."""
    pdf, dim = states.labels[order[0]], features.shape[1]
    items = order[: min(BLOCK, ends[pdf] - done)]
    first, end = mixtures.offsets[pdf], mixtures.offsets[pdf + 1]
    _load_items(features, states.rows, order, len(items), block)
    extend_block(block, dim, mixtures.scaling)
    following = mixtures.members[mixtures.offsets[states.labels[order[min(len(items), len(order) - 1)]]]]
    score_gaussians(block, dim, mixtures, mixtures.members[first:end], following, (0, len(items)), scores)
    return items, first, end


@kernel
def pair_likelihoods(
    features: F32, pairs: Shares, mixtures: Mixtures, ends: I64, order: I32, work: F32
) -> None:
    """Write the log-likelihood of each pair of a frame and a state as its weight, state by state."""
    lanes, block, scores, done = work[0], work[1:], work[1 + 2 * features.shape[1] :], 0
    _sort_by_label(pairs.labels, ends, order)
    while done < len(order):
        items, first, end = _score_items(features, pairs, mixtures, ends, order[done:], done, block, scores)
        done += len(items)
        for half in range(0, len(items), LANES):
            simd.store(lanes, half, _mix_exactly(scores, half, items[:0], mixtures.weights[first:end]))
        for lane, item in enumerate(items):
            pairs.weights[item] = lanes[lane]


@helper
def _relative_posteriors(scores: F32, half: int, log_weights: F32, exponent: Any) -> tuple:
    """Turn log densities into posteriors relative to the best, or 0. Returns their sum and the likelihood."""
    top: Any = simd.spread(-np.inf)
    for k in range(len(log_weights)):
        score = simd.fma(exponent, simd.load(scores, k * BLOCK + half), simd.load_spread(log_weights, k))
        simd.store(scores, k * BLOCK + half, score)
        top = simd.maximum(top, score)
    total = kept = simd.spread(0)
    for k in range(len(log_weights)):
        below = simd.subtract(simd.load(scores, k * BLOCK + half), top)
        relative = simd.exp(simd.maximum(below, simd.spread(DEPTH)))
        margin = simd.subtract(relative, simd.spread(LEAST_POSTERIOR))
        share = simd.where_negative(margin, simd.spread(0), relative)
        simd.store(scores, k * BLOCK + half, share)
        total, kept = simd.add(total, relative), simd.add(kept, share)
    return kept, simd.add(top, simd.log(total))


@kernel
def entry_posteriors(
    features: F32,
    states: Shares,
    mixtures: Mixtures,
    exponent: float,
    ends: I64,
    order: I32,
    work: F32,
    split: Shares,
) -> tuple[int, float]:
    """Split each frame's share of a state among that state's entries, dropping the negligible ones.

    It goes state by state, with a state's frames in the lanes, so each Gaussian is fetched once. The weights
    of `mixtures` are logarithms here. Returns how many were written to `split`, and the log-likelihood.
    """
    dim, count, log_likelihood, done = features.shape[1], 0, 0.0, 0
    factors, likelihoods, block, scores = work[0], work[1], work[2:], work[2 + 2 * dim :]
    _sort_by_label(states.labels, ends, order)
    while done < len(order):
        items, first, end = _score_items(features, states, mixtures, ends, order[done:], done, block, scores)
        done += len(items)
        for half in range(0, len(items), LANES):
            sums = _relative_posteriors(scores, half, mixtures.weights[first:end], simd.spread(exponent))
            simd.store(factors, half, sums[0])
            simd.store(likelihoods, half, sums[1])
        for lane, item in enumerate(items):
            log_likelihood += states.weights[item] * np.float64(likelihoods[lane])
            factors[lane] = states.weights[item] / factors[lane]
            items[lane] = states.rows[item]
        present = (1 << len(items)) - 1
        for k in range(end - first):
            lanes = (
                simd.positive(simd.load(scores, k * BLOCK))
                | simd.positive(simd.load(scores, k * BLOCK + LANES)) << LANES
            )
            lanes &= present
            while lanes:
                row, lane = np.uint64(count), simd.lowest_bit(lanes)
                split.rows[row], split.labels[row] = items[lane], first + k
                split.weights[row] = scores[k, lane] * factors[lane]
                count, lanes = count + 1, lanes & lanes - 1
    return count, log_likelihood


@kernel
def add_moments(features: F32, frames: I32, rows: I32, weights: F32, first: F64, second: F64) -> None:
    """Add weighted frames, and their squares, to the given rows. A run of one row is summed in registers."""
    dim, start = features.shape[1], 0
    while start < len(frames):
        row, end = rows[start], start + 1
        while end < len(frames) and rows[end] == row:
            end += 1
        for d in range(0, dim, LANES):
            sums = squares = simd.to_doubles(simd.spread(0))
            for item in range(start, end):
                place = frames[np.uint64(item)] * dim + d
                is_inside = place + LANES <= features.size
                x = simd.load(features, place) if is_inside else simd.gather(features, place, 1, dim - d)
                frame, weight = simd.to_doubles(x), simd.to_doubles(simd.load_spread(weights, item))
                weighted = simd.multiply(frame, weight)
                sums, squares = simd.add(sums, weighted), simd.add(squares, simd.multiply(weighted, frame))
            simd.add_to_doubles(first, row * dim + d, sums, dim - d)
            simd.add_to_doubles(second, row * dim + d, squares, dim - d)
        start = end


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
