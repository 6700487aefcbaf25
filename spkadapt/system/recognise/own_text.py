"""A user's own words: a list of them, and a language model or plain text to mix with the system's."""

import logging
import os
import re
import tempfile
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from spkadapt.core.errors import require
from spkadapt.corpora.ngram import kneser_ney, write_arpa
from spkadapt.graph import sphinx
from spkadapt.graph.arpa import grammar_fst, read_arpa
from spkadapt.graph.guessing import guess_pronunciations
from spkadapt.graph.lang import Lang
from spkadapt.graph.lexicon import Pronunciation
from spkadapt.io.data.transcript_files import read_text_lines
from spkadapt.io.files.streams import Location, read_bytes
from spkadapt.io.files.text import decode, normalise
from spkadapt.io.fst.transducer import Fst
from spkadapt.text.typed_text import is_tag

log = logging.getLogger("spkadapt")
WordSource = str | os.PathLike[str] | Iterable[str]
_MOST_WORDS = 20_000
_SHOWN = 8
_LINES_A_SENTENCE = 3  # Prose that is wrapped has fewer.
_SENTENCE_END = re.compile(r"(?<=\w\w[.!?])[\"'\u201d\u2019)]*\s+|\n\s*\n")


def listed_words(source: WordSource, lang: Lang) -> list[str]:
    """The words of a file of names and terms, or of a list, in the lexicon's spelling where it has one."""
    if isinstance(source, str | os.PathLike):
        name, lines = os.fspath(source), [line for _, line in read_text_lines(os.fspath(source))]
    else:
        name, lines = "the list of words", list(map(normalise, source))
    typed = (line.split() for line in lines if not re.match(r"#(\s|$)", line))
    words = list(
        dict.fromkeys(word for line in typed for word in lang.lexicon_words(line) if not is_tag(word))
    )
    require(words, f"{name} holds no words; write a name or a term on each line")
    require(len(words) <= _MOST_WORDS, f"{name} has over {_MOST_WORDS} words, which suit --lm better")
    return words


def pronounced(words: Iterable[str], lang: Lang, of_what: str) -> list[Pronunciation]:
    """The lexicon's entries for these words, and guesses for those that it lacks, which a note names."""
    entries = guess_pronunciations(lang, listed := list(dict.fromkeys(words)))
    spoken = {entry.word for entry in entries}
    if guessed := [word for word in listed if word in spoken and not lang.find_word(word)]:
        log.info(
            "%d word(s) of %s are not in the lexicon, so their pronunciations were guessed "
            "(--lexicon gives them): %s",
            len(guessed),
            of_what,
            " ".join(guessed[:_SHOWN]) + (" ..." if guessed[_SHOWN:] else ""),
        )
    return entries


class OwnModel:
    """An n-gram model, or a plain text from which a trigram is made. It is read once, as it may be a pipe."""

    def __init__(self, location: Location, lang: Lang) -> None:
        self._name, self._data = os.fspath(location), read_bytes(location)
        self._sentences: list[list[str]] = []
        is_named_so = re.search(r"\.(arpa|lm|bin)(\.gz)?$", self._name.lower())
        if not (is_named_so or self._data.startswith(sphinx.MAGIC)):
            text = normalise(decode(self._data, location))
            if not re.search(r"(?im)^\s*\\data\\\s*$", text):
                self._sentences = _sentences(text, lang)
                require(self._sentences, f"{self._name} holds no words")

    def unknown_words(self, lang: Lang) -> list[str]:
        """Those of a plain text that the lexicon lacks, the commonest first."""
        counts = Counter(word for words in self._sentences for word in words if not lang.find_word(word))
        return [word for word, _ in counts.most_common(_MOST_WORDS)]

    def grammar(self, lang: Lang) -> Fst:
        """G, over the words of `lang`."""
        if not self._sentences and os.path.isfile(self._name):
            return grammar_fst(read_arpa(self._name, lang.words))
        with tempfile.TemporaryDirectory() as folder:
            if self._sentences:
                ids = {lang.find_word(word) or 0 for words in self._sentences for word in words} - {0}
                write_arpa(Path(folder, "lm"), kneser_ney(self._sentences, lang.words.spell(sorted(ids))))
            else:
                Path(folder, "lm").write_bytes(self._data)
            return grammar_fst(read_arpa(Path(folder, "lm"), lang.words))


def _sentences(text: str, lang: Lang) -> list[list[str]]:
    """A text that has few full stops has a sentence on each line."""
    parts, lines = _SENTENCE_END.split(text), text.splitlines()
    if len(lines) > _LINES_A_SENTENCE * len(parts):
        parts = lines
    sentences = ([word for word in lang.lexicon_words(part.split()) if not is_tag(word)] for part in parts)
    return list(filter(None, sentences))
