"""Graphs for aligning one transcript."""

import math
from collections.abc import Sequence

from spkadapt.core.errors import UtteranceError
from spkadapt.graph.hmm import GraphBuilder, HmmMaker, add_self_loops
from spkadapt.graph.lang import LexiconIndex
from spkadapt.io.fst import Fst
from spkadapt.model.transitions import Transitions
from spkadapt.model.tree import Tree

_FINISHED = -1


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
        self._lexicon = lexicon
        self._costs = transitions.costs(transition_scale, self_loop_scale)
        self._silent_labels = {0, *disambiguators}

    def compile(self, words: Sequence[int]) -> Fst:
        if min(words, default=1) < 1:
            raise UtteranceError(f"word {min(words)} is not a word's id")
        tree, lexicon = self._hmms.tree, self._lexicon
        # A phone's HMM is known once its right context has been read, so each state of the walk
        # remembers the last phones: (state of L, words read, phones).
        start = lexicon.fst.start, 0, (0,) * (tree.width - 1)
        numbers, waiting, graph = {start: 0}, [start], GraphBuilder(self._hmms)
        finals = {}
        while waiting:
            state, read, history = place = waiting.pop()
            source = numbers[place]
            moves = []
            if state != _FINISHED:
                moves = [(*move, 0) for move in lexicon.moves(state, 0)]
                if read < len(words):
                    moves += [(*move, words[read]) for move in lexicon.moves(state, words[read])]
            final = 0.0 if state == _FINISHED else float(lexicon.fst.finals[state])
            if read == len(words) and math.isfinite(final):
                if any(history[tree.centre :]):
                    moves.append((0, _FINISHED, final, 0))
                else:
                    finals[source] = final
            for phone, target, cost, word in moves:
                window = (*history, phone)
                sounds = phone not in self._silent_labels or target == _FINISHED
                following = target, read + (word > 0), window[1:] if sounds else history
                if following not in numbers:
                    numbers[following] = graph.new_state()
                    waiting.append(following)
                if sounds and window[tree.centre]:
                    graph.add_phone(source, numbers[following], window, word, cost)
                else:
                    graph.add_arc(source, numbers[following], 0, word, cost)
        if not finals:
            stuck = words[min(max(read for _, read, _ in numbers), len(words) - 1)] if len(words) else 0
            raise UtteranceError(f"word {stuck} of the word list has no pronunciation in the lexicon")
        return add_self_loops(graph.build(finals), self._hmms.transitions, self._costs)
