"""Whisper's input: a log mel spectrogram of 80 bands on Slaney's scale, 100 frames a second at 16 kHz."""

import functools

import numpy as np

from spkadapt.core.arrays import F32, Array
from spkadapt.frontend.spectrum import windowed_power
from spkadapt.io.audio.recording import FULL_SCALE

RATE, WINDOW, SHIFT, BANDS = 16000, 400, 160, 80
DECIBEL = 0.025  # In the spectrogram's units.
_RANGE = 80 * DECIBEL
_LINEAR_MELS, _HERTZ_A_MEL, _LOG_STEP = 15, 200 / 3, np.log(6.4) / 27


def _hertz(mels: Array) -> Array:
    """Slaney's scale is linear up to 1 kHz, and logarithmic above."""
    above = _LINEAR_MELS * _HERTZ_A_MEL * np.exp(_LOG_STEP * (mels - _LINEAR_MELS))
    return np.where(mels < _LINEAR_MELS, mels * _HERTZ_A_MEL, above)


@functools.lru_cache(maxsize=64)
def _mel_bank(warp: float) -> F32:
    """Triangles of equal area (bins x bands). As in Kaldi, a warp below 1 moves them up."""
    nyquist = RATE / 2
    edges = _hertz(np.linspace(0, _LINEAR_MELS + np.log(nyquist / 1000) / _LOG_STEP, BANDS + 2))
    knee = 0.85 * nyquist * min(1, warp)
    edges = np.interp(edges, [0, knee, nyquist], [0, knee / warp, nyquist])
    centres = np.fft.rfftfreq(WINDOW, 1 / RATE)[:, None]
    rising = (centres - edges[:-2]) / (edges[1:-1] - edges[:-2])
    falling = (edges[2:] - centres) / (edges[2:] - edges[1:-1])
    return (np.maximum(np.minimum(rising, falling), 0) * 2 / (edges[2:] - edges[:-2])).astype(np.float32)


def log_mel(samples: F32, warp: float = 1.0, shift: int = SHIFT) -> F32:
    """Frames x 80, of samples on the 16-bit scale. Frame t is centred on sample t * shift."""
    hann = np.hanning(WINDOW + 1)[:-1] / FULL_SCALE
    power = windowed_power(np.pad(samples, WINDOW // 2, "reflect"), hann, shift, WINDOW, WINDOW // 2 + 1)
    power = power[: len(samples) // shift]
    levels = np.log10(np.maximum(power @ _mel_bank(warp), 1e-10)) / 4 + 1
    return np.maximum(levels, levels.max() - _RANGE)
