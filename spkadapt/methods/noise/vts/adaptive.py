"""Noise-adaptive training (NAT): re-estimating from noisy speech the clean model that VTS compensates.

Each mean takes a Gauss-Newton step on the quadratic of `mllr.py`. Each variance is multiplied by
the ratio of the two signs of Q's gradient. Both lean on the model that training started from, which
is all that is known of a Gaussian that the noise always hides.
"""

from dataclasses import dataclass

import numpy as np

from spkadapt.core.arrays import F32, F64
from spkadapt.io.store.container import stored
from spkadapt.methods.noise.vts.environment import NoiseFit
from spkadapt.methods.noise.vts.mismatch import Gaussians
from spkadapt.methods.noise.vts.mllr import MeanEquations
from spkadapt.model.acoustic import AcousticModel

_LARGEST_FACTOR = 2.0


@stored("clean-stats")
@dataclass(eq=False)
class CleanStats:
    """By Gaussian, block and static: r and P of the means, and the two sides of the variances' gradients."""

    entry_counts: F64
    gradients: F32
    curvatures: F32
    rising: F32
    falling: F32
    log_likelihood: float = 0.0

    @staticmethod
    def empty(model: AcousticModel, statics: int) -> "CleanStats":
        """Zeros of the model's size."""
        shape = model.num_gaussians, model.dim // statics, statics
        gradients, rising, falling = np.zeros((3, *shape), np.float32)
        curvatures = np.zeros((*shape, statics), np.float32)
        return CleanStats(np.zeros(len(model.weights)), gradients, curvatures, rising, falling)

    def add_speaker(self, clean: Gaussians, fits: list[NoiseFit], transform: F32) -> None:
        """Add a speaker's fits, which were expanded about the clean means under `transform`."""
        means = MeanEquations(clean)
        for fit in fits:
            means.add(fit)
            variances, squares = fit.noisy.variances, np.square(fit.noisy.jacobian)
            sides = fit.moments.squared_errors(fit.noisy) / variances**2, fit.moments.counts / variances
            for total, side in zip((self.rising, self.falling), sides):
                total[fit.moments.gaussians] += np.einsum("ijg,big->bjg", squares, side).transpose(2, 0, 1)
            self.log_likelihood += fit.log_likelihood
        seen = np.unique(np.concatenate([fit.moments.gaussians for fit in fits]))
        for b, matrix in enumerate(transform[:, :, :-1]):
            self.gradients[seen, b] += means.gradients[seen, b] @ matrix
            size, shape = len(matrix), (len(seen), *matrix.shape)
            right = (means.curvatures[seen, b].reshape(-1, size) @ matrix).reshape(shape)
            self.curvatures[seen, b] += (right.transpose(0, 2, 1).reshape(-1, size) @ matrix).reshape(shape)

    def __add__(self, other: "CleanStats") -> "CleanStats":
        return CleanStats(*(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values())))

    def reestimated(
        self, model: AcousticModel, first: AcousticModel, prior: float, weight_prior: float
    ) -> AcousticModel:
        """`prior` is in frames of each of the first model's Gaussians, and `weight_prior` of its states."""
        shape = self.gradients.shape
        means, variances = model.means.reshape(shape), model.variances.reshape(shape).astype(np.float64)
        stiffness = prior / variances
        curvatures = self.curvatures + stiffness[..., None] * np.eye(shape[2])
        gradients = self.gradients + stiffness * (first.means.reshape(shape) - means)
        steps = np.linalg.solve(curvatures, gradients[..., None])[..., 0]
        # The errors were measured about the old means, so the share that the step removes is taken off.
        explained = steps**2 * np.einsum("...ii->...i", self.curvatures) / variances
        unexplained = np.maximum(self.rising - explained, self.rising / 2)
        rising = unexplained + stiffness * first.variances.reshape(shape) / variances
        factors = np.clip(rising / (self.falling + stiffness), 1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
        return model.changed(
            (means + steps).reshape(model.means.shape),
            (variances * factors).reshape(model.means.shape),
            model.normalised(self.entry_counts + weight_prior * first.weights),
        )
