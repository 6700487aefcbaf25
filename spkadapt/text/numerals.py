"""The ways in which a number, a date or a time that is written in digits is said in English."""

import itertools
import re
from collections.abc import Callable, Iterator

from spkadapt.text.languages import ENGLISH, wording_of

Knows = Callable[[str], object]
_DIGITS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
# The inflect package knows these too, but takes longer to import than a short recording takes to transcribe.
_TEEN_STEMS = ("thir", "four", "fif", "six", "seven", "eigh", "nine")
_TEENS = ("ten", "eleven", "twelve", *(f"{stem}teen" for stem in _TEEN_STEMS))
_TENS = ("twenty", "thirty", "forty", "fifty", "sixty", "seventy", "eighty", "ninety")
_UNITS = (10**12, "trillion"), (10**9, "billion"), (10**6, "million"), (1000, "thousand"), (100, "hundred")
_ORDINALS = {"one": "first", "two": "second", "three": "third", "five": "fifth", "eight": "eighth"}
_ORDINALS |= {"nine": "ninth", "twelve": "twelfth"}
LONGEST = 15  # Digits. A longer number is a code, not an amount.
_WHOLE = r"(?:[0-9]{1,3}(?:[,_][0-9]{3})+|[0-9]+)"
_DECIMAL = re.compile(rf"({_WHOLE})?\.([0-9]+)")
_ORDINAL = re.compile(rf"({_WHOLE})(?:st|nd|rd|th)", re.IGNORECASE)
_DECADE = re.compile(r"([0-9]{1,3}0)'?s", re.IGNORECASE)
_CLOCK = re.compile(r"([012]?[0-9]):([0-5][0-9])")
_FRACTION = re.compile(r"([1-9][0-9]?)/([1-9][0-9]?|100)")
_RANGE = re.compile(rf"({_WHOLE})[-\u2013]({_WHOLE})")
_ISO_DATE = re.compile(r"([12][0-9]{3})([-/.])([01]?[0-9])\2([0-3]?[0-9])")
_DATE = re.compile(r"([0-3]?[0-9])([-/.])([0-3]?[0-9])\2([12][0-9]{3}|[0-9]{2})")
_ROMAN = re.compile(r"(?=..)(X{0,3})(IX|IV|V?I{0,3})")
_TELEPHONE = re.compile(r"(?:1-)?(?:[0-9]{3}[-.])?[0-9]{3}-[0-9]{4}")


def say_number(text: str, knows: Knows, amount: bool = False) -> list[str] | None:
    """The likeliest reading whose words the lexicon `knows`, or else one of which it knows some.

    None if `text` is not a number, or the lexicon has none of the words. An `amount` is never a year.
    """
    if not any(letter.isdigit() for letter in text):
        return None
    partial = None
    for words in english_readings(text, knows, amount):
        if all(map(knows, words)):
            return words
        if partial is None and any(map(knows, words)):
            partial = words
    return partial


def english_readings(text: str, knows: Knows, amount: bool = False) -> Iterator[list[str]]:
    """The readings of `text`, likeliest first, whether or not the lexicon has their words."""
    if re.fullmatch(_WHOLE, text):
        yield from _whole_readings(text, knows, amount)
    elif match := _DECIMAL.fullmatch(text):
        yield from _decimal_readings(match[1] or "", match[2], knows)
    elif (match := _ORDINAL.fullmatch(text)) and len(match[1]) <= LONGEST:
        yield from map(_ordinal, _amounts(match[1]))
        yield from _days(match[1])
    elif match := _DECADE.fullmatch(text):
        *words, last = next(_whole_readings(match[1], knows, amount))
        yield [*words, _with_ending(last, "s")]
    elif match := _CLOCK.fullmatch(text):
        yield from _times(int(match[1]), match[2], knows)
    elif _TELEPHONE.fullmatch(text):
        yield from _codes(text, knows)
    elif (match := _FRACTION.fullmatch(text)) and int(match[1]) < int(match[2]):
        yield from _fractions(match[1], match[2])
    for year, month, day in calendar_days(text, day_first=False):
        name, years = wording_of(ENGLISH).months.split()[month - 1], _years(year, knows)
        for said, when in itertools.product(years, _dates(name, str(day))):
            yield [*when, *said]


def range_readings(text: str, knows: Knows) -> Iterator[list[str]]:
    """`10-12` as "ten to twelve"."""
    if match := _RANGE.fullmatch(text):
        ends = (list(itertools.islice(_whole_readings(end, knows, False), 2)) for end in match.groups())
        yield from ([*first, "to", *last] for first, last in itertools.product(*ends))


def roman_number(word: str) -> int:
    """The value of a Roman numeral such as a king or a chapter has; 0 if the word is none."""
    if not (match := _ROMAN.fullmatch(word)):
        return 0
    return 10 * len(match[1]) + ("", "I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX").index(match[2])


def calendar_days(text: str, day_first: bool) -> list[tuple[str, int, int]]:
    """The year, month and day that a date in digits may mean, the likelier first."""
    if match := _ISO_DATE.fullmatch(text):
        days = [(match[1], int(match[3]), int(match[4]))]
    elif match := _DATE.fullmatch(text):
        days = [(match[4], int(match[1]), int(match[3])), (match[4], int(match[3]), int(match[1]))]
    else:
        days = []
    return [day for day in (days[::-1] if day_first else days) if 1 <= day[1] <= 12 and 1 <= day[2] <= 31]


def _whole_readings(text: str, knows: Knows, amount: bool) -> Iterator[list[str]]:
    is_counted = text[0] != "0" and len(text) <= LONGEST
    is_code = text.isdigit() and len(text) > 4 and not text.endswith("000") and not amount
    if is_counted and is_code:
        yield _digit_by_digit(text, knows)
    if is_counted and len(text) > 1:
        if text.isdigit() and not amount and (1100 <= int(text) < 2000 or 2010 <= int(text) < 2100):
            yield _in_pairs(text, knows)
        yield _cardinal(text)
    yield from _codes(text, knows)
    if is_counted:
        yield from _amounts(text)
    digits = text.replace(",", "")
    if is_counted and len(digits) in (3, 4) and not digits.endswith("000"):
        yield _in_pairs(digits, knows)
        if len(digits) == 4 and digits[1] != "0" and digits[2:] != "00":
            yield [*_cardinal(digits[:2]), "hundred", "and", *_cardinal(digits[2:])]
            yield [*_cardinal(digits[:2]), "hundred", *_cardinal(digits[2:])]
    if not amount:
        yield from _days(text)


def _amounts(text: str) -> Iterator[list[str]]:
    """With and without the British "and", and with "a" for the first "one"."""
    number = int(re.sub("[,_]", "", text))
    for words in (_cardinal(text), _counted(number, with_and=True) or [_DIGITS[0]]):
        yield words
        if words[0] == "one" and words[1:]:
            yield ["a", *words[1:]]
            yield words[1:]  # "A 100 years".


def _codes(text: str, knows: Knows) -> Iterator[list[str]]:
    words = _digit_by_digit(text, knows)
    yield words
    yield ["oh" if word == "zero" else word for word in words]
    if text.startswith("00") and len(text) == 3:
        yield ["double", "oh", words[-1]]


def _in_pairs(text: str, knows: Knows) -> list[str]:
    return [*_cardinal(text[:-2]), *(_pair(text[-2:], knows) if text[-2:] != "00" else ["hundred"])]


def _days(text: str) -> Iterator[list[str]]:
    """A day of the month is said as an ordinal, before or after the month's name."""
    if text.isdigit() and len(text) <= 2 and 1 <= int(text) <= 31:
        day = _ordinal(_cardinal(text))
        yield from (day, ["the", *day], ["the", *day, "of"], [*day, "of"])


def _dates(month: str, day: str) -> list[list[str]]:
    ordinal = _ordinal(_cardinal(day))
    after = [[month, *ordinal], [month, "the", *ordinal], [month, *_cardinal(day)]]
    return [*after, ["the", *ordinal, "of", month], [*ordinal, "of", month]]


def _years(year: str, knows: Knows) -> list[list[str]]:
    if len(year) == 2:
        return [_pair(year, knows)]
    return [next(_whole_readings(year, knows, False)), *(_amounts(year) if year >= "2" else ())][:3]


def _decimal_readings(whole: str, fraction: str, knows: Knows) -> Iterator[list[str]]:
    wholes = [say_number(whole, knows, amount=True) or [whole] if whole else []]
    if not whole.strip("0"):
        wholes += [[], ["zero"], ["oh"], ["nought"]]
    fractions = list(_codes(fraction, knows))
    if len(fraction) == 2 and fraction[0] != "0":
        fractions.append(_cardinal(fraction))
    yield from ([*before, "point", *after] for before, after in itertools.product(wholes, fractions))
    if whole.strip("0") and fraction == "5":
        yield [*wholes[0], "and", "a", "half"]
    if whole and len(fraction) == 2:  # A price, or a time of day.
        yield [*wholes[0], *(_pair(fraction, knows) if fraction != "00" else [])]


def _times(hour: int, minutes: str, knows: Knows) -> Iterator[list[str]]:
    on_dial, next_on_dial = (_cardinal(str((hour + later - 1) % 12 + 1)) for later in (0, 1))
    for said in (_cardinal(str(hour)), on_dial):
        yield [*said, *(_pair(minutes, knows) if minutes != "00" else [])]
    if minutes == "00":
        yield from ([*on_dial, "o'clock"], [*_cardinal(str(hour)), "hundred"])
    elif int(minutes) % 5 == 0:
        distance = min(int(minutes), 60 - int(minutes))
        relation = ["past", *on_dial] if int(minutes) <= 30 else ["to", *next_on_dial]
        names = {15: [["quarter"], ["a", "quarter"]], 30: [["half"]]}.get(distance, [_counted(distance)])
        yield from ([*name, *relation] for name in names)


def _fractions(above: str, below: str) -> Iterator[list[str]]:
    names = [_ordinal(_cardinal(below)) if below != "2" else ["half"]]
    for *words, last in [["quarter"], *names] if below == "4" else names:
        yield [*_cardinal(above), *words, last if above == "1" else f"{last}s"]
        if above == "1":
            yield from (["a", *words, last], ["and", "a", *words, last], [*words, last])
    if int(above) <= 12 and int(below) <= 31:
        yield from _dates(wording_of(ENGLISH).months.split()[int(above) - 1], below)[:1]
    yield from ([*_cardinal(above), *link, *_cardinal(below)] for link in (["out", "of"], ["over"]))


def _ordinal(cardinal: list[str]) -> list[str]:
    return [*cardinal[:-1], _ORDINALS.get(cardinal[-1]) or _with_ending(cardinal[-1], "th")]


def _pair(digits: str, knows: Knows) -> list[str]:
    """The end of a year or of a time of day."""
    if digits[0] == "0":
        return ["oh" if knows("oh") or not knows("zero") else "zero", _DIGITS[int(digits[1])]]
    return _cardinal(digits)


def _digit_by_digit(text: str, knows: Knows) -> list[str]:
    def say(digit: str) -> str:
        names = [_DIGITS[0], "oh", digit] if digit == "0" else [_DIGITS[int(digit)], digit]
        return next(filter(knows, names), names[0])

    return [say(digit) for digit in text if digit.isdigit()]


def _cardinal(text: str) -> list[str]:
    return _counted(int(re.sub("[,_]", "", text))) or [_DIGITS[0]]


def _counted(number: int, with_and: bool = False) -> list[str]:
    """Zero has no words."""
    for size, name in _UNITS:
        if number >= size:
            link = ["and"] if with_and and 0 < number % size < 100 else []
            return [*_counted(number // size, with_and), name, *link, *_counted(number % size, with_and)]
    if number >= 20:
        return [_TENS[number // 10 - 2], *_counted(number % 10)]
    return [(*_DIGITS, *_TEENS)[number]] if number else []


def _with_ending(word: str, ending: str) -> str:
    return (f"{word[:-1]}ie" if word.endswith("y") else word) + ending
