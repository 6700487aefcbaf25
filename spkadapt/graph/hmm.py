"""From phones in context to transition-ids.

As in Kaldi's graphs, a state's self-loop comes after the transition that leaves the state.
"""

import numpy as np

from spkadapt.core.arrays import F32, spans
from spkadapt.core.errors import InputError, require
from spkadapt.io.fst import Fst
from spkadapt.model.transitions import Transitions
from spkadapt.model.tree import Tree

ENTRY, EXIT = -2, -1
_MOST_COPIED_ARCS = 3


class HmmMaker:
    """The forward transitions of each phone in context."""

    def __init__(self, tree: Tree, transitions: Transitions) -> None:
        require(
            tree.num_pdfs == transitions.num_pdfs, "the tree and the model have different numbers of pdfs"
        )
        self.tree = tree
        self.transitions = transitions
        self._made: dict[tuple[int, ...], tuple[int, list[tuple[int, int, int]]]] = {}

    def arcs(self, window: tuple[int, ...]) -> tuple[int, list[tuple[int, int, int]]]:
        """The number of inner states, and rows of source, target and transition-id.

        Inner states count from 0; ENTRY and EXIT are the states before and after the phone.
        """
        if window not in self._made:
            phone = window[self.tree.centre]
            try:
                hmm = self.transitions.topology.hmm_of[phone]
                ids = [self.first_id(window, number) for number in range(len(hmm) - 1)]
            except KeyError:
                raise InputError(
                    f"the model lacks phone {phone}; the lang directory, tree and model must match"
                ) from None
            moves = [
                (number, target, ids[number] + index)
                for number, state in enumerate(hmm)
                for index, target in enumerate(state.targets)
                if target != number
            ]
            last = len(hmm) - 1
            first = int(
                all(target for _, target, _ in moves)
            )  # State 0 needs a place only if it is re-entered.
            rows = [
                (ENTRY, EXIT if target == last else target - first, i)
                for source, target, i in moves
                if not source
            ]
            rows += [(s - first, EXIT if t == last else t - first, i) for s, t, i in moves if s >= first]
            self._made[window] = last - first, rows
        return self._made[window]

    def first_id(self, window: tuple[int, ...], hmm_state: int) -> int:
        phone = window[self.tree.centre]
        pdf = self.tree.pdf(window, self.transitions.topology.hmm_of[phone][hmm_state].pdf_class)
        return self.transitions.table.first_id[phone, hmm_state, pdf]

    def append(
        self, rows: list[tuple[int, int, int, int, float]], unused: int, window: tuple[int, ...], *arc: float
    ) -> int:
        """Add the HMM for an arc (source, target, output label, cost); returns the next unused state."""
        inner, moves = self.arcs(window)
        source, target, label, cost = int(arc[0]), int(arc[1]), int(arc[2]), arc[3]
        for start, end, transition in moves:
            end = target if end == EXIT else unused + end
            if start == ENTRY:
                rows.append((source, end, transition, label, cost))
            else:
                rows.append((unused + start, end, transition, 0, 0.0))
        return unused + inner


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
