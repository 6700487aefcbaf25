"""Export PocketSphinx's binary trigram as ARPA.

`NGramModel.write` of pocketsphinx 5.1.1 crashes on the package's own model, whose header counts six
more bigrams than it holds. In the file, n-grams are bit-packed in a trie that starts from the last word.
"""

import math

import numpy as np

HEADER = b"Trie Language Model\3"
LEVELS = 1 << 16  # Probabilities and back-off weights are 16-bit indices into tables.
UNIGRAM = np.dtype([("value", "<f4"), ("backoff", "<f4"), ("next", "<u4")])
LOG_BASE = 1.0001


def unpack(data, position, count, widths):
    """The columns of `count` records of bit fields, and the position after them."""
    words = np.ndarray(len(data) - position - 7, "<u8", data, position, strides=1)
    bits, columns = np.arange(count + 1, dtype=np.uint64) * sum(widths), []
    for width in widths:
        columns.append((words[bits >> 3] >> (bits & 7) & (1 << width) - 1).astype(np.int64))
        bits += width
    return columns, position + ((count + 1) * sum(widths) + 7) // 8 + 8


def parents(starts):
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts))


def export_arpa(source, target):
    """Returns the vocabulary."""
    data = source.read_bytes()
    if not data.startswith(HEADER):
        raise ValueError(f"{source} is not a PocketSphinx trigram")
    counts = np.frombuffer(data, "<u4", 3, len(HEADER)).tolist()
    tables = np.frombuffer(data, "<f4", 3 * LEVELS, position := len(HEADER) + 16).reshape(3, LEVELS)
    unigrams = np.frombuffer(data, UNIGRAM, counts[0] + 1, position := position + tables.nbytes)
    word_bits, next_bits = counts[0].bit_length(), counts[2].bit_length()
    bigrams, position = unpack(data, position + unigrams.nbytes, counts[1], [word_bits, 16, 16, next_bits])
    trigrams, position = unpack(data, position, counts[2], [word_bits, 16])
    names = np.array(data[position + 4 :].decode().split("\0")[: counts[0]], object)
    last = parents(unigrams["next"])
    before, backoffs, values = (column[: len(last)] for column in bigrams[:3])
    ending = parents(bigrams[3][: len(last) + 1])
    first, top_values = (column[: len(ending)] for column in trigrams)
    scale = math.log10(LOG_BASE)
    sections = {
        "%.4f\t%s\t%.4f\n": (scale * unigrams["value"][:-1], names, scale * unigrams["backoff"][:-1]),
        "%.4f\t%s %s\t%.4f\n": (
            scale * tables[0, values],
            names[before],
            names[last],
            scale * tables[1, backoffs],
        ),
        "%.4f\t%s %s %s\n": (
            scale * tables[2, top_values],
            names[first],
            names[before[ending]],
            names[last[ending]],
        ),
    }
    with open(target, "w", encoding="utf-8") as file:
        file.write("\\data\\\n")
        file.writelines(
            f"ngram {order}={len(columns[0])}\n" for order, columns in enumerate(sections.values(), 1)
        )
        for order, (layout, columns) in enumerate(sections.items(), 1):
            file.write(f"\n\\{order}-grams:\n")
            file.writelines(map(layout.__mod__, zip(*(column.tolist() for column in columns))))
        file.write("\n\\end\\\n")
    return set(names)
