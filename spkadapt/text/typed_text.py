"""Text as people type it, turned into the words of a lexicon."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator

from spkadapt.io.kaldi.symbols import fold
from spkadapt.text.numerals import Knows, say_number

_PLAIN_MARKS = str.maketrans(
    dict.fromkeys("\u2018\u2019\u201b\u02bc\u2032\u00b4`", "'")
    | dict.fromkeys("\u2010\u2011\u2212", "-")
    | dict.fromkeys("\u00ad\u200c\u200d\u200e\u200f", "")
)
_TAG = re.compile(r"(<[^<>]+>|\[[^\[\]]+\]|\{[^{}]+\}|\+\+[^+]+\+\+)")
# What parts words wherever it stands: dashes, ellipses, and punctuation that no space follows.
_BREAK = re.compile(r'[\s\u2012-\u2015;!?()"\u201c\u201d/|]+|--+|\.\.+|(?<![0-9])[,:]|[,:](?![0-9])')
_CURRENCIES = {"$": ("dollar", "cent"), "\u20ac": ("euro", "cent"), "\u00a3": ("pound", "penny")}
_MONEY = re.compile(r"\W*?([$\u20ac\u00a3])([0-9][0-9,]*(?<!,))(\.[0-9]+)?\W*")
_MONEY_AFTER = re.compile(r"([0-9][0-9,.]*)([$\u20ac\u00a3])\W*")
_SCALES = ("thousand", "million", "billion", "trillion")
_SIGNS = {"%": "percent", "&": "and", "+": "plus", "@": "at", "=": "equals"}
_SIGN = re.compile(f"([{''.join(_SIGNS)}])")
_LETTERS_OR_DIGITS = re.compile(r"[0-9]+|[^\W\d_]+")
_LONGEST_ENTRY = 6  # Words.


def as_entries(tokens: list[str], knows: Knows, preferred: Collection[str] = ()) -> Iterator[list[str]]:
    """The tokens singly, but together where they spell an entry such as `new_york` and need it.

    They need it if the lexicon lacks one of them, or if the entry, folded, is among the `preferred`.
    """
    lacking = {token for token in set(tokens) if not knows(token) and not all(map(knows, _say(token, knows)))}

    def is_entry(group: list[str]) -> bool:
        is_needed = not lacking.isdisjoint(group)
        if not (is_needed or preferred):
            return False
        entry = _known_form("_".join(group).translate(_PLAIN_MARKS), knows)
        # Punctuation that stands alone is trimmed from the entry, and so is no part of it.
        return bool(entry and entry.count("_") >= len(group) - 1 and (is_needed or fold(entry) in preferred))

    start = 0
    while start < len(tokens):
        ahead = tokens[start : start + _LONGEST_ENTRY]
        sizes = range(len(ahead), 1, -1) if preferred or not lacking.isdisjoint(ahead) else ()
        size = next((size for size in sizes if is_entry(ahead[:size])), 1)
        yield ahead[:size]
        start += size


def lexicon_words(typed: Iterable[str], knows: Knows) -> list[str]:
    """The words that typed tokens stand for. `knows` tells whether the lexicon has a word, in any case.

    A token that it has, and a tag such as [noise], stay as they are. A word that it lacks stays too, without
    its punctuation. Applying this to its own result changes nothing.
    """
    tokens = ["_".join(group) if group[1:] else group[0] for group in as_entries(list(typed), knows)]
    words: list[str] = []
    unit: list[str] = []
    for token, following in zip(tokens, [*tokens[1:], ""]):
        if knows(token):
            said = [token]
        elif (money := _MONEY.fullmatch(token)) and _trimmed(following).lower() in _SCALES:
            words += _say(money[2] + (money[3] or ""), knows)
            unit = [f"{_CURRENCIES[money[1]][0]}s"]  # "$5 million" is five million dollars.
            continue
        else:
            said = _say(token, knows)
        words += said + unit
        unit = []
    return words


def _say(token: str, knows: Knows) -> list[str]:
    if knows(token) or _TAG.fullmatch(token):
        return [token]
    plain = unicodedata.normalize("NFKC", token.translate(_PLAIN_MARKS)).translate(_PLAIN_MARKS)
    if word := _known_form(plain, knows):
        return [word]
    for pattern in (_TAG, _BREAK):
        if len(parts := pattern.split(plain)) > 1:
            if _TAG.fullmatch(plain):
                return [plain]
            return [word for part in parts if part for word in _say(part, knows)]
    if after := _MONEY_AFTER.fullmatch(plain):
        plain = after[2] + after[1]
    if money := _MONEY.fullmatch(plain):
        return _say_money(money[1], money[2], money[3] or "", knows)
    if plain in _CURRENCIES:
        return [f"{_CURRENCIES[plain][0]}s"]
    if len(parts := _SIGN.split(plain)) > 1:
        return [word for part in parts if part for word in _say_sign(part, knows)]
    core = _trimmed(plain)
    if not core:
        return []
    before = plain[: plain.index(core)]
    number = "." + core if before.endswith(".") and core.isdigit() else core
    if words := say_number(number, knows):
        return ["minus", *words] if before in ("-", "-.") else words
    return _compound(core, knows) or [core]


def _trimmed(token: str) -> str:
    marks = {mark for mark in token if unicodedata.category(mark)[0] in "PSZC"}
    return token.strip("".join(marks))


def _known_form(token: str, knows: Knows) -> str | None:
    """The token with no more of its punctuation than the lexicon's spelling has, as in 'EM and MR."""
    core = _trimmed(token)
    start = token.find(core)
    before, after = token[:start], token[start + len(core) :]
    if not core or set(before + after) & {*_SIGNS, *_CURRENCIES} or _TAG.search(token):
        return None
    if core[0].isdigit() and before.endswith((".", "-")):
        return None
    forms = [before[-1:] + core + after[:1], core + after[:1], before[-1:] + core, core]
    quoted = [core] if before.endswith("'") and "'" in after else []
    unaccented = "".join(c for c in unicodedata.normalize("NFD", core) if not "\u0300" <= c <= "\u036f")
    return next(filter(knows, [*quoted, *forms, f"{core}.", unaccented]), None)


def _say_sign(part: str, knows: Knows) -> list[str]:
    if part not in _SIGNS:
        return _say(part, knows)
    if part == "%" and not knows("percent") and knows("per") and knows("cent"):
        return ["per", "cent"]
    return [part if knows(part) else _SIGNS[part]]


def _say_money(sign: str, whole: str, fraction: str, knows: Knows) -> list[str]:
    def count(number: str, unit: str) -> list[str]:
        plural = "pence" if unit == "penny" else f"{unit}s"
        return [*(say_number(number, knows, amount=True) or [number]), unit if number == "1" else plural]

    unit, hundredth = _CURRENCIES[sign]
    if len(fraction) != 3:
        return count(whole + fraction, unit)
    cents = fraction[1:].lstrip("0")
    units = count(whole, unit) if whole != "0" or not cents else []
    return units + count(cents, hundredth) if cents else units


def _compound(core: str, knows: Knows) -> list[str] | None:
    """The parts of `twenty-one`, `U.S.A` or `B52`, or the whole of `e-mail`, if the lexicon has them."""
    parts = [part for part in re.split("[-._,:]", core) if part]
    if len(parts) == 1:
        parts = _LETTERS_OR_DIGITS.findall(core)
        if "".join(parts) != core or _is_inflected_number(parts):
            return None
    if len(parts) < 2:
        return None
    words = [word for part in parts for word in _say(part, knows)]
    if words and all(map(knows, words)):
        return words
    return ["".join(parts)] if knows("".join(parts)) and not parts[0].isdigit() else None


def _is_inflected_number(parts: list[str]) -> bool:
    return len(parts) == 2 and parts[0].isdigit() and parts[1].lower() in ("st", "nd", "rd", "th", "s")
