"""Speech enhancement by Ephraim and Malah's MMSE-STSA and log-MMSE estimators of the clean spectrum."""

import numpy as np

from spkadapt.core.arrays import F32, F64
from spkadapt.core.native.jit import helper, kernel
from spkadapt.frontend.trackers import FLOOR, exponential_integral

_DECISION_WEIGHT, _LEAST_SNR = 0.98, 10**-2.5


def estimate_amplitude(power: F32, noise: F32, logarithmic: bool) -> F32:
    """The squared MMSE estimate of the amplitude (thesis 2.19) or of its logarithm (4.47), before any floor.

    All arrays are frames x bins. The a priori SNR is Ephraim and Malah's decision-directed estimate.
    """
    clean = np.empty(power.shape, np.float32)
    _decision_directed(power, noise, logarithmic, np.ones(power.shape[1]), clean)
    return clean


@helper
def _stsa_factor(v: float) -> float:
    """exp(-v/2) ((1 + v) I0(v/2) + v I1(v/2)), which is the hypergeometric function M(-1/2, 1, -v)."""
    if v > 12:
        return 2 * np.sqrt(v / np.pi) * (1 + 0.25 / v + 1 / (32 * v * v))
    term = total = 1.0
    for n in range(1, 60):
        term *= (n + 0.5) * v / (n * n)
        total += term
        if term < 1e-6 * total:
            break
    return total * np.exp(-v)


@kernel
def _decision_directed(power: F32, noise: F32, logarithmic: bool, last_snr: F64, clean: F32) -> None:
    for t in range(len(power)):
        for k in range(power.shape[1]):
            posterior_snr = (power[t, k] + FLOOR) / (noise[t, k] + FLOOR)
            prior_snr = _DECISION_WEIGHT * last_snr[k] + (1 - _DECISION_WEIGHT) * max(posterior_snr - 1, 0.0)
            wiener = max(prior_snr, _LEAST_SNR) / (1 + max(prior_snr, _LEAST_SNR))
            v = max(wiener * posterior_snr, 1e-12)
            if logarithmic:
                last_snr[k] = wiener * v * np.exp(exponential_integral(min(v, 50.0)))
            else:
                last_snr[k] = wiener * np.pi / 4 * _stsa_factor(v) ** 2
            clean[t, k] = last_snr[k] * (noise[t, k] + FLOOR)
