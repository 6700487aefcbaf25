"""The HMM transducer H: from context-dependent phones to their forward transition-ids."""

import functools
from typing import NamedTuple, NoReturn

import numpy as np

from spkadapt.core.arrays import F32, I32, I64, Array, first_at_least, offsets_of
from spkadapt.core.errors import InputError, require
from spkadapt.core.native.jit import kernel
from spkadapt.io.fst.transducer import ILABEL, OLABEL, TARGET, WEIGHT, Fst
from spkadapt.model.topology import HmmState
from spkadapt.model.transitions import Transitions
from spkadapt.model.tree import FlatTree, Tree, find_pdf

ENTRY, EXIT = -2, -1  # The states before and after a phone; its inner states count from 0.
START, END, HMM_STATE, PDF_CLASS, INDEX = range(5)


class _Shapes(NamedTuple):
    """Each phone's forward transitions, as rows of START to INDEX, which is the place among its state's.

    Phone 0 has one row, for a plain arc. `keys` are (first_state[phone] + HMM state) << 24 | pdf.
    """

    offsets: I64
    rows: I32
    first_state: I64
    keys: I64
    first_ids: I32


class HmmMaker:
    """The forward transitions of phones in context."""

    def __init__(self, tree: Tree, transitions: Transitions) -> None:
        matched = tree.num_pdfs == transitions.num_pdfs
        require(matched, "the tree and the model have different numbers of pdfs")
        self.tree = tree
        self.transitions = transitions
        self._shapes, self._inner = _shapes_of(transitions)
        self._sizes = np.diff(self._shapes.offsets)

    def transition_ids(self, windows: Array) -> tuple[I64, I32]:
        """Where each window's forward transitions start, and their ids. A centre of 0 gives one epsilon."""
        phones = windows[:, self.tree.centre]
        if phones.max(initial=0) >= len(self._sizes):
            self._refuse(windows[phones.argmax()])
        offsets = offsets_of(self._sizes.take(phones))
        ids = np.zeros(offsets[-1], np.int32)
        done = _find_ids(self.tree.flat, self.tree.centre, self._shapes, windows, ids)
        if done < len(windows):
            self._refuse(windows[done])
        return offsets, ids

    def _refuse(self, window: Array) -> NoReturn:
        phone = int(window[self.tree.centre])
        for state in self.transitions.topology.hmm_of.get(phone, [])[:-1]:
            self.tree.pdf(window.tolist(), state.pdf_class)  # It says so if the tree is the cause.
        raise InputError(f"the model lacks phone {phone}; the lang directory, tree and model must match")

    def expand(
        self, finals: F32, arcs: Array, costs: F32, windows: Array, labels: Array | None = None
    ) -> Fst:
        """Put its window's HMM in the place of each arc. State 0 is the start.

        Arcs are rows of source, target and output, sorted by source. One whose window has the centre 0
        stays, with its input label from `labels`, or with none.
        """
        (offsets, ids), phones = self.transition_ids(windows), windows[:, self.tree.centre]
        if labels is not None:
            ids[offsets[:-1][phones == 0]] = labels[phones == 0]
        first_inner = offsets_of(self._inner.take(phones)) + len(finals)
        every_final, sizes = np.full(first_inner[-1], np.inf, np.float32), np.zeros(first_inner[-1], np.int64)
        every_final[: len(finals)], joined = finals, np.zeros((len(ids), 4), np.int32)
        _join_hmms(self._shapes, phones, arcs, costs.view(np.int32), ids, first_inner, sizes, joined)
        return Fst(0, every_final, offsets_of(sizes), joined)


@functools.lru_cache(4)
def _shapes_of(transitions: Transitions) -> tuple[_Shapes, I64]:
    """Also each phone's number of inner states. A job may compile hundreds of small graphs."""
    hmm_of = transitions.topology.hmm_of
    hmms = [hmm_of.get(phone, []) for phone in range(max(hmm_of) + 1)]
    shapes = [[(ENTRY, EXIT, 0, 0, 0)]] + [_lay_out(hmm) if hmm else [] for hmm in hmms[1:]]
    inner = np.array([max([-1, *(max(row[:HMM_STATE]) for row in rows)]) + 1 for rows in shapes])
    first_state, first_ids = offsets_of([len(hmm) for hmm in hmms]), transitions.table.first_id
    phone, state, pdf = np.array(list(first_ids)).T
    keys = first_state[phone] + state << 24 | pdf
    order, ids = keys.argsort(), np.array(list(first_ids.values()), np.int32)
    offsets = offsets_of(list(map(len, shapes)))
    rows = np.array([row for rows in shapes for row in rows], np.int32)
    return _Shapes(offsets, rows, first_state, keys[order], ids[order]), inner


def _lay_out(hmm: list[HmmState]) -> list[tuple[int, int, int, int, int]]:
    moves = [
        (number, target, (number, state.pdf_class, index))
        for number, state in enumerate(hmm)
        for index, target in enumerate(state.targets)
        if target != number
    ]
    last = len(hmm) - 1
    first = int(all(target for _, target, _ in moves))  # State 0 needs a place only if it is re-entered.
    rows = [(ENTRY, EXIT if t == last else t - first, *rest) for s, t, rest in moves if not s]
    return rows + [(s - first, EXIT if t == last else t - first, *rest) for s, t, rest in moves if s >= first]


@kernel
def _find_ids(tree: FlatTree, centre: int, shapes: _Shapes, windows: I32, ids: I32) -> int:
    """Returns how many windows were done: all, unless the tree or the model lacks one."""
    size = 0
    for number in range(len(windows)):
        phone = windows[number, centre]
        if shapes.offsets[phone] == shapes.offsets[phone + 1]:
            return number
        for row in range(shapes.offsets[phone], shapes.offsets[phone + 1]):
            if phone:
                pdf = find_pdf(tree, windows[number], shapes.rows[row, PDF_CLASS])
                key = shapes.first_state[phone] + shapes.rows[row, HMM_STATE] << 24 | pdf
                place = first_at_least(shapes.keys, key)
                if place == len(shapes.keys) or shapes.keys[place] != key:
                    return number
                ids[size] = shapes.first_ids[place] + shapes.rows[row, INDEX]
            size += 1
    return len(windows)


@kernel
def _join_hmms(
    shapes: _Shapes, phones: I32, outer: I32, costs: I32, ids: I32, first_inner: I64, sizes: I64, arcs: I32
) -> None:
    """Write the arcs in the order of their sources, and count each state's. The outputs start as zeros."""
    place = 0
    for inner in (False, True):
        item = 0
        for arc, phone in enumerate(phones):
            for row in range(shapes.offsets[phone], shapes.offsets[phone + 1]):
                start, end = shapes.rows[row, START], shapes.rows[row, END]
                if (start != ENTRY) == inner:
                    sizes[first_inner[arc] + start if inner else outer[arc, 0]] += 1
                    arcs[place, ILABEL] = ids[item]
                    arcs[place, TARGET] = outer[arc, 1] if end == EXIT else first_inner[arc] + end
                    if not inner:
                        arcs[place, OLABEL], arcs[place, WEIGHT] = outer[arc, 2], costs[arc]
                    place += 1
                item += 1
