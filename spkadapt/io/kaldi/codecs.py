"""The kinds of object that tables hold."""

import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from spkadapt.core.arrays import F32, I32, I64, U8, Array, rows_of
from spkadapt.core.native.jit import helper, kernel
from spkadapt.io.files.text import decode, split_words
from spkadapt.io.kaldi.compressed import compress
from spkadapt.io.kaldi.matrix import binary_array, format_array, parse_array, refuse_object
from spkadapt.io.kaldi.wire import BINARY_MARK, DAMAGED, SHORT, Reader, Writer

Value = TypeVar("Value")


class Unpacking(NamedTuple):
    """How to read, from about `size` bytes, the entries whose values start with `head`. See `blocks.py`."""

    head: bytes
    unpack: Callable[[U8, U8], tuple[I64, Sequence[Any]]]
    size: int = 1 << 18


@dataclass(frozen=True)
class Codec(Generic[Value]):
    """How one kind of table entry is read and written."""

    parse: Callable[[Reader], Value]
    format: Callable[[Value, bool], bytes]  # The flag asks for binary.
    marked: bool = True  # Whether a binary entry starts with Kaldi's binary mark.
    typed_by_users: bool = False  # Always text, so decoded like any other text file.
    unpacking: Unpacking | None = None


@dataclass(frozen=True, eq=False)
class Posterior:
    """Weighted labels of each frame, as three arrays (items,) in frame order. A frame may have no item."""

    num_frames: int
    frames: I32
    labels: I32
    weights: F32

    def __len__(self) -> int:
        return self.num_frames

    @staticmethod
    def certain(labels: Array) -> "Posterior":
        """The posterior of an alignment (frames,): each frame's one label has weight 1."""
        count = len(labels)
        return Posterior(count, np.arange(count, dtype=np.int32), labels, np.ones(count, np.float32))

    def scaled(self, factors: Array) -> "Posterior":
        """Multiply the weights by `factors`, (items,) or one number, dropping those that become zero."""
        weights = (self.weights * factors).astype(np.float32)
        keep = weights != 0
        return Posterior(self.num_frames, self.frames[keep], self.labels[keep], weights[keep])

    def merged(self) -> "Posterior":
        """One item for each frame and label, in the order of both."""
        pairs, places = np.unique(self.frames.astype(np.int64) << 32 | self.labels, return_inverse=True)
        weights = np.bincount(places, self.weights, len(pairs)).astype(np.float32)
        return Posterior(self.num_frames, (pairs >> 32).astype(np.int32), pairs.astype(np.int32), weights)

    @staticmethod
    def join(parts: "Sequence[Posterior]") -> "Posterior":
        """The posterior of several utterances laid end to end."""
        starts = np.cumsum([0] + [part.num_frames for part in parts])
        none = np.zeros(0, np.int32)
        return Posterior(
            int(starts[-1]),
            np.concatenate([none, *(part.frames + int(start) for part, start in zip(parts, starts))]),
            np.concatenate([none, *(part.labels for part in parts)]),
            np.concatenate([none, *(part.weights for part in parts)], dtype=np.float32),
        )


_SIZED_INTEGER = np.dtype([("size", "i1"), ("value", "<i4")])


def _format_array(array: Array, binary: bool) -> bytes:
    if binary:
        return b"".join([BINARY_MARK, *binary_array(array)])
    writer = Writer(binary)
    format_array(writer, array)
    return bytes(writer.data)


def _line(reader: Reader) -> bytes:
    """A text entry. The last may lack its line end, but not be missing altogether."""
    if not reader.peek(1):
        reader.fail("the data is truncated after the key; write it again")
    return reader.until(b"\n", required=False)


def _parse_integers(reader: Reader) -> I32:
    if not reader.binary:
        if reader.peek(3) == b"PKL":
            refuse_object(reader, "integers")
        return reader.numbers(_line(reader).split(), np.int32)
    if reader.peek(1) != b"\x04":
        refuse_object(reader, "integers")
    items = reader.array(_SIZED_INTEGER, reader.integer())
    # Posteriors start the same way, but go on after the bytes that integers would take.
    if (items["size"] != 4).any() or reader.peek(1) == b"\x04":
        reader.fail("expected integers, found posteriors or damaged data; check that this is the right file")
    return items["value"].astype(np.int32)


def _format_integers(values: Array, binary: bool) -> bytes:
    if not binary:
        return b"%d " * len(values) % tuple(np.asarray(values).tolist()) + b"\n"
    items = np.empty(len(values) + 1, _SIZED_INTEGER)
    items["size"] = 4
    items["value"][0], items["value"][1:] = len(values), values
    return BINARY_MARK + items.tobytes()


def _parse_posterior(reader: Reader) -> Posterior:
    if not reader.binary:
        return _parse_text_posterior(reader)
    if reader.peek(1) != b"\x04":
        refuse_object(reader, "posteriors")
    num_frames = reader.integer()

    def scan(data: bytes) -> tuple[int, I32]:
        frames, labels, weights = items = np.empty((3, len(data) // 10), np.int32)
        used, count = _unpack_posterior(np.frombuffer(data, np.uint8), num_frames, frames, labels, weights)
        return used, items[:, :count]

    size = min(15 * num_frames, 1 << 20)  # Enough for one item a frame.
    fault = "expected posteriors, found integers or truncated or damaged data; an alignment needs ali-to-post"
    frames, labels, weights = reader.take_scanned(size, scan, fault).copy()
    return Posterior(num_frames, frames, labels, weights.view(np.float32))


@helper
def cell_at(data: U8, place: int) -> int:
    """Counts, labels and weights are all the byte 4 and then four bytes."""
    value = 0
    for byte in range(4):
        value |= int(np.int64(data[np.uint64(place + 1 + byte)])) << 8 * byte
    return value


@kernel
def _unpack_posterior(data: U8, num_frames: int, frames: I32, labels: I32, weights: I32) -> tuple[int, int]:
    return read_frames(data, num_frames, frames, labels, weights)


@helper
def read_frames(data: U8, num_frames: int, frames: I32, labels: I32, weights: I32) -> tuple[int, int]:
    """Read a posterior's items. Returns the bytes used, or SHORT or DAMAGED, and the number of items."""
    place = count = 0
    for frame in range(num_frames):
        if place + 5 > len(data):
            return SHORT, 0
        if data[place] != 4:
            return DAMAGED, 0
        items, place = cell_at(data, place), place + 5
        for _ in range(items):
            if place + 10 > len(data):
                return SHORT, 0
            if data[place] != 4 or data[place + 5] != 4:
                return DAMAGED, 0
            frames[count], labels[count], weights[count] = (
                frame,
                cell_at(data, place),
                cell_at(data, place + 5),
            )
            place, count = place + 10, count + 1
    return place, count


def _parse_text_posterior(reader: Reader) -> Posterior:
    *groups, tail = _line(reader).split(b"]")
    rows = [group.split() for group in groups]
    if tail.strip() or any(row[:1] != [b"["] or len(row) % 2 == 0 for row in rows):
        reader.fail(
            "expected posteriors such as '[ 12 1 ] [ 13 0.5 14 0.5 ]'; an alignment needs ali-to-post"
        )
    words = [word for row in rows for word in row[1:]]
    frames = rows_of(np.cumsum([0, *(len(row) // 2 for row in rows)]))
    labels, weights = reader.numbers(words[::2], np.int32), reader.numbers(words[1::2], np.float32)
    return Posterior(len(rows), frames, labels, weights)


def _format_posterior(posterior: Posterior, binary: bool) -> bytes:
    counts = np.bincount(posterior.frames, minlength=posterior.num_frames)
    if not binary:
        items = iter(zip(posterior.labels.tolist(), posterior.weights.tolist()))
        groups = (b"".join(b"%d %.7g " % next(items) for _ in range(count)) for count in counts)
        return b"".join(b"[ " + group + b"] " for group in groups) + b"\n"
    cells = np.empty(len(counts) + 2 * len(posterior.frames), np.int32)
    cells[np.arange(len(counts)) + 2 * (np.cumsum(counts) - counts)] = counts
    where = posterior.frames + 1 + 2 * np.arange(len(posterior.frames))
    cells[where] = posterior.labels
    cells[where + 1] = posterior.weights.astype(np.float32).view(np.int32)
    return BINARY_MARK + struct.pack("<bi", 4, len(counts)) + _format_integers(cells, True)[7:]


def _parse_tokens(reader: Reader) -> list[str]:
    return split_words(decode(reader.until(b"\n", required=False), reader.name))


def scalar_codec(read: Callable[[Reader], Value], write: Callable[[Writer, Value], None]) -> Codec[Value]:
    """Entries of one number each, through a method of Reader and its twin of Writer."""

    def format_scalar(value: Value, binary: bool) -> bytes:
        writer = Writer(binary)
        write(writer, value)
        writer.newline()
        return bytes(writer.data)

    return Codec(read, format_scalar)


MATRIX: Codec[Array] = Codec(lambda reader: parse_array(reader, 2), _format_array)
VECTOR: Codec[Array] = Codec(lambda reader: parse_array(reader, 1), _format_array)
INTEGERS: Codec[Array] = Codec(_parse_integers, _format_integers)
POSTERIOR: Codec[Posterior] = Codec(_parse_posterior, _format_posterior)
NUMBER: Codec[float] = scalar_codec(Reader.real, Writer.real)
TOKENS: Codec[list[str]] = Codec(_parse_tokens, lambda words, _: f"{' '.join(words)}\n".encode(), False, True)


def compressed_matrix(method: int) -> Codec[Array]:
    """Matrices that are written compressed, by Kaldi's method 1 to 7."""
    return Codec(MATRIX.parse, lambda m, binary: compress(m, method) if binary else _format_array(m, False))
