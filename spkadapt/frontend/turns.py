"""Speaker turn segmentation by level and bandwidth, as when a guest speaks from afar or on the telephone.

Syllables stand out from the floor around them at any level, and room sound does not. They are joined into
bursts, and neighbouring bursts into turns for as long as they are alike.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from spkadapt.core.arrays import F32, F64, Mask
from spkadapt.core.parallel import once
from spkadapt.frontend.activity import Activity, highest, peak_of, runs, smoothed, voicing, widened
from spkadapt.frontend.bandwidth import spectrum_edge
from spkadapt.frontend.options import FrameOptions
from spkadapt.frontend.spectrum import Spectra

_SYLLABLE_SECONDS = 0.8  # The longest syllable. Whatever lasts longer is the floor.
_RISE, _PROMINENCE = 10.0, 14.0  # In dB above the floor: all of a syllable, and the top of a burst.
_PAUSE_SECONDS = 0.2  # Between two bursts.
_TOP_SECONDS = 0.08
_SENTENCE_SECONDS = 1.0  # Less speech says less of its level, and is more easily a breath or a knock.
_SENTENCE_STEP, _WORD_STEP = 12.0, 16.0  # In dB, between two turns.
_SENTENCE_VOICING, _WORD_VOICING = 0.15, 0.2
_TREBLE_STEP, _TREBLE_MARGIN = 15.0, 600.0  # A wider band has this many dB more, so many Hz past the edge.
_ROOM_SECONDS, _ROOM_MARGIN_SECONDS = 1.0, 0.5
_NEAR_PEAK = 10.0  # In dB. Any sound that is so loud may be speech.
_SWELL, _SWELL_NEAR_PEAK = 5.0, 20.0  # So may a fainter one that rises a little, like a voice in noise.


@dataclass(frozen=True, eq=False)
class _Speech:
    """A burst, or several that are joined: its frames, its `peak` in dB and the sum of its power spectra."""

    start: int
    end: int
    seconds: float
    peak: float
    power: F64
    options: FrameOptions

    @once
    def edge(self) -> float | None:
        """The frequency in Hz at which a narrow band ends."""
        return spectrum_edge(self.power, self.options, self.options.rate)

    def joined(self, later: "_Speech") -> "_Speech":
        """Merge two into one."""
        seconds, peak = self.seconds + later.seconds, max(self.peak, later.peak)
        return _Speech(self.start, later.end, seconds, peak, self.power + later.power, self.options)


class Bursts:
    """The runs of syllables in some frames."""

    def __init__(self, activity: Activity, spectra: Spectra, options: FrameOptions) -> None:
        self._activity, self._spectra, self._options = activity, spectra, options
        self._top, reach = activity.count(_TOP_SECONDS), activity.count(_PAUSE_SECONDS / 2)
        self._level = smoothed(activity.levels[:, 0], activity.count(0.02))
        rise = self._rise = self._level - _floor(self._level, activity.count(_SYLLABLE_SECONDS))
        self._bursts = []
        for start, end in runs(widened(rise > _RISE, reach)).tolist():
            if peak_of(rise[start:end], self._top) >= _PROMINENCE:
                first, last = (start + np.flatnonzero(rise[start:end] > _RISE)[[0, -1]]).tolist()
                self._bursts.append(self._burst(first, last + 1))

    def __len__(self) -> int:
        return len(self._bursts)

    def _burst(self, start: int, end: int) -> _Speech:
        power = self._spectra.power[start:end].sum(axis=0).astype(np.float64)
        peak = peak_of(self._level[start:end], self._top)
        return _Speech(start, end, (end - start) * self._activity.frame_seconds, peak, power, self._options)

    def _voicing(self, burst: _Speech) -> float:
        return peak_of(voicing(self._spectra[burst.start : burst.end], self._options), self._top)

    def _is_voiced(self, burst: _Speech) -> bool:
        least = _SENTENCE_VOICING if burst.seconds >= _SENTENCE_SECONDS else _WORD_VOICING
        return self._voicing(burst) > least

    def turn_starts(self) -> list[int]:
        """The frames at which turns start, from 0."""
        if len(self._turns(self._bursts)) < 2:  # This is the usual case, and it saves the search for pitch.
            return [0]
        turns = self._turns([burst for burst in self._bursts if self._is_voiced(burst)])
        return [0, *(self._boundary(one.end, other.start) for one, other in itertools.pairwise(turns))]

    def _turns(self, bursts: list[_Speech]) -> list[_Speech]:
        """Agglomerative clustering of neighbours."""
        turns = list(bursts)
        distances = [self._distance(*pair) for pair in itertools.pairwise(turns)]
        while distances and min(distances) < 1:
            place = int(np.argmin(distances))
            turns[place : place + 2] = [turns[place].joined(turns[place + 1])]
            first = max(place - 1, 0)
            pairs = itertools.pairwise(turns[first : place + 2])
            distances[first : place + 2] = [self._distance(*pair) for pair in pairs]
        return turns

    def _distance(self, one: _Speech, other: _Speech) -> float:
        """How unlike two runs of speech are. From 1 up, they are different turns."""
        quieter = min(one, other, key=lambda speech: speech.peak)
        step = _SENTENCE_STEP if quieter.seconds >= _SENTENCE_SECONDS else _WORD_STEP
        treble = max(self._extra_treble(one, other), self._extra_treble(other, one))
        return max(abs(one.peak - other.peak) / step, treble / _TREBLE_STEP)

    def _extra_treble(self, narrow: _Speech, wide: _Speech) -> float:
        """In dB, what `wide` has beyond the edge of `narrow`; 0 unless that alone has an edge."""
        options, edge = self._options, narrow.edge
        if edge is None or wide.edge is not None:
            return 0.0
        beyond = np.arange(options.num_bins) * options.rate / options.fft_size > edge + _TREBLE_MARGIN
        if not beyond.any():
            return 0.0
        less, more = (np.median(speech.power[beyond]) / speech.power.sum() for speech in (narrow, wide))
        return float(10 * np.log10((more + 1e-30) / (less + 1e-30)))

    def _boundary(self, start: int, end: int) -> int:
        """The middle of a gap, unless that would leave the quieter turn with the other's background."""
        loudness = self._activity.loudness()[start:end]
        quietest = start + np.flatnonzero(loudness <= loudness.min() + _RISE / 2)
        return int(quietest[np.abs(quietest - (start + end) / 2).argmin()])

    def room_sound(self) -> Mask:
        """Long stretches, steady or not, that are quieter than the speech and hold no voice."""
        room = self._far_from([], peak_of(self._level, self._top))
        if not room.any():  # This is the usual case, and it saves the search for pitch.
            return room
        voiced = [burst for burst in self._bursts if self._voicing(burst) > _SENTENCE_VOICING]
        if not voiced:  # The peak may be a bang's, and then says nothing of the speech.
            return np.zeros_like(room)
        return self._far_from(voiced, max(burst.peak for burst in voiced))

    def _far_from(self, bursts: list[_Speech], peak: float) -> Mask:
        """Long stretches with none of these bursts, and no sound near this peak."""
        depth, count = peak - self._level, self._activity.count
        speech = (depth < _NEAR_PEAK) | ((depth < _SWELL_NEAR_PEAK) & (self._rise > _SWELL))
        for burst in bursts:
            speech[burst.start : burst.end] = True
        far = np.zeros_like(speech)
        for start, end in runs(~widened(speech, count(_ROOM_MARGIN_SECONDS))):
            far[start:end] = end - start >= count(_ROOM_SECONDS)
        return far


def _floor(level: F32, width: int) -> F32:
    """The level without its bumps of under `width` frames: a morphological opening."""
    return highest(-highest(-np.pad(level, width - 1, "edge"), width), width)
