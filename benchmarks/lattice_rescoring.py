"""Trials of speaker methods in seconds, by lattice rescoring with cached lattices and training frames."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import contextlib
import logging
import pickle
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

import spkadapt
from spkadapt.adapt.chain import Chain, Step
from spkadapt.adapt.evidence import Evidence
from spkadapt.core.errors import UtteranceError
from spkadapt.core.tally import Tally
from spkadapt.evaluate.wer import Errors, count_errors, relative_gain
from spkadapt.experiment.rows import drawn
from spkadapt.io.data.datadir import DataDir
from spkadapt.io.fst.lattice import Lattice
from spkadapt.io.kaldi.codecs import Posterior
from spkadapt.methods import registry
from spkadapt.search.acoustic_rescoring import arc_sums, frame_states, pair_likelihoods
from spkadapt.search.lattices import decode_lattice
from spkadapt.search.paths import arc_costs, lattice_best_path
from spkadapt.system.prepare.preparation import Preparation
from spkadapt.system.recognise.recogniser import Recogniser
from spkadapt.train.adaptive import prepare_speakers
from spkadapt.train.speaker import aligned
from spkadapt.train.workers import Workers

# WER is averaged over these multiples of the acoustic scale, which steadies small differences.
SCALES = (0.85, 1.0, 1.15)
# Enrol on every other scored utterance, with its transcript, and score the rest; then the other way round.
HALF = "half"

logging.getLogger("spkadapt").setLevel(logging.ERROR)


class Draw(NamedTuple):
    """Enrolment on so much speech, drawn at random from five utterances."""

    seconds: float
    seed: int


class _TrialSystem(spkadapt.System):
    """A system whose chain `trial` is one that exists only in memory."""

    steps = ()

    def chain(self, name):
        return Chain(self.unadapted, self.steps) if name == "trial" else super().chain(name)


@dataclass(frozen=True)
class _Segment:
    """A lattice with its pairs of a frame and a pdf, and the transcript's states if it could be aligned."""

    lattice: Lattice
    frames: np.ndarray
    pdfs: np.ndarray
    places: np.ndarray
    states: Posterior | None


class Score(NamedTuple):
    """Errors by speaker; and the log-likelihood a frame of the scored speech, pauses not counted."""

    errors: Errors
    likelihood: float

    @staticmethod
    def pooled(scores):
        keys = [key for score in scores for key in score.errors.keys]
        errors = Errors(keys, np.concatenate([score.errors.counts for score in scores]))
        return Score(errors, np.mean([score.likelihood for score in scores]))

    def beside(self, baseline):
        gain, low, high = relative_gain(baseline.errors, self.errors)
        return (
            f"likelihood {self.likelihood - baseline.likelihood:+.2f}  "
            f"WER {self.errors.wer:.2f}  gain {gain:4.1f}% ({low:.1f} to {high:.1f})"
        )


class RescoredSet:
    """Trials on one set of a recipe's folder, within the lattices of its unadapted system."""

    def __init__(self, folder, scored="dev"):
        self.folder, self.scored, self.system = folder, scored, _TrialSystem(folder / "system")
        enrolment = replace(self.system.settings.enrolment, check_text=False, refine=False)
        self.system.settings = replace(self.system.settings, enrolment=enrolment)
        self._data = self.data(scored)
        self._preparation = Preparation.of(self.system)
        self._batches = {
            speaker: [batch.segments for batch in self._preparation.batches(utterances, Tally())]
            for speaker, utterances in self._data.by_speaker().items()
        }
        self._segments = self.cached(f"lattices-{scored}", self._decode)

    def data(self, name):
        return spkadapt.read_data_dir(self.folder / "data" / name)

    def steps(self, chain):
        return list(self.system.chain(chain).steps)

    def cached(self, name, make):
        path = self.folder / "rescoring" / f"{name}.pickle"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(pickle.dumps(make()))
        return pickle.loads(path.read_bytes())

    def training_speakers(self, warping="si"):
        """Each training speaker's aligned frames, at the warp that the chain `warping` gives."""

        def make():
            acoustics, workers = self.system.acoustics, Workers(self.data("train"), self.system.lang)
            prepare_speakers(workers, acoustics, self.system.chain(warping))
            return workers.by_speaker(lambda shard: {one.name: frames_of(one) for one in aligned(shard)})

        def frames_of(speaker):
            evidence = speaker.evidence(self.system.acoustics.front_end, self.system.acoustics.model)
            return Evidence(evidence.features, evidence.states, evidence.silent_pdfs)

        return list(self.cached(f"train-{warping}", make).values())

    def learn(self, steps, name, speakers, **changes):
        """These steps and one more, whose basis is learnt from `speakers` with its trainer's `changes`."""
        entry = registry.find(name)
        if not entry.trainer:
            return [*steps, Step(name, entry.method)]
        learner, model = replace(entry.trainer, **changes), Chain(self.system.unadapted, steps).start().model
        basis = learner.learn(
            model, self.summaries(steps, learner, speakers), self.system.lang.silence_phones
        )
        return [*steps, Step(name, entry.method, basis)]

    def summaries(self, steps, learner, speakers):
        """What the learner takes of each training speaker, who is warped already."""
        base = self.system.unadapted
        return (learner.summarise_after(base, learner.preceding(steps), speaker) for speaker in speakers)

    def _folds(self, enrolment):
        """Speech to enrol with, and the keys that it is then scored on."""
        utterances = self._data.utterances
        if isinstance(enrolment, Draw):
            enrolling = drawn(self.system, self.data(f"{self.scored}_enrol5"), *enrolment)
            return [(enrolling, {u.key for u in utterances})]
        if enrolment != HALF:
            return [(self.data(f"{self.scored}_enrol{enrolment}"), {u.key for u in utterances})]
        return [(DataDir(utterances[side::2]), {u.key for u in utterances[1 - side :: 2]}) for side in (0, 1)]

    def _adapted_segments(self, steps, enrolment):
        """Each scored segment, with its speaker's model and its transformed features."""
        self.system.steps, seconds = steps, enrolment.seconds if isinstance(enrolment, Draw) else np.inf
        for enrolling, keys in self._folds(enrolment):
            for speaker, profile in spkadapt.enrol(
                self.system, enrolling, "trial", max_seconds=seconds
            ).items():
                adapted = profile.adapted(self.system)
                for batch in self._batches[speaker]:
                    speech = self._preparation.speech(batch, Tally(), profile.prior(self.system))
                    for key, features in speech.features(adapted.warp).items():
                        if speech.segments[key].utterance.key in keys:
                            yield speech.segments[key], adapted, adapted.features(features)

    def _decode(self):
        system, segments = self.system, {}
        recogniser, transitions = Recogniser(system), system.acoustics.model.transitions
        for segment, adapted, features in self._adapted_segments([], 1):
            graph, states = system.search_graph, None
            lattice = decode_lattice(graph, adapted.scorer, features, system.settings.search, False)
            if segment.is_whole:
                with contextlib.suppress(UtteranceError):
                    words = system.lang.lexicon_words(segment.utterance.words)
                    ids = recogniser.recognise(adapted.scorer, features, words).posterior(False)
                    spoken = transitions.weight_silence(ids, system.lang.silence_phones, 0)
                    states = transitions.state_posteriors(spoken)
            segments[segment.key] = _Segment(lattice, *frame_states(lattice, transitions), states)
        return segments

    def score(self, steps, enrolment=1):
        """Enrol with these steps on so many utterances, a Draw or HALF, and rescore the lattices."""
        scale, lang = self.system.settings.search.acoustic_scale, self.system.lang
        hypotheses, likelihood, frames = defaultdict(list), 0.0, 0.0
        for segment, adapted, features in self._adapted_segments(steps, enrolment):
            known = self._segments[segment.key]
            pairs = pair_likelihoods(adapted.scorer, features, known.frames, known.pdfs)
            lattice = replace(known.lattice, acoustic_costs=-arc_sums(known.lattice, pairs[known.places]))
            for factor in SCALES:
                path = lattice_best_path(lattice, arc_costs(lattice, factor * scale))
                hypotheses[f"{segment.utterance.key} {factor}"] += lang.words.spell(path.words.tolist())
            if known.states:
                states, jacobian = known.states, np.linalg.slogdet(adapted.affine()[:, :-1])[1]
                aligned_pairs = pair_likelihoods(adapted.scorer, features, states.frames, states.labels)
                likelihood += (aligned_pairs + jacobian) @ states.weights
                frames += states.weights.sum()
        copies = {f"{u.key} {factor}": u for u in self._data.utterances for factor in SCALES}
        references = {key: lang.lexicon_words(u.words) for key, u in copies.items()}
        errors = count_errors(references, hypotheses).grouped({key: u.speaker for key, u in copies.items()})
        return Score(errors, likelihood / frames)


def pooled_score(sets, steps, enrolment=1):
    return Score.pooled([each.score(steps, enrolment) for each in sets])


def show(title, score, baseline):
    print(f"{title:<64}  {score.beside(baseline)}", flush=True)


def run_parts(*parts):
    """The command line of a study: a recipe's folder, and the names of some parts, or none for all."""
    parser, by_name = argparse.ArgumentParser(), {part.__name__: part for part in parts}
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", help=f"some of: {', '.join(by_name)}")
    arguments = parser.parse_args()
    chosen = [by_name[name] for name in arguments.parts or by_name]
    sets = [RescoredSet(arguments.folder, name) for name in ("dev", "eval")]
    for part in chosen:
        part(sets)
