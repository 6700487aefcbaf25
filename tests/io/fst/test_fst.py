import struct

import kaldifst
import numpy as np
import pytest

from spkadapt.core.errors import InputError
from spkadapt.io.fst.lattice import END, LATTICE, Lattice
from spkadapt.io.fst.transducer import FST, Fst, format_fst, read_fst, write_fst
from spkadapt.io.kaldi.tables import TableWriter, read_table

SMALL = Fst.from_rows(1, {0: 0.5}, [(1, 0, 3, 4, 0.25), (0, 0, 5, 0, 1.0)])


def contents(fst):
    return fst.start, fst.finals.tolist(), fst.offsets.tolist(), fst.arcs.tolist()


def random_fst(rng):
    states, count = rng.integers(1, 30), rng.integers(60)
    finals = np.where(rng.random(states) < 0.5, rng.normal(size=states), np.inf)
    finals[[0, -1]] = 0
    columns = (
        *rng.integers(states, size=(2, count)),
        *rng.integers(9, size=(2, count)),
        rng.normal(size=count),
    )
    return Fst.from_arcs(0, finals, *columns)


def through_table(path, form, codec, values):
    with TableWriter(f"ark,{form}:{path}", codec) as writer:
        for number, value in enumerate(values):
            writer.write(f"u{number}", value)
    return [value for _, value in read_table(f"ark:{path}", codec)]


@pytest.mark.parametrize("form", ["b", "t"])
def test_round_trip_in_a_table(rng, tmp_path, form):
    graphs = [SMALL, *(random_fst(rng) for _ in range(40))]
    assert list(map(contents, through_table(tmp_path / "a", form, FST, graphs))) == list(
        map(contents, graphs)
    )


@pytest.mark.parametrize("layout", [kaldifst.StdVectorFst, kaldifst.StdConstFst])
def test_openfst_reads_ours_and_we_read_its(rng, tmp_path, layout):
    fst, symbols = random_fst(rng), kaldifst.SymbolTable()
    write_fst(tmp_path / "ours", fst)
    theirs = kaldifst.StdVectorFst.read(str(tmp_path / "ours"))
    symbols.add_symbol("word")
    theirs.input_symbols = symbols
    layout(theirs).write(str(tmp_path / "theirs"))
    assert contents(read_fst(tmp_path / "theirs")) == contents(fst)


@pytest.mark.parametrize("name", ["model/HCLG.fst", "lang/L.fst", "lang/G.fst"])
def test_kaldis_graphs_read_as_openfst_reads_them(reference, name):
    ours, theirs = read_fst(reference / name), kaldifst.StdFst.read(str(reference / name))
    rows = [
        (state, arc.nextstate, arc.ilabel, arc.olabel, arc.weight.value)
        for state in kaldifst.StateIterator(theirs)
        for arc in kaldifst.ArcIterator(theirs, state)
    ]
    assert rows == list(zip(ours.sources, ours.targets, ours.ilabels, ours.olabels, ours.weights))
    assert ours.start == theirs.start


def test_every_truncation_is_an_error(tmp_path):
    data = format_fst(SMALL)
    for size in range(len(data)):
        (tmp_path / "a").write_bytes(data[:size])
        with pytest.raises(InputError):
            read_fst(tmp_path / "a")


@pytest.mark.parametrize(
    ("position", "value", "message"),
    [
        (42, struct.pack("<q", 7), "start state"),
        (50, struct.pack("<q", 2**31 - 1), "truncated"),
        (70, struct.pack("<q", 2**31 - 1), "truncated"),
        (70, struct.pack("<q", -1), "impossible"),
        (78, struct.pack("<i", -5), "label -5"),
        (86, struct.pack("<f", np.nan), "invalid weights"),
        (90, struct.pack("<i", 2), "target state 2"),
    ],
)
def test_damage_is_an_error(tmp_path, position, value, message):
    data = bytearray(format_fst(SMALL))
    data[position : position + len(value)] = value
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_fst(tmp_path / "a")


def lattice_paths(lattice, state=0):
    if state == END:
        return [((), 0, 0, b"")]
    return sorted(
        ((word,) * (word > 0) + rest[0], graph + rest[1], acoustic + rest[2], ids + rest[3])
        for source, target, word, graph, acoustic, ids in lattice.rows()
        if source == state
        for rest in lattice_paths(lattice, target)
    )


@pytest.mark.parametrize("form", ["b", "t"])
def test_lattices_keep_their_paths(rng, tmp_path, form):
    lattices = [Lattice.from_rows(0, [])]
    for _ in range(30):
        pairs = [
            (a, b, int(rng.integers(3))) for a in range(4) for b in range(a + 1, 4) if rng.random() < 0.7
        ]
        pairs += [(int(state), END, 0) for state in rng.integers(4, size=3)]
        ids = (rng.integers(1, 99, rng.integers(3), np.int32).tobytes() for _ in pairs)
        lattices.append(
            Lattice.from_rows(0, [(*p, *rng.integers(-99, 99, 2) / 4, i) for p, i in zip(pairs, ids)])
        )
    found = through_table(tmp_path / "a", form, LATTICE, lattices)
    assert list(map(lattice_paths, found)) == list(map(lattice_paths, lattices))


def test_a_state_level_lattice(tmp_path):
    (tmp_path / "a").write_text("u\n0 1 7 3 1,2\n1 2 0 0 0.5,0\n2 3 8 0\n3\n\n")
    ((_, lattice),) = read_table(f"ark:{tmp_path}/a", LATTICE)
    assert lattice_paths(lattice) == [((3,), 1.5, 2, struct.pack("<ii", 7, 8))]


def test_a_cyclic_lattice_is_an_error(tmp_path):
    (tmp_path / "a").write_text("u\n0 1 1 0,0,\n1 0 1 0,0,\n1\n\n")
    with pytest.raises(InputError, match="key u: a lattice has a cycle"):
        list(read_table(f"ark:{tmp_path}/a", LATTICE))
