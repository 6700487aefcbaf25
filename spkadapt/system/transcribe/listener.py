"""Streaming ASR with endpointing and incremental speaker adaptation."""

import weakref
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from spkadapt.core.arrays import F32, Array
from spkadapt.core.errors import require
from spkadapt.frontend.crosstalk import Crosstalk
from spkadapt.frontend.endpoints import Blocks, Status
from spkadapt.frontend.sources.source import Capability
from spkadapt.io.audio.formats import FULL_SCALE
from spkadapt.system.directory.system import System
from spkadapt.system.enrol.profiles import Profile
from spkadapt.system.recognise.language import SystemSource, as_system
from spkadapt.system.transcribe.live_channel import LiveChannel, LiveResult, Settings

PAUSE = 0.5
# Seconds without audio that end an utterance: in a pause, and within a word. Recorders send less often.
_STALL_IN_PAUSE, _STALL_IN_SPEECH = 1.0, 2.5
_warm: weakref.WeakSet[System] = weakref.WeakSet()


class Listener:
    """Streaming ASR: takes audio in pieces of any size, and gives each utterance's words when it ends.

    Args:
        system: A `System`, or its directory or name.
        profile: The `Profile` to start from, or one for each channel, by its index.
        rate: The audio's sample rate. By default it is the system's.
        channels: The audio's number of channels. Each that has speech of its own is a speaker.
        channel: The only channel to use, counted from 0.
        pause: The seconds of silence after which endpointing ends an utterance.
        adapt: Whether to adapt incrementally on what is recognised.
        method: The methods of that adaptation, as for `enrol`.
        partials: Whether to give partial results too, while an utterance goes on.
        is_live: If false, no work is done early for the sake of latency. The results are the same.

    Example:
        >>> import soundfile
        >>> samples, rate = soundfile.read("data/audio/test0001/test0001-001.wav", dtype="int16")
        >>> listener, results = spkadapt.Listener("system", rate=rate), []
        >>> for start in range(0, len(samples), 1600):
        ...     results += listener.feed(samples[start : start + 1600])
        >>> [result.is_final for result in results + listener.finish()]
        [True]
    """

    def __init__(
        self,
        system: SystemSource,
        profile: Profile | Mapping[int, Profile] | None = None,
        *,
        rate: int | None = None,
        channels: int = 1,
        channel: int | None = None,
        pause: float = PAUSE,
        adapt: bool = True,
        method: str = "default",
        partials: bool = False,
        is_live: bool = True,
    ) -> None:
        system = as_system(system)
        source = system.acoustics.front_end.source
        source.require(Capability.AUDIO, "streaming recognition")
        options = source.frames
        rate = options.rate if rate is None else rate
        require(1000 <= rate <= 768000 and channels > 0, "the audio's rate or channels are impossible")
        require(
            channel is None or 0 <= channel < channels,
            f"the audio has {channels} channel(s), so there is no channel {channel}",
        )
        require(0.05 <= pause <= 10, "the pause must be from 0.05 to 10 seconds")
        _ = system.search_graph, method == "default" or system.chain(method)
        self._channels, self._taken = channels, list(range(channels)) if channel is None else [channel]
        self._blocks = Blocks(rate, options.rate, len(self._taken))
        self._crosstalk = Crosstalk(options, channels) if len(self._taken) > 1 else None
        settings = Settings(system, method, rate, pause, adapt, partials, is_live)
        profiles = profile if isinstance(profile, Mapping) else dict.fromkeys(self._taken, profile)
        self._speakers = {
            index: LiveChannel(profiles.get(index), settings, index, self._crosstalk) for index in self._taken
        }
        self._held: list[LiveResult] = []
        self._first_profile, self._pause = profiles.get(self._taken[0]), pause
        self._odd_bytes, self._is_finished = b"", False
        if is_live and (system not in _warm or any(one and one.pronunciations for one in profiles.values())):
            self._speakers[self._taken[0]].warm_up()
            _warm.add(system)

    @property
    def profiles(self) -> dict[int, Profile]:
        """By channel, the voices that are known now. Of several channels, only those that have spoken."""
        for speaker in self._speakers.values() if self._is_finished else ():
            speaker.voice.learn(at_once=True)  # Only now, so that the last words did not wait for it.
        spoken = sorted(self._crosstalk.speakers) if self._crosstalk else self._taken
        return {index: profile for index in spoken if (profile := self._speakers[index].voice.profile)}

    @property
    def profile(self) -> Profile | None:
        """The voice as it is known now, or the best known of several; None until there is enough speech."""
        return max(self.profiles.values(), key=lambda profile: profile.seconds, default=self._first_profile)

    def feed(self, samples: Array | bytes) -> list[LiveResult]:
        """Take the next piece of audio.

        Args:
            samples: 16-bit little-endian bytes, or an array (time, or time x channels) of int16 or of floats
                within plus and minus one.

        Returns:
            A list of each `LiveResult` that this audio completes, which is often empty.

        Example:
            >>> spkadapt.Listener("system").feed(bytes(3200))
            []
        """
        require(not self._is_finished, "this listener has finished; make another, with its profile")
        blocks = self._blocks.feed(self._as_frames(samples)[:, self._taken])
        return [result for block in blocks for result in self._step(block)]

    def wait(self, seconds: float) -> list[LiveResult]:
        """Report that the audio has stalled. A long stall ends the utterance, and `feed` may still be called.

        Args:
            seconds: The time since audio last came.

        Returns:
            A list with the `LiveResult` of each utterance that the stall ends.

        Example:
            >>> import soundfile
            >>> samples, rate = soundfile.read("data/audio/test0001/test0001-001.wav", dtype="int16")
            >>> listener = spkadapt.Listener("system", rate=rate)
            >>> len(listener.feed(samples[: 3 * rate // 2])), len(listener.wait(3.0))
            (0, 1)
        """
        is_pausing = all(speaker.endpointer.is_pausing for speaker in self._speakers.values())
        if seconds < max(self._pause, _STALL_IN_PAUSE if is_pausing else _STALL_IN_SPEECH):
            return []
        return self._end_utterances()

    def finish(self) -> list[LiveResult]:
        """End the audio. From then on, `profile` is fitted to the speech that was not yet in it too.

        Returns:
            A list of each `LiveResult` that was still to come.

        Example:
            >>> import soundfile
            >>> samples, rate = soundfile.read("data/audio/test0001/test0001-001.wav", dtype="int16")
            >>> listener = spkadapt.Listener("system", rate=rate)
            >>> results = listener.feed(samples) + listener.finish()
            >>> len(results), listener.profile.seconds > 0
            (1, True)
        """
        if self._is_finished:
            return []
        self._is_finished = True
        blocks = self._blocks.feed(np.zeros((0, len(self._taken)), np.float32), is_last=True)
        return [result for block in blocks for result in self._step(block)] + self._end_utterances()

    def _as_frames(self, samples: Array | bytes) -> Array:
        if isinstance(samples, bytes | bytearray | memoryview):
            data = self._odd_bytes + bytes(samples)
            count = len(data) // (2 * self._channels) * self._channels
            samples, self._odd_bytes = (
                np.frombuffer(data, "<i2", count).reshape(-1, self._channels),
                data[2 * count :],
            )
        samples = np.asarray(samples)
        frames = samples[:, None] if samples.ndim == 1 else samples
        require(
            frames.shape[1:] == (self._channels,), f"the audio must be time x {self._channels} channel(s)"
        )
        if samples.dtype == np.int16:
            return frames.astype(np.float32)
        is_scaled = samples.dtype.kind == "f" and (np.abs(frames) < 8).all()
        require(is_scaled, "the samples must be bytes, int16, or floats within plus and minus one")
        return frames.astype(np.float32) * np.float32(FULL_SCALE)

    def _step(self, block: F32) -> list[LiveResult]:
        if self._crosstalk:
            self._crosstalk.add(block)
        speakers = zip(self._speakers.values(), block.T)
        return self._in_order([speaker.endpointer.step(samples) for speaker, samples in speakers])

    def _end_utterances(self) -> list[LiveResult]:
        return self._in_order([speaker.endpointer.finish() for speaker in self._speakers.values()])

    def _in_order(self, statuses: list[Status]) -> list[LiveResult]:
        """A final result waits for any utterance on another channel that began before it."""
        waiting = {result.channel for result in self._held}
        results = [
            result
            for (index, speaker), status in zip(self._speakers.items(), statuses)
            for result in speaker.results(status, may_show=index not in waiting)
        ]
        finals = sorted([*self._held, *(result for result in results if result.is_final)], key=_onset)
        starts = [speaker.talking_since for speaker in self._speakers.values()]
        earliest = min((start for start in starts if start is not None), default=np.inf)
        self._held = [final for final in finals if _onset(final) > earliest]
        reached = self._speakers[self._taken[0]].endpointer.seconds
        due = [replace(final, reached=reached) for final in finals if _onset(final) <= earliest]
        return due + [result for result in results if not result.is_final]


def _onset(result: LiveResult) -> float:
    return result.timed[0].start if result.timed else result.start
