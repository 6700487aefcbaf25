"""Speaker adaptation of one speaker: supervised from transcripts, or unsupervised from a first pass."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.chain import Fit
from spkadapt.adapt.evidence import Evidence
from spkadapt.core.arrays import F32, offsets_of
from spkadapt.core.errors import UtteranceError
from spkadapt.core.tally import Tally
from spkadapt.frontend.sources.source import Source
from spkadapt.io.fst.lattice import Lattice
from spkadapt.io.kaldi.codecs import Posterior
from spkadapt.search.confidence import without_doubtful
from spkadapt.search.timing import word_frames
from spkadapt.system.enrol import growth
from spkadapt.system.enrol.memory import Memory
from spkadapt.system.enrol.profiles import Profile
from spkadapt.system.enrol.pronunciations import PronunciationLearner
from spkadapt.system.prepare.prepared_speech import PreparedSpeech
from spkadapt.system.recognise import narrow_band
from spkadapt.system.recognise.recogniser import Hypothesis, Recogniser


@dataclass(frozen=True, eq=False)
class Enrolled:
    """A speaker's profile, the fit that it records, and what that was estimated from."""

    profile: Profile
    fit: Fit
    hypotheses: dict[str, Hypothesis]
    evidence: Evidence

    @property
    def keys(self) -> list[str]:
        """Those of the segments."""
        return list(self.hypotheses)


class Enrolment:
    """Fits one speaker. `method` is a chain, or `default` for the system's choice by the amount of speech.

    The speech joins what a `known` profile has learnt.
    """

    def __init__(
        self,
        recogniser: Recogniser,
        speech: PreparedSpeech,
        tally: Tally,
        method: str = "default",
        known: Profile | None = None,
    ) -> None:
        self._known = known
        self._start = known.adapted(recogniser.system) if known else recogniser.system.unadapted
        self._recogniser, self._speech, self._tally, self._method = recogniser, speech, tally, method
        self._system = recogniser.system
        self.wordless: list[str] = []  # Why `run` gave nothing, if it recognised no word at all.
        self._options = self._system.settings.enrolment
        self._lattices = self._options.needs_lattices

    def run(
        self,
        supervised: bool = True,
        max_seconds: float = math.inf,
        threads: int = 1,
        first_pass: Mapping[str, Lattice] | None = None,
    ) -> Enrolled | None:
        """None if no utterance is usable. Only the first `max_seconds` of speech are learnt from.

        `first_pass` holds the unadapted system's lattices, if the speech has been decoded before.
        """
        utterances, listen = self._speech.utterances, self._recogniser.listen
        transcribed = supervised and all(u.words is not None for u in utterances.values())
        enrolled = None
        for _ in range(self._options.rounds if transcribed else self._options.unsupervised_rounds):
            if enrolled:
                hypotheses = listen(
                    self._speech,
                    enrolled.fit.adapted,
                    self._tally,
                    supervised,
                    self._lattices,
                    threads,
                    enrolled.keys,
                )
            elif first_pass:
                hypotheses = self._from_lattices(first_pass, threads)
            else:
                hypotheses = listen(
                    self._speech, self._start, self._tally, supervised, self._lattices, threads
                )
            if hypotheses := self._with_words(hypotheses):
                enrolled = self.fit(hypotheses, enrolled, max_seconds)
            if not enrolled or enrolled.profile.method == "si":
                break
        return enrolled

    def _with_words(self, hypotheses: dict[str, Hypothesis]) -> dict[str, Hypothesis]:
        """These hypotheses, or none if none has a word: a profile of silence alone would only do harm."""
        if any(len(hypothesis.path.words) for hypothesis in hypotheses.values()):
            return hypotheses
        self.wordless = list(hypotheses)
        return {}

    def _from_lattices(self, lattices: Mapping[str, Lattice], threads: int) -> dict[str, Hypothesis]:
        """A segment that has lost some of its utterance's frames does not fit its lattice, and is decoded."""
        segments, unadapted = self._speech.segments, self._system.unadapted
        whole = (key for key, p in segments.items() if key in lattices and len(p.frames) == len(p.span))
        known = {key: self._recogniser.from_lattice(lattices[key]) for key in whole}
        rest = segments.keys() - known.keys()
        known |= self._recogniser.listen(
            self._speech, unadapted, self._tally, False, self._lattices, threads, rest
        )
        return {key: known[key] for key in segments if key in known}

    def fit(
        self,
        hypotheses: dict[str, Hypothesis],
        earlier: Enrolled | None,
        max_seconds: float = math.inf,
        is_quick: bool = False,
    ) -> Enrolled:
        """Fit the segments that have these hypotheses, going on from an `earlier` fit if there is one.

        With `is_quick`, that fit stands in for all passes but the last.
        """
        system, frame_seconds = self._system, self._system.acoustics.front_end.frame_seconds
        so_far = earlier.fit.adapted if earlier else self._start
        evidence, spans = self._evidence(hypotheses, max_seconds / frame_seconds, so_far)
        known, seconds = self._known, evidence.weighting_silence(0).frames * frame_seconds
        total = seconds + (known.seconds if known else 0)
        name = system.chain_for(total) if self._method == "default" else self._method
        guide = earlier.fit if earlier and earlier.profile.method == name else None
        chain, front = system.chain(name), None
        if known:
            evidence, front = growth.with_known(system, chain, evidence, known)
        fit = chain.fit(evidence, 1 if is_quick and guide else self._options.passes, guide, front)
        parameters = [estimate.parameters for estimate in fit.estimates]
        mean = self._speech.speech_mean(self._statics(spans, fit.adapted.warp)).mean
        if known and known.speech_mean is not None:
            mean = mean + known.seconds / max(total, 1e-6) * (known.speech_mean - mean)
        profile = Profile(name, chain.identity, round(total, 2), parameters, mean.astype(np.float32))
        return Enrolled(profile, fit, hypotheses, evidence)

    def to_keep(self, enrolled: Enrolled, supervised: bool) -> Profile:
        """Its profile with all that lasts: a memory of the speech, and the speaker's pronunciations."""
        system, adapted, known = self._system, enrolled.fit.adapted, self._known
        transcribed = [key for key in enrolled.keys if supervised and self._speech.utterances[key].words]
        learner = PronunciationLearner(system, known.pronunciations if known else {})
        if transcribed and self._method == "default" and self._options.learn_pronunciations:
            features = adapted.frames_of(self._speech)
            for key in transcribed:
                learner.add(adapted, features[key], enrolled.hypotheses[key].path)
        memory = Memory.of(growth.settled(enrolled.evidence, adapted), system.acoustics.model)
        profile = replace(enrolled.profile, memory=memory, pronunciations=learner.tallies)
        is_checked = 2 * len(transcribed) > len(enrolled.keys) or bool(known and growth.ends_with_map(known))
        if self._method == "default" and is_checked and profile.seconds >= self._options.map_seconds:
            return growth.with_map(system, profile)
        return profile

    def _statics(
        self, spans: Mapping[str, slice], warp: float, tuned: Source | None = None
    ) -> dict[str, F32]:
        statics = self._speech.statics(warp, False, tuned)
        return {key: statics[key][: span.stop - span.start] for key, span in spans.items()}

    def _evidence(
        self, hypotheses: dict[str, Hypothesis], most_frames: float, so_far: Adapted
    ) -> tuple[Evidence, dict[str, slice]]:
        """Up to `most_frames` of speech, and where each segment lies among the frames."""
        transitions, front_end = self._recogniser.transitions, self._system.acoustics.front_end
        states = transitions.state_posteriors(Posterior.join(self._posteriors(hypotheses)))
        silent = transitions.pdfs_of_phones(self._system.lang.silence_phones)
        spoken = np.bincount(states.frames, states.weights * ~silent[states.labels], states.num_frames)
        # The speech is cut off before it is normalised, so that nothing after the limit is learnt from.
        end = max(int(np.count_nonzero(np.cumsum(spoken) <= most_frames + 1e-3)), 1)
        states = replace(states.scaled(states.frames < end), num_frames=end)
        bounds = offsets_of([len(hypothesis.path.alignment) for hypothesis in hypotheses.values()]).tolist()
        spans = {key: slice(a, min(b, end)) for key, a, b in zip(hypotheses, bounds, bounds[1:]) if a < end}

        shifts: F32 | int = 0

        def at_warp(warp: float, tuned: Source | None = None) -> F32:
            parts = self._speech.normalised(self._statics(spans, warp, tuned))
            return np.concatenate([front_end.expand(part) for part in parts]) - shifts

        if self._is_distorted():
            shifts = self._shifts(Evidence(at_warp(so_far.warp, so_far.tuned), states), spans, so_far)
        frames = Evidence(
            at_warp(1.0),
            states,
            silent,
            at_warp,
            under_source=functools.partial(at_warp, 1.0),
            analyses=functools.partial(self._speech.analyses, spans),
        )
        normalised = front_end.context.cmvn == "speaker" or (
            front_end.context.cmvn == "utterance" and len(hypotheses) == 1
        )
        # A noise method's channel covers the error of the mean.
        corrects = normalised and self._options.correct_mean and not self._system.moves_gaussians
        return replace(frames, shift=front_end.static_shift() if corrects else None), spans

    def _is_distorted(self) -> bool:
        return self._system.moves_gaussians or bool(self._speech.edges)

    def _shifts(self, frames: Evidence, spans: dict[str, slice], so_far: Adapted) -> F32:
        """How noise or a narrow band has moved the frames, which methods would learn as the speaker."""
        utterances, compensation = frames.utterances(spans, self._speech), self._system.compensation
        if compensation and self._system.moves_gaussians:
            return np.concatenate(list(compensation.noise_shifts(so_far, utterances)))
        shifts, front_end = np.zeros_like(frames.features), self._speech.front_end
        plain = replace(so_far, make_scorer=None)
        for utterance in utterances:
            if edge := self._speech.edges.get(utterance.key):
                evidence = Evidence(utterance.features, utterance.recognise(plain.scorer))
                shifts[spans[utterance.key]] = -narrow_band.completion(plain, front_end, edge, evidence)
        return shifts

    def _posteriors(self, hypotheses: dict[str, Hypothesis]) -> list[Posterior]:
        posteriors = {
            key: hypothesis.posterior(self._options.lattice_posteriors)
            for key, hypothesis in hypotheses.items()
        }
        words = (
            (confidence, key, span)
            for key, hypothesis in hypotheses.items()
            if hypothesis.lattice and self._options.drop_words
            for confidence, span in zip(hypothesis.confidences(), self._word_spans(hypothesis))
        )
        return list(without_doubtful(posteriors, words, self._options.drop_words).values())

    def _word_spans(self, hypothesis: Hypothesis) -> list[tuple[int, int]]:
        try:
            return word_frames(
                self._system.lang,
                self._recogniser.transitions,
                hypothesis.path.alignment,
                hypothesis.path.words.tolist(),
            )
        except UtteranceError:
            return []
