"""Training graphs: the WFST of one transcript, for forced alignment."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from spkadapt.core.arrays import F32, I32, I64, Mask, first_at_least
from spkadapt.core.errors import UtteranceError
from spkadapt.core.native.jit import helper, kernel
from spkadapt.graph.hmm import HmmMaker
from spkadapt.graph.lexicon_index import LexiconIndex
from spkadapt.graph.loops import add_self_loops
from spkadapt.io.fst.transducer import ILABEL, OLABEL, TARGET, WEIGHT, Fst
from spkadapt.model.transitions import Transitions
from spkadapt.model.tree import Tree

# A phone's HMM is known once its right context has been read, so each place of the walk remembers the
# last phones. A place is a row of L's state, the words read, and those phones.
STATE, READ, HISTORY = range(3)
# A move is a row of two places, a word, and the window of phones, whose centre is 0 if nothing sounds.
FROM, TO, WORD, WINDOW = range(4)
_FINISHED = -1  # In place of a state of L, while the last phones wait for their right context.
_FIRST_ROOM = 512


class _Lexicon(NamedTuple):
    """L's arcs in the order of their `keys`, which are word << 32 | source."""

    keys: I64
    arcs: I32
    weights: F32
    finals: F32
    sounding: Mask  # By arc: it has a phone, and no epsilon or disambiguation symbol.


class _Walk(NamedTuple):
    places: I32
    finals: F32
    moves: I32
    costs: F32
    table: I32  # An open hash table of the places.


class GraphCompiler:
    """Composes a transcript with the lexicon, the context and the HMMs in one walk.

    The scales default to 0, as in Kaldi: the aligner adds the transition costs of its own model.
    """

    def __init__(
        self,
        tree: Tree,
        transitions: Transitions,
        lexicon: LexiconIndex,
        transition_scale: float = 0.0,
        self_loop_scale: float = 0.0,
        disambiguators: Sequence[int] = (),
    ) -> None:
        self._hmms = HmmMaker(tree, transitions)
        arcs, self._start = lexicon.arcs, lexicon.fst.start
        sounding = ~np.isin(arcs[:, ILABEL], [0, *disambiguators])
        self._lexicon = _Lexicon(lexicon.keys, arcs, arcs.view(np.float32), lexicon.fst.finals, sounding)
        self._costs = transitions.costs(transition_scale, self_loop_scale)

    def compile(self, words: Sequence[int]) -> Fst:
        """The graph, from transition-ids to words, of a transcript's word ids."""
        if min(words, default=1) < 1:
            raise UtteranceError(f"word {min(words)} is not a word's id")
        walk = self._walk(words)
        if np.isinf(walk.finals).all():
            stuck = words[min(walk.places[:, READ].max(), len(words) - 1)] if len(words) else 0
            raise UtteranceError(f"word {stuck} of the word list has no pronunciation in the lexicon")
        return self._expand(walk)

    def compile_whole(self, rename: Callable[[I32], I32]) -> Fst:
        """The graph of every path of an index that is not `by_word`.

        `rename` changes the windows of phones (moves x width) before their HMMs are looked up.
        """
        walk = self._walk([])
        walk.moves[:, WINDOW:] = rename(walk.moves[:, WINDOW:])
        return self._expand(walk)

    def _expand(self, walk: _Walk) -> Fst:
        moves = walk.moves
        graph = self._hmms.expand(walk.finals, moves[:, :WINDOW], walk.costs, moves[:, WINDOW:])
        return add_self_loops(graph, self._hmms.transitions, self._costs)

    def _walk(self, words: Sequence[int]) -> _Walk:
        tree, room, ids = self._hmms.tree, _FIRST_ROOM, np.array(words, np.int64)
        while True:
            places = np.zeros((room + 1, HISTORY + tree.width - 1), np.int32)
            moves = np.empty((room, WINDOW + tree.width), np.int32)
            finals, costs = np.empty((2, room), np.float32)
            places[0, STATE] = self._start
            walk = _Walk(places, finals, moves, costs, np.full(2 * room, -1, np.int32))
            num_places, num_moves = _explore(self._lexicon, ids, tree.centre, walk)
            if num_places:
                visited, taken = slice(num_places), slice(num_moves)
                return _Walk(places[visited], finals[visited], moves[taken], costs[taken], walk.table)
            room *= 4


@helper
def _number(walk: _Walk, count: int) -> int:
    """The first place that equals row `count`: that row itself, if the place is new."""
    slot, last = 0, len(walk.table) - 1
    for value in walk.places[count]:
        slot = (slot + value) * 1000003 >> 3 & last
    while walk.table[slot] >= 0:
        same = True
        for column in range(walk.places.shape[1]):
            same &= walk.places[walk.table[slot], column] == walk.places[count, column]
        if same:
            return walk.table[slot]
        slot = slot + 1 & last
    walk.table[slot] = count
    return count


@helper
def _take(
    walk: _Walk, move: int, count: int, source: int, target: int, word: int, phone: int, sounds: bool
) -> int:
    """Write a move and, after the `count` places, the place that it leads to. Returns the new count."""
    history, following = walk.places[source, HISTORY:], walk.places[count]
    window = walk.moves[move, WINDOW:]
    for position in range(len(window)):
        window[position] = sounds * (history[position] if position < len(history) else phone)
    following[STATE], following[READ] = target, walk.places[source, READ] + (word > 0)
    for position in range(len(history)):
        following[HISTORY + position] = window[position + 1] if sounds else history[position]
    place = _number(walk, count)
    walk.moves[move, FROM], walk.moves[move, TO], walk.moves[move, WORD] = source, place, word
    return count + (place == count)


@kernel
def _explore(lexicon: _Lexicon, words: I64, centre: int, walk: _Walk) -> tuple[int, int]:
    """Visit every place that place 0 leads to. Returns the counts of places and moves, or 0 without room."""
    source, count, moves = _number(walk, 0), 1, 0
    while source < count:
        state, read = walk.places[source, STATE], walk.places[source, READ]
        for reading in range((state != _FINISHED) * (1 + (read < len(words)))):
            word = words[read] if reading else 0
            key = word << 32 | state
            arc = first_at_least(lexicon.keys, key)
            while arc < len(lexicon.keys) and lexicon.keys[arc] == key:
                if moves + 2 >= len(walk.moves):
                    return 0, 0
                phone, target = lexicon.arcs[arc, ILABEL], lexicon.arcs[arc, TARGET]
                count = _take(walk, moves, count, source, target, word, phone, lexicon.sounding[arc])
                walk.costs[moves] = lexicon.weights[arc, WEIGHT]
                walk.moves[moves, WORD] = lexicon.arcs[arc, OLABEL]
                moves, arc = moves + 1, arc + 1
        final = np.float32(0) if state == _FINISHED else lexicon.finals[state]
        walk.finals[source] = final if read == len(words) else np.inf
        if walk.finals[source] < np.inf and walk.places[source, HISTORY + centre :].any():
            if moves + 2 >= len(walk.moves):
                return 0, 0
            count = _take(walk, moves, count, source, _FINISHED, 0, 0, True)
            walk.costs[moves], walk.finals[source] = final, np.inf
            moves += 1
        source += 1
    return count, moves
