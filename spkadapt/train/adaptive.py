"""What all speaker adaptive training (SAT) shares: VTLN warps for the speakers, and retraining a model."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.chain import Chain, Step
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.frontend.sources.source import Capability
from spkadapt.model.acoustic import AcousticModel
from spkadapt.train.em import Acoustics, Schedule, accumulate, grow, realign
from spkadapt.train.monophone import single_gaussians
from spkadapt.train.pool import PoolOptions, train_pool
from spkadapt.train.speaker import Speaker, SpeakerState, aligned
from spkadapt.train.workers import Workers, task

_REGROWING_PASSES = 16


def one_gaussian_a_state(workers: Workers, acoustics: Acoustics) -> AcousticModel:
    """A small model from the speakers' present alignments.

    A large model has learnt each training speaker by heart, and so finds little in them to normalise.
    """
    transitions, dim = acoustics.model.transitions, acoustics.model.dim
    unit_moments = [1.0] + [0.0] * dim + [1.0] * dim
    flat = single_gaussians(transitions, np.tile(unit_moments, (acoustics.model.num_pdfs, 1)))
    stats = workers.total(accumulate, acoustics.front_end, flat)
    return single_gaussians(transitions, np.column_stack([stats.entry_counts, stats.first, stats.second]))


def regrown(
    workers: Workers,
    like: Acoustics,
    start: AcousticModel,
    before_pass: Callable[[int, Acoustics], Acoustics] | None = None,
) -> AcousticModel:
    """Retrain a model of the same size and kind. It keeps the transitions, which the graph holds."""
    schedule = Schedule(like.model.num_gaussians, _REGROWING_PASSES, realign_every=_REGROWING_PASSES)
    grown = grow(workers, replace(like, model=start), schedule, before_pass)
    if like.model.is_shared:
        grown = train_pool(workers, grown, PoolOptions(int(np.diff(like.model.offsets).max())))
    return replace(grown.model, transitions=like.model.transitions)


@task
def fit_warps(
    speakers: list[Speaker], front_end: FrontEnd, model: AcousticModel, step: Step
) -> dict[str, float]:
    """Move each speaker to the warp that a method of the front end gives; returns the warps."""
    base = Adapted.of(model)
    for speaker in aligned(speakers):
        adapted = speaker.adapted(base)
        estimate = step.estimate(adapted, speaker.evidence(front_end, model))
        speaker.state.warp = step.method.apply(adapted, step.basis, estimate.parameters).warp
        speaker.features(front_end)
        speaker.speech(front_end).forget_analyses()
    return {speaker.name: speaker.state.warp for speaker in aligned(speakers)}


def prepare_speakers(workers: Workers, acoustics: Acoustics, warping: Chain) -> None:
    """Align the speakers afresh, at the warps that `warping` gives. `rewind` comes back to this state."""
    workers.run(_forget)
    realign(workers, acoustics)
    model = warping.start().model
    for step in (step for step in warping.steps if step.method.asks is Capability.WARP):
        workers.run(fit_warps, acoustics.front_end, model, step)
        realign(workers, replace(acoustics, model=model))


@task
def _forget(speakers: list[Speaker]) -> None:
    for speaker in speakers:
        speaker.state = SpeakerState()


@task
def rewind(speakers: list[Speaker]) -> None:
    """Undo whatever was trained since the first call, so that no basis depends on which others are learnt."""
    for speaker in speakers:
        origin = speaker.state.origin or speaker.state
        speaker.state = replace(origin, origin=origin, skipped=dict(origin.skipped))
