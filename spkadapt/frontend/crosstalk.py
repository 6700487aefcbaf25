"""Streaming crosstalk detection: which channels have a sound of their own, judged on the latest seconds."""

import numpy as np

from spkadapt.core.arrays import F32, Mask
from spkadapt.frontend.channels import Channel, distinct_channels
from spkadapt.frontend.endpoints import LONGEST_SECONDS, Stretch
from spkadapt.frontend.options import FrameOptions
from spkadapt.io.audio.recording import Audio

_HISTORY_SECONDS = LONGEST_SECONDS + 5
_GLANCE_SECONDS, _GLANCE_EVERY = 4.0, 0.5
_INCUMBENT_GAIN = 1.4  # Of equally good copies, the one that has been recognised stays the louder.


class Crosstalk:
    """A frame is judged once, for all channels together, so that no sound is kept twice or not at all.

    `speakers` is for the caller to fill, with the channels that have given words.
    """

    def __init__(self, options: FrameOptions, channels: int) -> None:
        self.speakers: set[int] = set()
        self._rate, self._shift, self._channels = options.rate, options.shift_size, channels
        self._blocks: list[F32] = []
        self._samples = self._settled = 0  # Of all the audio; and the frames before which `_muted` ends.
        self._muted = np.zeros((channels, 0), bool)
        self._glanced, self._leading = -np.inf, set[int]()

    def add(self, block: F32) -> None:
        """Take the next block (time x channels)."""
        self._blocks.append(block)
        self._samples += len(block)
        del self._blocks[: -round(_HISTORY_SECONDS * self._rate / len(self._blocks[0]))]

    def leading(self) -> set[int]:
        """The channels that seem to have a sound of their own just now. This is provisional."""
        if self._samples - self._glanced >= _GLANCE_EVERY * self._rate:
            channels, _ = self._judge(_GLANCE_SECONDS)
            recent = round(_GLANCE_EVERY * self._rate / channels[0].hop)
            self._leading = {one.index for one in channels if one.crosstalk[-recent:].mean() < 0.5}
            self._glanced = self._samples
        return self._leading

    def muted(self, channel: int, stretch: Stretch) -> Mask:
        """For each frame of a recent stretch, whether the channel has nothing of its own there."""
        if stretch.end > self._settled:
            kept = round(_HISTORY_SECONDS * self._rate / self._shift)
            frames = np.arange(max(self._settled, stretch.end - kept), stretch.end)
            channels, origin = self._judge(_HISTORY_SECONDS)
            muted = np.ones((self._channels, len(frames)), bool)
            for one in channels:
                places = (frames * self._shift - origin) // one.hop
                muted[one.index] = one.crosstalk.take(places, mode="clip") if len(channels) > 1 else False
            self._muted, self._settled = np.hstack([self._muted, muted])[:, -kept:], stretch.end
        first = self._settled - self._muted.shape[1]
        return self._muted[channel].take(np.arange(*stretch) - first, mode="clip")

    def _judge(self, seconds: float) -> tuple[list[Channel], int]:
        """The distinct channels of the latest audio, and the sample at which that starts."""
        samples = np.concatenate(self._blocks)[-round(seconds * self._rate) :]
        samples[:, list(self.speakers)] *= _INCUMBENT_GAIN
        return distinct_channels([Audio(samples, self._rate)]), self._samples - len(samples)
