"""Determinisation of a functional WFST in the log semiring, with epsilon removal (Mohri, 1997).

A state of the result is a subset of *elements*. An element is a row of a state, the weight that it has yet to
pay, and the words that it has yet to give, padded with zeros. An arc gives a word as soon as all the
elements of its target have that one first.
"""

from typing import Any, NamedTuple

import numpy as np

from spkadapt.core.arrays import F32, I32, I64
from spkadapt.core.native.jit import helper, kernel
from spkadapt.io.fst.transducer import ILABEL, OLABEL, TARGET, WEIGHT, Fst, FstArrays

STATE, RESIDUAL, WORDS = range(3)
DELTA = 1 / 1024  # Weights that differ by less count as equal, as in OpenFst.
_NO_ROOM, _TOO_NARROW, _IMPOSSIBLE = -1, -2, -3
# Determinisation never ends where it is impossible, so the result's size is limited.
_GROWTH, _SPARE_STATES, _MOST_WORDS = 5, 10_000, 48
_FINAL = -1  # In place of an arc: the final weight, as a move to one more state, which has no arcs.


class _Elements(NamedTuple):
    """The rows, a second view of them, and the row in which each state was last put."""

    rows: I32
    weights: F32
    places: I32


class _Subsets(NamedTuple):
    """Subset s has the elements from firsts[s] on. A state that owes nothing is *settled*, and not hashed."""

    firsts: I64
    of_settled: I32
    heads: I32
    earlier: I32


class _Moves(NamedTuple):
    """The arcs that leave a subset, chained by label, and those labels. `unpaid` is by element."""

    unpaid: F32
    latest: I32
    earlier: I32
    elements: I32
    arcs: I32
    labels: I32


def determinised(fst: Fst) -> Fst | None:
    """The same relation with no two arcs of a state alike in their input, or None if there is no such WFST.

    Every state must lead to a final one. Only words that are left at the end get an arc without input.
    """
    offsets, finals = np.append(fst.offsets, len(fst.arcs)), np.append(fst.finals, np.float32(0))
    source, states = fst.arrays()._replace(offsets=offsets, finals=finals), len(finals)
    labels, room, width = int(fst.ilabels.max(initial=0)) + 1, 2 * (len(fst.arcs) + states), 3
    while width <= _MOST_WORDS:
        stored, closure = (_room_for(size, width, states) for size in (room + states, states + 1))
        heads = np.full(1 << (room // 8).bit_length(), -1, np.int32)
        subsets = _Subsets(
            np.zeros(room + 2, np.int64), np.full(states, -1, np.int32), heads, np.empty(room, np.int32)
        )
        lists = np.empty((4, len(fst.arcs) + states + 1), np.int32)
        moves = _Moves(np.empty(states + 1, np.float32), np.zeros(labels, np.int32), *lists)
        result = FstArrays.empty(room)
        count = _determinise(
            source, fst.start, _GROWTH * states + _SPARE_STATES, stored, closure, subsets, moves, result
        )
        if count != _NO_ROOM and count != _TOO_NARROW:
            return None if count == _IMPOSSIBLE else result.finished(count)
        room, width = (4 * room, width) if count == _NO_ROOM else (room, 2 * width)
    return None


def _room_for(size: int, width: int, states: int) -> _Elements:
    rows = np.empty((size, WORDS + width), np.int32)
    return _Elements(rows, rows.view(np.float32), np.zeros(states, np.int32))


@helper
def _log_add(a: Any, b: Any) -> Any:
    return np.float32(min(a, b) - np.log(1 + np.exp(-abs(a - b))))


@helper
def _place_of(elements: _Elements, state: int, first: int, end: int) -> int:
    place = elements.places[state]
    return place if first <= place < end and elements.rows[place, STATE] == state else -1


@helper
def _have_same_words(rows: I32, one: int, other: int) -> bool:
    are_same = True
    for column in range(WORDS, rows.shape[1]):
        are_same &= rows[one, column] == rows[other, column]
    return are_same


@helper
def _arrive(
    fst: FstArrays, arc: int, origin: I32, weight: Any, elements: _Elements, first: int, end: int
) -> int:
    """Add the element that an arc leads to, to those from `first` to `end`. Returns its row, or a failure."""
    rows, target = elements.rows, len(fst.finals) - 1 if arc == _FINAL else fst.arcs[arc, TARGET]
    word = 0 if arc == _FINAL else fst.arcs[arc, OLABEL]
    for column in range(WORDS, len(origin)):
        rows[end, column], word = (origin[column], word) if origin[column] else (word, 0)
    if word:
        return _TOO_NARROW
    place = _place_of(elements, target, first, end)
    if place < 0:
        rows[end, STATE], elements.weights[end, RESIDUAL], elements.places[target] = target, weight, end
        return end
    elements.weights[place, RESIDUAL] = _log_add(elements.weights[place, RESIDUAL], weight)
    return place if _have_same_words(rows, place, end) else _IMPOSSIBLE


@helper
def _close(fst: FstArrays, closure: _Elements, count: int, unpaid: F32) -> int:
    """Add all that epsilons lead to. Returns the new count of elements, or a failure."""
    element = steps = 0
    while element < count:
        state, weight, following = closure.rows[element, STATE], unpaid[element], element + 1
        unpaid[element] = np.inf
        for arc in range(fst.offsets[state], fst.offsets[state + 1]):
            if not fst.arcs[arc, ILABEL] and weight < np.inf:
                cost = weight + fst.weights[arc, WEIGHT]
                place = _arrive(fst, arc, closure.rows[element], cost, closure, 0, count)
                if place < 0:
                    return place
                unpaid[place] = cost if place == count else _log_add(unpaid[place], cost)
                count, steps = max(count, place + 1), steps + 1
                if unpaid[place] < closure.weights[place, RESIDUAL] - np.log(DELTA):
                    following = min(following, place)
        if steps > 10_000 * count:  # A cycle whose probability is 1 or more.
            return _IMPOSSIBLE
        element = following
    return count


@helper
def _list_moves(fst: FstArrays, closure: _Elements, count: int, moves: _Moves) -> int:
    """Chain the moves, which count from 1, and return the number of labels. Final weights have label 0."""
    move = labels = 0
    for element in range(count):
        state = closure.rows[element, STATE]
        for place in range(fst.offsets[state], fst.offsets[state + 1] + (fst.finals[state] < np.inf)):
            arc = place if place < fst.offsets[state + 1] else _FINAL
            label = 0 if arc == _FINAL else fst.arcs[arc, ILABEL]
            if label or arc == _FINAL:
                move, moves.labels[labels] = move + 1, label
                labels += not moves.latest[label]
                moves.elements[move], moves.arcs[move] = element, arc
                moves.earlier[move], moves.latest[label] = moves.latest[label], move
    return labels


@helper
def _factor_out(elements: _Elements, first: int, end: int) -> tuple:
    """Take from the elements their total weight, and a first word that all have, and return those."""
    rows, total, word = elements.rows, elements.weights[first, RESIDUAL], elements.rows[first, WORDS]
    for element in range(first + 1, end):
        total = _log_add(total, elements.weights[element, RESIDUAL])
        word *= rows[element, WORDS] == word
    for element in range(first, end):
        elements.weights[element, RESIDUAL] -= total
        for column in range(WORDS, rows.shape[1] if word else 0):
            rows[element, column] = rows[element, column + 1] if column + 1 < rows.shape[1] else 0
    return total, word


@helper
def _number(elements: _Elements, subsets: _Subsets, count: int, end: int) -> int:
    """The subset that equals the elements after those of the `count` subsets: `count`, if they are new."""
    rows, first, key = elements.rows, subsets.firsts[count], 0
    if end == first + 1 and not rows[first, WORDS]:
        if subsets.of_settled[rows[first, STATE]] < 0:
            subsets.of_settled[rows[first, STATE]] = count
        return subsets.of_settled[rows[first, STATE]]
    for element in range(first, end):
        key += rows[element, STATE] * 1000003 + rows[element, WORDS] * 7919 >> 2 & 0x7FFFFFFF
    slot = key & len(subsets.heads) - 1
    subset = subsets.heads[slot]
    while subset >= 0:
        element, last = subsets.firsts[subset], subsets.firsts[subset + 1]
        is_same = last - element == end - first
        while is_same and element < last:
            twin = _place_of(elements, rows[element, STATE], first, end)
            is_same = twin >= 0 and _have_same_words(rows, element, twin)
            if is_same:
                is_same = abs(elements.weights[element, RESIDUAL] - elements.weights[twin, RESIDUAL]) < DELTA
            element += 1
        if is_same:
            return subset
        subset = subsets.earlier[subset]
    subsets.earlier[count], subsets.heads[slot] = subsets.heads[slot], count
    return count


@kernel
def _determinise(
    fst: FstArrays,
    start: int,
    most: int,
    stored: _Elements,
    closure: _Elements,
    subsets: _Subsets,
    moves: _Moves,
    result: FstArrays,
) -> int:
    """Returns the number of states, or a failure."""
    for column in range(stored.rows.shape[1]):
        stored.rows[0, column] = start * (column == STATE)
    subsets.of_settled[start], subsets.firsts[1] = 0, 1
    subset, count, arcs = 0, 1, 0
    while subset < count:
        size = subsets.firsts[subset + 1] - subsets.firsts[subset]
        for element in range(size):
            for column in range(stored.rows.shape[1]):
                closure.rows[element, column] = stored.rows[subsets.firsts[subset] + element, column]
            closure.places[closure.rows[element, STATE]] = element
            moves.unpaid[element] = closure.weights[element, RESIDUAL]
        size = _close(fst, closure, size, moves.unpaid)
        if size < 0 or count > most:
            return size if size < 0 else _IMPOSSIBLE
        result.offsets[subset], result.finals[subset] = arcs, np.inf
        for label in moves.labels[: _list_moves(fst, closure, size, moves)]:
            first = end = subsets.firsts[count]
            if max(first, arcs + 1) >= len(result.arcs):
                return _NO_ROOM
            move, moves.latest[label] = moves.latest[label], 0
            while move:
                element, arc, move = moves.elements[move], moves.arcs[move], moves.earlier[move]
                cost = fst.finals[closure.rows[element, STATE]] if arc == _FINAL else fst.weights[arc, WEIGHT]
                cost += closure.weights[element, RESIDUAL]
                place = _arrive(fst, arc, closure.rows[element], cost, stored, first, end)
                if place < 0:
                    return place
                end = max(end, place + 1)
            total, word = _factor_out(stored, first, end)
            if not label and not word:
                result.finals[subset] = total
                continue
            target, subsets.firsts[count + 1] = _number(stored, subsets, count, end), end
            result.arcs[arcs, ILABEL], result.arcs[arcs, OLABEL] = label, word
            result.arcs[arcs, TARGET], result.weights[arcs, WEIGHT] = target, total
            arcs, count = arcs + 1, count + (target == count)
        subset += 1
    result.offsets[count] = arcs
    return count
