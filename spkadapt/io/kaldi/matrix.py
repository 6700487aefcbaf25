"""Kaldi's matrices and vectors, in single or double precision."""

import math
import struct
from typing import NoReturn

import numpy as np

from spkadapt.core.arrays import Array
from spkadapt.io.files.streams import Location, write_bytes
from spkadapt.io.kaldi.compressed import read_compressed
from spkadapt.io.kaldi.wire import Reader, Writer, reading

_KNOWN_STARTS = {
    b"PKL": "a pickled Python object, which is never loaded because it could run code",
    b"NPY": "a NumPy file",
    b"RIFF": "audio",
    b"\xd6\xfd\xb2\x7e": "a graph or a lattice",
    b"\x04": "integers or posteriors",
    b"FM ": "a matrix",
    b"DM ": "a matrix",
    b"CM": "a compressed matrix",
    b"FV ": "a vector",
    b"DV ": "a vector",
    b"<Tra": "a model",
    b"SPKA": "one of spkadapt's own objects",
}


def refuse_object(reader: Reader, wanted: str) -> NoReturn:
    """Raise an error that says what the reader is at instead of the wanted object."""
    start = reader.peek(4)
    if not start:
        reader.fail(f"the data is truncated where {wanted} should start; write it again")
    kind = next((what for mark, what in _KNOWN_STARTS.items() if start.startswith(mark)), repr(start))
    reader.fail(f"expected {wanted}, found {kind}; check that this is the right file")


def parse_array(reader: Reader, dimensions: int) -> Array:
    """Read a vector (1 dimension) or a matrix (2)."""
    wanted = "a vector" if dimensions == 1 else "a matrix"
    if not reader.binary:
        reader.skip_space()
        if reader.peek(1) != b"[":
            refuse_object(reader, wanted)
        reader.take(1)
        body = reader.until(b"]")
        if dimensions == 1:
            return reader.numbers(body.split(), np.float32)
        rows = [row for line in body.replace(b";", b"\n").splitlines() if (row := line.split())]
        if len(set(map(len, rows))) > 1:
            reader.fail("the rows of a text matrix differ in length")
        values = reader.numbers((word for row in rows for word in row), np.float32)
        return values.reshape(len(rows), len(rows[0]) if rows else 0)
    start = reader.peek(3)
    if dimensions == 2 and start in (b"CM ", b"CM2", b"CM3"):
        return read_compressed(reader, reader.expect("CM", "CM2", "CM3"))
    if start not in ((b"FV ", b"DV ") if dimensions == 1 else (b"FM ", b"DM ")):
        refuse_object(reader, wanted)
    header = reader.unpack("<3x" + "bi" * dimensions)
    if not {4, -4}.issuperset(header[::2]):
        reader.fail("expected an integer: wrong kind of file, or damaged")
    shape = header[1::2]
    if min(shape) < 0:
        reader.fail(f"{wanted} has a negative size; the file is damaged")
    if dimensions == 2 and not min(shape):
        shape = 0, 0
    count = shape[0] * shape[-1] if dimensions == 2 else shape[0]
    return reader.array("<f4" if start[:1] == b"F" else "<f8", count).reshape(shape)


def binary_array(array: Array) -> tuple[bytes, memoryview]:
    """The header, and the values without a copy; float64 stays double precision."""
    double, shape = array.dtype == np.float64, array.shape if array.size else (0,) * array.ndim
    header = (b"D" if double else b"F") + (b"V " if array.ndim == 1 else b"M ")
    header += b"".join(struct.pack("<bi", 4, size) for size in shape)
    return header, np.ascontiguousarray(array, "<f8" if double else "<f4").reshape(-1).view(np.uint8).data


def format_array(writer: Writer, array: Array) -> None:
    """Write a vector or a matrix."""
    if writer.binary:
        for part in binary_array(array):
            writer.data += part
    elif array.ndim == 1 or not array.size:
        writer.data += b" [ " + b"%.7g " * array.size % tuple(array.ravel().tolist()) + b"]\n"
    else:
        row = b"\n  " + b"%.7g " * array.shape[1]
        writer.data += b" [" + row * len(array) % tuple(array.ravel().tolist()) + b"]\n"


def parse_symmetric(reader: Reader) -> Array:
    """Read a symmetric matrix, of which Kaldi stores the lower triangle."""
    if reader.binary:
        kind, size = "<f4" if reader.expect("FP", "DP") == "FP" else "<f8", reader.integer()
        values = reader.array(kind, abs(size) * (size + 1) // 2)
    else:
        values = parse_array(reader, 1)
        size = math.isqrt(2 * len(values))
    if size < 0 or len(values) != size * (size + 1) // 2:
        reader.fail("a symmetric matrix has an impossible size; the file is damaged")
    lower = np.zeros((size, size))
    lower[np.tril_indices(size)] = values
    return lower + np.tril(lower, -1).T


def format_symmetric(writer: Writer, matrix: Array) -> None:
    """Write a symmetric matrix, in single precision."""
    if writer.binary:
        writer.token("FP")
        writer.integer(len(matrix))
        writer.data += matrix[np.tril_indices(len(matrix))].astype("<f4").tobytes()
    else:
        rows = (b"%.7g " * count % tuple(row[:count]) for count, row in enumerate(matrix.tolist(), 1))
        writer.data += b"[\n" + b"\n".join(rows) + b"]\n"


def read_matrix(location: Location) -> Array:
    """Read a file that holds one Kaldi matrix, such as `final.mat`."""
    with reading(location) as reader:
        return parse_array(reader, 2)


def write_matrix(location: Location, matrix: Array, binary: bool = True) -> None:
    """Write one Kaldi matrix or vector to a file."""
    writer = Writer(binary)
    format_array(writer, matrix)
    write_bytes(location, bytes(writer.data))
