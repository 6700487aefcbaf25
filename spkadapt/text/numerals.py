"""The ways in which a number that is written in digits is said in English."""

import re
from collections.abc import Callable, Iterator

Knows = Callable[[str], object]
_DIGITS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
# The inflect package knows these too, but takes longer to import than a short recording takes to transcribe.
_TEEN_STEMS = ("thir", "four", "fif", "six", "seven", "eigh", "nine")
_TEENS = ("ten", "eleven", "twelve", *(f"{stem}teen" for stem in _TEEN_STEMS))
_TENS = ("twenty", "thirty", "forty", "fifty", "sixty", "seventy", "eighty", "ninety")
_UNITS = (10**12, "trillion"), (10**9, "billion"), (10**6, "million"), (1000, "thousand"), (100, "hundred")
_ORDINALS = {"one": "first", "two": "second", "three": "third", "five": "fifth", "eight": "eighth"}
_ORDINALS |= {"nine": "ninth", "twelve": "twelfth"}
_LONGEST = 15  # Digits. A longer number is a code, not an amount.
_WHOLE = r"(?:[0-9]{1,3}(?:,[0-9]{3})+|[0-9]+)"
_DECIMAL = re.compile(rf"({_WHOLE})?\.([0-9]+)")
_ORDINAL = re.compile(rf"({_WHOLE})(?:st|nd|rd|th)", re.IGNORECASE)
_DECADE = re.compile(r"([0-9]{1,3}0)'?s", re.IGNORECASE)
_CLOCK = re.compile(r"([012]?[0-9]):([0-5][0-9])")
_TELEPHONE = re.compile(r"(?:1-)?(?:[0-9]{3}[-.])?[0-9]{3}-[0-9]{4}")


def say_number(text: str, knows: Knows, amount: bool = False) -> list[str] | None:
    """The likeliest reading whose words the lexicon `knows`, or else one of which it knows some.

    None if `text` is not a number, or the lexicon has none of the words. An `amount` is never a year.
    """
    if not any(letter.isdigit() for letter in text):
        return None
    partial = None
    for words in _readings(text, knows, amount):
        if all(map(knows, words)):
            return words
        if partial is None and any(map(knows, words)):
            partial = words
    return partial


def _readings(text: str, knows: Knows, amount: bool) -> Iterator[list[str]]:
    if re.fullmatch(_WHOLE, text):
        yield from _whole_readings(text, knows, amount)
    elif match := _DECIMAL.fullmatch(text):
        whole = say_number(match[1], knows, amount=True) or [match[1]] if match[1] else []
        yield [*whole, "point", *_digit_by_digit(match[2], knows)]
    elif (match := _ORDINAL.fullmatch(text)) and len(match[1]) <= _LONGEST:
        *words, last = _cardinal(match[1])
        yield [*words, _ORDINALS.get(last) or _with_ending(last, "th")]
    elif match := _DECADE.fullmatch(text):
        *words, last = next(_whole_readings(match[1], knows, amount))
        yield [*words, _with_ending(last, "s")]
    elif match := _CLOCK.fullmatch(text):
        yield [*_cardinal(match[1]), *(_pair(match[2], knows) if match[2] != "00" else [])]
    elif _TELEPHONE.fullmatch(text):
        yield _digit_by_digit(text, knows)


def _whole_readings(text: str, knows: Knows, amount: bool) -> Iterator[list[str]]:
    code = text[0] == "0" or len(text) > _LONGEST
    code = code or (text.isdigit() and len(text) > 4 and not text.endswith("000") and not amount)
    if len(text) > 1 and not code:
        if text.isdigit() and not amount and (1100 <= int(text) < 2000 or 2010 <= int(text) < 2100):
            yield [*_cardinal(text[:2]), *(_pair(text[2:], knows) if text[2:] != "00" else ["hundred"])]
        yield _cardinal(text)
    yield _digit_by_digit(text, knows)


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
    return _counted(int(text.replace(",", ""))) or [_DIGITS[0]]


def _counted(number: int) -> list[str]:
    """Zero has no words."""
    for size, name in _UNITS:
        if number >= size:
            return [*_counted(number // size), name, *_counted(number % size)]
    if number >= 20:
        return [_TENS[number // 10 - 2], *_counted(number % 10)]
    return [(*_DIGITS, *_TEENS)[number]] if number else []


def _with_ending(word: str, ending: str) -> str:
    return (f"{word[:-1]}ie" if word.endswith("y") else word) + ending
