"""Kaldi's GaussPost: for each frame some pdfs, each with a vector over its Gaussians."""

from dataclasses import dataclass

import numpy as np

from spkadapt.core.arrays import F32, I32, I64, U8, Array, offsets_of, rows_of, spans
from spkadapt.core.native.jit import kernel
from spkadapt.io.kaldi.codecs import Codec, cell_at
from spkadapt.io.kaldi.matrix import format_array, parse_array
from spkadapt.io.kaldi.wire import BINARY_MARK, DAMAGED, SHORT, Reader, Writer

_VECTOR_MARK = np.frombuffer(b"FV ", np.uint8)
_CELL, _HEAD = 5, 13  # Bytes of an integer; and of a pdf with its vector's header.


@dataclass(frozen=True, eq=False)
class GaussPost:
    """Item i is of frame frames[i] and pdf pdfs[i], with the vector weights[offsets[i]:offsets[i + 1]]."""

    num_frames: int
    frames: I32
    pdfs: I32
    offsets: I64
    weights: F32


@kernel
def _list_items(data: U8, num_frames: int, items: I32) -> tuple[int, int]:
    """Rows of frame, pdf, size and first byte. Returns the bytes used (or SHORT, DAMAGED) and the rows."""
    place = count = 0
    for frame in range(num_frames):
        if place + _CELL > len(data):
            return SHORT, 0
        if data[place] != 4:
            return DAMAGED, 0
        pdfs, place = cell_at(data, place), place + _CELL
        for _ in range(pdfs):
            if place + _HEAD > len(data):
                return SHORT, 0
            size = cell_at(data, place + _HEAD - _CELL)
            if data[place] != 4 or data[place + 5] != 70 or data[place + 6] != 86:  # "FV"
                return DAMAGED, 0
            row = items[count]
            row[0], row[1], row[2], row[3] = frame, cell_at(data, place), size, place + _HEAD
            place, count = place + _HEAD + 4 * size, count + 1
    return (place, count) if place <= len(data) else (SHORT, 0)


def _parse(reader: Reader) -> GaussPost:
    num_frames = reader.integer()
    if not reader.binary:
        rows = [
            (frame, reader.integer(), parse_array(reader, 1))
            for frame in range(num_frames)
            for _ in range(reader.integer())
        ]
        frames, pdfs = (np.array([row[side] for row in rows], np.int32) for side in range(2))
        vectors = [row[2] for row in rows]
        weights = np.concatenate([np.zeros(0, np.float32), *vectors])
        return GaussPost(num_frames, frames, pdfs, offsets_of(list(map(len, vectors))), weights)

    def scan(raw: bytes) -> tuple[int, tuple[U8, I32]]:
        data, items = np.frombuffer(raw, np.uint8), np.empty((len(raw) // _HEAD + 1, 4), np.int32)
        used, count = _list_items(data, num_frames, items)
        return used, (data, items[:count])

    fault = "expected posteriors of Gaussians, which gmm-post-to-gpost makes; or the data is damaged"
    data, items = reader.take_scanned(min(128 * num_frames, 1 << 20), scan, fault)
    frames, pdfs, sizes, firsts = items.T.copy()
    weights = data[spans(firsts, 4 * sizes)].view(np.float32)
    return GaussPost(num_frames, frames, pdfs, offsets_of(sizes), weights)


def _cells(values: Array) -> U8:
    return np.insert(values.astype("<i4").view(np.uint8).reshape(-1, 4), 0, 4, axis=1)


def _format(post: GaussPost, binary: bool) -> bytes:
    counts, sizes = np.bincount(post.frames, minlength=post.num_frames), np.diff(post.offsets)
    if not binary:
        writer, items = (
            Writer(binary),
            iter(zip(post.pdfs.tolist(), np.split(post.weights, post.offsets[1:]))),
        )
        writer.integer(post.num_frames)
        for count in counts.tolist():
            writer.integer(count)
            for pdf, vector in (next(items) for _ in range(count)):
                writer.integer(pdf)
                format_array(writer, vector)
        return bytes(writer.data) + b"\n"
    before = offsets_of(_HEAD + 4 * sizes)
    starts = before[:-1] + _CELL * (rows_of(offsets_of(counts)) + 1)
    data = np.empty(before[-1] + _CELL * post.num_frames, np.uint8)
    frame_starts = before[offsets_of(counts)[:-1]] + _CELL * np.arange(post.num_frames)
    data[frame_starts[:, None] + np.arange(_CELL)] = _cells(counts)
    marks = np.tile(_VECTOR_MARK, (len(sizes), 1))
    data[starts[:, None] + np.arange(_HEAD)] = np.hstack([_cells(post.pdfs), marks, _cells(sizes)])
    data[spans(starts + _HEAD, 4 * sizes)] = post.weights.view(np.uint8)
    return BINARY_MARK + _cells(np.array([post.num_frames])).tobytes() + data.tobytes()


GAUSS_POST: Codec[GaussPost] = Codec(_parse, _format)
