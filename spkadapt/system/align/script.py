"""The graph for flexible forced alignment: a text's tokens, with skips and a garbage model between them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from spkadapt.graph.lang import Lang
from spkadapt.graph.networks import Network
from spkadapt.search.garbage import graph_with_garbage
from spkadapt.search.layout import SearchGraph
from spkadapt.system.directory.system import System
from spkadapt.text.typed_text import LINE_END, Readings, is_tag

PAUSE, OTHER_SPEECH = -1, -2  # In place of a token's number.
_AFTER_DASH = re.compile(r"(?:(?<=\w[\u2014\u2026])|(?<=\w--)|(?<=\w\.\.\.))(?=\W?\w)")
_SENTENCE_END = re.compile(r"[.!?:;\u2026]\W*$")
_LONGEST_MARK = 4  # Words.
# Costs, against log-likelihoods that are scaled by 0.1.
_SILENCE_COST, _GARBAGE_COST = 0.7, 8.0
_UNREAD_COST = 100.0  # Of each token at the end of a text that must be read whole.
_EDGE_COST, _EDGE_COST_BETWEEN_SENTENCES = 8.0, 3.0  # Of leaving the text, and again of coming back to it.


@dataclass(frozen=True)
class Token:
    """A typed word, or several that are one entry, and the ways to say it in the lexicon's words.

    The likeliest of its `readings` is first. `shown` has the punctuation that stands free around it too.
    """

    typed: str
    readings: Readings
    ends_sentence: bool
    shown: str

    @property
    def words(self) -> list[str]:
        """The likeliest reading."""
        return self.readings[0]


class Unit(NamedTuple):
    """What a label of the graph stands for: a word of a token, or neither. Garbage has no `phones`."""

    token: int
    word: str = ""
    phones: tuple[int, ...] = ()


def tokens_of(typed: Iterable[str], lang: Lang) -> list[Token]:
    """The tokens that are spoken. Punctuation that stands alone ends a sentence, and is shown by a word."""
    parts = [part for text in typed for word in text.split() for part in _AFTER_DASH.split(word)]
    entries = lang.entries_of(_with_whole_marks([p for p in parts if p.lower() not in ("<s>", "</s>")]))
    tokens, leading = list[Token](), list[str]()
    at_line_start, in_quotes = True, False
    for entry, readings in zip(entries, lang.readings(entries)):
        part = " ".join(entry)
        if is_tag(part) and " " in part:  # An editor's words in brackets may have been read.
            readings = [*readings, *filter(None, [lang.lexicon_words(part[1:-1].split())])]
        if readings[0]:
            tokens.append(Token(part, readings, bool(_SENTENCE_END.search(part)), " ".join([*leading, part])))
            leading = []
        elif part != LINE_END and (leading or at_line_start or _opens(part, tokens[-1], in_quotes)):
            leading.append(part)
        elif part != LINE_END:
            tokens[-1] = replace(tokens[-1], shown=f"{tokens[-1].shown} {part}")
        if tokens and not readings[0]:
            tokens[-1] = replace(tokens[-1], ends_sentence=True)
        at_line_start = part == LINE_END or not tokens
        in_quotes ^= part.count('"') % 2 == 1
    if tokens and leading:
        tokens[-1] = replace(tokens[-1], shown=" ".join([tokens[-1].shown, *leading]))
    return tokens


def _with_whole_marks(parts: list[str]) -> list[str]:
    """A mark such as `[door slams]` is one part."""
    joined, start = [], 0
    while start < len(parts):
        ends = range(start + 2, min(start + _LONGEST_MARK, len(parts)) + 1) if parts[start][0] in "[{" else ()
        end = next((end for end in ends if is_tag(" ".join(parts[start:end]))), start + 1)
        joined.append(" ".join(parts[start:end]) if end > start + 1 else parts[start])
        start = end
    return joined


def _opens(punctuation: str, before: Token, in_quotes: bool) -> bool:
    """Whether it belongs to the next word, as an opening quote does, or the dash of a new speaker."""
    mark = punctuation[0]
    kind = unicodedata.category(mark)
    if kind == "Pd" or mark == ">":
        return bool(_SENTENCE_END.search(before.shown))
    return kind in ("Ps", "Pi") or mark in "\u00bf\u00a1#" or (mark == '"' and not in_quotes)


def script_graph(
    system: System, tokens: Sequence[Token], window: Sequence[int], skip_cost: float | None, ends_text: bool
) -> tuple[SearchGraph, list[Unit]]:
    """The graph of a `window` of the tokens, and the unit of each label.

    Between any two tokens the reader may pause, say something else, and then leave out tokens at
    `skip_cost` each; with None, only pause. A path may stop anywhere; if it `ends_text`, that counts as
    leaving out the rest.
    """
    lang, silence = system.lang, system.lang.optional_silence
    network = Network(system.acoustics.tree, system.acoustics.model.transitions, silence)
    units, pause, other_speech = [Unit(PAUSE), Unit(PAUSE, "", (silence,)), Unit(OTHER_SPEECH)], 1, 2

    def add_word(source: int, token: int, word: str) -> int:
        target, number = network.new_state(), lang.find_word(word)
        pronunciations = lang.lexicon.pronunciations(number, silence) if number else []
        for phones in pronunciations:
            network.add(source, target, phones, len(units))
            units.append(Unit(token, word, phones))
        if not pronunciations:
            network.add_garbage(network.after_break(source), target, len(units))
            units.append(Unit(token, word))
        network.add(target, target, [silence], pause, _SILENCE_COST)
        return target

    state, skipping = 0, None
    network.add(state, state, [silence], pause, _SILENCE_COST)
    end = window[-1] + 1 if window else len(tokens)
    for place in [*window, end]:
        if skip_cost is None:
            network.finals[state] = _UNREAD_COST * (len(tokens) - place) * ends_text
            for word in tokens[place].words if place < end else ():
                state = add_word(state, place, word)
            continue
        is_between_sentences = not place or tokens[place - 1].ends_sentence or place == len(tokens)
        edge = _EDGE_COST_BETWEEN_SENTENCES if is_between_sentences else _EDGE_COST
        away, aside, paused, lane = network.after_break(state, edge), *(network.new_state() for _ in range(3))
        network.add_garbage(away, aside, other_speech, _GARBAGE_COST)
        network.add(aside, paused, [silence], pause, _SILENCE_COST)
        network.add_garbage(network.after_break(paused), aside, other_speech)
        network.add(aside, lane)
        network.add(away, lane)
        network.add(lane, state, cost=edge)
        if skipping is not None:
            network.add(skipping, lane, cost=skip_cost)
        network.finals[state] = 2 * edge * (ends_text and place < len(tokens))
        network.finals[aside] = network.finals[paused] = edge * ends_text
        skipping = lane
        for word in tokens[place].words if place < end else ():
            state = add_word(state, place, word)
    return graph_with_garbage(network), units
