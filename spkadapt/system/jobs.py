"""Enrolling and transcribing all the speakers of a data directory."""

import itertools
import logging
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from spkadapt.adapt.chain import Step
from spkadapt.core.errors import UtteranceError, require
from spkadapt.core.parallel import map_ordered
from spkadapt.core.tally import Tally
from spkadapt.evaluate.timed import Timed
from spkadapt.frontend.speech import Speech
from spkadapt.io.datadir import DataDir
from spkadapt.io.lattice import Lattice
from spkadapt.search.timing import word_frames
from spkadapt.system.enrolment import Enrolment
from spkadapt.system.profiles import Profile
from spkadapt.system.recogniser import Hypothesis, Recogniser
from spkadapt.system.settings import SELF_ADAPTATION
from spkadapt.system.system import System

log = logging.getLogger("spkadapt")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Transcript:
    """An utterance's words. With `times`, they come again with times and confidences, and their lattice."""

    key: str
    words: list[str]
    seconds: float
    timed: list[Timed]
    lattice: Lattice | None = None


def _over_speakers(
    system: System, data: DataDir, tally: Tally, threads: int, work: Callable[[str, Speech, int], Result]
) -> Iterator[Result]:
    """Threads go to speakers if there are enough, otherwise to each speaker's utterances."""
    speakers = data.by_speaker()
    outer, inner = (threads, 1) if len(speakers) >= threads else (1, threads)
    front_end = system.acoustics.front_end
    return map_ordered(
        lambda name: work(name, Speech(front_end, speakers[name], tally), inner), speakers, outer
    )


def _usable_transcripts(system: System, data: DataDir) -> DataDir:
    """Unknown words are aligned as noise. With many of them, the system's own guess teaches more."""
    utterances = []
    for utterance in data.utterances:
        if utterance.words:
            utterance = replace(utterance, words=system.lang.lexicon_words(utterance.words) or None)
            if utterance.words is None:
                log.warning("%s: its transcript is only punctuation, so it is decoded instead", utterance.key)
        words = [word for word in utterance.words or () if word.lower() not in ("<s>", "</s>")]
        if unknown := [word for word in words if not system.lang.find_word(word)]:
            many = len(unknown) > len(words) / 3
            outcome = "so it is decoded instead" if many else "and counts as noise"
            log.warning("%s: '%s' is not in the lexicon, %s", utterance.key, " ".join(unknown[:8]), outcome)
            utterance = replace(utterance, words=None) if many else utterance
        utterances.append(utterance)
    return DataDir(utterances, data.facts)


def enrol(
    system: System,
    data: DataDir,
    method: str = "default",
    *,
    supervised: bool = True,
    max_seconds: float = math.inf,
    first_pass: Mapping[str, Lattice] | None = None,
    threads: int = 1,
    tally: Tally | None = None,
) -> dict[str, Profile]:
    """A profile for each speaker. Utterances without words, or all unless `supervised`, are decoded first."""
    counted, recogniser = tally or Tally(), Recogniser(system)
    if method != "default":
        system.chain(method)
    data = _usable_transcripts(system, data) if supervised else data

    def work(speaker: str, speech: Speech, inner: int) -> tuple[str, Profile | None]:
        enrolled = Enrolment(recogniser, speech, counted, method).run(
            supervised, max_seconds, inner, first_pass
        )
        if enrolled is None:
            return speaker, None
        estimates = enrolled.fit.estimates
        counted.succeed(len(set(enrolled.keys) - counted.skipped.keys()))
        counted.add_gain(
            sum(estimate.gain for estimate in estimates),
            max((estimate.frames for estimate in estimates), default=0),
        )
        for name, estimate in zip(enrolled.profile.method.split("+"), estimates):
            if estimate.note:
                log.warning("%s, %s: %s", speaker, name, estimate.note)
        log.debug("%s: %s on %.1f s of speech", speaker, enrolled.profile.method, enrolled.profile.seconds)
        return speaker, enrolled.profile

    return {
        speaker: profile
        for speaker, profile in _over_speakers(system, data, counted, threads, work)
        if profile
    }


def transcribe(
    system: System,
    data: DataDir,
    profiles: Mapping[str, Profile] | None = None,
    *,
    self_adaptation: str | None = None,
    method: str = "default",
    times: bool = False,
    threads: int = 1,
    tally: Tally | None = None,
) -> Iterator[Transcript]:
    """Transcripts, speaker by speaker.

    A speaker without a profile gets `self_adaptation` (by default the system's) with `method`:
    `none`, `unsupervised` (two-pass) or `incremental`.
    """
    counted, recogniser = tally or Tally(), Recogniser(system)
    mode = self_adaptation or system.settings.self_adaptation
    require(mode in SELF_ADAPTATION, f"self-adaptation must be one of {', '.join(SELF_ADAPTATION)}")
    for profile in (profiles or {}).values():
        profile.check(system)
    if mode != "none" and method != "default":
        system.chain(method)
    _ = system.search_graph  # Or each thread would read it.

    def work(speaker: str, speech: Speech, inner: int) -> list[Transcript]:
        enrolment, adapted = Enrolment(recogniser, speech, counted, method), system.unadapted
        if profiles and speaker not in profiles:
            log.warning("there is no profile of speaker %s, who is decoded without one", speaker)
        if profiles and speaker in profiles:
            adapted = profiles[speaker].adapted(system)
        elif mode == "incremental":
            return [_transcript(recogniser, *pair, times) for pair in enrolment.incrementally(times)]
        elif mode == "unsupervised" and (enrolled := enrolment.run(False, threads=inner)):
            adapted = enrolled.fit.adapted
        hypotheses = recogniser.listen(speech, adapted, counted, lattice=times, threads=inner)
        return [_transcript(recogniser, *pair, times) for pair in hypotheses.items()]

    for transcripts in _over_speakers(system, data, counted, threads, work):
        counted.succeed(len(transcripts))
        yield from transcripts


def _transcript(recogniser: Recogniser, key: str, hypothesis: Hypothesis, times: bool) -> Transcript:
    lang, step = recogniser.system.lang, recogniser.system.acoustics.front_end.frame_seconds
    ids, timed = hypothesis.path.words.tolist(), []
    words = lang.words.spell(ids)
    if times:
        try:
            spans = word_frames(lang, recogniser.transitions, hypothesis.path.alignment, ids)
        except UtteranceError as error:
            log.warning("%s has no word times: %s", key, error)
            spans = []
        timed = [
            Timed(w, start * step, end * step, c)
            for w, (start, end), c in zip(words, spans, hypothesis.confidences())
        ]
    return Transcript(
        key,
        words,
        len(hypothesis.path.alignment) * step,
        timed,
        hypothesis.lattice[0] if hypothesis.lattice else None,
    )


def estimate_noise(
    system: System, step: Step, data: DataDir, supervised: bool, tally: Tally, threads: int = 1
) -> Iterator[tuple[str, Any]]:
    """Each utterance's parameters of a noise method, against the unadapted model."""
    recogniser, method = Recogniser(system), step.method.noise_only()

    def work(_speaker: str, speech: Speech, _threads: int) -> list[tuple[str, Any]]:
        utterances = recogniser.evidence(speech, system.unadapted, supervised)
        tally.succeed(len(utterances))
        estimates = method.estimate_each(system.unadapted, utterances, step.basis)
        return [(utterance.key, estimate) for utterance, estimate in zip(utterances, estimates)]

    return itertools.chain.from_iterable(_over_speakers(system, data, tally, threads, work))
