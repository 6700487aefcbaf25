"""Adding words or pronunciations to a lang directory. Its words keep their ids, so its graphs still fit."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from spkadapt.core.arrays import Array
from spkadapt.core.errors import require
from spkadapt.core.parallel import once
from spkadapt.graph.lang import Lang, plain_name
from spkadapt.graph.lexicon import Pronunciation, is_phone, mark_positions, read_lexicon
from spkadapt.graph.lexicon_index import LexiconIndex
from spkadapt.io.files.streams import Location
from spkadapt.io.fst.transducer import ILABEL, OLABEL, TARGET, WEIGHT, Fst
from spkadapt.io.kaldi.symbols import Symbols, fold

Row = tuple[int, int, int, int, float]
_EITHER = math.log(2)  # The cost of silence after a new word, and of none.


def read_extra_words(location: Location, lang: Lang) -> list[Pronunciation]:
    """A dictionary in the lang's phones, whatever its letter case, and without stress if they have none."""
    names = sorted({plain_name(name) for name in lang.phones.ids if is_phone(name)})
    by_folded = {fold(name): name for name in names}

    def in_model(word: str, phone: str) -> str:
        forms = phone, plain_name(phone), plain_name(phone).rstrip("012")
        matches = [form if form in names else by_folded.get(fold(form)) for form in forms]
        require(
            any(matches),
            f"{location}: '{word}' has the phone '{phone}', which the model lacks; "
            f"put a tab after an entry of several words, and keep to the model's phones: {' '.join(names)}",
        )
        return next(filter(None, matches))

    entries = read_lexicon(location)
    return [replace(e, phones=tuple(in_model(e.word, phone) for phone in e.phones)) for e in entries]


class ExtendedLang(Lang):
    """`base` and some `entries`, in memory. A word that it has already, in any case, gains a pronunciation.

    `listed` holds the ids of the entries' words, and `compounds` those entries that are of several words.
    """

    def __init__(self, base: Lang, entries: list[Pronunciation]) -> None:
        super().__init__(base.directory)
        self._base, self.entries = base, entries
        ids, first = dict(base.words.ids), max(base.words.names) + 1
        new: dict[str, int] = {}
        self.pronunciation_costs: dict[tuple[int, tuple[int, ...]], float] = {}
        for entry in entries:
            word = base.find_word(entry.word) or new.get(fold(entry.word))
            if not word:
                word = ids[entry.word] = new[fold(entry.word)] = first + len(new)
            placed = zip(entry.phones, mark_positions(entry).phones)
            phones = tuple(base.phones.ids.get(marked) or base.phones.ids[plain] for plain, marked in placed)
            self.pronunciation_costs[word, phones] = -math.log(entry.probability)
        self.listed = sorted({word for word, _ in self.pronunciation_costs})
        self.words = Symbols(ids)
        self.compounds = {fold(entry.word) for entry in entries if "_" in entry.word}
        # A mark for each pronunciation, and one for the silence after them, keeps L determinisable.
        self._marks = [
            max(base.phones.names) + 1 + place for place in range(len(self.pronunciation_costs) + 1)
        ]
        self.phones = Symbols(base.phones.ids | {f"#extra{mark}": mark for mark in self._marks})
        self.disambiguators = [*base.disambiguators, *self._marks]

    def lexicon_words(self, typed: Iterable[str]) -> list[str]:
        """As in any lang, but an extra entry of several words stands for them wherever they are typed."""
        groups = self.entries_of(list(typed))
        return super().lexicon_words("_".join(group) if group[1:] else group[0] for group in groups)

    def is_guessed(self, word: str) -> bool:
        """As in `base`."""
        return self._base.is_guessed(word)

    @once
    def language(self) -> str:
        """That of `base`."""
        return self._base.language

    @once
    def lexicon(self) -> LexiconIndex:
        """The transducer L, ready for look-up by word."""
        return LexiconIndex(self._extended(self._base.lexicon.fst, False))

    def read_marked_lexicon(self) -> Fst:
        """L with disambiguation symbols."""
        return self._extended(self._base.read_marked_lexicon(), True)

    def _extended(self, fst: Fst, marked: bool) -> Fst:
        starts = np.unique(fst.sources[fst.olabels > 0]).tolist()
        ends = [state for state in starts if np.isfinite(fst.finals[state])]
        require(ends, f"{self.directory}: words cannot be added to a lexicon transducer of this shape")
        pause, unused = len(fst.finals), len(fst.finals) + 2
        rows: list[Row] = [(pause, pause + 1 if marked else ends[0], self.optional_silence, 0, 0.0)]
        rows += [(pause + 1, ends[0], self._marks[-1], 0, 0.0)] if marked else []
        for ((word, phones), cost), mark in zip(self.pronunciation_costs.items(), self._marks):
            if phones in self._base.lexicon.pronunciations(word, self.optional_silence):
                continue
            *leading, last = (*phones, mark) if marked else phones
            states = starts
            for phone in leading:
                rows += [(state, unused, phone, word, cost) for state in states]
                states, word, cost, unused = [unused], 0, 0.0, unused + 1
            rows += [(s, end, last, word, cost + _EITHER) for s in states for end in (ends[0], pause)]
        return with_arcs(fst, np.array(rows).T, unused - len(fst.finals))


def with_arcs(fst: Fst, columns: Array, new_states: int = 0) -> Fst:
    """A transducer with more arcs, and more states that are not final.

    `columns` (5 x arcs) are sources, targets, input labels, output labels and weights.
    """
    sources, targets, ilabels, olabels, weights = columns[:, np.argsort(columns[0], kind="stable")]
    rows = np.empty((len(sources), 4), np.int32)
    rows[:, TARGET], rows[:, ILABEL], rows[:, OLABEL] = targets, ilabels, olabels
    rows.view(np.float32)[:, WEIGHT] = weights
    # The old arcs may be many millions, so they are copied once, and not sorted again.
    offsets = np.pad(fst.offsets, (0, new_states), "edge")
    arcs = np.insert(fst.arcs, offsets[sources.astype(np.int64) + 1], rows, axis=0)
    offsets += sources.searchsorted(np.arange(len(offsets)))
    return Fst(fst.start, np.pad(fst.finals, (0, new_states), constant_values=np.inf), offsets, arcs)
