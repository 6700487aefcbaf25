"""Lattice rescoring: adding a language model's costs, or with a negative scale taking them out.

Each state of the lattice gets a copy for every history that reaches it. A history is a row of pairs: a
state of G, and its cost above the cheapest in units of _UNIT. Unused pairs have the state -1.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from spkadapt.core.arrays import F64, I32, I64, Array, offsets_of, spans
from spkadapt.core.errors import require
from spkadapt.core.native.jit import helper, kernel
from spkadapt.core.parallel import once
from spkadapt.io.fst.lattice import END, Lattice
from spkadapt.io.fst.transducer import OLABEL, TARGET, WEIGHT, Fst, FstArrays, first_with
from spkadapt.io.store.container import stored
from spkadapt.search.paths import arc_costs, costs_from_start, costs_to_end

_DEEPEST_BACKOFF = 100
_UNIT = 1e-5
_MOST_ARCS = 1 << 26
_ROUNDING = 1e-6  # Sums of the same costs in another order differ by less.
_FULL, _NARROW = -1, -2


class _Copies(NamedTuple):
    """Each copy's lattice state and history, the next copy of the same state, and its final number."""

    states: I32
    histories: I32
    following: I32
    numbers: I32
    latest: I32  # By lattice state.
    table: I32  # Open addressing, by state and history.


class Grammar:
    """G as a back-off model: an arc without an output word is taken only when no arc has the word."""

    def __init__(self, fst: Fst) -> None:
        require(len(fst.finals), "the grammar is empty")
        self._start, self._arrays = fst.start, fst.sorted_by(OLABEL).arrays()

    def rescore(self, lattice: Lattice, scale: float) -> Lattice:
        """Add `scale` times each word sequence's cost, dropping those that the grammar lacks.

        A decoding graph may back off even where an n-gram is listed, whenever that is cheaper. So a
        negative scale takes out the cost of the cheapest path, which is what the search put in.
        """
        words_only, origins = self.expanded(lattice, scale)
        return _with_frames(words_only, lattice, origins, np.zeros(len(origins)), np.inf)

    def expanded(self, lattice: Lattice, scale: float) -> tuple[Lattice, I32]:
        """The rescored arcs, with dead ends and without transition-ids, and the arc that each one copies."""
        states = lattice.num_states
        offsets = offsets_of(np.bincount(lattice.sources, minlength=states))
        room, width = 8 * len(lattice.words) + 64, 3 if scale < 0 else 1
        while True:
            require(
                room * width < _MOST_ARCS * 8, "a lattice is too large to rescore; narrow the lattice beam"
            )
            copy_states, following, numbers, sources, targets, origins = np.empty((6, room), np.int32)
            histories, costs = np.empty((room, 2 * width), np.int32), np.empty(room)
            latest, table = np.full(states, -1, np.int32), np.full(2 << room.bit_length(), -1, np.int32)
            copies = _Copies(copy_states, histories, following, numbers, latest, table)
            columns: Any = sources, targets, origins, costs
            arcs = offsets, lattice.targets, lattice.words
            count = _expand(self._arrays, self._start, scale < 0, *arcs, copies, np.empty(width), *columns)
            if count >= 0:
                break
            room, width = (4 * room, width) if count == _FULL else (room, 2 * width)
        count = count if latest[-1] >= 0 else 0  # The grammar may accept no path.
        origins = origins[:count]
        words_only = Lattice(
            sources[:count],
            numbers[targets[:count]],
            lattice.words[origins],
            lattice.graph_costs[origins] + scale * costs[:count],
            lattice.acoustic_costs[origins],
            np.zeros(count + 1, np.int64),
            np.zeros(0, np.int32),
        )
        return words_only, origins


@stored("rescoring")
@dataclass(frozen=True, eq=False)
class Rescoring:
    """The grammar that a decoding graph was built from, and the larger one that is to count instead."""

    first_pass: Fst
    whole: Fst

    @staticmethod
    def of(first_pass: Fst, whole: Fst) -> "Rescoring":
        """Sort the arcs of both grammars now, so that rescoring can work on a memory-mapped file."""
        return Rescoring(first_pass.sorted_by(OLABEL), whole.sorted_by(OLABEL))

    @once
    def _grammars(self) -> tuple[Grammar, Grammar]:
        return Grammar(self.first_pass), Grammar(self.whole)

    def apply(self, lattice: Lattice, acoustic_scale: float, beam: float) -> Lattice:
        """The lattice under the whole grammar, with only the arcs of paths that are then within the beam."""
        without, first_origins = self._grammars[0].expanded(lattice, -1)
        words_only, origins = self._rescored(without)
        costs = arc_costs(words_only, acoustic_scale)
        return _with_frames(words_only, lattice, first_origins[origins], costs, beam)

    def _rescored(self, without: Lattice) -> tuple[Lattice, I32]:
        """Arcs that have no grammar's costs, under the whole one; and the arc that each new one copies."""
        return self._grammars[1].expanded(without, 1)


def _with_frames(words_only: Lattice, original: Lattice, origins: Array, costs: F64, beam: float) -> Lattice:
    """The arcs on whole paths within the beam, with the transition-ids of the arcs that they copy."""
    before, after = costs_from_start(words_only, costs), costs_to_end(words_only, costs)
    through = before[words_only.sources] + costs + after[words_only.targets]
    kept = np.flatnonzero(np.isfinite(through) & (through <= after[0] + beam + _ROUNDING))
    ends = np.append(words_only.sources[kept], words_only.targets[kept])
    sources, targets = np.unique(ends, return_inverse=True)[1].astype(np.int32).reshape(2, -1)
    sizes = np.diff(original.offsets)[origins[kept]]
    return Lattice(
        sources,
        targets,
        words_only.words[kept],
        words_only.graph_costs[kept],
        words_only.acoustic_costs[kept],
        offsets_of(sizes),
        original.transition_ids[spans(original.offsets[origins[kept]], sizes)],
    )


@helper
def _find_arc(grammar: FstArrays, state: Any, word: int) -> int:
    first, end = grammar.offsets[state], grammar.offsets[state + 1]
    low = first_with(grammar.arcs, OLABEL, first, end, word) if word else first
    return low if low < end and grammar.arcs[low, OLABEL] == word else -1


@helper
def _arrivals(grammar: FstArrays, history: I32, word: int, cheapest: bool, after: I32, costs: F64) -> int:
    """List where a word, or END, leads and at what cost: from each depth of backing off, or the first."""
    size = 0
    for pair in range(0, len(history), 2):
        state, so_far = np.int64(history[pair]), _UNIT * history[pair + 1]
        for _ in range(_DEEPEST_BACKOFF if state >= 0 else 0):
            arc = -1 if word == END else _find_arc(grammar, state, word)
            target, cost = np.int64(0), np.inf
            if word == END:
                cost = so_far + grammar.finals[state]
            elif arc >= 0:
                target, cost = np.int64(grammar.arcs[arc, TARGET]), so_far + grammar.weights[arc, WEIGHT]
            if cost < np.inf:
                place = 0
                while place < size and after[2 * place] != target:
                    place += 1
                if place == len(costs):
                    return _NARROW
                costs[place] = cost if place == size else min(cost, costs[place])
                after[2 * place], size = target, max(size, place + 1)
                if not cheapest:
                    break
            backoff = _find_arc(grammar, state, 0)
            if backoff < 0:
                break
            state, so_far = np.int64(grammar.arcs[backoff, TARGET]), so_far + grammar.weights[backoff, WEIGHT]
    return size


@helper
def _normalise(grammar: FstArrays, size: int, history: I32, costs: F64) -> float:
    """Make arrivals a history, without those that another backs off to as cheaply. Returns the least cost."""
    for place in range(size):
        backoff = _find_arc(grammar, history[2 * place], 0)
        for other in range(place + 1, size if backoff >= 0 else 0):
            reached = grammar.arcs[backoff, TARGET] == history[2 * other]
            if reached and costs[place] + grammar.weights[backoff, WEIGHT] <= costs[other]:
                costs[other] = np.inf
    least, kept = costs[0], 0
    for place in range(size):
        least = min(least, costs[place])
    for place in range(size):
        if costs[place] < np.inf:
            history[2 * kept] = history[2 * place]
            history[2 * kept + 1] = int(min((costs[place] - least) / _UNIT + 0.5, 2e9))
            kept += 1
    for place in range(kept, len(costs)):
        history[2 * place], history[2 * place + 1] = -1, 0
    return least


@helper
def _find_copy(copies: _Copies, state: int, new: int) -> int:
    """The copy of a state with the history that lies in row `new`. If there is none, that row becomes it."""
    history, code = copies.histories[new], np.int64(state)
    for value in history:
        code = (code * 1000003 + np.int64(value)) % 2147483647
    slot = code * 48271 % 2147483647 & len(copies.table) - 1
    while copies.table[slot] >= 0:
        copy = copies.table[slot]
        same = copies.states[copy] == state
        for place in range(len(history)):
            same &= copies.histories[copy, place] == history[place]
        if same:
            return int(copy)
        slot = slot + 1 & len(copies.table) - 1
    copies.table[slot], copies.states[new] = new, state
    copies.following[new], copies.latest[state] = copies.latest[state], new
    return new


@kernel
def _expand(
    grammar: FstArrays,
    start: int,
    cheapest: bool,
    offsets: I64,
    targets: I32,
    words: I32,
    copies: _Copies,
    arrival_costs: F64,
    new_sources: I32,
    new_targets: I32,
    origins: I32,
    costs: F64,
) -> int:
    """Write the new arcs and count them. Sources are final numbers already, and targets are copies."""
    last, histories = len(offsets) - 2, copies.histories
    histories[0, 0], arrival_costs[0] = start, 0
    _normalise(grammar, 1, histories[0], arrival_costs)
    made, numbered, count = _find_copy(copies, 0, 0) + 1, 0, 0
    for state in range(last + 1):
        copy = copies.latest[state]
        while copy >= 0:
            copies.numbers[copy] = numbered
            for arc in range(offsets[state], offsets[state + 1]):
                if count + 1 >= len(costs):
                    return _FULL
                word, cost = END if targets[arc] == last else words[arc], 0.0
                if word:
                    size = _arrivals(grammar, histories[copy], word, cheapest, histories[made], arrival_costs)
                    if size == _NARROW:
                        return _NARROW
                    if not size:
                        continue
                    cost = _normalise(grammar, size, histories[made], arrival_costs)
                else:
                    for place in range(histories.shape[1]):
                        histories[made, place] = histories[copy, place]
                target = _find_copy(copies, targets[arc], made)
                made += target == made
                new_sources[count], new_targets[count] = numbered, target
                origins[count], costs[count] = arc, cost
                count += 1
            copy, numbered = copies.following[copy], numbered + 1
    return count
