"""Accumulator files: Kaldi's format for a model that shares no Gaussian, otherwise our own."""

import struct

import numpy as np

from spkadapt.core.arrays import I64, offsets_of
from spkadapt.io.files.streams import Location, write_bytes
from spkadapt.io.kaldi.matrix import format_array, parse_array
from spkadapt.io.kaldi.wire import Writer, reading
from spkadapt.io.store.container import MAGIC, parse_stored, save
from spkadapt.model.stats import ModelStats

_ALL_FLAGS = 15  # Means, variances, weights and transitions.
_RANKS = {"<OCCUPANCY>": 1, "<MEANACCS>": 2, "<DIAGVARACCS>": 2}


def read_accs(location: Location) -> tuple[ModelStats, I64 | None]:
    """The statistics and, from a file in Kaldi's format, where each pdf's Gaussians start."""
    with reading(location) as reader:
        if reader.peek(len(MAGIC)) == MAGIC:
            return parse_stored(reader, ModelStats), None
        transition_counts = parse_array(reader, 1).astype(np.float64)
        reader.expect("<NUMPDFS>")
        states: list[list[np.ndarray]] = []
        for _ in range(reader.integer()):
            reader.expect("<GMMACCS>")
            sizes = [reader.expect(token) and reader.integer() for token in ("<VECSIZE>", "<NUMCOMPONENTS>")]
            reader.expect("<FLAGS>")
            _ = reader.take(3) if reader.binary else reader.token()
            parts = [reader.expect(token) and parse_array(reader, rank) for token, rank in _RANKS.items()]
            reader.expect("</GMMACCS>")
            shape = sizes[1], states[0][1].shape[1] if states else sizes[0]
            if [np.shape(part) for part in parts] != [shape[:1], shape, shape]:
                reader.fail("the accumulators are damaged, or lack means or variances")
            states.append([np.asarray(part) for part in parts])
        if not states:
            reader.fail("there are no accumulators in the file")
        log_likelihood = reader.expect("<total_like>") and reader.real() if reader.skip_space() else 0.0
    with np.errstate(all="ignore"):
        counts, first, second = (np.concatenate(part, dtype=np.float64) for part in zip(*states))
    stats = ModelStats(transition_counts, counts, first, second, float(log_likelihood))
    return stats, offsets_of([len(state[0]) for state in states])


def write_accs(location: Location, stats: ModelStats, offsets: I64 | None, binary: bool = True) -> None:
    """Write in Kaldi's format if `offsets` says where each pdf's own Gaussians start."""
    if offsets is None:
        save(location, stats)
        return
    writer = Writer(binary)
    format_array(writer, stats.transition_counts)
    writer.token("<NUMPDFS>")
    writer.integer(len(offsets) - 1)
    for start, end in zip(offsets.tolist(), offsets[1:].tolist()):
        writer.token("<GMMACCS>", "<VECSIZE>")
        writer.integer(stats.first.shape[1])
        writer.token("<NUMCOMPONENTS>")
        writer.integer(end - start)
        writer.token("<FLAGS>")
        writer.data += struct.pack("<bH", -2, _ALL_FLAGS) if binary else b"%d " % _ALL_FLAGS
        for token, values in zip(_RANKS, (stats.entry_counts, stats.first, stats.second)):
            writer.token(token)
            format_array(writer, values[start:end].astype(np.float32))
        writer.token("</GMMACCS>")
    for token, value in (("<total_like>", stats.log_likelihood), ("<total_frames>", stats.frames)):
        writer.token(token)
        writer.data += struct.pack("<bd", 8, value) if binary else b"%.10g " % value
    write_bytes(location, bytes(writer.data))
