"""Archives that Kaldi wrote read to its values, and are written back as it writes them."""

import numpy as np
import pytest

from spkadapt.io.fst.lattice import LATTICE
from spkadapt.io.kaldi.codecs import INTEGERS, MATRIX, POSTERIOR, compressed_matrix
from spkadapt.io.kaldi.htk import htk_features
from spkadapt.io.kaldi.matrix import read_matrix, write_matrix
from spkadapt.io.kaldi.tables import read_entry, read_table


def table(path, codec=MATRIX):
    return dict(read_table(f"{'scp' if path.suffix == '.scp' else 'ark'}:{path}", codec))


def formatted(values, codec, binary):
    return b"".join(f"{key} ".encode() + codec.format(value, binary) for key, value in values.items())


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("text.ark", "float.ark"),
        ("float.scp", "float.ark"),
        ("ranges.scp", "ranges.decoded.txt"),
        *((f"compressed{method}.ark", f"compressed{method}.decoded.ark") for method in (2, 3, 5)),
    ],
)
def test_matrices(reference, name, expected):
    found, wanted = table(reference / "archives" / name), table(reference / "archives" / expected)
    assert list(found) == list(wanted) == ["fcaw-an406", "fcaw-an407", "fcaw-an408"]
    for key, matrix in wanted.items():
        np.testing.assert_allclose(found[key], matrix, rtol=1e-6, atol=2e-5)


@pytest.mark.parametrize(
    ("source", "target", "codec"),
    [
        ("archives/float.ark", "archives/float.ark", MATRIX),
        ("archives/float.ark", "archives/text.ark", MATRIX),
        ("speaker/cmvn.ark", "speaker/cmvn.ark", MATRIX),
        ("speaker/fmllr.ark", "speaker/fmllr.ark", MATRIX),
        ("speaker/ali.ark", "archives/ali.txt", INTEGERS),
        ("archives/ali.txt", "speaker/ali.ark", INTEGERS),
        ("speaker/post.ark", "archives/post.txt", POSTERIOR),
        ("archives/post.txt", "speaker/post.ark", POSTERIOR),
    ],
)
def test_written_byte_for_byte(reference, source, target, codec):
    expected = (reference / target).read_bytes()
    assert formatted(table(reference / source, codec), codec, b"\0B" in expected) == expected


def test_a_matrix_file_is_written_byte_for_byte(reference, tmp_path):
    write_matrix(tmp_path / "final.mat", read_matrix(reference / "model/final.mat"))
    assert (tmp_path / "final.mat").read_bytes() == (reference / "model/final.mat").read_bytes()


@pytest.mark.parametrize("method", [2, 3, 5])
def test_compression_loses_no_more_than_kaldis(reference, tmp_path, method):
    exact = table(reference / "archives/float.ark")
    (tmp_path / "a").write_bytes(formatted(exact, compressed_matrix(method), True))
    ours, kaldis = table(tmp_path / "a"), table(reference / f"archives/compressed{method}.decoded.ark")
    assert (tmp_path / "a").stat().st_size == (reference / f"archives/compressed{method}.ark").stat().st_size
    for key, matrix in exact.items():
        assert np.abs(ours[key] - matrix).mean() < 1.05 * np.abs(kaldis[key] - matrix).mean()


def test_htk_files(reference):
    for key, matrix in table(reference / "archives/float.ark").items():
        path = reference / f"archives/htk/{key}.fea"
        np.testing.assert_array_equal(read_entry(str(path), htk_features()), matrix)
        written = htk_features().format(matrix, True)
        assert written[:10] + written[12:] == path.read_bytes()[:10] + path.read_bytes()[12:]


def test_text_and_binary_lattices_agree(reference):
    binary, text = (
        table(reference / name, LATTICE) for name in ("speaker/lattices.ark", "archives/lattices.txt")
    )
    assert list(binary) == list(text) and len(text) == 13
    for key, lattice in binary.items():
        for column in ("sources", "targets", "words", "transition_ids", "graph_costs", "acoustic_costs"):
            np.testing.assert_allclose(getattr(text[key], column), getattr(lattice, column), rtol=1e-5)
