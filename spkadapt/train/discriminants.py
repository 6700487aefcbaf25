"""Linear discriminant analysis (LDA) and mutual information discriminant analysis (MIDA)."""

from typing import NamedTuple

import numpy as np

from spkadapt.core.arrays import F32, I32, Array, sum_by
from spkadapt.core.errors import require

_COVARIANCE_PRIOR = 1000.0  # Frames of the common covariance in a group's, which may have few of its own.
MIDA_FRAMES = 300_000
_STEPS, _BATCH, _RATE, _MOMENTUM = 300, 1024, 0.05, 0.9
# Diagonal Gaussians are too sure. Unscaled, the criterion would be raised by making them less so.
_SCALE = 0.4
_LEAST_SCORE = -40.0  # Smaller posteriors would lead to denormal numbers, which are slow.


def lda(counts: Array, sums: Array, scatter: Array, dim: int) -> F32:
    """The `dim` directions that separate the classes best, scaled to unit variance within classes."""
    from scipy.linalg import eigh

    total = counts.sum()
    require(total > len(scatter), f"LDA needs more than {len(scatter)} frames of speech, and has {total:.0f}")
    mean = sums.sum(axis=0) / total
    between = (sums.T / np.maximum(counts, 1e-10)) @ sums / total - np.outer(mean, mean)
    within = scatter / total - np.outer(mean, mean) - between
    ridge = 1e-6 * np.trace(within) / len(within) * np.eye(len(within))
    directions = eigh(between, within + ridge)[1].T[::-1][:dim]
    largest = directions[np.arange(dim), np.abs(directions).argmax(axis=1)]
    return (directions * np.sign(largest)[:, None]).astype(np.float32)


class Classes(NamedTuple):
    """Gaussians with `priors` and `means`, each with the covariance withins[groups[c]] of its group."""

    priors: Array
    means: Array
    groups: I32
    withins: Array


def information(
    matrix: Array, classes: Classes, frames: Array, labels: I32, scale: float = 1.0
) -> tuple[float, Array]:
    """What projected frames tell of their classes, the mean of log p(c | A x) / p(c); and its gradient in A.

    After the projection only variances count, as in the recogniser: with whole covariances, the search
    would choose directions whose correlations no diagonal Gaussian can use. The density of all frames is
    the classes' mixture: one Gaussian in its place would count the same spread again in every direction.
    The log-likelihoods are multiplied by `scale`.
    """
    priors, means, groups, withins = classes
    rows, halves = np.arange(len(frames)), matrix @ withins
    precisions = 1 / (halves * matrix).sum(axis=2)[groups]
    points, centres = frames @ matrix.T, means @ matrix.T
    slopes = precisions * centres
    scores = points @ slopes.T - 0.5 * points**2 @ precisions.T
    scores += 0.5 * (np.log(precisions) - slopes * centres).sum(axis=1)
    scores = scale * scores + np.log(priors)
    scores -= scores.max(axis=1, keepdims=True)
    odds = np.exp(np.maximum(scores, _LEAST_SCORE))
    sums = odds.sum(axis=1)
    value = np.mean(scores[rows, labels] - np.log(sums * priors[labels]))

    # A frame's error for a class: one if it belongs there, less the class's posterior.
    errors = odds / -sums[:, None]
    errors[rows, labels] += 1
    counts, firsts = errors.sum(axis=0)[:, None], errors.T @ points
    squares = errors.T @ points**2 - (2 * firsts - counts * centres) * centres
    on_points = errors @ slopes - errors @ precisions * points
    on_centres = precisions * firsts - counts * slopes
    on_spreads = sum_by(groups, (precisions * squares - counts) * precisions, len(withins))
    gradient = on_points.T @ frames + on_centres.T @ means + np.einsum("gi,gij->ij", on_spreads, halves)
    return float(value), scale * gradient / len(frames)


def mida(counts: Array, sums: Array, scatters: Array, groups: I32, frames: F32, labels: I32, dim: int) -> F32:
    """Mutual information discriminant analysis: the `dim` directions with the most `information`.

    Class c has counts[c] frames with sums[c], and the covariance of its group, groups[c]. `scatters` are the
    groups' sums of outer products. `frames` are a sample, whose classes are `labels`.
    """
    axes = lda(counts, sums, scatters.sum(axis=0), sums.shape[1]).astype(np.float64)
    sums, scatters = sums @ axes.T, axes @ scatters @ axes.T  # Here the search is well conditioned.
    total, means = counts.sum(), sums / np.maximum(counts, 1e-10)[:, None]
    withins = scatters - np.array([means[groups == g].T @ sums[groups == g] for g in range(len(scatters))])
    sizes, common = np.bincount(groups, counts, len(scatters)), withins.sum(axis=0) / total
    withins = (withins + _COVARIANCE_PRIOR * common) / (sizes + _COVARIANCE_PRIOR)[:, None, None]
    withins += 1e-4 * np.eye(len(axes))
    priors, centre = (counts + 1e-3) / total, sums.sum(axis=0) / total
    classes = Classes(priors.astype("f4"), (means - centre).astype("f4"), groups, withins.astype("f4"))
    matrix = _climb(classes, (frames @ axes.T - centre).astype("f4"), labels, dim)
    return (matrix / np.linalg.norm(matrix, axis=1, keepdims=True) @ axes).astype(np.float32)


def _climb(classes: Classes, frames: F32, labels: I32, dim: int) -> F32:
    """Stochastic ascent with momentum, from the first `dim` axes."""
    rng, matrix = np.random.default_rng(0), np.eye(dim, frames.shape[1], dtype=np.float32)
    velocity = np.zeros_like(matrix)
    for rate in np.linspace(_RATE, 0, _STEPS, endpoint=False).tolist():
        batch = rng.integers(len(frames), size=_BATCH)
        velocity = (
            _MOMENTUM * velocity + information(matrix, classes, frames[batch], labels[batch], _SCALE)[1]
        )
        matrix += (rate * velocity).astype(np.float32)
    return matrix
