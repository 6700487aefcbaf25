"""Parametric histogram equalisation with noise masking (thesis 2.3), and plain equalisation (2.2.4).

All levels are natural logarithms of power. In each pair, index 0 is noise and 1 is speech.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from spkadapt.core import simd
from spkadapt.core.arrays import F32, F64, Array, check_finite
from spkadapt.core.errors import require
from spkadapt.core.jit import helper, kernel
from spkadapt.core.parallel import once
from spkadapt.frontend.trackers import FLOOR
from spkadapt.io.store import stored

NEPERS_PER_DB = math.log(10) / 10
_EM_ITERATIONS = 8
_WEIGHT_LIMIT = 0.02
_QUANTILES = 101
_TARGET_FRAMES = 100_000
_REACH = 9.0  # Standard deviations beyond which the mapping is continued with slope 1.
_TABLE_REACH, _TABLE_SIZE = 11.0, 1024


@dataclass(frozen=True, eq=False)
class TwoGaussians:
    """A mixture for each bin. Means and deviations are 2 x bins."""

    speech_weight: Array
    means: Array
    deviations: Array


@stored("pheq-target")
@dataclass(frozen=True, eq=False)
class Target:
    """Clean speech's distribution of log power in each bin: two Gaussians, and quantiles for plain HEQ."""

    speech_weight: F64
    means: F64
    deviations: F64
    quantiles: F64

    def __post_init__(self) -> None:
        bins = self.speech_weight.size
        shapes = self.speech_weight.shape, self.means.shape, self.deviations.shape, self.quantiles.shape[1:]
        require(shapes == ((bins,), (2, bins), (2, bins), (bins,)), "a pHEQ target's sizes disagree")
        check_finite(np.vstack([self.means, self.deviations, self.quantiles]), "a pHEQ target")
        valid = (self.deviations > 0).all() and (np.abs(self.speech_weight - 0.5) < 0.5).all()
        require(valid and len(self.quantiles) > 1, "a pHEQ target has invalid weights or variances")

    @once
    def _mappings(self) -> dict[float, "Mapping"]:
        return {}

    def masked(self, distance_db: float) -> "Mapping":
        """The mapping onto this target with its noise mean moved to that distance below speech (eq. 6)."""
        if distance_db not in self._mappings:
            means = self.means[1] - np.array([[distance_db * NEPERS_PER_DB], [0]])
            self._mappings[distance_db] = Mapping(TwoGaussians(self.speech_weight, means, self.deviations))
        return self._mappings[distance_db]


def log_power(power: Array) -> F32:
    return np.log(power + np.float32(FLOOR))


def mean_log_power(mean_power: Array) -> F32:
    """The mean of log power, given mean power: a tracker's estimate in the mixture's terms.

    A complex Gaussian bin's log power averages Euler's constant below the log of its mean. The
    first and last bins are real, and average log 2 lower still.
    """
    levels = log_power(mean_power) - np.float32(np.euler_gamma)
    levels[..., [0, -1]] -= np.float32(math.log(2))
    return levels


def estimate_target(utterances: Iterable[Array], seed: int = 0) -> Target:
    """Fit the target to clean power spectra. Each utterance's overall speech level is taken out first."""
    rng = np.random.default_rng(seed)
    kept: list[Array] = []
    share, count, loudness = 1.0, 0, []
    for power in utterances:
        require(not kept or power.shape[1] == kept[0].shape[1], "the spectra differ in their number of bins")
        levels = log_power(power)
        loudness.append(np.quantile(levels.mean(axis=1), 0.8))
        kept.append(levels[rng.random(len(levels)) < share] - loudness[-1])
        count += len(kept[-1])
        if count > _TARGET_FRAMES:
            kept = [np.concatenate(kept)[::2]]
            share, count = share / 2, len(kept[0])
    require(count >= 50, "a pHEQ target needs at least 50 frames of clean speech")
    levels = np.concatenate(kept) + np.float32(np.mean(loudness))
    quantiles = np.quantile(levels, np.linspace(0.001, 0.999, _QUANTILES), axis=0).astype(np.float64)
    spread = np.maximum(levels.std(axis=0, dtype=np.float64) / 2, 0.1)
    mixture = TwoGaussians(np.full(levels.shape[1], 0.5), quantiles[[20, 80]], np.array([spread, spread]))
    for _ in range(4 * _EM_ITERATIONS):
        counts, first, second = _moments(levels, mixture.means[:1], mixture)
        variances = np.maximum(second / counts - (first / counts) ** 2, 0.01)
        mixture = TwoGaussians(_speech_weight(counts), mixture.means + first / counts, np.sqrt(variances))
    return Target(mixture.speech_weight, mixture.means, mixture.deviations, quantiles)


def fit_observation(levels: F32, deviations: Array, noise_levels: F32 | None = None) -> TwoGaussians:
    """Weights and means by EM, with the target's variances (eq. 3). A tracked noise mean stays as given."""
    centre, spread = levels.mean(axis=0, dtype=np.float64), levels.std(axis=0, dtype=np.float64)
    mixture = TwoGaussians(
        np.full(len(centre), 0.5), np.array([centre - spread, centre + spread]), deviations
    )
    for _ in range(_EM_ITERATIONS):
        counts, first, _ = _moments(
            levels, mixture.means[:1] if noise_levels is None else noise_levels, mixture
        )
        mixture = TwoGaussians(_speech_weight(counts), mixture.means + first / counts, deviations)
    return mixture


def _speech_weight(counts: Array) -> Array:
    return np.clip(counts[1] / counts.sum(axis=0), _WEIGHT_LIMIT, 1 - _WEIGHT_LIMIT)


def _moments(levels: F32, noise_levels: Array, mixture: TwoGaussians) -> Array:
    """Counts, and first and second moments about the current means: 3 x 2 x bins."""
    weight, deviations = mixture.speech_weight, mixture.deviations
    noise_log_odds = np.log((1 - weight) * deviations[1] / (weight * deviations[0]))
    parameters = np.array([noise_log_odds, mixture.means[1], *(0.5 / deviations**2)])
    if levels.shape[1] < simd.LANES:  # The kernel needs one whole vector.
        repeats = (1, simd.LANES)
        wide = _expectation(
            np.tile(levels, repeats), np.tile(noise_levels, repeats), np.tile(parameters, repeats)
        )
        moments = wide[:, : levels.shape[1]]
    else:
        moments = _expectation(levels, noise_levels, parameters)
    moments[:2] += 1e-3
    return moments.reshape(3, 2, -1).astype(np.float64)


@kernel
def _expectation(levels: F32, noise_levels: F32, parameters: F32) -> F32:
    bins = levels.shape[1]
    moments = np.zeros((6, bins), np.float32)
    noise_stride = bins if len(noise_levels) > 1 else 0
    for start in range(0, bins, simd.LANES):
        k = min(start, bins - simd.LANES)
        log_odds, speech_mean = simd.load(parameters, k), simd.load(parameters, bins + k)
        noise_scale, speech_scale = simd.load(parameters, 2 * bins + k), simd.load(parameters, 3 * bins + k)
        n0 = s0 = n1 = s1 = n2 = s2 = simd.spread(0)
        for t in range(len(levels)):
            x = simd.load(levels, t * bins + k)
            n, s = (
                simd.subtract(x, simd.load(noise_levels, t * noise_stride + k)),
                simd.subtract(x, speech_mean),
            )
            nn, ss = simd.multiply(n, n), simd.multiply(s, s)
            z = simd.subtract(simd.fma(ss, speech_scale, log_odds), simd.multiply(nn, noise_scale))
            odds = simd.exp(simd.minimum(simd.maximum(z, simd.spread(-30)), simd.spread(30)))
            speech = simd.divide(simd.spread(1), simd.add(odds, simd.spread(1)))
            noise = simd.multiply(odds, speech)
            n0, n1, n2 = simd.add(n0, noise), simd.fma(noise, n, n1), simd.fma(noise, nn, n2)
            s0, s1, s2 = simd.add(s0, speech), simd.fma(speech, s, s1), simd.fma(speech, ss, s2)
        for row, value in enumerate((n0, s0, n1, s1, n2, s2)):
            simd.store(moments, row * bins + k, value)
    return moments


@helper
def _rank(
    x: float, weight: float, noise: float, speech: float, noise_width: float, speech_width: float
) -> float:
    """A rising function of the mixture's CDF that is nearly linear in both tails, so it suits a table."""
    side = 1.0 if x > (1 - weight) * noise + weight * speech else -1.0
    tail = (1 - weight) * math.erfc(side * (x - noise) / (noise_width * math.sqrt(2)))
    tail += weight * math.erfc(side * (x - speech) / (speech_width * math.sqrt(2)))
    if tail > 1:
        side, tail = -side, 2 - tail
    return side * (math.sqrt(-2 * math.log(max(tail, 1e-300) / 2)) - math.sqrt(2 * math.log(2)))


@kernel
def _map_levels(levels: F32, noise_levels: F32, weight: F64, speech: F64, widths: F64, table: F32) -> F32:
    """Eq. 5. With an empty table, the ranks themselves."""
    mapped = np.empty_like(levels)
    for k in range(levels.shape[1]):
        for t in range(len(levels)):
            x, noise = levels[t, k], noise_levels[t if len(noise_levels) > 1 else 0, k]
            low = min(noise - _REACH * widths[0, k], speech[k] - _REACH * widths[1, k])
            high = max(noise + _REACH * widths[0, k], speech[k] + _REACH * widths[1, k])
            inside = min(max(x, low), high) if len(table) else x
            rank = mapped[t, k] = _rank(inside, weight[k], noise, speech[k], widths[0, k], widths[1, k])
            if len(table):
                place = (rank + _TABLE_REACH) * ((_TABLE_SIZE - 1) / (2 * _TABLE_REACH))
                cell = min(int(place), _TABLE_SIZE - 2) if 0 < place < 1e9 else 0
                step = table[k, cell + 1] - table[k, cell]
                mapped[t, k] = table[k, cell] + (place - cell) * step + (x - inside)
    return mapped


class Mapping:
    """The inverse of a target mixture's CDF, tabulated."""

    def __init__(self, target: TwoGaussians) -> None:
        self.target = target
        reach = (_TABLE_REACH + 3) * target.deviations
        grid = np.linspace(
            (target.means - reach).min(axis=0), (target.means + reach).max(axis=0), 2 * _TABLE_SIZE
        )
        ranks = self._run(grid, target, None, np.zeros((0, 0)))
        wanted = np.linspace(-_TABLE_REACH, _TABLE_REACH, _TABLE_SIZE)
        self._table = np.array([np.interp(wanted, *columns) for columns in zip(ranks.T, grid.T)], np.float32)

    @staticmethod
    def _run(levels: Array, mixture: TwoGaussians, noise_levels: F32 | None, table: Array) -> F32:
        noise = mixture.means[:1] if noise_levels is None else noise_levels
        return _map_levels(levels, noise, mixture.speech_weight, mixture.means[1], mixture.deviations, table)

    def apply(self, levels: F32, observed: TwoGaussians, noise_levels: F32 | None = None) -> F32:
        """Map levels (frames x bins) from the observed distribution onto the target."""
        require(levels.shape[1] == len(self._table), "the spectra and the pHEQ target differ in size")
        return self._run(levels, observed, noise_levels, self._table)


def equalise_histogram(levels: F32, target: Target) -> F32:
    """Plain histogram equalisation (thesis 2.25): each level becomes the clean quantile of its rank."""
    from scipy.stats import rankdata

    place = (rankdata(levels, axis=0) - 0.5) / len(levels) * (len(target.quantiles) - 1)
    cell, bins = place.astype(int), np.arange(levels.shape[1])
    below, above = target.quantiles[cell, bins], target.quantiles[cell + 1, bins]
    return (below + (place - cell) * (above - below)).astype(np.float32)
