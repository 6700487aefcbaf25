"""Segmentation, voice activity detection and normalisation of utterances, shared by every job."""

import itertools
import logging
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spkadapt.core.arrays import F32, Mask
from spkadapt.core.errors import UtteranceError
from spkadapt.core.tally import Tally
from spkadapt.frontend.gain import at_ordinary_level
from spkadapt.frontend.music import music_mask, without_music
from spkadapt.frontend.segments import (
    LONGEST_SECONDS,
    Segment,
    levelled_segment,
    read_segments,
    trimmed,
    whole_segment,
)
from spkadapt.frontend.sources.source import AudioSource
from spkadapt.io.audio.recording import Audio
from spkadapt.io.data.datadir import AudioReader, Utterance
from spkadapt.system.directory.system import System
from spkadapt.system.prepare.normalisation import SpeechMean
from spkadapt.system.prepare.prepared_speech import ConditionedSpeech, PreparedSpeech

log = logging.getLogger("spkadapt")
NO_SPEECH = "holds no speech, only silence, noise or music"
# In dB, what voice activity detection asks for. Faint speech is worth decoding, but would teach only noise.
SWING_TO_DECODE, SWING_TO_ENROL = 4.0, 8.0
SWING_OF_CLEAR_SPEECH = 15.0  # Streets, wind and crowds vary by less.
# Of a long recording, this much is normalised and adapted on together, and is all that is held in memory.
BATCH_SECONDS = 60.0
ADAPTED_SECONDS = 900.0  # The same of a speaker's many utterances, when the system adapts to them as one.
_LIVE = Utterance("speech", "", "-")


class Batch(NamedTuple):
    """Segments in order, and those of them that hold speech."""

    segments: list[Segment]
    spoken: list[Segment]


class Preparation:
    """Takes speech as Kaldi does: utterances are whole, and normalised on all of their speaker's frames."""

    def __init__(self, system: System) -> None:
        self._system, self._source = system, system.acoustics.front_end.source

    @staticmethod
    def of(system: System, cuts_turns: bool = True) -> "Preparation":
        """The system's choice. Stored features have no audio to condition."""
        has_audio = isinstance(system.acoustics.front_end.source, AudioSource)
        if has_audio and system.settings.enrolment.condition_audio:
            return Conditioning(system, cuts_turns)
        return Preparation(system)

    def segments(
        self, utterance: Utterance, reader: AudioReader, is_whole: bool = False
    ) -> Iterator[Segment]:
        """An utterance's segments; only one if it `is_whole`. Raises UtteranceError if it is unusable."""
        if isinstance(self._source, AudioSource):
            yield whole_segment(utterance, reader.read(utterance), self._source)
        else:
            yield Segment.of(self._source.read(utterance, reader))

    def holds_speech(self, segment: Segment, swing: float) -> bool:
        """Whether to go on with a segment."""
        return True

    def speech(
        self, segments: Sequence[Segment], tally: Tally, prior: SpeechMean | None = None
    ) -> PreparedSpeech:
        """One speaker's segments, normalised together. `prior` is from the speaker's profile."""
        return PreparedSpeech(self._system, segments, tally)

    def live(self, samples: F32, rate: int, start: float = 0.0, by_turn: bool = False) -> Segment:
        """All frames of some samples of a stream, from `start` seconds. Any gain may be set `by_turn`."""
        assert isinstance(self._source, AudioSource)
        return whole_segment(_LIVE, Audio(samples[:, None], rate), self._source, start)

    def trimmed(self, segment: Segment) -> Segment:
        """A live segment without the frames that recognition does not need."""
        return segment

    def music(self, samples: F32) -> Mask:
        """Which samples of a stream, at the system's rate, to leave out as music."""
        return np.zeros(len(samples), bool)

    def _together(self, seconds: float) -> float:
        return math.inf

    def batches(
        self, utterances: Iterable[Utterance], tally: Tally, together: float = BATCH_SECONDS
    ) -> Iterator[Batch]:
        """One speaker's utterances, about `together` seconds at a time, or less within a long recording.

        An utterance that turns out to be unusable is skipped, and then has no last segment.
        """
        reader = AudioReader()
        segments = (self._usable(utterance, reader, tally, False) for utterance in utterances)
        return self._batches(
            itertools.chain.from_iterable(segments), self._together(together), SWING_TO_DECODE
        )

    def to_enrol(
        self, utterances: Iterable[Utterance], supervised: bool, tally: Tally, prior: SpeechMean | None = None
    ) -> PreparedSpeech:
        """Utterances without speech are skipped. Of a long one without a transcript, the start is enough."""
        reader, chosen = AudioReader(), []
        for utterance in utterances:
            segments = self._usable(utterance, reader, tally, supervised and utterance.words is not None)
            for batch, spoken in self._batches(segments, math.inf, SWING_TO_ENROL):
                chosen += spoken
                if spoken and not batch[-1].is_last:
                    seconds = batch[-1].span.stop * batch[-1].options.frame_seconds
                    log.info("%s is long, so only its first %.0f s are learnt from", utterance.key, seconds)
                if spoken:
                    break
                if batch[-1].is_last:
                    tally.skip(utterance.key, f"it {NO_SPEECH}")
        return self.speech(chosen, tally, prior)

    def _usable(
        self, utterance: Utterance, reader: AudioReader, tally: Tally, is_whole: bool
    ) -> Iterator[Segment]:
        try:
            yield from self.segments(utterance, reader, is_whole)
        except UtteranceError as error:
            tally.skip(utterance.key, error)

    def _batches(self, segments: Iterable[Segment], together: float, swing: float) -> Iterator[Batch]:
        batch, seconds = Batch([], []), 0.0
        for segment in segments:
            batch.segments.append(segment)
            if self.holds_speech(segment, swing):
                batch.spoken.append(segment)
            seconds += len(segment.frames) * segment.options.frame_seconds
            if seconds >= (together if segment.is_last else BATCH_SECONDS):
                yield batch
                batch, seconds = Batch([], []), 0.0
        if batch.segments:
            yield batch


class Conditioning(Preparation):
    """Takes recordings as people make them, as docs/recordings.md describes.

    Unless it `cuts_turns`, a short recording stays one segment even where its level or bandwidth changes.
    """

    _source: AudioSource

    def __init__(self, system: System, cuts_turns: bool = True) -> None:
        super().__init__(system)
        self._cuts_turns = cuts_turns
        self._ignores_gain = system.acoustics.front_end.subtracts_mean or self._source.ignores_gain

    def segments(
        self, utterance: Utterance, reader: AudioReader, is_whole: bool = False
    ) -> Iterator[Segment]:
        blocks = without_music(reader.stream(utterance), utterance.key, self._source.frames.channel)
        # A recording that runs beside this one would not get the same gain.
        levelled = self._ignores_gain and not (utterance.clean_audio or utterance.noise_audio)
        longest = math.inf if is_whole else LONGEST_SECONDS
        return read_segments(
            utterance, blocks, self._source, longest, levelled, self._cuts_turns and not is_whole
        )

    def holds_speech(self, segment: Segment, swing: float) -> bool:
        return segment.has_speech(swing, segment.is_whole)

    def speech(
        self, segments: Sequence[Segment], tally: Tally, prior: SpeechMean | None = None
    ) -> PreparedSpeech:
        return ConditionedSpeech(self._system, segments, tally, prior)

    def live(self, samples: F32, rate: int, start: float = 0.0, by_turn: bool = False) -> Segment:
        if by_turn and self._ignores_gain:
            return levelled_segment(_LIVE, Audio(samples[:, None], rate), self._source, start)
        return super().live(at_ordinary_level(samples, rate) if self._ignores_gain else samples, rate, start)

    def trimmed(self, segment: Segment) -> Segment:
        return trimmed(segment)

    def music(self, samples: F32) -> Mask:
        return music_mask(samples, self._source.frames.rate)

    def _together(self, seconds: float) -> float:
        return seconds
