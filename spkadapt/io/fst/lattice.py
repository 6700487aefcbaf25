"""Kaldi's lattices, in the compact and the state-level form."""

import functools
import itertools
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from spkadapt.core.arrays import F64, I32, I64, Array, check_finite, check_indices, offsets_of, rows_of, spans
from spkadapt.core.errors import require
from spkadapt.core.native.jit import kernel
from spkadapt.io.fst.transducer import format_header, parse_header, text_rows
from spkadapt.io.kaldi.codecs import Codec
from spkadapt.io.kaldi.wire import DAMAGED, SHORT, Reader
from spkadapt.io.store.container import stored

# Source, target, word, graph cost, acoustic cost, and transition-ids as int32 bytes.
Row = tuple[int, int, int, float, float, bytes]
END = -1
_UNSEEN, _ON_STACK, _DEAD_END = -1, -2, -3
_INFINITY = int(np.float32(np.inf).view(np.int32))


@stored("lattice")
@dataclass(frozen=True, eq=False)
class Lattice:
    """An acyclic word graph. Arcs are sorted by source and always lead to a higher state.

    State 0 is the start. The last state is the only end: arcs into it carry Kaldi's final weights,
    and no word. Acoustic costs are unscaled. An empty lattice has no arcs. The first five arrays are
    (arcs,), and `offsets` is (arcs + 1,).
    """

    sources: I32
    targets: I32
    words: I32
    graph_costs: F64
    acoustic_costs: F64
    offsets: I64  # Arc a spans transition_ids[offsets[a]:offsets[a + 1]].
    transition_ids: I32

    @property
    def num_states(self) -> int:
        """The number of states, the end state included."""
        return int(self.targets.max(initial=0)) + 1

    def rows(self) -> list[Row]:
        """The arcs, with END for the last state."""
        data, ends = self.transition_ids.tobytes(), (4 * self.offsets).tolist()
        targets = np.where(self.targets == self.num_states - 1, END, self.targets)
        columns = (self.sources, targets, self.words, self.graph_costs, self.acoustic_costs)
        return list(zip(*(c.tolist() for c in columns), (data[a:b] for a, b in itertools.pairwise(ends))))

    def keeping(self, arcs: Array) -> "Lattice":
        """The whole paths that are made of these arcs."""
        targets, sizes = (
            np.where(self.targets == self.num_states - 1, END, self.targets),
            np.diff(self.offsets),
        )
        columns = self.sources, targets, self.words, self.graph_costs, self.acoustic_costs
        ids = self.transition_ids[spans(self.offsets[:-1][arcs], sizes[arcs])]
        return Lattice.from_arcs(0, [column[arcs] for column in columns], offsets_of(sizes[arcs]), ids)

    def by_frame(self) -> "Lattice":
        """The same paths with at most one frame an arc, and none on the way into the last state."""
        sizes, last = np.diff(self.offsets), self.num_states - 1
        bounds = offsets_of(np.maximum(sizes + (self.targets == last), 1))
        arcs, links = rows_of(bounds), np.arange(bounds[-1])
        first, final = links == bounds[arcs], links == bounds[arcs + 1] - 1
        sources = np.where(first, self.sources[arcs], last + links)
        targets = np.where(final, np.where(self.targets == last, END, self.targets)[arcs], last + links + 1)
        labelled = [first * column[arcs] for column in (self.words, self.graph_costs, self.acoustic_costs)]
        offsets = offsets_of(links - bounds[arcs] < sizes[arcs])
        return Lattice.from_arcs(0, [sources, targets, *labelled], offsets, self.transition_ids)

    @staticmethod
    def linear(words: Array, alignment: Array, graph_cost: float, acoustic_cost: float) -> "Lattice":
        """One path, on which nothing is known of where the words lie."""
        rows = [(place, place + 1, word, 0.0, 0.0, b"") for place, word in enumerate(words.tolist())]
        end = len(rows), END, 0, graph_cost, acoustic_cost, alignment.astype(np.int32).tobytes()
        return Lattice.from_rows(0, [*rows, end])

    @staticmethod
    def from_rows(start: int, rows: list[Row]) -> "Lattice":
        """Build from arcs in any order, keeping only those on a path from `start` to END."""
        columns = (np.array([row[place] for row in rows], kind) for place, kind in enumerate("qqqdd"))
        ids = np.frombuffer(bytearray().join(row[5] for row in rows), np.int32)
        return Lattice.from_arcs(start, list(columns), offsets_of([len(row[5]) // 4 for row in rows]), ids)

    @staticmethod
    def from_arcs(start: int, columns: Sequence[Array], offsets: I64, transition_ids: I32) -> "Lattice":
        """Like `from_rows`, from five columns (arcs,), with `offsets` into their transition-ids."""
        states, numbers = np.unique(np.concatenate([[END, start], *columns[:2]]), return_inverse=True)
        sources, targets = numbers[2:].reshape(2, -1)
        order = np.argsort(sources, kind="stable")
        bounds = offsets_of(np.bincount(sources, minlength=len(states)))
        distances, work = np.full(len(states), _UNSEEN), np.empty((len(states), 2), np.int64)
        count = _count_from_end(numbers[1], numbers[0], bounds, targets[order], distances, work)
        require(count, "a lattice has a cycle")
        order = order[(distances[sources[order]] >= 0) & (distances[targets[order]] >= 0)]
        order = order[np.argsort(-distances[sources[order]], kind="stable")]
        words, graph_costs, acoustic_costs = (column[order] for column in columns[2:])
        check_finite(np.append(graph_costs, acoustic_costs), "a lattice's costs")
        check_indices(words, 2**31, "a lattice's word")
        sizes = np.diff(offsets)[order]
        places = (count - 1 - distances).astype(np.int32)
        return Lattice(
            places[sources[order]],
            places[targets[order]],
            words.astype(np.int32),
            graph_costs,
            acoustic_costs,
            offsets_of(sizes),
            transition_ids[spans(offsets[order], sizes)],
        )


@kernel
def _count_from_end(start: int, end: int, bounds: I64, targets: I64, distances: I64, stack: I64) -> int:
    """Number the states of whole paths backwards, depth first. Returns how many, or 0 for a cycle."""
    distances[end], distances[start], stack[0, 0], stack[0, 1] = 0, _ON_STACK, start, bounds[start]
    count, depth = 1, 0
    while depth >= 0:
        state, arc = stack[depth, 0], stack[depth, 1]
        if arc < bounds[state + 1]:
            stack[depth, 1], target = arc + 1, targets[arc]
            if distances[target] == _ON_STACK:
                return 0
            if distances[target] == _UNSEEN:
                depth += 1
                distances[target], stack[depth, 0], stack[depth, 1] = _ON_STACK, target, bounds[target]
            continue
        distances[state], depth = _DEAD_END, depth - 1
        for target in targets[bounds[state] : bounds[state + 1]]:
            if distances[target] >= 0:
                distances[state], count = count, count + 1
                break
    return count


def _label_bytes(label: int) -> bytes:
    return struct.pack("<i", label) if label else b""


@kernel
def _list_arcs(cells: I32, states: int, compact: bool, arcs: I32) -> tuple[int, int]:
    """Returns the bytes used, or SHORT or DAMAGED, and the number of arcs. Final weights are arcs too.

    A row of `arcs` is source, target, word, the cell of its costs, and the cell and number of its ids.
    """
    place = count = 0
    for state in range(states):
        final = place
        if place + 4 + compact > len(cells):
            return SHORT, 0
        ending = int(cells[place + 2]) * compact
        place += 4 + compact + max(ending, 0)
        if place > len(cells):
            return SHORT, 0
        if ending < 0 or cells[place - 2] < 0 or cells[place - 1] != 0:
            return DAMAGED, 0
        for _ in range(cells[place - 2]):
            if place + 5 + compact > len(cells):
                return SHORT, 0
            size = int(cells[place + 4]) * compact
            end = place + 5 + compact + max(size, 0)
            if end > len(cells):
                return SHORT, 0
            if size < 0 or not 0 <= cells[end - 1] < states:
                return DAMAGED, 0
            row = arcs[count]
            row[0], row[1], row[2], row[3] = state, cells[end - 1], cells[place + 1], place + 2
            row[4], row[5] = place + 5 * compact, size if compact else int(cells[place] != 0)
            place, count = end, count + 1
        row = arcs[count]
        row[0], row[1], row[2], row[3], row[4], row[5] = state, END, 0, final, final + 3, ending
        count += int(cells[final] != _INFINITY)
    return 4 * place, count


def _parse_binary(reader: Reader) -> Lattice:
    header = parse_header(reader, "a lattice")
    if header.layout != "vector" or header.arc_type not in ("compactlattice44", "lattice4"):
        reader.fail(f"expected a lattice, found a graph with {header.arc_type!a} arcs")

    def scan(data: bytes) -> tuple[int, tuple[I32, I32]]:
        cells = np.frombuffer(data, np.int32, len(data) // 4)
        arcs = np.empty((len(cells) // 4 + 1, 6), np.int32)
        used, count = _list_arcs(cells, header.num_states, header.arc_type != "lattice4", arcs)
        return used, (cells, arcs[:count])

    size = 4 * min(64 * header.num_states, 1 << 20)
    cells, arcs = reader.take_scanned(size, scan, "the lattice is truncated or damaged; write it again")
    sources, targets, words, costs, firsts, sizes = arcs.T
    with reader.checking(), np.errstate(invalid="ignore"):
        graph, acoustic = (cells[costs + side].view(np.float32).astype(np.float64) for side in range(2))
        columns = sources, targets, words, graph, acoustic
        return Lattice.from_arcs(
            max(header.start, 0), columns, offsets_of(sizes), cells[spans(firsts, sizes)]
        )


def _parse_text(reader: Reader) -> Lattice:
    rows: list[Row] = []
    for fields in text_rows(reader):
        graph, acoustic, *string = fields.pop().split(b",") if b"," in fields[-1] else (b"0", b"0")
        numbers = reader.numbers(fields, np.int32).tolist()
        if len(numbers) not in (1, 3, 4) or min(numbers) < 0:
            reader.fail("a line of a text lattice has the wrong fields")
        labels = reader.numbers(b" ".join(string).replace(b"_", b" ").split(), np.int32).tobytes()
        graph_cost, acoustic_cost = reader.numbers((graph, acoustic), np.float32).tolist()
        target, word = (END, 0) if len(numbers) == 1 else (numbers[1], numbers[-1])
        labels = _label_bytes(numbers[2]) if len(numbers) == 4 else labels
        rows.append((numbers[0], target, word, graph_cost, acoustic_cost, labels))
    with reader.checking():
        return Lattice.from_rows(rows[0][0] if rows else 0, rows)


def _parse(reader: Reader) -> Lattice:
    return _parse_text(reader) if reader.peek(1).isspace() else _parse_binary(reader)


def _with_single_ends(lattice: Lattice) -> Lattice:
    """A state has one final weight, so another way to end needs a state of its own."""
    last = lattice.num_states - 1
    endings = np.flatnonzero(lattice.targets == last)
    extra = endings[1:][np.diff(lattice.sources[endings]) == 0]
    if not len(extra):
        return lattice
    rows = lattice.rows()
    for state, arc in enumerate(extra.tolist(), last):
        source, _, *weight = rows[arc]
        rows[arc] = cast(Row, (source, state, *weight))
        rows.append((state, END, 0, 0.0, 0.0, b""))
    return Lattice.from_rows(0, rows)


def _format_text(lattice: Lattice, compact: bool) -> bytes:
    lines = [b""]
    for source, target, word, graph, acoustic, ids in sorted(
        lattice.rows(), key=lambda r: (r[0], r[1] == END)
    ):
        string = b"_".join(b"%d" % number for number in np.frombuffer(ids, np.int32))
        labels = b"%d" % word if compact else b"%s\t%d" % (string or b"0", word)
        arc = b"" if target == END else b"%d\t%s\t" % (target, labels)
        lines.append(b"%d\t%s%g,%g" % (source, arc, graph, acoustic) + (b"," + string) * compact)
    return b"\n".join(lines) + b"\n\n"


def _format_binary(lattice: Lattice, compact: bool) -> bytes:
    """Each state is its final weight, its number of arcs in two cells, and then those arcs."""
    states, sources, sizes = lattice.num_states - 1, lattice.sources, np.diff(lattice.offsets)
    inner, strings = lattice.targets < states, sizes * compact
    heads = 4 + compact + np.bincount(sources, strings * ~inner, states).astype(np.int64)
    before, head_starts = offsets_of(inner * (5 + compact + strings)), offsets_of(heads)
    starts = head_starts[:-1] + before[sources.searchsorted(np.arange(states))]
    places = head_starts[sources + 1] + before[:-1]
    cells = np.zeros(head_starts[-1] + before[-1], np.int32)
    cells[starts] = cells[starts + 1] = _INFINITY
    cells[starts + heads - 2] = np.bincount(sources[inner], minlength=states)
    weights, arcs = np.where(inner, places + 2, starts[sources]), places[inner]
    cells.view(np.float32)[weights] = lattice.graph_costs
    cells.view(np.float32)[weights + 1] = lattice.acoustic_costs
    cells[arcs + 1], cells[arcs + 4 + compact + strings[inner]] = lattice.words[inner], lattice.targets[inner]
    if compact:
        cells[arcs], cells[weights + 2] = lattice.words[inner], sizes
    cells[spans(weights + 3 if compact else places, sizes)] = lattice.transition_ids
    arc_type = "compactlattice44" if compact else "lattice4"
    return format_header(arc_type, 0 if states else -1, states) + cells.tobytes()


def _format(lattice: Lattice, binary: bool, compact: bool = True) -> bytes:
    lattice = _with_single_ends(lattice if compact else lattice.by_frame())
    return (_format_binary if binary else _format_text)(lattice, compact)


LATTICE: Codec[Lattice] = Codec(_parse, _format, marked=False)
STATE_LATTICE: Codec[Lattice] = Codec(_parse, functools.partial(_format, compact=False), marked=False)
