"""What fMLLR, MLLR and MLLT share: with diagonal Gaussians, a transform is estimated row by row."""

import functools

import numpy as np

from spkadapt.core.arrays import F32, F64, I64, Array
from spkadapt.core.jit import kernel

_BLOCK = 256
_WORST_CONDITION = 1e9


def extended(points: Array) -> F32:
    """Each row with a 1 after it."""
    return np.pad(points.astype(np.float32, copy=False), ((0, 0), (0, 1)), constant_values=1)


@kernel
def _outer_products(points: F32, products: F32) -> None:
    """The lower triangle of each point's outer product."""
    for t in range(len(points)):
        point, start = points[t], 0
        for i in range(len(point)):
            row = products[t, start:]
            for j in range(i + 1):
                row[j] = point[i] * point[j]
            start += i + 1


@functools.cache
def _triangle_places(size: int) -> I64:
    rows, columns = np.indices((size, size))
    high, low = np.maximum(rows, columns), np.minimum(rows, columns)
    return high * (high + 1) // 2 + low


def weighted_scatters(points: Array, weights: Array) -> F64:
    """scatters[i] = sum over t of weights[t, i] * outer(points[t], points[t])."""
    size = points.shape[1]
    products = np.empty((_BLOCK, size * (size + 1) // 2), np.float32)
    sums = np.zeros((weights.shape[1], products.shape[1]))
    weights = weights.astype(np.float32, copy=False)
    for start in range(0, len(points), _BLOCK):
        block = points[start : start + _BLOCK]
        _outer_products(block, products)
        sums += weights[start : start + _BLOCK].T @ products[: len(block)]
    return sums[:, _triangle_places(size)]


def safe_inverses(matrices: Array) -> F64 | None:
    """The inverses of symmetric matrices, or None unless all are safely positive definite."""
    scales = np.sqrt(np.maximum(np.diagonal(matrices, axis1=-2, axis2=-1), 0))
    if not (np.isfinite(matrices).all() and (scales > 1e-15).all()):
        return None
    outer = scales[..., None] * scales[..., None, :]
    try:
        pivots = np.diagonal(np.linalg.cholesky(matrices / outer), axis1=-2, axis2=-1)
    except np.linalg.LinAlgError:
        return None
    # Statistics are summed in float32, so a pivot near its precision is rounding, not data.
    return np.linalg.inv(matrices / outer) / outer if pivots.min() ** 2 > 1e-5 else None


def solve(matrix: Array, vector: Array) -> F64:
    """Solve a symmetric system; directions that it does not determine get zero."""
    return np.linalg.pinv(matrix.astype(np.float64), 1 / _WORST_CONDITION, hermitian=True) @ vector


def maximise_rows(start: Array, inverses: Array, linear: Array, count: float, iterations: int) -> F64:
    """Maximise count log|A| + sum_i (w_i . linear[i] - w_i G_i w_i / 2) over the rows w_i of [A, b].

    `inverses` holds those of the G_i. Each row's update is exact given the others (Gales, 1998).
    """
    matrix = start.astype(np.float64)
    pulls = np.einsum("ijk,ik->ij", inverses, linear)
    for done in range(0, iterations, 10):
        cofactors = np.ascontiguousarray(np.linalg.inv(matrix[:, : len(matrix)]).T)
        _sweep_rows(
            matrix,
            cofactors,
            inverses,
            pulls,
            count,
            min(10, iterations - done),
            np.empty((3, len(matrix) + 1)),
        )
    return matrix


@kernel
def _sweep_rows(
    matrix: F64, cofactors: F64, inverses: F64, pulls: F64, count: float, sweeps: int, work: F64
) -> None:
    """`cofactors` is the inverse transpose of A, and follows it by rank-one updates."""
    dim, width = matrix.shape
    along, change, own = work[0], work[1], work[2]
    for step in range(sweeps * dim):
        i = step % dim
        e1 = e2 = 0.0
        for k in range(dim):
            own[k] = cofactors[i, k]
        for j in range(width):
            total = 0.0
            for k in range(dim):
                total += inverses[i, j, k] * own[k]
            along[j] = total
        for k in range(dim):
            e1 += along[k] * own[k]
            e2 += pulls[i, k] * own[k]
        # Of the two roots of e1 a^2 + e2 a = count, the one with e2's sign has the higher objective.
        root = np.sqrt(e2 * e2 + 4 * e1 * count)
        scale = 2 * count / (e2 + root if e2 >= 0 else e2 - root)
        for j in range(width):
            change[j] = scale * along[j] + pulls[i, j] - matrix[i, j]
            matrix[i, j] += change[j]
        for r in range(dim):
            total = 0.0
            for k in range(dim):
                total += cofactors[r, k] * change[k]
            total /= scale * e1 + e2
            for k in range(dim):
                cofactors[r, k] -= total * own[k]
