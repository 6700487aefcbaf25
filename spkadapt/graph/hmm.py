"""From phones in context to transition-ids.

As in Kaldi's graphs, a state's self-loop comes after the transition that leaves the state.
"""

import struct

import numpy as np

from spkadapt.core.arrays import F32, spans
from spkadapt.core.errors import InputError, require
from spkadapt.io.fst import Fst
from spkadapt.model.topology import HmmState
from spkadapt.model.transitions import Transitions
from spkadapt.model.tree import Tree

ENTRY, EXIT = -2, -1
_MOST_COPIED_ARCS = 3
_MOVE_BYTES = 12
Hmm = tuple[int, bytes]


class HmmMaker:
    """The forward transitions of each phone in context."""

    def __init__(self, tree: Tree, transitions: Transitions) -> None:
        require(
            tree.num_pdfs == transitions.num_pdfs, "the tree and the model have different numbers of pdfs"
        )
        self.tree = tree
        self.transitions = transitions
        self._made: dict[tuple[int, ...], Hmm] = {}
        self._distinct: dict[tuple[int, ...], Hmm] = {}

    def arcs(self, window: tuple[int, ...]) -> Hmm:
        """The number of inner states, and int32 rows of source, target and transition-id.

        Inner states count from 0; ENTRY and EXIT are the states before and after the phone.
        """
        if window not in self._made:
            phone = window[self.tree.centre]
            try:
                hmm = self.transitions.topology.hmm_of[phone]
                ids = tuple(self.first_id(window, number) for number in range(len(hmm) - 1))
            except KeyError:
                raise InputError(
                    f"the model lacks phone {phone}; the lang directory, tree and model must match"
                ) from None
            if ids not in self._distinct:
                self._distinct[ids] = self._lay_out(hmm, ids)
            self._made[window] = self._distinct[ids]
        return self._made[window]

    @staticmethod
    def _lay_out(hmm: list[HmmState], ids: tuple[int, ...]) -> Hmm:
        moves = [
            (number, target, ids[number] + index)
            for number, state in enumerate(hmm)
            for index, target in enumerate(state.targets)
            if target != number
        ]
        last = len(hmm) - 1
        first = int(all(target for _, target, _ in moves))  # State 0 needs a place only if it is re-entered.
        rows = [
            (ENTRY, EXIT if target == last else target - first, i)
            for source, target, i in moves
            if not source
        ]
        rows += [(s - first, EXIT if t == last else t - first, i) for s, t, i in moves if s >= first]
        return last - first, np.array(rows, np.int32).tobytes()

    def first_id(self, window: tuple[int, ...], hmm_state: int) -> int:
        phone = window[self.tree.centre]
        pdf = self.tree.pdf(window, self.transitions.topology.hmm_of[phone][hmm_state].pdf_class)
        return self.transitions.table.first_id[phone, hmm_state, pdf]


class GraphBuilder:
    """Collects arcs, and at the end puts each phone's HMM in the place of its arc."""

    def __init__(self, hmms: HmmMaker) -> None:
        self._hmms, self._states = hmms, 1
        self._moves: list[bytes] = []
        self._arcs: list[float] = []

    def new_state(self) -> int:
        self._states += 1
        return self._states - 1

    def add_phone(self, source: int, target: int, window: tuple[int, ...], output: int, cost: float) -> None:
        inner, moves = self._hmms.arcs(window)
        self._moves.append(moves)
        self._arcs += source, target, output, cost, self._states, len(moves)
        self._states += inner

    def add_arc(self, source: int, target: int, label: int, output: int, cost: float) -> None:
        self._moves.append(struct.pack("=3i", ENTRY, EXIT, label))
        self._arcs += source, target, output, cost, 0, _MOVE_BYTES

    def build(self, finals: dict[int, float]) -> Fst:
        """State 0 is the start."""
        arcs = np.array(self._arcs, np.float64).reshape(-1, 6)
        source, target, output, cost, inner, _ = np.repeat(
            arcs, arcs[:, 5].astype(int) // _MOVE_BYTES, axis=0
        ).T
        start, end, labels = np.frombuffer(b"".join(self._moves), np.int32).reshape(-1, 3).T
        entering, weights = start == ENTRY, np.full(self._states, np.inf, np.float32)
        weights[list(finals)] = list(finals.values())
        sources, targets = (
            np.where(entering, source, inner + start),
            np.where(end == EXIT, target, inner + end),
        )
        return Fst.from_arcs(
            0, weights, sources, targets, labels, output * entering, np.where(entering, cost, 0)
        )


def add_self_loops(fst: Fst, transitions: Transitions, costs: F32) -> Fst:
    """Give each forward transition its state's self-loop, and add each transition-id's cost.

    A state that is entered from several HMM states gets a twin for each. A twin takes a copy of a
    few arcs, or else an epsilon arc to the original.
    """
    count, sources = len(fst.finals), fst.sources
    loops = transitions.table.self_loop[fst.ilabels]
    # The start state counts as entered without a loop.
    keys = np.append(fst.targets.astype(np.int64) << 32 | loops, fst.start << 32)
    pairs, pair_of_arc = np.unique(keys, return_inverse=True)
    pair_state, pair_loop = (pairs >> 32).astype(np.int32), pairs.astype(np.int32)
    needs_twin = (np.bincount(pair_state, minlength=count)[pair_state] > 1) & (pair_loop > 0)
    originals = pair_state[needs_twin]
    twins = np.arange(count, count + len(originals), dtype=np.int32)
    pair_state[needs_twin] = twins
    targets = pair_state[pair_of_arc[:-1]]
    sizes = np.diff(fst.offsets)[originals]
    copies = sizes <= _MOST_COPIED_ARCS
    kept = np.append(np.arange(len(sources)), spans(fst.offsets[originals[copies]], sizes[copies]))
    looped, bridges = pair_state[pair_loop > 0], np.count_nonzero(~copies)
    ilabels = np.concatenate([fst.ilabels[kept], pair_loop[pair_loop > 0], np.zeros(bridges, np.int32)])
    added = len(ilabels) - len(kept)
    return Fst.from_arcs(
        fst.start,
        np.append(fst.finals, np.where(copies, fst.finals[originals], np.inf)),
        np.concatenate([sources, np.repeat(twins[copies], sizes[copies]), looped, twins[~copies]]),
        np.concatenate([targets[kept], looped, originals[~copies]]),
        ilabels,
        np.append(fst.olabels[kept], np.zeros(added, np.int32)),
        np.append(fst.weights[kept], np.zeros(added, np.float32)) + costs[ilabels],
    )
