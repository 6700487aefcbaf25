"""Row-by-row estimation of a transform for diagonal Gaussians, shared by fMLLR (CMLLR), MLLR and MLLT."""

import functools

import numpy as np

from spkadapt.core.arrays import F32, F64, I64, Array
from spkadapt.core.native import simd
from spkadapt.core.native.jit import kernel
from spkadapt.core.native.simd import LANES

_BLOCK = 512
_WORST_CONDITION = 1e9


def extended(points: Array) -> F32:
    """Append a 1 to each row."""
    return np.pad(points.astype(np.float32, copy=False), ((0, 0), (0, 1)), constant_values=1)


@kernel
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


@functools.cache
def _pair_places(size: int) -> I64:
    rows, columns = np.indices((size, size))
    gaps = (columns - rows) % size
    places = np.where(gaps <= size // 2, gaps * size + rows, size * size)
    return np.minimum(places, places.T)


def weighted_scatters(points: Array, weights: Array) -> F64:
    """scatters[i] = sum over t of weights[t, i] * outer(points[t], points[t]); dim x size x size."""
    size = points.shape[1]
    pairs = size * (size // 2 + 1)
    ring, products = np.zeros((_BLOCK, 2 * size + LANES), "f4"), np.empty((_BLOCK, pairs + LANES), "f4")
    sums, weights = np.zeros((weights.shape[1], pairs)), weights.astype(np.float32, copy=False)
    for start in range(0, len(points), _BLOCK):
        block = points[start : start + _BLOCK]
        _outer_products(block, ring, products)
        sums += weights[start : start + _BLOCK].T @ products[: len(block), :pairs]
    return sums.take(_pair_places(size), axis=1)


def safe_inverses(matrices: Array) -> F64 | None:
    """The inverses of symmetric matrices, or None unless all are safely positive definite."""
    size = matrices.shape[-1]
    inverses = np.array(matrices, np.float64, order="C")
    safe = np.isfinite(inverses).all() and _invert(inverses.reshape(-1, size, size), np.empty((2, size)))
    return inverses if safe else None


@kernel
def _invert(matrices: F64, work: F64) -> bool:
    """In place, by Gauss-Jordan elimination, which needs no pivoting for a positive definite matrix."""
    diagonal, pivot_row = work[0], work[1]
    for matrix in matrices:
        for k in range(len(matrix)):
            diagonal[k] = matrix[k, k]
        for k in range(len(matrix)):
            # Statistics are summed in float32, so a pivot near its precision is rounding, not data.
            if not (diagonal[k] > 1e-30 and matrix[k, k] > 1e-5 * diagonal[k]):
                return False
            scale, matrix[k, k] = 1 / matrix[k, k], 1
            for j in range(len(matrix)):
                pivot_row[j] = scale * matrix[k, j]
            for i in range(len(matrix)):
                row, factor = matrix[i], matrix[i, k]
                for j in range(len(row)):
                    row[j] -= factor * pivot_row[j]
                row[k] = -factor * scale
            for j in range(len(matrix)):
                matrix[k, j] = pivot_row[j]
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
