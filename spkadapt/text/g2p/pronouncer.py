"""Pronunciations of any word: from the lexicon, from its parts or its stem, or else from the G2P model."""

import itertools
import re
from collections.abc import Callable, Iterable

from spkadapt.text.g2p.inflection import possessor, singulars, with_s
from spkadapt.text.g2p.model import LONGEST_WORD, G2pModel, Guesses, Phones
from spkadapt.text.typed_text import is_tag

LookUp = Callable[[str], list[Phones]]
_JOINT = re.compile(r"[-_.,:;!?/\s]+")
_KEPT = 20  # Pronunciations of a word of several parts.
_SPELT_OUT = 0.9  # The weight of an initialism said letter by letter, against the model's best guess.
_BESIDE_RULE = 0.5  # That of the model's guesses for a plural: "Lucas" is not one.
_LONGEST_INITIALISM = 5


class Pronouncer:
    """A G2P model, with the lexicon's `look_up` if there is one. `is_english` adds the rules for -s."""

    def __init__(self, model: G2pModel, look_up: LookUp = lambda _word: [], is_english: bool = False) -> None:
        self._model, self._look_up, self._is_english = model, look_up, is_english

    def pronounce(self, words: Iterable[str]) -> dict[str, Guesses]:
        """Each word's pronunciations, with weights of which the first is 1. A mark or a number has none."""
        parts = {word: self._parts(word) for word in words}
        stems = ((part, possessor(part)) for listed in parts.values() for part in listed)
        unknown = [word for word in set(itertools.chain(*stems)) if any(map(str.isalpha, word))]
        guesses = dict(zip(unknown, map(_scaled, self._model.pronounce(unknown))))
        return {word: _joined([self._of_part(p, guesses) for p in listed]) for word, listed in parts.items()}

    def _parts(self, word: str) -> list[str]:
        if self._look_up(word):
            return [word]
        if is_tag(word) or len(word) > LONGEST_WORD:
            return []
        return list(filter(None, _JOINT.split(word.replace("\u2019", "'"))))

    def _of_part(self, word: str, guesses: dict[str, Guesses]) -> Guesses:
        if known := self._look_up(word) or self._look_up(word.strip("'")):
            return [(phones, 1.0) for phones in known]
        guessed = guesses.get(word, [])
        if self._is_english and possessor(word):
            return self._with_s(self._of_part(possessor(word), guesses)) or guessed
        stems = map(self._look_up, singulars(word.rstrip("'"))) if self._is_english else ()
        if plurals := self._with_s([(phones, 1.0) for phones in next(filter(None, stems), [])]):
            guessed = plurals + [(phones, _BESIDE_RULE * weight) for phones, weight in guessed]
        return _scaled(guessed + self._spelt_out(word))

    def _with_s(self, stems: Guesses) -> Guesses:
        inflected = ((with_s(phones, self._model.phones), weight) for phones, weight in stems)
        return [(phones, weight) for phones, weight in inflected if phones]

    def _spelt_out(self, word: str) -> Guesses:
        if not (word.isupper() and len(word) <= _LONGEST_INITIALISM):
            return []
        # The word "a" does not sound like the letter.
        names = (((c == "A" and self._look_up("A.")) or self._look_up(c))[:1] for c in word)
        weight = _SPELT_OUT if re.search("[AEIOUY]", word) or not word.isascii() else 1 / _SPELT_OUT
        return [(sum(phones, ()), weight) for phones in itertools.product(*names)]


def _scaled(guesses: Guesses) -> Guesses:
    """Each pronunciation once, the likeliest first and with the weight 1."""
    ranked: dict[Phones, float] = {}
    for phones, weight in sorted(guesses, key=lambda guess: -guess[1]):
        ranked.setdefault(phones, weight)
    top = max(ranked.values(), default=1.0)
    return [(phones, weight / top) for phones, weight in ranked.items()]


def _joined(parts: list[Guesses]) -> Guesses:
    joined = parts[0] if parts else []
    for part in parts[1:]:
        pairs = itertools.product(joined, part)
        joined = _scaled([(first[0] + last[0], first[1] * last[1]) for first, last in pairs])[:_KEPT]
    return joined
