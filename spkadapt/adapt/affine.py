"""Statistics and auxiliary function of fMLLR, also called CMLLR or constrained MLLR (Gales, 1998).

With x+ = [x, 1] and W = [A, b], the auxiliary function is

    count log|A| + sum_i (w_i . linear[i] - w_i scatters[i] w_i / 2)

where linear[i] sums x+ mean_i / variance_i, and scatters[i] sums outer(x+, x+) / variance_i, over
frames and their Gaussians.
"""

from dataclasses import dataclass

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.evidence import Evidence
from spkadapt.adapt.rows import extended, weighted_scatters
from spkadapt.adapt.structure import quadratic
from spkadapt.core.arrays import F64, Array
from spkadapt.io.store.container import stored
from spkadapt.model.acoustic import AcousticModel


@stored("fmllr-stats")
@dataclass(frozen=True, eq=False)
class FmllrStats:
    """The auxiliary function's terms: `linear` (dim x dim + 1), and `scatters` (dim x dim + 1 x dim + 1)."""

    count: float
    linear: F64
    scatters: F64

    @staticmethod
    def gather(adapted: Adapted, evidence: Evidence) -> "FmllrStats":
        """Accumulate the statistics of a transform that would be applied after the present one."""
        if not len(evidence.features):
            dim = adapted.model.dim
            return FmllrStats(0.0, np.zeros((dim, dim + 1)), np.zeros((dim, dim + 1, dim + 1)))
        points, scaled_means, precisions, weights = evidence.frame_terms(adapted)
        linear = (scaled_means.T @ points).astype(np.float64)
        return FmllrStats(float(weights.sum()), linear, weighted_scatters(points, precisions))

    def __add__(self, other: "FmllrStats") -> "FmllrStats":
        return FmllrStats(
            self.count + other.count, self.linear + other.linear, self.scatters + other.scatters
        )

    def objective(self, matrix: Array) -> float:
        """The auxiliary function at a transform (dim x dim + 1)."""
        log_determinant = np.linalg.slogdet(matrix[:, :-1])[1]
        return self.count * log_determinant + quadratic(matrix, self.scatters, self.linear)

    def gradient(self, matrix: Array) -> F64:
        """The gradient of `objective` at a transform."""
        slope = self.linear - (self.scatters @ matrix[:, :, None])[:, :, 0]
        slope[:, :-1] += self.count * np.linalg.inv(matrix[:, :-1]).T
        return slope


def expected_curvature(model: AcousticModel, shares: Array) -> F64:
    """The negative Hessian per frame at the identity, for speech drawn from Gaussians in these `shares`."""
    dim = model.dim
    weights = (shares / shares.sum())[:, None] / model.variances
    scatters = weighted_scatters(extended(model.means), weights)
    axis = np.arange(dim)
    scatters[:, axis, axis] += weights.T @ model.variances
    curvature = np.zeros((dim, dim + 1, dim, dim + 1))
    curvature[axis, :, axis, :] = scatters
    curvature[axis[:, None], axis, axis, axis[:, None]] += 1  # From log|A|.
    return curvature.reshape(dim * (dim + 1), -1)
