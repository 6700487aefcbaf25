"""Tied-mixture (semi-continuous) models: a shared pool, in which every state may use any Gaussian."""

import zlib
from dataclasses import dataclass, replace

import numpy as np

from spkadapt.core.arrays import F32, F64, I32, Array, offsets_of
from spkadapt.core.native import simd
from spkadapt.core.native.jit import kernel
from spkadapt.core.native.simd import LANES
from spkadapt.core.options import Options, option
from spkadapt.core.parallel import map_ordered
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.gaussians import BLOCK, GROUP, Gaussians, score_block
from spkadapt.model.kernels import exponentiate_block
from spkadapt.model.scoring import work_rows
from spkadapt.model.transitions import Transitions
from spkadapt.train.em import Acoustics, accumulate, log_pass, realign, smoothed_update
from spkadapt.train.speaker import Speaker, aligned
from spkadapt.train.workers import Workers, task

_FRAMES_A_STATE = 400


@dataclass(frozen=True)
class PoolOptions(Options):
    """How the tied-mixture model's shared pool is chosen and trained."""

    gaussians_per_state: int = option(64, "Gaussians that each state takes from the pool.", low=1)
    num_iters: int = option(3, "Passes of re-estimation.", low=1)
    weight_prior: float = option(100.0, "Frames of its first, broad weights added to each state.", low=0)
    variance_prior: float = option(
        10.0, "Frames of its state's average variance added to each Gaussian.", low=0
    )
    min_weight: float = option(1e-4, "Weight below which a Gaussian is pruned from a state.", low=0, high=1)


def train_pool(workers: Workers, source: Acoustics, options: PoolOptions) -> Acoustics:
    """Choose each state's Gaussians, re-estimate, and prune."""
    realign(workers, source)
    front_end, model = source.front_end, source.model
    entry_counts = workers.total(accumulate, front_end, model).entry_counts
    shares = np.minimum(_FRAMES_A_STATE / np.maximum(model.state_sums(entry_counts), 1), 1)
    samples = workers.by_speaker(_sample_frames, front_end, model.transitions, shares).values()
    pdfs, frames = (np.concatenate(part) for part in zip(*samples))
    model = share_gaussians(model, entry_counts, pdfs, frames, options.gaussians_per_state, workers.threads)
    broad = model.weights
    for number in range(options.num_iters):
        stats = workers.total(accumulate, front_end, model)
        log_pass(number + 1, stats, model)
        model = smoothed_update(model, stats, options.variance_prior, options.weight_prior * broad, "mvwt")
    heaviest = np.maximum.reduceat(model.weights, model.offsets[:-1])[model.entry_pdfs]
    return replace(source, model=model.keeping(model.weights >= np.minimum(options.min_weight, heaviest)))


def share_gaussians(
    model: AcousticModel, entry_counts: F64, pdfs: I32, frames: F32, size: int, threads: int = 1
) -> AcousticModel:
    """Give each state the Gaussians that its frames use most when the whole pool is one mixture."""
    table = Gaussians.for_search(model.means, model.variances)
    table.constants(model.dim)[:] += np.log(model.occupancies(entry_counts) + 1)
    order, bounds = np.argsort(pdfs, kind="stable"), offsets_of(np.bincount(pdfs, minlength=model.num_pdfs))
    everything = np.arange(model.num_gaussians, dtype=np.int32)

    def choose(pdf: int) -> tuple[Array, Array]:
        work = work_rows(2 * (model.num_gaussians + GROUP) + 2 * model.dim)
        usage = np.empty(model.num_gaussians, np.float32)
        _pool_usage(frames[order[bounds[pdf] : bounds[pdf + 1]]], table, everything, work, usage)
        entries = slice(model.offsets[pdf], model.offsets[pdf + 1])
        usage[model.members[entries]] += model.weights[entries]  # For a state that has no frames.
        chosen = np.sort(np.argpartition(-usage, min(size, len(usage)) - 1)[:size])
        chosen = chosen[usage[chosen] > 1e-6]
        return chosen, usage[chosen] / usage[chosen].sum()

    members, weights = zip(*map_ordered(choose, range(model.num_pdfs), threads))
    offsets = offsets_of([len(chosen) for chosen in members])
    joined = np.concatenate(members).astype(np.int32), np.concatenate(weights).astype(np.float32)
    return AcousticModel(model.transitions, model.means, model.variances, offsets, *joined)


@kernel
def _pool_usage(features: F32, table: Gaussians, gaussians: I32, work: F32, usage: F32) -> None:
    count = len(gaussians)
    scores, sums, frames = work[: count + GROUP], work[count + GROUP :], work[-2 * features.shape[1] :]
    present = frames[0]  # Free once a block is scored.
    for g in range(count):
        simd.store(sums, g * LANES, simd.spread(0))
    for first in range(0, len(features), BLOCK):
        score_block(features, first, table, gaussians, frames, scores)
        exponentiate_block(scores, count, scores)
        low = high = simd.spread(0)
        for g in range(count):
            low = simd.add(simd.load(scores, g * BLOCK), low)
            high = simd.add(simd.load(scores, g * BLOCK + LANES), high)
        for lane in range(BLOCK):
            present[lane] = first + lane < len(features)
        low, high = simd.divide(simd.load(present, 0), low), simd.divide(simd.load(present, LANES), high)
        least = simd.spread(1e5)  # Keeps the products normal numbers, which are much faster.
        for g in range(count):
            total = simd.fma(
                simd.maximum(simd.load(scores, g * BLOCK), least), low, simd.load(sums, g * LANES)
            )
            total = simd.fma(simd.maximum(simd.load(scores, g * BLOCK + LANES), least), high, total)
            simd.store(sums, g * LANES, total)
    for g in range(count):
        usage[g] = simd.total(simd.load(sums, g * LANES))


@task
def _sample_frames(
    speakers: list[Speaker], front_end: FrontEnd, transitions: Transitions, shares: F64
) -> dict[str, list[Array]]:
    samples = {}
    for speaker in aligned(speakers):
        states = speaker.states(transitions)
        draws = np.random.default_rng(zlib.crc32(speaker.name.encode())).random(len(states.labels))
        kept = draws < shares[states.labels]
        samples[speaker.name] = [states.labels[kept], speaker.features(front_end)[states.frames[kept]]]
    return samples
