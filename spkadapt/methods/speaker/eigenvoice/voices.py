"""Eigenvoices (Kuhn et al., 2000): a speaker's means are the average speaker's plus a few directions."""

from dataclasses import dataclass

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.method import Estimate, Method, Part, Usage, check_fits, checked_vector
from spkadapt.adapt.rows import solve
from spkadapt.core.arrays import F32, F64, I32, Array, check_finite
from spkadapt.core.errors import require
from spkadapt.core.options import option
from spkadapt.io.store.container import stored
from spkadapt.model.stats import SpeakerStats

_CHUNK = 128  # Gaussians at a time, so that their directions stay in the cache.
_LEAST_COUNT = 1e-2


@stored("eigenvoices")
@dataclass(frozen=True, eq=False)
class Eigenvoices:
    """The average speaker's means less the model's, and the directions (Gaussians x dim x voices).

    Directions are scaled so that the training speakers' coefficients have unit variance.
    """

    centre: F32
    voices: F32

    def __post_init__(self) -> None:
        shaped = self.voices.ndim == 3 and self.voices.size and self.centre.shape == self.voices.shape[:2]
        require(shaped, "the eigenvoices have the wrong shape")
        extremes = self.voices.min(), self.voices.max(), self.centre.min(), self.centre.max()
        check_finite(np.array(extremes), "eigenvoices")

    @property
    def size(self) -> int:
        """The number of voices."""
        return self.voices.shape[2]


def normal_equations(
    directions: F32, used: I32, counts: F32, residuals: F32, variances: F32
) -> tuple[F64, F64]:
    """A and b of the auxiliary function b.w - w A w / 2, when the means move by directions @ w.

    `counts` and `residuals` have a row for each of the Gaussians `used`; the others, for all.
    """
    size = directions.shape[2]
    curvature, gradient = np.zeros((size, size)), np.zeros(size)
    scales = np.sqrt(counts[:, None] / variances[used])
    targets = residuals * scales / np.maximum(counts[:, None], np.float32(1e-20))
    for start in range(0, len(used), _CHUNK):
        chunk = slice(start, start + _CHUNK)
        block = directions.take(used[chunk], axis=0)
        block *= scales[chunk, :, None]
        block = block.reshape(-1, size)
        curvature += block.T @ block
        gradient += targets[chunk].ravel() @ block
    return curvature, gradient


@stored("eigenvoice")
@dataclass(frozen=True)
class Eigenvoice(Method):
    """Places a speaker in the space of eigenvoices."""

    changes = Part.GAUSSIANS
    basis_type = Eigenvoices
    estimator = Usage("eigenvoice-est", "Estimate each speaker's eigenvoice coefficients.")

    silence_weight: float = option(0.1, "Weight of silence frames.", low=0, high=1)
    prior: float = option(
        12.0, "Weight of the Gaussian prior on the coefficients; 0 is maximum likelihood.", low=0
    )
    max_voices: int = option(1024, "Eigenvoices to use, of those in the basis.", low=1)
    robust: bool = option(False, "Interpolate with the unadapted model, by a weight that is estimated too.")

    def from_stats(self, adapted: Adapted, stats: SpeakerStats, basis: Eigenvoices) -> Estimate:
        """Solve eq. 25, with a prior. The parameters are the coefficients, then the centre's share."""
        model, seen = adapted.model, stats.counts > _LEAST_COUNT
        check_fits(basis.centre, model.means.shape, "the eigenvoices")
        parameters, size = np.zeros(basis.size + 1, np.float32), min(self.max_voices, basis.size)
        if not seen.any():
            return Estimate(parameters, 0.0, stats.frames, "there is no speech: the means are unchanged")
        used, counts = stats.gaussians[seen], stats.counts[seen]
        residuals = stats.residuals(model.means)[seen]
        centre, precisions = basis.centre[used], 1 / model.variances[used]
        moved = counts[:, None] * centre
        curvature, gradient = normal_equations(basis.voices, used, counts, residuals - moved, model.variances)
        curvature, gradient = curvature[:size, :size], gradient[:size]
        centre_gradient = float(np.vdot(centre * precisions, residuals))
        centre_curvature = float(np.vdot(centre * precisions, moved))
        regularised, share = curvature + self.prior * np.eye(size), 1.0
        if self.robust:
            # w0 SI + (1 - w0) (centre + V w) is linear in the share 1 - w0 and in (1 - w0) w.
            cross = normal_equations(basis.voices, used, counts, moved, model.variances)[1][:size]
            along = solve(regularised, cross)
            slope, bend = centre_gradient - along @ (gradient + cross), centre_curvature - along @ cross
            share = float(np.clip(slope / max(float(bend), 1e-12), 0, 1))
            gradient = gradient + (1 - share) * cross
        coefficients = solve(regularised, gradient)
        centre_gain = share * (centre_gradient - 0.5 * share * centre_curvature)
        gain = coefficients @ (gradient - 0.5 * curvature @ coefficients) + centre_gain
        parameters[:size], parameters[-1] = coefficients, share
        return Estimate(parameters, float(gain), stats.frames)

    def apply(self, adapted: Adapted, basis: Eigenvoices, parameters: Array) -> Adapted:
        """Move the means (eq. 24)."""
        model, parameters = adapted.model, checked_vector(parameters, basis.size + 1, "eigenvoice")
        check_fits(basis.centre, model.means.shape, "the eigenvoices")
        moves = (basis.voices.reshape(-1, basis.size) @ parameters[:-1]).reshape(model.means.shape)
        return adapted.with_gaussians(model.means + parameters[-1] * basis.centre + moves)
