"""A system that can align typed texts: it guesses their unknown words, and lets speech choose readings."""

import itertools
import logging
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from spkadapt.core.errors import InputError
from spkadapt.graph.extra_words import ExtendedLang
from spkadapt.graph.guessing import GuessedLang, guess_pronunciations
from spkadapt.graph.lang import Lang
from spkadapt.graph.lexicon import Pronunciation
from spkadapt.system.directory.system import System
from spkadapt.system.recognise.language import CustomSystem
from spkadapt.text.typed_text import Readings, is_cut_off, is_tag, with_whole_marks

log = logging.getLogger("spkadapt")
_MOST_GUESSED = 20_000  # Words, the commonest.
_LONGEST_CHOICE = 7  # Words. A longer number has pauses in it, which one entry of a lexicon cannot have.
_VARIANTS = 4  # Pronunciations of each reading.


def with_guessed_words(system: System, texts: Iterable[Sequence[str] | None]) -> System:
    """The system with pronunciations for the words of these typed texts that its lexicon lacks.

    Marks and cut-off words get none. `lang.is_guessed` tells which words were added.
    """
    lang, unknown = system.lang, Counter[str]()
    for text in filter(None, texts) if system.settings.enrolment.guess_words else ():
        entries = lang.entries_of(with_whole_marks(list(text)))
        counts = Counter(tuple(entry) for entry in entries if not is_cut_off(entry[-1]))
        for readings, count in zip(lang.readings(list(map(list, counts))), counts.values()):
            words = {word: count for words in readings for word in words}
            unknown.update({w: n for w, n in words.items() if not (lang.find_word(w) or is_tag(w))})
    try:
        guesses = guess_pronunciations(lang, (word for word, _ in unknown.most_common(_MOST_GUESSED)))
        return _extended(system, GuessedLang(lang, guesses)) if guesses else system
    except InputError as error:
        log.warning("unknown words cannot be guessed: %s", error)
        return system


def with_choices(system: System, texts: Mapping[str, list[str]]) -> tuple[System, dict[str, list[str]]]:
    """Typed texts in the lexicon's words, where a number is one new word that has all its readings."""
    lang, choices = system.lang, dict[str, Readings]()

    def words_of(readings: Readings) -> list[str]:
        known = [words for words in readings if words and all(map(lang.find_word, words))]
        if len(known) < 2 or len(known[0]) > _LONGEST_CHOICE:
            return readings[0]
        name = "{" + "|".join(map("_".join, known)) + "}"
        choices[name] = known
        return [name]

    readings = {key: lang.readings(lang.entries_of(with_whole_marks(text))) for key, text in texts.items()}
    words = {key: [word for one in listed for word in words_of(one)] for key, listed in readings.items()}
    entries = [
        Pronunciation(name, phones) for name, known in choices.items() for phones in _sounds(lang, known)
    ]
    try:
        return (_extended(system, ExtendedLang(lang, entries)) if entries else system), words
    except InputError:
        return system, {key: lang.lexicon_words(text) for key, text in texts.items()}


def _sounds(lang: Lang, readings: Readings) -> Iterable[tuple[str, ...]]:
    """The phones keep the marks of their places in their own words."""
    for words in readings:
        listed = (lang.lexicon.pronunciations(word, lang.optional_silence) for word in lang.word_ids(words))
        for parts in itertools.islice(itertools.product(*listed), _VARIANTS):
            yield tuple(lang.phones.spell(itertools.chain(*parts)))


def _extended(system: System, lang: Lang) -> System:
    _ = lang.lexicon  # A transducer that cannot take more words is refused here, and not amid the work.
    return CustomSystem(system, lang)
