"""Pruned determinisation of a word lattice, which leaves the best path of each word sequence.

A state of the result is a subset of *remainders*. Each is a state of the input that a word sequence may have
reached, with the graph cost, acoustic cost and transition-ids that the result has not yet accounted for.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spkadapt.core.arrays import F64, I32, I64, offsets_of, spans
from spkadapt.core.native.jit import helper, kernel
from spkadapt.core.options import Options, option
from spkadapt.io.fst.lattice import END, Lattice
from spkadapt.search import heap
from spkadapt.search.paths import costs_to_end

_STATES_PER_ARC = 10  # Determinisation can blow up; beyond this, the least likely paths are dropped.
_REMAINDER_BYTES = 16
_NO_ROOM = -1
# The columns of a remainder, and of an arc of the result, whose STATE is its target. Ids lie in one pool.
STATE, FIRST_ID, END_ID, SOURCE, WORD = range(5)
GRAPH, ACOUSTIC = range(2)
# Of a state that a closure has reached: the arc into it, the remainder before that or -1, and when.
ARC, ORIGIN, STAMP = range(3)
NEXT = 2  # Of a move.


@dataclass(frozen=True)
class Limits(Options):
    """Past any limit, the less likely paths are dropped. Names and defaults are Kaldi's."""

    max_mem: int = option(50_000_000, "Rough limit on the bytes that determinisation holds; 0 for no limit.")
    max_states: int = option(-1, "Rough limit on the states of a determinised lattice; -1 for no limit.")
    max_arcs: int = option(-1, "Rough limit on the arcs of a determinised lattice; -1 for no limit.")
    delta: float = option(2**-10, "Costs that differ by less than this count as equal.", low=1e-9)


USUAL_LIMITS = Limits()


class _Input(NamedTuple):
    """The arcs of state s start at bounds[s]. `words` count from 1, and `to_end` is by state."""

    bounds: I64
    sources: I32
    targets: I32
    words: I64
    costs: F64
    offsets: I64
    ids: I32
    to_end: F64
    scale: float


class _Rows(NamedTuple):
    rows: I64
    costs: F64

    @staticmethod
    def zeros(count: int, width: int) -> "_Rows":
        return _Rows(np.zeros((count, width), np.int64), np.empty((count, 2)))


class _Subsets(NamedTuple):
    """Subset s has the remainders from firsts[s] on. `heads` and `earlier` are a chained hash table."""

    firsts: I64
    is_expanded: I32
    heads: I32
    earlier: I32
    pool: I32


class _Moves(NamedTuple):
    """The arcs with words that leave a subset, as rows of ARC, ORIGIN and the NEXT one with that word."""

    rows: I64
    first_with: I64


def determinised(
    lattice: Lattice, acoustic_scale: float, beam: float, limits: Limits = USUAL_LIMITS
) -> Lattice:
    """Keep the best path of each word sequence within the beam, with no epsilon arcs."""
    if not len(lattice.words):
        return lattice
    states, size = lattice.num_states, len(lattice.words)
    costs = np.c_[lattice.graph_costs, lattice.acoustic_costs]
    names, words = np.unique(np.append(0, lattice.words), return_inverse=True)
    bounds = offsets_of(np.bincount(lattice.sources, minlength=states))
    to_end = costs_to_end(lattice, costs @ [1, acoustic_scale])
    frames = lattice.offsets, lattice.transition_ids
    source = _Input(
        bounds, lattice.sources, lattice.targets, words[1:], costs, *frames, to_end, acoustic_scale
    )
    most = np.array([limits.max_mem, limits.max_states, limits.max_arcs, _STATES_PER_ARC * (size + 100)])
    most, room, count = np.where(most > 0, most, np.iinfo(np.int64).max), 8 * size + 1024, _NO_ROOM
    while count == _NO_ROOM:
        remainders, result = _Rows.zeros(room + states, 3), _Rows.zeros(room + states, 5)
        heads, pool = np.full(1 << (room // 8).bit_length(), -1, np.int32), np.empty(64 * room, np.int32)
        is_expanded, earlier = np.zeros((2, room + 1), np.int32)
        subsets = _Subsets(np.zeros(room + 2, np.int64), is_expanded, heads, earlier, pool)
        reached = _Rows.zeros(states, 3)
        moves = _Moves(np.empty((size + 1, 3), np.int64), np.zeros(len(names), np.int64))
        heaps = np.empty((states + 1, 3)), np.empty((room + 2, 3))
        count = _determinise(
            source, beam, limits.delta, most, remainders, subsets, reached, moves, *heaps, result
        )
        room *= 4
    (targets, firsts, ends, sources, words), costs = result.rows[:count].T, result.costs[:count].T
    columns = sources, targets, names[words], *costs
    return Lattice.from_arcs(0, columns, offsets_of(ends - firsts), pool[spans(firsts, ends - firsts)])


@helper
def _reach(
    lattice: _Input,
    reached: _Rows,
    queue: F64,
    size: int,
    arc: int,
    origin: int,
    before: F64,
    stamp: int,
    budget: float,
) -> int:
    """Take an arc, if it is within the budget and the best into its target. Returns the queue's size."""
    state, is_new = lattice.targets[arc], reached.rows[lattice.targets[arc], STAMP] != stamp
    graph = before[GRAPH] + lattice.costs[arc, GRAPH]
    acoustic = before[ACOUSTIC] + lattice.costs[arc, ACOUSTIC]
    cost, held = graph + lattice.scale * acoustic, reached.costs[state]
    is_best = is_new or cost < held[GRAPH] + lattice.scale * held[ACOUSTIC]
    if not (is_best and cost + lattice.to_end[state] <= budget):
        return size
    held[GRAPH], held[ACOUSTIC] = graph, acoustic
    reached.rows[state, ARC], reached.rows[state, ORIGIN], reached.rows[state, STAMP] = arc, origin, stamp
    return heap.push(queue, size, state, 0.0, 0.0) if is_new else size


@helper
def _write_ids(lattice: _Input, reached: _Rows, remainders: _Rows, state: int, pool: I32, first: int) -> int:
    """Write the ids of the way to a state, at `first`. Returns their end, perhaps beyond the pool."""
    end = place = first
    for is_writing in range(2):  # The way is known from its end, so it is measured first.
        step, place = state, end
        while step:
            arc, origin = reached.rows[step, ARC], reached.rows[step, ORIGIN]
            for part in range(1 + (origin >= 0)):
                ids = lattice.ids[lattice.offsets[arc] : lattice.offsets[arc + 1]]
                if part:
                    ids = pool[remainders.rows[origin, FIRST_ID] : remainders.rows[origin, END_ID]]
                end, place = end + len(ids) * (1 - is_writing), place - len(ids)
                for k in range(len(ids) if is_writing and end <= len(pool) else 0):
                    pool[place + k] = ids[k]
            step = 0 if origin >= 0 else lattice.sources[arc]
    return end


@helper
def _factor_out(
    lattice: _Input, remainders: _Rows, first: int, end: int, pool: I32, row: I64, costs: F64
) -> float:
    """Move the best remainder's costs and the ids that all start with to an arc. Returns the best total."""
    rows, best = remainders.rows, np.inf
    shared = rows[first, END_ID] - rows[first, FIRST_ID]
    for r in range(first, end):
        graph, acoustic = remainders.costs[r, GRAPH], remainders.costs[r, ACOUSTIC]
        total = graph + lattice.scale * acoustic + lattice.to_end[rows[r, STATE]]
        if total < best:
            best, costs[GRAPH], costs[ACOUSTIC] = total, graph, acoustic
        most, shared = min(shared, rows[r, END_ID] - rows[r, FIRST_ID]), 0
        while shared < most and pool[rows[r, FIRST_ID] + shared] == pool[rows[first, FIRST_ID] + shared]:
            shared += 1
    row[FIRST_ID], row[END_ID] = rows[first, FIRST_ID], rows[first, FIRST_ID] + shared
    for r in range(first, end):
        rows[r, FIRST_ID] += shared
        remainders.costs[r, GRAPH] -= costs[GRAPH]
        remainders.costs[r, ACOUSTIC] -= costs[ACOUSTIC]
    return best


@helper
def _are_alike(remainders: _Rows, one: int, other: int, pool: I32, scale: float, delta: float) -> bool:
    a, b, costs = remainders.rows[one], remainders.rows[other], remainders.costs
    size = a[END_ID] - a[FIRST_ID]
    are_alike = a[STATE] == b[STATE] and size == b[END_ID] - b[FIRST_ID]
    are_alike &= abs(costs[one, GRAPH] - costs[other, GRAPH]) < delta
    are_alike &= scale * abs(costs[one, ACOUSTIC] - costs[other, ACOUSTIC]) < delta
    for k in range(size if are_alike else 0):
        are_alike &= pool[a[FIRST_ID] + k] == pool[b[FIRST_ID] + k]
    return are_alike


@helper
def _number(remainders: _Rows, subsets: _Subsets, count: int, scale: float, delta: float) -> int:
    """The first subset that equals number `count`: that one itself, if it is new."""
    first, size, slot = subsets.firsts[count], subsets.firsts[count + 1] - subsets.firsts[count], 0
    for row in remainders.rows[first : first + size]:
        slot = (slot * 1000003 + row[STATE] * 31 + row[END_ID] - row[FIRST_ID]) & len(subsets.heads) - 1
    subset = subsets.heads[slot]
    while subset >= 0:
        other, r = subsets.firsts[subset], 0
        if subsets.firsts[subset + 1] - other == size:
            while r < size and _are_alike(remainders, first + r, other + r, subsets.pool, scale, delta):
                r += 1
        if r == size:
            return subset
        subset = subsets.earlier[subset]
    subsets.earlier[count], subsets.heads[slot] = subsets.heads[slot], count
    return count


@helper
def _close(
    lattice: _Input,
    reached: _Rows,
    queue: F64,
    size: int,
    stamp: int,
    budget: float,
    remainders: _Rows,
    end: int,
    pool: I32,
    used: int,
) -> tuple[int, int]:
    """Follow epsilons, in topological order, to the states from which words or the end follow.

    Those become remainders, from `end` on. Returns the new ends of the remainders and of the pool.
    """
    while size:
        size = heap.pop(queue, size)
        state = int(queue[size, 0])
        is_remainder, costs = state == len(lattice.to_end) - 1, reached.costs[state]
        for arc in range(lattice.bounds[state], lattice.bounds[state + 1]):
            if lattice.words[arc]:
                is_remainder = True
            else:
                size = _reach(lattice, reached, queue, size, arc, -1, costs, stamp, budget)
        if is_remainder:
            row = remainders.rows[end]
            remainders.costs[end, GRAPH] = costs[GRAPH]
            remainders.costs[end, ACOUSTIC] = costs[ACOUSTIC]
            row[STATE], row[FIRST_ID] = state, used
            used = row[END_ID] = _write_ids(lattice, reached, remainders, state, pool, used)
            end += 1
    return end, used


@helper
def _list_moves(lattice: _Input, remainders: _Rows, first: int, end: int, moves: _Moves) -> int:
    """List them backwards, from row 1, so that each word's chain runs forwards. Returns their count."""
    count = 0
    for r in range(end - 1, first - 1, -1):
        state = remainders.rows[r, STATE]
        for arc in range(lattice.bounds[state + 1] - 1, lattice.bounds[state] - 1, -1):
            if lattice.words[arc]:
                count, row = count + 1, moves.rows[count + 1]
                row[ARC], row[ORIGIN], row[NEXT] = arc, r, moves.first_with[lattice.words[arc]]
                moves.first_with[lattice.words[arc]] = count
    return count


@kernel
def _determinise(
    lattice: _Input,
    beam: float,
    delta: float,
    most: I64,
    remainders: _Rows,
    subsets: _Subsets,
    reached: _Rows,
    moves: _Moves,
    queue: F64,
    agenda: F64,
    result: _Rows,
) -> int:
    """Returns the number of arcs. `most` limits the bytes, states, arcs and expanded states."""
    limit, pool, last, room = lattice.to_end[0] + beam, subsets.pool, len(lattice.to_end) - 1, len(agenda) - 2
    reached.costs[0, GRAPH] = reached.costs[0, ACOUSTIC] = 0
    size = heap.push(queue, 0, 0.0, 0.0, 0.0)
    subsets.firsts[1], used = _close(lattice, reached, queue, size, 1, limit, remainders, 0, pool, 0)
    if used > len(pool):
        return _NO_ROOM
    # Best first, so that a state is expanded once, with its lowest cost; among equals, deepest first.
    waiting, count, stamp, has_best = heap.push(agenda, 0, 0.0, 0.0, 0.0), 1, 1, False
    arcs = expanded = memory = 0
    while waiting and expanded < most[3]:
        if has_best and (memory > most[0] or count > most[1] or arcs > most[2]):
            break
        waiting = heap.pop(agenda, waiting)
        subset, so_far = int(-agenda[waiting, 1]), agenda[waiting, 2]
        if subsets.is_expanded[subset]:
            continue
        subsets.is_expanded[subset], expanded, ending = 1, expanded + 1, subsets.firsts[subset + 1] - 1
        if ending >= 0 and remainders.rows[ending, STATE] == last:
            row, costs, arcs = result.rows[arcs], result.costs[arcs], arcs + 1
            row[SOURCE], row[STATE], row[WORD] = subset, END, 0
            row[FIRST_ID], row[END_ID] = remainders.rows[ending, FIRST_ID], remainders.rows[ending, END_ID]
            costs[GRAPH] = remainders.costs[ending, GRAPH]
            costs[ACOUSTIC] = remainders.costs[ending, ACOUSTIC]
            has_best |= so_far + costs[GRAPH] + lattice.scale * costs[ACOUSTIC] < lattice.to_end[0] + 0.01
        listed = _list_moves(lattice, remainders, subsets.firsts[subset], ending + 1, moves)
        budget = limit - so_far
        for place in range(listed, 0, -1):
            word, first, size = lattice.words[moves.rows[place, ARC]], subsets.firsts[count], 0
            move, moves.first_with[word], stamp = moves.first_with[word], 0, stamp + 1
            while move:
                arc, origin, move = moves.rows[move, ARC], moves.rows[move, ORIGIN], moves.rows[move, NEXT]
                before = remainders.costs[origin]
                size = _reach(lattice, reached, queue, size, arc, origin, before, stamp, budget)
            end, filled = _close(lattice, reached, queue, size, stamp, budget, remainders, first, pool, used)
            if max(end, arcs) >= room or filled > len(pool):
                return _NO_ROOM
            if end > first:
                row, costs, arcs = result.rows[arcs], result.costs[arcs], arcs + 1
                subsets.firsts[count + 1] = end
                total = so_far + _factor_out(lattice, remainders, first, end, pool, row, costs)
                row[SOURCE], row[WORD] = subset, word
                row[STATE] = _number(remainders, subsets, count, lattice.scale, delta)
                if row[STATE] == count:
                    owed = filled - used - (end - first) * (row[END_ID] - row[FIRST_ID])
                    memory += (end - first) * _REMAINDER_BYTES + 4 * owed
                used, count = (filled, count + 1) if row[STATE] == count else (row[END_ID], count)
                to_target = so_far + costs[GRAPH] + lattice.scale * costs[ACOUSTIC]
                waiting = heap.push(agenda, waiting, np.floor(1e4 * total + 0.5), -row[STATE], to_target)
        if arcs >= room:
            return _NO_ROOM
    return arcs
