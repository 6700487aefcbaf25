"""Adding a language model's costs to a lattice, or with a negative scale taking them out."""

import functools
import math

import numpy as np

from spkadapt.core.errors import require
from spkadapt.io.fst import Fst
from spkadapt.io.lattice import END, Lattice, Row

_DEEPEST_BACKOFF = 100


class Grammar:
    """G as a back-off model: an arc without an output word is taken only when no arc has the word."""

    def __init__(self, fst: Fst) -> None:
        require(len(fst.finals), "the grammar is empty")
        self._fst = fst
        keys = fst.sources.astype(np.int64) << 32 | fst.olabels
        self._order = np.argsort(keys, kind="stable")
        self._keys = np.append(keys[self._order], np.iinfo(np.int64).max)
        self._step = functools.lru_cache(1 << 18)(self._find_step)

    def _arc(self, state: int, word: int) -> int | None:
        place = self._keys.searchsorted(state << 32 | word)
        return int(self._order[place]) if self._keys[place] == state << 32 | word else None

    def _find_step(self, state: int, word: int) -> tuple[int, float]:
        """The next state and the cost of a word, or of END. The cost is infinite if it cannot follow."""
        fst, cost = self._fst, 0.0
        for _ in range(_DEEPEST_BACKOFF):
            if word == END and math.isfinite(fst.finals[state]):
                return state, cost + float(fst.finals[state])
            if word != END and (arc := self._arc(state, word)) is not None:
                return int(fst.targets[arc]), cost + float(fst.weights[arc])
            if (arc := self._arc(state, 0)) is None:
                break
            state, cost = int(fst.targets[arc]), cost + float(fst.weights[arc])
        return state, math.inf

    def rescore(self, lattice: Lattice, scale: float) -> Lattice:
        leaving: list[list[Row]] = [[] for _ in range(lattice.num_states)]
        for row in lattice.rows():
            leaving[row[0]].append(row)
        waiting = [(0, self._fst.start)]
        numbers = {waiting[0]: 0}
        rows: list[Row] = []
        while waiting:
            state, history = pair = waiting.pop()
            for _, target, word, graph, acoustic, ids in leaving[state]:
                label = END if target == END else word
                following, cost = self._step(history, label) if label else (history, 0.0)
                if not math.isfinite(cost):
                    continue
                if target != END and (target, following) not in numbers:
                    numbers[target, following] = len(numbers)
                    waiting.append((target, following))
                number = END if target == END else numbers[target, following]
                rows.append((numbers[pair], number, word, graph + scale * cost, acoustic, ids))
        return Lattice.from_rows(0, rows)
