"""Estimating each utterance's noise and channel by EM, under the vector Taylor series (VTS).

The M-step raises

    Q = sum over utterances and Gaussians of the expected log N(y; noisy mean, noisy variance)
        - sum over utterances of (h - H)' L (h - H) / 2

where H is the speaker's channel, which steadies the estimates of short utterances. The noise means
and channels take one Gauss-Newton step together, through the static means. The noise variances
take a multiplicative step. A step that lowers Q is halved, and then given up.
"""

from dataclasses import dataclass

import numpy as np

from spkadapt.core.arrays import F32, F64, I32, Array
from spkadapt.core.native.jit import kernel
from spkadapt.methods.noise.gmm import DiagonalGmm, mixture_posteriors
from spkadapt.methods.noise.vts.mismatch import Environment, Expansion, Gaussians, Mismatch
from spkadapt.model.stats import SpeakerStats

_QUIET_SHARE, _LOUD_SHARE = 0.25, 0.3
_DAMPING = 1.0  # Frames. Noise far below the speech has no effect, so nothing else would bound its step.
_VARIANCE_FLOOR = 0.01  # Of the clean model's typical variance.
_STEPS = (1.0, 0.4)


@dataclass(frozen=True, eq=False)
class Moments:
    """The frames that some Gaussians took: their count, mean, and sum of squares about that mean."""

    gaussians: I32
    counts: F32
    means: F32
    scatter: F32

    @staticmethod
    def of_sums(mismatch: Mismatch, gaussians: I32, counts: F32, first: F32, second: F32) -> "Moments":
        """From the sums of frames and of their squares (Gaussians x dim)."""
        sums = mismatch.columns(first)
        means: Array = sums / np.maximum(counts, np.float32(1e-10))
        return Moments(gaussians, counts, means, np.maximum(mismatch.columns(second) - sums * means, 0))

    @staticmethod
    def of_stats(mismatch: Mismatch, stats: SpeakerStats) -> "Moments":
        """From an utterance's statistics."""
        return Moments.of_sums(mismatch, stats.gaussians, stats.counts, stats.first, stats.second)

    def squared_errors(self, noisy: Gaussians) -> F32:
        """Sums of squares about the means of `noisy`: blocks x statics x Gaussians."""
        return self.scatter + self.counts * np.square(self.means - noisy.means)

    def log_likelihood(self, noisy: Gaussians) -> float:
        """The frames' expected log density under `noisy`."""
        terms = self.counts * np.log(np.float32(2 * np.pi) * noisy.variances)
        return -0.5 * float((terms + self.squared_errors(noisy) / noisy.variances).sum(dtype=np.float64))


@dataclass(frozen=True, eq=False)
class NoiseFit:
    """One utterance's statistics, the clean Gaussians that they are of, and those in its environment."""

    moments: Moments
    clean: Gaussians
    environment: Environment
    noisy: Expansion

    @staticmethod
    def of(mismatch: Mismatch, moments: Moments, clean: Gaussians, environment: Environment) -> "NoiseFit":
        """Expand the Gaussians in this environment."""
        return NoiseFit(moments, clean, environment, mismatch.expand(clean, environment))

    @property
    def log_likelihood(self) -> float:
        """This utterance's term of Q."""
        return self.moments.log_likelihood(self.noisy)


class NoiseEstimator:
    """Estimates the environments of one speaker's utterances. `channel_prior` is L, in frames."""

    def __init__(self, mismatch: Mismatch, gmm: DiagonalGmm, channel_prior: float) -> None:
        self.mismatch, self._weights = mismatch, gmm.weights
        self._clean = mismatch.gaussians(gmm.means, gmm.variances)
        self._typical = self._clean.variances @ gmm.weights
        self._tie = channel_prior / self._typical[0].astype(np.float64)

    def guess(self, utterances: list[F32]) -> list[Environment]:
        """Initialise the noise from each utterance's quietest frames, and the channel from the loudest."""
        mismatch, noises, loud = self.mismatch, [], []
        for features in utterances:
            frames = mismatch.columns(features)
            order = np.argsort(mismatch.loudness @ frames[0], kind="stable")
            quiet = frames[:, :, order[: int(_QUIET_SHARE * len(order)) + 1]]
            count = quiet.shape[2]
            variances = (count * quiet.var(axis=2) + self._typical) / np.float32(count + 1)
            noises.append((quiet[0].mean(axis=1), variances))
            loud.append(frames[0][:, order[-int(_LOUD_SHARE * len(order)) - 1 :]])
        order = np.argsort(-mismatch.loudness @ self._clean.means[0])
        shares = np.diff(np.minimum(np.cumsum(self._weights[order]), _LOUD_SHARE), prepend=0) / _LOUD_SHARE
        channel = (np.hstack(loud).mean(axis=1) - self._clean.means[0][:, order] @ shares).astype(np.float32)
        return [Environment(noise, variances, channel) for noise, variances in noises]

    def from_gmm(self, utterances: list[F32], iterations: int) -> list[Environment]:
        """EM with the small GMM of clean speech, which needs no recognition."""
        environments = self.guess(utterances)
        expansions = [self.mismatch.expand(self._clean, environment) for environment in environments]
        everyone = np.arange(len(self._clean), dtype=np.int32)
        for _ in range(iterations):
            fits = []
            for features, environment, noisy in zip(utterances, environments, expansions):
                means, variances = noisy.rows()
                shares = mixture_posteriors(self._weights, means.T, variances.T, features).T
                sums = shares.sum(axis=1), shares @ features, shares @ np.square(features)
                moments = Moments.of_sums(self.mismatch, everyone, *sums)
                fits.append(NoiseFit(moments, self._clean, environment, noisy))
            fits = self.improve(fits)
            environments, expansions = [fit.environment for fit in fits], [fit.noisy for fit in fits]
        return environments

    def objective(self, fits: list[NoiseFit]) -> float:
        """Q, with H at its best: the mean of the channels."""
        channels = np.array([fit.environment.channel for fit in fits], np.float64)
        penalty = 0.5 * float((np.square(channels - channels.mean(axis=0)) @ self._tie).sum())
        return sum(fit.log_likelihood for fit in fits) - penalty

    def improve(self, fits: list[NoiseFit]) -> list[NoiseFit]:
        """One M-step, which never lowers Q."""
        before, statics = self.objective(fits), self.mismatch.statics
        moves, factors = self._mean_steps(fits), [_variance_factors(fit) for fit in fits]
        for step in _STEPS:
            trial = []
            for fit, move, factor in zip(fits, (step * moves).astype(np.float32), factors):
                old = fit.environment
                variances = np.maximum(old.noise_variances * factor**step, _VARIANCE_FLOOR * self._typical)
                new = Environment(old.noise + move[:statics], variances, old.channel + move[statics:])
                trial.append(NoiseFit.of(self.mismatch, fit.moments, fit.clean, new))
            if self.objective(trial) >= before:
                return trial
        return fits

    def _mean_steps(self, fits: list[NoiseFit]) -> F64:
        """Each utterance's step in [n, h]. Eliminating these leaves a small system for the step in H."""
        statics = self.mismatch.statics
        curvatures, gradients = (np.array(part, np.float64) for part in zip(*map(_normal_equations, fits)))
        offsets = np.array([fit.environment.channel for fit in fits], np.float64)
        offsets -= offsets.mean(axis=0)
        tie = np.vstack([np.zeros((statics, statics)), np.diag(self._tie)])
        curvatures += np.diag(np.tile(_DAMPING / self._typical[0], 2) + tie.sum(axis=1))
        gradients -= offsets @ tie.T
        alone = np.linalg.solve(curvatures, gradients[:, :, None])[:, :, 0]
        following = np.linalg.solve(curvatures, tie[None])
        lag = np.eye(statics) - following[:, statics:].mean(axis=0)
        return alone + following @ np.linalg.solve(lag, alone[:, statics:].mean(axis=0))


def _normal_equations(fit: NoiseFit) -> tuple[Array, Array]:
    """Curvature and gradient of Q in [n, h], whose Jacobians are I - J and J."""
    jacobian, precisions = fit.noisy.jacobian, fit.moments.counts / fit.noisy.variances[0]
    errors = precisions * (fit.moments.means[0] - fit.noisy.means[0])
    weighted = jacobian * precisions[:, None]
    square = (weighted @ jacobian.transpose(0, 2, 1)).sum(axis=0, dtype=np.float64)
    cross = weighted.sum(axis=2) - square
    noise = np.diag(precisions.sum(axis=1)) - cross - cross.T - square
    channel_gradient = (jacobian @ errors[:, :, None]).sum(axis=0)[:, 0]
    curvature = np.vstack([np.hstack([noise, cross]), np.hstack([cross.T, square])])
    return curvature, np.concatenate([errors.sum(axis=1) - channel_gradient, channel_gradient])


def _variance_factors(fit: NoiseFit) -> F32:
    """The ratio of the two signs of Q's gradient in each noise variance, which is 1 at the best."""
    variances = fit.noisy.variances
    rising, falling = fit.moments.squared_errors(fit.noisy) / variances**2, fit.moments.counts / variances
    up, down = np.zeros((2, *rising.shape[:2]), np.float32)
    _through_noise(fit.noisy.jacobian, rising, falling, up, down)
    damping = _DAMPING / fit.environment.noise_variances
    return np.clip((up + damping) / (down + damping), 0.2, 5)


@kernel
def _through_noise(jacobian: F32, rising: F32, falling: F32, up: F32, down: F32) -> None:
    blocks, statics, count = rising.shape
    for i in range(statics):
        for j in range(statics):
            slopes, identity = jacobian[i, j], np.float32(i == j)
            for b in range(blocks):
                rises, falls = rising[b, i], falling[b, i]
                rise = fall = np.float32(0)
                for g in range(count):
                    square = (identity - slopes[g]) * (identity - slopes[g])
                    rise += square * rises[g]
                    fall += square * falls[g]
                up[b, j] += rise
                down[b, j] += fall
