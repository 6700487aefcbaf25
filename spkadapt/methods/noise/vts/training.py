"""Training for VTS: the small GMM of clean speech, and noise-adaptive training (NAT) of the clean model."""

import functools
import logging
from dataclasses import dataclass, replace

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.evidence import UtteranceEvidence
from spkadapt.adapt.method import Usage
from spkadapt.core.arrays import F32
from spkadapt.core.errors import UtteranceError, require
from spkadapt.core.options import option
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.graph.training import GraphCompiler
from spkadapt.io.kaldi.codecs import Posterior
from spkadapt.methods.noise.gmm import TRAINING_FRAMES, DiagonalGmm, train_gmm
from spkadapt.methods.noise.vts.adaptive import CleanStats
from spkadapt.methods.noise.vts.compensation import NoiseEstimate, Session, Vts, groups_of
from spkadapt.methods.noise.vts.mismatch import check_invertible
from spkadapt.model.scoring import Scorer
from spkadapt.search.align import RECIPE_ALIGNMENT, align
from spkadapt.search.layout import SearchGraph
from spkadapt.train.em import Acoustics, require_aligned
from spkadapt.train.speaker import Speaker
from spkadapt.train.trainer import Trained, Trainer, Training
from spkadapt.train.workers import task

log = logging.getLogger("spkadapt")


@dataclass(frozen=True)
class VtsTrainer(Trainer):
    """Fits the small GMM."""

    needs_text = False
    command = Usage(
        "vts-train",
        """Make a clean-trained system compensate for each utterance's noise, by VTS or PMC.

        DATA is clean speech, with or without transcripts, for the small GMM that first finds the noise.
        SYSTEM must have plain cepstra with C0 and deltas: no LDA, and no noise processing.
        """,
        "--mllr=joint data/train exp/tri exp/vts",
    )

    num_gaussians: int = option(64, "Size of the small GMM.", low=1, high=8192)
    seed: int = option(0, "Seed of the random numbers.", low=0)

    def train(self, training: Training) -> Trained:
        """Fit the GMM to an even sample of the frames."""
        workers, front_end = training.workers, training.acoustics.front_end
        check_invertible(front_end)
        share = TRAINING_FRAMES / max(workers.total(_count_frames, front_end), 1)
        samples = workers.by_speaker(_sample_frames, front_end, share, self.seed)
        return Trained(train_gmm(np.concatenate(list(samples.values())), self.num_gaussians))


@task
def _count_frames(speakers: list[Speaker], front_end: FrontEnd) -> int:
    frames = sum(len(speaker.features(front_end)) for speaker in speakers)
    for speaker in speakers:
        speaker.state.skipped = dict(speaker.unreadable.skipped)
    return frames


@task
def _sample_frames(speakers: list[Speaker], front_end: FrontEnd, share: float, seed: int) -> dict[str, F32]:
    return {s.name: s.features(front_end)[s.sample(front_end, share, seed)] for s in speakers}


@dataclass(frozen=True)
class NatTrainer(Trainer):
    """Noise-adaptive training. With joint MLLR, each speaker's transform is taken out as well."""

    refines = Vts
    exchanges = (CleanStats, NoiseEstimate)
    command = Usage(
        "nat-train",
        "Re-estimate a VTS system's clean model on transcribed noisy speech (noise-adaptive training).",
        "data/multi exp/vts exp/nat",
    )

    num_iters: int = option(3, "Passes of re-estimation.", low=1)
    prior: float = option(10.0, "Frames that hold each Gaussian to its first value.", low=1e-3)
    weight_prior: float = option(200.0, "Frames of its first weights added to each state.", low=1e-3)

    def train(self, training: Training) -> Trained:
        """Alternate every utterance's environment with the clean model."""
        require(training.method.mllr != "after", "noise-adaptive training needs --mllr=none or --mllr=joint")
        workers, acoustics = training.workers, training.acoustics
        require(
            not workers.aligns_clean, "noise-adaptive training aligns the noisy speech; drop --align-clean"
        )
        method, first = replace(training.method, pass_iterations=1), acoustics.model
        for number in range(self.num_iters):
            stats = workers.total(_accumulate, acoustics, method, training.basis)
            require_aligned(workers, frames := stats.entry_counts.sum())
            log.info("pass %d: log-likelihood %.3f a frame", number + 1, stats.log_likelihood / frames)
            model = stats.reestimated(acoustics.model, first, self.prior, self.weight_prior)
            acoustics = replace(acoustics, model=model)
        return Trained(training.basis, acoustics.model)


@task
def _accumulate(speakers: list[Speaker], acoustics: Acoustics, method: Vts, gmm: DiagonalGmm) -> CleanStats:
    """The first pass aligns, under each utterance's compensated model. Speakers' notes are the estimates."""
    front_end, model = acoustics.front_end, acoustics.model
    base, total = Adapted.of(model, front_end), CleanStats.empty(model, front_end.source.dim)
    scales = RECIPE_ALIGNMENT.transition_scale, RECIPE_ALIGNMENT.self_loop_scale
    compiler = GraphCompiler(acoustics.tree, model.transitions, speakers[0].lang.lexicon, *scales)

    def states(speaker: Speaker, key: str, words: list[int], scorer: Scorer) -> Posterior:
        span, state = speaker.spans[key], speaker.state
        if state.notes is None:
            try:
                graph = SearchGraph(compiler.compile(words), model.transitions)
                features = speaker.features(front_end)[span]
                state.alignment[span] = align(graph, scorer, features, RECIPE_ALIGNMENT).alignment
            except UtteranceError as error:
                state.skipped[key] = str(error)
        if key in state.skipped:
            raise UtteranceError(state.skipped[key])
        return model.transitions.state_posteriors(Posterior.certain(state.alignment[span]))

    for speaker in speakers:
        features, state, speech = speaker.features(front_end), speaker.state, speaker.speech(front_end)
        if state.notes is None:
            state.alignment = np.zeros(len(features), np.int32)
            state.skipped = dict(speaker.unreadable.skipped)
        utterances = [
            UtteranceEvidence(
                key, features[speaker.spans[key]], functools.partial(states, speaker, key, words), speech
            )
            for key, words in speaker.transcripts().items()
        ]
        estimates = []
        for group in groups_of(len(utterances)):
            session = Session(method, base, gmm, utterances[group], (state.notes or [])[group])
            if by_place := session.expect():
                total.add_speaker(session.clean, session.maximise(by_place), session.transform)
            for stats in by_place.values():
                total.entry_counts[stats.entries] += stats.entry_counts
            estimates += session.estimates()
        state.notes = estimates
    return total
