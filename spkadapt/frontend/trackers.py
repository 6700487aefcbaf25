"""Noise power estimation (noise tracking): IMCRA, and Rangachari and Loizou's minimum tracking."""

import numpy as np

from spkadapt.core.arrays import F32, F64
from spkadapt.core.native.jit import helper, kernel

_WINDOWS = 8  # Of IMCRA's search for minima.
FLOOR = 1e-6
_OPENING_FRAMES, _QUIET_FRAMES = 150, 12


def opening_noise(power: F32) -> F64:
    """The mean (bins) of the quietest early frames. The papers take the first, which may be speech."""
    opening = power[:_OPENING_FRAMES].astype(np.float64)
    loudness = np.log(opening + FLOOR).mean(axis=1)
    return opening[np.argsort(loudness)[:_QUIET_FRAMES]].mean(axis=0) + FLOOR


def track_rangachari(power: F32, rate: int) -> F32:
    """The noise in `power`, both frames x bins, by Rangachari and Loizou (2006) with their constants."""
    thresholds = np.where(np.linspace(0, rate / 2, power.shape[1]) <= 3000, 2.0, 5.0)
    tracked = np.empty(power.shape, np.float32)
    _rangachari(power, thresholds, np.outer([1.0, 1.0, 1.0, 0.0], opening_noise(power)), tracked)
    return tracked


def track_imcra(power: F32) -> F32:
    """The noise in `power`, both frames x bins, by IMCRA (Cohen, 2003) with its constants.

    IMCRA is improved minima controlled recursive averaging.
    """
    bins, tracked = power.shape[1], np.empty(power.shape, np.float32)
    _imcra(power, opening_noise(power), np.zeros((9, bins)), np.empty((2, bins, _WINDOWS + 1)), tracked)
    return tracked


def limit_rise(noise: F32, headroom_db: float) -> F32:
    """Cap each bin's track above its lower third. Rangachari's minimum climbs into speech 20 dB above it."""
    third = len(noise) // 3
    return np.minimum(noise, np.partition(noise, third, axis=0)[third] * np.float32(10 ** (headroom_db / 10)))


@kernel
def _rangachari(power: F32, thresholds: F64, state: F64, tracked: F32) -> None:
    eta, gamma, beta, alpha_p, alpha_d = 0.7, 0.998, 0.8, 0.2, 0.85
    smoothed, minimum, noise, presence = state[0], state[1], state[2], state[3]
    for t in range(len(power)):
        for k in range(len(noise)):
            observed, before = power[t, k] + FLOOR, smoothed[k]
            now = smoothed[k] = eta * before + (1 - eta) * observed
            risen = gamma * minimum[k] + (1 - gamma) / (1 - beta) * (now - beta * before)
            minimum[k] = max(risen, FLOOR) if minimum[k] < now else now
            presence[k] = alpha_p * presence[k] + (1 - alpha_p) * (now > thresholds[k] * minimum[k])
            keep = alpha_d + (1 - alpha_d) * presence[k]
            tracked[t, k] = noise[k] = keep * noise[k] + (1 - keep) * observed


@helper
def exponential_integral(x: float) -> float:
    """E1(x) for x > 0 (Abramowitz and Stegun, 5.1.53 and 5.1.54)."""
    if x < 1:
        series = 0.99999193 + x * (-0.24991055 + x * (0.05519968 + x * (-0.00976004 + x * 0.00107857)))
        return -np.log(x) - 0.57721566 + x * series
    return np.exp(-x) / x * (x * x + 2.334733 * x + 0.250621) / (x * x + 3.330657 * x + 1.681534)


@helper
def _across_bins(values: F64, k: int) -> float:
    return 0.25 * values[max(k - 1, 0)] + 0.5 * values[k] + 0.25 * values[min(k + 1, len(values) - 1)]


@kernel
def _imcra(power: F32, start: F64, state: F64, minima: F64, tracked: F32) -> None:
    alpha_s, alpha_d, alpha, beta, bias = 0.9, 0.85, 0.92, 1.47, 1.66
    gamma_0, gamma_1, zeta_0, least_snr, window_frames = 4.6, 3.0, 1.67, 10**-2.5, 15
    bins = len(start)
    # Row 0 is the first pass of smoothing and minimum search, row 1 the pass without strong speech.
    smoothed, minimum, noise, last_snr = state[:2], state[2:4], state[4], state[5]
    observed, quiet, quiet_power = state[6], state[7], state[8]
    for row in range(2):
        for k in range(bins):
            smoothed[row, k] = minimum[row, k] = minima[row, k, :] = _across_bins(start, k)
            noise[k] = start[k] / beta
    for t in range(len(power)):
        window = t // window_frames % (_WINDOWS + 1)
        for k in range(bins):
            observed[k] = power[t, k] + FLOOR
        for row in range(2):
            for k in range(bins):
                value = _across_bins(observed, k)
                if row == 1:
                    share = _across_bins(quiet, k)
                    value = _across_bins(quiet_power, k) / share if share > 0 else smoothed[1, k]
                value = smoothed[row, k] = alpha_s * smoothed[row, k] + (1 - alpha_s) * value
                if t % window_frames == 0:
                    minimum[row, k] = minima[row, k, window] = value
                    for earlier in minima[row, k]:
                        minimum[row, k] = min(minimum[row, k], earlier)
                minima[row, k, window] = min(minima[row, k, window], value)
                minimum[row, k] = min(minimum[row, k], value)
                if row == 0:
                    floor = bias * minimum[0, k]
                    quiet[k] = observed[k] < gamma_0 * floor and value < zeta_0 * floor
                    quiet_power[k] = quiet[k] * observed[k]
        for k in range(bins):
            tracked[t, k] = beta * noise[k]
            posterior_snr = observed[k] / (beta * noise[k])
            prior_snr = max(alpha * last_snr[k] + (1 - alpha) * max(posterior_snr - 1, 0.0), least_snr)
            wiener = prior_snr / (1 + prior_snr)
            v = min(max(posterior_snr * wiener, 1e-10), 50.0)
            last_snr[k] = wiener**2 * np.exp(exponential_integral(v)) * posterior_snr
            floor = bias * minimum[1, k]
            absence = min(max((gamma_1 - observed[k] / floor) / (gamma_1 - 1), 0.0), 1.0)
            absence *= smoothed[0, k] < zeta_0 * floor
            presence = (1 - absence) / (1 - absence + absence * (1 + prior_snr) * np.exp(-v))
            keep = alpha_d + (1 - alpha_d) * presence
            noise[k] = keep * noise[k] + (1 - keep) * observed[k]
