"""Sentence templates, in the syntax of Rhasspy and of Home Assistant. docs/voice-control.md describes it."""

import itertools
import math
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from spkadapt.core.errors import InputError, require

Value = str | int | float | bool
_TOKEN = re.compile(r"\s+|[()\[\]|;]|\{[^{}]*\}|<[^<>\s]+>|[{}]|<?[^\s()\[\]|;{}<]+|<")
_RANGE = re.compile(r"(-?\d{1,9})\.\.(-?\d{1,9})(?:,(\d{1,9}))?")
_SUBSTITUTION = re.compile(r"(\D*?|.*\D):(\S*)|(\d+):(\D\S*)")
_CLOSING = {"(": ")", "[": "]"}
_MOST_NUMBERS, _MOST_SPELLINGS, _MOST_PERMUTED, _DEEPEST = 10_001, 1000, 4, 40


class Words(NamedTuple):
    """Text as it was typed."""

    text: str


class Series(NamedTuple):
    """One item after another."""

    items: tuple["Node", ...]


class Choice(NamedTuple):
    """Any one of some options."""

    options: tuple["Node", ...]


class Valued(NamedTuple):
    """An item that stands for `value` in a slot."""

    item: "Node"
    value: Value


class Slot(NamedTuple):
    """An item whose value is reported under a name."""

    item: "Node"
    name: str


Node = Words | Series | Choice | Valued | Slot
NOTHING = Series(())
Definitions = Callable[[str], Node | None]  # Gives the rule or list of a name.


def numbers(first: int, last: int, step: int = 1) -> Choice:
    """The whole numbers of a range, both ends included."""
    require(first <= last and step > 0, f"the range {first}..{last} must rise")
    values = range(first, last + 1, step)
    require(len(values) <= _MOST_NUMBERS, f"the range {first}..{last} has over {_MOST_NUMBERS} numbers")
    return Choice(tuple(Valued(Words(str(value)), value) for value in values))


def sentence_count(node: Node) -> int:
    """How many sentences a template stands for."""
    match node:
        case Series(items):
            return math.prod(map(sentence_count, items))
        case Choice(options):
            return sum(map(sentence_count, options))
        case Valued(item) | Slot(item):
            return sentence_count(item)
    return 1


def texts(node: Node) -> Iterator[str]:
    """The text of each of its `Words`."""
    match node:
        case Words(text):
            yield text
        case Series(parts) | Choice(parts):
            for part in parts:
                yield from texts(part)
        case Valued(item) | Slot(item):
            yield from texts(item)


def first_sentence(node: Node) -> str:
    """The sentence that takes the first of every choice."""
    match node:
        case Series(items):
            return " ".join(map(first_sentence, items))
        case Choice((item, *_)) | Valued(item) | Slot(item):
            return first_sentence(item)
    return node.text if isinstance(node, Words) else ""


def is_template(line: str, definitions: Definitions) -> bool:
    """Round brackets, colons and the like are only punctuation in a line that has no other syntax."""
    return any(
        token[0] in "|[]{}" or _RANGE.fullmatch(token) or _is_rule(token) or _listed(token, definitions)
        for token in _TOKEN.findall(line)
    )


def parse(line: str, definitions: Definitions) -> Node:
    """A template. Raises InputError if its syntax is wrong."""
    return _Parser(line, definitions).group("", 0)


def _is_rule(token: str) -> bool:
    return token[0] == "<" and token[-1] == ">" and token.lower() not in ("<s>", "</s>")


def _listed(token: str, definitions: Definitions) -> Node | None:
    return definitions(token[1:]) if token[0] == "$" and token[1:2].isalpha() else None


def _value(text: str) -> Value:
    return int(text) if re.fullmatch(r"-?[1-9]\d{0,17}|0", text) else text


class _Part(NamedTuple):
    """An item of a series, and whether a word or a bracket touches it from the left."""

    node: Node
    is_glued: bool


class _Parser:
    def __init__(self, line: str, definitions: Definitions) -> None:
        self._tokens, self._definitions = _TOKEN.findall(line)[::-1], definitions

    def group(self, opening: str, depth: int) -> Node:
        """Up to the bracket that closes `opening`, or without one to the end of the line."""
        require(depth < _DEEPEST, "its brackets are nested too deeply")
        options, separators = [self._series(depth)], set[str]()
        while self._tokens and self._tokens[-1] in "|;":
            separators.add(self._tokens.pop())
            options.append(self._series(depth))
        closing = self._tokens.pop() if self._tokens else None
        require(closing or not opening, f"'{opening}' is never closed")
        require(closing == _CLOSING.get(opening), f"'{closing}' closes nothing")
        require(len(separators) < 2, "'|' and ';' need brackets of their own")
        if ";" in separators:
            require(len(options) <= _MOST_PERMUTED, f"at most {_MOST_PERMUTED} parts may come in any order")
            options = list(map(Series, itertools.permutations(options)))
        options += [NOTHING] if opening == "[" else []
        return Choice(tuple(options)) if options[1:] else options[0]

    def _series(self, depth: int) -> Node:
        parts, is_glued = list[_Part](), False
        starts_apart = bool(self._tokens) and self._tokens[-1].isspace()
        while self._tokens and self._tokens[-1] not in ")]|;":
            token = self._tokens.pop()
            require(token not in ("{", "}"), f"'{token}' has no partner")
            if token.isspace():
                is_glued = False
                continue
            if token[0] == "{" and parts and self._is_tag(token, parts[-1].node, is_glued):
                parts[-1] = _Part(_tagged(parts[-1].node, token[1:-1]), False)
            elif token[0] == ":" and is_glued:
                parts[-1] = _Part(Valued(parts[-1].node, _value(token[1:])), False)
            else:
                parts.append(_Part(self._item(token, depth), is_glued))
            is_glued = True
        return _joined(parts, starts_apart, not is_glued)

    def _is_tag(self, token: str, before: Node, is_glued: bool) -> bool:
        """Rhasspy's `{name}` names what precedes it, and Home Assistant's stands for a list."""
        name = token[1:-1].partition(":")[0].strip()
        if _RANGE.fullmatch(name):
            return False
        if self._definitions(name) is None:
            return is_glued or not isinstance(before, Words)
        return is_glued and not _ends_in_space(before)

    def _item(self, token: str, depth: int) -> Node:
        if token in _CLOSING:
            return self.group(token, depth + 1)
        if token[0] == "{":
            name, _, slot = (part.strip() for part in token[1:-1].partition(":"))
            return Slot(self._named(name, f"there is no list '{name}'"), slot or name)
        if _is_rule(token):
            return self._named(token[1:-1], f"there is no rule {token}")
        if _RANGE.fullmatch(token):
            return self._named(token, "")
        if listed := _listed(token, self._definitions):
            return listed
        if match := _SUBSTITUTION.fullmatch(token):
            return Valued(Words(match[1] or match[3] or ""), _value(match[2] or match[4] or ""))
        return Words(token)

    def _named(self, name: str, complaint: str) -> Node:
        if match := _RANGE.fullmatch(name):
            return numbers(int(match[1]), int(match[2]), int(match[3] or 1))
        if (node := self._definitions(name)) is None:
            raise InputError(f"{complaint}; define it with a line such as '{name} = red | green'")
        return node


def _tagged(node: Node, tag: str) -> Slot:
    """Rhasspy's converters, as in `{level!int}`, are needless: a number is one already."""
    name, colon, value = (part.strip() for part in tag.partition("!")[0].partition(":"))
    require(name, "a slot needs a name between its braces")
    return Slot(Valued(node, _value(value)) if colon else node, name)


def _ends_in_space(node: Node) -> bool:
    """As the optional part of `[the ]{name}` does."""
    is_optional = isinstance(node, Choice) and node.options[-1] == NOTHING
    return is_optional and first_sentence(node).endswith(" ")


def _spellings(node: Node) -> list[str] | None:
    """None if it has slots or values, or too many sentences."""
    if isinstance(node, Words):
        return [node.text]
    if isinstance(node, Valued | Slot) or sentence_count(node) > _MOST_SPELLINGS:
        return None
    parts = [_spellings(part) or [] for part in node[0]]
    if not all(parts):
        return None
    if isinstance(node, Choice):
        return list(itertools.chain(*parts))
    return list(map(" ".join, itertools.product(*parts)))


def _joined(parts: list[_Part], starts_apart: bool, ends_apart: bool) -> Node:
    """Parts of one word, as in `light[s]`, are spelt out. Neighbouring words are read together.

    A space inside a bracket is kept, since it parts the words of `[the ]light`.
    """
    items = list[Node]()
    for node, is_glued in parts:
        left, right = (_spellings(items[-1]), _spellings(node)) if is_glued else (None, None)
        if left and right and len(left) * len(right) <= _MOST_SPELLINGS:
            words = [Words(start + end) for start in left for end in right]
            items[-1] = Choice(tuple(words)) if words[1:] else words[0]
        else:
            items.append(node)
    series, gap = list[Node](), [Words("")]
    for node in [*(gap if starts_apart else []), *items, *(gap if ends_apart else [])]:
        if series and isinstance(node, Words) and isinstance(series[-1], Words):
            node = Words(f"{series.pop()[0]} {node.text}")
        series.append(node)
    return series[0] if len(series) == 1 else Series(tuple(series))
