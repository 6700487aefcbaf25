"""Adding noise to speech at a given SNR against the active speech level."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from spkadapt.core.arrays import F32, Array
from spkadapt.core.errors import UtteranceError

_TIME_CONSTANT, _HANGOVER, _MARGIN_DB = 0.03, 0.2, 15.9


def active_speech_level(samples: Array, rate: int) -> float:
    """The level in dB while speech is active: ITU-T P.56, method B."""
    decay = np.exp(-1 / (rate * _TIME_CONSTANT))
    envelope = np.abs(samples, dtype=np.float64)
    for _ in range(2):
        envelope = signal.lfilter([1 - decay], [1, -decay], envelope)
    hangover = 2 * round(_HANGOVER * rate / 2) + 1
    held = ndimage.maximum_filter1d(envelope, hangover, mode="constant", origin=hangover // 2)
    thresholds = 2.0 ** np.arange(-16, 24)
    active = np.array([np.count_nonzero(held >= threshold) for threshold in thresholds])
    if not active.any():
        raise UtteranceError("the audio is digital silence, so it has no speech level")
    levels = 10 * np.log10(np.square(samples, dtype=np.float64).sum() / active[active > 0])
    excess = levels - 20 * np.log10(thresholds[active > 0]) - _MARGIN_DB
    if not (excess[0] > 0 >= excess.min()):
        return float(levels[np.abs(excess).argmin()])
    crossing = int(np.argmax(excess <= 0))
    return float(np.interp(0, excess[[crossing, crossing - 1]], levels[[crossing, crossing - 1]]))


def filter_p341(samples: Array, rate: int) -> F32:
    """Limit to P.341's band, 50 to 7000 Hz, with a linear-phase filter and no delay."""
    edges = [50, 7000] if rate > 14_500 else [50]
    taps = signal.firwin(2 * round(0.02 * rate) + 1, edges, pass_zero=False, fs=rate)
    return signal.oaconvolve(samples, taps)[len(taps) // 2 :][: len(samples)].astype(np.float32)


@dataclass(frozen=True, eq=False)
class Mixture:
    """Parallel signals, whose sum is the noisy speech, and where in the noise recording its part starts."""

    clean: F32
    noise: F32
    offset: int


def mix(
    speech: F32, noise: F32, rate: int, snr: float, rng: np.random.Generator, p341: bool = False
) -> Mixture:
    """Take a random stretch of the noise, looped if it is short, and scale it to the SNR."""
    if not len(speech):
        raise UtteranceError("the audio is empty")
    offset = int(rng.integers(len(noise) - len(speech) + 1 if len(noise) >= len(speech) else len(noise)))
    stretch = noise.take(np.arange(offset, offset + len(speech)), mode="wrap")
    if p341:
        speech, stretch = filter_p341(speech, rate), filter_p341(stretch, rate)
    power = np.square(stretch, dtype=np.float64).mean()
    if not power:
        raise UtteranceError("the stretch of noise drawn for it is digital silence")
    gain = np.sqrt(10 ** ((active_speech_level(speech, rate) - snr) / 10) / power)
    return Mixture(speech, (stretch * gain).astype(np.float32), offset)
