"""Row-by-row estimation of a transform for diagonal Gaussians, shared by fMLLR (CMLLR), MLLR and MLLT."""

import functools

import numpy as np

from spkadapt.core.arrays import F32, F64, I64, Array
from spkadapt.core.native import simd
from spkadapt.core.native.jit import helper, kernel
from spkadapt.core.native.simd import LANES

_BLOCK, _ROWS = 96, 5
_WORST_CONDITION = 1e9


def extended(points: Array) -> F32:
    """Append a 1 to each row."""
    return np.pad(points.astype(np.float32, copy=False), ((0, 0), (0, 1)), constant_values=1)


@functools.cache
def _pair_places(size: int) -> I64:
    rows, columns = np.indices((size, size))
    gaps = (columns - rows) % size
    places = np.where(gaps <= size // 2, gaps * size + rows, size * size)
    return np.minimum(places, places.T)


def weighted_scatters(points: Array, weights: Array) -> F64:
    """scatters[i] = sum over t of weights[t, i] * outer(points[t], points[t]); dim x size x size."""
    size, dim = points.shape[1], weights.shape[1]
    pairs, rows = simd.padded(size * (size // 2 + 1)), -(-dim // (2 * _ROWS)) * 2 * _ROWS
    ring, factors, products = (simd.aligned_zeros(_BLOCK, n) for n in (2 * size + LANES, rows, pairs + LANES))
    sums = np.zeros((rows, pairs))
    _add_scatters(points, weights, ring, factors, products, sums)
    return sums[:dim].take(_pair_places(size), axis=1)


@helper
def _outer_products(points: F32, ring: F32, products: F32) -> None:
    """products[t, k * size + i] = point[i] * point[(i + k) % size]: every pair, in runs that suit vectors."""
    size = points.shape[1]
    for t in range(len(points)):
        for i in range(size):
            ring[t, i] = ring[t, size + i] = points[t, i]
    for t in range(len(points)):
        for k in range(size // 2 + 1):
            for i in range(0, size, LANES):  # What spills over is overwritten by the next run.
                pairs = simd.multiply(simd.load(ring[t], i), simd.load(ring[t], i + k))
                simd.store(products[t], k * size + i, pairs)


@kernel
def _add_scatters(points: F32, weights: F32, ring: F32, factors: F32, products: F32, sums: F64) -> None:
    """sums += weights.T @ products, a block of frames at a time, so that the products stay in the cache."""
    step, stride = factors.shape[1], products.shape[1]
    for first in range(0, len(points), len(ring)):
        count = min(len(ring), len(points) - first)
        _outer_products(points[first : first + count], ring, products)
        for t in range(count):
            for i in range(weights.shape[1]):
                factors[t, i] = weights[first + t, i]
        for column in range(0, sums.shape[1], LANES):
            for row in range(0, len(sums), 2 * _ROWS if simd.is_wide() else _ROWS):
                # Narrow registers hold only five sums. The others are then compiled away.
                zero = simd.spread(0)
                low = high = zero, zero, zero, zero, zero
                for t in range(count):
                    x, at = simd.load(products, t * stride + column), t * step + row
                    low, high = _added(low, factors, at, x), _added(high, factors, at + _ROWS, x)
                for i in range(_ROWS):
                    simd.add_to_doubles(sums[row + i], column, simd.to_doubles(low[i]), LANES)
                    if simd.is_wide():
                        simd.add_to_doubles(sums[row + _ROWS + i], column, simd.to_doubles(high[i]), LANES)


@helper
def _added(sums: tuple, factors: F32, at: int, x: object) -> tuple:
    return (
        simd.fma(simd.load_spread(factors, at), x, sums[0]),
        simd.fma(simd.load_spread(factors, at + 1), x, sums[1]),
        simd.fma(simd.load_spread(factors, at + 2), x, sums[2]),
        simd.fma(simd.load_spread(factors, at + 3), x, sums[3]),
        simd.fma(simd.load_spread(factors, at + 4), x, sums[4]),
    )


def safe_inverses(matrices: Array) -> F64 | None:
    """The inverses of symmetric matrices, or None unless all are safely positive definite."""
    size = matrices.shape[-1]
    inverses, work = np.array(matrices, np.float64, order="C"), np.zeros((size + 1, simd.padded(size)))
    safe = np.isfinite(inverses).all() and _invert(inverses.reshape(-1, size, size), work)
    return inverses if safe else None


@kernel
def _invert(matrices: F64, work: F64) -> bool:
    """In place, by Gauss-Jordan elimination, which needs no pivoting for a positive definite matrix.

    The rows of `work` are padded to whole vectors, so that the loops have no slow remainder.
    """
    size, pivot_row = matrices.shape[1], work[-1]
    for matrix in matrices:
        for i in range(size):
            for j in range(size):
                work[i, j] = matrix[i, j]
        for k in range(size):
            # Statistics are summed in float32, so a pivot near its precision is rounding, not data.
            if not (matrix[k, k] > 1e-30 and work[k, k] > 1e-5 * matrix[k, k]):
                return False
            scale, work[k, k] = 1 / work[k, k], 1
            for j in range(len(pivot_row)):
                pivot_row[j] = scale * work[k, j]
            for i in range(size):
                row, factor = work[i], work[i, k]
                for first in range(0, len(row), LANES):
                    simd.subtract_multiple(row, first, factor, pivot_row, first)
                row[k] = -factor * scale
            for j in range(len(pivot_row)):
                work[k, j] = pivot_row[j]
        for i in range(size):
            for j in range(size):
                matrix[i, j] = work[i, j]
    return True


def solve(matrix: Array, vector: Array) -> F64:
    """Solve a symmetric system; directions that it does not determine get zero."""
    return np.linalg.pinv(matrix.astype(np.float64), 1 / _WORST_CONDITION, hermitian=True) @ vector


def maximise_rows(start: Array, inverses: Array, linear: Array, count: float, iterations: int) -> F64:
    """Maximise count log|A| + sum_i (w_i . linear[i] - w_i G_i w_i / 2) over the rows w_i of [A, b].

    `inverses` holds those of the G_i. Each row's update is exact given the others (Gales, 1998).
    """
    matrix, work = start.astype(np.float64), np.empty((3, len(start) + 1))
    solutions = np.einsum("ijk,ik->ij", inverses, linear)
    for done in range(0, iterations, 10):
        cofactors = np.ascontiguousarray(np.linalg.inv(matrix[:, : len(matrix)]).T)
        _sweep_rows(matrix, cofactors, inverses, solutions, count, min(10, iterations - done), work)
    return matrix


@kernel
def _sweep_rows(
    matrix: F64, cofactors: F64, inverses: F64, solutions: F64, count: float, sweeps: int, work: F64
) -> None:
    """`cofactors` is the inverse transpose of A, and follows it by rank-one updates."""
    dim, width = matrix.shape
    along, change, cofactor = work[0], work[1], work[2]
    for step in range(sweeps * dim):
        i = step % dim
        e1 = e2 = 0.0
        for k in range(dim):
            cofactor[k] = cofactors[i, k]
        for j in range(width):
            total = 0.0
            for k in range(dim):
                total += inverses[i, j, k] * cofactor[k]
            along[j] = total
        for k in range(dim):
            e1 += along[k] * cofactor[k]
            e2 += solutions[i, k] * cofactor[k]
        # Of the two roots of e1 a^2 + e2 a = count, the one with e2's sign has the higher objective.
        root = np.sqrt(e2 * e2 + 4 * e1 * count)
        scale = 2 * count / (e2 + root if e2 >= 0 else e2 - root)
        for j in range(width):
            change[j] = scale * along[j] + solutions[i, j] - matrix[i, j]
            matrix[i, j] += change[j]
        for r in range(dim):
            total = 0.0
            for k in range(dim):
                total += cofactors[r, k] * change[k]
            total /= scale * e1 + e2
            for k in range(dim):
                cofactors[r, k] -= total * cofactor[k]
