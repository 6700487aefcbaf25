"""Small grammar networks (WFSTs) that are built arc by arc, and compiled without determinisation."""

from array import array
from collections.abc import Sequence

import numpy as np

from spkadapt.core.arrays import I32
from spkadapt.graph.lexicon_index import LexiconIndex
from spkadapt.graph.training import GraphCompiler
from spkadapt.io.fst.transducer import Fst
from spkadapt.model.transitions import Transitions
from spkadapt.model.tree import Tree

GARBAGE = 1 << 30  # Added to the output label of an epsilon arc that stands for any speech.
SELF_LOOP_SCALE = 0.1
_CONTEXT = 1 << 20  # Added to a phone that takes no time, and is only its neighbours' context.


class Network:
    """A transducer from phones to labels. State 0 is the start, and `finals` holds the costs of ending."""

    def __init__(self, tree: Tree, transitions: Transitions, silence: int) -> None:
        self._tree, self.transitions, self.silence = tree, transitions, silence
        self.finals: dict[int, float] = {}
        # A long list of phrases has millions of arcs, which as tuples would take ten times the memory.
        self._arcs, self._costs = array("i"), array("f")
        self._branches: dict[int, int] = {}  # By source << 32 | phone.
        self._count = 1

    def new_state(self) -> int:
        """The number of a state without arcs."""
        self._count += 1
        return self._count - 1

    def _add_arc(self, source: int, target: int, phone: int, label: int, cost: float) -> None:
        self._arcs.extend((source, target, phone, label))
        self._costs.append(cost)

    def add(
        self, source: int, target: int, phones: Sequence[int] = (), label: int = 0, cost: float = 0.0
    ) -> None:
        """A path whose last arc has the label and the cost. Paths that start alike share their arcs."""
        for phone in phones[:-1]:
            if (branch := source << 32 | phone) not in self._branches:
                self._branches[branch] = self.new_state()
                self._add_arc(source, self._branches[branch], phone, 0, 0.0)
            source = self._branches[branch]
        self._add_arc(source, target, phones[-1] if phones else 0, label, cost)

    @property
    def has_triphones(self) -> bool:
        """Whether a phone's HMM depends on one neighbour on each side."""
        return (self._tree.width, self._tree.centre) == (3, 1)

    def after_context(self, source: int, phone: int, cost: float = 0.0) -> int:
        """A new state that follows `source` at once. The phones on each side have `phone` as a neighbour."""
        self._add_arc(source, target := self.new_state(), _CONTEXT + phone, 0, cost)
        return target

    def after_break(self, source: int, cost: float = 0.0) -> int:
        """A new state that follows `source` at once, and at which the phones before it are forgotten."""
        for place in range(max(self._tree.width - 1, 1)):
            source = self.after_context(source, self.silence, 0.0 if place else cost)
        return source

    def after_optional_pause(self, source: int, cost: float) -> int:
        """A new state that follows `source` at once, or after silence at this cost."""
        self.add_optional_pause(source, target := self.new_state(), cost)
        return target

    def add_optional_pause(self, source: int, target: int, cost: float) -> None:
        """Between breaks, the large HMM of silence is needed once, and not for each pair of neighbours."""
        self.add(source, target)
        self.add(self.after_break(source, cost), paused := self.new_state(), [self.silence])
        self.add(self.after_break(paused), target)

    def add_garbage(self, source: int, target: int, label: int = 0, cost: float = 0.0) -> None:
        """Add a garbage (filler) model of any speech. Paths to `source` must end in a break or in garbage."""
        self._add_arc(source, target, 0, GARBAGE + label, cost)

    def compile(self) -> Fst:
        """The graph from transition-ids to labels, with its transition costs."""
        self._branches.clear()  # They only save arcs, and their memory is needed now.
        finals = np.full(self._count, np.inf)
        finals[list(self.finals)] = list(self.finals.values())
        columns = *np.array(self._arcs).reshape(-1, 4).T, np.array(self._costs)
        index = LexiconIndex(Fst.from_arcs(0, finals, *columns), by_word=False)
        compiler = GraphCompiler(self._tree, self.transitions, index, 1.0, SELF_LOOP_SCALE)
        return compiler.compile_whole(self._with_silent_edges)

    def _with_silent_edges(self, windows: I32) -> I32:
        is_mute = (windows == 0) | (windows >= _CONTEXT)
        phones = np.where(windows == 0, self.silence, windows % _CONTEXT)
        return np.where(is_mute[:, [self._tree.centre]], 0, phones)
