"""Kernel eigenvoices. The adapted speaker exists only in the kernel's space, so it has its own scorer.

With z the frame's offset from a Gaussian's mean, in deviations, d_i that of reference speaker i and
c_i that speaker's weight, the squared distance of eq. 13 is

    |z|^2 - log(sum_i c_i exp(beta (2 z.d_i - |d_i|^2))) / beta.

To first order in beta that is |z - m|^2 + s, where m = sum_i c_i d_i and s = sum_i c_i |d_i|^2 - |m|^2.
The spread s says nothing about the frame, and would scale each density by an arbitrary factor, so it is
taken off. With beta 0, what remains is the linear kernel's distance.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.evidence import Evidence
from spkadapt.adapt.method import Estimate, Input, Part, Usage, check_fits
from spkadapt.core.arrays import F32, I32, I64, Array
from spkadapt.core.native import simd
from spkadapt.core.native.jit import helper, kernel
from spkadapt.core.native.simd import LANES
from spkadapt.io.store.container import stored
from spkadapt.methods.speaker.kernel_eigenvoice.ekev import LEAST_KERNEL, KernelMethod, Objective
from spkadapt.methods.speaker.kernel_eigenvoice.references import CHUNK, References
from spkadapt.model.acoustic import LEAST_WEIGHT, AcousticModel
from spkadapt.model.gaussians import BLOCK, GROUP, Gaussians, score_block
from spkadapt.model.kernels import copy_block, exponentiate_block
from spkadapt.model.scoring import GaussianPosteriors, Scorer, select_states, work_rows

_LEAST_POSTERIOR = 0.01


@helper
def _exponents(z: F32, offsets: F32, norms: F32, g: int, first: int) -> object:
    """2 z.d_i - |d_i|^2 for sixteen speakers."""
    dim, columns = offsets.shape[1], offsets.shape[2]
    even = odd = simd.spread(0)
    for d in range(0, dim - 1, 2):
        place = (g * dim + d) * columns + first
        even = simd.fma(simd.load_spread(z, d), simd.load(offsets, place), even)
        odd = simd.fma(simd.load_spread(z, d + 1), simd.load(offsets, place + columns), odd)
    if dim % 2:
        even = simd.fma(
            simd.load_spread(z, dim - 1), simd.load(offsets, (g * dim + dim - 1) * columns + first), even
        )
    return simd.subtract(
        simd.multiply(simd.add(even, odd), simd.spread(2)), simd.load(norms, g * columns + first)
    )


@kernel
def _all_exponents(standardised: F32, gaussians: I32, offsets: F32, norms: F32, exponents: F32) -> None:
    for item in range(len(gaussians)):
        for first in range(0, offsets.shape[2], LANES):
            simd.store(
                exponents[item], first, _exponents(standardised[item], offsets, norms, gaussians[item], first)
            )


def kev_objective(
    model: AcousticModel, features: F32, posteriors: GaussianPosteriors, basis: References
) -> Objective:
    """The gain in the auxiliary function (eq. 14), and its gradient (eq. 15)."""
    items = np.flatnonzero(posteriors.weights > _LEAST_POSTERIOR * bool(basis.beta))
    items = items[np.argsort(posteriors.gaussians[items], kind="stable")]
    gaussians, shares = posteriors.gaussians[items], posteriors.weights[items].astype(np.float64)
    residuals = features[posteriors.frames[items]] - model.means[gaussians]
    standardised = residuals / np.sqrt(model.variances[gaussians])
    exponents = np.empty((len(gaussians), basis.offsets.shape[2]), np.float32)
    _all_exponents(standardised, gaussians, basis.offsets, basis.norms, exponents)
    exponents = exponents[:, : basis.count]
    mixes = np.column_stack([np.full(basis.count, 1 / basis.count), basis.components])
    used, places = np.unique(gaussians, return_inverse=True)
    counts, curvature = np.bincount(places, shares, len(used)), np.zeros((mixes.shape[1],) * 2)
    for start in range(0, len(used), CHUNK):
        chunk = slice(start, start + CHUNK)
        moves = basis.offsets[used[chunk], :, : basis.count].reshape(-1, basis.count) @ mixes
        curvature += (moves.T * np.repeat(counts[chunk], model.dim)) @ moves
    spread = counts @ basis.norms[used, : basis.count] @ mixes
    factors = np.exp(np.minimum(basis.beta * exponents.astype(np.float64), 80)) if basis.beta else exponents
    terms = factors @ mixes

    def objective(point: Array) -> tuple[float, Array]:
        inner, kept = np.append(1, point[:-1]), 1 - point[-1]
        sums = terms @ inner
        if basis.beta:
            kernels = point[-1] + kept * sums
            floored = np.maximum(kernels, LEAST_KERNEL)
            slopes = shares * (kernels > LEAST_KERNEL) / floored / (2 * basis.beta)
            value, unadapted_slope = shares @ np.log(floored) / (2 * basis.beta), slopes.sum()
        else:
            value, slopes, unadapted_slope = 0.5 * kept * shares @ sums, 0.5 * shares, 0.0
        bent = kept * curvature @ inner
        value += 0.5 * kept * inner @ (spread - bent)
        uphill = slopes @ terms + 0.5 * spread - bent
        return float(value), np.append(kept * uphill[1:], unadapted_slope - uphill @ inner)

    return objective


@stored("kev")
@dataclass(frozen=True)
class Kev(KernelMethod):
    """Finds the kernel eigenvoices' coefficients under which the frames are likeliest."""

    needs = Input.FRAMES
    estimator = Usage("kev-est", "Estimate kernel-eigenvoice weights.")

    def changes_with(self, basis: References) -> Part:
        """Only the linear kernel leaves Gaussians."""
        return Part.DENSITIES if basis.beta else self.changes

    def estimate(self, adapted: Adapted, evidence: Evidence, basis: References) -> Estimate:
        """Maximise eq. 14. The parameters are the weights of eq. 8 (speakers + 1)."""
        check_fits(basis.offsets, adapted.model.means.shape, "the reference speakers")
        if evidence.frames <= 0:
            return self.unchanged(basis)
        objective = kev_objective(adapted.model, *evidence.posteriors(adapted), basis)
        point, gain = self.maximise(objective, basis.components.shape[1], evidence.frames)
        return Estimate(basis.kernel_weights(point[:-1], point[-1]).astype(np.float32), gain, evidence.frames)

    def apply(self, adapted: Adapted, basis: References, parameters: Array) -> Adapted:
        """Score with the kernels' distance (eq. 13)."""
        if not basis.beta:
            return super().apply(adapted, basis, parameters)
        weights = self.checked(adapted.model, basis, parameters)
        return replace(adapted, make_scorer=functools.partial(KevScorer, basis=basis, weights=weights))


class KevScorer(Scorer):
    """Evaluates the kernels for Gaussians within `reach` of a frame's best.

    The others get the distance to first order in beta, which is that of an ordinary Gaussian.
    """

    def __init__(self, model: AcousticModel, basis: References, weights: F32, reach: float = 8.0) -> None:
        self.model, self.num_pdfs, self._basis, self._reach = model, model.num_pdfs, basis, reach
        self._weights = np.pad(weights, (0, basis.offsets.shape[2] - len(weights)))
        mean, deviations = basis.weighted_offsets(weights), np.sqrt(model.variances)
        self._pool = Gaussians.for_search(model.means + deviations * mean, model.variances)
        spreads = basis.norms @ self._weights - np.square(mean).sum(axis=1)
        constants = 0.5 * (spreads - np.log(2 * np.pi * model.variances).sum(axis=1))
        self._plain = np.column_stack([model.means, 1 / deviations, constants])

    def log_likelihoods(self, features: F32, pdfs: I32 | None = None, first_frame: int = 0) -> F32:
        """Frames x pdfs (all, or those listed)."""
        self.model.check_features(features)
        chosen, basis = select_states(self.model, pdfs), self._basis
        if not len(chosen.gaussians):
            return np.zeros((len(features), 0), np.float32)
        mixture = np.maximum(self.model.weights[chosen.entries], np.float32(LEAST_WEIGHT))
        work = work_rows(len(chosen.gaussians) + GROUP + len(chosen.offsets) + 2 * self.model.dim)
        likelihoods = np.empty((len(features), len(chosen.offsets) - 1), np.float32)
        _kernel_likelihoods(
            *(features, self._pool, chosen.gaussians, chosen.offsets, chosen.rows, mixture, work),
            *(self._plain, basis.offsets, basis.norms, self._weights, basis.beta, self._reach),
            *(np.empty(features.shape[1], np.float32), likelihoods),
        )
        return likelihoods


@kernel
def _kernel_likelihoods(
    features: F32,
    pool: Gaussians,
    gaussians: I32,
    bounds: I64,
    rows: I32,
    mixture: F32,
    work: F32,
    plain: F32,
    offsets: F32,
    norms: F32,
    weights: F32,
    beta: float,
    reach: float,
    z: F32,
    likelihoods: F32,
) -> None:
    dim, count, states = features.shape[1], len(gaussians), len(bounds) - 1
    scores, block, frames = work[: count + GROUP], work[count + GROUP :], work[-2 * dim :]
    limits = frames[0]  # Free once a block is scored.
    for first in range(0, len(features), BLOCK):
        score_block(features, first, pool, gaussians, frames, scores)
        for half in (0, LANES):
            top = simd.load(scores, half)
            for i in range(count):
                top = simd.maximum(top, simd.load(scores, i * BLOCK + half))
            simd.store(limits, half, simd.subtract(top, simd.spread(reach)))
        for i in range(count):
            low = simd.subtract(simd.load(scores, i * BLOCK), simd.load(limits, 0))
            high = simd.subtract(simd.load(scores, i * BLOCK + LANES), simd.load(limits, LANES))
            if simd.largest(simd.maximum(low, high)) < 0:
                continue
            g = gaussians[i]
            for lane in range(min(BLOCK, len(features) - first)):
                if scores[i, lane] < limits[lane]:
                    continue
                squares, total = np.float32(0), simd.spread(0)
                for d in range(dim):
                    z[d] = (features[first + lane, d] - plain[g, d]) * plain[g, dim + d]
                    squares += z[d] * z[d]
                for k in range(0, len(weights), LANES):
                    power = simd.multiply(_exponents(z, offsets, norms, g, k), simd.spread(beta))
                    power = simd.maximum(simd.minimum(power, simd.spread(60)), simd.spread(-60))
                    total = simd.fma(simd.exp(power), simd.load(weights, k), total)
                similarity = np.log(max(simd.total(total), LEAST_KERNEL))
                scores[i, lane] = plain[g, 2 * dim] - 0.5 * (squares - similarity / beta)
        scales = exponentiate_block(scores, count, scores)
        for s in range(states):
            for side in range(2):
                total = simd.spread(0)
                for entry in range(bounds[s], bounds[s + 1]):
                    density = simd.load(scores, rows[entry] * BLOCK + side * LANES)
                    total = simd.fma(simd.load_spread(mixture, entry), density, total)
                simd.store(block, s * BLOCK + side * LANES, simd.add(simd.log(total), scales[side]))
        copy_block(block[:states], first, likelihoods)
