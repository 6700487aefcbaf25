"""LDA or MIDA of frames in context, then MLLT, a global semi-tied covariance transform (Gales, 1999)."""

from dataclasses import dataclass, replace

import numpy as np

from spkadapt.adapt.rows import maximise_rows, weighted_scatters
from spkadapt.core.arrays import F64, I32, Array, sum_by
from spkadapt.core.errors import require
from spkadapt.core.options import Options, option
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.graph.lang import Lang
from spkadapt.model import kernels
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.scoring import GmmScorer
from spkadapt.model.transitions import Transitions
from spkadapt.train.discriminants import MIDA_FRAMES, lda, mida
from spkadapt.train.em import Acoustics, Schedule, realign
from spkadapt.train.speaker import Speaker, aligned
from spkadapt.train.triphone import TreeOptions, retie
from spkadapt.train.workers import Workers, task

_MLLT_PASSES = (1, 3, 5, 9)
_MLLT_STRIDE = 3  # Neighbouring frames share most of their context, so little is lost.


@dataclass(frozen=True)
class ProjectionOptions(Options):
    """What the projection takes, and what it leaves."""

    dim: int = option(40, "Dimension after LDA.", low=1)
    context: str = option(
        "splice", "Project spliced frames, or each frame with its derivatives.", ("splice", "deltas")
    )
    left_context: int = option(4, "Frames spliced from before.", low=0, high=99)
    right_context: int = option(4, "Frames spliced from after.", low=0, high=99)
    criterion: str = option(
        "lda", "With 'mida', each state of each phone has a covariance of its own.", ("lda", "mida")
    )


def train_lda_mllt(
    workers: Workers, source: Acoustics, projection: ProjectionOptions, tying: TreeOptions, schedule: Schedule
) -> Acoustics:
    """Learn a projection of frames in context from an earlier model's alignments, and new triphones on it."""
    realign(workers, source)
    context = replace(
        source.front_end.context,
        context=projection.context,
        left_context=projection.left_context,
        right_context=projection.right_context,
    )
    expanded = replace(source.front_end, context=context, projection=None)
    most = expanded.dim
    require(projection.dim <= most, f"--dim cannot exceed the {most} dimensions of a frame in context")
    old = source.model.transitions
    by_state = projection.criterion == "mida"
    groups = _phone_states(old, workers.lang) if by_state else np.zeros(old.num_pdfs, np.int32)
    moments = workers.run(_class_moments, expanded, old, groups)
    counts, sums, scatters = (np.sum(part, axis=0) for part in zip(*moments))
    if by_state:
        samples = workers.by_speaker(_sample_frames, expanded, old, MIDA_FRAMES / max(counts.sum(), 1))
        frames, labels = (np.concatenate(part) for part in zip(*samples.values()))
        matrix = mida(counts, sums, scatters, groups, frames, labels, projection.dim)
    else:
        matrix = lda(counts, sums, scatters[0], projection.dim)
    front_end = replace(expanded, projection=matrix)

    def turn_axes(number: int, acoustics: Acoustics) -> Acoustics:
        if number not in _MLLT_PASSES:
            return acoustics
        model, before = acoustics.model, acoustics.front_end
        count, scatters = (np.sum(part, axis=0) for part in zip(*workers.run(_mllt_stats, before, model)))
        matrix = mllt(count, scatters)
        turned = replace(before, projection=(matrix @ np.asarray(before.projection)).astype(np.float32))
        return Acoustics(turned, acoustics.tree, model.changed(means=model.means @ matrix.T))

    return retie(workers, old, front_end, tying, schedule, turn_axes)


def _phone_states(transitions: Transitions, lang: Lang) -> I32:
    """A number for each pdf, which is the same for those of one state of one phone in any context."""
    names = {pdf: f"{lang.plain_phone(phone)} {state}" for phone, state, pdf in transitions.triples.tolist()}
    numbers = np.unique([names.get(pdf, "") for pdf in range(transitions.num_pdfs)], return_inverse=True)[1]
    return numbers.astype(np.int32)


def mllt(count: float, scatters: F64) -> F64:
    """The A that maximises count log|A| - sum_i a_i scatters[i] a_i / 2."""
    dim = len(scatters)
    ridge = 1e-6 * count * np.eye(dim)
    return maximise_rows(np.eye(dim), np.linalg.inv(scatters + ridge), np.zeros((dim, dim)), count, 100)


@task
def _class_moments(
    speakers: list[Speaker], front_end: FrontEnd, transitions: Transitions, groups: I32
) -> list[Array]:
    """Each pdf's count and sum of frames, and the scatter of each of the pdfs' `groups`."""
    classes, dim = transitions.num_pdfs, front_end.dim
    counts, sums = np.zeros(classes), np.zeros((classes, dim))
    scatters = np.zeros((groups.max() + 1, dim, dim))
    for speaker in aligned(speakers):
        states = speaker.states(transitions, silence_weight=0)
        frames = speaker.features_at(front_end, speaker.state.warp, keep=True)[states.frames]
        counts += np.bincount(states.labels, minlength=classes)
        sums += sum_by(states.labels, frames, classes)
        frame_groups = groups[states.labels]
        for group, scatter in enumerate(scatters):
            members = frames[frame_groups == group]
            scatter += members.T @ members
    return [counts, sums, scatters]


@task
def _sample_frames(
    speakers: list[Speaker], front_end: FrontEnd, transitions: Transitions, share: float
) -> dict[str, list[Array]]:
    """A share of each speaker's frames of speech, and their pdfs."""
    samples = {}
    for speaker in aligned(speakers):
        states = speaker.states(transitions, silence_weight=0)
        drawn = speaker.sample(front_end, share, 0)[states.frames]
        samples[speaker.name] = [speaker.features(front_end)[states.frames[drawn]], states.labels[drawn]]
    return samples


@task
def _mllt_stats(speakers: list[Speaker], front_end: FrontEnd, model: AcousticModel) -> list[float | F64]:
    """The count and, for each dimension i, the scatter of frames about their Gaussians over variance i."""
    gmm, count, scatters = GmmScorer(model), 0.0, np.zeros((model.dim,) * 3)
    precisions = np.reciprocal(model.variances)
    counts, (first, second) = np.zeros(model.num_gaussians), np.zeros((2, *model.means.shape))
    for speaker in aligned(speakers):
        states = speaker.states(model.transitions, silence_weight=0)
        states = states.scaled(states.frames % _MLLT_STRIDE == 0)
        features = speaker.features(front_end)
        posteriors = gmm.posteriors(features, states)
        frames, gaussians, shares = posteriors.frames, posteriors.gaussians, posteriors.weights
        weights = np.zeros_like(features)
        kernels.add_rows(precisions, gaussians, shares, frames, weights)
        scatters += weighted_scatters(features[states.frames], weights[states.frames])
        kernels.add_moments(features, frames, gaussians, shares, first, second)
        counts += np.bincount(gaussians, shares, len(counts))
        count += posteriors.count
    halfway = first - 0.5 * counts[:, None] * model.means
    for scatter, precision in zip(scatters, precisions.T):
        cross = (halfway.T * precision) @ model.means
        scatter -= cross + cross.T
    return [count, scatters]
