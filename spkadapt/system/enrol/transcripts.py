"""Typed transcripts, made fit for supervised adaptation."""

import itertools
import logging
from dataclasses import replace

from spkadapt.graph.guessing import guesses_well
from spkadapt.io.data.datadir import DataDir
from spkadapt.system.directory.system import System
from spkadapt.system.recognise.guessed_words import with_choices, with_guessed_words

log = logging.getLogger("spkadapt")


def usable_transcripts(system: System, data: DataDir) -> tuple[System, DataDir]:
    """The transcripts in the lexicon's words, and the system with any words that they need.

    Words that cannot be guessed are aligned as noise. With many of them, or many guesses from a poor
    model, decoding teaches more.
    """
    typed = {utterance.key: utterance.words for utterance in data.utterances if utterance.words}
    guessing = with_guessed_words(system, typed.values())
    system, texts = with_choices(guessing, typed)
    if guessed := list(filter(guessing.lang.is_guessed, dict.fromkeys(itertools.chain(*texts.values())))):
        names = " ".join(guessed)
        log.warning("not in the lexicon, so pronunciations were guessed (--lexicon gives them): %s", names)
    doubtful = set(guessed) if guessed and not guesses_well(system.lang) else set()
    utterances = [
        replace(u, words=_usable(system, u.key, texts[u.key], doubtful)) if u.words else u
        for u in data.utterances
    ]
    return system, DataDir(utterances, data.facts)


def _usable(system: System, key: str, text: list[str], doubtful: set[str]) -> list[str] | None:
    if not text:
        log.warning("%s: its transcript is only punctuation, so it is decoded instead", key)
        return None
    words = [word for word in text if word.lower() not in ("<s>", "</s>")]
    unknown = [word for word in words if not system.lang.find_word(word)]
    unsure = [word for word in words if word in doubtful or word in unknown]
    are_many = len(unsure) > len(words) / 3
    if named := unsure if are_many else unknown:
        outcome = "so it is decoded instead" if are_many else "and counts as noise"
        log.warning("%s: '%s' is not in the lexicon, %s", key, " ".join(named[:8]), outcome)
    return None if are_many else text
