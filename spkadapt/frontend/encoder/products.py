"""Matrix products in 16-bit integers, which a processor multiplies faster than 32-bit reals.

Each row of both factors is scaled to the length 32000. By the Cauchy-Schwarz inequality no sum can then
overflow, and a product is right to about 1e-5 of the two lengths, so nothing needs calibrating.
"""

from typing import NamedTuple

import numpy as np

from spkadapt.core.arrays import F32
from spkadapt.core.native import simd
from spkadapt.core.native.jit import helper, kernel
from spkadapt.core.native.simd import LANES, PAIRED_LENGTH

STEP = 2 * LANES  # Rows are padded to a multiple of this.
ROWS = 6  # Their sums, with the operands, fill AVX2's sixteen registers.
_CACHED_PAIRS = 1 << 16  # Of the left factor, which stay in the cache while the right one passes.
_NO_BIAS = np.zeros(0, np.float32)


class Rows(NamedTuple):
    """A left factor (rows x inputs), laid out as rows / 6 x inputs / 32 x 6 x 16, and each row's scale."""

    pairs: F32
    scales: F32

    @staticmethod
    def zeros(count: int, inputs: int) -> "Rows":
        """Room for so many rows."""
        groups = -(-count // ROWS)
        return Rows(
            simd.aligned_zeros(groups, -(-inputs // STEP), ROWS, LANES), np.zeros(groups * ROWS, np.float32)
        )


class Factor(NamedTuple):
    """A matrix (outputs x inputs), laid out as outputs / 16 x inputs / 2 x 16, and each output's scale."""

    panels: F32
    scales: F32

    @staticmethod
    def zeros(outputs: int, inputs: int) -> "Factor":
        """Both sizes are padded to a multiple of STEP."""
        outputs, inputs = (-(-size // STEP) * STEP for size in (outputs, inputs))
        return Factor(simd.aligned_zeros(outputs // LANES, inputs // 2, LANES), np.zeros(outputs, np.float32))

    @staticmethod
    def of(matrix: F32) -> "Factor":
        """Its outputs are padded with zeros to a multiple of STEP."""
        factor = Factor.zeros(*matrix.shape)
        _lay_out(
            _padded(matrix),
            np.zeros((LANES, factor.panels.shape[1]), np.float32),
            factor.panels,
            factor.scales,
        )
        return factor


def product(inputs: F32, factor: Factor, bias: F32 = _NO_BIAS) -> F32:
    """inputs @ matrix.T + bias (rows x padded outputs), for the matrix of `factor`."""
    inputs = _padded(inputs)
    assert inputs.shape[1] == 2 * factor.panels.shape[1]
    if 0 < len(bias) != len(factor.scales):
        bias = np.pad(bias, (0, len(factor.scales) - len(bias)))
    groups = min(max(2 * _CACHED_PAIRS // inputs.shape[1] // ROWS, 1), len(inputs) // ROWS + 1)
    pairs = simd.scratch(groups, inputs.shape[1] // STEP, ROWS, LANES)
    outputs = np.empty((len(inputs) + ROWS, len(factor.scales)), np.float32)
    _product(inputs, pairs, np.zeros(groups * ROWS, np.float32), factor.panels, factor.scales, bias, outputs)
    return outputs[: len(inputs)]


def _padded(matrix: F32) -> F32:
    missing = -matrix.shape[1] % STEP
    return np.pad(matrix, ((0, 0), (0, missing))) if missing else np.ascontiguousarray(matrix)


@helper
def _round(values: F32, pairs: F32, start: int, stride: int) -> float:
    """Write a row's vectors of pairs, `stride` apart. Returns what to scale them by."""
    low = high = simd.spread(0)
    for k in range(0, len(values), STEP):
        a, b = simd.load(values, k), simd.load(values, k + LANES)
        low, high = simd.fma(a, a, low), simd.fma(b, b, high)
    scale = np.sqrt(simd.total(simd.add(low, high)) + np.float32(1e-30)) / np.float32(PAIRED_LENGTH)
    gain = simd.spread(1 / scale)
    for k in range(len(values) // STEP):
        a, b = simd.load(values, k * STEP), simd.load(values, k * STEP + LANES)
        simd.store(pairs, start + k * stride, simd.pair(simd.multiply(a, gain), simd.multiply(b, gain)))
    return scale


@helper
def round_rows(matrix: F32, first: int, end: int, pairs: F32, scales: F32) -> None:
    """Make `Rows` of some columns of a matrix."""
    for row in range(len(matrix)):
        scales[row] = _round(matrix[row, first:end], pairs[row // ROWS], row % ROWS * LANES, ROWS * LANES)


@helper
def lay_out_rows(matrix: F32, first: int, end: int, spare: F32, panels: F32, scales: F32) -> None:
    """Make a `Factor` of some columns of a matrix. `spare` has room for sixteen rows of pairs."""
    depth = panels.shape[1]
    for top in range(0, len(matrix), LANES):
        count = min(LANES, len(matrix) - top)
        for row in range(count):
            scales[top + row] = _round(matrix[top + row, first:end], spare, row * depth, LANES)
        for k in range(0, depth, LANES):
            simd.transpose(spare, k, depth, count, panels[top // LANES], k * LANES, LANES)


@helper
def lay_out_columns(matrix: F32, first: int, panels: F32, scales: F32) -> None:
    """Make a `Factor` of the transpose of some columns of a matrix."""
    count, width, zero = len(matrix), matrix.shape[1], simd.spread(0)
    for panel in range(len(panels)):
        column, squares = first + panel * LANES, simd.spread(1e-30)
        for row in range(count):
            x = simd.load(matrix, row * width + column)
            squares = simd.fma(x, x, squares)
        gain = simd.divide(simd.spread(PAIRED_LENGTH), simd.sqrt(squares))
        simd.store(scales, panel * LANES, simd.divide(simd.spread(1), gain))
        for k in range(panels.shape[1]):
            row = k + k // LANES * LANES
            a = simd.load(matrix, row * width + column) if row < count else zero
            b = simd.load(matrix, (row + LANES) * width + column) if row + LANES < count else zero
            simd.store(panels[panel], k * LANES, simd.pair(simd.multiply(a, gain), simd.multiply(b, gain)))


@helper
def _add_products(sums: tuple, left: F32, place: int, right: tuple) -> tuple:
    pair = simd.load_spread(left, place)
    return simd.add_pair_products(sums[0], pair, right[0]), simd.add_pair_products(sums[1], pair, right[1])


@helper
def multiply(
    pairs: F32, row_scales: F32, count: int, panels: F32, scales: F32, bias: F32, outputs: F32, first: int
) -> None:
    """Multiply `count` `Rows` by a `Factor`, into whole groups of rows of `outputs`, from a column on.

    Wide registers take two panels at once. Otherwise the second sums are compiled away.
    """
    taken, size = 1 + simd.is_wide(), panels.shape[1] * LANES
    for panel in range(0, len(panels), taken):
        low, high = panels[panel], panels[panel + taken - 1]
        for row in range(0, count, ROWS):
            left, ahead = pairs[row // ROWS], taken * size + row // ROWS % LANES * LANES * taken
            a = b = c = d = e = f = simd.spread(0), simd.spread(0)
            for chunk in range(len(left)):
                for line in range(taken):  # The next panels come from memory meanwhile.
                    simd.prefetch(low, ahead + (chunk * LANES * taken + line) * LANES)
                for k in range(LANES):
                    place, at = chunk * ROWS * LANES + k, (chunk * LANES + k) * LANES
                    right = simd.load(low, at), simd.load(high, at)
                    a = _add_products(a, left, place, right)
                    b = _add_products(b, left, place + LANES, right)
                    c = _add_products(c, left, place + 2 * LANES, right)
                    d = _add_products(d, left, place + 3 * LANES, right)
                    e = _add_products(e, left, place + 4 * LANES, right)
                    f = _add_products(f, left, place + 5 * LANES, right)
            for side in range(taken):
                column = (panel + side) * LANES
                terms = simd.load(scales, column), simd.load(bias, column) if len(bias) else simd.spread(0)
                for i, sums in enumerate((a[side], b[side], c[side], d[side], e[side], f[side])):
                    scale = simd.multiply(simd.load_spread(row_scales, row + i), terms[0])
                    result = simd.fma(simd.from_integers(sums), scale, terms[1])
                    simd.store(outputs, (row + i) * outputs.shape[1] + first + column, result)


@kernel
def _lay_out(matrix: F32, spare: F32, panels: F32, scales: F32) -> None:
    lay_out_rows(matrix, 0, matrix.shape[1], spare, panels, scales)


@kernel
def _product(
    inputs: F32, pairs: F32, row_scales: F32, panels: F32, scales: F32, bias: F32, outputs: F32
) -> None:
    for top in range(0, len(inputs), len(row_scales)):
        part = inputs[top : top + len(row_scales)]
        round_rows(part, 0, part.shape[1], pairs, row_scales)
        multiply(pairs, row_scales, len(part), panels, scales, bias, outputs[top:], 0)
