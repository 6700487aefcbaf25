"""MLLR together with VTS (thesis 4.1.3): on the noisy means (4.12), or on the clean ones (4.13).

Under the expansion, Q is quadratic in a change d of one block of a Gaussian's mean: r'd - d'Pd / 2.
For a clean mean P = J' (count / variance) J; for a noisy mean J is the identity. With d = W [mean, 1],
the normal equations of a block of W are the sum of P (x) [mean, 1][mean, 1]'. P is full, so the rows
of W are solved together.
"""

import numpy as np

from spkadapt.core.arrays import F32, F64, I32, Array, check_indices
from spkadapt.core.native.jit import kernel
from spkadapt.methods.noise.vts.environment import NoiseFit
from spkadapt.methods.noise.vts.mismatch import Gaussians


class MeanEquations:
    """r (Gaussians x blocks x statics) and P (the same, x statics) of the clean means."""

    def __init__(self, clean: Gaussians) -> None:
        blocks, statics, count = clean.means.shape
        self.gradients = np.zeros((count, blocks, statics), np.float32)
        self.curvatures = np.zeros((count, blocks, statics, statics), np.float32)

    def add(self, fit: NoiseFit) -> None:
        """Add one utterance."""
        precisions = fit.moments.counts / fit.noisy.variances
        errors = precisions * (fit.moments.means - fit.noisy.means)
        gaussians = fit.moments.gaussians
        check_indices(gaussians, len(self.gradients), "the statistics' Gaussian")
        sums = self.gradients, self.curvatures, np.empty(len(gaussians), np.float32)
        _add_quadratics(fit.noisy.jacobian, precisions, errors, gaussians, *sums)


@kernel
def _add_quadratics(
    jacobian: F32, precisions: F32, errors: F32, gaussians: I32, gradients: F32, curvatures: F32, total: F32
) -> None:
    blocks, statics, count = precisions.shape
    for b in range(blocks):
        for j in range(statics):
            total[:] = 0
            for i in range(statics):
                slopes, error = jacobian[i, j], errors[b, i]
                for g in range(count):
                    total[g] += slopes[g] * error[g]
            for g in range(count):
                gradients[gaussians[g], b, j] += total[g]
            for k in range(j + 1):
                total[:] = 0
                for i in range(statics):
                    slopes, others, precision = jacobian[i, j], jacobian[i, k], precisions[b, i]
                    for g in range(count):
                        total[g] += slopes[g] * others[g] * precision[g]
                for g in range(count):
                    value = curvatures[gaussians[g], b, j, k] + total[g]
                    curvatures[gaussians[g], b, j, k] = curvatures[gaussians[g], b, k, j] = value


def identity_transform(clean: Gaussians) -> F32:
    """Blocks x statics x (statics + 1)."""
    blocks, statics, _ = clean.means.shape
    return np.tile(np.eye(statics, statics + 1, dtype=np.float32), (blocks, 1, 1))


def transformed(gaussians: Gaussians, transform: F32) -> Gaussians:
    """The means under a block-diagonal transform (blocks x statics x statics + 1)."""
    return Gaussians(transform[:, :, :-1] @ gaussians.means + transform[:, :, -1:], gaussians.variances)


def _extended(means: Array) -> Array:
    return np.concatenate([means, np.ones_like(means[:, :1])], axis=1)


def _row_curvatures(means: Array, precisions: Array) -> F64:
    """Blocks x rows x (statics + 1) x (statics + 1): the normal equations when P is diagonal."""
    extended = _extended(means)
    outer = (extended[:, :, None] * extended[:, None]).reshape(len(means), -1, means.shape[2])
    sums = (precisions @ outer.transpose(0, 2, 1)).astype(np.float64)
    return sums.reshape(*means.shape[:2], extended.shape[1], extended.shape[1])


def _prior(clean: Gaussians, frames: float) -> F64:
    """The curvature of that many frames spread evenly over the means, which hold W to the identity."""
    curvatures = _row_curvatures(clean.means, frames / len(clean) / clean.variances)
    traces = np.trace(curvatures, axis1=2, axis2=3)[..., None, None]
    return curvatures + 1e-6 * traces * np.eye(curvatures.shape[2])


def mllr_of_noisy_means(clean: Gaussians, fits: list[NoiseFit], prior_frames: float) -> F32:
    """The transform of every utterance's compensated means (eq. 4.12)."""
    curvatures = _prior(clean, prior_frames)
    gradients = np.zeros(curvatures.shape[:3])
    for fit in fits:
        precisions, means = fit.moments.counts / fit.noisy.variances, fit.noisy.means
        curvatures += _row_curvatures(means, precisions)
        gradients += (precisions * (fit.moments.means - means)) @ _extended(means).transpose(0, 2, 1)
    change = np.linalg.solve(curvatures, gradients[..., None])[..., 0]
    return identity_transform(clean) + change.astype(np.float32)


def mllr_of_clean_means(clean: Gaussians, fits: list[NoiseFit], present: F32, prior_frames: float) -> F32:
    """A Gauss-Newton step from `present`, the transform of `clean` that the fits were expanded about."""
    stats = MeanEquations(clean)
    for fit in fits:
        stats.add(fit)
    seen = np.unique(np.concatenate([fit.moments.gaussians for fit in fits]))
    prior, offsets = _prior(clean, prior_frames), present - identity_transform(clean)
    _, rows, columns = present.shape
    transform = present.copy()
    for b, extended in enumerate(_extended(clean.means[:, :, seen])):
        outer = (extended[:, None] * extended).reshape(columns**2, -1)
        curvature = (outer @ stats.curvatures[seen, b].reshape(len(seen), rows**2)).astype(np.float64)
        curvature = curvature.reshape(columns, columns, rows, rows).transpose(2, 0, 3, 1).copy()
        curvature[np.arange(rows), :, np.arange(rows)] += prior[b]
        gradient = (extended @ stats.gradients[seen, b]).T - (prior[b] @ offsets[b][:, :, None])[:, :, 0]
        change = np.linalg.solve(curvature.reshape(rows * columns, -1), gradient.ravel())
        transform[b] += change.reshape(rows, columns)
    return transform
