"""A speaker's utterances as a system recognises them, whatever way they were recorded."""

import logging
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from spkadapt.core.arrays import F32, Array, Mask
from spkadapt.core.errors import UtteranceError
from spkadapt.core.tally import Tally
from spkadapt.frontend.activity import has_speech
from spkadapt.frontend.bandwidth import missing_directions, upper_edge
from spkadapt.frontend.music import without_music
from spkadapt.frontend.pipeline import Views
from spkadapt.frontend.segments import LONGEST_SECONDS, Segment, read_segments, whole_segment
from spkadapt.frontend.speech import Speech
from spkadapt.io.data.datadir import AudioReader, Utterance
from spkadapt.system.directory.system import System
from spkadapt.system.prepare import normalisation
from spkadapt.system.prepare.normalisation import SpeechMean
from spkadapt.system.recognise.language import phrases_of

log = logging.getLogger("spkadapt")
# In dB, what `has_speech` asks for. Faint speech is still worth decoding, but would teach only the noise.
SWING_TO_DECODE, SWING_TO_ENROL = 4.0, 8.0
_BRIEF_SECONDS = 0.5  # A recording so short is a single word at most.
# Of a long recording, this much is normalised and adapted on together, and is all that is held in memory.
_BATCH_SECONDS = 60.0
ADAPTED_SECONDS = 900.0  # The same of a speaker's many utterances, when they teach the system as one.


def segments_of(
    system: System, utterances: Iterable[Utterance], tally: Tally, aligning: bool = False
) -> Iterator[Iterator[Segment]]:
    """Each utterance's segments. When `aligning`, those with a transcript are not cut, as it could not be.

    An utterance that turns out to be unreadable is skipped, and then has no last segment.
    """
    reader, front_end = AudioReader(), system.acoustics.front_end
    options, ignores_level = front_end.frames, front_end.subtracts_mean or bool(front_end.bands.power_mean)

    def read(utterance: Utterance) -> Iterator[Segment]:
        is_aligned = aligning and utterance.words is not None
        longest = math.inf if is_aligned else LONGEST_SECONDS
        cuts_turns = not (is_aligned or phrases_of(system))  # A cut could fall within a phrase.
        # A recording that runs beside this one would not get the same gain.
        levelled = ignores_level and not (utterance.clean_audio or utterance.noise_audio)
        try:
            if system.settings.enrolment.condition_audio:
                blocks = without_music(reader.stream(utterance), utterance.key, options.channel)
                yield from read_segments(utterance, blocks, options, longest, levelled, cuts_turns)
            else:
                yield whole_segment(utterance, reader.read(utterance), options)
        except UtteranceError as error:
            tally.skip(utterance.key, error)

    return map(read, utterances)


def holds_speech(system: System, segment: Segment, swing: float) -> bool:
    """Whether to go on with a segment. A system that takes audio as it is goes on with all."""
    is_brief = segment.is_whole and len(segment.span) * segment.activity.frame_seconds < _BRIEF_SECONDS
    return not system.settings.enrolment.condition_audio or has_speech(
        segment.activity, segment.spectra, system.acoustics.front_end.frames, swing, is_brief
    )


class ConditionedSpeech(Speech):
    """One speaker's segments, normalised on their speech.

    `prior` is from the speaker's profile.
    """

    def __init__(
        self, system: System, segments: Sequence[Segment], tally: Tally, prior: SpeechMean | None = None
    ) -> None:
        super().__init__(system.acoustics.front_end, [], tally)
        self._system, self._prior = system, prior
        self._conditioning = system.settings.enrolment.condition_audio
        self.segments = {segment.key: segment for segment in segments}
        self.utterances = {key: segment.utterance for key, segment in self.segments.items()}
        self._speech = {key: segment.activity.speech_or_all() for key, segment in self.segments.items()}
        frames = self.front_end.frames
        edges = ((p.key, upper_edge(p.spectra, frames, p.rate)) for p in segments if self._conditioning)
        self.edges = {key: edge for key, edge in edges if edge and self._lacks_bands(edge)}

    def _lacks_bands(self, edge: float) -> bool:
        return missing_directions(self.front_end.frames, self.front_end.bands, edge, 1.0).size > 0

    def _analyse(self, key: str, reader: AudioReader) -> Views:
        segment, front_end = self.segments[key], self.front_end
        source = segment.utterance.noise_audio if front_end.needs_true_noise else None
        return front_end.process(
            segment.spectra, segment.parallel(source, front_end.frames).power if source else None
        )

    def parallel(self, key: str, source: str) -> Views:
        """The segment's frames of a recording that runs beside it."""
        return self.front_end.process(self.segments[key].parallel(source, self.front_end.frames))

    def _weights(self, keys: list[str]) -> Array | None:
        if not (self._conditioning and self.front_end.bands.power_mean):
            return None
        share = self._system.reference.pause_share
        return np.concatenate([normalisation.pause_weights(self._speech[key], share) for key in keys])

    def _masks(self, statics: Mapping[str, F32]) -> list[Mask]:
        masks = (self._speech[key][: len(part)] for key, part in statics.items())
        return [mask if mask.any() else ~mask for mask in masks]  # A start may be all pause.

    def speech_mean(self, statics: Mapping[str, F32]) -> SpeechMean:
        """What a profile keeps, from these segments' statics or the starts of them."""
        return normalisation.speech_mean(list(statics.values()), self._masks(statics))

    def normalised(self, statics: Mapping[str, F32]) -> list[F32]:
        """These segments' statics, or the starts of them, as the model expects them."""
        if not (self._conditioning and self.front_end.subtracts_mean and statics):
            return super().normalised(statics)
        parts, masks = list(statics.values()), self._masks(statics)
        if self.front_end.context.cmvn == "speaker":
            return self._centred(parts, masks, self._prior)
        return [self._centred([part], [mask], None)[0] for part, mask in zip(parts, masks)]

    def _centred(self, parts: list[F32], masks: list[Mask], prior: SpeechMean | None) -> list[F32]:
        reference, scale = self._system.reference, np.ones(parts[0].shape[1])
        if self.front_end.context.norm_vars:
            weights = np.concatenate([normalisation.pause_weights(m, reference.pause_share) for m in masks])
            scale = np.sqrt(np.cov(np.concatenate(parts).T, aweights=weights, ddof=0).diagonal() + 1e-6)
        return normalisation.normalised(parts, masks, reference, scale, prior)


def batches(segments: Iterable[Segment], together: float = _BATCH_SECONDS) -> Iterator[list[Segment]]:
    """A batch ends within a long recording, and between two utterances once it lasts `together` seconds."""
    batch, seconds = [], 0.0
    for segment in segments:
        batch.append(segment)
        seconds += len(segment.frames) * segment.activity.frame_seconds
        if seconds >= (together if segment.is_last else _BATCH_SECONDS):
            yield batch
            batch, seconds = [], 0.0
    if batch:
        yield batch


def warn_of_narrow_band(edges: Mapping[str, float]) -> None:
    """One warning for all of a speaker's utterances, whose `edges` are in Hz."""
    if edges:
        names = " ".join(list(edges)[:3]) + f" and {len(edges) - 3} more" * (len(edges) > 3)
        log.warning(
            "%s: a narrow band, with nothing above %.1f kHz; that is allowed for, but expect more errors",
            names,
            max(edges.values()) / 1000,
        )


def speech_to_enrol(
    system: System, utterances: Iterable[Utterance], supervised: bool, tally: Tally
) -> ConditionedSpeech:
    """Utterances without speech are skipped, and only the start of a long one is read."""
    chosen = []
    for segments in segments_of(system, utterances, tally, supervised):
        for batch in batches(segments, math.inf):
            spoken = [segment for segment in batch if holds_speech(system, segment, SWING_TO_ENROL)]
            chosen += spoken
            if spoken and not batch[-1].is_last:
                seconds = batch[-1].span.stop * batch[-1].activity.frame_seconds
                log.info(
                    "%s is long, so only its first %.0f s are learnt from", batch[0].utterance.key, seconds
                )
            if spoken:
                break
            if batch[-1].is_last:
                tally.skip(batch[0].utterance.key, "it holds no speech, only silence, noise or music")
    return ConditionedSpeech(system, chosen, tally)
