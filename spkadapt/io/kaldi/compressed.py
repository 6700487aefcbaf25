"""Kaldi's compressed matrices. The only module that imports kaldiio, and only for checked payloads."""

import io
import struct

import numpy as np

from spkadapt.core.arrays import F32, Array, check_finite
from spkadapt.io.kaldi.wire import BINARY_MARK, Reader

_HEADER = struct.Struct("<ffii")
_FIXED_RANGES = {4: (-32768, 32767), 6: (0, 255), 7: (0, 1)}


def read_compressed(reader: Reader, kind: str) -> F32:
    """Read the (rows, columns) that follow the token `kind`: CM, CM2 or CM3."""
    from kaldiio.matio import read_matrix_or_vector

    header = reader.take(_HEADER.size)
    _, _, rows, columns = _HEADER.unpack(header)
    if rows < 0 or columns < 0:
        reader.fail("a compressed matrix has a negative size; the file is damaged")
    if not rows or not columns:
        return np.zeros((0, 0), np.float32)
    size = {"CM": columns * (rows + 8), "CM2": 2 * rows * columns, "CM3": rows * columns}[kind]
    payload = BINARY_MARK + kind.encode() + b" " + header + reader.take(size)
    with np.errstate(all="ignore"):
        return np.ascontiguousarray(read_matrix_or_vector(io.BytesIO(payload)), np.float32)


def compress(matrix: Array, method: int) -> bytes:
    """A table entry compressed by one of Kaldi's methods, 1 to 7."""
    from kaldiio.matio import write_array

    if not matrix.size:
        return BINARY_MARK + b"CM " + _HEADER.pack(0, 0, 0, 0)
    check_finite(matrix, "a matrix to compress")
    if method in _FIXED_RANGES:
        matrix = np.clip(matrix, *_FIXED_RANGES[method])
    payload = io.BytesIO()
    with np.errstate(all="ignore"):
        write_array(payload, matrix.astype(np.float32), compression_method=method)
    return payload.getvalue()
