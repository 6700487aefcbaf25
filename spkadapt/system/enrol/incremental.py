"""Incremental (online) adaptation: each utterance is decoded with a fit to the earlier ones."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spkadapt.core.tally import Tally
from spkadapt.frontend.segments import Segment
from spkadapt.system.enrol.enrolment import Enrolled, Enrolment
from spkadapt.system.enrol.profiles import Profile
from spkadapt.system.prepare.preparation import SWING_TO_ENROL
from spkadapt.system.prepare.prepared_speech import PreparedSpeech
from spkadapt.system.recognise.recogniser import Hypothesis, Recogniser

_LEAST_CONFIDENCE = 0.6  # The mean over an utterance's words. Words that noise gives are mostly less sure.
_LEAST_RANGE = 15.0  # In dB, from an utterance's pauses to its peaks. Babble has less.


class Pace(NamedTuple):
    """How often to fit again, and on how much speech."""

    growth: float  # The share by which the speech must have grown since the last fit.
    memory_seconds: float  # Of the latest utterances. This bounds both memory and the time that a fit takes.
    least_seconds: float  # Of speech, before anything is fitted.
    is_quick: bool  # Whether the last fit stands in for all passes but the last.


OFFLINE, STREAMING = Pace(0.1, math.inf, 0.0, False), Pace(0.3, 60.0, 1.0, True)
# With costly features a fit takes seconds, for which a stream cannot wait.
_SELDOM = {OFFLINE: Pace(1.0, 60.0, 0.0, True), STREAMING: STREAMING._replace(growth=math.inf)}


class IncrementalAdaptation:
    """Starts from `profile`, if there is one, and replaces it only by one that rests on more speech."""

    def __init__(
        self, recogniser: Recogniser, method: str, pace: Pace, profile: Profile | None = None
    ) -> None:
        self._recogniser, self._method, self._system = recogniser, method, recogniser.system
        self._is_costly = self._system.acoustics.front_end.source.is_costly
        self._pace = _SELDOM.get(pace, pace) if self._is_costly else pace
        self._to_beat = max(profile.seconds if profile else 0.0, pace.least_seconds)
        self._memory: list[tuple[Segment, Hypothesis]] = []
        self._enrolled: Enrolled | None = None
        self._unfitted = 0  # Frames.
        self.profile = profile
        self.adapted = profile.adapted(self._system) if profile else self._system.unadapted

    def note(self, segment: Segment, hypothesis: Hypothesis) -> None:
        """Remember a decoded segment, to learn from it."""
        self._memory.append((segment, hypothesis))
        self._unfitted += len(segment.frames)
        while self._frames() * segment.options.frame_seconds > self._pace.memory_seconds:
            del self._memory[0]

    def _frames(self) -> int:
        return sum(len(segment.frames) for segment, _ in self._memory)

    def learn(self, at_once: bool = False, speech: PreparedSpeech | None = None) -> None:
        """Fit again if there is enough new speech, or `at_once` if there is any.

        `speech` saves computing the features again, if it holds all the segments that were noted.
        """
        growth = 0 if at_once else self._pace.growth
        if growth == math.inf or self._unfitted <= growth * (self._frames() - self._unfitted):
            return
        transitions, system = self._recogniser.transitions, self._system
        phones = np.concatenate([transitions.table.phone[one.path.alignment] for _, one in self._memory])
        spoken = np.isin(phones, system.lang.silence_phones, invert=True).sum()
        if spoken * system.acoustics.front_end.frame_seconds < self._to_beat:
            return
        speech = speech or self._recogniser.preparation.speech([p for p, _ in self._memory], Tally())
        hypotheses = {segment.key: hypothesis for segment, hypothesis in self._memory}
        enrolment = Enrolment(self._recogniser, speech, Tally(), self._method)
        self._enrolled = enrolment.fit(hypotheses, self._enrolled, is_quick=self._pace.is_quick)
        pronunciations = self.profile.pronunciations if self.profile else {}
        self.profile = replace(self._enrolled.profile, pronunciations=pronunciations)
        self.adapted = self._enrolled.fit.adapted
        self._unfitted, self._to_beat = 0, self._pace.least_seconds

    def decode(self, speech: PreparedSpeech, tally: Tally, lattice: bool) -> Iterator[tuple[str, Hypothesis]]:
        """Decode and learn from each segment in turn."""
        lattice = lattice or self._system.settings.enrolment.needs_lattices
        for key, segment in speech.segments.items():
            # Otherwise each fit would compute the features of all segments again.
            part = self._recogniser.preparation.speech([segment], tally) if self._is_costly else speech
            self.learn(speech=None if self._is_costly else speech)
            latest = self._recogniser.listen(part, self.adapted, tally, lattice=lattice, keys=[key])
            if latest:
                self.note(segment, latest[key])
                yield key, latest[key]


def is_trustworthy(segment: Segment, hypothesis: Hypothesis) -> bool:
    """Whether to learn from a segment of a stream, which may be only noise."""
    is_sure = hypothesis.mean_confidence >= _LEAST_CONFIDENCE
    return is_sure and segment.activity.range() >= _LEAST_RANGE and segment.has_speech(SWING_TO_ENROL)
