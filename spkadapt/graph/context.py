"""Phonetic context: a walk through a WFST that gives each phone its window, as composing with C does."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spkadapt.core.arrays import F32, I32, I64, Mask
from spkadapt.core.native.jit import helper, kernel
from spkadapt.io.fst.transducer import ILABEL, OLABEL, TARGET, WEIGHT, Fst, first_with
from spkadapt.model.tree import Tree

# A phone's HMM is known once its right context has been read, so each place of the walk remembers the
# last phones. A place is a row of a state, the position of the next word to read, and those phones.
STATE, READ, HISTORY = range(3)
# A move is a row of two places, an output, the arc's input, and a window whose centre is 0 if nothing sounds.
FROM, TO, WORD, INPUT, WINDOW = range(5)
_FINISHED = -1  # In place of a state, while the last phones wait for their right context.
_FIRST_ROOM = 128


class _Phones(NamedTuple):
    """The WFST that is walked through."""

    offsets: I64
    arcs: I32
    weights: F32
    finals: F32
    start: int
    by_word: bool
    sounding: Mask  # By arc: it has a phone, and no epsilon or disambiguation symbol.


class Walk(NamedTuple):
    """The places with their final weights, the moves with their costs, and each transcript's first place."""

    places: I32
    finals: F32
    moves: I32
    costs: F32
    starts: I64


class ContextWalker:
    """Walks along the paths that give certain words or, unless `by_word`, along all.

    For `by_word`, each state's arcs must be in the order of their outputs.
    """

    def __init__(
        self, fst: Fst, tree: Tree, disambiguators: Sequence[int] = (), by_word: bool = True
    ) -> None:
        sounding = ~np.isin(fst.ilabels, disambiguators) & (fst.ilabels > 0)
        self._phones = _Phones(*fst.arrays(), fst.start, by_word, sounding)
        self._width, self._centre = tree.width, tree.centre

    def walk(self, words: I64) -> Walk:
        """The walks of some transcripts, side by side. Each transcript in `words` ends with a 0."""
        room = _FIRST_ROOM * len(words) + (0 if self._phones.by_word else 4 * len(self._phones.arcs))
        starts = np.empty(np.count_nonzero(words == 0), np.int64)
        while True:
            places = np.empty((room + len(starts), HISTORY + self._width - 1), np.int32)
            moves = np.empty((room, WINDOW + self._width), np.int32)
            finals, costs = np.empty((2, len(places)), np.float32)
            heads = np.full(1 << (room // 4).bit_length(), -1, np.int32)
            earlier = np.empty(len(places), np.int32)
            walk = Walk(places, finals, moves, costs, starts)
            visited, taken = _explore(self._phones, words, self._centre, walk, heads, earlier)
            if visited:
                return Walk(places[:visited], finals[:visited], moves[:taken], costs[:taken], starts)
            room *= 4


@helper
def _number(places: I32, count: int, heads: I32, earlier: I32) -> int:
    """The first place that equals row `count`: that row itself, if the place is new."""
    slot = 0
    for column in range(places.shape[1] - 1, -1, -1):  # Neighbouring states get neighbouring slots.
        slot = (slot * 1000003 + places[count, column]) & len(heads) - 1
    place = heads[slot]
    while place >= 0:
        is_same = True
        for column in range(places.shape[1]):
            is_same &= places[place, column] == places[count, column]
        if is_same:
            return place
        place = earlier[place]
    earlier[count], heads[slot] = heads[slot], count
    return count


@helper
def _take(walk: Walk, move: int, count: int, source: int, phone: int, sounds: bool) -> None:
    """Write a move's window, and the history that it leads to after the `count` places."""
    history, window = walk.places[source, HISTORY:], walk.moves[move, WINDOW:]
    for position in range(len(window)):
        window[position] = sounds * (history[position] if position < len(history) else phone)
    for position in range(len(history)):
        walk.places[count, HISTORY + position] = window[position + 1] if sounds else history[position]
    walk.moves[move, FROM], walk.moves[move, INPUT] = source, phone


@kernel
def _explore(fst: _Phones, words: I64, centre: int, walk: Walk, heads: I32, earlier: I32) -> tuple[int, int]:
    """Visit all that each transcript leads to. Returns the counts of places and moves, or 0 without room."""
    places, source, count, moves, opening = walk.places, 0, 0, 0, 0
    for transcript in range(len(walk.starts)):
        for column in range(places.shape[1]):
            places[count, column] = 0
        places[count, STATE], places[count, READ] = fst.start, opening
        walk.starts[transcript], count = _number(places, count, heads, earlier), count + 1
        while source < count:
            state, read = places[source, STATE], places[source, READ]
            arc, end = (0, 0) if state == _FINISHED else (fst.offsets[state], fst.offsets[state + 1])
            final = np.inf if words[read] else 0.0 if state == _FINISHED else fst.finals[state]
            is_waiting = final < np.inf and places[source, HISTORY + centre :].any()
            walk.finals[source] = np.inf if is_waiting else final
            while arc < end or is_waiting:
                word = fst.arcs[arc, OLABEL] if arc < end else 0
                if fst.by_word and word and word != words[read]:
                    arc = first_with(fst.arcs, OLABEL, arc, end, words[read]) if word < words[read] else end
                    continue
                if moves + 1 >= len(walk.moves):
                    return 0, 0
                if arc < end:
                    phone, sounds, target = fst.arcs[arc, ILABEL], fst.sounding[arc], fst.arcs[arc, TARGET]
                    walk.costs[moves], arc = fst.weights[arc, WEIGHT], arc + 1
                else:
                    phone, sounds, target, walk.costs[moves], is_waiting = 0, True, _FINISHED, final, False
                _take(walk, moves, count, source, phone, sounds)
                places[count, STATE], places[count, READ] = target, read + (fst.by_word and word > 0)
                place = _number(places, count, heads, earlier)
                walk.moves[moves, TO], walk.moves[moves, WORD] = place, word
                moves, count = moves + 1, count + (place == count)
            source += 1
        while words[opening]:
            opening += 1
        opening += 1
    return count, moves
