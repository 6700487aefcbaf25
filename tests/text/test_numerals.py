import re

import inflect

from spkadapt.text.numerals import say_number


def test_amounts_and_ordinals_are_said_as_inflect_says_them(rng):
    engine, large = inflect.engine(), (int(10**power) for power in rng.uniform(3, 11, 100))
    for number in [*range(1, 130), 1000, 10**6, *large]:
        words = re.findall("[a-z]+", engine.number_to_words(number, andword=""))
        assert say_number(f"{number:,}", bool, amount=True) == words
        assert say_number(f"{number}th", bool) == [*words[:-1], engine.ordinal(words[-1])]
    assert say_number("1990s", bool) == ["nineteen", "nineties"]
    assert say_number("2000s", bool) == ["two", "thousands"]
