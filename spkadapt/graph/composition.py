"""Composition of WFSTs."""

from typing import Any, NamedTuple

import numpy as np

from spkadapt.core.arrays import I32, I64, Mask, offsets_of
from spkadapt.core.native.jit import helper, kernel
from spkadapt.io.fst.transducer import ILABEL, OLABEL, TARGET, WEIGHT, Fst, FstArrays, first_with


class _Pairs(NamedTuple):
    """The states of the result, each as left state << 32 | right state, in a chained hash table."""

    keys: I64
    heads: I32
    earlier: I32


def composed(left: Fst, right: Fst) -> Fst:
    """The paths whose output in `left` is an input of `right`. Some states may lead to no final one."""
    sides = left.sorted_by(OLABEL).arrays(), right.sorted_by(ILABEL).arrays()
    room = 4 * (len(left.arcs) + len(right.arcs)) + 1
    while True:
        heads = np.full(1 << (room // 4).bit_length(), -1, np.int32)
        pairs = _Pairs(np.empty(room, np.int64), heads, np.empty(room, np.int32))
        result = FstArrays.empty(room)
        if states := _compose(*sides, left.start << 32 | right.start, pairs, result):
            return result.finished(states)
        room *= 4


def trimmed(fst: Fst) -> Fst:
    """Without the states that lead to no final one. If the start is among them, nothing is left."""
    is_live = np.isfinite(fst.finals)
    while _spread_back(fst.offsets, fst.arcs, is_live):
        pass
    if is_live.all():
        return fst
    is_live &= is_live[fst.start]
    number, keep = np.cumsum(is_live) - 1, is_live[fst.targets]
    arcs, offsets = fst.arcs[keep], offsets_of(keep)[fst.offsets[np.append(is_live, True)]]
    arcs[:, TARGET] = number[arcs[:, TARGET]]
    return Fst(int(number[fst.start]), fst.finals[is_live], offsets, arcs)


@kernel
def _spread_back(offsets: I64, arcs: I32, is_live: Mask) -> bool:
    """Mark the states that lead to a marked one, and say if any were new. Most arcs lead forwards."""
    has_changed = False
    for state in range(len(is_live) - 1, -1, -1):
        arc = offsets[state]
        while not is_live[state] and arc < offsets[state + 1]:
            if is_live[arcs[arc, TARGET]]:
                is_live[state] = has_changed = True
            arc += 1
    return has_changed


@helper
def _add_arc(
    pairs: _Pairs, result: FstArrays, arc: int, states: int, key: int, labels: tuple, cost: Any
) -> int:
    """Write an arc to the pair `key`, and return the new number of states."""
    slot = ((key >> 32) * 1000003 + key) & len(pairs.heads) - 1
    target = np.int64(pairs.heads[slot])
    while target >= 0 and pairs.keys[target] != key:
        target = np.int64(pairs.earlier[target])
    if target < 0:
        target = np.int64(states)
        pairs.keys[target], pairs.earlier[target], pairs.heads[slot] = key, pairs.heads[slot], target
    result.arcs[arc, ILABEL], result.arcs[arc, OLABEL] = labels
    result.arcs[arc, TARGET], result.weights[arc, WEIGHT] = target, cost
    return states + (target == states)


@kernel
def _compose(left: FstArrays, right: FstArrays, start: int, pairs: _Pairs, result: FstArrays) -> int:
    """Returns the number of states, or 0 without room.

    An epsilon of `right` waits until `left` has something to match, so that a path is seldom made twice.
    """
    count, state, room = 0, 0, len(result.arcs) - 1
    states = _add_arc(pairs, result, 0, 0, start, (np.int32(0), np.int32(0)), np.float32(0))
    while state < states:
        a, b = pairs.keys[state] >> 32, pairs.keys[state] & 0xFFFFFFFF
        i, left_end = left.offsets[a], left.offsets[a + 1]
        result.offsets[state], result.finals[state] = count, np.inf
        state += 1
        while i < left_end and not left.arcs[i, OLABEL] and count < room:
            key, labels = np.int64(left.arcs[i, TARGET]) << 32 | b, (left.arcs[i, ILABEL], np.int32(0))
            states = _add_arc(pairs, result, count, states, key, labels, left.weights[i, WEIGHT])
            i, count = i + 1, count + 1
        if i < left_end or left.finals[a] < np.inf:
            result.finals[state - 1] = left.finals[a] + right.finals[b]
            j, right_end = right.offsets[b], right.offsets[b + 1]
            while j < right_end and count < room:
                label, word, target = right.arcs[j, ILABEL], right.arcs[j, OLABEL], right.arcs[j, TARGET]
                cost, match = right.weights[j, WEIGHT], first_with(left.arcs, OLABEL, i, left_end, label)
                if not label:
                    states = _add_arc(pairs, result, count, states, a << 32 | target, (label, word), cost)
                    count += 1
                elif match == left_end:
                    break
                elif left.arcs[match, OLABEL] > label:
                    j = first_with(right.arcs, ILABEL, j, right_end, left.arcs[match, OLABEL])
                    continue
                i, j = match, j + 1
                while match < left_end and left.arcs[match, OLABEL] == label and count < room:
                    key = np.int64(left.arcs[match, TARGET]) << 32 | target
                    labels, weight = (left.arcs[match, ILABEL], word), left.weights[match, WEIGHT] + cost
                    states = _add_arc(pairs, result, count, states, key, labels, weight)
                    match, count = match + 1, count + 1
        if count == room:
            return 0
    result.offsets[states] = count
    return states
