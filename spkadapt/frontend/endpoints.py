"""Endpointing for streaming ASR: voice activity detection that finds utterances as the audio arrives.

All work is done in blocks of a fixed length, so nothing depends on the pieces in which the audio comes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spkadapt.core.arrays import F32, Mask
from spkadapt.frontend.activity import Activity
from spkadapt.frontend.options import FrameOptions
from spkadapt.frontend.spectrum import power_spectra
from spkadapt.io.audio.recording import resample, resampling_ratio

_BLOCK_SECONDS = 0.05
_FILTER_REACH = 49  # Samples of the lower rate.
_HISTORY_SECONDS = 20.0  # The levels of speech and background are estimated over this much audio.
_LEAD_SECONDS, _TAIL_SECONDS = 0.5, 0.2  # So much of the pauses before and after an utterance belongs to it.
_LEAST_SECONDS = 0.1  # So much sound starts an utterance or ends a pause. A click is shorter.
_ABOVE_FLOOR = 4.0  # In dB. Steady noise varies by less.
# Digital silence is below the rounding of 16 bits, and this far below the peak in a quiet stream. In dB.
_ROUNDING, _DYNAMIC_RANGE, _NOTHING = -1.5, 60.0, -90.0
# A voice that is so many dB quieter than the one before is judged by the latest seconds alone.
_RECENT_SECONDS, _QUIETER, _VOICE_RANGE = 1.0, 15.0, 15.0
LONGEST_SECONDS = 10.0
_FORCED_CUT_SECONDS = 3.0, 7.0


class Blocks:
    """Turns pieces of any size into equal blocks (time x channels), at the rate that features need."""

    def __init__(self, rate: int, new_rate: int, channels: int) -> None:
        self._rates, (self._up, self._down) = (rate, new_rate), resampling_ratio(rate, new_rate)
        reach = _FILTER_REACH * max(rate / new_rate, 1) * (rate != new_rate)
        self._margin, self._size = (
            int(-(-count // self._down)) * self._down for count in (reach, _BLOCK_SECONDS * rate)
        )
        self._waiting = np.zeros((self._margin, channels), np.float32)

    def feed(self, samples: F32, is_last: bool = False) -> Iterator[F32]:
        """The blocks that these samples (time x channels) complete. The very last may be shorter."""
        ending = np.zeros((self._margin * is_last, samples.shape[1]), np.float32)
        self._waiting, margin = np.concatenate([self._waiting, samples, ending]), self._margin
        while (size := min(len(self._waiting) - 2 * margin, self._size)) == self._size or (
            is_last and size > 0
        ):
            block, self._waiting = self._waiting[: size + 2 * margin], self._waiting[size:]
            first, count = (length * self._up // self._down for length in (margin, size))
            yield resample(block, *self._rates)[first : first + count]


class Stretch(NamedTuple):
    """The frames from `start` to before `end`, counted from the start of the audio."""

    start: int
    end: int


@dataclass(frozen=True)
class Status:
    """An utterance so far, and as it will be if a pause lasts; or one that has ended."""

    spoken: Stretch | None = None
    likely: Stretch | None = None
    ended: Stretch | None = None


class Endpointer:
    """An utterance ends after `pause` seconds of silence or, if too long, at an earlier short pause."""

    def __init__(self, options: FrameOptions, pause: float) -> None:
        self._options, self._pause = options, pause
        self._framing = replace(options, snip_edges=True, dither=0.0)  # Dither would drown quiet speech.
        self._activity = Activity(
            np.zeros((0, 3), np.float32), np.zeros(0, bool), options.shift_size / options.rate
        )
        self._energies = np.zeros(0, np.float32)  # In dB, of a sample in each frame of the history.
        self._samples, self._origin = np.zeros(0, np.float32), 0  # They start at this frame.
        self._frames = self._start = 0
        self._speech_end: int | None = None
        self._likely: Stretch | None = None

    @property
    def seconds(self) -> float:
        """How much audio there has been."""
        return (self._origin * self._options.shift_size + len(self._samples)) / self._options.rate

    def samples(self, stretch: Stretch) -> F32:
        """The audio of a stretch that the latest status names."""
        first, last = (
            (frame - self._origin) * self._options.shift_size for frame in (stretch.start, stretch.end - 1)
        )
        return self._samples[first : last + self._options.window_size]

    @property
    def is_pausing(self) -> bool:
        """Whether the latest audio is not speech."""
        return self._speech_end is None or self._frames > self._speech_end

    def speech(self, stretch: Stretch) -> Mask:
        """Which frames of such a stretch are speech."""
        return self._speech().take(np.arange(*stretch) - self._frames + len(self._energies), mode="clip")

    def step(self, block: F32) -> Status:
        """Take the next block."""
        count = self._activity.count
        self._add(block)
        speech = self._speech()[max(len(self._activity.dead) - (self._frames - self._start), 0) :]
        if self._speech_end is None and np.count_nonzero(speech) < count(_LEAST_SECONDS):
            self._start = max(self._start, self._frames - count(_LEAD_SECONDS + _LEAST_SECONDS))
            return Status()
        recent = speech[self._likely.end - self._start :] if self._likely else speech
        is_click = self._likely and np.count_nonzero(recent) < count(_LEAST_SECONDS)
        latest = self._frames - int(speech[::-1].argmax()) if speech.any() and not is_click else 0
        # What was once speech stays so, even if louder speech then raises the threshold.
        self._speech_end = max(latest, self._speech_end or 0)
        quiet, tail = self._frames - self._speech_end, count(min(_TAIL_SECONDS, self._pause))
        if quiet >= tail:
            self._likely = Stretch(self._start, self._speech_end + tail)
        if self._likely and quiet >= count(self._pause):
            return self._end(self._likely)
        if self._frames - self._start >= count(LONGEST_SECONDS):
            is_late = self._likely and self._likely.end - self._start >= count(_FORCED_CUT_SECONDS[0])
            return self._end(self._likely if self._likely and is_late else self._until_quietest())
        return Status(Stretch(self._start, self._frames), self._likely if quiet >= tail else None)

    def finish(self) -> Status:
        """The audio has ended or stalled, and with it any utterance."""
        return Status() if self._speech_end is None else self._end(Stretch(self._start, self._frames))

    def _end(self, stretch: Stretch) -> Status:
        self._start, self._speech_end, self._likely = stretch.end, None, None
        return Status(ended=stretch)

    def _add(self, block: F32) -> None:
        shift, old = self._options.shift_size, self._activity
        self._samples = np.concatenate([self._samples[(self._start - self._origin) * shift :], block])
        self._origin = self._start
        unframed = self._samples[(self._frames - self._origin) * shift :]
        if len(unframed) >= self._options.window_size:
            spectra, kept = power_spectra(unframed, self._framing), old.count(_HISTORY_SECONDS)
            levels = np.vstack([old.levels, Activity.of(spectra, self._framing).levels])[-kept:]
            energies = (spectra.log_energy - np.log(self._options.window_size)) * (10 / np.log(10))
            self._energies = np.append(self._energies, energies)[-kept:]
            silent = np.clip(self._energies.max() - _DYNAMIC_RANGE, _NOTHING, _ROUNDING)
            self._activity = Activity(levels, self._energies < silent, old.frame_seconds)
            self._frames += len(energies)

    def _speech(self) -> Mask:
        """Which frames of the history are speech. Digital silence says nothing of the background."""
        speech, alive = np.zeros(len(self._activity.dead), bool), ~self._activity.dead
        if alive.any():
            history = self._activity[alive]
            marked, recent = history.speech(_ABOVE_FLOOR), history[-history.count(_RECENT_SECONDS) :]
            is_quieter = recent.loudness().max() < history.loudness().max() - _QUIETER
            if is_quieter and recent.range() > _VOICE_RANGE:
                marked[-len(recent.dead) :] |= recent.speech(_ABOVE_FLOOR)
            speech[alive] = marked
        return speech

    def _until_quietest(self) -> Stretch:
        first, last = map(self._activity.count, _FORCED_CUT_SECONDS)
        loudness = self._activity.loudness()[self._start - self._frames :]
        quietest = np.convolve(loudness, np.ones(self._activity.count(_LEAST_SECONDS)), "same")[
            first:last
        ].argmin()
        return Stretch(self._start, self._start + first + int(quietest))
