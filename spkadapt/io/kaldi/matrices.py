"""Tables of matrices, such as features, in two calls."""

from collections.abc import Iterable, Iterator

from spkadapt.core.arrays import Array
from spkadapt.io.kaldi.codecs import MATRIX
from spkadapt.io.kaldi.tables import TableWriter, read_table


def read_matrices(rspecifier: str) -> Iterator[tuple[str, Array]]:
    """Stream the keys and matrices of a table such as `scp:feats.scp`."""
    return read_table(rspecifier, MATRIX)


def write_matrices(wspecifier: str, entries: Iterable[tuple[str, Array]]) -> None:
    """Write keys and matrices to a table such as `ark:feats.ark`, whole or not at all."""
    with TableWriter(wspecifier, MATRIX) as writer:
        for key, matrix in entries:
            writer.write(key, matrix)
