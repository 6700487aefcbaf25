"""Phrase grammars, which restrict recognition to given phrases, as for voice commands.

The templates become one acceptor of words, whose size is that of their text and not of all their sentences.
It gives the decoder its network, and afterwards parses the decoded words into phrases and slots.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spkadapt.core.errors import require
from spkadapt.graph.lang import Lang
from spkadapt.graph.networks import Network
from spkadapt.graph.ngrams import Ngrams
from spkadapt.text import templates
from spkadapt.text.sentence_files import Template
from spkadapt.text.templates import Choice, Node, Series, Slot, Value, Valued, Words

MOST_WORDS = 400_000  # In all the phrases. Each takes about 6 kB while the graph is built.
_EXAMPLES = 8
_SILENCE_COST, _PHRASE_COST, _GARBAGE_COST = 0.7, 2.0, 6.0
_RAREST = 1e-4  # No phrase is less likely than this share of the likeliest, whatever a language model says.
_READINGS = 4  # Of a number in a range.
_START, _END, _NO_WORD = 0, 1, 0
_OPEN = "open"
# What a path passes: typed text, the start of a slot or of a value, its end, or the end of a template.
_Mark = Words | str | Slot | Valued | Template | None


class _Edge(NamedTuple):
    target: int
    mark: _Mark
    cost: float


class Phrase(NamedTuple):
    """What some decoded words were: their typed text, their number, and any intent and slots."""

    typed: str
    length: int
    intent: str | None
    slots: dict[str, Value]


def spoken_words(text: str, lang: Lang) -> list[str]:
    """The lexicon's words for a phrase or a part of one."""
    return [word for word in lang.lexicon_words(text.split()) if word.lower() not in ("<s>", "</s>")]


def template_costs(listed: Sequence[Template], lang: Lang, model: Ngrams | None) -> list[float]:
    """The negative log-probability of each of a template's sentences, among those of all.

    They are equal, or else in a language model's proportions for each template's first sentence.
    """
    counts = np.array([math.log(templates.sentence_count(template.node)) for template in listed])
    logs = np.zeros(len(listed))
    if model:
        firsts = (spoken_words(templates.first_sentence(template.node), lang) for template in listed)
        sentences = (
            [model.words.ids["<s>"], *lang.word_ids(words), model.words.ids["</s>"]] for words in firsts
        )
        logs = np.array(
            [sum(model.log_probability(s[:end]) for end in range(2, len(s) + 1)) for s in sentences]
        )
        logs = np.maximum(math.log(10) * (logs - logs.max()), math.log(_RAREST))
    return (np.logaddexp.reduce(logs + counts) - logs).tolist()


class PhraseGrammar:
    """The acceptor of some templates, which `name` holds. Of two with the same words, the first stands."""

    def __init__(self, listed: Sequence[Template], lang: Lang, model: Ngrams | None, name: str) -> None:
        require(listed, f"{name} holds no phrases; write one on each line")
        self._lang, self._name, self._size = lang, name, 0
        self._edges: list[dict[int, list[_Edge]]] = [{}, {}]  # By state and word.
        self._branches: dict[tuple[int, int], int] = {}
        self._unknown: dict[str, int] = {}
        costs = template_costs(listed, lang, model)
        self._least_cost = min(costs)
        for template, cost in zip(listed, costs):
            self._line = template.line
            if isinstance(template.node, Words):
                self._add_words(_START, _END, template.node, template, cost - self._least_cost)
            else:
                self._add(_START, end := self._new_state(), template.node)
                self._link(end, _END, _NO_WORD, template, cost - self._least_cost)
        named = ", ".join(f"'{word}' (line {line})" for word, line in list(self._unknown.items())[:_EXAMPLES])
        require(
            not self._unknown,
            f"{name} has {len(self._unknown)} word(s) that the lexicon lacks, and that cannot be guessed: "
            f"{named}; give their pronunciations with --lexicon, or spell them as words that sound the same",
        )
        require(self._size, f"{name} holds no phrases; write one on each line")
        del self._lang, self._branches

    def _new_state(self) -> int:
        self._edges.append({})
        return len(self._edges) - 1

    def _link(self, source: int, target: int, word: int, mark: _Mark = None, cost: float = 0.0) -> None:
        edges = self._edges[source].setdefault(word, [])
        if not (word and any(edge.target == target for edge in edges)):
            edges.append(_Edge(target, mark, cost))

    def _add(self, source: int, target: int, node: Node) -> None:
        match node:
            case Words():
                self._add_words(source, target, node, node)
            case Choice(options):
                for option in options:
                    self._add(source, target, option)
            case Series(items):
                states = [source, *(self._new_state() for _ in items[1:]), target]
                for item, before, after in zip(items or [Words("")], states, states[1:]):
                    self._add(before, after, item)
            case Valued(Words() as words):
                self._add_words(source, target, words, node, readings=_READINGS)
            case Valued(item) | Slot(item):
                self._link(source, first := self._new_state(), _NO_WORD, _OPEN)
                self._add(first, last := self._new_state(), item)
                self._link(last, target, _NO_WORD, node)

    def _add_words(
        self, source: int, target: int, typed: Words, mark: _Mark, cost: float = 0.0, readings: int = 1
    ) -> None:
        """Paths that start alike share their states, and the last edge has the mark."""
        lang, ways = self._lang, [spoken_words(typed.text, self._lang)]
        if readings > 1 and typed.text.lstrip("-").isdigit():
            ways += _as_amounts(typed.text, lang)[1:readings]
        for words in ways:
            ids, state = [lang.find_word(word) or 0 for word in words], source
            if not all(ids):
                self._unknown = {w: self._line for w, n in zip(words, ids) if not n} | self._unknown
                continue
            self._size += len(ids)
            require(
                self._size <= MOST_WORDS,
                f"{self._name} passes the limit of {MOST_WORDS} words at line {self._line}; "
                "make a language model of so much text with make-lm, and give that as --lm",
            )
            for word in ids[:-1]:
                if (state, word) not in self._branches:
                    self._branches[state, word] = self._new_state()
                    self._link(state, self._branches[state, word], word)
                state = self._branches[state, word]
            self._link(state, target, ids[-1] if ids else _NO_WORD, mark, cost)

    def _closure(self, state: int) -> Iterator[tuple[int, tuple[_Mark, ...]]]:
        """The states that follow without a word, with the marks on the first way to each."""
        waiting: list[tuple[int, tuple[_Mark, ...]]] = [(state, ())]
        seen = set()
        while waiting:
            state, marks = waiting.pop()
            if state not in seen:
                seen.add(state)
                yield state, marks
                edges = self._edges[state].get(_NO_WORD, [])
                waiting += [(edge.target, (*marks, edge.mark)) for edge in reversed(edges)]

    def add_to(self, network: Network, lang: Lang) -> None:
        """Make an empty network one of any number of phrases, with pauses and other speech between them."""
        silence, root, paused = lang.optional_silence, network.new_state(), network.new_state()
        aside = network.after_break(0, _GARBAGE_COST)
        network.finals[0] = 0.0
        network.add(0, 0, [silence], cost=_SILENCE_COST)
        network.add(0, root, cost=_PHRASE_COST + self._least_cost)
        network.add_garbage(aside, after := network.new_state())
        network.add(after, 0)
        network.add(after, paused, [silence], cost=_SILENCE_COST)
        network.add(network.after_break(paused), aside)
        words = {word for edges in self._edges for word in edges if word}
        pronunciations = {word: lang.lexicon.pronunciations(word, silence) for word in words}
        # A word arrives at one state, and the next leaves from another, after any pause.
        arrivals, departures, waiting = {_END: 0}, {_END: 0}, list[int]()

        def departure(state: int) -> int:
            if state not in departures:
                departures[state] = network.new_state()
                waiting.append(state)
            return departures[state]

        def arrival(state: int) -> int:
            if state not in arrivals:
                arrivals[state] = network.new_state()
                network.add_optional_pause(arrivals[state], departure(state), _SILENCE_COST)
            return arrivals[state]

        def add_words(source: int, state: int) -> None:
            for word, edges in self._edges[state].items():
                for edge, phones in itertools.product(edges, pronunciations.get(word, ())):
                    network.add(source, arrival(edge.target), phones, word, edge.cost)

        for state, _ in self._closure(_START):  # So no phrase is empty.
            add_words(root, state)
        while waiting:
            add_words(departures[state := waiting.pop()], state)
            for edge in self._edges[state].get(_NO_WORD, ()):
                network.add(departures[state], departure(edge.target), cost=edge.cost)

    def _starting(self, words: Sequence[int], start: int) -> Iterator[Phrase]:
        """The phrases that start at this word, one of each length."""
        active = dict(self._closure(_START))
        for length, word in enumerate(words[start:], 1):
            reached: dict[int, tuple[_Mark, ...]] = {}
            for state, marks in active.items():
                for edge in self._edges[state].get(word, ()):
                    for target, more in self._closure(edge.target):
                        reached.setdefault(target, (*marks, edge.mark, *more))
            if _END in reached:
                yield _phrase(reached[_END], length)
            if not (active := reached):
                return

    def parse(self, words: Sequence[int]) -> list[Phrase]:
        """The fewest phrases that make up these words, or as many of the first as can be."""
        best: dict[int, tuple[int, Phrase | None]] = {0: (0, None)}  # By end: how many phrases, and the last.
        for start in range(len(words)):
            for phrase in self._starting(words, start) if start in best else ():
                if best[start][0] + 1 < best.get(start + phrase.length, (math.inf,))[0]:
                    best[start + phrase.length] = best[start][0] + 1, phrase
        phrases, end = [], max(best)
        while last := best[end][1]:
            phrases.append(last)
            end -= last.length
        return phrases[::-1]


def _as_amounts(number: str, lang: Lang) -> list[list[str]]:
    """The ways to say a number as an amount, and not as a year, a date or digits."""
    first, *others = lang.readings([[number]])[0]
    return [first, *(words for words in others if set(first[1:]) <= set(words) and len(first) > 1)]


def _phrase(marks: Sequence[_Mark], length: int) -> Phrase:
    typed, values, starts = list[str](), list[Value](), list[int]()
    slots, intent = dict[str, Value](), None
    for mark in marks:
        match mark:
            case Template(_, Words(text)) | Words(text):
                typed.append(text)
                values.append(text)
            case Valued(Words(text), value):
                typed.append(text)
                values.append(value)
            case Valued(_, value):
                values[starts.pop() :] = [value]
            case Slot(_, name):
                parts = [part for part in values[starts.pop() :] if str(part).strip()]
                if parts:
                    is_text = len(parts) > 1 or isinstance(parts[0], str)
                    slots[name] = _spaced(map(str, parts)) if is_text else parts[0]
            case str():
                starts.append(len(values))
        intent = mark.intent if isinstance(mark, Template) else intent
    return Phrase(_spaced(typed), length, intent, slots)


def _spaced(parts: Iterable[str]) -> str:
    return " ".join(" ".join(parts).split())
