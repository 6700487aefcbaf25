"""Pronunciation lexicons, disambiguation symbols, and the lexicon WFST from phones to words."""

import math
from collections import Counter
from dataclasses import dataclass

from spkadapt.core.errors import InputError, require
from spkadapt.graph.dictionaries import NUMBER, read_entries
from spkadapt.io.files.streams import Location
from spkadapt.io.fst.transducer import Fst
from spkadapt.io.kaldi.symbols import Symbols

RESERVED_WORDS = ("<eps>", "#0", "<s>", "</s>")
POSITIONS = {"_B": "begin", "_E": "end", "_I": "internal", "_S": "singleton"}


@dataclass(frozen=True, order=True)
class Pronunciation:
    """One way to say a word."""

    word: str
    phones: tuple[str, ...]
    probability: float = 1.0


def is_phone(name: str) -> bool:
    """Whether a name can be a phone: it is not reserved, and not a stray probability."""
    fraction = ("." in name or "," in name) and NUMBER.fullmatch(name)
    return not (name == "<eps>" or name.startswith("#") or fraction)


def read_lexicon(location: Location, strip_stress: bool = False) -> list[Pronunciation]:
    """Read Kaldi's lexicon.txt, with or without probabilities, CMUdict, or an HTK dictionary."""
    probabilities: dict[tuple[str, tuple[str, ...]], float] = {}
    for entry in read_entries(location):
        where, word, phones = f"{location}, line {entry.number}", entry.word, entry.phones
        if word in ("<s>", "</s>") or (word == "<eps>" and phones in (["sil"], ["SIL"])):
            continue
        require(word not in RESERVED_WORDS, f"{where}: '{word}' is reserved and cannot be a word")
        require(phones, f"{where}: '{word}' has no pronunciation")
        require(
            0 < entry.probability <= 1,
            f"{where}: a pronunciation's probability must be above 0 and at most 1",
        )
        for phone in phones:
            if not is_phone(phone):
                hint = "; one number or four may come before the phones" if NUMBER.fullmatch(phone) else ""
                raise InputError(f"{where}: '{phone}' cannot be a phone{hint}")
        sounds = tuple((phone.rstrip("012") or phone) if strip_stress else phone for phone in phones)
        probabilities[word, sounds] = max(entry.probability, probabilities.get((word, sounds), 0))
    require(probabilities, f"{location} holds no pronunciations")
    return sorted(Pronunciation(word, sounds, share) for (word, sounds), share in probabilities.items())


def mark_positions(pronunciation: Pronunciation) -> Pronunciation:
    """The pronunciation with each phone marked by its place in the word."""
    count = len(pronunciation.phones)
    marks = ["_S"] if count == 1 else ["_B", *["_I"] * (count - 2), "_E"]
    phones = tuple(phone + mark for phone, mark in zip(pronunciation.phones, marks))
    return Pronunciation(pronunciation.word, phones, pronunciation.probability)


def disambiguate(lexicon: list[Pronunciation]) -> tuple[list[Pronunciation], int]:
    """End homophones and prefixes of other words in #1, #2, ...; also returns the highest number."""
    counts = Counter(entry.phones for entry in lexicon)
    prefixes = {entry.phones[:end] for entry in lexicon for end in range(1, len(entry.phones))}
    used: Counter[tuple[str, ...]] = Counter()
    marked = []
    for entry in lexicon:
        if counts[entry.phones] > 1 or entry.phones in prefixes:
            used[entry.phones] += 1
            entry = Pronunciation(entry.word, (*entry.phones, f"#{used[entry.phones]}"), entry.probability)
        marked.append(entry)
    return marked, max(used.values(), default=0)


def lexicon_fst(
    lexicon: list[Pronunciation],
    phones: Symbols,
    words: Symbols,
    silence: str,
    silence_probability: float,
    silence_mark: str | None = None,
) -> Fst:
    """L, with optional silence before, between and after words.

    With `silence_mark`, it is L_disambig: that symbol follows silence, and #0 passes through.
    """
    start, between, before_silence, after_silence = range(4)
    rows = [(start, between, 0, 0, -math.log(1 - silence_probability))]
    endings = [(between, rows[0][-1])]
    if silence_probability:
        endings.append((before_silence, -math.log(silence_probability)))
        rows.append((start, before_silence, 0, 0, endings[-1][1]))
        rows.append((before_silence, after_silence if silence_mark else between, phones.ids[silence], 0, 0.0))
        if silence_mark:
            rows.append((after_silence, between, phones.ids[silence_mark], 0, 0.0))
    if silence_mark:
        rows.append((between, between, phones.ids["#0"], words.ids["#0"], 0.0))
    unused = after_silence + 1
    for entry in lexicon:
        state, word, cost = between, words.ids[entry.word], -math.log(entry.probability)
        for phone in entry.phones[:-1]:
            rows.append((state, unused, phones.ids[phone], word, cost))
            state, word, cost, unused = unused, 0, 0.0, unused + 1
        rows += [
            (state, target, phones.ids[entry.phones[-1]], word, cost + extra) for target, extra in endings
        ]
    return Fst.from_rows(start, {between: 0.0}, sorted(rows, key=lambda row: row[3]))
