"""Commands that normalise and transform features: CMVN, deltas, splicing, LDA and fMLLR."""

import functools
import logging
from collections.abc import Iterable, Sequence

import numpy as np

from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import BINARY, fixed, flag
from spkadapt.cli.framework.job import Job
from spkadapt.cli.framework.objects import copy_objects, integer_list, matrix_for, usable
from spkadapt.cli.framework.shared import SPK2UTT, UTT2SPK, read_spk2utt
from spkadapt.core.arrays import F32, F64, Array, check_finite
from spkadapt.core.errors import UtteranceError, require
from spkadapt.frontend import transforms
from spkadapt.io.kaldi.codecs import MATRIX, VECTOR
from spkadapt.io.kaldi.matrix import write_matrix
from spkadapt.io.kaldi.specifiers import is_specifier
from spkadapt.io.kaldi.tables import read_entry, read_table

STAGE = "features"
log = logging.getLogger("spkadapt")


def _total(parts: Iterable[tuple[str, F64]]) -> F64 | None:
    total = None
    for key, stats in parts:
        if total is not None:
            dims = stats.shape[1] - 1, total.shape[1] - 1
            require(dims[0] == dims[1], f"{key} has dimension {dims[0]}, but those before it have {dims[1]}")
        total = stats if total is None else total + stats
    return total


@command("compute-cmvn-stats FEATS-RSPECIFIER STATS", "--spk2utt=ark:data/spk2utt ark:mfcc.ark ark:cmvn.ark")
@SPK2UTT
@flag("weights=RSPECIFIER", None, "Table of each frame's weight.")
@BINARY
def compute_cmvn_stats(
    job: Job, source: str, target: str, spk2utt: str | None, weights: str | None, binary: bool
) -> None:
    """Accumulate statistics for cepstral mean and variance normalisation (CMVN).

    If STATS is a specifier they are by utterance or speaker; if it is a file they are of all the features.
    """
    table = job.lookup(weights, VECTOR) if weights else None

    def gather(key: str, features: Array) -> F64:
        if table and len(table[key]) != len(features):
            raise UtteranceError(f"it has {len(features)} frames, but {len(table[key])} weights")
        return transforms.cmvn_stats(usable(features), table[key] if table else None)

    if (speakers := read_spk2utt(spk2utt)) is not None:
        writer, features = job.writer(target, MATRIX), job.lookup(source, MATRIX)
        for speaker, keys in speakers.items():
            total = _total(job.tally.run(lambda key, _: gather(key, features[key]), zip(keys, keys)))
            if total is None:
                log.warning("speaker %s has no features, and so no statistics", speaker)
            else:
                writer.write(speaker, total)
    elif is_specifier(target):
        job.write(target, MATRIX, job.tally.run(gather, read_table(source, MATRIX)))
    else:
        job.save(write_matrix, target, _total(job.tally.run(gather, read_table(source, MATRIX))), binary)


@command(
    "modify-cmvn-stats [DIMS...] STATS-RSPECIFIER STATS-WSPECIFIER",
    "11:12 ark:cmvn.ark ark:partial.ark",
    unit="items",
)
@fixed("convert-to-mean-and-var", False, "statistics stay sums")
def modify_cmvn_stats(job: Job, dims: Sequence[str], source: str, target: str) -> None:
    """Make CMVN statistics leave some dimensions alone. DIMS count from 0, and are joined by colons."""
    skipped = integer_list(":".join(dims), "DIMS")

    def neutralise(stats: Array) -> F64:
        fits = len(stats) == 2 and all(0 <= dim < stats.shape[1] - 1 for dim in skipped)
        require(fits, "DIMS names a dimension that these statistics lack")
        changed = stats.astype(np.float64)
        changed[0, skipped], changed[1, skipped] = 0, stats[0, -1]
        return changed

    job.convert(source, target, MATRIX, neutralise)


@command(
    "apply-cmvn STATS FEATS-RSPECIFIER FEATS-WSPECIFIER",
    "--utt2spk=ark:data/utt2spk ark:cmvn.ark ark:mfcc.ark ark:normalised.ark",
)
@UTT2SPK
@flag("norm-means", True, "Normalise means.")
@flag("norm-vars", False, "Normalise variances too.")
@flag("skip-dims=LIST", "", "Dimensions to leave alone, from 0, joined by colons.")
@flag("reverse", False, "Undo the normalisation.")
def apply_cmvn(
    job: Job,
    stats: str,
    source: str,
    target: str,
    utt2spk: str | None,
    norm_means: bool,
    norm_vars: bool,
    skip_dims: str,
    reverse: bool,
) -> None:
    """Apply CMVN: normalise the means, and optionally the variances, of features.

    STATS is a table by utterance or speaker, or a file for all.
    """
    require(norm_means or not norm_vars, "--norm-vars needs --norm-means")
    if not norm_means:
        job.convert(source, target, MATRIX, lambda features: features)
        return
    skipped = integer_list(skip_dims, "--skip-dims")
    stats_of = matrix_for(job, stats, utt2spk)

    def normalise(_key: str, features: Array, moments: Array) -> F32:
        check_finite(moments, "CMVN statistics")
        result = transforms.apply_cmvn(usable(features), moments, norm_vars, reverse)
        require(all(0 <= dim < result.shape[1] for dim in skipped), "--skip-dims names a missing dimension")
        result[:, skipped] = features[:, skipped]
        return result

    job.write(target, MATRIX, job.run_joined(normalise, read_table(source, MATRIX), stats_of))


@command("add-deltas FEATS-RSPECIFIER FEATS-WSPECIFIER", "ark:mfcc.ark ark:deltas.ark")
@flag("delta-order", 2, "Highest derivative.", low=0, high=9)
@flag("delta-window", 2, "Frames on each side of a derivative.", low=1, high=99)
@flag("truncate", 0, "Keep only this many dimensions first; 0 keeps all.", low=0)
@flag(
    "deltas-from",
    "processed",
    "'original' takes the output of compute-mfcc-feats --deltas-from=original: it keeps the processed half "
    "and differentiates the other.",
    choices=("processed", "original"),
)
def add_deltas(
    job: Job, source: str, target: str, delta_order: int, delta_window: int, truncate: int, deltas_from: str
) -> None:
    """Append time derivatives (delta features) to features."""
    require(not truncate or deltas_from == "processed", "--truncate cannot go with --deltas-from=original")
    expand = transforms.add_deltas if deltas_from == "processed" else transforms.add_deltas_of_original

    def add(features: Array) -> F32:
        dim = usable(features).shape[1]
        require(truncate <= dim, f"--truncate={truncate} exceeds the features' dimension, {dim}")
        return expand(features[:, : truncate or dim], delta_order, delta_window)

    job.convert(source, target, MATRIX, add)


@command("splice-feats FEATS-RSPECIFIER FEATS-WSPECIFIER", "ark:mfcc.ark ark:spliced.ark")
@flag("left-context", 4, "Frames to take from before.", low=0, high=999)
@flag("right-context", 4, "Frames to take from after.", low=0, high=999)
def splice_feats(job: Job, source: str, target: str, left_context: int, right_context: int) -> None:
    """Join each frame to its neighbours."""
    job.convert(source, target, MATRIX, lambda x: transforms.splice(usable(x), left_context, right_context))


@command(
    "transform-feats TRANSFORM FEATS-RSPECIFIER FEATS-WSPECIFIER",
    "--utt2spk=ark:data/utt2spk ark:fmllr.ark ark:feats.ark ark:adapted.ark",
)
@UTT2SPK
def transform_feats(job: Job, transform: str, source: str, target: str, utt2spk: str | None) -> None:
    """Apply a linear or affine transform, such as LDA or fMLLR (CMLLR), to features.

    TRANSFORM is a table by utterance or speaker, or a file for all.
    """
    transform_of = matrix_for(job, transform, utt2spk)

    def apply(_key: str, features: Array, matrix: Array) -> F32:
        check_finite(matrix, "a transform")
        return transforms.apply_transform(usable(features), matrix)

    job.write(target, MATRIX, job.run_joined(apply, read_table(source, MATRIX), transform_of))


def _compose(outer: Array, inner: Array, inner_is_affine: bool) -> Array:
    check_finite(np.append(outer, inner), "a transform")
    if outer.shape[1] == len(inner):
        return outer @ inner
    affine = inner.size and outer.shape[1] == len(inner) + 1
    require(affine, f"A has {outer.shape[1]} columns, which does not fit the {len(inner)} rows of B")
    return transforms.compose_transforms(outer, inner if inner_is_affine else np.pad(inner, ((0, 0), (0, 1))))


@command("compose-transforms A B C", "ark:fmllr.ark final.mat ark:both.ark", unit="items")
@flag("b-is-affine", False, "B's last column is an offset.")
@UTT2SPK
@BINARY
def compose_transforms(
    job: Job, outer: str, inner: str, target: str, b_is_affine: bool, utt2spk: str | None, binary: bool
) -> None:
    """Make the transform C that applies B and then A.

    Each is a file or a table; C is a table if A or B is. With --utt2spk, A is by utterance and B by speaker.
    """
    codecs, compose = (MATRIX, MATRIX), functools.partial(_compose, inner_is_affine=b_is_affine)
    if is_specifier(inner) and not is_specifier(outer):
        require(not utt2spk, "--utt2spk needs A and B both to be tables")
        matrix = read_entry(outer, MATRIX, table=None)
        copy_objects(job, inner, target, codecs, binary, lambda _, b: compose(matrix, b))
    else:
        inner_of = matrix_for(job, inner, utt2spk)
        copy_objects(job, outer, target, codecs, binary, lambda key, a: compose(a, inner_of(key)))
