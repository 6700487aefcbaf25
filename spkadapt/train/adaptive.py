"""Adaptive training in feature space: VTLN, and SAT with fMLLR and per-speaker weights."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.canonical import Canonical
from spkadapt.core.arrays import F32
from spkadapt.core.options import Options, option
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.methods.speaker.fmllr import Fmllr, FmllrStats
from spkadapt.methods.speaker.nmf.weights import entry_counts
from spkadapt.methods.speaker.vtln import Vtln
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.stats import ModelStats
from spkadapt.model.update import UpdateOptions, reestimate
from spkadapt.train.em import Acoustics, Schedule, accumulate, add_speaker, grow, log_pass, realign
from spkadapt.train.monophone import single_gaussians
from spkadapt.train.pool import PoolOptions, train_pool
from spkadapt.train.speaker import Speaker
from spkadapt.train.workers import Workers, task

log = logging.getLogger("spkadapt")
_REGROWING_PASSES = 16
_TRANSFORM_PASSES = (0, 2, 5, 9)


@dataclass(frozen=True)
class VtlnTraining(Options):
    warp_iters: int = option(3, "Times that the training speakers' warps are estimated.", low=1)


@dataclass(frozen=True)
class SatTraining(Options):
    regrow: bool = option(
        True, "First grow the Gaussians anew on transformed features, starting from one a state."
    )
    outer_iters: int = option(1, "Times that the speakers' transforms and weights are then estimated.", low=1)
    inner_iters: int = option(2, "Passes of re-estimation after each.", low=1)
    speaker_weight_tau: float = option(
        200.0, "Frames that a state's shared weights are worth against a speaker's own; 0 shares them.", low=0
    )
    variance_prior: float = option(
        10.0, "Frames of its state's average variance added to each Gaussian.", low=0
    )
    weight_prior: float = option(300.0, "Frames of its first weights added to each state.", low=0)
    fmllr_min_count: float = option(500.0, "Frames that a speaker's full transform needs.", low=0)
    silence_weight: float = option(0.0, "Weight of silence frames in the transforms.", low=0, high=1)

    def reestimated(self, model: AcousticModel, stats: ModelStats, first_weights: F32) -> AcousticModel:
        update = UpdateOptions(
            "mv", 3.0, variance_prior=self.variance_prior, remove_low_count_gaussians=False
        )
        weights = model.normalised(stats.entry_counts + max(self.weight_prior, 1e-6) * first_weights)
        return reestimate(model, stats, update).changed(weights=weights)


def _one_gaussian_a_state(workers: Workers, acoustics: Acoustics) -> AcousticModel:
    """A large model has learnt each training speaker by heart, and so finds little in them to normalise."""
    transitions, dim = acoustics.model.transitions, acoustics.model.dim
    flat = single_gaussians(
        transitions, np.tile([1.0] + [0.0] * dim + [1.0] * dim, (acoustics.model.num_pdfs, 1))
    )
    stats = workers.total(accumulate, acoustics.front_end, flat)
    return single_gaussians(transitions, np.column_stack([stats.entry_counts, stats.first, stats.second]))


def _regrown(
    workers: Workers,
    like: Acoustics,
    start: AcousticModel,
    before_pass: Callable[[int, Acoustics], Acoustics] | None = None,
) -> AcousticModel:
    """A model of the same size and kind. It keeps the transition probabilities, which the graph holds."""
    schedule = Schedule(like.model.num_gaussians, _REGROWING_PASSES, realign_every=_REGROWING_PASSES)
    grown = grow(workers, replace(like, model=start), schedule, before_pass)
    if like.model.is_shared:
        grown = train_pool(workers, grown, PoolOptions(int(np.diff(like.model.offsets).max())))
    return replace(grown.model, transitions=like.model.transitions)


def train_vtln(workers: Workers, acoustics: Acoustics, options: VtlnTraining, method: Vtln) -> Canonical:
    """Alternate warps and a small model, then grow a full one; from the speakers' present alignments."""
    small = _one_gaussian_a_state(workers, acoustics)
    for _ in range(options.warp_iters):
        warps = list(workers.by_speaker(estimate_warps, acoustics.front_end, small, method).values())
        log.debug("warps: mean %.3f, from %.2f to %.2f", np.mean(warps), min(warps), max(warps))
        small = _one_gaussian_a_state(workers, acoustics)
    return Canonical(_regrown(workers, acoustics, small), small=small)


@task
def estimate_warps(
    speakers: list[Speaker], front_end: FrontEnd, model: AcousticModel, method: Vtln
) -> dict[str, float]:
    base, warps = Adapted(model), {}
    for speaker in (speaker for speaker in speakers if speaker.is_aligned):
        evidence = speaker.evidence(front_end, model).weighting_silence(method.silence_weight)
        warps[speaker.name] = speaker.state.warp = method.estimate(
            speaker.adapted(base), evidence, None
        ).parameters
        speaker.features(front_end)
        speaker.speech(front_end).forget_spectra()
    return warps


def train_sat(workers: Workers, acoustics: Acoustics, options: SatTraining) -> tuple[Canonical, list[float]]:
    """The NMF paper's Algorithm 1, from the speakers' present alignments and warps.

    Also returns each pass's log-likelihood a frame, Jacobians included.
    """
    front_end, model, history = acoustics.front_end, acoustics.model, []
    fmllr = Fmllr(options.silence_weight, fmllr_min_count=options.fmllr_min_count)

    def transform(number: int, growing: Acoustics) -> Acoustics:
        if number in _TRANSFORM_PASSES:
            workers.run(_estimate_transforms, front_end, growing.model, fmllr, 0.0)
        return growing

    if options.regrow:
        model = _regrown(workers, acoustics, _one_gaussian_a_state(workers, acoustics), transform)
    first_weights = model.weights
    for outer in range(options.outer_iters):
        workers.run(_estimate_transforms, front_end, model, fmllr, options.speaker_weight_tau)
        for inner in range(options.inner_iters):
            if inner == 1 and outer + 1 < options.outer_iters:
                realign(workers, replace(acoustics, model=model))
            stats = workers.total(_accumulate_with_own_weights, front_end, model, options.speaker_weight_tau)
            history.append(stats.log_likelihood / stats.frames)
            log_pass(len(history), stats, model)
            model = options.reestimated(model, stats, first_weights)
    return Canonical(model, _common_transform(workers, front_end, model, fmllr)), history


def _common_transform(workers: Workers, front_end: FrontEnd, model: AcousticModel, fmllr: Fmllr) -> F32:
    return fmllr.update(workers.total(_common_stats, front_end, model, fmllr.silence_weight)).parameters


def add_common_transform(workers: Workers, acoustics: Acoustics) -> Canonical:
    """M_SAT for a model that was trained elsewhere, from the speakers' present alignments."""
    for _ in range(2):
        workers.run(_estimate_transforms, acoustics.front_end, acoustics.model, Fmllr(), 0.0)
    return Canonical(
        acoustics.model, _common_transform(workers, acoustics.front_end, acoustics.model, Fmllr())
    )


def _own(speaker: Speaker, base: Adapted, tau: float) -> Adapted:
    """The model under the speaker's transform and weights."""
    adapted, known = speaker.adapted(base), speaker.state.parameters
    if not tau or "entries" not in known:
        return adapted
    counts = np.bincount(known["entries"], known["counts"], len(base.model.weights))
    return adapted.with_weights(base.model.normalised(counts + tau * base.model.weights))


@task
def _estimate_transforms(
    speakers: list[Speaker], front_end: FrontEnd, model: AcousticModel, fmllr: Fmllr, tau: float
) -> None:
    base = Adapted(model)
    for speaker in (speaker for speaker in speakers if speaker.is_aligned):
        evidence, adapted = speaker.evidence(front_end, model), _own(speaker, base, tau)
        estimate = fmllr.estimate(adapted, evidence.weighting_silence(fmllr.silence_weight), None)
        if estimate.note:
            log.debug("%s: %s", speaker.name, estimate.note)
        adapted = adapted.with_transform(estimate.parameters)
        speaker.state.transform = adapted.transform
        if tau:
            counts = entry_counts(adapted, evidence).astype(np.float32)
            entries = np.flatnonzero(counts)
            speaker.state.parameters = {"entries": entries, "counts": counts[entries]}


@task
def _accumulate_with_own_weights(
    speakers: list[Speaker], front_end: FrontEnd, model: AcousticModel, tau: float
) -> ModelStats:
    stats, base = ModelStats.empty(model), Adapted(model)
    for speaker in (speaker for speaker in speakers if speaker.is_aligned):
        add_speaker(stats, speaker, front_end, _own(speaker, base, tau))
        if speaker.state.transform is not None:
            jacobian = float(np.linalg.slogdet(speaker.state.transform[:, :-1])[1])
            stats.log_likelihood += jacobian * np.count_nonzero(speaker.state.alignment)
    return stats


@task
def _common_stats(
    speakers: list[Speaker], front_end: FrontEnd, model: AcousticModel, silence_weight: float
) -> FmllrStats:
    """Statistics of untransformed frames, shared among Gaussians as each speaker's transform has them."""
    base, dim = Adapted(model), model.dim
    total = FmllrStats(0.0, np.zeros((dim, dim + 1)), np.zeros((dim, dim + 1, dim + 1)))
    for speaker in (speaker for speaker in speakers if speaker.is_aligned):
        evidence = replace(speaker.evidence(front_end, model), guide=speaker.adapted(base))
        total += FmllrStats.gather(base, evidence.weighting_silence(silence_weight))
    return total
