"""Looking words up in the lexicon WFST, L: their pronunciations, and what those cost."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spkadapt.core.arrays import I32, I64, Mask
from spkadapt.core.errors import require
from spkadapt.core.parallel import once
from spkadapt.io.fst.transducer import ILABEL, OLABEL, TARGET, WEIGHT, Fst


class Costs(NamedTuple):
    """The cost of a pronunciation if it is `joined` to the next word, or `paused` before that.

    `after_pause` is added to either if a pause came before it. It may be negative.
    """

    joined: float
    paused: float
    after_pause: float


class LexiconIndex:
    """Finds the arcs of L that leave a state with a given word, or with none.

    Unless `by_word`, every arc counts as having none.
    """

    def __init__(self, fst: Fst, by_word: bool = True) -> None:
        require(len(fst.finals), "the lexicon transducer is empty")
        self.fst, self.by_word = fst.sorted_by(OLABEL) if by_word else fst, by_word

    @once
    def _by_key(self) -> tuple[I64, I32]:
        """Each arc's word << 32 | source in ascending order, and the arcs in that order."""
        keys = self.fst.olabels.astype(np.int64) * self.by_word << 32 | self.fst.sources
        order = np.argsort(keys, kind="stable")
        return keys[order], self.fst.arcs.take(order, axis=0)

    def _between(self, low: int, high: int) -> list[tuple[int, int, int, float]]:
        """The source, phone, target and cost of the arcs with keys from `low` up to `high`."""
        keys, arcs = self._by_key
        rows = slice(keys.searchsorted(low), keys.searchsorted(high))
        arcs, sources = arcs[rows], keys[rows] & 0xFFFFFFFF
        columns = sources, arcs[:, ILABEL], arcs[:, TARGET], arcs.view(np.float32)[:, WEIGHT]
        return list(zip(*(column.tolist() for column in columns)))

    @once
    def _starts_words(self) -> Mask:
        return np.bincount(self.fst.sources[self.fst.olabels > 0], minlength=len(self.fst.finals)) > 0

    @once
    def _inside_word(self) -> Mask:
        """States that belong to a single pronunciation: every arc into them continues it."""
        fst, count = self.fst, len(self.fst.finals)
        entries = np.bincount(fst.targets, minlength=count)
        word_entries = np.bincount(fst.targets[fst.olabels > 0], minlength=count)
        return ((entries == 1) | (entries == word_entries)) & np.isinf(fst.finals) & ~self._starts_words

    def _paths(self, word: int, optional_silence: int) -> Iterator[tuple[tuple[int, ...], int, bool, float]]:
        """Each path of a word: its phones, its first state, whether a pause follows, and its cost."""
        firsts = self._between(word << 32, (word + 1) << 32)
        waiting: list[tuple[tuple[int, ...], int, int, float]] = [
            ((phone,), source, target, cost) for source, phone, target, cost in firsts
        ]
        while waiting:
            phones, source, state, cost = waiting.pop()
            if self._inside_word[state] and len(phones) < 1000:
                for _, phone, target, more in self._between(state, state + 1):
                    waiting.append(((*phones, phone), source, target, cost + more))
            elif spoken := tuple(phone for phone in phones if phone):
                if spoken[1:] and spoken[-1] == optional_silence:
                    yield spoken[:-1], source, True, cost
                else:
                    yield spoken, source, not self._starts_words[state], cost

    def pronunciations(self, word: int, optional_silence: int) -> list[tuple[int, ...]]:
        """The sequences of phone ids for a word."""
        return sorted({phones for phones, *_ in self._paths(word, optional_silence)})

    @property
    def has_pause_probabilities(self) -> bool:
        """Whether words have their own, for which they start from a second state after a pause."""
        return self._after_pause is not None

    def costs(self, word: int, optional_silence: int) -> dict[tuple[int, ...], Costs]:
        """What each of a word's `pronunciations` costs."""
        least: dict[tuple[int, ...], list[list[float]]] = {}  # By whether a pause comes before, and after.
        for phones, source, pause_follows, cost in self._paths(word, optional_silence):
            row = least.setdefault(phones, [[math.inf] * 2, [math.inf] * 2])[source == self._after_pause]
            row[pause_follows] = min(row[pause_follows], cost)
        return {
            phones: Costs(plain[0], plain[1], min(after) - min(plain) if min(after) < math.inf else 0.0)
            for phones, (plain, after) in sorted(least.items())
        }

    @once
    def _after_pause(self) -> int | None:
        """Of two states that start words, the one that is entered by a single phone, which is the silence."""
        fst, states = self.fst, np.flatnonzero(self._starts_words).tolist()
        entering = {state: np.unique(fst.ilabels[fst.targets == state]) for state in states[:2]}
        paused = [state for state, phones in entering.items() if len(phones) == 1 and phones[0]]
        return paused[0] if len(states) == 2 and len(paused) == 1 else None
