"""Transcribing one speaker's utterances as a stream, in which only a few minutes of speech are held."""

import itertools
import logging
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from spkadapt.core.parallel import map_ordered
from spkadapt.core.tally import Tally
from spkadapt.frontend.segments import Segment
from spkadapt.io.data.datadir import Utterance
from spkadapt.system.enrol.enrolment import Enrolment
from spkadapt.system.enrol.profiles import Profile
from spkadapt.system.prepare.preparation import (
    ADAPTED_SECONDS,
    SWING_TO_DECODE,
    ConditionedSpeech,
    batches,
    holds_speech,
    segments_of,
    warn_of_narrow_band,
)
from spkadapt.system.recognise.language import phrases_of
from spkadapt.system.recognise.recogniser import Hypothesis, Recogniser, Task
from spkadapt.system.recognise.refinement import refining_steps
from spkadapt.system.transcribe.transcript import Transcriber, Transcript

log = logging.getLogger("spkadapt")


class _BatchEnd(NamedTuple):
    """Follows the tasks of these segments, of which some are `spoken`."""

    segments: list[Segment]
    spoken: set[str]


class SpeakerDecoding:
    """Without a `profile`, the speaker gets the self-adaptation that `mode` names, with `method`."""

    def __init__(
        self, recogniser: Recogniser, profile: Profile | None, mode: str, method: str, tally: Tally
    ) -> None:
        self._recogniser, self._system, self._profile = recogniser, recogniser.system, profile
        self._mode, self._method, self._tally = "none" if profile else mode, method, tally
        self._edges: dict[str, float] = {}

    def run(
        self, utterances: Iterable[Utterance], times: bool, lattices: bool, threads: int
    ) -> Iterator[Transcript]:
        """The next batch is read while threads finish the one before."""
        transcriber, hypotheses = Transcriber(self._recogniser, times, lattices), dict[str, Hypothesis]()
        steps, has_speech = self._steps(utterances, times, threads), False
        for done in map_ordered(lambda step: step if isinstance(step, _BatchEnd) else step(), steps, threads):
            if not isinstance(done, _BatchEnd):
                hypotheses |= done
                continue
            for segment in done.segments:
                transcript = transcriber.add(segment, hypotheses.pop(segment.key, None))
                has_speech = segment.key in done.spoken or (has_speech and segment.span.start > 0)
                if transcript and transcript.key not in self._tally.skipped:
                    if not transcript.words:
                        self._warn_of_no_words(transcript.key, has_speech)
                    yield transcript
        warn_of_narrow_band(self._edges)

    def _warn_of_no_words(self, key: str, has_speech: bool) -> None:
        if not has_speech:
            log.warning("%s holds no speech, only silence, noise or music", key)
        elif phrases_of(self._system):
            log.warning("%s holds none of the phrases", key)
        else:
            log.warning("%s: no word was recognised, though it may hold speech", key)

    def _steps(
        self, utterances: Iterable[Utterance], times: bool, threads: int
    ) -> Iterator[Task | _BatchEnd]:
        system, profile, tally = self._system, self._profile, self._tally
        adapted, prior = (
            (profile.adapted(system), profile.prior(system)) if profile else (system.unadapted, None)
        )
        for batch in self._batches(itertools.chain.from_iterable(segments_of(system, utterances, tally))):
            spoken = [segment for segment in batch if holds_speech(system, segment, SWING_TO_DECODE)]
            speech = ConditionedSpeech(system, spoken, tally, prior)
            self._edges |= {speech.utterances[key].key: edge for key, edge in speech.edges.items()}
            enrolment = Enrolment(self._recogniser, speech, tally, self._method)
            model, fitted = adapted, profile
            if self._mode == "incremental":
                yield dict(enrolment.incrementally(times)).copy
            else:
                if self._mode == "unsupervised" and (enrolled := enrolment.run(False, threads=threads)):
                    model, fitted = enrolled.fit.adapted, enrolled.profile
                refining = refining_steps(system, fitted)
                yield from self._recogniser.tasks(speech, model, tally, lattice=times, refining=refining)
            yield _BatchEnd(batch, set(speech.segments))

    def _batches(self, segments: Iterator[Segment]) -> Iterator[list[Segment]]:
        if not self._system.settings.enrolment.condition_audio:  # Kaldi's CMVN is over all of a speaker.
            return batches(segments, math.inf)
        return batches(segments) if self._mode == "none" else batches(segments, ADAPTED_SECONDS)
