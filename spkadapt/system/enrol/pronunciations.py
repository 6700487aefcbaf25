"""Pronunciation learning: how one speaker says a word that is new, or that they say their own way.

The phones that the frames fit best differ from the word's by some edits. Each subset of those edits is a
candidate, and the word is aligned to all of them between its neighbours, at a cost for each edit.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import kaldialign
import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.core.arrays import F32, I32
from spkadapt.core.errors import UtteranceError
from spkadapt.graph.lang import Lang
from spkadapt.graph.lexicon import Pronunciation, mark_positions
from spkadapt.graph.networks import Network
from spkadapt.model.scoring import Tabulated
from spkadapt.search.align import align
from spkadapt.search.layout import SearchGraph
from spkadapt.search.paths import BestPath
from spkadapt.search.timing import word_frames
from spkadapt.system.directory.system import System
from spkadapt.system.recognise.goodness import Likelihoods

Phones = tuple[str, ...]
Tallies = dict[str, dict[str, int]]  # By word and by phones joined with spaces, how often it was said so.
_EDIT_COST, _KNOWN_EDIT_COST = 1.5, 3.0  # From a guess, and from the lexicon.
_MOST_EDITS, _LEAST_FRAMES = 7, 3
_SUSPECT = 0.3  # The score under which a known word may have been said another way.
_LEAST_PHONES = 3  # Of a known word. Shorter ones vary in everybody's speech.
_REPEATS = 2  # So often, a known word must have been said the same way.
_MOST_VARIANTS, _MOST_WORDS = 3, 1000
_WORDS_AT_ONCE = 100  # Their likelihoods are held in memory.
_GAP = "*"


def learnt_entries(tallies: Tallies, lang: Lang) -> list[Pronunciation]:
    """The pronunciations that count: any of a new word, and a known word's once it has been repeated."""
    known = set(map(lang.plain_phone, lang.topology.hmm_of))
    return [
        Pronunciation(word, tuple(phones.split()))
        for word, variants in tallies.items()
        for phones, count in variants.items()
        if (count >= _REPEATS or _is_new(word, lang)) and phones.split() and known.issuperset(phones.split())
    ]


def _is_new(word: str, lang: Lang) -> bool:
    return not lang.find_word(word) or lang.is_guessed(word)


class PronunciationLearner:
    """Takes one speaker's aligned utterances, and adds to their `earlier` tallies."""

    def __init__(self, system: System, earlier: Tallies) -> None:
        self._system, self._lang, self._transitions = system, system.lang, system.acoustics.model.transitions
        self._tallies = {word: dict(variants) for word, variants in earlier.items()}
        triples = self._transitions.triples
        self._phone_of_pdf = np.zeros(self._transitions.num_pdfs, np.int32)
        self._phone_of_pdf[triples[:, 2]] = triples[:, 0]

    @property
    def tallies(self) -> Tallies:
        """The commonest variants, of the words that were said most often. Of equals, the latest stay."""
        words = sorted(self._tallies.items(), key=lambda item: max(item[1].values(), default=0))
        return {
            word: dict(sorted(variants.items(), key=lambda item: item[1])[-_MOST_VARIANTS:])
            for word, variants in words[-_MOST_WORDS:]
        }

    def add(self, adapted: Adapted, features: F32, path: BestPath) -> None:
        """Take an utterance's features (frames x dim), which `path` aligns to its transcript."""
        try:
            spans = word_frames(self._lang, self._transitions, path.alignment, path.words.tolist())
        except UtteranceError:
            return
        words = self._lang.words.spell(path.words.tolist())
        for first in range(0, len(words), _WORDS_AT_ONCE):
            last = min(first + _WORDS_AT_ONCE, len(words))
            start, end = (
                spans[first - 1][0] if first else 0,
                spans[last][1] if spans[last:] else len(features),
            )
            table = adapted.gmm.log_likelihoods(adapted.features(features[start:end]))
            within = [(a - start, b - start) for a, b in spans[first:last]]
            self._add_words(words[first:last], within, path.alignment[start:end], table)

    def _add_words(self, words: list[str], spans: list[tuple[int, int]], alignment: I32, table: F32) -> None:
        """`table` (frames x pdfs) has the log-likelihoods."""
        lang = self._lang
        scores = Likelihoods(table, lang, self._transitions).word_scores(alignment, spans)
        phones, bounds = self._transitions.split_phones(alignment)
        for word, span, score in zip(words, spans, scores):
            first, last = bounds.searchsorted(span).tolist()
            is_new, said = lang.is_guessed(word), phones[first:last].tolist()
            is_spoken = set(said).isdisjoint(lang.silence_phones) and not word.startswith("{")
            is_suspect = word in self._tallies or (score < _SUSPECT and len(said) >= _LEAST_PHONES)
            if not (is_spoken and (is_new or is_suspect)):
                continue
            listed, before, after = (
                tuple(map(lang.plain_phone, said)),
                max(first - 1, 0),
                min(last + 1, len(phones)),
            )
            costs = self._candidates(
                word, listed, table[slice(*span)], _EDIT_COST if is_new else _KNOWN_EDIT_COST
            )
            neighbours = phones[before:first].tolist(), phones[last:after].tolist()
            best = self._likeliest(costs, *neighbours, table[bounds[before] : bounds[after]]) or listed
            if is_new or best not in self._in_lexicon(word):
                variants = self._tallies.setdefault(word, {})
                variants[" ".join(best)] = variants.get(" ".join(best), 0) + 1

    def _in_lexicon(self, word: str) -> set[Phones]:
        lang = self._lang
        ways = lang.lexicon.pronunciations(lang.words.ids[word], lang.optional_silence)
        return {tuple(map(lang.plain_phone, phones)) for phones in ways}

    def _candidates(self, word: str, listed: Phones, table: F32, edit_cost: float) -> dict[Phones, float]:
        """A variant that the speaker has used before costs as much as one edit."""
        lang = self._lang
        best = (
            phone
            for phone in self._phone_of_pdf[table.argmax(axis=1)].tolist()
            if phone not in lang.silence_phones
        )
        runs = itertools.groupby(map(lang.plain_phone, best))
        lasting = (phone for phone, run in runs if len(list(run)) >= _LEAST_FRAMES)
        fitting = [phone for phone, _ in itertools.groupby(lasting)]
        costs = dict[Phones, float]()
        for phones, edits in _between(listed, fitting):
            costs[phones] = min(costs.get(phones, np.inf), edits * edit_cost)
        for variant in (tuple(phones.split()) for phones in self._tallies.get(word, ())):
            costs[variant] = min(costs.get(variant, np.inf), edit_cost) - edit_cost / 2
        return {phones: cost for phones, cost in costs.items() if 2 * len(phones) >= len(listed)}

    def _likeliest(
        self, costs: Mapping[Phones, float], before: Sequence[int], after: Sequence[int], table: F32
    ) -> Phones | None:
        system, ids, candidates = self._system, self._lang.phones.ids, list(costs)
        network = Network(system.acoustics.tree, self._transitions, self._lang.optional_silence)
        network.add(0, start := network.new_state(), before)
        network.add(end := network.new_state(), final := network.new_state(), after)
        network.finals[final] = 0.0
        for label, phones in enumerate(candidates, 1):
            marked = mark_positions(Pronunciation("", phones)).phones
            numbers = [ids.get(placed) or ids.get(plain, 0) for placed, plain in zip(marked, phones)]
            if all(numbers):
                network.add(start, end, numbers, label, costs[phones])
        try:
            graph = SearchGraph(network.compile(), self._transitions)
            path = align(graph, Tabulated(table.shape[1]), table, system.alignment)
        except UtteranceError:
            return None
        return candidates[path.words[0] - 1]


def _between(listed: Phones, fitting: Sequence[str]) -> Iterator[tuple[Phones, int]]:
    """The pronunciations on the way from one to the other, each with its number of edits."""
    pairs = kaldialign.align(list(listed), list(fitting), _GAP)
    edits = [place for place, (old, new) in enumerate(pairs) if old != new]
    # Too many to combine freely are taken together, in groups of neighbours.
    groups = [set(group.tolist()) for group in np.array_split(edits, min(len(edits), _MOST_EDITS) or 1)]
    for taken in itertools.product((False, True), repeat=len(groups)):
        made = set[int]().union(*itertools.compress(groups, taken))
        phones = (pair[place in made] for place, pair in enumerate(pairs))
        yield tuple(phone for phone in phones if phone != _GAP), len(made)
