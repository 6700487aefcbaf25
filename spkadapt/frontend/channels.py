"""Channel selection and crosstalk detection: which channels of a recording only copy another's sound.

Channels are compared by how their bands rise and fall, which a gain, a filter, a delay and a room all keep.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from spkadapt.core.arrays import F32, Array, Mask
from spkadapt.frontend.activity import smoothed
from spkadapt.io.audio.recording import Audio

_FRAME_SECONDS = 0.02
_BAND_EDGES = np.geomspace(400, 4100, 25) - 300  # In Hz: about as the mel scale, within a telephone's band.
_REACH = 20  # Frames on each side over which two channels are compared.
_LONGEST_DELAY = 50  # Frames. A telephone line's echo comes sooner.
_LEAST_FRAMES = 10  # The shortest sound that could be a word.
_DYNAMIC_RANGE, _LOUD = 60.0, 25.0  # In dB below a channel's peak: digital silence, and the weakest syllable.
_ABOVE_FLOOR = 6.0
_SAME, _ALIKE = 0.8, 0.45  # Unrelated speech almost never reaches the first correlation, seldom the second.
_APART = 12.0  # In dB. Two speakers' microphones differ by more in how they share out their voices.


@dataclass(frozen=True, eq=False)
class Channel:
    """A channel's `index`, and the frames of `hop` samples in which it has only another's `crosstalk`."""

    index: int
    crosstalk: Mask
    hop: int

    def without_crosstalk(self, blocks: Iterable[Audio]) -> Iterator[Audio]:
        """This channel of the recording, with digital silence in place of the crosstalk."""
        position = 0
        for block in blocks:
            frames = (position + np.arange(len(block.samples))) // self.hop
            kept = ~self.crosstalk.take(frames, mode="clip")
            position += len(frames)
            yield Audio((block.channel(self.index) * kept)[:, None], block.rate)


class _Envelope:
    """One channel's band powers (frames x bands), and the levels derived from them, in dB."""

    def __init__(self, power: F32) -> None:
        total = power.sum(axis=1) + np.float32(1e-20)
        self.peak = float(_decibels(np.sort(total)[-min(_LEAST_FRAMES // 2, len(total))]))
        silence = np.float32(10 ** ((self.peak - _DYNAMIC_RANGE) / 10))
        self.floor = float(_decibels(np.quantile(smoothed(total, 1), 0.1) + silence))
        self.sounding = _decibels(smoothed(total, 1)) > max(self.floor + _ABOVE_FLOOR, self.peak - _LOUD)
        self.level = _decibels(smoothed(total, _REACH) + silence)
        # A root, where a logarithm would let the pauses' noise decide.
        self.loudness = (power / (power.mean(axis=0) + silence)) ** np.float32(0.3)
        self.change = self.loudness - smoothed(self.loudness, _REACH)
        self.variance = smoothed(np.square(self.change).sum(axis=1), _REACH) + np.float32(1e-9)


class _Likeness(NamedTuple):
    """How like another channel, delayed by `delay` frames, each frame of one channel is."""

    delay: int
    correlation: Array
    balance: Array  # By how many dB it is the louder.
    sounding: Mask  # In either.


def distinct_channels(blocks: Iterable[Audio]) -> list[Channel]:
    """The channels with a changing sound that no other has better. The clearest is first, and always there.

    Whether that sound is speech is for voice activity detection to say.
    """
    powers, hop = _band_powers(blocks)
    envelopes = [_Envelope(power) for power in powers]
    ranges = np.array([envelope.peak - envelope.floor for envelope in envelopes])
    # Of channels that are about equally clear, the loudest.
    order = sorted(range(len(ranges)), key=lambda c: (-min(ranges[c], ranges.max() - 3), -envelopes[c].peak))
    crosstalk: dict[int, Mask] = {}

    def sounds(index: int, muted: Mask) -> bool:
        return _has_run(envelopes[index].sounding & ~muted, _LEAST_FRAMES)

    for index in order:
        muted, ceded = np.zeros(powers.shape[1], bool), {}
        for other in crosstalk:
            in_this, ceded[other] = _crosstalk(envelopes[index], envelopes[other])
            muted |= in_this & ~crosstalk[other]
        if not crosstalk or sounds(index, muted):
            crosstalk = {other: crosstalk[other] | (ceded[other] & ~muted) for other in crosstalk}
            crosstalk[index] = muted
    kept = [index for index, muted in crosstalk.items() if sounds(index, muted)] or order[:1]
    return [Channel(index, crosstalk[index], hop) for index in kept]


def _band_powers(blocks: Iterable[Audio]) -> tuple[F32, int]:
    """The power of each channel, frame and band; and the samples from one frame to the next."""
    parts, waiting, hop = [], None, 1
    for block in blocks:
        hop = round(_FRAME_SECONDS * block.rate)
        if waiting is None:
            waiting = np.zeros((block.samples.shape[1], hop // 2), np.float32)
        waiting = np.hstack([waiting, block.samples.T])
        if waiting.shape[1] >= 2 * hop:
            parts.append(_frame_powers(waiting, hop, block.rate))
            waiting = waiting[:, parts[-1].shape[1] * hop :]
    assert waiting is not None
    parts.append(_frame_powers(np.pad(waiting, ((0, 0), (0, 2 * hop - waiting.shape[1]))), hop, block.rate))
    return np.concatenate(parts, axis=1), hop


def _frame_powers(samples: F32, hop: int, rate: int) -> F32:
    frames = sliding_window_view(samples, 2 * hop, axis=1)[:, ::hop] * np.hanning(2 * hop).astype(np.float32)
    edges = np.unique(np.clip(np.rint(_BAND_EDGES * 2 * hop / rate).astype(int), 0, hop))
    spectra = np.fft.rfft(frames)[..., : edges[-1]]
    return np.add.reduceat(np.square(spectra.real) + np.square(spectra.imag), edges[:-1], axis=2)


def _crosstalk(first: _Envelope, second: _Envelope) -> tuple[Mask, Mask]:
    """The frames in which each of two channels has only the other's crosstalk. Ties go to the second."""
    likenesses = [_likeness(first, second, delay) for delay in _delays(first, second)]
    shared = [one.sounding & (one.correlation > (_SAME + _ALIKE) / 2) for one in likenesses]
    balances = np.sort(np.concatenate([one.balance[mask] for one, mask in zip(likenesses, shared)]))
    in_first, in_second = np.zeros((2, len(first.level)), bool)
    if len(balances) < _LEAST_FRAMES:
        return in_first, in_second
    low, high = balances[[_LEAST_FRAMES // 2, -_LEAST_FRAMES // 2]]
    if high - low > _APART:  # Off the middle, where a third voice that is panned to the centre would be.
        divide, near = low + 0.6 * (high - low), min((high - low) / 4, _APART)
    else:  # They share one sound, which belongs where it stands further above the noise.
        divide = -np.inf if np.median(balances) > first.floor - second.floor + 3 else np.inf
        near = _APART
    for one in likenesses:
        same, alike = one.correlation > _SAME, one.correlation > _ALIKE
        # Noise and echoes hide the likeness here and there, even if one channel has all of the other.
        if np.isinf(divide) and alike[(second if divide > 0 else first).sounding].mean() > 0.75:
            alike[:] = True
        in_first |= (one.balance < divide) & (same | (alike & (one.balance < low + near)))
        ceded = (one.balance >= divide) & (same | (alike & (one.balance > high - near)))
        in_second |= _delayed(ceded, -one.delay)
    return _mostly(in_first), _mostly(in_second)


def _delays(first: _Envelope, second: _Envelope) -> list[int]:
    """By how many frames the first lags behind the second; and the other way, if there is an echo too."""
    one, other = (np.diff(e.loudness, axis=0, prepend=e.loudness[:1]) for e in (first, second))
    count = len(one)
    delays = np.arange(-min(_LONGEST_DELAY, count // 2), min(_LONGEST_DELAY, count // 2) + 1)
    overlaps = (
        (one[max(d, 0) :][: count - abs(d)], other[max(-d, 0) :][: count - abs(d)]) for d in delays.tolist()
    )
    matches = np.array([np.vdot(*pair) for pair in overlaps])
    best = int(delays[matches.argmax()])
    opposite = np.where(delays * best < 0, matches, -np.inf)
    return [best, int(delays[opposite.argmax()])] if opposite.max() > matches.max() / 4 else [best]


def _likeness(first: _Envelope, second: _Envelope, delay: int) -> _Likeness:
    covariance = smoothed(np.einsum("tb,tb->t", first.change, _delayed(second.change, delay)), _REACH)
    return _Likeness(
        delay,
        covariance / np.sqrt(first.variance * _delayed(second.variance, delay)),
        first.level - _delayed(second.level, delay),
        first.sounding | _delayed(second.sounding, delay),
    )


def _delayed(values: Array, frames: int) -> Array:
    return values.take(np.arange(len(values)) - frames, axis=0, mode="clip")


def _mostly(mask: Mask) -> Mask:
    return smoothed(mask, _LEAST_FRAMES) > 0.5


def _has_run(mask: Mask, length: int) -> bool:
    return bool((smoothed(mask, length // 2) > 0.75).any())


def _decibels(power: Array | np.floating) -> Array:
    return 10 * np.log10(np.maximum(power, 1e-30))
