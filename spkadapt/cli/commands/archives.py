"""Commands that copy, convert and measure tables."""

import itertools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import BINARY, fixed, flag
from spkadapt.cli.framework.job import Job
from spkadapt.cli.framework.objects import INTEGER, copy_objects
from spkadapt.core.arrays import Array, softmax
from spkadapt.core.errors import require
from spkadapt.io.files.overlap import note_output
from spkadapt.io.files.streams import file_name, write_bytes
from spkadapt.io.kaldi.codecs import INTEGERS, MATRIX, POSTERIOR, VECTOR, compressed_matrix
from spkadapt.io.kaldi.htk import USER_KIND, htk_features, is_htk_file
from spkadapt.io.kaldi.specifiers import is_specifier
from spkadapt.io.kaldi.tables import read_table

STAGE = "data"
_SCALE = flag("scale", 1.0, "Factor to multiply by.", low=-1e30, high=1e30)


@command(
    "copy-feats FEATS-RSPECIFIER FEATS-WSPECIFIER", "--compress=true ark:mfcc.ark ark,scp:small.ark,small.scp"
)
@flag("compress", False, "Write compressed matrices; text is never compressed.")
@flag("compression-method", 1, "Kaldi's method of compression; 1 chooses by size.", low=1, high=7)
@flag("htk-in", False, "Read HTK feature files.")
@fixed("sphinx-in", False, "Sphinx's feature files are not read")
@flag("write-num-frames=WSPECIFIER", None, "Also write each utterance's number of frames.")
@BINARY
def copy_feats(
    job: Job,
    source: str,
    target: str,
    compress: bool,
    compression_method: int,
    htk_in: bool,
    write_num_frames: str | None,
    binary: bool,
) -> None:
    """Copy features, and change their format.

    Two file names in place of the specifiers copy a single matrix.
    """
    written = compressed_matrix(compression_method) if compress else MATRIX
    codecs = htk_features() if htk_in else MATRIX, written
    if not is_specifier(source):
        require(not write_num_frames, "--write-num-frames needs tables, not files")
        copy_objects(job, source, target, codecs, binary, _single_precision)
        return
    writer, write_length = job.writer(target, written), job.optional_writer(write_num_frames, INTEGER)
    for key, features in job.run(_single_precision, read_table(source, codecs[0])):
        writer.write(key, features)
        write_length(key, len(features))


def _single_precision(_key: str, matrix: Array) -> Array:
    with np.errstate(over="ignore"):
        return matrix.astype(np.float32, copy=False)


@command("copy-feats-to-htk FEATS-RSPECIFIER", "--output-dir=htk ark:mfcc.ark")
@flag("output-dir=DIR", "./", "Directory for the files, which is made if need be.")
@flag("output-ext", "fea", "Extension of the files.")
@flag("sample-period", 100_000, "Frame period in units of 100 ns.", low=1, high=2**31 - 1)
@flag("sample-kind", USER_KIND, "HTK's parameter kind: 6 is MFCC, 7 FBANK, 9 USER.", low=0, high=65535)
def copy_feats_to_htk(
    job: Job, source: str, output_dir: str, output_ext: str, sample_period: int, sample_kind: int
) -> None:
    """Write each utterance's features as an HTK file, named after its key."""
    codec = htk_features(sample_period, sample_kind)
    for key, data in job.run(lambda _, features: codec.format(features, True), read_table(source, MATRIX)):
        file = Path(output_dir, f"{file_name(key)}.{output_ext}")
        note_output(file)
        require(
            not file.exists() or is_htk_file(file),
            f"{file} exists and holds no HTK features; give another --output-dir or --output-ext",
        )
        os.makedirs(output_dir or ".", exist_ok=True)
        write_bytes(file, data)


@command("copy-matrix INPUT OUTPUT", "--binary=false final.mat final.txt", unit="items")
@_SCALE
@flag("apply-log", False, "Take logarithms, after scaling and flooring at 1e-20.")
@flag("apply-exp", False, "Take exponentials, after scaling.")
@flag("apply-softmax-per-row", False, "Take each row's softmax, after scaling.")
@flag("apply-power", 1.0, "Raise to this power, last of all.")
@BINARY
def copy_matrix(
    job: Job,
    source: str,
    target: str,
    scale: float,
    apply_log: bool,
    apply_exp: bool,
    apply_softmax_per_row: bool,
    apply_power: float,
    binary: bool,
) -> None:
    """Copy a matrix file, or a table of matrices."""
    require(apply_log + apply_exp + apply_softmax_per_row < 2, "choose one of log, exp and softmax")

    def change(_key: str, matrix: Array) -> Array:
        with np.errstate(all="ignore"):
            matrix = matrix * scale
            if apply_log:
                matrix = np.log(np.maximum(matrix, 1e-20))
            elif apply_exp:
                matrix = np.exp(matrix)
            elif apply_softmax_per_row and matrix.size:
                matrix = softmax(matrix)
            require(apply_power.is_integer() or not (matrix < 0).any(), "a negative value has no such power")
            return matrix**apply_power

    copy_objects(job, source, target, (MATRIX, MATRIX), binary, change)


@command("copy-vector INPUT OUTPUT", "--binary=false final.occs -", unit="items")
@_SCALE
@flag("change-dim", -1, "Cut to this length, or pad with zeros; -1 keeps it.", low=-1, high=2**28)
@BINARY
def copy_vector(job: Job, source: str, target: str, scale: float, change_dim: int, binary: bool) -> None:
    """Copy a vector file, or a table of vectors."""

    def change(_key: str, vector: Array) -> Array:
        size = len(vector) if change_dim < 0 else change_dim
        return np.pad(vector[:size] * scale, (0, max(size - len(vector), 0)))

    copy_objects(job, source, target, (VECTOR, VECTOR), binary, change)


@command("copy-int-vector INPUT OUTPUT", "ark:ali.ark ark,t:ali.txt", unit="items")
@BINARY
def copy_int_vector(job: Job, source: str, target: str, binary: bool) -> None:
    """Copy a table of integer vectors, such as alignments, or a file that holds one."""
    copy_objects(job, source, target, (INTEGERS, INTEGERS), binary)


@command("copy-post POST-RSPECIFIER POST-WSPECIFIER", "ark:post.ark ark,t:post.txt")
@_SCALE
def copy_post(job: Job, source: str, target: str, scale: float) -> None:
    """Copy posteriors."""
    job.convert(source, target, POSTERIOR, lambda post: post if scale == 1 else post.scaled(np.array(scale)))


def _sizes(job: Job, table: Iterable[tuple[str, Array]], axis: int) -> Iterator[tuple[str, int]]:
    return job.tally.run(lambda _, features: features.shape[axis], table)


@command("feat-to-dim FEATS-RSPECIFIER OUTPUT", "ark:mfcc.ark -")
def feat_to_dim(job: Job, source: str, target: str) -> None:
    """Write the dimension of features: each utterance's to a table, or the first's to a file."""
    table = read_table(source, MATRIX)
    if is_specifier(target):
        job.write(target, INTEGER, _sizes(job, table, 1))
    else:
        job.write_lines(target, (str(dim) for _, dim in _sizes(job, itertools.islice(table, 1), 1)))


@command("feat-to-len FEATS-RSPECIFIER [WSPECIFIER]", "ark:mfcc.ark ark,t:-")
def feat_to_len(job: Job, source: str, target: str | None) -> None:
    """Write each utterance's number of frames to a table, or print the total."""
    lengths = _sizes(job, read_table(source, MATRIX), 0)
    if target and is_specifier(target):
        job.write(target, INTEGER, lengths)
    else:
        job.write_lines(target or "-", [str(sum(length for _, length in lengths))])
