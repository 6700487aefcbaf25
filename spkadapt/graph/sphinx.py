"""CMU Sphinx's binary n-gram models: a bit-packed trie that starts from each n-gram's last word."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from spkadapt.core.arrays import I64, Array, check_indices, check_offsets, rows_of
from spkadapt.core.errors import require
from spkadapt.graph.ngrams import NEVER
from spkadapt.io.kaldi.wire import Reader, reading

MAGIC = b"Trie Language Model"
_INDEX_BITS = 16  # Above unigrams, probabilities and back-off weights are indices into tables.
_UNIGRAM = np.dtype([("log_prob", "<f4"), ("backoff", "<f4"), ("next", "<u4")])
_LOG_BASE = 1.0001
_HIGHEST_ORDER = 5
Section = tuple[Array, Array]


def read_trie(path: Path) -> tuple[list[str], list[Section]]:
    """The words, and each order's n-grams.

    An order is its words' places (n-grams x order), and its log-probabilities and back-off weights to
    base 10 (n-grams x 2).
    """
    with reading(path) as reader:
        if not reader.skip(MAGIC):
            reader.fail("this is not a binary language model of Sphinx")
        (order,) = reader.unpack("<B")
        if not 1 <= order <= _HIGHEST_ORDER:
            reader.fail(f"a Sphinx model cannot have the order {order}; the file is damaged")
        counts = reader.unpack(f"<{order}I")
        reader.take(4 * (order > 1))  # The kind of quantisation, of which there is only one.
        tables = reader.array("<f4", max(2 * order - 3, 0) << _INDEX_BITS).reshape(-1, 1 << _INDEX_BITS)
        unigrams = reader.array(_UNIGRAM, counts[0] + 1)
        levels = [_read_level(reader, counts, level) for level in range(1, order)]
        words = reader.take(reader.unpack("<i")[0]).decode(errors="replace").split("\0")[:-1]
        with reader.checking():
            require(len(words) == counts[0], "the words are not as many as the unigrams; the file is damaged")
            return words, list(_sections(unigrams, levels, tables))


def _read_level(reader: Reader, counts: tuple[int, ...], level: int) -> list[I64]:
    """The columns of one order: word, then probability, or else back-off weight, probability and children."""
    widths = [counts[0].bit_length(), _INDEX_BITS]
    if level + 1 < len(counts):
        widths += [_INDEX_BITS, counts[level + 1].bit_length()]
    records = counts[level] + 1
    data = reader.take((records * sum(widths) + 7) // 8 + 8)
    windows: Array = np.ndarray(len(data) - 7, "<u8", data, strides=(1,))
    bits, columns = np.arange(records, dtype=np.uint64) * np.uint64(sum(widths)), []
    for width in widths:
        columns.append((windows[bits >> 3] >> (bits & 7) & (1 << width) - 1).astype(np.int64))
        bits += np.uint64(width)
    return columns


def _sections(unigrams: Array, levels: list[list[I64]], tables: Array) -> Iterator[Section]:
    vocabulary = len(unigrams) - 1
    grams, children = np.arange(vocabulary, dtype=np.int32)[:, None], unigrams["next"].astype(np.int64)
    yield grams, _to_base_10(unigrams["log_prob"][:-1], unigrams["backoff"][:-1] * bool(levels))
    for depth, (words, *fields) in enumerate(levels):
        # A header may count more n-grams than the trie holds, as that of PocketSphinx's own model does.
        count = int(children[-1])
        check_offsets(children, min(count, len(words) - 1), "the model's n-grams")
        check_indices(words[:count], vocabulary, "the model's word")
        grams = np.column_stack([words[:count].astype(np.int32), grams[rows_of(children)]])
        if len(fields) == 1:
            yield grams, _to_base_10(tables[2 * depth, fields[0][:count]], np.zeros(count))
        else:
            backoffs, log_probs, children = fields[0][:count], fields[1][:count], fields[2][: count + 1]
            yield grams, _to_base_10(tables[2 * depth, log_probs], tables[2 * depth + 1, backoffs])


def _to_base_10(log_probs: Array, backoffs: Array) -> Array:
    with np.errstate(invalid="ignore"):
        values = np.column_stack([log_probs, backoffs]).astype(np.float64) * math.log10(_LOG_BASE)
    require((values < -NEVER).all(), "the model has invalid probabilities; the file is damaged")
    return np.maximum(values, NEVER)
