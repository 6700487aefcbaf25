"""Phrase-list grammars, which restrict recognition to given phrases, as for voice commands."""

import math
import os
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from spkadapt.core.errors import require
from spkadapt.graph.lang import Lang
from spkadapt.graph.networks import Network
from spkadapt.graph.ngrams import Ngrams
from spkadapt.io.data.transcript_files import read_text_lines
from spkadapt.io.files.text import normalise

PhraseSource = str | os.PathLike[str] | Iterable[str]
MOST_WORDS = 400_000  # In all the phrases. Each takes about 6 kB while the graph is built.
_EXAMPLES = 8
_SILENCE_COST, _PHRASE_COST, _GARBAGE_COST = 0.7, 2.0, 6.0
_RAREST = 1e-4  # No phrase is less likely than this share of the likeliest, whatever a language model says.


class Phrase(NamedTuple):
    """A phrase as it was typed, and the ids of its words."""

    typed: str
    words: tuple[int, ...]


def read_phrases(source: PhraseSource, lang: Lang) -> list[Phrase]:
    """The phrases of a file, one a line, or of a list. Of those with the same words, the first stands."""
    if isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        lines = [line for line in read_text_lines(name) if line[1].split()[0] != "#"]
    else:
        name, lines = "the list of phrases", list(enumerate(map(normalise, source), 1))
    phrases, unknown = dict[tuple[int, ...], Phrase](), dict[str, int]()
    count = 0
    for number, line in lines:
        words = [word for word in lang.lexicon_words(line.split()) if word.lower() not in ("<s>", "</s>")]
        ids = tuple(lang.find_word(word) or 0 for word in words)
        unknown |= {word: number for word, word_id in zip(words, ids) if not word_id and word not in unknown}
        if ids and ids not in phrases:
            phrases[ids], count = Phrase(" ".join(line.split()), ids), count + len(ids)
        require(
            count <= MOST_WORDS,
            f"{name} passes the limit of {MOST_WORDS} words at line {number}; "
            "make a language model of so much text with make-lm, and give that as --lm",
        )
    named = ", ".join(f"'{word}' (line {number})" for word, number in list(unknown.items())[:_EXAMPLES])
    require(
        not unknown,
        f"{name} has {len(unknown)} word(s) that the lexicon lacks: {named}; "
        "give their pronunciations with --lexicon, or spell them as words that sound the same",
    )
    require(phrases, f"{name} holds no phrases; write one on each line")
    return list(phrases.values())


def phrase_costs(phrases: Sequence[Phrase], model: Ngrams | None) -> list[float]:
    """Each phrase's negative log-probability among them: equal, or in a language model's proportions."""
    if model is None:
        return [math.log(len(phrases))] * len(phrases)
    sentences = ([model.words.ids["<s>"], *phrase.words, model.words.ids["</s>"]] for phrase in phrases)
    logs = np.array([sum(model.log_probability(s[:end]) for end in range(2, len(s) + 1)) for s in sentences])
    shares = np.maximum(10 ** np.maximum(logs - logs.max(), -30), _RAREST)
    return (-np.log(shares / shares.sum())).tolist()


def add_phrases(network: Network, phrases: Sequence[Phrase], costs: Sequence[float], lang: Lang) -> None:
    """Make an empty network one of any number of phrases, with pauses and other speech between them."""
    silence, root, paused = lang.optional_silence, network.new_state(), network.new_state()
    aside = network.after_break(0, _GARBAGE_COST)
    network.finals[0] = 0.0
    network.add(0, 0, [silence], cost=_SILENCE_COST)
    network.add(0, root, cost=_PHRASE_COST + min(costs))
    network.add_garbage(aside, after := network.new_state())
    network.add(after, 0)
    network.add(after, paused, [silence], cost=_SILENCE_COST)
    network.add(network.after_break(paused), aside)
    least = min(costs)
    branches: dict[tuple[int, int], int] = {}
    words = {word for phrase in phrases for word in phrase.words}
    pronunciations = {word: lang.lexicon.pronunciations(word, silence) for word in words}
    for phrase, cost in zip(phrases, costs):
        state = root
        for word in phrase.words[:-1]:
            if (state, word) not in branches:
                following = network.new_state()
                branches[state, word] = network.after_optional_pause(following, _SILENCE_COST)
                for phones in pronunciations[word]:
                    network.add(state, following, phones, word)
            state = branches[state, word]
        for phones in pronunciations[phrase.words[-1]]:
            network.add(state, 0, phones, phrase.words[-1], cost - least)
