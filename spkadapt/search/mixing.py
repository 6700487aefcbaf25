"""Lattice rescoring with grafted words, and with a second language model mixed into the first."""

import math
from dataclasses import dataclass, replace

import numpy as np

from spkadapt.core.arrays import I32
from spkadapt.core.parallel import once
from spkadapt.io.fst.lattice import Lattice
from spkadapt.io.fst.transducer import Fst
from spkadapt.search.rescore import Grammar, Rescoring


@dataclass(frozen=True, eq=False)
class MixedRescoring(Rescoring):
    """A grafted word has a label of its own in the graph and in `first_pass`, and `words` has each label's.

    A word's probability is `weight` times that under `other`, if there is one, plus the rest from `whole`.
    """

    words: I32
    other: Fst | None = None
    weight: float = 0.0

    @once
    def _other(self) -> Grammar | None:
        return Grammar(self.other) if self.other else None

    def _rescored(self, without: Lattice) -> tuple[Lattice, I32]:
        """An arc has at most one word, so mixing its two costs interpolates the models exactly."""
        first, origins = super()._rescored(replace(without, words=self.words[without.words]))
        if not self._other:
            return first, origins
        both, copied = self._other.expanded(first, 1)
        neither, after_first = without.graph_costs[origins[copied]], first.graph_costs[copied]
        of_whole, of_other = after_first - neither, both.graph_costs - after_first
        mixed = -np.logaddexp(math.log1p(-self.weight) - of_whole, math.log(self.weight) - of_other)
        return replace(both, graph_costs=neither + mixed), origins[copied]
