"""Kernels that read many binary entries of an archive at once, into flat arrays.

Each stops before an entry that is cut off or in any way unusual. The codec's `parse` then reads that one, or
says what is wrong with it.
"""

from collections.abc import Generator, Sequence
from dataclasses import replace

import numpy as np

from spkadapt.core.arrays import I32, I64, U8, Array
from spkadapt.core.blocks import Ragged
from spkadapt.core.native.jit import helper, kernel
from spkadapt.core.parallel import in_blocks
from spkadapt.io.kaldi.codecs import (
    INTEGERS,
    MATRIX,
    POSTERIOR,
    Codec,
    Posterior,
    Unpacking,
    cell_at,
    read_frames,
)
from spkadapt.io.kaldi.tables import Run, read_runs
from spkadapt.io.kaldi.wire import BINARY_MARK

# The columns of `places`: where an entry's key and value start, and its first item.
KEY, VALUE, ITEM = range(3)
_MOST_ENTRIES = 1024
_FRAMES = 1 << 14  # Fewer, as from a pipe, are gathered into one block.
_CELL = 5  # The byte 4, and then a number.


def new_places() -> I64:
    """Room for a kernel to note the entries in. The row after the last has where that one ends."""
    return np.zeros((_MOST_ENTRIES + 1, 3), np.int64)


@helper
def find_value(data: U8, places: I64, entry: int, head: U8, least: int) -> int:
    """Where the entry's value goes on after `head`, with at least so many bytes; or else 0."""
    place = places[entry, KEY]
    while place < len(data) and 32 < data[place] < 127:
        place += 1
    is_sound = 0 < place - places[entry, KEY] < 4096 and place + len(head) + least < len(data)
    is_sound = is_sound and data[place] == 32 and entry + 1 < len(places)
    for k in range(len(head) if is_sound else 0):
        is_sound &= data[place + 1 + k] == head[k]
    places[entry, VALUE] = place + 1
    return place + 1 + len(head) if is_sound else 0


@kernel
def _unpack_matrices(data: U8, head: U8, places: I64, values: U8) -> tuple[int, int]:
    """Returns how many there were, and their common number of columns."""
    count = width = 0
    while True:
        place = find_value(data, places, count, head, 2 * _CELL)
        if not place:
            break
        rows, columns, first = cell_at(data, place), cell_at(data, place + _CELL), places[count, ITEM]
        is_sound = data[place] == data[place + _CELL] == 4 and 0 < rows < 1 << 28 and 0 < columns < 1 << 28
        source = data[place + 2 * _CELL :]
        if not is_sound or 4 * rows * columns > len(source) or (count and columns != width):
            break
        target = values[4 * first * columns : 4 * (first + rows) * columns]
        for byte in range(len(target)):
            target[byte] = source[byte]
        count, width = count + 1, columns
        places[count, KEY], places[count, ITEM] = place + 2 * _CELL + len(target), first + rows
    return count, width


@kernel
def _unpack_integers(data: U8, head: U8, places: I64, values: I32) -> int:
    count = 0
    while True:
        place = find_value(data, places, count, head, _CELL)
        if not place:
            break
        size, first = cell_at(data, place), places[count, ITEM]
        end = place + _CELL * (size + 1)
        # Posteriors start the same way, but go on after the bytes that integers would take.
        is_sound = end < len(data) and data[place] == 4 and data[end] != 4
        for item in range(size if is_sound else 0):
            is_sound &= data[np.uint64(place + _CELL * (item + 1))] == 4
            values[np.uint64(first + item)] = cell_at(data, place + _CELL * (item + 1))
        if not is_sound:
            break
        count += 1
        places[count, KEY], places[count, ITEM] = end, first + size
    return count


@kernel
def _unpack_posteriors(
    data: U8, head: U8, places: I64, lengths: I64, frames: I32, labels: I32, weights: I32
) -> int:
    count = 0
    while True:
        place = find_value(data, places, count, head, _CELL)
        if not place:
            break
        lengths[count], first = cell_at(data, place), places[count, ITEM]
        items = frames[first:], labels[first:], weights[first:]
        used, size = read_frames(data[place + _CELL :], lengths[count], *items)
        if used < 0 or data[place] != 4:
            break
        count += 1
        places[count, KEY], places[count, ITEM] = place + _CELL + used, first + size
    return count


def _matrices(data: U8, head: U8) -> tuple[I64, Sequence[Array]]:
    places, values = new_places(), np.empty(len(data), np.uint8)
    count, width = _unpack_matrices(data, head, places, values)
    bounds = places[: count + 1, ITEM]
    return places, Ragged(values[: 4 * bounds[-1] * width].view("<f4").reshape(bounds[-1], width), bounds)


def _integers(data: U8, head: U8) -> tuple[I64, Sequence[Array]]:
    places, values = new_places(), np.empty(len(data) // _CELL, np.int32)
    bounds = places[: _unpack_integers(data, head, places, values) + 1, ITEM]
    return places, Ragged(values[: bounds[-1]], bounds)


def _posteriors(data: U8, head: U8) -> tuple[I64, Sequence[Posterior]]:
    places, (frames, labels, weights) = new_places(), np.empty((3, len(data) // (2 * _CELL)), np.int32)
    lengths = np.zeros(len(places), np.int64)
    bounds = places[: _unpack_posteriors(data, head, places, lengths, frames, labels, weights) + 1, ITEM]
    columns = (Ragged(column, bounds) for column in (frames, labels, weights.view(np.float32)))
    return places, list(map(Posterior, lengths.tolist(), *columns))


# Twins of the plain codecs. Those load no kernel, and so suit a command that has no other.
MATRIX_BLOCKS: Codec[Array] = replace(MATRIX, unpacking=Unpacking(BINARY_MARK + b"FM ", _matrices, 1 << 22))
INTEGER_BLOCKS: Codec[Array] = replace(INTEGERS, unpacking=Unpacking(BINARY_MARK, _integers))
POSTERIOR_BLOCKS: Codec[Posterior] = replace(POSTERIOR, unpacking=Unpacking(BINARY_MARK, _posteriors))


def _repeatable(run: Run) -> list[Run]:
    """What a pipe holds at a time is chance, which must not decide the order of any sum."""
    if run.offsets:
        return [run._replace(values=Ragged.of(run.values))]
    return [Run([key], Ragged.of([value])) for key, value in zip(run.keys, run.values)]


def read_frame_blocks(rspecifier: str) -> Generator[tuple[list[str], Ragged]]:
    """A table of matrices, as the keys and the frames of a few minutes of speech at a time."""
    runs = (part for run in read_runs(rspecifier, MATRIX_BLOCKS) for part in _repeatable(run))
    for group in in_blocks(
        runs, lambda run: run.values.bounds[-1], _FRAMES, lambda run: run.values[0].shape[1]
    ):
        parts = [run.values for run in group]
        keys = [key for run in group for key in run.keys]
        yield keys, Ragged.of([array for part in parts for array in part] if parts[1:] else parts[0])
