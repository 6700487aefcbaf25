"""What tells music from a voice, measured at each step of 20 ms. Neither level nor rate matters."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from spkadapt.core.arrays import F32, Array
from spkadapt.core.native import simd
from spkadapt.core.native.jit import kernel
from spkadapt.core.native.simd import LANES
from spkadapt.frontend.spectrum import windowed_power

# The analysis has frames of its own, long enough to part the notes of a chord. Lengths below are in steps.
STEP_SECONDS, _WINDOW_SECONDS = 0.02, 0.064
_BIN_HERTZ, _LOWEST_BIN, _BINS = 0.5 / _WINDOW_SECONDS, 6, 450  # Up to 3.5 kHz, which a telephone has too.
_PARTIAL_BINS, _ENVELOPE_BINS = 6, 16  # To each side: the width of one partial, and of a few harmonics.
_NOTE, _SYLLABLE = 8, 13  # A note lasts the first at least, and a syllable's harmonic the second at most.
_PITCHES = 70.0, 400.0
_BEATS, _BAR = np.arange(20, 71), 200  # The periods of a rhythm, and the time in which it must repeat.
_BANDS = [0, 20, 40, 70, 110, 160, 230, 320]  # Their first bins. The lowest band holds little of a voice.
_LAGS = np.tri(_BAR, 2 * _BAR, _BAR, bool) & ~np.tri(_BAR, 2 * _BAR, _SYLLABLE - 1, bool)


class Cues(NamedTuple):
    """Each has a value for every step."""

    held: F32  # Partials stay at their frequencies.
    chord: F32  # They stay, and are not the harmonics of one pitch.
    rhythm: F32  # A beat, away from any voice: words can be said in time too.
    repetition: F32  # The same partials come and go at another time.
    pitch: F32  # The partials that come and go are the harmonics of one pitch.
    overtones: F32  # The same above 550 Hz.
    steadiness: F32  # They are like those of two steps later.
    articulation: F32  # The formants of a pitched sound move.
    change: F32  # The bands' levels move apart.
    attack: F32  # They rise.
    treble: F32
    dip: F32  # The level is below that of the nearest syllable or note.
    stress: F32  # It is above the mean of some seconds.


def may_hold_music(samples: F32, rate: int, step: int) -> bool:
    """A cheap test that most plain speech fails: held partials in a few frames, or a beat in the level."""
    magnitudes = _magnitudes(samples, rate, _NOTE * step)
    held = _held(magnitudes, 0.1 * smoothed(magnitudes, _ENVELOPE_BINS), 1)
    if smoothed(ramp(held, 0.2, 0.55), 4).max() > 0.5:
        return True
    frames = samples[: len(samples) // step * step].reshape(-1, step)
    powers = np.stack([np.vecdot(band, band) for band in (frames, np.diff(frames))], axis=1)
    return bool(_rhythm((powers / (powers.mean(axis=0) + 1e-20)) ** 0.25).max() > 0.3)


def measure_cues(samples: F32, rate: int, step: int) -> Cues:
    """The cues of one channel, every `step` samples."""
    magnitudes = _magnitudes(samples, rate, step)
    magnitudes /= magnitudes.mean() + 1e-20
    magnitudes += 1e-4
    envelope = np.maximum(smoothed(magnitudes, _ENVELOPE_BINS), 1e-4)  # Rounding can leave zeros.
    passing = np.maximum(magnitudes - 1.5 * _lasting(magnitudes, _SYLLABLE), 0)
    ripple = _ripple(np.sqrt(passing + 0.1 * envelope), _ENVELOPE_BINS)
    whitened, lower = ripple / np.sqrt(envelope), _unit(ripple[:, :256])
    held = ramp(_held(magnitudes, 0.1 * envelope, _NOTE), 0.2, 0.55)
    harmonicity = _harmonicity(_ripple(np.sqrt(magnitudes), _ENVELOPE_BINS))
    bands = np.add.reduceat(np.square(magnitudes), _BANDS, axis=1)
    power = bands[:, 1:].sum(axis=1)
    level = np.log(power + 1e-4 * _peak(power, 50))
    levels = np.log(bands[:, 1:] + 1e-4 * _peak(power, 25)[:, None])
    slopes = np.pad(levels[3:] - levels[:-3], ((1, 2), (0, 0)))
    pitch = np.maximum(_harmonicity(whitened) - 0.33, 0)
    repetition = ramp(_repetition(ripple), 0.3, 0.7)
    near_voice = ramp(smoothed(pitch * (1 - repetition), 25), 0.01, 0.05)
    beat = _rhythm(np.sqrt(np.add.reduceat(magnitudes, [0, 16, 32, 64, 128, 200, 300], axis=1)))
    return Cues(
        held=held,
        chord=held * (1 - ramp(harmonicity, 0.3, 0.7)),
        rhythm=ramp(beat, 0.2, 0.4) * (1 - near_voice),
        repetition=repetition,
        pitch=pitch,
        overtones=_harmonicity(np.where(np.arange(_BINS) > 70, whitened, 0)),
        steadiness=np.pad(np.vecdot(lower[2:], lower[:-2]), 1, "edge"),
        articulation=_formant_motion(envelope) * ramp(harmonicity, 0.35, 0.7),
        change=np.sqrt(slopes.std(axis=1)),
        attack=np.clip(slopes, 0, 4).mean(axis=1),
        treble=np.sqrt(bands[:, -2:].sum(axis=1) / bands.sum(axis=1)),
        dip=np.minimum(_peak(level, 12) - level, 6),
        stress=ramp(level - smoothed(level, 100), 0, 3),
    )


def _magnitudes(samples: F32, rate: int, step: int) -> F32:
    """Spectra (steps x bins) that are alike at any rate."""
    unit = 1 << max(round(_WINDOW_SECONDS * rate).bit_length() - 5, 0)  # A round size has a fast FFT.
    size = max(round(_WINDOW_SECONDS * rate / unit), 1) * unit
    power = windowed_power(np.pad(samples, size // 2), np.hanning(size), step, 2 * size, min(_BINS, size + 1))
    magnitudes = np.zeros((len(power), _BINS), np.float32)
    np.sqrt(power, out=magnitudes[:, : power.shape[1]])
    magnitudes[:, :_LOWEST_BIN] = magnitudes[:, _LOWEST_BIN, None]  # An offset or a rumble is no partial.
    return magnitudes


def _held(magnitudes: F32, floor: Array, lag: int) -> F32:
    """How like each step's partials are to those a lag earlier or later. An echo's die away too fast."""
    hum = np.sort(magnitudes[::4], axis=0)[len(magnitudes) // 20]
    roots = np.sqrt(np.maximum(magnitudes - 1.5 * hum, 0) + floor) - np.sqrt(floor)
    partials = _ripple(_ripple(roots, _PARTIAL_BINS), _PARTIAL_BINS)  # Once would leave the formants.
    power = np.vecdot(partials, partials) + 0.01 * floor.sum(axis=1) + 1e-20
    alike = np.vecdot(partials[:-lag], partials[lag:]) / np.maximum(power[:-lag], power[lag:])
    return np.maximum(np.pad(alike, (lag, 0)), np.pad(alike, (0, lag)))


def _rhythm(bands: F32) -> F32:
    """How exactly the rises and falls of the bands repeat, in the most regular bar that each step lies in."""
    best = np.zeros(len(bands), np.float32)
    if len(best) < _BAR:
        return best
    starts = np.arange(0, len(best) - _BAR + 1, 10)
    changes = smoothed(np.diff(bands, axis=0, prepend=bands[:1]).T, 1).T
    bars = sliding_window_view(changes, _BAR, axis=0)[starts]
    products = np.fft.irfft(np.square(np.abs(np.fft.rfft(bars, 2 * _BAR))).sum(axis=1))[:, :_BAR]
    correlations = products / (1 - np.arange(_BAR) / _BAR) / (products[:, :1] + 1e-20)
    regularity = (correlations[:, _BEATS] + correlations[:, 2 * _BEATS]).max(axis=1) / 2
    motion = smoothed(np.vecdot(changes, changes), _BEATS[0])
    for start, value in zip(starts, regularity):
        bar = slice(start, start + _BAR)
        takes_part = motion[bar] > 0.25 * motion[bar].mean()  # A lull beside a rhythm does not.
        best[bar] = np.maximum(best[bar], np.where(takes_part, value, 0))
    return best


def _harmonicity(ripple: Array) -> F32:
    """How well each step's ripple below 2 kHz fits the harmonics of one pitch that a voice can have."""
    return (_unit(ripple[:, : len(_combs())]) @ _combs()).max(axis=1)


@functools.cache
def _combs() -> F32:
    hertz = np.arange(round(2000 / _BIN_HERTZ), dtype=np.float32) * _BIN_HERTZ
    periods = np.arange(1 / _PITCHES[1], 1 / _PITCHES[0], 1 / 8000, dtype=np.float32)
    return _unit(np.cos(2 * np.pi * np.outer(periods, hertz))).T


def _repetition(ripple: F32) -> F32:
    """How like the ripple around each step is to its best match within a bar, outside its own syllable."""
    unit = _unit(ripple[:, :320:2])
    best = np.zeros(len(unit) - 4, np.float32)
    for first in range(0, len(best), _BAR):
        products = unit[first : first + _BAR + 4] @ unit[first : first + 2 * _BAR + 4].T
        alike = (products[:-4, :-4] + products[2:-2, 2:-2] + products[4:, 4:]) / 3
        alike *= _LAGS[: len(alike), : alike.shape[1]]
        for axis in (0, 1):
            side = best[first : first + alike.shape[1 - axis]]
            np.maximum(side, alike.max(axis=axis), out=side)
    return np.pad(best, 2, "edge")


def _formant_motion(envelope: F32) -> F32:
    floor = 0.003 * _peak(envelope.max(axis=1), 12)
    formants = smoothed(_ripple(np.log(envelope[:, 24:400:16] + floor[:, None]), 4).T, 1).T
    return np.pad(np.abs(formants[4:] - formants[:-4]).mean(axis=1), 2, "edge")


def _peak(values: F32, reach: int) -> F32:
    return sliding_window_view(np.pad(values, reach, "edge"), 2 * reach + 1).max(axis=1)


def _lasting(spectra: F32, steps: int) -> F32:
    """What is left without the peaks that are shorter than an odd number of steps: their opening."""
    for extreme in (np.minimum, np.maximum):
        spectra, covered = np.pad(spectra, ((steps // 2, steps // 2), (0, 0)), "edge"), 1
        while more := min(covered, steps - covered):
            spectra, covered = extreme(spectra[:-more], spectra[more:]), covered + more
    return spectra


def _ripple(spectra: F32, reach: int) -> F32:
    return spectra - smoothed(spectra, reach)


def _unit(rows: F32) -> F32:
    return rows / np.sqrt(np.vecdot(rows, rows) + 1e-20)[:, None]


def smoothed(values: F32, reach: int) -> F32:
    """The mean along the last axis, over `reach` places to each side. The ends repeat."""
    rows = np.ascontiguousarray(values, np.float32).reshape(-1, values.shape[-1])
    means = np.empty((len(rows), rows.shape[1] + LANES), np.float32)
    _smooth(rows, reach, np.zeros(rows.shape[1] + 2 * reach + LANES, np.float32), means)
    return means[:, :-LANES].reshape(values.shape)


@kernel
def _smooth(rows: F32, reach: int, padded: F32, means: F32) -> None:
    size = rows.shape[1]
    for row in range(len(rows)):
        values, inside = rows[row], padded[reach:]
        padded[:reach], inside[size:] = values[0], values[size - 1]
        for k in range(size):
            inside[k] = values[k]
        for k in range(0, size, LANES):
            total, other = simd.load(padded, k), simd.spread(0)
            for j in range(k + 1, k + 2 * reach, 2):
                total = simd.add(total, simd.load(padded, j))
                other = simd.add(other, simd.load(padded, j + 1))
            simd.store(means[row], k, simd.divide(simd.add(total, other), simd.spread(2 * reach + 1)))


def ramp(values: F32, low: float, high: float) -> F32:
    """From 0 at `low` or below, to 1 at `high` or above."""
    return np.clip((values - low) / (high - low), 0, 1)
