"""Adding a language model's costs to a lattice, or with a negative scale taking them out."""

import functools
import math

import numpy as np

from spkadapt.core.errors import require
from spkadapt.io.fst import Fst
from spkadapt.io.lattice import END, Lattice, Row

_DEEPEST_BACKOFF = 100
History = tuple[tuple[int, float], ...]  # States of G, each with its cost above the cheapest.


class Grammar:
    """G as a back-off model: an arc without an output word is taken only when no arc has the word."""

    def __init__(self, fst: Fst) -> None:
        require(len(fst.finals), "the grammar is empty")
        self._fst = fst
        keys = fst.sources.astype(np.int64) << 32 | fst.olabels
        self._order = np.argsort(keys, kind="stable")
        self._keys = np.append(keys[self._order], np.iinfo(np.int64).max)
        self._moves = functools.lru_cache(1 << 18)(self._find_moves)

    def _arc(self, state: int, word: int) -> int | None:
        place = self._keys.searchsorted(state << 32 | word)
        return int(self._order[place]) if self._keys[place] == state << 32 | word else None

    def _find_moves(self, state: int, word: int) -> list[tuple[int, float]]:
        """The next state and the cost of a word, or of END, at each depth of backing off that has it."""
        fst, cost, moves = self._fst, 0.0, []
        for _ in range(_DEEPEST_BACKOFF):
            if word == END:
                moves.append((END, cost + float(fst.finals[state])))
            elif (arc := self._arc(state, word)) is not None:
                moves.append((int(fst.targets[arc]), cost + float(fst.weights[arc])))
            if (arc := self._arc(state, 0)) is None:
                break
            state, cost = int(fst.targets[arc]), cost + float(fst.weights[arc])
        return [move for move in moves if math.isfinite(move[1])]

    def _step(self, history: History, word: int, cheapest: bool) -> tuple[History, float]:
        """What follows a word, and its cost: infinite if it cannot follow."""
        costs: dict[int, float] = {}
        for state, excess in history:
            for target, cost in self._moves(state, word)[: None if cheapest else 1]:
                costs[target] = min(excess + cost, costs.get(target, math.inf))
        least = min(costs.values(), default=math.inf)
        return tuple(sorted((state, round(cost - least, 4)) for state, cost in costs.items())), least

    def rescore(self, lattice: Lattice, scale: float) -> Lattice:
        """Add `scale` times each word sequence's cost, dropping those that the grammar lacks.

        A decoding graph may back off even where an n-gram is listed, whenever that is cheaper. So a
        negative scale takes out the cost of the cheapest path, which is what the search put in.
        """
        leaving: list[list[Row]] = [[] for _ in range(lattice.num_states)]
        for row in lattice.rows():
            leaving[row[0]].append(row)
        waiting: list[tuple[int, History]] = [(0, ((self._fst.start, 0.0),))]
        numbers = {waiting[0]: 0}
        rows: list[Row] = []
        while waiting:
            state, history = pair = waiting.pop()
            for _, target, word, graph, acoustic, ids in leaving[state]:
                label = END if target == END else word
                following, cost = self._step(history, label, scale < 0) if label else (history, 0.0)
                if not math.isfinite(cost):
                    continue
                if target != END and (target, following) not in numbers:
                    numbers[target, following] = len(numbers)
                    waiting.append((target, following))
                number = END if target == END else numbers[target, following]
                rows.append((numbers[pair], number, word, graph + scale * cost, acoustic, ids))
        return Lattice.from_rows(0, rows)
