"""Graphemic pronunciations, in which a word's letters stand for its phones."""

import unicodedata
from collections.abc import Container, Iterable

from spkadapt.graph.lexicon import Pronunciation
from spkadapt.text.typed_text import is_tag

_VIRAMA = 9  # The combining class of the marks that only take away a consonant's vowel.


def letters_of(word: str) -> tuple[str, ...]:
    """A word's letters in lower case. It has none if it holds a digit, whose sound they would not tell.

    An accent or a modifier, such as IPA's marks of length, stays with its letter. The vowel signs of Indic
    scripts are letters of their own, and a Hangul syllable is its jamo. Punctuation is silent.
    """
    letters: list[str] = []
    for sign in unicodedata.normalize("NFD", word.lower()):
        category, name = unicodedata.category(sign), unicodedata.name(sign, "")
        if category[0] == "N":
            return ()
        if letters and (category == "Lm" or "COMBINING" in name or name.endswith("NUKTA")):
            letters[-1] += sign
        elif category[0] in "LM" and unicodedata.combining(sign) != _VIRAMA:
            letters.append(sign)
    return tuple(unicodedata.normalize("NFC", letter) for letter in letters)


def is_graphemic(lexicon: Iterable[Pronunciation]) -> bool:
    """Whether each word's phones are its letters, but for marks such as <unk>."""
    return all(entry.phones == letters_of(entry.word) for entry in lexicon if not is_tag(entry.word))


def known_letters(word: str, phones: Container[str]) -> tuple[str, ...]:
    """A new word's letters among a model's `phones`. One that it lacks loses its accent, or is left out."""
    forms = ((letter, unicodedata.normalize("NFD", letter)[0]) for letter in letters_of(word))
    return tuple(known[0] for pair in forms if (known := [form for form in pair if form in phones]))
