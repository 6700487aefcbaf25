"""Puts decoded sound where its timestamps say, so that times are those that a player shows."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from spkadapt.core.arrays import F32
from spkadapt.io.audio.framing import DAMAGED

CLOCK_JUMPS = "has a jump in its timestamps, after which times may differ from a player's"
_TOLERANCE = 0.04  # Seconds. Rounding and a codec's delay move a timestamp by less.
_LOOKAHEAD = 1.0  # Seconds for which a shift must last, or it is jitter.
_LONGEST_OVERLAP = 2.0  # Seconds. A clock that goes back further was reset.
_LONGEST_BROADCAST_GAP = 10.0  # Seconds. FFmpeg, too, takes more for a change of clock.
_QUIET = 0.01  # Of the greatest power nearby.
# Gaps are filled with so many samples in all, and so many more for each sample of sound.
_FREE_SILENCE, _EARNED_SILENCE = 1 << 27, 20
_PIECE, _MOST_AHEAD = 1 << 16, 100  # Samples, and frames.
_BROADCAST_FORMATS = ("mpegts", "mpeg")  # Their clock may be reset at any point.
_GAPLESS_FORMATS = ("flac", "asf")  # Unless there is video, only damage leaves a gap in them.


class Frame(NamedTuple):
    """Samples (time x channels), and their `time` in seconds from the file's start if it gives one.

    `pictured` is how many seconds of video have run by then.
    """

    samples: F32
    rate: int
    time: float | None
    pictured: float = 0.0


def silence(seconds: float, rate: int, channels: int) -> Iterator[tuple[F32, int]]:
    """Pieces of zeros, each with its rate."""
    count, step = round(seconds * rate), max(_PIECE // channels, 1)
    for start in range(0, count, step):
        yield np.zeros((min(count - start, step), channels), np.float32), rate


def on_timeline(frames: Iterable[Frame], demuxer: str, faults: set[str]) -> Iterator[tuple[F32, int]]:
    """The frames' samples and rates, with silence in gaps. An overlap is taken out of the next pauses."""
    shift, allowance = 0.0, float(_FREE_SILENCE)  # `shift` is the part of the lag that is dealt with.
    elapsed, is_overlapping, is_broadcast = 0.0, False, demuxer in _BROADCAST_FORMATS
    lagging = _with_lags(frames)
    window: deque[tuple[Frame, float | None]] = deque()
    while current := (window.popleft() if window else next(lagging, None)):
        (samples, rate, _, pictured), lag = current
        per_second = rate * samples.shape[1]
        allowance += _EARNED_SILENCE * samples.size
        if lag is not None and (is_overlapping or abs(lag - shift) > _TOLERANCE):
            _look_ahead(window, lagging)
            lags = [lag, *(later for _, later in window if later is not None)]
            # Only a shift that the next frames share counts, unless their clock is a new one.
            lasting = [later for later in lags if later > shift - _LONGEST_OVERLAP] or lags
            gap, overlap = min(lasting) - shift, shift - max(lags)
            unpictured = max(gap - max(pictured - elapsed, 0), 0)  # Sound may pause while video goes on.
            is_overlapping = overlap > (0 if is_overlapping else _TOLERANCE)
            if is_broadcast and (unpictured > _LONGEST_BROADCAST_GAP or overlap > _LONGEST_OVERLAP):
                shift, is_overlapping = lag, False
            elif unpictured * per_second > allowance or overlap > _LONGEST_OVERLAP:
                shift, is_overlapping = lag, False
                faults.add(CLOCK_JUMPS)
            elif gap > _TOLERANCE:
                yield from silence(gap, rate, samples.shape[1])
                shift, elapsed, allowance = shift + gap, elapsed + gap, allowance - unpictured * per_second
                if demuxer in _GAPLESS_FORMATS and not pictured:
                    faults.add(DAMAGED)
            elif is_overlapping and _is_pause(samples, [frame.samples for frame, _ in window]):
                dropped = min(math.ceil(overlap * rate), len(samples))
                samples, shift = samples[dropped:], shift - dropped / rate
                is_overlapping = not len(samples)
        elapsed += len(samples) / rate
        yield samples, rate


def _with_lags(frames: Iterable[Frame]) -> Iterator[tuple[Frame, float | None]]:
    """A frame's lag is its time less the length of all the sound before it."""
    elapsed = 0.0
    for frame in frames:
        yield frame, None if frame.time is None else frame.time - elapsed
        elapsed += len(frame.samples) / frame.rate


def _look_ahead(
    window: deque[tuple[Frame, float | None]], rest: Iterator[tuple[Frame, float | None]]
) -> None:
    seconds = sum(len(frame.samples) / frame.rate for frame, _ in window)
    while seconds < _LOOKAHEAD and len(window) < _MOST_AHEAD and (later := next(rest, None)):
        window.append(later)
        seconds += len(later[0].samples) / later[0].rate


def _is_pause(samples: F32, ahead: list[F32]) -> bool:
    powers = [part.var() for part in ahead]
    return bool(powers and samples.var() <= max(min(powers), _QUIET * max(powers)))
