"""Parallel model combination (PMC, thesis 4.1.2): the log-normal approximation, and data-driven PMC."""

import numpy as np

from spkadapt.core.arrays import F32
from spkadapt.core.native import simd
from spkadapt.core.native.jit import helper, kernel
from spkadapt.core.native.simd import LANES
from spkadapt.methods.noise.vts.mismatch import Environment, Gaussians, Mismatch, add_logarithms

_LARGEST_COVARIANCE = 40.0  # Keeps the linear domain within float32.


class LogNormal:
    """Takes the sum of two log-normal spectra to be log-normal (eq. 4.8-4.11).

    With a = speech's share of each band's mean, the linear domain's scale cancels:

        S_y[i, j] = log(1 + a_i a_j (exp(S_x[i, j]) - 1) + (1 - a_i) (1 - a_j) (exp(S_n[i, j]) - 1))

    Derivatives go through the Jacobian that those shares give.
    """

    def __init__(self, mismatch: Mismatch, clean: Gaussians) -> None:
        self._mismatch, self._clean = mismatch, clean
        self._rows, self._columns = rows, columns = np.triu_indices(len(mismatch.to_bands))
        self._diagonal = np.flatnonzero(rows == columns)
        self._spread = mismatch.to_bands[rows] * mismatch.to_bands[columns]
        twice = np.where(rows == columns, 1, 2).astype(np.float32)
        self._gather = mismatch.to_cepstra[:, rows] * mismatch.to_cepstra[:, columns] * twice
        self._speech = self._linear(clean.variances[0])

    def _linear(self, variances: F32) -> tuple[F32, F32]:
        """How far each log mean lies above the mean log, and exp(S) - 1 for each pair of bands."""
        covariances = np.clip(self._spread @ variances, -_LARGEST_COVARIANCE, _LARGEST_COVARIANCE)
        return covariances[self._diagonal] / 2, np.expm1(covariances)

    def __call__(self, environment: Environment) -> Gaussians:
        """The noisy Gaussians."""
        mismatch, rows, columns = self._mismatch, self._rows, self._columns
        mismatch.check(self._clean, environment)
        speech = self._clean.means[0] + environment.channel[:, None]
        speech_lift, speech_excess = self._speech
        noise_lift, noise_excess = self._linear(environment.noise_variances[0][:, None])
        gap = mismatch.to_bands @ (environment.noise[:, None] - speech) + noise_lift - speech_lift
        total, share = add_logarithms(gap)
        rest = 1 - share
        excess = share[rows] * share[columns] * speech_excess + rest[rows] * rest[columns] * noise_excess
        covariances = np.log(np.maximum(1 + excess, np.float32(1e-7)))
        means = speech + mismatch.to_cepstra @ (total + speech_lift - covariances[self._diagonal] / 2)
        noisy = mismatch.through(self._clean, environment, means, share)
        # Logarithms taken element by element need not give a positive definite matrix.
        noisy.variances[0] = np.maximum(self._gather @ covariances, noisy.variances[0] / 4)
        return noisy


class DataDriven:
    """Draws speech from each Gaussian and noise from its own, mixes them, and takes the moments.

    The draws have exactly the moments that they should, so few are needed, and without noise the
    Gaussians come back as they were. Each draw's derivatives go through that draw's own Jacobian.
    """

    def __init__(self, mismatch: Mismatch, clean: Gaussians, samples: int = 64, seed: int = 0) -> None:
        self._mismatch, self._clean = mismatch, clean
        statics, rng = mismatch.statics, np.random.default_rng(seed)
        half = simd.padded(max(samples, 4 * statics)) // 2
        basis = np.linalg.qr(rng.standard_normal((mismatch.blocks, half, 2 * statics)))[0] * np.sqrt(half)
        draws = np.concatenate([basis, -basis], axis=1).transpose(0, 2, 1).astype(np.float32)
        self._speech_draws, self._noise_draws = draws[:, :statics], draws[:, statics:]

    def __call__(self, environment: Environment) -> Gaussians:
        """The noisy Gaussians."""
        mismatch, clean = self._mismatch, self._clean
        mismatch.check(clean, environment)
        noise = self._noise_draws * np.sqrt(environment.noise_variances)[:, :, None]
        noise[0] += (environment.noise - environment.channel)[:, None]
        blocks, statics, _ = clean.means.shape
        work = simd.aligned_zeros((1 + 2 * blocks) * statics + 2 * len(mismatch.to_bands), LANES)
        means, variances = np.empty((2, *clean.means.shape), np.float32)
        _simulate(
            *(clean.means, np.sqrt(clean.variances), self._speech_draws, mismatch.to_bands @ noise),
            *(mismatch.to_bands, mismatch.to_cepstra, work, means, variances),
        )
        means[0] += environment.channel[:, None]
        return Gaussians(means, variances)


@helper
def _project(matrix: F32, row: int, vectors: F32) -> object:
    width, total = matrix.shape[1], simd.spread(0)
    for j in range(width):
        total = simd.fma(simd.load_spread(matrix, row * width + j), simd.load(vectors, j * LANES), total)
    return total


@kernel
def _simulate(
    means: F32,
    deviations: F32,
    draws: F32,
    noise: F32,
    to_bands: F32,
    to_cepstra: F32,
    work: F32,
    noisy_means: F32,
    noisy_variances: F32,
) -> None:
    """One draw a lane. `speech` holds cepstra, and `added` what the noise adds to each band."""
    blocks, statics, count = means.shape
    bands, samples = noise.shape[1:]
    speech, added = work[:statics], work[statics : statics + bands]
    noise_share, sums = work[statics + bands :], work[statics + 2 * bands :]
    one, reach = simd.spread(1), simd.spread(16)
    for g in range(count):
        sums[:] = 0
        for first in range(0, samples, LANES):
            for b in range(blocks):
                for i in range(statics):
                    draw = simd.load(draws, (b * statics + i) * samples + first)
                    value = simd.fma(draw, simd.spread(deviations[b, i, g]), simd.spread(means[b, i, g]))
                    simd.store(speech, i * LANES, value)
                for k in range(bands):
                    level = simd.load(noise, (b * bands + k) * samples + first)
                    gap = simd.subtract(level, _project(to_bands, k, speech))
                    if b:
                        simd.store(added, k * LANES, simd.multiply(gap, simd.load(noise_share, k * LANES)))
                        continue
                    ratio = simd.exp(simd.minimum(simd.maximum(gap, simd.spread(-30)), reach))
                    simd.store(noise_share, k * LANES, simd.divide(ratio, simd.add(ratio, one)))
                    simd.store(added, k * LANES, simd.maximum(simd.log(simd.add(ratio, one)), gap))
                for i in range(statics):
                    value = simd.add(simd.load(speech, i * LANES), _project(to_cepstra, i, added))
                    if not first:  # Moments about the first draw lose less to rounding.
                        noisy_means[b, i, g] = simd.largest(value)
                    value = simd.subtract(value, simd.spread(noisy_means[b, i, g]))
                    place = (b * statics + i) * 2 * LANES
                    simd.store(sums, place, simd.add(simd.load(sums, place), value))
                    simd.store(sums, place + LANES, simd.fma(value, value, simd.load(sums, place + LANES)))
        for b in range(blocks):
            for i in range(statics):
                place = (b * statics + i) * 2 * LANES
                offset = simd.total(simd.load(sums, place)) / samples
                noisy_means[b, i, g] += offset
                noisy_variances[b, i, g] = simd.total(simd.load(sums, place + LANES)) / samples - offset**2
