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
def _finish(sums: F32, scales: F32, row: int, factor: Factor, bias: F32, column: int, outputs: F32) -> None:
    scale = simd.multiply(simd.load_spread(scales, row), simd.load(factor.scales, column))
    offset = simd.load(bias, column) if len(bias) else simd.spread(0)
    simd.store(outputs[row], column, simd.fma(simd.from_integers(sums), scale, offset))


@kernel
def _multiply(pairs: F32, scales: F32, factor: Factor, bias: F32, outputs: F32) -> None:
    depth = pairs.shape[1]
    block = max(_CACHED_PAIRS // depth // _ROWS, 1) * _ROWS
    for first in range(0, len(pairs), block):
        for place in range(len(factor.panels)):
            panel, column = factor.panels[place], place * LANES
            for row in range(first, min(first + block, len(pairs)), _ROWS):
                left = pairs[row : row + _ROWS]
                a = b = c = d = e = f = simd.spread(0)
                for k in range(depth):
                    right = simd.load(panel, k * LANES)
                    a = simd.add_pair_products(a, simd.load_spread(left, k), right)
                    b = simd.add_pair_products(b, simd.load_spread(left, k + depth), right)
                    c = simd.add_pair_products(c, simd.load_spread(left, k + 2 * depth), right)
                    d = simd.add_pair_products(d, simd.load_spread(left, k + 3 * depth), right)
                    e = simd.add_pair_products(e, simd.load_spread(left, k + 4 * depth), right)
                    f = simd.add_pair_products(f, simd.load_spread(left, k + 5 * depth), right)
                _finish(a, scales, row, factor, bias, column, outputs)
                _finish(b, scales, row + 1, factor, bias, column, outputs)
                _finish(c, scales, row + 2, factor, bias, column, outputs)
                _finish(d, scales, row + 3, factor, bias, column, outputs)
                _finish(e, scales, row + 4, factor, bias, column, outputs)
                _finish(f, scales, row + 5, factor, bias, column, outputs)
