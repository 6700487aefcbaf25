"""Forced alignment of one speaker's recordings to their texts, with a model adapted to the speaker."""

import itertools
import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.core.errors import UtteranceError
from spkadapt.core.tally import Tally
from spkadapt.frontend.segments import Segment
from spkadapt.io.data.datadir import Utterance
from spkadapt.system.align.alignments import Alignment, alignment_of
from spkadapt.system.align.long_audio import Piece, Step, Stretch, align_stretch
from spkadapt.system.align.script import tokens_of
from spkadapt.system.align.seeking import Seeker
from spkadapt.system.directory.system import System
from spkadapt.system.enrol.enrolment import Enrolment
from spkadapt.system.enrol.profiles import Profile
from spkadapt.system.prepare.preparation import NO_SPEECH
from spkadapt.system.prepare.prepared_speech import PreparedSpeech, warn_of_narrow_band
from spkadapt.system.recognise.recogniser import Recogniser

log = logging.getLogger("spkadapt")
_LEAST_SHARE = 0.5  # Of the text or of the speech. With less of both aligned, the matches are chance.
MOST_WORDS = 1_000_000  # Of one recording's text: over a hundred hours of reading.
_EXAMPLES = 8


@dataclass
class _Reading:
    """How far an utterance has been aligned."""

    text: Seeker
    position: int = 0
    pieces: list[Piece] = field(default_factory=list)


class Aligner:
    """Aligns one speaker. Without a `profile`, each minute or so is aligned, fitted by `method`, and aligned
    again, so that the model also tracks a change of voice or room.
    """

    def __init__(self, system: System, profile: Profile | None, method: str, tally: Tally) -> None:
        self._system, self._method, self._tally = system, method, tally
        self._recogniser = Recogniser(system)
        self._preparation = self._recogniser.preparation
        self._adapted = profile.adapted(system) if profile else None
        self._prior = profile.prior(system) if profile else None
        self._readings: dict[str, _Reading] = {}

    def run(self, utterances: list[Utterance]) -> Iterator[Alignment]:
        """Utterances that have no text, or that are not a reading of it, are skipped."""
        system, tally = self._system, self._tally
        for utterance in utterances:
            typed = utterance.words or ()
            if (count := sum(len(word) > 1 or word.isalnum() for word in typed)) > MOST_WORDS:
                cause = f"its text has {count} words, and the limit is {MOST_WORDS}"
                tally.skip(utterance.key, f"{cause}; give only the part that was read")
            elif tokens := tokens_of(typed, system.lang):
                self._readings[utterance.key] = _Reading(Seeker(system, tokens))
            else:
                tally.skip(utterance.key, "it has no text to align")
        usable = [utterance for utterance in utterances if utterance.key in self._readings]
        waiting, edges = list[Segment](), dict[str, float]()
        for batch in self._preparation.batches(usable, tally):
            spoken = [
                segment for segment in waiting + batch.spoken if segment.utterance.key not in tally.skipped
            ]
            speech = self._preparation.speech(spoken, tally, self._prior)
            edges |= speech.narrow_bands()
            endings = {segment.utterance.key: segment for segment in batch.segments if segment.is_last}
            waiting = []
            for key, step in self._align(speech, self._model(speech, endings), endings, True).items():
                self._readings[key].pieces += step.pieces
                self._readings[key].position = step.position
                waiting += step.waiting
            yield from filter(None, map(self._finished, endings.values()))
        warn_of_narrow_band(edges)

    def _align(
        self, speech: PreparedSpeech, adapted: Adapted, endings: Mapping[str, Segment], thorough: bool
    ) -> dict[str, Step]:
        models, steps = self._recogniser.models(speech, adapted.frames_of(speech), adapted, False), {}
        scored = {segment.key: (model.scorer, segment.features) for segment, model in models}
        usable = (segment for segment in speech.segments.values() if segment.key in scored)
        for key, group in itertools.groupby(usable, lambda segment: segment.utterance.key):
            segments, reading = list(group), self._readings[key]
            stretch = Stretch(segments, [scored[segment.key] for segment in segments], key in endings)
            try:
                steps[key] = align_stretch(self._system, reading.text, reading.position, stretch, thorough)
            except UtteranceError as error:
                self._tally.skip(key, error)
        return steps

    def _model(self, speech: PreparedSpeech, endings: Mapping[str, Segment]) -> Adapted:
        system = self._system
        if self._adapted or self._method == "si":
            return self._adapted or system.unadapted
        steps = self._align(speech, system.unadapted, endings, False)
        parts = (
            _as_read(segment, step.pieces)
            for segment in speech.segments.values()
            if (step := steps.get(segment.utterance.key))
        )
        if not (read := list(filter(None, parts))):
            return system.unadapted
        apart = Tally()  # A segment that teaches nothing is still aligned.
        enrolled = Enrolment(
            self._recogniser, self._preparation.speech(read, apart), apart, self._method
        ).run()
        return enrolled.fit.adapted if enrolled else system.unadapted

    def _finished(self, last: Segment) -> Alignment | None:
        key, step = last.utterance.key, last.activity.frame_seconds
        reading = self._readings.pop(key)
        alignment = alignment_of(
            key, reading.text.tokens, reading.pieces, self._system.lang, step, last.span.stop
        )
        if fault := _fault(alignment, reading):
            self._tally.skip(key, fault)
        if key in self._tally.skipped:
            return None
        _report(alignment)
        return alignment


def _as_read(segment: Segment, pieces: list[Piece]) -> Segment | None:
    """A segment with only its pauses and known words, and those words as its transcript."""
    first, last = segment.frames[[0, -1]]
    known = [piece for piece in pieces if piece.unit.phones]
    inside = [piece for piece in known if first <= piece.frames[0] and piece.frames[-1] <= last]
    if not (words := [piece.unit.word for piece in inside if piece.unit.word]):
        return None
    pauses = [piece for piece in known if not piece.unit.word]
    rows = np.isin(segment.frames, np.concatenate([piece.frames for piece in inside + pauses]))
    return replace(segment.keeping(rows), utterance=replace(segment.utterance, words=words))


def _fault(alignment: Alignment, reading: _Reading) -> str:
    if not reading.pieces:
        return f"it {NO_SPEECH}"
    spoken = [piece for piece in reading.pieces if piece.unit.word or not piece.unit.phones]
    matched = [piece for piece in spoken if piece.unit.word and piece.unit.phones]
    if alignment.words and not matched:
        return f"the lexicon has none of its words, such as '{alignment.unknown[0]}'; --lexicon adds words"
    of_speech = sum(len(piece.frames) for piece in matched) / max(sum(len(p.frames) for p in spoken), 1)
    if max(of_speech, len(alignment.words) / len(reading.text.tokens)) < _LEAST_SHARE:
        count = f"{len(alignment.words)} of its {len(reading.text.tokens)} words"
        return f"its text does not seem to be what was said: only {count} match the speech"
    return ""


def _report(alignment: Alignment) -> None:
    key = alignment.key
    if alignment.unknown:
        names = " ".join(alignment.unknown)
        log.warning("%s: not in the lexicon, so aligned as any speech (--lexicon adds words): %s", key, names)
    for part in alignment.skipped:
        words = part.text.split()
        text = " ".join(
            words if len(words) <= 2 * _EXAMPLES else [*words[:_EXAMPLES], "...", *words[-_EXAMPLES:]]
        )
        log.warning(
            "%s: %d word(s) were not read at %.2f s, and are left out: %s", key, len(words), part.start, text
        )
    for part in alignment.untranscribed:
        log.warning("%s: the speech from %.2f to %.2f s is not in the text", key, part.start, part.end)
