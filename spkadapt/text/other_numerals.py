"""Numbers, dates and times in languages other than English, through num2words."""

import contextlib
import functools
import itertools
import re
from collections.abc import Iterator

from spkadapt.text.languages import ENGLISH, wording_of
from spkadapt.text.numerals import LONGEST, Knows, calendar_days, say_number

_GROUPED = r"[1-9][0-9]{0,2}(?:[._' ][0-9]{3})+"
_WHOLE = re.compile(rf"{_GROUPED}|[0-9]+")
_DECIMAL = re.compile(rf"({_GROUPED}|[0-9]+)[.,]([0-9]+)")
_COMMAS = re.compile(r"[1-9][0-9]{0,2}(?:,[0-9]{3})+")
_ORDINAL = re.compile(
    r"([0-9]{1,6})\.?(?:e|er|[eè]?re|[iè]*[eè]me|nde?|[oa]|[dt]e|ste|-[\u0430-\u044f]{1,3})"
)
_CLOCK = re.compile(r"([012]?[0-9])(?:h|[:h]([0-5][0-9]))")
_YEAR = ("year", "cardinal")
_PROBES = (*range(21), *range(30, 101, 10))
_LEAST_PROBES = 3


def inferred_language(knows: Knows) -> str:
    """The language of which a lexicon has the most number words; empty if it has hardly any."""
    english = sum(
        len(words := say_number(str(n), knows) or []) == 1 and bool(knows(words[0])) for n in _PROBES
    )
    counts = {ENGLISH: english}
    if english < len(_PROBES) - 2:  # Else no import is needed. A hundred is two words.
        for language in _converters():
            spelt = (_spelt(number, language) for number in _PROBES)
            counts.setdefault(language, sum(bool(word and knows(word)) for word in spelt))
    best = max(counts, key=counts.__getitem__)
    return best if counts[best] >= _LEAST_PROBES else ""


def other_readings(text: str, language: str, knows: Knows) -> Iterator[list[str]]:
    """The readings of a number, a date or a time, likeliest first. None if num2words lacks the language."""
    forms = wording_of(language).forms
    for said in filter(None, _phrases(text.lower(), language) if _spelt(1, language) else ()):
        words = [part for word in said.replace(",", " ").split() for part in _parts(word, knows)]
        yield words
        yield from ([*words[:-1], form] for form in forms.get(words[-1], "").split("|") if form)


def _parts(word: str, knows: Knows) -> list[str]:
    return [word] if knows(word) else word.split("-")


def _phrases(text: str, language: str) -> Iterator[str]:
    wording, is_decimal = wording_of(language), _DECIMAL.fullmatch(text)
    if _WHOLE.fullmatch(text):
        yield from _whole(re.sub(r"\D", "", text), language)
        if "_" in text:  # Perhaps two numbers after all.
            yield " ".join(next(_whole(group, language)) for group in text.split("_"))
    elif _COMMAS.fullmatch(text) and (not is_decimal or text.endswith("000")):
        yield from _whole(text.replace(",", ""), language)
    if is_decimal and len(text) <= LONGEST:
        whole, fraction = re.sub(r"\D", "", is_decimal[1]), is_decimal[2]
        for point, after in itertools.product(wording.point.split("|"), _fraction(fraction, language)):
            before = _spelt(int(whole), language)
            yield f"{before} {point} {after}" if point else _spelt(float(f"{whole}.{fraction}"), language)
    if match := _ORDINAL.fullmatch(text):
        yield from _ordinals(int(match[1]), language)
    if match := _CLOCK.fullmatch(text):
        hour, minute = int(match[1]), int(match[2] or 0)
        for pattern in wording.time.split("|"):
            yield pattern.format(
                hour=_spelt(hour, language), minute=_spelt(minute, language) if minute else ""
            )
    for year, month, day in calendar_days(text, day_first=True) if wording.months else ():
        days = [_spelt(day, language), *_ordinals(day, language)]
        days = days[1:] + days[:1] if day == 1 or language == "de" else days
        for said, of in itertools.product(
            days, dict.fromkeys(_spelt(int(year), language, to) for to in _YEAR)
        ):
            yield wording.date.format(day=said, month=wording.months.split()[month - 1], year=of)


def _whole(digits: str, language: str) -> Iterator[str]:
    if len(digits) <= LONGEST and (digits == "0" or digits[0] != "0"):
        number = int(digits)
        yield _spelt(number, language)
        if 1100 <= number < 2100:
            yield _spelt(number, language, "year")
        if 1100 <= number < 2000:  # "Dix-neuf cent quatre-vingts".
            rest = _spelt(number % 100, language) if number % 100 else ""
            yield f"{_spelt(number // 100, language)} {_spelt(100, language)} {rest}"
        if 0 < number <= 31:
            yield from _ordinals(number, language)
    if len(digits) > 1:
        yield " ".join(_spelt(int(digit), language) for digit in digits)


def _fraction(digits: str, language: str) -> Iterator[str]:
    if digits[0] != "0":
        yield _spelt(int(digits), language)
    yield " ".join(_spelt(int(digit), language) for digit in digits)


def _ordinals(number: int, language: str) -> list[str]:
    ordinal = _spelt(number, language, "ordinal")
    return [ordinal + ending for ending in ("", "n", "r", "s")] if language == "de" else [ordinal]


def _converters() -> list[str]:
    from num2words import CONVERTER_CLASSES

    return sorted(CONVERTER_CLASSES)


@functools.lru_cache(4096)
def _spelt(number: float, language: str, to: str = "cardinal") -> str:
    """Empty where num2words has no rule, which its languages signal with all kinds of exception."""
    from num2words import num2words

    if language == "am" and number >= 10**6:  # Its Amharic never returns from these.
        return ""
    code = "kz" if language == "kk" else language
    with contextlib.suppress(Exception):
        # It would take an unknown code of three letters for the language of its first two.
        return str(num2words(number, lang=code, to=to)).lower() if code in _converters() else ""
    return ""
