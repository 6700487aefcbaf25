import struct

import numpy as np
import pytest

from spkadapt.core.errors import InputError
from spkadapt.io.kaldi.codecs import compressed_matrix
from spkadapt.io.kaldi.htk import htk_features
from spkadapt.io.kaldi.wire import reader_of


def through(codec, matrix):
    reader = reader_of(codec.format(matrix, True), "test")
    reader.detect_binary()
    return codec.parse(reader)


@pytest.mark.parametrize("method", range(1, 8))
@pytest.mark.parametrize("rows", [0, 1, 2, 3, 4, 5, 9, 100])
def test_round_trip_within_a_step(rng, method, rows):
    matrix = rng.integers(0, 256, (rows, 3)) if method in (4, 6) else rng.random((rows, 3))
    found = through(compressed_matrix(method), matrix.astype(np.float32))
    np.testing.assert_allclose(found, matrix if rows else np.zeros((0, 0)), atol=0.01)


@pytest.mark.parametrize("method", [1, 2, 3, 5])
@pytest.mark.parametrize("value", [0.0, -7.5])
def test_a_constant_matrix_survives(method, value):
    np.testing.assert_allclose(through(compressed_matrix(method), np.full((20, 2), value)), value, atol=1e-3)


def test_nan_cannot_be_compressed():
    with pytest.raises(InputError, match="finite"):
        through(compressed_matrix(2), np.array([[np.nan]]))


def test_compressed_htk_with_a_checksum():
    header = struct.pack(">iihH", 2 + 4, 100000, 4, 6 | 0o2000 | 0o10000)
    body = struct.pack(">4f4hH", 2, 4, 10, 0, 0, 4, -10, -2, 0)
    assert htk_features().parse(reader_of(header + body, "test")).tolist() == [[5, 1], [0, -0.5]]
