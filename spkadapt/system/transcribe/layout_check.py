"""Checking the stated sample format, channels and rate of raw audio, and guessing better ones."""

from collections.abc import Iterator

import numpy as np

from spkadapt.core.arrays import F32
from spkadapt.core.tally import Tally
from spkadapt.io.audio.bare import Layout, likeliest_layout
from spkadapt.io.audio.formats import FULL_SCALE
from spkadapt.system.directory.system import System
from spkadapt.system.prepare.preparation import SWING_OF_CLEAR_SPEECH, Conditioning

# In nats a frame: what each rate has to make up for being rare, and any rate to beat the given one.
_RATES = {8000: 0, 16000: 0, 44100: 0, 48000: 0, 22050: 1, 24000: 1, 11025: 2, 32000: 2, 96000: 2}
_CLEARLY_BETTER = 3.0
_TWINS = {44100: 48000, 48000: 44100, 22050: 24000, 24000: 22050}  # Voices differ by more than these do.
_EVERY_SECONDS = 4.0
_MOST_SAMPLES = 1 << 18  # Of each channel, that are judged.
_MOST_BYTES = 1 << 22
_LEAST_SPEECH, _ENOUGH_SPEECH, _MOST_SPEECH = 0.7, 2.0, 3.0  # Seconds.
_MOST_TRIALS = 4  # Of audio with speech.


class LayoutCheck:
    """Watches the start of a stream of bare samples, until it has seen enough speech."""

    def __init__(self, system: System, given: Layout) -> None:
        self._system, self._given = system, given
        self._data, self._unjudged = bytearray(), 0
        self._trials: float = _MOST_TRIALS

    def feed(self, data: bytes, is_last: bool = False) -> Iterator[str]:
        """Take more bytes. At most once, this gives a warning that says what the stream seems to be."""
        if not self._trials:
            return
        self._data += data
        self._unjudged += len(data)
        if self._unjudged >= (1 if is_last else _EVERY_SECONDS * self._given.rate * self._given.frame_bytes):
            self._unjudged = 0
            if (likely := self._judge(is_last)) != self._given:
                self._trials = 0
                yield _advice(likely, self._given)
            unit = 576 * self._given.frame_bytes  # Whole frames, in any layout.
            del self._data[: max(len(self._data) - _MOST_BYTES, 0) // unit * unit]

    def _judge(self, is_last: bool) -> Layout:
        data = bytes(self._data)
        layout = likeliest_layout(data, self._given)
        samples = _liveliest(layout.samples(data)) * np.float32(FULL_SCALE)
        handicaps = {**_RATES, layout.rate: -_CLEARLY_BETTER if layout == self._given else 0}
        fits = {rate: self._fit(samples, rate) for rate in handicaps}
        scores = {rate: fit - handicaps[rate] for rate, (fit, _) in fits.items()}
        best = max(scores, key=scores.__getitem__)
        fit, seconds = fits[best]
        if seconds < _LEAST_SPEECH:
            return self._given
        # Noise, music and synthetic speech fit badly at any rate, and speech may yet come.
        if fit < self._system.settings.thresholds.speech_fit:
            self._trials -= 0.25
            return layout if is_last or seconds >= _ENOUGH_SPEECH else self._given
        self._trials = max(self._trials - 1, 0)
        is_sure = seconds >= _ENOUGH_SPEECH or is_last or not self._trials
        return layout._replace(rate=best) if is_sure else self._given

    def _fit(self, samples: F32, rate: int) -> tuple[float, float]:
        """How much better the model explains the speech than one Gaussian does, and that speech's seconds.

        Speech that is too fast fits the model badly, and speech that is too slow fits a Gaussian well.
        """
        system, front_end = self._system, self._system.acoustics.front_end
        if len(samples) < _LEAST_SPEECH * rate:
            return -np.inf, 0.0
        conditioning = Conditioning(system)
        segment = conditioning.trimmed(conditioning.live(samples, rate))
        if not segment.has_speech(SWING_OF_CLEAR_SPEECH):
            return -np.inf, 0.0
        (features,) = system.unadapted.frames_of(conditioning.speech([segment], Tally())).values()
        features = system.unadapted.features(features)[segment.activity.speech()]
        seconds = len(features) * front_end.frame_seconds
        features = features[:: int(seconds / _MOST_SPEECH) + 1]
        modelled = system.unadapted.scorer.log_likelihoods(features).max(axis=1).mean()
        gaussian = -0.5 * (np.log(2 * np.pi * features.var(axis=0) + 1e-10) + 1).sum()
        return float(modelled - gaussian), seconds


def _liveliest(samples: F32) -> F32:
    """The stretch of _MOST_SAMPLES of any one channel whose level varies most."""
    size = min(len(samples), _MOST_SAMPLES) // 256 * 256
    if not size:
        return samples[:, 0]
    starts = [*range(0, len(samples) - size, size // 2), len(samples) - size]
    stretches = (channel[start : start + size] for channel in samples.T for start in starts)
    return max(stretches, key=lambda stretch: stretch.reshape(-1, 256).std(axis=1).std())


def _advice(likely: Layout, given: Layout) -> str:
    flags = " ".join(
        f"--{name.replace('_', '-')}={value}"
        for name, value, old in zip(Layout._fields, likely, given)
        if value != old
    )
    twin = f" (or --rate={_TWINS[likely.rate]})" if likely.rate in _TWINS.keys() - {given.rate} else ""
    return f"the audio is read as {describe(given)}, but seems to be {describe(likely)}; give {flags}{twin}"


def describe(layout: Layout) -> str:
    """Such as `stereo S16_LE at 48000 Hz`."""
    channels = {1: "mono", 2: "stereo"}.get(layout.channels, f"{layout.channels} channels of")
    return f"{channels} {layout.sample_format} at {layout.rate} Hz"
