"""Voice activity detection (VAD) from band energies and voicing. Levels are in dB, and it needs no model."""

import functools
from dataclasses import dataclass

import numpy as np

from spkadapt.core.arrays import F32, I64, Array, Mask
from spkadapt.frontend.mel import mel_features
from spkadapt.frontend.options import FbankOptions, FrameOptions
from spkadapt.frontend.spectrum import Spectra

_BANDS = FbankOptions(num_mel_bins=15)
_GROUPS = 3  # Low, middle and high bands: a vowel shows in the first, and a fricative in the last.
_STEADY_SECONDS, _STEADY_RANGE = 0.4, 6.0  # Speech never stays in this range, in every group, for so long.
_MARGIN_SECONDS = 0.5  # Of silence beside speech. Weak sounds hide in it, and noise is estimated from it.
_STEP = 6.0  # Two silences that differ by this are of different sorts.
_HELD_SECONDS = 1.2  # A vowel may be held for so long.
_FAINT = 30.0  # Below the peak. A sound so faint is speech only beside a louder one.
_SPEECH_SHARE = 0.3  # Speech lies this far up from the floor to the peak.
_PITCHES, _HARMONICS = (60.0, 500.0), 1500.0  # In Hz. Above the second, noise hides the harmonics.
_VOICED = 0.15
_LEAST_PAUSE_SECONDS = 0.2  # With less, the quietest frames are the edges of words.


@dataclass(frozen=True, eq=False)
class Activity:
    """The `levels` (frames x groups of bands) of a signal, and which frames are `dead`: digital silence."""

    levels: F32
    dead: Mask
    frame_seconds: float

    @staticmethod
    def of(spectra: Spectra, options: FrameOptions) -> "Activity":
        """Averaging logarithms over bands makes every colour of noise about equally steady."""
        if not spectra.power.shape[1]:  # Stored features have no spectra, so all their frames are alike.
            count = len(spectra.power)
            return Activity(
                np.zeros((count, _GROUPS), np.float32), np.zeros(count, bool), options.frame_seconds
            )
        bank = _analysis_bands(options)
        bands = mel_features([spectra], options, bank, 1.0)[0].reshape(len(spectra.power), _GROUPS, -1)
        rounding = options.window_size * (1.3 * options.dither**2 + 0.4)
        levels = np.float32(10 / np.log(10)) * bands.mean(axis=2)
        return Activity(levels, spectra.log_energy < np.log(rounding), options.frame_seconds)

    def __getitem__(self, frames: slice | Array) -> "Activity":
        return Activity(self.levels[frames], self.dead[frames], self.frame_seconds)

    def count(self, seconds: float) -> int:
        """The frames in this much time; at least one."""
        return max(round(seconds / self.frame_seconds), 1)

    def loudness(self) -> F32:
        """One level for each frame, smoothed a little."""
        return smoothed(self.levels.mean(axis=1), self.count(0.015))

    def _floor_and_peak(self, loudness: F32) -> tuple[Array, float]:
        return _quantile(loudness, 0.05), peak_of(loudness, self.count(0.1))

    def range(self) -> float:
        """The dynamic range, from the floor of its pauses to its peaks."""
        floor, peak = self._floor_and_peak(self.loudness())
        return peak - float(floor)

    def speech(self, margin: float = 0.0) -> Mask:
        """The louder frames, at least `margin` above the floor, and those beside them; not the pauses."""
        loudness = self.loudness()
        floor, peak = self._floor_and_peak(loudness)
        return widened(loudness >= floor + max(_SPEECH_SHARE * (peak - floor), margin), self.count(0.03))

    def speech_or_all(self) -> Mask:
        """Like `speech`, but all frames if the speech was trimmed so closely that it has no pause."""
        speech = self.speech()
        has_pauses = np.count_nonzero(~speech) >= self.count(_LEAST_PAUSE_SECONDS)
        return speech if has_pauses else np.ones_like(speech)

    def _steady(self, levels: F32) -> Mask:
        """Frames in stretches of any steady sound: hiss, hum, a room. At the ends, a shorter one will do."""
        length, steady = self.count(_STEADY_SECONDS), np.zeros(len(levels), bool)
        if len(levels) >= length:
            starts = (highest(levels, length) + highest(-levels, length)).max(axis=1) < _STEADY_RANGE
            steady = np.convolve(starts, np.ones(length)) > 0
        for order in (slice(None), slice(None, None, -1)):
            ranges = np.maximum.accumulate(levels[order]) - np.minimum.accumulate(levels[order])
            reach = np.count_nonzero(ranges.max(axis=1) < _STEADY_RANGE)
            steady[order][: reach * (reach > length // 4)] = True
        return steady

    def worth_keeping(self) -> Mask:
        """The changing sounds, and a margin of the recording's own background. Never digital silence."""
        levels, dead = smoothed(self.levels, self.count(0.02)), widened(self.dead, self.count(0.02))
        steady = self._steady(levels)
        changing = ~(steady | dead)
        if not changing.any():
            return changing
        kept, blur = ~dead, self.count(0.02)
        floors, peak = _quantile(levels[changing], 0.02), peak_of(levels[changing, 0], self.count(0.1))
        for start, end in runs(steady & ~dead):
            if self._is_padding(levels, start, end, floors, peak):
                kept[max(start - blur, 0) : end + blur] = False
        # The floor has a say, so that a door's slam cannot make quiet speech count as faint.
        sounds = changing & (levels[:, 0] > min(peak - _FAINT, floors[0] + _FAINT / 2))
        return kept & widened(sounds, self.count(_MARGIN_SECONDS))

    def _is_padding(self, levels: F32, start: int, end: int, floors: Array, peak: float) -> bool:
        """Whether a steady stretch is louder than what lies behind the speech, or steps up to that."""
        level = _quantile(levels[start:end], 0.5)
        if end - start < self.count(_HELD_SECONDS) and level[0] > peak - 2 * _STEP:
            return False
        if end - start >= self.count(_STEADY_SECONDS) and (level > floors + _STEP).any():
            return True
        near, far = self.count(0.05), self.count(0.14)
        for side in (levels[max(start - far, 0) : max(start - near, 0)], levels[end + near : end + far]):
            flat = len(side) and np.ptp(side, axis=0).max() < _STEADY_RANGE + 2
            if flat and side[:, 0].max() < peak - 3 * _STEP and (side.mean(axis=0) > level + _STEP).any():
                return True
        return False


@functools.cache
def _analysis_bands(options: FrameOptions) -> FbankOptions:
    """Fewer bands for a frame so short that some would cover no bin."""
    per_group = int(np.clip(options.num_bins // 24, 1, _BANDS.num_mel_bins // _GROUPS))
    return FbankOptions(num_mel_bins=_GROUPS * per_group, low_freq=min(100.0, options.rate / 8))


def has_speech(
    activity: Activity, spectra: Spectra, options: FrameOptions, swing: float, is_brief: bool = False
) -> bool:
    """Whether the vowels' bands rise and fall by `swing` dB, and the sound changes colour or has a pitch.

    A recording that `is_brief` may be one syllable with no silence to rise from, so one sign is enough.
    """
    if not len(activity.dead):
        return False
    levels, frames = smoothed(activity.levels, activity.count(0.02)), activity.count(0.08)
    low, colour = (
        peak_of(x, frames) - _quantile(x, 0.05) for x in (levels[:, 0], levels[:, 0] - levels[:, -1])
    )
    if is_brief and low >= swing:
        return True
    if not is_brief and low < swing:
        return False
    return bool(colour >= swing or peak_of(voicing(spectra, options) * activity.speech(), frames) > _VOICED)


def voicing(spectra: Spectra, options: FrameOptions) -> F32:
    """How strongly each frame's spectrum ripples with the harmonics of any pitch, from 0 to about 1."""
    hertz = np.arange(options.num_bins) * options.rate / options.fft_size
    magnitudes = np.sqrt(spectra.power) * ((hertz > _PITCHES[0]) & (hertz < _HARMONICS))
    # Dividing by the envelope leaves the harmonics, so that a resonance does not pass for a pitch.
    envelope = smoothed(magnitudes.T, max(round(200 / hertz[1]), 1)).T
    ripple = np.where(magnitudes > 0, magnitudes / (envelope + 1e-10) - 1, 0)
    correlations = np.fft.irfft(smoothed(ripple, 3), axis=1)  # A pitch lasts; chance peaks do not.
    shortest, longest = (min(int(options.rate / pitch), options.fft_size // 2) for pitch in _PITCHES[::-1])
    return correlations[:, shortest : longest + 1].max(axis=1) * (options.rate / 2 / _HARMONICS)


def runs(mask: Mask) -> I64:
    """Where each run of true values starts and ends (runs x 2)."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def peak_of(loudness: Array, frames: int) -> float:
    """The level that this many frames reach, which a click does not."""
    return float(np.sort(loudness)[-min(frames, len(loudness))])


def _quantile(values: Array, share: float) -> Array:
    """Along the first axis. NumPy's own costs more to call than all else here."""
    return np.sort(values, axis=0)[int(share * len(values))]


def highest(values: Array, length: int) -> Array:
    """The maximum of each run of `length` along the first axis, by doubling the runs."""
    covered = 1
    while step := min(covered, length - covered):
        values, covered = np.maximum(values[:-step], values[step:]), covered + step
    return values


def smoothed(values: Array, reach: int) -> F32:
    """The mean along the first axis over `reach` places to each side."""
    width = 2 * reach + 1
    sums = values.take(np.arange(-reach - 1, len(values) + reach), 0, mode="clip").cumsum(0, np.float64)
    return ((sums[width:] - sums[:-width]) / width).astype(np.float32)


def widened(mask: Mask, reach: int) -> Mask:
    """With `reach` more places to each side of every true one."""
    return np.convolve(mask, np.ones(2 * reach + 1))[reach : reach + len(mask)] > 0
