"""Blocks of small WFSTs, such as the training graphs of many utterances."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spkadapt.core.arrays import I32, I64, U8, offsets_of
from spkadapt.core.errors import InputError
from spkadapt.core.native.jit import kernel
from spkadapt.core.parallel import in_blocks
from spkadapt.io.fst.transducer import FST, ILABEL, OLABEL, TARGET, WEIGHT, Fst, FstArrays, format_header
from spkadapt.io.kaldi.blocks import ITEM, KEY, find_value, new_places
from spkadapt.io.kaldi.codecs import Codec, Unpacking, cell_at
from spkadapt.io.kaldi.tables import read_runs

_STATES = 2048  # Fewer, as from a pipe, are gathered into one block.
_TAIL = 32  # Of a header: the properties, the start, and the numbers of states and of arcs.


@dataclass(frozen=True, eq=False)
class Graphs(Sequence[Any]):
    """Unconnected transducers in one `fst`. Number i has the states from bounds[i], with starts[i]."""

    fst: Fst
    bounds: I64
    starts: I64

    @staticmethod
    def of(graphs: Sequence[Fst]) -> "Graphs":
        """These transducers side by side. There must be at least one."""
        if isinstance(graphs, Graphs):
            return graphs
        return Graphs.join(
            [Graphs(one, np.array([0, len(one.finals)]), np.array([one.start])) for one in graphs]
        )

    @staticmethod
    def join(blocks: "Sequence[Graphs]") -> "Graphs":
        """Several blocks as one."""
        if len(blocks) == 1:
            return blocks[0]
        fsts = [block.fst for block in blocks]
        states, counts = offsets_of([len(fst.finals) for fst in fsts]), [len(fst.arcs) for fst in fsts]
        arcs = np.concatenate([fst.arcs for fst in fsts])
        arcs[:, TARGET] += np.repeat(states[:-1].astype(np.int32), counts)
        offsets = offsets_of(np.concatenate([np.diff(fst.offsets) for fst in fsts]))
        bounds = offsets_of(np.concatenate([np.diff(block.bounds) for block in blocks]))
        starts = np.concatenate([block.starts + first for block, first in zip(blocks, states)])
        return Graphs(Fst(0, np.concatenate([fst.finals for fst in fsts]), offsets, arcs), bounds, starts)

    @staticmethod
    def reached_from(fst: Fst, starts: I64) -> "Graphs":
        """The part of a transducer that each start leads to. No two may have a state in common."""
        result = FstArrays.empty(max(len(fst.arcs), len(fst.finals)))
        bounds = np.zeros(len(starts) + 1, np.int64)
        numbers, order = np.full((2, len(fst.finals)), -1, np.int32)
        _renumber(fst.arrays(), starts, numbers, order, result, bounds)
        return Graphs(result.finished(bounds[-1]), bounds, bounds[:-1])

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, index: Any) -> Any:
        chosen = range(len(self))[index]
        if isinstance(chosen, int):
            return self._part(self.bounds[chosen], self.bounds[chosen + 1], self.starts[chosen])
        bounds, starts = self.bounds[chosen.start : chosen.stop + 1], self.starts[chosen.start : chosen.stop]
        return Graphs(self._part(bounds[0], bounds[-1], bounds[0]), bounds - bounds[0], starts - bounds[0])

    def _part(self, first: int, end: int, start: int) -> Fst:
        offsets = self.fst.offsets[first : end + 1]
        arcs = self.fst.arcs[offsets[0] : offsets[-1]].copy()
        arcs[:, TARGET] -= np.int32(first)
        return Fst(int(start - first), self.fst.finals[first:end], offsets - offsets[0], arcs)


@kernel
def _renumber(fst: FstArrays, starts: I64, numbers: I32, order: I32, result: FstArrays, bounds: I64) -> None:
    """Breadth first, from each start in turn."""
    state = count = size = 0
    for graph, start in enumerate(starts):
        numbers[start], order[count] = count, start
        count += 1
        while state < count:
            result.offsets[state], result.finals[state] = size, fst.finals[order[state]]
            for arc in range(fst.offsets[order[state]], fst.offsets[order[state] + 1]):
                target = fst.arcs[arc, TARGET]
                if numbers[target] < 0:
                    numbers[target], order[count] = count, target
                    count += 1
                for field in (ILABEL, OLABEL, WEIGHT):
                    result.arcs[size, field] = fst.arcs[arc, field]
                result.arcs[size, TARGET] = numbers[target]
                size += 1
            state += 1
        bounds[graph + 1] = count
    result.offsets[count] = size


@kernel
def _unpack_graphs(data: U8, head: U8, places: I64, starts: I64, offsets: I64, arcs: I32, finals: I32) -> int:
    count = size = offsets[0] = 0
    while True:
        place = find_value(data, places, count, head, _TAIL)
        if not place:
            break
        place -= 1  # `cell_at` skips a byte.
        first, start, states = places[count, ITEM], cell_at(data, place + 8), cell_at(data, place + 16)
        is_sound = start < states and not cell_at(data, place + 12) | cell_at(data, place + 20)
        place, state = place + _TAIL, first
        while is_sound and state < first + states and place + 12 < len(data):
            finals[state], leaving = cell_at(data, place), cell_at(data, place + 4)
            is_sound = not cell_at(data, place + 8) and place + 12 + 16 * leaving < len(data)
            place += 12
            for _ in range(leaving if is_sound else 0):
                for field in range(4):
                    arcs[np.uint64(size), field] = cell_at(data, place + 4 * field)
                is_sound &= cell_at(data, place + 4 * TARGET) < states
                arcs[np.uint64(size), TARGET] += first
                place, size = place + 16, size + 1
            state += 1
            offsets[state] = size
        if not is_sound or state < first + states:
            break
        starts[count], count = first + start, count + 1
        places[count, KEY], places[count, ITEM] = place + 1, state
    return count


def _graphs(data: U8, head: U8) -> tuple[I64, Sequence[Fst]]:
    places, result = new_places(), FstArrays.empty(len(data) // 12)
    starts = np.zeros(len(places), np.int64)
    count = _unpack_graphs(
        data, head, places, starts, result.offsets, result.arcs, result.finals.view(np.int32)
    )
    try:
        return places, Graphs(result.finished(places[count, ITEM]), places[: count + 1, ITEM], starts[:count])
    except InputError:
        return places, []


FST_BLOCKS: Codec[Fst] = replace(FST, unpacking=Unpacking(format_header("standard", 0, 0)[:-_TAIL], _graphs))


def read_graph_blocks(rspecifier: str) -> Generator[tuple[list[str], Graphs]]:
    """A table of transducers, as the keys and the graphs of some tens of sentences at a time."""
    runs = (run._replace(values=Graphs.of(run.values)) for run in read_runs(rspecifier, FST_BLOCKS))
    for group in in_blocks(runs, lambda run: run.values.bounds[-1] + 1, _STATES):
        yield [key for run in group for key in run.keys], Graphs.join([run.values for run in group])
