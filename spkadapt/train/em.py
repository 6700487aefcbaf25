"""Viterbi training: forced alignment, accumulation, re-estimation and mixture splitting."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.core.arrays import Array
from spkadapt.core.errors import require
from spkadapt.core.options import Options, option
from spkadapt.core.tally import Tally
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.graph.training import GraphCompiler
from spkadapt.io.store.container import stored
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.stats import ModelStats
from spkadapt.model.tree import Tree
from spkadapt.model.update import UpdateOptions, mix_up, reestimate
from spkadapt.train.speaker import Speaker, aligned
from spkadapt.train.workers import Workers, task

log = logging.getLogger("spkadapt")
_SPLIT_STEP = 0.1  # Ten times Kaldi's, so that the halves of a Gaussian part in fewer passes.


@stored("acoustics")
@dataclass(frozen=True, eq=False)
class Acoustics:
    """What each stage of training takes and gives: a model, with its features and its tree."""

    front_end: FrontEnd
    tree: Tree
    model: AcousticModel

    def __post_init__(self) -> None:
        features, model = self.front_end.dim, self.model.dim
        require(features == model, f"the front end gives {features} dimensions, but the model has {model}")
        fits = self.tree.num_pdfs == self.model.num_pdfs
        require(fits, "the tree and the model differ in their number of pdfs")


@dataclass(frozen=True)
class Schedule(Options):
    """How a stage's model grows."""

    num_gaussians: int = option(10000, "Gaussians to grow to, if the data allows.", low=1)
    num_iters: int = option(18, "Passes of re-estimation; the model grows in the first two thirds.", low=1)
    realign_every: int = option(6, "Passes between alignments.", low=1)
    variance_prior: float = option(
        10.0, "Frames of its state's average variance added to each Gaussian.", low=0
    )
    seed: int = option(0, "Seed of the directions in which Gaussians split.", low=0)


@task
def align_speakers(speakers: list[Speaker], acoustics: Acoustics) -> int:
    """Align with each speaker's warp and transform; returns the number of aligned frames."""
    base = Adapted.of(acoustics.model)
    compiler = GraphCompiler(acoustics.tree, acoustics.model.transitions, speakers[0].lang.lexicon)
    for speaker in speakers:
        speaker.align(acoustics.front_end, acoustics.tree, compiler, speaker.adapted(base))
    return sum(int(np.count_nonzero(speaker.state.alignment)) for speaker in speakers)


def require_aligned(workers: Workers, frames: int) -> None:
    """If no frame was aligned, name each utterance's cause and stop."""
    if not frames:
        workers.report(Tally())
    require(frames, "no utterance could be aligned; validate-data-dir checks the audio and the transcripts")


def realign(workers: Workers, acoustics: Acoustics) -> None:
    """Align all speakers with this model."""
    if workers.aligns_clean:
        align_clean_speech(workers, acoustics, acoustics.front_end)
    else:
        require_aligned(workers, workers.total(align_speakers, acoustics))


def align_clean_speech(workers: Workers, source: Acoustics, front_end: FrontEnd) -> None:
    """Align the frames of `front_end` as `source` aligns the clean speech, wherever that is known."""
    require_aligned(workers, workers.total(_align_clean_speech, source, front_end))


@task
def _align_clean_speech(speakers: list[Speaker], source: Acoustics, front_end: FrontEnd) -> int:
    base = Adapted.of(source.model)
    compiler = GraphCompiler(source.tree, source.model.transitions, speakers[0].lang.lexicon)
    for speaker in speakers:
        clean, origins = speaker.clean_copy()
        clean.align(source.front_end, source.tree, compiler, speaker.adapted(base))
        speaker.take_alignment(front_end, clean, origins)
    return sum(int(np.count_nonzero(speaker.state.alignment)) for speaker in speakers)


def add_speaker(stats: ModelStats, speaker: Speaker, front_end: FrontEnd, adapted: Adapted) -> None:
    """Add one aligned speaker's frames and transitions to `stats`."""
    stats.add_frames(*speaker.evidence(front_end, adapted.model).posteriors(adapted))
    alignment = speaker.state.alignment
    stats.add_transitions(alignment[alignment > 0])  # A skipped utterance has zeros.


@task
def accumulate(speakers: list[Speaker], front_end: FrontEnd, model: AcousticModel) -> ModelStats:
    """The statistics of the present alignments, under each speaker's warp and transform."""
    stats, base = ModelStats.empty(model), Adapted.of(model)
    for speaker in aligned(speakers):
        add_speaker(stats, speaker, front_end, speaker.adapted(base))
    return stats


def log_pass(number: int, stats: ModelStats, model: AcousticModel) -> None:
    """Say how well the model fits, when the user asks for detail."""
    per_frame = stats.log_likelihood / max(stats.frames, 1)
    log.debug("pass %d: log-likelihood %.3f a frame, %d Gaussians", number, per_frame, model.num_gaussians)


def smoothed_update(
    model: AcousticModel, stats: ModelStats, variance_prior: float, prior_counts: Array, flags: str = "mv"
) -> AcousticModel:
    """Re-estimate a model that must keep its Gaussians. `prior_counts` (entries) smooth the weights."""
    update = UpdateOptions(flags, 3.0, variance_prior=variance_prior, remove_low_count_gaussians=False)
    weights = model.normalised(stats.entry_counts + prior_counts)
    return reestimate(model, stats, update).changed(weights=weights)


def grow(
    workers: Workers,
    acoustics: Acoustics,
    schedule: Schedule,
    before_pass: Callable[[int, Acoustics], Acoustics] | None = None,
) -> Acoustics:
    """Train from the speakers' present alignments, splitting Gaussians as the schedule says."""
    growing = max(2 * schedule.num_iters // 3, 1)
    start = acoustics.model.num_gaussians
    targets = np.geomspace(start, max(schedule.num_gaussians, start), growing + 1)[1:]
    update = UpdateOptions(variance_prior=schedule.variance_prior, min_gaussian_occupancy=5.0)
    for number in range(schedule.num_iters):
        if (number + 1) % schedule.realign_every == 0 and number + 1 < schedule.num_iters:
            realign(workers, acoustics)
        if before_pass:
            acoustics = before_pass(number, acoustics)
        stats = workers.total(accumulate, acoustics.front_end, acoustics.model)
        log_pass(number + 1, stats, acoustics.model)
        model = reestimate(acoustics.model, stats, update)
        if number < growing and number + 1 < schedule.num_iters:
            counts = acoustics.model.state_sums(stats.entry_counts)
            seed = schedule.seed * 1000 + number
            model = mix_up(model, counts, round(targets[number]), 0.25, perturbation=_SPLIT_STEP, seed=seed)
        acoustics = replace(acoustics, model=model)
    return acoustics
