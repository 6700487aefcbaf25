"""Training graphs: the WFSTs of transcripts, for forced alignment."""

from collections.abc import Callable, Sequence

import numpy as np

from spkadapt.core.arrays import I32, offsets_of
from spkadapt.core.errors import UtteranceError
from spkadapt.graph.context import INPUT, READ, WINDOW, ContextWalker, Walk
from spkadapt.graph.hmm import HmmMaker
from spkadapt.graph.lexicon_index import LexiconIndex
from spkadapt.graph.loops import add_self_loops
from spkadapt.io.fst.blocks import Graphs
from spkadapt.io.fst.transducer import Fst
from spkadapt.model.transitions import Transitions
from spkadapt.model.tree import Tree


class GraphCompiler:
    """Composes transcripts with the lexicon, the context and the HMMs in one walk.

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
        self._walker = ContextWalker(lexicon.fst, tree, disambiguators, lexicon.by_word)
        self._costs = transitions.costs(transition_scale, self_loop_scale)

    def compile(self, words: Sequence[int]) -> Fst:
        """The graph, from transition-ids to words, of a transcript's word ids."""
        return self.compile_block([words]).fst

    def compile_block(self, transcripts: Sequence[Sequence[int]]) -> Graphs:
        """The graphs of many transcripts. Raises UtteranceError if any has none."""
        words = np.array([word for transcript in transcripts for word in (*transcript, 0)], np.int64)
        if np.count_nonzero(words < 1) > len(transcripts):
            raise UtteranceError(f"word {words.min()} is not a word's id")
        walk = self._walker.walk(words)
        if np.isinf(ends := np.minimum.reduceat(walk.finals, walk.starts)).any():
            failed = int(ends.argmax())
            read = np.maximum.reduceat(walk.places[:, READ], walk.starts)[failed]
            read -= offsets_of([len(transcript) + 1 for transcript in transcripts])[failed]
            stuck = [0, *transcripts[failed][: read + 1]][-1]
            raise UtteranceError(f"word {stuck} of the word list has no pronunciation in the lexicon")
        return Graphs.reached_from(self._expand(walk), walk.starts)

    def compile_whole(self, rename: Callable[[I32], I32]) -> Fst:
        """The graph of every path of an index that is not `by_word`.

        `rename` changes the windows of phones (moves x width) before their HMMs are looked up.
        """
        walk = self._walker.walk(np.zeros(1, np.int64))
        walk.moves[:, WINDOW:] = rename(walk.moves[:, WINDOW:])
        return self._expand(walk)

    def _expand(self, walk: Walk) -> Fst:
        moves = walk.moves
        graph = self._hmms.expand(walk.finals, moves[:, :INPUT], walk.costs, moves[:, WINDOW:])
        return add_self_loops(graph, self._hmms.transitions, self._costs)
