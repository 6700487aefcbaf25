"""What a listener has learnt of one voice, from the latest speech that it could trust."""

import numpy as np

from spkadapt.core.tally import Tally
from spkadapt.frontend.activity import has_speech
from spkadapt.frontend.segments import Segment
from spkadapt.system.enrol.enrolment import Enrolled, Enrolment
from spkadapt.system.enrol.profiles import Profile
from spkadapt.system.prepare.preparation import SWING_TO_ENROL, ConditionedSpeech
from spkadapt.system.recognise.recogniser import Hypothesis, Recogniser

_MEMORY_SECONDS = 60.0  # Of the latest utterances. This bounds both memory and the time that a fit takes.
_GROWTH = 0.3  # It fits again when the speech has grown by this share.
_LEAST_SECONDS = 1.0  # Of speech, before anything is fitted.
_LEAST_CONFIDENCE = 0.6  # The mean over an utterance's words. Words that noise gives are mostly less sure.
_LEAST_RANGE = 15.0  # In dB, from an utterance's pauses to its peaks. Babble has less.


class Voice:
    """Starts from `profile`, if there is one, and replaces it only by one that rests on more speech."""

    def __init__(self, recogniser: Recogniser, profile: Profile | None, method: str) -> None:
        self._recogniser, self._method, self._system = recogniser, method, recogniser.system
        self._to_beat = max(profile.seconds if profile else 0.0, _LEAST_SECONDS)
        self._memory: list[tuple[Segment, Hypothesis]] = []
        self._enrolled: Enrolled | None = None
        self._unfitted = 0  # Frames.
        self.profile = profile
        self.adapted = profile.adapted(self._system) if profile else self._system.unadapted

    def note(self, segment: Segment, hypothesis: Hypothesis) -> None:
        """Remember an utterance, unless it may be only noise."""
        options, confidences = self._system.acoustics.front_end.frames, hypothesis.confidences()
        if (
            not confidences
            or np.mean(confidences) < _LEAST_CONFIDENCE
            or segment.activity.range() < _LEAST_RANGE
        ):
            return
        if has_speech(segment.activity, segment.spectra, options, SWING_TO_ENROL):
            self._memory.append((segment, hypothesis))
            self._unfitted += len(segment.frames)
            while self._frames() > segment.activity.count(_MEMORY_SECONDS):
                del self._memory[0]

    def _frames(self) -> int:
        return sum(len(segment.frames) for segment, _ in self._memory)

    def learn(self, at_once: bool = False) -> None:
        """Fit again if there is enough new speech, or `at_once` if there is any."""
        if self._unfitted <= _GROWTH * (self._frames() - self._unfitted) * (not at_once):
            return
        transitions, system = self._recogniser.transitions, self._system
        phones = np.concatenate([transitions.table.phone[one.path.alignment] for _, one in self._memory])
        seconds = (
            np.isin(phones, system.lang.silence_phones, invert=True).sum()
            * system.acoustics.front_end.frame_seconds
        )
        if seconds < self._to_beat:
            return
        speech = ConditionedSpeech(system, [segment for segment, _ in self._memory], Tally())
        hypotheses = {segment.key: hypothesis for segment, hypothesis in self._memory}
        enrolment = Enrolment(self._recogniser, speech, Tally(), self._method)
        self._enrolled = enrolment.fit(hypotheses, self._enrolled, is_quick=True)
        self.profile, self.adapted = self._enrolled.profile, self._enrolled.fit.adapted
        self._unfitted, self._to_beat = 0, _LEAST_SECONDS
