"""Kaldi's lattices. Both the compact and the state-level form are read; the compact one is written."""

import itertools
import struct
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spkadapt.core.arrays import F64, I32, I64, Array, check_finite, check_indices, offsets_of, spans
from spkadapt.core.errors import require
from spkadapt.core.native.jit import kernel
from spkadapt.io.codecs import Codec
from spkadapt.io.fst import format_header, parse_header, text_rows
from spkadapt.io.store import stored
from spkadapt.io.wire import Reader

# Source, target, word, graph cost, acoustic cost, and transition-ids as int32 bytes.
Row = tuple[int, int, int, float, float, bytes]
END = -1
_UNSEEN, _ON_STACK, _DEAD_END = -1, -2, -3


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

    @staticmethod
    def from_rows(start: int, rows: list[Row]) -> "Lattice":
        """Build from arcs in any order, keeping only those on a path from `start` to END."""
        columns = (np.array([row[place] for row in rows], kind) for place, kind in enumerate("qqqdd"))
        ids = np.frombuffer(bytearray().join(row[5] for row in rows), np.int32)
        return Lattice.from_arcs(start, list(columns), offsets_of([len(row[5]) // 4 for row in rows]), ids)

    @staticmethod
    def from_arcs(start: int, columns: Sequence[Array], offsets: I64, transition_ids: I32) -> "Lattice":
        """The same from the five columns (arcs,) of rows, with `offsets` into their transition-ids."""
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


def _parse_binary(reader: Reader) -> tuple[int, list[Row]]:
    header = parse_header(reader, "a lattice")
    if header.layout != "vector" or header.arc_type not in ("compactlattice44", "lattice4"):
        reader.fail(f"expected a lattice, found a graph with {header.arc_type!a} arcs")
    compact = header.arc_type != "lattice4"

    def weight() -> tuple[float, float, bytes]:
        graph, acoustic, *length = reader.unpack("<ffi" if compact else "<ff")
        return graph, acoustic, bytes(reader.take(4 * length[0])) if compact else b""

    rows: list[Row] = []
    for state in range(header.num_states):
        final = weight()
        for _ in range(reader.unpack("<q")[0]):
            ilabel, word = reader.unpack("<ii")
            graph, acoustic, labels = weight()
            (target,) = reader.unpack("<i")
            if not 0 <= target < header.num_states:
                reader.fail(f"an arc leads to state {target}, which does not exist; the lattice is damaged")
            rows.append((state, target, word, graph, acoustic, labels if compact else _label_bytes(ilabel)))
        if final[0] != np.inf:
            rows.append((state, END, 0, *final))
    return max(header.start, 0), rows


def _parse_text(reader: Reader) -> tuple[int, list[Row]]:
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
    return rows[0][0] if rows else 0, rows


def _parse(reader: Reader) -> Lattice:
    start, rows = _parse_text(reader) if reader.peek(1).isspace() else _parse_binary(reader)
    with reader.checking():
        return Lattice.from_rows(start, rows)


def _format(lattice: Lattice, binary: bool) -> bytes:
    arcs: list[list[Row]] = [[] for _ in range(lattice.num_states - 1)]
    finals: dict[int, Row] = {}
    for row in lattice.rows():
        if row[1] != END:
            arcs[row[0]].append(row)
        elif row[0] not in finals:
            finals[row[0]] = row
        else:  # A state has one final weight, so another way to end needs a state of its own.
            arcs[row[0]].append((row[0], len(arcs), *row[2:]))
            finals[len(arcs)] = (len(arcs), END, 0, 0.0, 0.0, b"")
            arcs.append([])

    def weight(row: Row) -> bytes:
        if binary:
            return struct.pack("<ffi", row[3], row[4], len(row[5]) // 4) + row[5]
        return b"%g,%g,%s" % (row[3], row[4], b"_".join(b"%d" % i for i in np.frombuffer(row[5], np.int32)))

    parts = [format_header("compactlattice44", 0 if arcs else -1, len(arcs)) if binary else b"\n"]
    for state, leaving in enumerate(arcs):
        if binary:
            final = finals.get(state, (state, END, 0, np.inf, np.inf, b""))
            parts += [weight(final), struct.pack("<q", len(leaving))]
            parts += [struct.pack("<ii", r[2], r[2]) + weight(r) + struct.pack("<i", r[1]) for r in leaving]
        else:
            parts += [b"%d\t%d\t%d\t%s\n" % (state, row[1], row[2], weight(row)) for row in leaving]
            parts += [b"%d\t%s\n" % (state, weight(finals[state]))] if state in finals else []
    return b"".join(parts) + (b"" if binary else b"\n")


LATTICE: Codec[Lattice] = Codec(_parse, _format, marked=False)
