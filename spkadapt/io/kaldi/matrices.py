"""Tables of matrices, such as features, in two calls."""

from collections.abc import Iterable, Iterator

from spkadapt.core.arrays import Array
from spkadapt.io.kaldi.codecs import MATRIX
from spkadapt.io.kaldi.tables import TableWriter, read_table


def read_matrices(rspecifier: str) -> Iterator[tuple[str, Array]]:
    """Stream the matrices of a Kaldi table, such as features.

    Args:
        rspecifier: Where to read, as in `ark:feats.ark` or `scp:feats.scp`.

    Returns:
        An iterator over pairs of a key and an array (rows x columns).

    Example:
        >>> import numpy as np
        >>> spkadapt.write_matrices("ark:feats.ark", [("a", np.zeros((100, 13)))])
        >>> [(key, matrix.shape) for key, matrix in spkadapt.read_matrices("ark:feats.ark")]
        [('a', (100, 13))]
    """
    return read_table(rspecifier, MATRIX)


def write_matrices(wspecifier: str, entries: Iterable[tuple[str, Array]]) -> None:
    """Write matrices to a Kaldi table, which appears whole or not at all.

    Args:
        wspecifier: Where to write, as in `ark:feats.ark`, `ark,t:-` or `ark,scp:feats.ark,feats.scp`.
        entries: Pairs of a key and an array (rows x columns).

    Example:
        >>> import numpy as np
        >>> spkadapt.write_matrices("ark,scp:feats.ark,feats.scp", [("a", np.eye(3))])
        >>> list(dict(spkadapt.read_matrices("scp:feats.scp")))
        ['a']
    """
    with TableWriter(wspecifier, MATRIX) as writer:
        for key, matrix in entries:
            writer.write(key, matrix)
