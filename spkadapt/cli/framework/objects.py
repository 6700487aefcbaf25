"""Operands that may be a table or one file, and the small objects that only commands write."""

import re
from collections.abc import Callable

import numpy as np

from spkadapt.cli.framework.job import Job
from spkadapt.cli.framework.shared import read_utt2spk
from spkadapt.core.arrays import F32, Array
from spkadapt.core.errors import UtteranceError, require
from spkadapt.io.files.streams import write_bytes
from spkadapt.io.files.text import parse_number
from spkadapt.io.kaldi.codecs import INTEGERS, MATRIX, Codec, Value, scalar_codec
from spkadapt.io.kaldi.specifiers import is_specifier, parse_specifier
from spkadapt.io.kaldi.tables import read_entry, read_table
from spkadapt.io.kaldi.wire import BINARY_MARK, Reader, Writer


def copy_objects(
    job: Job,
    source: str,
    target: str,
    codecs: tuple[Codec[Value], Codec[Value]],
    binary: bool,
    change: Callable[[str, Value], Value] = lambda _key, value: value,
) -> None:
    """Copy a table to a table, or a file to a file. One thread does it, so `change` may look keys up."""
    if is_specifier(source) or is_specifier(target):
        parse_specifier(source, writing=False)
        job.write(target, codecs[1], job.tally.run(change, read_table(source, codecs[0])))
    else:
        value = change(source, read_entry(source, codecs[0], table=None))
        job.save(write_bytes, target, codecs[1].format(value, binary))
        job.tally.succeed()


def matrix_for(job: Job, source: str, utt2spk: str | None) -> Callable[[str], Array]:
    """Each utterance's matrix: from a table by utterance or speaker, or the same one from a file."""
    if is_specifier(source):
        return job.lookup(source, MATRIX, read_utt2spk(utt2spk)).__getitem__
    require(not utt2spk, f"--utt2spk needs a table of speakers, but '{source}' is a file; is 'ark:' missing?")
    matrix = read_entry(source, MATRIX, table=None)
    return lambda _key: matrix


def usable(features: Array) -> Array:
    """Return features (frames, dim) unchanged, or raise UtteranceError if they are empty or not finite."""
    if not features.size:
        raise UtteranceError("it has no frames")
    if not np.isfinite(features).all():
        raise UtteranceError("its features hold NaN or infinite values")
    return features


def as_power(spectra: Array) -> F32:
    """Usable spectra (frames, bins) in single precision, or InputError if they cannot be power."""
    is_power = spectra.min() >= 0
    require(is_power, "the spectra hold negative values, so they are not power; are they logarithms?")
    return spectra.astype(np.float32, copy=False)


def _format_pairs(pairs: Array, binary: bool) -> bytes:
    if not binary:
        return b"; ".join(b"%d %d " % tuple(pair) for pair in pairs.tolist()) + b"\n"
    head = INTEGER.format(len(pairs), True)
    return head + INTEGERS.format(pairs.ravel(), True)[len(BINARY_MARK) + 5 :]


def _format_spans(spans: Array, binary: bool) -> bytes:
    if not binary:
        return b"; ".join(b"%.7g %.7g " % tuple(pair) for pair in spans.tolist()) + b"\n"
    return _format_pairs(spans.astype(np.float32).view(np.int32), True)


def integer_list(text: str, what: str) -> list[int]:
    """Integers that are joined by colons, as in a lang's phones/*.csl."""
    return [parse_number(int, item, what) for item in re.findall(r"[^:\s]+", text)]


INTEGER: Codec[int] = scalar_codec(Reader.integer, Writer.integer)
INTEGER_PAIRS: Codec[Array] = Codec(lambda reader: reader.fail("pairs cannot be read"), _format_pairs)
REAL_PAIRS: Codec[Array] = Codec(INTEGER_PAIRS.parse, _format_spans)
