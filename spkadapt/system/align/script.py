"""The tokens of a text that is to be aligned, each with the ways to say it."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace

from spkadapt.graph.lang import Lang
from spkadapt.text.typed_text import LINE_END, Readings, is_tag, with_whole_marks

_AFTER_DASH = re.compile(r"(?:(?<=\w[\u2014\u2026])|(?<=\w--)|(?<=\w\.\.\.))(?=\W?\w)")
_SENTENCE_END = re.compile(r"[.!?:;\u2026]\W*$")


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


def tokens_of(typed: Iterable[str], lang: Lang) -> list[Token]:
    """The tokens that are spoken. Punctuation that stands alone ends a sentence, and is shown by a word."""
    parts = [part for text in typed for word in text.split() for part in _AFTER_DASH.split(word)]
    entries = lang.entries_of(with_whole_marks([p for p in parts if p.lower() not in ("<s>", "</s>")]))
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


def _opens(punctuation: str, before: Token, in_quotes: bool) -> bool:
    """Whether it belongs to the next word, as an opening quote does, or the dash of a new speaker."""
    mark = punctuation[0]
    kind = unicodedata.category(mark)
    if kind == "Pd" or mark == ">":
        return bool(_SENTENCE_END.search(before.shown))
    return kind in ("Ps", "Pi") or mark in "\u00bf\u00a1#" or (mark == '"' and not in_quotes)
