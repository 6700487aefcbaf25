"""The lang of a corpus: from a pronunciation dictionary, or else from the letters of its words."""

import logging
from pathlib import Path

from spkadapt.core.errors import require
from spkadapt.graph.coverage import Coverage, in_lexicon_words
from spkadapt.graph.guessing import GuessedLang, guess_pronunciations, guesses_well
from spkadapt.graph.lang import Lang, LangOptions, make_lang
from spkadapt.graph.letters import letters_of
from spkadapt.graph.lexicon import Pronunciation
from spkadapt.io.data.datadir import DataDir
from spkadapt.io.kaldi.symbols import fold
from spkadapt.text.other_numerals import inferred_language
from spkadapt.text.typed_text import is_tag, plain_words

log = logging.getLogger("spkadapt")
_UNKNOWN_WORD = "<unk>"
_MOST_LETTERS = 400  # The Ethiopic syllabary has about 300.
_MOST_UNKNOWN = 0.5


def lang_of_letters(data: DataDir, language: str, directory: Path) -> Lang:
    """A lang of the transcripts' words, whose phones are their letters."""
    tokens = [token for words in data.transcripts().values() for token in words]
    if not language:
        language = inferred_language(set(map(fold, filter(letters_of, plain_words(tokens)))).__contains__)
    words = {word.lower() for word in plain_words(tokens, language) if not is_tag(word)}
    lexicon = [Pronunciation(word, letters) for word in sorted(words) if (letters := letters_of(word))]
    count = len({letter for entry in lexicon for letter in entry.phones})
    require(count, "the transcripts hold no letters; give --lexicon, or --language if they are all numbers")
    require(
        count <= _MOST_LETTERS,
        f"the transcripts have {count} different letters, too many to stand for phones; give --lexicon",
    )
    log.info("with no --lexicon, the %d letters of the transcripts are the phones", count)
    return lang_of_lexicon(lexicon, language, directory)


def lang_of_lexicon(lexicon: list[Pronunciation], language: str, directory: Path) -> Lang:
    """Unknown words get a phone of their own, so that their speech does not spoil the model of silence."""
    phones = {phone for entry in lexicon for phone in entry.phones}
    if all(fold(entry.word) != _UNKNOWN_WORD for entry in lexicon):
        lexicon = sorted([*lexicon, Pronunciation(_UNKNOWN_WORD, ("SPN" if "SPN" in phones else "spn",))])
    options = LangOptions(_UNKNOWN_WORD, "SIL" if "SIL" in phones else "sil", language=language)
    return make_lang(lexicon, directory, options)


def in_words_of(lang: Lang, data: DataDir) -> tuple[Lang, DataDir]:
    """The transcripts in the lang's words, and the lang with any that can be guessed. Reports the others."""
    data = in_lexicon_words(data, lang)
    sentences = [[word for word in words if not is_tag(word)] for words in data.transcripts().values()]
    coverage = Coverage.of(sentences, lang.find_word)
    numbers = any(map(str.isdigit, "".join(coverage.unknown))) and not lang.language
    hint = "; with --language, numbers are spelt out" if numbers else ""
    require(coverage.unknown_share <= _MOST_UNKNOWN, f"{coverage}{hint or '; is it the right lexicon?'}")
    if coverage.unknown:
        guesses = guess_pronunciations(lang, sorted(coverage.unknown), 1) if guesses_well(lang) else []
        fate = f"{len(guesses)} of these {len(coverage.unknown)} are guessed, and any others count as noise"
        log.warning("%s; %s%s", coverage, fate if guesses else "they count as noise", hint)
        lang = GuessedLang(lang, guesses) if guesses else lang
    _warn_of_unheard_phones(lang, {word for words in sentences for word in words})
    return lang, data


def _warn_of_unheard_phones(lang: Lang, words: set[str]) -> None:
    numbers = filter(None, map(lang.find_word, words))
    ways = (way for number in numbers for way in lang.lexicon.pronunciations(number, lang.optional_silence))
    spoken = set(map(lang.plain_phone, {phone for way in ways for phone in way}.union(lang.silence_phones)))
    if missing := sorted({lang.plain_phone(phone) for phone, *_ in lang.phone_sets} - spoken):
        log.warning("no word of the corpus has these phones, so they will align badly: %s", " ".join(missing))
