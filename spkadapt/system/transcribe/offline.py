"""Offline (batch) recognition of one speaker's utterances, holding only minutes of speech at a time."""

import logging
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from spkadapt.core.parallel import map_ordered
from spkadapt.core.tally import Tally
from spkadapt.frontend.segments import Segment
from spkadapt.io.data.datadir import Utterance
from spkadapt.system.enrol.enrolment import Enrolment
from spkadapt.system.enrol.incremental import OFFLINE, IncrementalAdaptation
from spkadapt.system.enrol.profiles import Profile
from spkadapt.system.prepare.preparation import ADAPTED_SECONDS, BATCH_SECONDS, NO_SPEECH
from spkadapt.system.prepare.prepared_speech import warn_of_narrow_band
from spkadapt.system.recognise.language import phrases_of, recogniser_for
from spkadapt.system.recognise.recogniser import Hypothesis, Recogniser, Task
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
        self._system, self._profile = (
            profile.speaking(recogniser.system) if profile else recogniser.system,
            profile,
        )
        self._recogniser = recogniser if self._system is recogniser.system else recogniser_for(self._system)
        self._mode, self._method, self._tally = "none" if profile else mode, method, tally
        self._edges: dict[str, float] = {}

    def run(
        self, utterances: Iterable[Utterance], times: bool, lattices: bool, threads: int
    ) -> Iterator[Transcript]:
        """Yield the transcripts. The next batch is read while threads finish the one before."""
        transcriber, hypotheses = Transcriber(self._recogniser, times, lattices), dict[str, Hypothesis]()
        _ = self._system.search_graph  # Or each thread would build it.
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
            log.warning("%s %s", key, NO_SPEECH)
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
        recogniser, together = self._recogniser, BATCH_SECONDS if self._mode == "none" else ADAPTED_SECONDS
        for batch in recogniser.preparation.batches(utterances, tally, together):
            speech = recogniser.preparation.speech(batch.spoken, tally, prior)
            speech.threads = threads
            self._edges |= speech.narrow_bands()
            if self._mode == "incremental":
                adaptation = IncrementalAdaptation(recogniser, self._method, OFFLINE)
                yield dict(adaptation.decode(speech, tally, times)).copy
            else:
                model, fitted = adapted, profile
                enrolment = Enrolment(recogniser, speech, tally, self._method)
                if self._mode == "unsupervised" and (enrolled := enrolment.run(False, threads=threads)):
                    model, fitted = enrolled.fit.adapted, enrolled.profile
                refining = fitted.refining_steps(system) if fitted else []
                yield from recogniser.tasks(speech, model, tally, lattice=times, refining=refining)
            yield _BatchEnd(batch.segments, set(speech.segments))
