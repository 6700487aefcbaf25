"""Embedded kernel eigenvoices (eKEV): ordinary means, as the pre-image of a point in the kernel's space."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.method import Estimate, Usage, check_fits
from spkadapt.core.arrays import F64, Array
from spkadapt.core.errors import require
from spkadapt.core.options import option
from spkadapt.io.store.container import stored
from spkadapt.methods.speaker.kernel_eigenvoice.references import (
    CHUNK,
    ReferenceMethod,
    References,
    base_kernels,
)
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.stats import SpeakerStats

LEAST_KERNEL = 1e-6  # Weights may be negative, so a sum of kernels can fall to zero.
_REACH, _WALL = 4.0, 10.0
Objective = Callable[[Array], tuple[float, Array]]


@dataclass(frozen=True)
class KernelMethod(ReferenceMethod):
    """Finds the kernel eigenvoices' coefficients by BFGS."""

    robust: bool = option(False, "Interpolate with the unadapted model, by a weight that is estimated too.")
    prior: float = option(0.0, "Weight of a Gaussian prior on the coefficients; the paper has none.", low=0)
    num_iters: int = option(50, "Most steps of BFGS.", low=1)

    def maximise(self, objective: Objective, size: int, frames: float) -> tuple[F64, float]:
        """`objective` takes the coefficients and then w0, the unadapted weight. It gives a gradient too."""
        from scipy.optimize import minimize

        def point_of(free: Array) -> F64:
            return np.append(free[:-1], np.sin(free[-1]) ** 2)  # Which keeps w0 from 0 to 1.

        def cost(free: Array) -> tuple[float, Array]:
            value, slope = objective(point_of(free))
            # With few frames KEV's objective has no maximum, so a wall stands beyond the training speakers.
            coefficients = free[:-1]
            beyond = coefficients - np.clip(coefficients, -_REACH, _REACH)
            value -= 0.5 * (self.prior * coefficients @ coefficients + _WALL * frames * beyond @ beyond)
            inward = slope[:-1] - self.prior * coefficients - _WALL * frames * beyond
            return -value / frames, -np.append(inward, slope[-1] * np.sin(2 * free[-1])) / frames

        start = np.append(np.zeros(size), 0.3 * self.robust)
        optimum = minimize(cost, start, jac=True, method="BFGS", options={"maxiter": self.num_iters})
        point = point_of(optimum.x)
        return point, objective(point)[0]


class PreImage:
    """The weights of the `chosen` speakers whose mix lies at the right distance from each (eq. 16 to 23)."""

    def __init__(self, basis: References, chosen: Array) -> None:
        require(basis.beta, "eKEV needs a Gaussian kernel; learn the reference speakers with --beta above 0")
        self._beta, count = basis.beta, len(chosen)
        # For each Gaussian and chosen speaker: A of eq. 19, then B of eq. 20.
        mixes = np.column_stack([np.full(basis.count, 1 / basis.count), basis.components]).astype(np.float32)
        terms, gram = [], np.zeros((count, count))
        for start in range(0, len(basis.offsets), CHUNK):
            block, norms = basis.offsets[start : start + CHUNK], basis.norms[start : start + CHUNK]
            cross = block[:, :, chosen].transpose(0, 2, 1) @ block
            gram += cross[:, :, chosen].sum(axis=0)
            kernels = base_kernels(cross, norms[:, chosen], norms, basis.beta)
            terms.append(kernels[:, :, : basis.count] @ mixes)
        self._terms = np.ascontiguousarray(np.concatenate(terms).transpose(1, 0, 2), np.float64)
        centring = np.eye(count) - 1 / count
        centred = centring @ gram @ centring
        self._to_weights = -0.5 * np.linalg.pinv(centred, 1e-6, hermitian=True)
        self._from_centroid = centred.diagonal()

    def weights(self, coefficients: Array) -> tuple[F64, F64]:
        """The weights, and their derivatives (chosen x voices, from eq. 31)."""
        kernels = self._terms @ np.append(1, coefficients)
        floored = np.maximum(kernels, LEAST_KERNEL)
        distances = -np.log(floored).sum(axis=1) / self._beta
        slopes = -(((kernels > LEAST_KERNEL) / floored)[:, None, :] @ self._terms)[:, 0, 1:] / self._beta
        weights = 1 / len(distances) + self._to_weights @ (distances - self._from_centroid)
        return weights, self._to_weights @ slopes


def ekev_objective(
    model: AcousticModel, stats: SpeakerStats, basis: References, chosen: Array, pre_image: PreImage
) -> Objective:
    """The gain in the auxiliary function (eq. 3), and its gradient (eq. 33 to 35)."""
    curvature, linear = basis.quadratic(model, stats, np.eye(basis.count)[:, chosen])
    curvature, linear = curvature[:-1, :-1], linear[:-1]

    def objective(point: Array) -> tuple[float, Array]:
        weights, slopes = pre_image.weights(point[:-1])
        moves = (1 - point[-1]) * weights
        uphill = linear - curvature @ moves
        gradient = np.append((1 - point[-1]) * uphill @ slopes, -uphill @ weights)
        return float(moves @ (linear + uphill) / 2), gradient

    return objective


@stored("ekev")
@dataclass(frozen=True)
class Ekev(KernelMethod):
    """Finds the kernel eigenvoices' coefficients whose pre-image fits the speech best."""

    estimator = Usage("ekev-est", "Estimate embedded kernel eigenvoices, as weights of reference speakers.")

    references: str = option(
        "likeliest",
        "The speakers likeliest for this speech, or nearest the unadapted model.",
        ("likeliest", "si"),
    )
    num_references: int = option(5, "Number of reference speakers.", low=1)

    def from_stats(self, adapted: Adapted, stats: SpeakerStats, basis: References) -> Estimate:
        """The pre-image's weights of speakers (speakers + 1), the last being w0 of eq. 32."""
        model = adapted.model
        check_fits(basis.offsets, model.means.shape, "the reference speakers")
        if stats.frames <= 0:
            return self.unchanged(basis)
        if self.references == "si":
            chosen = np.argsort(basis.norms.sum(axis=0)[: basis.count], kind="stable")[: self.num_references]
        else:
            chosen = basis.likeliest(model, stats, self.num_references)
        pre_image = PreImage(basis, chosen)
        objective = ekev_objective(model, stats, basis, chosen, pre_image)
        point, gain = self.maximise(objective, basis.components.shape[1], stats.frames)
        weights = np.zeros(basis.count + 1, np.float32)
        weights[chosen], weights[-1] = (1 - point[-1]) * pre_image.weights(point[:-1])[0], point[-1]
        return Estimate(weights, gain, stats.frames)
