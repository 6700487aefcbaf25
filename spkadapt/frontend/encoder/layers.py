"""A transformer's operations. Each returns its result and a pullback, from that's gradient to its input's.

Rows are frames. The kernels take rows whose length is a multiple of sixteen.
"""

from collections.abc import Callable

import numpy as np

from spkadapt.core.arrays import F32
from spkadapt.core.native import simd
from spkadapt.core.native.jit import helper, kernel
from spkadapt.core.native.simd import LANES
from spkadapt.frontend.encoder.pretrained import HEAD_WIDTH
from spkadapt.frontend.encoder.products import (
    ROWS,
    Factor,
    Rows,
    lay_out_columns,
    lay_out_rows,
    multiply,
    round_rows,
)

Pullback = Callable[[F32], F32]
_QUERIES = 8 * ROWS
_EPSILON = 1e-5
# The normal distribution function is the logistic function of x (A + B x^2 + C x^4), to within 6e-5.
_A, _B, _C, _FLAT = 1.5950158, 0.0740113, -0.00070303, 7.0
_LEAST_SCORE = -40.0  # Smaller weights would lead to denormal numbers, which are slow.


def spliced(frames: F32, stride: int = 1) -> tuple[F32, Pullback]:
    """Every `stride`-th frame between its neighbours, with zeros beyond the ends: a convolution's input."""
    count, width = frames.shape
    padded, places = np.pad(frames, ((1, 1), (0, 0))), [slice(k, count + k, stride) for k in range(3)]

    def pullback(gradient: F32) -> F32:
        sums = np.zeros((count + 2, width), np.float32)
        for place, part in zip(places, np.hsplit(gradient, 3)):
            sums[place] += part
        return sums[1:-1]

    return np.hstack([padded[place] for place in places]), pullback


def standardised(frames: F32) -> tuple[F32, Pullback]:
    """Layer normalisation, before its gain and bias."""
    results, scales = np.empty_like(frames), np.empty(len(frames), np.float32)
    _standardise(frames, results, scales)

    def pullback(gradient: F32) -> F32:
        earlier = np.empty_like(results)
        _unstandardise(np.ascontiguousarray(gradient), results, scales, earlier)
        return earlier

    return results, pullback


def gelu(frames: F32, is_recorded: bool) -> tuple[F32, Pullback]:
    """The Gaussian error linear unit, in place. Its pullback, in place too, needs `is_recorded`."""
    slopes = np.empty(frames.shape if is_recorded else (0, 0), np.float32)
    _gelu(frames, slopes)
    return frames, lambda gradient: np.multiply(gradient, slopes, out=gradient)


def attention(frames: F32, is_recorded: bool) -> tuple[F32, Pullback]:
    """Multi-head self-attention, of frames that hold scaled queries, keys and values."""
    count = len(frames)
    heads = frames.reshape(count, 3, -1, HEAD_WIDTH).transpose(2, 1, 0, 3)
    keys, values = Factor.zeros(count, HEAD_WIDTH), Factor.zeros(HEAD_WIDTH, count)
    rows = Rows.zeros(_QUERIES, HEAD_WIDTH), Rows.zeros(_QUERIES, count)
    scores = simd.aligned_zeros(_QUERIES, len(keys.scales))
    all_weights = np.empty((len(heads), count, count) if is_recorded else (0, 0, 0), np.float32)
    outputs = np.empty((count + ROWS, len(heads) * HEAD_WIDTH), np.float32)
    _attend(np.ascontiguousarray(frames), keys, values, *rows, scores, all_weights, outputs)
    results = outputs[:count].reshape(count, -1, HEAD_WIDTH)

    def pullback(gradient: F32) -> F32:
        gradient = gradient.reshape(results.shape)
        earlier, expected = np.empty((count, 3, *results.shape[1:]), np.float32), (gradient * results).sum(2)
        for head, ((queries, keys, values), weights) in enumerate(zip(heads, all_weights)):
            on_scores = gradient[:, head] @ values.T
            on_scores -= expected[:, head, None]
            on_scores *= weights
            earlier[:, 0, head], earlier[:, 1, head] = on_scores @ keys, on_scores.T @ queries
            earlier[:, 2, head] = weights.T @ gradient[:, head]
        return earlier.reshape(count, -1)

    return results.reshape(count, -1), pullback


@kernel
def _standardise(frames: F32, results: F32, scales: F32) -> None:
    width = frames.shape[1]
    for t in range(len(frames)):
        frame, result, mean, square = frames[t], results[t], np.float32(0), np.float32(0)
        for k in range(width):
            mean += frame[k]
        mean /= np.float32(width)
        for k in range(width):
            square += (frame[k] - mean) * (frame[k] - mean)
        scale = scales[t] = np.float32(1 / np.sqrt(square / width + _EPSILON))
        for k in range(width):
            result[k] = (frame[k] - mean) * scale


@kernel
def _unstandardise(gradient: F32, results: F32, scales: F32, earlier: F32) -> None:
    width = gradient.shape[1]
    for t in range(len(gradient)):
        later, result, row, mean, along = gradient[t], results[t], earlier[t], np.float32(0), np.float32(0)
        for k in range(width):
            mean += later[k]
            along += later[k] * result[k]
        mean, along, scale = mean / np.float32(width), along / np.float32(width), scales[t]
        for k in range(width):
            row[k] = (later[k] - mean - along * result[k]) * scale


@kernel
def _gelu(frames: F32, slopes: F32) -> None:
    one = simd.spread(1)
    for place in range(0, frames.size, LANES):
        x = simd.load(frames, place)
        bounded = simd.minimum(simd.maximum(x, simd.spread(-_FLAT)), simd.spread(_FLAT))
        square = simd.multiply(bounded, bounded)
        series = simd.fma(simd.fma(square, simd.spread(-_C), simd.spread(-_B)), square, simd.spread(-_A))
        share = simd.divide(one, simd.add(one, simd.exp(simd.multiply(series, bounded))))
        simd.store(frames, place, simd.multiply(x, share))
        if slopes.size:
            rate = simd.fma(
                simd.fma(square, simd.spread(5 * _C), simd.spread(3 * _B)), square, simd.spread(_A)
            )
            rise = simd.multiply(simd.multiply(bounded, rate), simd.subtract(one, share))
            simd.store(slopes, place, simd.fma(rise, share, share))


@kernel
def _attend(
    frames: F32,
    keys: Factor,
    values: Factor,
    queries: Rows,
    weights: Rows,
    scores: F32,
    record: F32,
    outputs: F32,
) -> None:
    """A few queries at a time, so that their scores stay in the cache. `record` may be empty."""
    count, width, no_bias = len(frames), outputs.shape[1], keys.scales[:0]
    for first in range(0, width, HEAD_WIDTH):
        lay_out_rows(frames, width + first, width + first + HEAD_WIDTH, scores, keys.panels, keys.scales)
        lay_out_columns(frames, 2 * width + first, values.panels, values.scales)
        for top in range(0, count, len(scores)):
            part = scores[: count - top]
            round_rows(
                frames[top : top + len(part)], first, first + HEAD_WIDTH, queries.pairs, queries.scales
            )
            multiply(queries.pairs, queries.scales, len(part), keys.panels, keys.scales, no_bias, scores, 0)
            _softmax(part, count)
            round_rows(part, 0, part.shape[1], weights.pairs, weights.scales)
            multiply(
                weights.pairs,
                weights.scales,
                len(part),
                values.panels,
                values.scales,
                no_bias,
                outputs[top:],
                first,
            )
            for t in range(len(part) if len(record) else 0):
                kept, row = record[first // HEAD_WIDTH, top + t], part[t]
                for k in range(count):
                    kept[k] = row[k]


@helper
def _softmax(scores: F32, count: int) -> None:
    """In place, over each row's first `count` columns. The others get next to nothing."""
    for t in range(len(scores)):
        row, total = scores[t], simd.spread(0)
        for k in range(count, len(row)):
            row[k] = -1e30
        top = simd.load(row, 0)
        for k in range(LANES, len(row), LANES):
            top = simd.maximum(top, simd.load(row, k))
        top = simd.spread(simd.largest(top))
        for k in range(0, len(row), LANES):
            odds = simd.exp(simd.maximum(simd.subtract(simd.load(row, k), top), simd.spread(_LEAST_SCORE)))
            simd.store(row, k, odds)
            total = simd.add(total, odds)
        scale = simd.spread(1 / simd.total(total))
        for k in range(0, len(row), LANES):
            simd.store(row, k, simd.multiply(simd.load(row, k), scale))
