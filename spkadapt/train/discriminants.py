"""Projections that keep what tells classes of frames apart: LDA, and MIDA."""

import numpy as np

from spkadapt.core.arrays import F32, F64, I32, Array
from spkadapt.core.errors import require

_COVARIANCE_PRIOR = 1000.0  # Frames of the common covariance in a group's, which may have few of its own.
_MIDA_ITERS = 200


def lda(counts: Array, sums: Array, scatter: Array, dim: int) -> F32:
    """The `dim` directions that separate the classes best, scaled to unit variance within classes."""
    from scipy.linalg import eigh

    total = counts.sum()
    require(total > len(scatter), f"LDA needs more than {len(scatter)} frames of speech, and has {total:.0f}")
    mean = sums.sum(axis=0) / total
    between = (sums.T / np.maximum(counts, 1e-10)) @ sums / total - np.outer(mean, mean)
    within = scatter / total - np.outer(mean, mean) - between
    directions = eigh(between, within + 1e-6 * np.trace(within) / len(within) * np.eye(len(within)))[1].T[
        ::-1
    ][:dim]
    largest = directions[np.arange(dim), np.abs(directions).argmax(axis=1)]
    return (directions * np.sign(largest)[:, None]).astype(np.float32)


def information(matrix: F64, total: F64, withins: F64, shares: F64) -> tuple[float, F64]:
    """What projected frames tell of their class, in nats, if all are Gaussian; and its gradient.

    That is the entropy of all frames less that of a class's: log|A T A'| / 2 - sum_g p_g log|A W_g A'| / 2,
    for the projection A, the covariance T, and `withins` W (groups x dim x dim) with their `shares` p.
    """
    weights = np.append(1, -shares)
    halves = matrix @ np.concatenate([total[None], withins])
    projected = halves @ matrix.T
    gradient = np.tensordot(weights, np.linalg.inv(projected) @ halves, 1)
    return 0.5 * float(weights @ np.linalg.slogdet(projected)[1]), gradient


def mida(counts: Array, sums: Array, scatters: Array, groups: I32, dim: int) -> F32:
    """Mutual information discriminant analysis: the `dim` directions with the most `information`.

    Class c has counts[c] frames with sums[c], and the covariance of its group, groups[c]. `scatters` are the
    groups' sums of outer products. With one group this is LDA.
    """
    from scipy.optimize import minimize

    axes = lda(counts, sums, scatters.sum(axis=0), sums.shape[1]).astype(np.float64)
    sums, scatters = sums @ axes.T, axes @ scatters @ axes.T  # Here the search is well conditioned.
    scatter, frames, ridge = scatters.sum(axis=0), counts.sum(), 1e-6 * np.eye(len(axes))
    mean, means = sums.sum(axis=0) / frames, sums / np.maximum(counts, 1e-10)[:, None]
    total = scatter / frames - np.outer(mean, mean) + ridge
    withins = scatters - np.array([means[groups == g].T @ sums[groups == g] for g in range(len(scatters))])
    sizes, common = np.bincount(groups, counts, len(scatters)), withins.sum(axis=0) / frames
    withins = (withins + _COVARIANCE_PRIOR * common) / (sizes + _COVARIANCE_PRIOR)[:, None, None] + ridge

    def loss(flat: F64) -> tuple[float, F64]:
        value, gradient = information(flat.reshape(dim, -1), total, withins, sizes / frames)
        return -value, -gradient.ravel()

    # LDA's subspace can be a local maximum. This start is the answer if all covariances have the same axes.
    variances, vectors = np.linalg.eigh(np.concatenate([total[None], withins]))
    logarithms = (vectors * np.log(variances)[:, None, :]) @ vectors.transpose(0, 2, 1)
    start = np.linalg.eigh(np.tensordot(np.append(1, -sizes / frames), logarithms, 1))[1].T[-dim:].ravel()
    best = minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": _MIDA_ITERS}).x
    subspace = best.reshape(dim, -1)
    # Only the subspace matters to the criterion, so LDA within it chooses the axes and their scale.
    within_subspace = lda(counts, sums @ subspace.T, subspace @ scatter @ subspace.T, dim)
    return (within_subspace @ subspace @ axes).astype(np.float32)
