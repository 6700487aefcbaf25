"""The mismatch function of noisy cepstra, and its first-order vector Taylor series (thesis 4.2-4.6).

    y = x + h + C log(1 + exp(g C+ (n - x - h))) / g

C takes log mel bands to cepstra and C+ is its pseudo-inverse. The thesis has g = 1: powers add.
Subtracting one vector from y, n and h leaves the equation true, so it holds for mean-normalised
cepstra, where h also takes up the difference between the means of clean and of noisy speech.

Arrays here have the Gaussians last, as in blocks x statics x Gaussians, so that loops vectorise.
The blocks are the statics and each order of derivative.
"""

from dataclasses import dataclass

import numpy as np

from spkadapt.core.arrays import F32, Array, check_finite
from spkadapt.core.errors import require
from spkadapt.core.native.jit import kernel
from spkadapt.frontend.mel import cepstral_matrix
from spkadapt.frontend.options import MfccOptions
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.frontend.sources.mel import MelSource
from spkadapt.io.store.container import stored

_REACH = 16.0  # Beyond this log ratio the weaker signal is lost in float32's rounding.


@stored("environment")
@dataclass(frozen=True, eq=False)
class Environment:
    """The noise's mean (statics) and variances (blocks x statics), and the channel (statics)."""

    noise: F32
    noise_variances: F32
    channel: F32

    @property
    def matrix(self) -> F32:
        """Rows of the channel, the noise's mean, and its variances in each block."""
        return np.vstack([self.channel, self.noise, self.noise_variances], dtype=np.float32)

    @staticmethod
    def of_matrix(matrix: Array) -> "Environment":
        """The inverse of `matrix`."""
        check_finite(matrix, "a noise estimate")
        require(len(matrix) > 2 and (matrix[2:] > 0).all(), "this is not a noise estimate that vts-est wrote")
        rows = matrix.astype(np.float32)
        return Environment(rows[1], rows[2:], rows[0])


@dataclass(frozen=True, eq=False)
class Gaussians:
    """Means and variances, as blocks x statics x Gaussians."""

    means: F32
    variances: F32

    def __len__(self) -> int:
        return self.means.shape[2]

    def take(self, indices: Array) -> "Gaussians":
        """Some of the Gaussians."""
        return Gaussians(self.means.take(indices, axis=2), self.variances.take(indices, axis=2))

    def rows(self) -> tuple[F32, F32]:
        """Means and variances as a model holds them."""
        return self.means.reshape(-1, len(self)).T, self.variances.reshape(-1, len(self)).T


@dataclass(frozen=True, eq=False)
class Expansion(Gaussians):
    """Noisy Gaussians, and J = dy/dx = dy/dh = I - dy/dn as outputs x inputs x Gaussians."""

    jacobian: F32


def check_invertible(front_end: FrontEnd) -> MelSource:
    """Require features from which the log mel bands of the unprocessed audio can be had again."""
    mel, context = MelSource.of(front_end.source, "VTS"), front_end.context
    bands = mel.bands
    faults = {
        "projects them (LDA or MLLT)": front_end.projection is not None,
        "splices frames": context.context != "deltas",
        "normalises their variances": context.norm_vars and context.cmvn != "none" and not bands.power_mean,
        "uses the frame energy (set --use-energy=false)": bands.use_energy,
        "takes no logarithm": not bands.use_log_fbank,
        f"processes the spectra with {mel.noise.denoise}": mel.noise.denoise != "none",
    }
    named = " and ".join(fault for fault, present in faults.items() if present)
    require(
        not named,
        f"VTS and PMC must turn features back into mel bands, but this front end {named}; "
        "use a system trained on plain cepstra with C0 and deltas",
    )
    return mel


class Mismatch:
    """The mismatch function of one front end. `exponent` is g, for bands of power."""

    def __init__(self, front_end: FrontEnd, exponent: float = 1.0) -> None:
        bands = check_invertible(front_end).bands
        forward = cepstral_matrix(bands) if isinstance(bands, MfccOptions) else np.eye(bands.dim)
        require(np.linalg.matrix_rank(forward) == len(forward), "this --cepstral-lifter erases a cepstrum")
        inverse = np.linalg.pinv(forward)
        scale = exponent if bands.use_power else 2 * exponent
        self.blocks, self.statics = front_end.context.delta_order + 1, bands.dim
        self.to_bands = (inverse * scale).astype(np.float32)
        self.to_cepstra = (forward / scale).astype(np.float32)
        self.loudness = inverse.mean(axis=0).astype(np.float32)  # Gives the mean log band of statics.
        products = np.einsum("ib,bj->ijb", forward, inverse)
        self._band_jacobians = products.reshape(-1, len(inverse)).astype(np.float32)

    def columns(self, rows: Array) -> F32:
        """Rows of features, in this module's layout."""
        dim, given = self.blocks * self.statics, rows.shape[1]
        require(given == dim, f"the front end gives {dim} dimensions, but the model has {given}")
        return np.ascontiguousarray(rows.T, np.float32).reshape(self.blocks, self.statics, len(rows))

    def gaussians(self, means: Array, variances: Array) -> Gaussians:
        """A model's means and variances (Gaussians x dim), in this module's layout."""
        return Gaussians(self.columns(means), self.columns(variances))

    def check(self, clean: Gaussians, environment: Environment) -> None:
        """Require Gaussians and a noise of this front end's features."""
        shapes = clean.means.shape[:2], clean.variances.shape[:2], environment.noise_variances.shape
        require(set(shapes) == {(self.blocks, self.statics)}, "the noise estimate is for other features")

    def expand(self, clean: Gaussians, environment: Environment) -> Expansion:
        """The vector Taylor series about each Gaussian's mean (eq. 4.5 and 4.6)."""
        self.check(clean, environment)
        speech = clean.means[0] + environment.channel[:, None]
        gap = self.to_bands @ (environment.noise[:, None] - speech)
        total, share = add_logarithms(gap)
        return self.through(clean, environment, speech + self.to_cepstra @ total, share)

    def through(self, clean: Gaussians, environment: Environment, static_means: F32, share: F32) -> Expansion:
        """Pass variances and derivatives through the Jacobian, given speech's share of each band (4.4)."""
        jacobian = (self._band_jacobians @ share).reshape(self.statics, self.statics, len(clean))
        means, variances = np.zeros((2, *clean.means.shape), np.float32)
        _propagate(jacobian, clean.means, clean.variances, environment.noise_variances, means, variances)
        means[0] = static_means
        return Expansion(means, variances, jacobian)


def add_logarithms(gap: F32) -> tuple[F32, F32]:
    """log(1 + exp(gap)) and 1 / (1 + exp(gap))."""
    ratio = 1 + np.exp(np.clip(gap, -_REACH, _REACH))
    return np.maximum(np.log(ratio), gap), 1 / ratio


@kernel
def _propagate(
    jacobian: F32, means: F32, variances: F32, noise_variances: F32, noisy_means: F32, noisy_variances: F32
) -> None:
    blocks, statics, count = means.shape
    for i in range(statics):
        for b in range(blocks):
            noisy_mean, noisy_variance = noisy_means[b, i], noisy_variances[b, i]
            for j in range(statics):
                slopes, mean, variance = jacobian[i, j], means[b, j], variances[b, j]
                identity, noise = np.float32(i == j), noise_variances[b, j]
                for g in range(count):
                    slope, rest = slopes[g], identity - slopes[g]
                    noisy_mean[g] += slope * mean[g]
                    noisy_variance[g] += slope * slope * variance[g] + rest * rest * noise
