"""Channel selection: choosing by voice activity which channels to recognise, without losing a speaker."""

import functools
import itertools
import logging
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from spkadapt.core.errors import UtteranceError, require
from spkadapt.core.tally import Tally
from spkadapt.frontend.channels import Channel, distinct_channels
from spkadapt.frontend.sources.source import Capability
from spkadapt.io.audio.recording import Audio
from spkadapt.io.audio.signals import Signal, Spool
from spkadapt.io.data.datadir import AudioReader, Utterance
from spkadapt.system.directory.system import System
from spkadapt.system.prepare.preparation import SWING_OF_CLEAR_SPEECH, SWING_TO_ENROL, Conditioning

log = logging.getLogger("spkadapt")


def on_channel(name: str, channel: int) -> str:
    """The name of one channel's part of an utterance, or of a speaker's recordings."""
    return f"{name}-channel{channel}"


def speaker_without_channel(name: str) -> str:
    """The reverse of `on_channel`. Any other name stays as it is."""
    return re.sub(r"-channel\d+$", "", name)


@dataclass(frozen=True)
class Conversation:
    """An utterance whose channels hold different speech. Each of its `sides` has one, without crosstalk."""

    utterance: Utterance
    sides: dict[int, Utterance]


class Channels:
    """Opens the sound `track` of utterances, and takes their `channel` or else those that hold speech.

    Both count from 0. If the system was trained on one channel, that is taken where a recording has it.
    """

    def __init__(self, system: System, channel: int | None = None, track: int | None = None) -> None:
        for name, value in (("channel", channel), ("track", track)):
            is_index = isinstance(value, int | np.integer) and value >= 0
            require(value is None or is_index, f"the {name} is a number, counted from 0, not {value!r}")
        source = system.acoustics.front_end.source
        if (channel, track) != (None, None):
            source.require(Capability.AUDIO, "choosing a channel or a sound track")
        self._system, self._frames, self._channel, self._track = system, source.frames, channel, track
        self.has_audio = Capability.AUDIO in source.capabilities

    def monologues(
        self, utterances: Iterable[Utterance], conversations: list[Conversation], tally: Tally
    ) -> Iterator[Utterance]:
        """The utterances with one speaker, each as one channel. The others are added to `conversations`."""
        reader = AudioReader(self._track)
        for utterance in utterances:
            try:
                signals = self._signals(utterance, reader)
            except UtteranceError as error:
                tally.skip(utterance.key, error)
                continue
            if len(signals) == 1:
                yield replace(utterance, signal=next(iter(signals.values())))
                continue
            sides = {
                channel: replace(utterance, speaker=on_channel(utterance.speaker, channel), signal=signal)
                for channel, signal in signals.items()
            }
            conversations.append(Conversation(utterance, sides))

    def mixed(self, utterances: Iterable[Utterance]) -> list[Utterance]:
        """The utterances with all their speakers on one channel, as one text has all their words."""
        reader = AudioReader(self._track)

        def blocks(utterance: Utterance) -> Iterator[Audio]:
            signals = self._signals(utterance, reader)
            if len(signals) == 1:
                return next(iter(signals.values())).blocks()
            log.info("%s: the text is aligned to all of them; --channel takes only one", utterance.key)
            return _mixed(list(signals.values()))

        return [replace(u, signal=Signal(functools.partial(blocks, u))) for u in utterances]

    def signals(self, recording: Utterance) -> dict[int, Signal]:
        """The chosen channel, or each that has speech of its own, without crosstalk. Read each only once."""
        return self._signals(recording, AudioReader(self._track))

    def whole(self, recording: Utterance, channel: int | None) -> Signal:
        """The `channel` that a segment names; with None, what `mixed` gives."""
        if channel is None:
            return cast(Signal, self.mixed([recording])[0].signal)
        if self._channel not in (None, channel):
            raise UtteranceError(f"its segment is on channel {channel}, not {self._channel}")
        return Signal(lambda: _one_channel(AudioReader(self._track).stream(recording), channel))

    def _signals(self, utterance: Utterance, reader: AudioReader) -> dict[int, Signal]:
        """By channel. A recording with no choice to make is not read twice."""
        if not self.has_audio:
            return {0: Signal(functools.partial(reader.stream, utterance))}
        if self._channel is not None and utterance.channel is not None:
            if self._channel != utterance.channel:
                raise UtteranceError(f"its segment is on channel {utterance.channel}, not {self._channel}")
            return {self._channel: Signal(functools.partial(reader.stream, utterance))}
        rest = reader.stream(utterance)
        first = next(rest)
        blocks: Iterator[Audio] = itertools.chain([first], rest)
        chosen, count = self._channel, first.samples.shape[1]
        if chosen is None and count == 1:
            chosen = 0
        elif chosen is None and 0 <= self._frames.channel < count:
            chosen = self._frames.channel
        if chosen is not None:
            return {chosen: Signal(lambda: _one_channel(blocks, chosen))}
        if utterance.signal or utterance.is_segment or os.path.isfile(utterance.audio):
            recording = Signal(functools.partial(reader.stream, utterance))
        else:
            recording = Spool(blocks).cut()
            blocks = recording.blocks()
        return self._with_speech(utterance, recording, distinct_channels(blocks))

    def _with_speech(
        self, utterance: Utterance, recording: Signal, channels: list[Channel]
    ) -> dict[int, Signal]:
        def alone(channel: Channel) -> Signal:
            return Signal(lambda: channel.without_crosstalk(recording.blocks()))

        def holds_speech(channel: Channel, swing: float) -> bool:
            side = replace(utterance, key=on_channel(utterance.key, channel.index), signal=alone(channel))
            return any(p.has_speech(swing) for p in Conditioning(self._system).segments(side, AudioReader()))

        spoken = channels
        if len(channels) > 1:
            swings = SWING_OF_CLEAR_SPEECH, SWING_TO_ENROL
            tries = ([channel for channel in channels if holds_speech(channel, swing)] for swing in swings)
            spoken = next(filter(None, tries), channels[:1])
        for other in (channel.index for channel in channels if channel not in spoken):
            log.info(
                "%s: channel %d seems to hold no speech of its own, and is left out; --channel=%d insists",
                *(utterance.key, other, other),
            )
        if len(spoken) == 1:
            return {spoken[0].index: Signal(lambda: _one_channel(recording.blocks(), spoken[0].index))}
        signals = {channel.index: alone(channel) for channel in sorted(spoken, key=lambda c: c.index)}
        log.info("%s: channels %s hold different speech", utterance.key, " and ".join(map(str, signals)))
        return signals


def _one_channel(blocks: Iterable[Audio], channel: int) -> Iterator[Audio]:
    return (Audio(block.channel(channel)[:, None], block.rate) for block in blocks)


def _mixed(signals: list[Signal]) -> Iterator[Audio]:
    """The sum, with each brought to the level of the loudest."""
    peaks = np.array([max(map(_loudest_tenth, signal.blocks())) for signal in signals])
    gains = (peaks.max() / peaks).astype(np.float32)
    for blocks in zip(*(signal.blocks() for signal in signals)):
        yield Audio(np.hstack([block.samples for block in blocks]) @ gains[:, None], blocks[0].rate)


def _loudest_tenth(block: Audio) -> float:
    """The amplitude of the loudest tenth of a second, which a click does not set."""
    size = block.rate // 10
    tenths = np.pad(block.samples[:, 0], (0, -len(block.samples) % size)).reshape(-1, size)
    return float(tenths.std(axis=1).max(initial=1e-6))
