"""Pronunciations for out-of-vocabulary words, from a G2P model of the lang's own lexicon."""

import functools
import hashlib
import itertools
import logging
import re
from collections.abc import Iterable
from pathlib import Path

from spkadapt.core.errors import InputError, SpkadaptError
from spkadapt.graph.extra_words import ExtendedLang
from spkadapt.graph.kaldi_lang import lexicon_entries
from spkadapt.graph.lang import Lang
from spkadapt.graph.letters import is_graphemic, known_letters
from spkadapt.graph.lexicon import Pronunciation
from spkadapt.io.files.cache import read_cached
from spkadapt.io.files.streams import read_bytes
from spkadapt.io.store.container import load_mapped, save
from spkadapt.text.g2p.held_out import held_out_rates
from spkadapt.text.g2p.model import G2pModel, Guesses, Phones
from spkadapt.text.g2p.pronouncer import Pronouncer
from spkadapt.text.languages import ENGLISH
from spkadapt.text.typed_text import is_tag

log = logging.getLogger("spkadapt")
_CACHE_VERSION = 1  # Of how the model is trained.
_LARGE = 5000  # Words. Fewer are learnt in a fraction of a second, and may be too few to learn from.
_TRUSTED = 0.2  # The phone error rate up to which guesses can be learnt from.
_LETTER = r"[^\W\d_]"
LEAST_WEIGHT = 0.1  # Of a guess that is kept, against the best one.


def guess_pronunciations(
    lang: Lang, words: Iterable[str], count: int = 3, least: float = LEAST_WEIGHT
) -> list[Pronunciation]:
    """Up to `count` pronunciations of each word in the lang's phones, the likeliest first.

    A word that the lexicon has keeps its own. A mark, or a word with a letter that the lexicon never uses,
    gets none. `ExtendedLang(lang, result)` has the words.
    """
    spoken = {word: word if lang.find_word(word) else " ".join(lang.lexicon_words([word])) for word in words}

    @functools.cache
    def look_up(word: str) -> list[Phones]:
        number = lang.find_word(word)
        costs = lang.lexicon.costs(number, lang.optional_silence) if number else {}
        listed = sorted(costs, key=lambda phones: (min(costs[phones].joined, costs[phones].paused), phones))
        return [tuple(map(lang.plain_phone, phones)) for phones in listed]

    guesses: dict[str, Guesses] = {said: [(p, 1.0) for p in look_up(said)] for said in spoken.values()}
    new = [
        said for said, known in guesses.items() if not (known or is_tag(said)) and re.search(_LETTER, said)
    ]
    if new and _is_graphemic(lang):
        letters = set(map(lang.plain_phone, lang.phones.names))
        guesses |= {said: [(phones, 1.0)] for said in new if (phones := known_letters(said, letters))}
    elif new:
        guesses |= Pronouncer(g2p_of(lang), look_up, lang.language in ("", ENGLISH)).pronounce(new)
    return [entry for word, said in spoken.items() for entry in likeliest(word, guesses[said], count, least)]


def guesses_well(lang: Lang) -> bool:
    """Whether the lexicon is large, or its spelling regular, enough for most guessed phones to be right."""
    if len(lang.words.ids) >= _LARGE or _is_graphemic(lang):
        return True
    entries = list(spoken_entries(lang))
    return len(dict(entries)) > 1 and held_out_rates(entries, 0.2).phones <= _TRUSTED


def _is_graphemic(lang: Lang) -> bool:
    return is_graphemic(itertools.starmap(Pronunciation, spoken_entries(lang)))


def likeliest(word: str, guesses: Guesses, count: int, least: float) -> list[Pronunciation]:
    """The entries of a lexicon for the first `count` guesses that have at least this weight."""
    return [Pronunciation(word, phones, weight) for phones, weight in guesses[:count] if weight >= least]


def spoken_entries(lang: Lang) -> Iterable[tuple[str, Phones]]:
    """The words of a lang's files with their phones, without marks and noises."""
    silent = {0, *lang.silence_phones}
    names = {number: lang.plain_phone(number) for number in lang.phones.names}
    for word, phones in lexicon_entries(Lang(lang.directory)):
        if silent.isdisjoint(phones) and not is_tag(word):
            yield word, tuple(map(names.__getitem__, phones))


def g2p_of(lang: Lang) -> G2pModel:
    """The model of a lang's lexicon. A large one is cached, for all systems that have that lexicon."""
    if len(lang.words.ids) < _LARGE:
        return G2pModel.train(spoken_entries(lang))

    def train(folder: Path) -> None:
        log.info("learning to pronounce new words from the lexicon; this happens once")
        save(folder / "g2p", G2pModel.train(spoken_entries(lang)), mappable=True)

    has_list = (lang.directory / "lexicon.txt").exists()
    digest = hashlib.sha256(" ".join(sorted(map(lang.plain_phone, lang.silence_phones))).encode())
    for name in ["lexicon.txt"] if has_list else ["L.fst", "words.txt", "phones.txt"]:
        digest.update(read_bytes(lang.directory / name))
    name = f"g2p-{_CACHE_VERSION}-{digest.hexdigest()[:16]}"
    try:
        return read_cached(name, train, lambda folder: load_mapped(folder / "g2p", G2pModel))
    except InputError:
        raise
    except SpkadaptError as error:
        log.warning("%s", error)
        return G2pModel.train(spoken_entries(lang))


class GuessedLang(ExtendedLang):
    """`base` and the guessed pronunciations of some words that it lacks."""

    def is_guessed(self, word: str) -> bool:
        """Whether a word is among those that were added."""
        return self._base.is_guessed(word) or bool(self.find_word(word) and not self._base.find_word(word))

    def entries_of(self, tokens: list[str]) -> list[list[str]]:
        """The groups of `base`, which no guess changes."""
        return self._base.entries_of(tokens)
