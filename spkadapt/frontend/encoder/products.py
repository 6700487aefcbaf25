"""Matrix products in 16-bit integers, which a processor multiplies faster than 32-bit reals.

Each row of both factors is scaled to the length 32000. By the Cauchy-Schwarz inequality no sum can then
overflow, and a product is right to about 1e-5 of the two lengths, so nothing needs calibrating.
"""

from typing import NamedTuple

import numpy as np

from spkadapt.core.arrays import F32
from spkadapt.core.native import simd
from spkadapt.core.native.jit import helper, kernel
from spkadapt.core.native.simd import LANES

STEP = 2 * LANES  # Rows are padded to a multiple of this.
_LENGTH = 32000.0
_ROWS = 6  # Their sums, with the operands, fill AVX2's sixteen registers.
_CACHED_PAIRS = 1 << 15  # Of the left factor, which stay in the cache while the right one passes.
_NO_BIAS = np.zeros(0, np.float32)


class Factor(NamedTuple):
    """A matrix (outputs x inputs), laid out as outputs / 16 x inputs / 2 x 16, and each output's scale."""

    panels: F32
    scales: F32

    @staticmethod
    def of(matrix: F32) -> "Factor":
        """Its outputs are padded with zeros to a multiple of STEP."""
        pairs, scales = _rounded(matrix, STEP)
        panels = simd.aligned_zeros(len(pairs) // LANES, pairs.shape[1], LANES)
        panels.view(np.int32)[:] = pairs.view(np.int32).reshape(len(panels), LANES, -1).transpose(0, 2, 1)
        return Factor(panels, scales)


def product(inputs: F32, factor: Factor, bias: F32 = _NO_BIAS) -> F32:
    """inputs @ matrix.T + bias (rows x padded outputs), for the matrix of `factor`."""
    pairs, scales = _rounded(inputs, _ROWS)
    assert pairs.shape[1] == factor.panels.shape[1]
    if 0 < len(bias) != len(factor.scales):
        bias = np.pad(bias, (0, len(factor.scales) - len(bias)))
    outputs = np.empty((len(pairs), len(factor.scales)), np.float32)
    _multiply(pairs, scales, factor, bias, outputs)
    return outputs[: len(inputs)]


def _rounded(matrix: F32, multiple: int) -> tuple[F32, F32]:
    """The rows as pairs of integers, with rows of zeros up to a `multiple`, and what to scale each by."""
    if missing := -matrix.shape[1] % STEP:
        matrix = np.pad(matrix, ((0, 0), (0, missing)))
    count = -(-len(matrix) // multiple) * multiple
    pairs, scales = np.empty((count, matrix.shape[1] // 2), np.float32), np.zeros(count, np.float32)
    pairs[len(matrix) :] = 0
    _round_rows(np.ascontiguousarray(matrix), pairs, scales)
    return pairs, scales


@kernel
def _round_rows(matrix: F32, pairs: F32, scales: F32) -> None:
    for row in range(len(matrix)):
        values, low, high = matrix[row], simd.spread(0), simd.spread(0)
        for k in range(0, len(values), STEP):
            a, b = simd.load(values, k), simd.load(values, k + LANES)
            low, high = simd.fma(a, a, low), simd.fma(b, b, high)
        scales[row] = np.sqrt(simd.total(simd.add(low, high)) + 1e-30) / _LENGTH
        gain = simd.spread(1 / scales[row])
        for k in range(0, len(values), STEP):
            a, b = simd.load(values, k), simd.load(values, k + LANES)
            simd.store(pairs[row], k // 2, simd.pair(simd.multiply(a, gain), simd.multiply(b, gain)))


@helper
def _add_products(sums: tuple, left: F32, place: int, right: tuple) -> tuple:
    pair = simd.load_spread(left, place)
    return simd.add_pair_products(sums[0], pair, right[0]), simd.add_pair_products(sums[1], pair, right[1])


@helper
def _finish(sums: tuple, scales: F32, row: int, factor: Factor, bias: F32, first: int, outputs: F32) -> None:
    for side in range(1 + simd.is_wide()):
        column = first + side * LANES
        scale = simd.multiply(simd.load_spread(scales, row), simd.load(factor.scales, column))
        offset = simd.load(bias, column) if len(bias) else simd.spread(0)
        simd.store(outputs[row], column, simd.fma(simd.from_integers(sums[side]), scale, offset))


@kernel
def _multiply(pairs: F32, scales: F32, factor: Factor, bias: F32, outputs: F32) -> None:
    """Wide registers take two panels at once. Otherwise the second sums are compiled away."""
    depth, panels = pairs.shape[1], 1 + simd.is_wide()
    block = max(_CACHED_PAIRS // depth // _ROWS, 1) * _ROWS
    for first in range(0, len(pairs), block):
        for place in range(0, len(factor.panels), panels):
            low, high = factor.panels[place], factor.panels[place + panels - 1]
            for row in range(first, min(first + block, len(pairs)), _ROWS):
                left = pairs[row : row + _ROWS]
                a = b = c = d = e = f = simd.spread(0), simd.spread(0)
                for k in range(depth):
                    right = simd.load(low, k * LANES), simd.load(high, k * LANES)
                    a = _add_products(a, left, k, right)
                    b = _add_products(b, left, k + depth, right)
                    c = _add_products(c, left, k + 2 * depth, right)
                    d = _add_products(d, left, k + 3 * depth, right)
                    e = _add_products(e, left, k + 4 * depth, right)
                    f = _add_products(f, left, k + 5 * depth, right)
                _finish(a, scales, row, factor, bias, place * LANES, outputs)
                _finish(b, scales, row + 1, factor, bias, place * LANES, outputs)
                _finish(c, scales, row + 2, factor, bias, place * LANES, outputs)
                _finish(d, scales, row + 3, factor, bias, place * LANES, outputs)
                _finish(e, scales, row + 4, factor, bias, place * LANES, outputs)
                _finish(f, scales, row + 5, factor, bias, place * LANES, outputs)
