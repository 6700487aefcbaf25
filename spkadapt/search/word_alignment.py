"""Word alignment of a lattice, after which each arc is one word or one pause with just its own frames.

A graph puts a word's label anywhere near its phones. So a state of the result is a state of the
input together with the phones and labels that have been read but not yet given to an arc.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from spkadapt.core.errors import UtteranceError
from spkadapt.io.fst.lattice import END, Lattice, Row
from spkadapt.model.transitions import Transitions

Phones = tuple[int, ...]


class Cut(NamedTuple):
    """An arc that takes so many waiting phones and labels, and gets this word."""

    phones: int
    labels: int
    word: int


class Rule(Protocol):
    """A way to tell where words end."""

    def cuts(self, phones: Phones, labels: Phones, is_end: bool) -> list[Cut] | None:
        """The arcs that may start with these whole phones; None if that depends on what follows."""

    def is_pause(self, phone: int) -> bool:
        """Whether a phone can stand between words."""


@dataclass(frozen=True)
class Boundaries:
    """The rule for position-dependent phones, whose `places` in the word come from word_boundary.int."""

    places: Mapping[int, str]
    silence_label: int = 0

    def is_pause(self, phone: int) -> bool:
        """Whether it belongs to no word."""
        return self.places.get(phone) == "nonword"

    def cuts(self, phones: Phones, labels: Phones, is_end: bool) -> list[Cut] | None:
        """A pause, or the phones from a word's beginning to its end."""
        if phones and self.is_pause(phones[0]):
            return [Cut(1, 0, self.silence_label)]
        for count, phone in enumerate(phones, 1):
            place = self.places.get(phone)
            if place not in (("begin", "singleton") if count == 1 else ("internal", "end")):
                raise UtteranceError("its phones do not fit the word boundaries; are they this model's?")
            if place in ("singleton", "end"):
                return [Cut(count, 1, labels[0])] if labels else None
        return None


class Pronunciations:
    """The rule that uses a lexicon. An entry is the label that is read, the word to write, and its phones."""

    def __init__(self, entries: Iterable[Sequence[int]]) -> None:
        self._entries: dict[int, set[tuple[int, Phones]]] = {0: set()}
        for label, word, *phones in entries:
            self._entries.setdefault(label, set()).add((word, tuple(phones)))

    def is_pause(self, phone: int) -> bool:
        """Whether it starts an entry that reads no label."""
        return any(phones[:1] == (phone,) for _, phones in self._entries[0])

    def cuts(self, phones: Phones, labels: Phones, is_end: bool) -> list[Cut] | None:
        """Every entry that fits, of the next label or of none."""
        if not (labels or is_end):
            return None
        cuts = []
        for label in (0, *labels[:1]):
            for word, sounds in sorted(self._entries.get(label, ())):
                if sounds == phones[: len(sounds)] and (sounds or label):
                    cuts.append(Cut(len(sounds), int(label > 0), word))
                elif phones == sounds[: len(phones)] and not is_end:
                    return None
        return cuts


class _Waiting(NamedTuple):
    """`ids` has the transition-ids of each phone; the last may be unfinished."""

    state: int
    ids: tuple[bytes, ...]
    labels: Phones


class WordAligner:
    """Word-aligns lattices. `reorder` says that a self-loop follows the transition out of its state."""

    def __init__(
        self, transitions: Transitions, rule: Rule, reorder: bool = True, partial_word: int = 0
    ) -> None:
        self._transitions, self._rule, self._reorder, self._partial = transitions, rule, reorder, partial_word
        self._split = functools.lru_cache(1 << 14)(self._split_phones)

    def _split_phones(self, data: bytes) -> tuple[tuple[bytes, ...], bool]:
        """Transition-ids phone by phone, and whether the last phone has reached its end."""
        ids, table = np.frombuffer(data, np.int32), self._transitions.table
        moves = np.flatnonzero(~table.is_self_loop[ids]) if self._reorder else np.arange(len(ids))
        ends = table.ends_phone[ids[moves]]
        bounds = [0, *(4 * moves[1:][ends[:-1]]).tolist(), len(data)]
        return tuple(data[a:b] for a, b in itertools.pairwise(bounds) if b > a), bool(ends[-1:].any())

    def _phone(self, ids: bytes) -> int:
        return int(self._transitions.table.phone[int.from_bytes(ids[:4], "little")])

    def _cuts(self, waiting: _Waiting, forcing: bool) -> list[Cut] | None:
        _, ids, labels = waiting
        is_end = waiting.state == END
        whole = ids if is_end and ids and self._split(ids[-1])[1] else ids[:-1]
        cuts = self._rule.cuts(tuple(map(self._phone, whole)), labels, is_end)
        if cuts or not is_end:
            return cuts
        if not forcing:
            return []
        if len(ids) == 1 and not labels and self._rule.is_pause(self._phone(ids[0])):
            return self._rule.cuts((self._phone(ids[0]),), labels, is_end) or []
        return [Cut(len(ids), len(labels), labels[0] if labels else self._partial)]

    def _arcs_from(
        self, start: _Waiting, leaving: list[list[Row]], forcing: bool
    ) -> Iterator[tuple[_Waiting, Cut | None, float, float]]:
        """Read on until the rule decides. Gives what waits, the cut or None at the end, and the costs."""
        unread = [(start, 0.0, 0.0)]
        while unread:
            waiting, graph, acoustic = unread.pop()
            state, ids, labels = waiting
            if state == END and not (ids or labels):
                yield waiting, None, graph, acoustic
            elif (cuts := self._cuts(waiting, forcing)) is not None:
                yield from ((waiting, cut, graph, acoustic) for cut in cuts)
            else:
                for _, target, word, graph_cost, acoustic_cost, more in leaving[state]:
                    joined = ids[:-1] + self._split(b"".join(ids[-1:]) + more)[0]
                    longer = _Waiting(target, joined, (*labels, word) if word else labels)
                    unread.append((longer, graph + graph_cost, acoustic + acoustic_cost))

    def align(self, lattice: Lattice, most_states: float = np.inf) -> tuple[Lattice, bool]:
        """The aligned lattice, and whether its paths end where words do. If none does, they are cut short."""
        if not len(lattice.words):
            raise UtteranceError("its lattice is empty")
        self._transitions.check_ids(lattice.transition_ids)
        leaving: list[list[Row]] = [[] for _ in range(lattice.num_states)]
        for row in lattice.rows():
            leaving[row[0]].append(row)
        aligned = self._aligned(leaving, False, most_states)
        return (aligned, True) if len(aligned.words) else (self._aligned(leaving, True, most_states), False)

    def _aligned(self, leaving: list[list[Row]], forcing: bool, most_states: float) -> Lattice:
        states, rows = [_Waiting(0, (), ())], []
        numbers = {states[0]: 0}
        for source, start in enumerate(states):
            if source > most_states:
                raise UtteranceError("aligning would expand its lattice by more than --max-expand")
            for (state, ids, labels), cut, graph, acoustic in self._arcs_from(start, leaving, forcing):
                if cut is None:
                    rows.append((source, END, 0, graph, acoustic, b""))
                    continue
                rest = _Waiting(state, ids[cut.phones :], labels[cut.labels :])
                if (target := numbers.setdefault(rest, len(states))) == len(states):
                    states.append(rest)
                rows.append((source, target, cut.word, graph, acoustic, b"".join(ids[: cut.phones])))
        if not len((aligned := Lattice.from_rows(0, rows)).words) and forcing:
            raise UtteranceError("its words and phones do not fit the lexicon; is it this graph's?")
        return aligned
