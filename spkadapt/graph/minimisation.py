"""Minimisation of a deterministic WFST as an acceptor of its arcs, so that no label or weight moves.

It is Moore's partition refinement, with a 64-bit hash as the name of each class. Among a million states,
the chance that two different ones get the same name is about one in ten million.
"""

import numpy as np

from spkadapt.core.arrays import I32, I64, offsets_of
from spkadapt.core.native.jit import helper, kernel
from spkadapt.graph.determinisation import DELTA
from spkadapt.io.fst.transducer import ILABEL, OLABEL, TARGET, WEIGHT, Fst

_ROUNDS = 3  # Between two counts of the classes. Each round looks two arcs further.
_ODD, _OTHER_ODD = 0x2545F4914F6CDD1D, 0x5851F42D4C957F2D


def minimised(fst: Fst) -> Fst:
    """With equivalent states merged, and weights rounded to multiples of DELTA."""
    arcs, finals = fst.arcs.copy(), _rounded(fst.finals)
    arcs.view(np.float32)[:, WEIGHT] = _rounded(fst.weights)
    classes, count, before = finals.view(np.int32).astype(np.int64), 0, -1
    labels, spare = np.empty(len(arcs), np.int64), np.empty_like(classes)
    _name_arcs(arcs, labels)
    targets = np.ascontiguousarray(fst.targets)
    while before < count:
        for _ in range(_ROUNDS):
            _refine(fst.offsets, labels, targets, classes, spare)
            _refine(fst.offsets, labels, targets, spare, classes)
        before, count = count, int(np.count_nonzero(np.diff(np.sort(classes))))
    firsts = np.empty(len(classes), np.int32)
    _find_firsts(classes, np.full(4 << count.bit_length(), -1, np.int32), firsts)
    is_first, sizes = firsts == np.arange(len(firsts)), np.diff(fst.offsets)
    number = (np.cumsum(is_first, dtype=np.int32) - 1)[firsts]
    arcs = arcs.compress(is_first.repeat(sizes), axis=0)
    arcs[:, TARGET] = number[arcs[:, TARGET]]
    return Fst(int(number[fst.start]), finals[is_first], offsets_of(sizes[is_first]), arcs)


def _rounded(weights: np.ndarray) -> np.ndarray:
    # The sum turns -0 into 0.
    return np.rint(weights / np.float32(DELTA)) * np.float32(DELTA) + np.float32(0)


@helper
def _mixed(value: int) -> int:
    value = (value ^ value >> 32 & 0xFFFFFFFF) * _ODD
    return (value ^ value >> 29 & 0x7FFFFFFFF) * _OTHER_ODD


@kernel
def _name_arcs(arcs: I32, names: I64) -> None:
    for arc in range(len(arcs)):
        names[arc] = _mixed(_mixed(np.int64(arcs[arc, ILABEL]) << 32 | arcs[arc, OLABEL]) ^ arcs[arc, WEIGHT])


@kernel
def _refine(offsets: I64, labels: I64, targets: I32, classes: I64, finer: I64) -> None:
    for state in range(len(classes)):
        name = _mixed(classes[state] ^ _ODD)
        for arc in range(offsets[state], offsets[state + 1]):
            name ^= _mixed(labels[np.uint64(arc)] ^ classes[np.uint32(targets[np.uint64(arc)])])
        finer[state] = name


@kernel
def _find_firsts(classes: I64, table: I32, firsts: I32) -> None:
    """Each state's first of its class, through an open hash table."""
    for state, name in enumerate(classes):
        slot = name >> 24 & len(table) - 1
        while table[slot] >= 0 and classes[table[slot]] != name:
            slot = slot + 1 & len(table) - 1
        firsts[state] = table[slot] = state if table[slot] < 0 else table[slot]
