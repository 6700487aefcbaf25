"""Forced alignment of one speaker's utterances to their texts, with a model adapted to the speaker."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.core.errors import UtteranceError
from spkadapt.core.tally import Tally
from spkadapt.frontend.segments import Segment
from spkadapt.io.data.datadir import Utterance
from spkadapt.system.align.alignments import Alignment, alignment_of
from spkadapt.system.align.long_audio import Step, align_stretch
from spkadapt.system.align.scores import Judge
from spkadapt.system.align.script import Token, tokens_of
from spkadapt.system.align.script_graph import PAUSE
from spkadapt.system.align.seeking import Seeker
from spkadapt.system.align.stretches import Piece, Stretch
from spkadapt.system.align.timing import TimedUnit, timed_units
from spkadapt.system.directory.system import System
from spkadapt.system.enrol.enrolment import Enrolment
from spkadapt.system.enrol.profiles import Profile
from spkadapt.system.prepare.prepared_speech import PreparedSpeech
from spkadapt.system.recognise.recogniser import Recogniser

MOST_WORDS = 1_000_000  # Of one recording's text: over a hundred hours of reading.
_GOOD_FIT = 0.06  # The misfit of a typical word, below which adaptation gains nothing.
_SUSPECT = 0.3  # A lower score is worth a second look, with a model that has been fitted.
_DRIFT = 1.2  # By so much the misfit must grow before a speaker is fitted again.


@dataclass
class _Reading:
    """How far an utterance has been aligned."""

    text: Seeker
    position: int = 0
    units: list[TimedUnit] = field(default_factory=list)


class _Attempt(NamedTuple):
    """A stretch's alignment, with the misfit of each word, and its rows of speech and of words that fit.

    `read` has its segments as adaptation takes them.
    """

    step: Step
    units: list[TimedUnit]
    read: list[Segment]
    misfits: list[float]
    spoken: int
    matched: int


Attempts = dict[str, _Attempt]


class Aligner:
    """Aligns one speaker, a minute or so at a time.

    Without a `profile`, the model is fitted to that minute by `method`, which is then aligned again. The
    `default` method does so only while the model fits badly, as after a change of voice or room.
    """

    def __init__(
        self, system: System, profile: Profile | None, method: str, tally: Tally, stress: bool = False
    ) -> None:
        self._system, self._method, self._tally, self._stress = system, method, tally, stress
        self._recogniser = Recogniser(system)
        self._preparation = self._recogniser.preparation
        self._adapted = profile.adapted(system) if profile else system.unadapted
        self._prior = profile.prior(system) if profile else None
        self._adapts, self._bearable = not profile and method != "si", _GOOD_FIT
        self._knows_voice = False
        self._readings: dict[str, _Reading] = {}
        self.narrow_bands: dict[str, float] = {}

    def tokens(self, utterance: Utterance) -> list[Token]:
        """What there is to align. An utterance without any is skipped."""
        typed = utterance.words or ()
        if (count := sum(len(word) > 1 or word.isalnum() for word in typed)) > MOST_WORDS:
            cause = f"its text has {count} words, and the limit is {MOST_WORDS}"
            self._tally.skip(utterance.key, f"{cause}; give only the part that was read")
            return []
        if not (tokens := tokens_of(typed, self._system.lang)):
            self._tally.skip(utterance.key, "it has no text to align")
        return tokens

    def run(
        self, texts: Sequence[tuple[Utterance, list[Token]]], are_turns: bool = False
    ) -> Iterator[Alignment]:
        """Align utterances to their tokens. If they `are_turns`, even a faint one is taken to be speech."""
        self._readings = {u.key: _Reading(Seeker(self._system, tokens)) for u, tokens in texts if tokens}
        tally, waiting = self._tally, list[Segment]()
        for batch in self._preparation.batches([u for u, tokens in texts if tokens], tally):
            faint = [s for s in batch.segments if are_turns and s.is_whole and len(s.frames)]
            spoken = waiting + [s for s in batch.segments if s in batch.spoken or s in faint]
            usable = [segment for segment in spoken if segment.utterance.key not in tally.skipped]
            speech = self._preparation.speech(usable, tally, self._prior)
            self.narrow_bands |= speech.narrow_bands()
            endings = {segment.utterance.key: segment for segment in batch.segments if segment.is_last}
            waiting = []
            for key, attempt in self._adapting(speech, endings).items():
                self._readings[key].units += attempt.units
                self._readings[key].position = attempt.step.position
                waiting += attempt.step.waiting
            for key, last in endings.items():
                reading, lang = self._readings.pop(key), self._system.lang
                if key not in tally.skipped:
                    yield alignment_of(key, reading.text.tokens, reading.units, lang, last.end, self._stress)

    def _adapting(self, speech: PreparedSpeech, endings: Mapping[str, Segment]) -> Attempts:
        checks_text = self._system.settings.enrolment.check_text

        def attempts_with(adapted: Adapted, checks_text: bool = checks_text) -> Attempts:
            return dict(self._attempts(speech, endings, adapted, checks_text))

        attempts = attempts_with(self._adapted)
        if not self._adapts:
            return attempts
        # A voice may be so strange that nothing fits until the model has learnt it from the unchecked text.
        if checks_text and not (self._knows_voice or _mostly_match(attempts)):
            fitted = self._fitted(attempts_with(self._adapted, False))
            if fitted and _mostly_match(trial := attempts_with(fitted)):
                self._adapted, attempts = fitted, trial
        if self._needs_fitting(attempts) and (fitted := self._fitted(attempts)):
            self._adapted, attempts = fitted, attempts_with(fitted)
            self._bearable = max(_DRIFT * _misfit(attempts), _GOOD_FIT)
        self._knows_voice |= any(one.matched for one in attempts.values()) and _mostly_match(attempts)
        return attempts

    def _needs_fitting(self, attempts: Attempts) -> bool:
        if self._method != "default" or _misfit(attempts) >= self._bearable:
            return True
        is_suspect = any(
            unit.score < _SUSPECT for one in attempts.values() for unit in one.units if unit.edges
        )
        return self._adapted is self._system.unadapted and (is_suspect or not _mostly_match(attempts))

    def _fitted(self, attempts: Attempts) -> Adapted | None:
        if not (read := [segment for attempt in attempts.values() for segment in attempt.read]):
            return None
        apart = Tally()  # A segment that teaches nothing is still aligned.
        enrolled = Enrolment(
            self._recogniser, self._preparation.speech(read, apart), apart, self._method
        ).run()
        return enrolled.fit.adapted if enrolled else None

    def _attempts(
        self, speech: PreparedSpeech, endings: Mapping[str, Segment], adapted: Adapted, checks_text: bool
    ) -> Iterator[tuple[str, _Attempt]]:
        models = self._recogniser.models(speech, adapted.frames_of(speech), adapted, False)
        scored = {segment.key: (model.scorer, segment.features) for segment, model in models}
        usable = (segment for segment in speech.segments.values() if segment.key in scored)
        for key, group in itertools.groupby(usable, lambda segment: segment.utterance.key):
            segments, reading = list(group), self._readings[key]
            scorers = [scored[segment.key] for segment in segments]
            try:
                stretch = Stretch(self._system, reading.text.tokens, segments, scorers, key in endings)
                step = align_stretch(stretch, reading.text, reading.position, checks_text)
            except UtteranceError as error:
                self._tally.skip(key, error)
                continue
            judge, words = (
                Judge(stretch, step.pieces),
                [piece for piece in step.pieces if piece.is_pronounced],
            )
            fitting = [word for word in words if not checks_text or judge.score([word]) >= 0]
            yield (
                key,
                _Attempt(
                    step,
                    timed_units(stretch, step.pieces),
                    list(_as_read(stretch, step.pieces, fitting)) if self._adapts else [],
                    [float(stretch.misfits(word).mean()) for word in words],
                    sum(piece.length for piece in step.pieces if piece.unit.token != PAUSE),
                    sum(word.length for word in fitting),
                ),
            )


def _misfit(attempts: Attempts) -> float:
    return float(np.median([misfit for attempt in attempts.values() for misfit in attempt.misfits] or [0]))


def _mostly_match(attempts: Attempts) -> bool:
    return 2 * sum(one.matched for one in attempts.values()) >= sum(one.spoken for one in attempts.values())


def _as_read(stretch: Stretch, pieces: list[Piece], words: list[Piece]) -> Iterator[Segment]:
    """Each segment with only its pauses and these words, and the words as its transcript."""
    pauses, first = [piece for piece in pieces if piece.unit.token == PAUSE], 0
    for segment in stretch.segments:
        end, kept = first + len(segment.frames), np.zeros(len(stretch.frames), bool)
        inside = [word for word in words if first <= word.start and word.end <= end]
        for piece in inside + pauses:
            kept[piece.start : piece.end] = True
        if text := [word.unit.word for word in inside]:
            yield replace(segment.keeping(kept[first:end]), utterance=replace(segment.utterance, words=text))
        first = end
