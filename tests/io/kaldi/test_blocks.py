"""The kernels that read many entries at once, against the codecs that read one."""

import os
import threading
from dataclasses import replace

import numpy as np
import pytest

from spkadapt.core.errors import InputError
from spkadapt.io.fst.blocks import FST_BLOCKS, Graphs, read_graph_blocks
from spkadapt.io.fst.transducer import FST, Fst
from spkadapt.io.kaldi.blocks import INTEGER_BLOCKS, MATRIX_BLOCKS, POSTERIOR_BLOCKS, read_frame_blocks
from spkadapt.io.kaldi.codecs import MATRIX, Posterior
from spkadapt.io.kaldi.tables import TableLookup, read_runs, read_table


def matrix(rng):
    return rng.standard_normal((rng.integers(1, 4), 3), np.float32)


def integers(rng):
    return rng.integers(-9, 9999, rng.integers(4), np.int32)


def posterior(rng):
    frames = np.sort(rng.integers(3, size=rng.integers(5), dtype=np.int32))
    return Posterior(3, frames, frames + 7, rng.random(len(frames), np.float32))


def graph(rng):
    states = rng.integers(1, 4)
    sources, targets, labels = rng.integers(states, size=(3, rng.integers(4)))
    return Fst.from_arcs(
        rng.integers(states), rng.random(states), sources, targets, labels, labels + 1, labels / 2
    )


KINDS = pytest.mark.parametrize(
    ("codec", "make"),
    [(MATRIX_BLOCKS, matrix), (INTEGER_BLOCKS, integers), (POSTERIOR_BLOCKS, posterior), (FST_BLOCKS, graph)],
    ids=["matrices", "integers", "posteriors", "graphs"],
)


def archive(codec, values, key="u{}"):
    return b"".join(
        f"{key.format(n)} ".encode() + codec.format(value, True) for n, value in enumerate(values)
    )


def outcome(path, codec):
    """The entries, and then any error."""
    entries = []
    try:
        for key, value in read_table(f"ark:{path}", codec):
            entries.append((key, codec.format(value, True)))
    except InputError as error:
        entries.append(str(error))
    return entries


@KINDS
@pytest.mark.parametrize("size", [300, 1 << 18])
def test_runs_hold_what_single_entries_do(rng, tmp_path, codec, make, size):
    codec = replace(codec, unpacking=codec.unpacking._replace(size=size))
    values = [make(rng) for _ in range(1100)]
    unusual = archive(codec, values[:2], "é{}") + b"text " + codec.format(values[0], False)
    (path := tmp_path / "ark").write_bytes(
        archive(codec, values) + unusual + archive(codec, values[:9], "v{}")
    )
    expected = outcome(path, replace(codec, unpacking=None))
    assert outcome(path, codec) == expected and len(expected) == 1112
    assert max(len(run.keys) for run in read_runs(f"ark:{path}", codec)) >= min(size // 150, 1024)
    with TableLookup(f"ark:{path}", codec) as table:
        assert [(key, codec.format(table[key], True)) for key, _ in expected[::-7]] == expected[::-7]


@KINDS
def test_damage_anywhere_has_the_same_effect_on_both(rng, tmp_path, codec, make):
    data, path, errors = archive(codec, [make(rng) for _ in range(3)]), tmp_path / "ark", 0
    for place in range(len(data)):
        changed = (data[:place] + bytes([byte]) + data[place + 1 :] for byte in (0, 4, 32, 255))
        for damaged in data[:place], *changed:
            path.write_bytes(damaged)
            expected = outcome(path, replace(codec, unpacking=None))
            assert outcome(path, codec) == expected
            errors += any(isinstance(entry, str) for entry in expected)
    assert errors > len(data)


def test_a_pipe_gives_its_entries_as_they_come(rng, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    has_read, waits = threading.Event(), []

    def write():
        with open(pipe, "wb", 0) as stream:
            stream.write(archive(MATRIX, [matrix(rng)] * 3))
            waits.append(has_read.wait(30))

    (writer := threading.Thread(target=write)).start()
    entries = read_table(f"ark:{pipe}", MATRIX_BLOCKS)
    assert [next(entries)[0] for _ in range(3)] == ["u0", "u1", "u2"]
    has_read.set()
    assert not list(entries)
    writer.join()
    assert waits == [True]


def test_blocks_of_frames_are_bounded_and_of_one_width(tmp_path):
    shapes = [(5000, 2)] * 9 + [(3, 5), (0, 0), (4, 2)]
    values = [np.full(shape, number, np.float64) for number, shape in enumerate(shapes)]
    (path := tmp_path / "ark").write_bytes(archive(MATRIX, values))
    blocks = list(read_frame_blocks(f"ark:{path}"))
    assert [len(keys) for keys, _ in blocks] == [4, 4, 1, 1, 1, 1]
    assert all(map(np.array_equal, (part for _, frames in blocks for part in frames), values))


def test_graphs_come_apart_as_they_were_joined(rng, tmp_path):
    empty = Fst(-1, np.zeros(0, np.float32), np.zeros(1, np.int64), np.zeros((0, 4), np.int32))
    graphs = [*(graph(rng) for _ in range(5)), empty, *(graph(rng) for _ in range(5))]
    (path := tmp_path / "ark").write_bytes(archive(FST, graphs))
    ((_, block),) = read_graph_blocks(f"ark:{path}")
    assert archive(FST, block) == archive(FST, Graphs.of(graphs)) == archive(FST, graphs)
    assert archive(FST, block[3:8]) == archive(FST, graphs[3:8])
