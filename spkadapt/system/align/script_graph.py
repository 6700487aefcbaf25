"""The graph for flexible forced alignment: a text's tokens, with skips and a garbage model between them."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from spkadapt.graph.lexicon_index import Costs
from spkadapt.graph.networks import Network
from spkadapt.search.garbage import graph_with_garbage
from spkadapt.search.layout import SearchGraph
from spkadapt.system.align.script import Token
from spkadapt.system.directory.system import System
from spkadapt.text.typed_text import is_cut_off, is_tag

PAUSE, OTHER_SPEECH = -1, -2  # In place of a token's number.
_PUNCTUATION = ",.;:!?\"'\u2026\u201c\u201d\u2014"
_FILLER = re.compile(r"u+h+m*|u+m{2,}|e+rm+|h+m+|m+h+m+|m{3,}|e+u+h+|heu|\u00e4+h+m*|e+h+m+")
_ENGLISH_FILLER = re.compile(r"um|er+|a+h+|e+h+|mm")  # In other languages these are words.
# Costs, against scaled log-likelihoods.
_SILENCE_COST, _GARBAGE_COST = 0.7, 8.0
_UNREAD_COST = 100.0  # Of each token at the end of a text that must be read whole.
_EDGE_COST, _EDGE_COST_BETWEEN_SENTENCES = 8.0, 3.0  # Of leaving the text, and again of coming back to it.
_COST_OF_REACH = 8.0  # Of skipping as many tokens as a search reaches.
_READING_COST = 1.0  # Of any but a token's likeliest.
_OPTIONAL_COST = 3.0  # Of a filler's or a mark's sound, which must be more than the edge of a neighbour.
_POOR_GUESS_COST = 6.0  # Of garbage in place of a guessed pronunciation.


class Effort(NamedTuple):
    """A beam, how many tokens a reader may skip within it, and whether they may say something else."""

    beam: float
    reach: int
    allows_asides: bool = True


FORCED = Effort(2000.0, 0, allows_asides=False)


class Unit(NamedTuple):
    """What a label of the graph stands for: a word of a token, or neither.

    Garbage has no `phones`. A token that `is_absent` has no sound, and takes no time.
    """

    token: int
    word: str = ""
    phones: tuple[int, ...] = ()
    is_absent: bool = False

    @property
    def size(self) -> int:
        """The phones that it has in an alignment."""
        return 0 if self.is_absent else len(self.phones) or 1


def is_mark(word: str) -> bool:
    """Whether it stands for a sound that has no pronunciation, as `{LG}`, `[noise]` and `wa-` do."""
    return is_tag(word.strip(_PUNCTUATION)) or is_cut_off(word)


def is_optional(token: Token, language: str) -> bool:
    """Whether it is a mark or a filler, which transcribers also write where little or nothing is heard."""
    plain = token.typed.strip(_PUNCTUATION).lower()
    is_filler = _FILLER.fullmatch(plain) or (language == "en" and _ENGLISH_FILLER.fullmatch(plain))
    return is_mark(token.typed) or bool(is_filler)


class _Builder:
    """A network, and the unit of each of its labels."""

    def __init__(self, system: System) -> None:
        self._lang, self._silence = system.lang, system.lang.optional_silence
        self.network = Network(system.acoustics.tree, system.acoustics.model.transitions, self._silence)
        self.units = [Unit(PAUSE)]
        self._pause, self._other_speech = map(
            self._label, (Unit(PAUSE, "", (self._silence,)), Unit(OTHER_SPEECH))
        )
        self._add_pause(0, 0)

    def _label(self, unit: Unit) -> int:
        self.units.append(unit)
        return len(self.units) - 1

    def _add_pause(self, source: int, target: int, before: str = "", after: str = "") -> None:
        """Between two words, it costs what a dictionary's probabilities say of their likeliest forms."""
        cost = _SILENCE_COST
        if self._lang.lexicon.has_pause_probabilities:
            first, second = (min(self._costs(word).values(), default=None) for word in (before, after))
            cost = max(
                (first.paused - first.joined if first else cost) + (second.after_pause if second else 0), 0
            )
        self.network.add(source, target, [self._silence], self._pause, cost)

    def _costs(self, word: str) -> dict[tuple[int, ...], Costs]:
        number = self._lang.find_word(word)
        return self._lang.lexicon.costs(number, self._silence) if number else {}

    def _add_garbage(self, source: int, target: int, unit: Unit, cost: float) -> None:
        self.network.add_garbage(self.network.after_break(source), target, self._label(unit), cost)

    def _add_word(self, source: int, target: int, place: int, word: str, cost: float) -> None:
        pronunciations = self._costs(word)
        for phones, costs in pronunciations.items():
            rarity = costs.joined - min(pronunciations.values()).joined
            self.network.add(source, target, phones, self._label(Unit(place, word, phones)), cost + rarity)
        if not pronunciations or self._lang.is_guessed(word):
            extra = _POOR_GUESS_COST if pronunciations else 0.0
            self._add_garbage(source, target, Unit(place, word), cost + extra)

    def add_token(self, source: int, place: int, token: Token, following: str) -> int:
        """Add its readings, and a pause before the `following` word. Returns the state that they end in."""
        network, target, cost = self.network, self.network.new_state(), 0.0
        if is_optional(token, self._lang.language):
            network.add(source, target, (), self._label(Unit(place, is_absent=True)))
            cost = _OPTIONAL_COST
        for rank, words in enumerate(token.readings):
            if is_mark(token.typed) and not rank:
                self._add_garbage(source, target, Unit(place, token.typed), cost)
                continue
            state = source
            for word, after in itertools.pairwise(words):
                self._add_word(state, state := network.new_state(), place, word, 0.0)
                self._add_pause(state, state, word, after)
            self._add_word(state, target, place, words[-1], cost + (_READING_COST if rank else 0.0))
        self._add_pause(target, target, token.words[-1], following)
        return target

    def add_departure(self, state: int, edge_cost: float, final_cost: float) -> int:
        """Let the reader leave the text, say something else, and come back through the state returned."""
        network = self.network
        away = network.after_break(state, edge_cost)
        aside, paused, lane = (network.new_state() for _ in range(3))
        network.add_garbage(away, aside, self._other_speech, _GARBAGE_COST)
        self._add_pause(aside, paused)
        network.add_garbage(network.after_break(paused), aside, self._other_speech)
        network.add(aside, lane)
        network.add(away, lane)
        network.add(lane, state, cost=edge_cost)
        network.finals[aside] = network.finals[paused] = final_cost
        return lane


def script_graph(
    system: System, tokens: Sequence[Token], window: Sequence[int], effort: Effort, ends_text: bool
) -> tuple[SearchGraph, list[Unit]]:
    """The graph of a `window` of the tokens, and the unit of each label.

    Between any two tokens the reader may pause and, as `effort` allows, say something else and then leave out
    tokens. A path may stop anywhere; if it `ends_text`, that counts as leaving out the rest.
    """
    builder, state, skipping = _Builder(system), 0, None
    network, end = builder.network, window[-1] + 1 if window else len(tokens)
    for place in [*window, end]:
        is_between_sentences = not place or tokens[place - 1].ends_sentence or place == len(tokens)
        edge = _EDGE_COST_BETWEEN_SENTENCES if is_between_sentences else _EDGE_COST
        if effort.reach:
            lane = builder.add_departure(state, edge, edge * ends_text)
            if skipping is not None:
                network.add(skipping, lane, cost=_COST_OF_REACH / effort.reach)
            network.finals[state] = 2 * edge * (ends_text and place < len(tokens))
            skipping = lane
        else:
            network.finals[state] = _UNREAD_COST * (end - place) * ends_text
            if effort.allows_asides:
                builder.add_departure(state, edge, edge + network.finals[state])
        if place < end:
            following = tokens[place + 1].words[0] if place + 1 < len(tokens) else ""
            state = builder.add_token(state, place, tokens[place], following)
    return graph_with_garbage(network), builder.units
