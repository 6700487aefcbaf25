"""Parametric histogram equalisation (pHEQ) with noise masking (thesis 2.3), and plain HEQ (2.2.4).

All levels are natural logarithms of power. In each pair, index 0 is noise and 1 is speech.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from spkadapt.core.arrays import F32, F64, Array, Mask, check_finite
from spkadapt.core.errors import require
from spkadapt.core.native import simd
from spkadapt.core.native.jit import helper, kernel
from spkadapt.core.parallel import once
from spkadapt.frontend.trackers import FLOOR
from spkadapt.io.store.container import stored

NEPERS_PER_DB = math.log(10) / 10
_EM_ITERATIONS = 8
_WEIGHT_LIMIT = 0.02
_STRONG_BAND = 250, 3100  # Hz.
_QUANTILES = 101
_RUN, _QUIET_SHARE, _QUIET_BIAS = 5, 0.2, 1.6  # Steady noise's mean is so many times that quantile of runs.
_TARGET_FRAMES = 100_000
_REACH = 9.0  # Standard deviations beyond which the mapping is continued with slope 1.
_TABLE_REACH, _TABLE_SIZE = 10.0, 512
_ERFC_SERIES = (
    *(0.17087277, -0.82215223, 1.48851587, -1.13520398, 0.27886807),
    *(-0.18628806, 0.09678418, 0.37409196, 1.00002368, -1.26551223),
)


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
    def mean_spectrum(self) -> F64:
        """The mean power of each bin, without the rare peaks of the last quantile."""
        return np.exp(self.quantiles[:-1]).mean(axis=0)

    @once
    def _mappings(self) -> dict[tuple[float, ...], "Mapping"]:
        return {}

    def masked(
        self,
        distance_db: float,
        speech_weight: float = 0,
        noise_width_db: float = 0,
        speech_width_db: float = 0,
    ) -> "Mapping":
        """The mapping onto this target with its noise mean moved to that distance below speech (eq. 6).

        A weight or a standard deviation other than 0 replaces the estimated one in every bin.
        """
        key = distance_db, speech_weight, noise_width_db, speech_width_db
        if key not in self._mappings:
            means = self.means[1] - np.array([[distance_db * NEPERS_PER_DB], [0]])
            widths = NEPERS_PER_DB * np.array([[noise_width_db], [speech_width_db]])
            weight = np.where(speech_weight, speech_weight, self.speech_weight)
            deviations = np.where(widths, widths, self.deviations)
            self._mappings[key] = Mapping(TwoGaussians(weight, means, deviations))
        return self._mappings[key]


def log_power(power: Array) -> F32:
    """The levels of power spectra (frames x bins), floored so that silence is finite."""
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
    """Fit the target to clean power spectra. Each utterance's overall speech level is taken out first.

    Each of `utterances` is frames x bins.
    """
    rng = np.random.default_rng(seed)
    kept: list[Array] = []
    share, count, loudness = 1.0, 0, []
    for power in utterances:
        require(not kept or power.shape[1] == kept[0].shape[1], "the spectra differ in their number of bins")
        levels = log_power(np.ascontiguousarray(power))  # Or rounding would depend on the layout.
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
    """Weights and means by EM, with the target's variances (eq. 3). A tracked noise mean stays as given.

    `levels` and `noise_levels` are frames x bins, and `deviations` is 2 x bins.
    """
    centre, spread = levels.mean(axis=0, dtype=np.float64), levels.std(axis=0, dtype=np.float64)
    means = np.array([centre - spread, centre + spread])
    mixture = TwoGaussians(np.full(len(centre), 0.5), means, deviations)
    for _ in range(_EM_ITERATIONS):
        noise = mixture.means[:1] if noise_levels is None else noise_levels
        counts, first, _ = _moments(levels, noise, mixture)
        mixture = TwoGaussians(_speech_weight(counts), mixture.means + first / counts, deviations)
    return mixture


def share_speech_means(observed: TwoGaussians, target: TwoGaussians, share: float, rate: int) -> TwoGaussians:
    """Draw each bin's speech mean towards the target's, at the level that the strong band of speech shows.

    By itself, a bin in which noise hides the speech takes the noise's peaks for it.
    """
    offsets = observed.means[1] - target.means[1]
    level = offsets[_strong_bins(len(offsets), rate)].mean()
    speech_means = observed.means[1] + share * (level - offsets)
    return replace(observed, means=np.array([observed.means[0], speech_means]))


def add_masking_noise(power: F32, target: Target, distance_db: float, rate: int) -> F32:
    """Fill each bin's noise up to that distance below speech of the target's shape (frames x bins).

    The mapping only moves the quiet parts of clean speech, and keeps detail there that noise would hide.
    """
    runs = (
        power[: len(power) // _RUN * _RUN].reshape(-1, _RUN, power.shape[1])
        if len(power) >= _RUN
        else power[None]
    )
    noise = _QUIET_BIAS * np.quantile(runs.mean(axis=1), _QUIET_SHARE, axis=0)
    shape, strong = target.mean_spectrum, _strong_bins(power.shape[1], rate)
    level = np.maximum(power.mean(axis=0) - noise, 0)[strong].sum() / shape[strong].sum()
    missing = np.maximum(shape * level * 10 ** (-distance_db / 10) - noise, 0).astype(np.float32)
    return power + missing * np.random.default_rng(0).standard_exponential(power.shape, np.float32)


def _strong_bins(bins: int, rate: int) -> Mask:
    hertz = np.linspace(0, rate / 2, bins)
    strong = (hertz >= _STRONG_BAND[0]) & (hertz <= _STRONG_BAND[1])
    return strong if strong.any() else ~strong


def _speech_weight(counts: Array) -> Array:
    return np.clip(counts[1] / counts.sum(axis=0), _WEIGHT_LIMIT, 1 - _WEIGHT_LIMIT)


def _moments(levels: F32, noise_levels: Array, mixture: TwoGaussians) -> Array:
    """Counts, and first and second moments about the current means: 3 x 2 x bins."""
    weight, deviations = mixture.speech_weight, mixture.deviations
    noise_log_odds = np.log((1 - weight) * deviations[1] / (weight * deviations[0]))
    parameters = np.array([noise_log_odds, mixture.means[1], *(0.5 / deviations**2)])
    bins = levels.shape[1]
    if bins < simd.LANES:  # The kernel needs one whole vector.
        levels, noise_levels, parameters = (
            np.tile(array, (1, simd.LANES)) for array in (levels, noise_levels, parameters)
        )
    moments = np.zeros((6, levels.shape[1]), np.float32)
    _expectation(levels, noise_levels, parameters, moments)
    moments = moments[:, :bins]
    moments[:2] += 1e-3
    return moments.reshape(3, 2, -1).astype(np.float64)


@kernel
def _expectation(levels: F32, noise_levels: F32, parameters: F32, moments: F32) -> None:
    bins = levels.shape[1]
    noise_stride = bins if len(noise_levels) > 1 else 0
    for start in range(0, bins, simd.LANES):
        k = min(start, bins - simd.LANES)
        log_odds, speech_mean = simd.load(parameters, k), simd.load(parameters, bins + k)
        noise_scale, speech_scale = simd.load(parameters, 2 * bins + k), simd.load(parameters, 3 * bins + k)
        n0 = s0 = n1 = s1 = n2 = s2 = simd.spread(0)
        for t in range(len(levels)):
            x = simd.load(levels, t * bins + k)
            n = simd.subtract(x, simd.load(noise_levels, t * noise_stride + k))
            s = simd.subtract(x, speech_mean)
            nn, ss = simd.multiply(n, n), simd.multiply(s, s)
            z = simd.subtract(simd.fma(ss, speech_scale, log_odds), simd.multiply(nn, noise_scale))
            odds = simd.exp(simd.minimum(simd.maximum(z, simd.spread(-30)), simd.spread(30)))
            speech = simd.divide(simd.spread(1), simd.add(odds, simd.spread(1)))
            noise = simd.multiply(odds, speech)
            n0, n1, n2 = simd.add(n0, noise), simd.fma(noise, n, n1), simd.fma(noise, nn, n2)
            s0, s1, s2 = simd.add(s0, speech), simd.fma(speech, s, s1), simd.fma(speech, ss, s2)
        for row, value in enumerate((n0, s0, n1, s1, n2, s2)):
            simd.store(moments, row * bins + k, value)


@helper
def _upper_tail(z: object) -> object:
    """The standard normal's mass above z, to a small relative error (Numerical Recipes' erfcc)."""
    one = simd.spread(1)
    x = simd.multiply(simd.maximum(z, simd.subtract(simd.spread(0), z)), simd.spread(math.sqrt(0.5)))
    x = simd.minimum(x, simd.spread(8.7))  # The result stays a normal float32.
    t, series = simd.divide(one, simd.fma(x, simd.spread(0.5), one)), simd.spread(0)
    for coefficient in _ERFC_SERIES:
        series = simd.fma(series, t, simd.spread(coefficient))
    tail = simd.multiply(t, simd.exp(simd.subtract(series, simd.multiply(x, x))))
    tail = simd.multiply(tail, simd.spread(0.5))
    return simd.where_negative(z, simd.subtract(one, tail), tail)


@kernel
def _map_levels(
    levels: F32, noise_levels: F32, weight: F32, speech: F32, widths: F32, table: F32, work: F32, mapped: F32
) -> None:
    """Eq. 5. With an empty table, the ranks themselves.

    A rank is a rising function of the mixture's CDF that is nearly linear in both tails, so it suits
    a table. It comes from the lighter tail, which float32 holds accurately.
    """
    bins = levels.shape[1]
    from_noise, from_speech, weights, tails, beyond = work[0], work[1], work[2], work[3], work[4]
    for k in range(bins):
        weights[k] = weight[k]
    reach, middle = np.float32(_REACH if len(table) else 1e3), np.float32(math.sqrt(2 * math.log(2)))
    noise_width, speech_width = widths[0], widths[1]
    for t in range(len(levels)):
        frame, noise, out = levels[t], noise_levels[t if len(noise_levels) > 1 else 0], mapped[t]
        for k in range(bins):
            low = min(noise[k] - reach * noise_width[k], speech[k] - reach * speech_width[k])
            high = max(noise[k] + reach * noise_width[k], speech[k] + reach * speech_width[k])
            x = min(max(frame[k], low), high)
            beyond[k] = frame[k] - x
            from_noise[k], from_speech[k] = (x - noise[k]) / noise_width[k], (x - speech[k]) / speech_width[k]
        for k in range(0, bins, simd.LANES):
            zero, share = simd.spread(0), simd.load(weights, k)
            rest = simd.subtract(simd.spread(1), share)
            n, s = simd.load(from_noise, k), simd.load(from_speech, k)
            above = simd.fma(rest, _upper_tail(n), simd.multiply(share, _upper_tail(s)))
            n, s = simd.subtract(zero, n), simd.subtract(zero, s)
            below = simd.fma(rest, _upper_tail(n), simd.multiply(share, _upper_tail(s)))
            depth = simd.log(simd.minimum(above, below))
            signed = simd.where_negative(simd.subtract(above, below), simd.subtract(zero, depth), depth)
            simd.store(tails, k, signed)
        for k in range(bins):
            rank = np.sqrt(np.float32(2) * abs(tails[k])) - middle
            out[k] = rank if tails[k] > 0 else -rank
        for k in range(len(table)):
            place = (out[k] + _TABLE_REACH) * ((_TABLE_SIZE - 1) / (2 * _TABLE_REACH))
            cell = min(int(place), _TABLE_SIZE - 2) if 0 < place < 1e9 else 0
            out[k] = table[k, cell] + (place - cell) * (table[k, cell + 1] - table[k, cell]) + beyond[k]


class Mapping:
    """The inverse of a target mixture's CDF, tabulated."""

    def __init__(self, target: TwoGaussians) -> None:
        self.target = target
        reach = (_TABLE_REACH + 2) * target.deviations
        lowest, highest = (target.means - reach).min(axis=0), (target.means + reach).max(axis=0)
        grid = np.linspace(lowest, highest, 4 * _TABLE_SIZE)
        ranks = self._run(grid, target, None, np.zeros((0, 0)))
        wanted = np.linspace(-_TABLE_REACH, _TABLE_REACH, _TABLE_SIZE)
        self._table = np.array([np.interp(wanted, *columns) for columns in zip(ranks.T, grid.T)], np.float32)

    @staticmethod
    def _run(levels: Array, mixture: TwoGaussians, noise_levels: F32 | None, table: Array) -> F32:
        noise = mixture.means[:1] if noise_levels is None else noise_levels
        speech = mixture.speech_weight, mixture.means[1]
        work = np.zeros((5, levels.shape[1] + simd.LANES), np.float32)
        mapped = np.empty(levels.shape, np.float32)
        _map_levels(levels, noise, *speech, mixture.deviations, table, work, mapped)
        return mapped

    def apply(self, levels: F32, observed: TwoGaussians, noise_levels: F32 | None = None) -> F32:
        """Map levels (frames x bins) from the observed distribution onto the target."""
        require(levels.shape[1] == len(self._table), "the spectra and the pHEQ target differ in size")
        return self._run(levels, observed, noise_levels, self._table)


def equalise_histogram(levels: F32, target: Target) -> F32:
    """Plain histogram equalisation (thesis 2.25) of frames x bins: a level becomes its rank's quantile."""
    from scipy.stats import rankdata

    place = (rankdata(levels, axis=0) - 0.5) / len(levels) * (len(target.quantiles) - 1)
    cell, bins = place.astype(int), np.arange(levels.shape[1])
    below, above = target.quantiles[cell, bins], target.quantiles[cell + 1, bins]
    return (below + (place - cell) * (above - below)).astype(np.float32)
