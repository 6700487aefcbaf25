"""Commands that accumulate statistics and re-estimate a model from them."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import BINARY, SEED, fixed, flag, settings
from spkadapt.cli.framework.job import Job
from spkadapt.cli.framework.shared import ADAPT, UTT2SPK, speaker_models
from spkadapt.core.arrays import F32, I64, Array
from spkadapt.core.blocks import Ragged, by_halves
from spkadapt.core.errors import InputError, UtteranceError, require
from spkadapt.core.parallel import fold_ordered
from spkadapt.io.kaldi.blocks import INTEGER_BLOCKS, POSTERIOR_BLOCKS, read_frame_blocks
from spkadapt.io.kaldi.codecs import Posterior
from spkadapt.io.kaldi.matrix import write_matrix
from spkadapt.io.kaldi.tables import TableLookup
from spkadapt.model import update
from spkadapt.model.accs import read_accs, write_accs
from spkadapt.model.acoustic import LEAST_WEIGHT, AcousticModel
from spkadapt.model.files import read_model, write_model
from spkadapt.model.kernels import add_counts
from spkadapt.model.scoring import GaussianPosteriors, check_length
from spkadapt.model.stats import ModelStats

STAGE = "training"
Labels = TypeVar("Labels", Array, Posterior)
_Scored = tuple[Posterior, F32, GaussianPosteriors]


def _check_format(offsets: I64 | None, binary: bool) -> None:
    has_form = binary or offsets is not None
    require(has_form, "a shared pool's statistics have no text form; drop --binary=false")


def _joined_alignments(alignments: Sequence[Array]) -> Posterior:
    return Posterior.certain(np.concatenate(alignments))


def _accumulate(
    job: Job,
    model_file: str,
    source: str,
    table: TableLookup[Labels],
    join: Callable[[Sequence[Labels]], Posterior],
    target: str,
    adapt: Sequence[str],
    utt2spk: str | None,
    binary: bool,
) -> None:
    model = read_model(model_file)
    offsets, stats = None if model.is_shared else model.offsets, ModelStats.empty(model)
    _check_format(offsets, binary)
    model_for = speaker_models(job, model, adapt, utt2spk)

    def score(
        _keys: list[str], frames: Ragged, labels: Sequence[Labels], models: Sequence[Adapted]
    ) -> _Scored:
        model.check_features(frames.values[:1])  # A wrong dimension explains more than a wrong length.
        for count, labelled in zip(frames.sizes.tolist(), labels):
            check_length(count, len(labelled))
        posterior, features = join(labels), frames.values
        if models[0].transform is not None:
            model.check_features(features)
            features = models[0].features(features)
        states = model.transitions.state_posteriors(posterior)
        return posterior, features, models[0].gmm.posteriors(features, states)

    def add(outcomes: list[tuple[Sequence[str], _Scored | UtteranceError]]) -> None:
        for _, (posterior, features, gaussians) in job.usable(outcomes):
            stats.add_frames(features, gaussians)
            add_counts(posterior.labels, posterior.weights, stats.transition_counts)
            job.note_likelihood(gaussians.log_likelihood, posterior.weights.sum(dtype=np.float64))

    blocks = job.matched(read_frame_blocks(source), table.__getitem__, model_for)
    fold_ordered(functools.partial(by_halves, score), add, blocks, job.threads)
    job.save(write_accs, target, stats, offsets, binary)


@command(
    "gmm-acc-stats-ali MODEL FEATS-RSPECIFIER ALI-RSPECIFIER STATS",
    "final.mdl ark:feats.ark ark:ali.ark 1.acc",
)
@ADAPT
@UTT2SPK
@BINARY
def gmm_acc_stats_ali(
    job: Job, model: str, source: str, alignments: str, target: str, **options: Any
) -> None:
    """Accumulate statistics for gmm-est from alignments."""
    table = job.lookup(alignments, INTEGER_BLOCKS)
    _accumulate(job, model, source, table, _joined_alignments, target, **options)


@command(
    "gmm-acc-stats MODEL FEATS-RSPECIFIER POST-RSPECIFIER STATS", "final.mdl ark:feats.ark ark:post.ark 2.acc"
)
@ADAPT
@UTT2SPK
@fixed("update-flags", "mvwt", "all statistics are kept, and gmm-est chooses what to update")
@BINARY
def gmm_acc_stats(job: Job, model: str, source: str, posteriors: str, target: str, **options: Any) -> None:
    """Accumulate statistics for gmm-est from posteriors."""
    _accumulate(
        job, model, source, job.lookup(posteriors, POSTERIOR_BLOCKS), Posterior.join, target, **options
    )


def _check_fit(
    name: str, stats: ModelStats, offsets: I64 | None, like: ModelStats, layout: I64 | None
) -> None:
    try:
        stats.check_like(like)
        same = offsets is None or layout is None or np.array_equal(offsets, layout)
        require(same, "the statistics were accumulated with a different model")
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


@command("gmm-sum-accs SUM STATS...", "sum.acc 1.acc 2.acc", unit="files")
@BINARY
def gmm_sum_accs(job: Job, target: str, sources: Sequence[str], binary: bool) -> None:
    """Sum the statistics of several jobs. The output comes first, as in Kaldi."""
    total, layout = read_accs(sources[0])
    _check_fit(sources[0], total, layout, total, layout)
    _check_format(layout, binary)
    for source in sources[1:]:
        stats, offsets = read_accs(source)
        _check_fit(source, stats, offsets, total, layout)
        total += stats
    job.tally.succeed(len(sources))
    job.note_likelihood(total.log_likelihood, total.frames)
    job.save(write_accs, target, total, layout, binary)


def _auxiliary(model: AcousticModel, stats: ModelStats) -> float:
    """EM's objective for the mixtures, without its constant."""
    counts, means = model.occupancies(stats.entry_counts)[:, None], model.means.astype(np.float64)
    scatter = stats.second - 2 * means * stats.first + counts * means**2
    densities = -0.5 * (counts * np.log(model.variances) + scatter / model.variances).sum()
    return float(densities + stats.entry_counts @ np.log(np.maximum(model.weights, LEAST_WEIGHT)))


@command("gmm-est MODEL STATS NEW-MODEL", "--mix-up=1000 final.mdl sum.acc new.mdl", unit=None)
@settings("options", update.UpdateOptions)
@flag("mix-up", 0, "Split Gaussians until there are this many; 0 for none.", low=0, high=10_000_000)
@flag("power", 0.2, "Share the Gaussians out by each state's count to this power.", low=0, high=2)
@flag("min-count", 20.0, "Frames that each Gaussian of a split state must have.", low=0)
@flag("perturb-factor", 0.01, "Standard deviations by which a split moves the means.", low=0, high=10)
@flag("write-occs=FILE", None, "Also write each state's count.")
@fixed("mix-down", 0, "Gaussians are never merged")
@fixed("share-for-pdfs", False, "each state has its own transition probabilities")
@SEED
@BINARY
def gmm_est(
    job: Job,
    model_file: str,
    source: str,
    target: str,
    options: update.UpdateOptions,
    mix_up: int,
    power: float,
    min_count: float,
    perturb_factor: float,
    write_occs: str | None,
    seed: int,
    binary: bool,
) -> None:
    """Re-estimate a model by maximum likelihood, and optionally split its Gaussians."""
    model, (stats, offsets) = read_model(model_file), read_accs(source)
    _check_fit(source, stats, offsets, ModelStats.empty(model), model.offsets)
    require(stats.frames > 0, f"{source} holds no frames")
    unpruned = update.reestimate(model, stats, replace(options, remove_low_count_gaussians=False))
    job.tally.add_gain(_auxiliary(unpruned, stats) - _auxiliary(model, stats), stats.frames)
    counts, updated = model.state_sums(stats.entry_counts), update.reestimate(model, stats, options)
    if mix_up:
        updated = update.mix_up(updated, counts, mix_up, power, min_count, perturb_factor, seed)
    if write_occs:
        job.save(write_matrix, write_occs, counts.astype(np.float32), binary)
    job.save(write_model, target, updated, binary)
    job.remark = f"{updated.num_gaussians} Gaussians"
