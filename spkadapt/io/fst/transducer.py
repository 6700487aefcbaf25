"""Weighted finite-state transducers (WFSTs) in OpenFst's standard-arc format, as flat arrays."""

import struct
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spkadapt.core.arrays import F32, I32, I64, Array, check_offsets, check_range, offsets_of, rows_of
from spkadapt.core.errors import require
from spkadapt.core.native.jit import helper, kernel
from spkadapt.io.files.streams import Location, open_input, write_bytes
from spkadapt.io.kaldi.codecs import Codec
from spkadapt.io.kaldi.matrix import refuse_object
from spkadapt.io.kaldi.wire import Reader
from spkadapt.io.store.container import stored

MAGIC = struct.pack("<i", 2125659606)
ILABEL, OLABEL, WEIGHT, TARGET = range(4)
_SYMBOL_TABLES, _ALIGNED = (1, 2), 4
_EXPANDED_AND_MUTABLE = 3  # Of OpenFst's property bits; it works the others out when it needs them.


@stored("fst")
@dataclass(frozen=True, eq=False)
class Fst:
    """A transducer: `finals` (states,), `offsets` (states + 1,) and `arcs` (arcs, 4).

    The arcs of state s are arcs[offsets[s]:offsets[s + 1]].
    Each arc is a row as OpenFst stores it: input label, output label, the bits of the float32
    weight, target. A state that is not final has an infinite final weight.
    """

    start: int
    finals: F32
    offsets: I64
    arcs: I32

    def __post_init__(self) -> None:
        shaped = self.finals.ndim == 1 and self.arcs.shape[1:] == (4,)
        require(shaped and self.offsets.shape == (len(self.finals) + 1,), "a graph's states are inconsistent")
        require(len(self.arcs) < 2**31, "a graph may have at most 2**31 arcs")
        require(
            0 <= self.start < len(self.finals) or not len(self.finals), "a graph has no valid start state"
        )
        check_offsets(self.offsets, len(self.arcs), "a graph's arcs")
        label, low, high, bounded = _extremes(self.arcs, self.arcs.view(np.float32), self.finals)
        check_range(low, high, len(self.finals), "a graph's target state")
        check_range(label, label, 2**31, "a graph's label")
        require(bounded, "a graph has invalid weights")

    @property
    def ilabels(self) -> I32:
        """Input labels, (arcs,); 0 is epsilon."""
        return self.arcs[:, ILABEL]

    @property
    def olabels(self) -> I32:
        """Output labels, (arcs,); 0 is epsilon."""
        return self.arcs[:, OLABEL]

    @property
    def weights(self) -> F32:
        """Costs, (arcs,)."""
        return self.arcs.view(np.float32)[:, WEIGHT]

    @property
    def targets(self) -> I32:
        """The state that each arc enters, (arcs,)."""
        return self.arcs[:, TARGET]

    @property
    def sources(self) -> I32:
        """The state that each arc leaves, (arcs,). It is computed at every call."""
        return rows_of(self.offsets)

    def arrays(self) -> "FstArrays":
        """For a kernel."""
        return FstArrays(self.offsets, self.arcs, self.arcs.view(np.float32), self.finals)

    def sorted_by(self, column: int) -> "Fst":
        """The same transducer with each state's arcs in the order of their ILABEL or OLABEL."""
        if _is_sorted(self.offsets, self.arcs, column):
            return self
        keys = self.sources.astype(np.int64) << 32 | self.arcs[:, column]
        return replace(self, arcs=self.arcs.take(np.argsort(keys, kind="stable"), axis=0))

    @staticmethod
    def from_arcs(start: int, finals: Array, *columns: Array) -> "Fst":
        """Build from the columns source, target, input label, output label and weight, in any row order."""
        sources, targets, ilabels, olabels, weights = columns
        arcs = np.empty((len(sources), 4), np.int32)
        arcs[:, ILABEL], arcs[:, OLABEL], arcs[:, TARGET] = ilabels, olabels, targets
        arcs.view(np.float32)[:, WEIGHT] = weights
        sources = np.asarray(sources, np.int32)
        offsets = offsets_of(np.bincount(sources, minlength=len(finals)))
        return Fst(
            start,
            np.asarray(finals, np.float32),
            offsets,
            arcs.take(np.argsort(sources, kind="stable"), axis=0),
        )

    @staticmethod
    def from_rows(
        start: int, finals: dict[int, float], rows: list[tuple[int, int, int, int, float]]
    ) -> "Fst":
        """Build from rows of source, target, input label, output label and weight."""
        columns = np.array(rows, np.float64).reshape(-1, 5).T
        weights = np.full(int(max(start, *finals, columns[:2].max(initial=0))) + 1, np.inf, np.float32)
        weights[list(finals)] = list(finals.values())
        return Fst.from_arcs(start, weights, *columns)


class FstArrays(NamedTuple):
    """A transducer as kernels read or write it. `weights` is a second view of `arcs`."""

    offsets: I64
    arcs: I32
    weights: F32
    finals: F32

    @staticmethod
    def empty(room: int) -> "FstArrays":
        """For so many states and arcs. Pages that are not written to are never given memory."""
        require(room < 2**31, "a graph may have at most 2**31 arcs")
        arcs = np.empty((room, 4), np.int32)
        return FstArrays(
            np.empty(room + 1, np.int64), arcs, arcs.view(np.float32), np.empty(room, np.float32)
        )

    def finished(self, states: int) -> Fst:
        """What a kernel has written, with state 0 as the start."""
        return Fst(0, self.finals[:states], self.offsets[: states + 1], self.arcs[: self.offsets[states]])


@helper
def first_with(arcs: I32, column: int, low: int, high: int, label: int) -> int:
    """The first of the sorted arcs from `low` to `high` that has at least this label; or `high`."""
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if arcs[middle, column] < label else (low, middle)
    return low


@kernel
def _is_sorted(offsets: I64, arcs: I32, column: int) -> bool:
    for state in range(len(offsets) - 1):
        for arc in range(offsets[state] + 1, offsets[state + 1]):
            if arcs[arc, column] < arcs[arc - 1, column]:
                return False
    return True


@kernel
def _extremes(arcs: I32, weights: F32, finals: F32) -> tuple[int, int, int, bool]:
    """The lowest label (or 0), the range of the targets, and whether every weight is above -1e30."""
    label, low, high, bounded = 0, 0, -1, True
    for arc in range(len(arcs)):
        label = min(label, arcs[arc, ILABEL], arcs[arc, OLABEL])
        low, high = min(low, arcs[arc, TARGET]), max(high, arcs[arc, TARGET])
        bounded &= weights[arc, WEIGHT] > -1e30
    for final in finals:
        bounded &= final > -1e30
    return label, low, high, bounded


@dataclass(frozen=True)
class FstHeader:
    """What an OpenFst file says before its states. `size` is its own length in bytes."""

    layout: str
    arc_type: str
    aligned: bool
    start: int
    num_states: int
    num_arcs: int
    size: int


def parse_header(reader: Reader, wanted: str) -> FstHeader:
    """Read an OpenFst header and skip its symbol tables. `wanted` names the object in an error."""
    if reader.peek(4) != MAGIC:
        refuse_object(reader, wanted)
    size = 0

    def unpack(layout: str) -> tuple[int, ...]:
        nonlocal size
        size += struct.calcsize(layout)
        return reader.unpack(layout)

    def string() -> str:
        nonlocal size
        text = reader.take(unpack("<i")[0])
        size += len(text)
        return text.decode(errors="replace")

    unpack("<i")
    layout, arc_type = string(), string()
    version, flags, _, start, num_states, num_arcs = unpack("<iiQqqq")
    for _ in (flag for flag in _SYMBOL_TABLES if flags & flag):
        unpack("<i"), string()
        for _symbol in range(unpack("<qq")[1]):
            string(), unpack("<q")
    if not 0 <= num_states < 2**31:
        reader.fail("the number of states is unknown or impossible; rewrite the file with fstconvert")
    aligned = bool(flags & _ALIGNED) or version == 1
    return FstHeader(layout, arc_type, aligned, start, num_states, num_arcs, size)


def format_header(arc_type: str, start: int, num_states: int) -> bytes:
    """The header of a vector transducer without symbol tables."""
    names = b"".join(struct.pack("<i", len(name)) + name.encode() for name in ("vector", arc_type))
    return MAGIC + names + struct.pack("<iiQqqq", 2, 0, _EXPANDED_AND_MUTABLE, start, num_states, 0)


@kernel
def _walk_states(cells: I32, position: int, state: int, positions: I64) -> tuple[int, int]:
    """Note where each state starts, as far as `cells` goes. A damaged count gives position -1."""
    while state < len(positions) and position + 3 <= len(cells):
        if cells[position + 1] < 0 or cells[position + 2] != 0:
            return -1, state
        positions[state] = position
        position += 3 + 4 * int(cells[position + 1])
        state += 1
    return position, state


@kernel
def _copy_arcs(cells: I32, offsets: I64, arcs: I32, writing: bool) -> None:
    """To or from a file's cells, where three cells come before each state's arcs."""
    for state in range(len(offsets) - 1):
        for arc in range(offsets[state], offsets[state + 1]):
            for field in range(4):
                if writing:
                    cells[3 * (state + 1) + 4 * arc + field] = arcs[arc, field]
                else:
                    arcs[arc, field] = cells[3 * (state + 1) + 4 * arc + field]


def _parse_vector(reader: Reader, count: int) -> tuple[F32, I64, I32]:
    data = reader.take(12 * count)  # The least that this many states take: it proves the count plausible.
    positions = np.zeros(count, np.int64)
    position = state = 0
    if reader.key is not None and count < 1 << 14:  # Looking ahead saves a small graph many small reads.
        ahead = data + reader.peek(64 * count)
        position, state = _walk_states(np.frombuffer(ahead, np.int32, len(ahead) // 4), 0, 0, positions)
        position, state = (position, state) if state == count else (0, 0)
    while True:
        position, state = _walk_states(np.frombuffer(data, np.int32), position, state, positions)
        if position < 0:
            reader.fail("a state's number of arcs is impossible; the graph is damaged")
        data = data + reader.take(4 * (position + 3 * (count - state)) - len(data))
        if state == count:
            break
        if reader.key is None:  # A file of its own: no other entry follows, so read it all at once.
            data = data + reader.rest()
            data = data[: len(data) // 4 * 4]
            position, state = _walk_states(np.frombuffer(data, np.int32), position, state, positions)
            if state < count or not 0 <= 4 * position <= len(data):
                reader.fail("the graph is truncated or damaged; make it again")
            break
    cells = np.frombuffer(data, np.int32, position)
    offsets = offsets_of(cells.take(positions + 1))
    arcs = np.empty((offsets[-1], 4), np.int32)
    _copy_arcs(cells, offsets, arcs, False)
    return cells.take(positions).view(np.float32), offsets, arcs


def _parse_const(reader: Reader, header: FstHeader) -> tuple[F32, I64, I32]:
    reader.take(-header.size % 16 * header.aligned)
    states = reader.array(np.int32, 5 * header.num_states).reshape(-1, 5)
    reader.take(-states.nbytes % 16 * header.aligned)
    arcs = reader.array(np.int32, 4 * header.num_arcs).reshape(-1, 4)
    offsets = offsets_of(states[:, 2])
    if (states[:, 1] != offsets[:-1]).any():
        reader.fail("the arcs of the states overlap; the graph is damaged")
    return states[:, 0].copy().view(np.float32), offsets, arcs


def parse_fst(reader: Reader) -> Fst:
    """Read a binary vector or const transducer, or in a table a text one."""
    if reader.key is not None and reader.peek(1) in (b"\n", b"\r"):
        return _parse_text(reader)
    header = parse_header(reader, "a graph in OpenFst's binary format")
    if header.arc_type != "standard" or header.layout not in ("vector", "const"):
        kind = f"{header.layout[:30]!a}, {header.arc_type[:30]!a}"
        reader.fail(f"expected a vector or const graph with standard arcs, found {kind}")
    is_const = header.layout == "const"
    parts = _parse_const(reader, header) if is_const else _parse_vector(reader, header.num_states)
    with reader.checking():
        return Fst(header.start, *parts)


def text_rows(reader: Reader) -> list[list[bytes]]:
    """The fields of a text transducer in a table, which a blank line ends."""
    reader.until(b"\n")
    rows = []
    while row := reader.until(b"\n").split():
        rows.append(row)
    return rows


def _parse_text(reader: Reader) -> Fst:
    rows = text_rows(reader)
    if not rows:
        return Fst(-1, np.zeros(0, np.float32), np.zeros(1, np.int64), np.zeros((0, 4), np.int32))
    arcs: list[tuple[int, int, int, int, float]] = []
    finals = {}
    for row in rows:
        labelled = 4 if len(row) > 2 else 1
        numbers = reader.numbers(row[:labelled], np.int32).tolist()
        if len(row) not in (1, 2, 4, 5) or not all(0 <= state <= 2 * len(rows) for state in numbers[:2]):
            reader.fail("a line of a text graph has the wrong fields or an impossible state")
        weight = float(reader.numbers(row[labelled:], np.float32).sum())
        if labelled == 4:
            source, target, ilabel, olabel = numbers
            arcs.append((source, target, ilabel, olabel, weight))
        else:
            finals[numbers[0]] = weight
    with reader.checking():
        return Fst.from_rows(int(rows[0][0]), finals, arcs)


def format_fst(fst: Fst, binary: bool = True) -> bytes:
    """A transducer as OpenFst's binary vector format, or as a table's text entry."""
    count = len(fst.finals)
    if not binary:
        lines = [b""]
        for state in sorted(range(count), key=lambda state: state != fst.start):
            for arc in range(fst.offsets[state], fst.offsets[state + 1]):
                fields = state, fst.targets[arc], fst.ilabels[arc], fst.olabels[arc], fst.weights[arc]
                lines.append(b"%d\t%d\t%d\t%d\t%.9g" % fields)
            if np.isfinite(fst.finals[state]):
                lines.append(b"%d\t%.9g" % (state, fst.finals[state]))
        return b"\n".join(lines) + b"\n\n"
    cells = np.zeros(3 * count + fst.arcs.size, np.int32)
    positions = 3 * np.arange(count) + 4 * fst.offsets[:-1]
    _copy_arcs(cells, fst.offsets, fst.arcs, True)
    cells[positions], cells[positions + 1] = fst.finals.view(np.int32), fst.offsets[1:] - fst.offsets[:-1]
    return format_header("standard", fst.start, count) + cells.tobytes()


def read_fst(location: Location) -> Fst:
    """Read a binary OpenFst file, such as HCLG.fst."""
    with open_input(location) as stream:
        return parse_fst(Reader(stream, str(location)))


def write_fst(location: Location, fst: Fst) -> None:
    """Write a binary OpenFst file."""
    write_bytes(location, format_fst(fst))


FST: Codec[Fst] = Codec(parse_fst, format_fst, marked=False)
