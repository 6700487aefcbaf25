"""Pronunciation lexicons, and the transducer from phones to words."""

import math
import re
from collections import Counter
from dataclasses import dataclass

from spkadapt.core.errors import InputError, require
from spkadapt.io.fst import Fst
from spkadapt.io.streams import Location
from spkadapt.io.symbols import Symbols
from spkadapt.io.text import read_fields

RESERVED_WORDS = ("<eps>", "#0", "<s>", "</s>")
POSITIONS = {"_B": "begin", "_E": "end", "_I": "internal", "_S": "singleton"}
_VARIANT = re.compile(r"(?<=.)\(\d+\)$")
_NUMBER = re.compile(r"(\d+[.,]\d*|\.\d+|\d+)([eE][-+]?\d+)?")


@dataclass(frozen=True, order=True)
class Pronunciation:
    word: str
    phones: tuple[str, ...]
    probability: float = 1.0


def is_phone(name: str) -> bool:
    return not (name == "<eps>" or name.startswith("#") or ("." in name and _NUMBER.fullmatch(name)))


def read_lexicon(location: Location, strip_stress: bool = False) -> list[Pronunciation]:
    """Read Kaldi's lexicon.txt or lexiconp.txt, or CMUdict with its `WORD(2)` variants and comments."""
    lines = []
    for number, fields in read_fields(location):
        if not fields[0].startswith(";;;"):
            lines.append((number, fields[: fields.index("#", 1)] if "#" in fields[1:] else fields))
    # Phones may be numerals, so a second column holds probabilities only if it does on every line.
    weighted = all(len(fields) > 2 and _NUMBER.fullmatch(fields[1]) for _, fields in lines)
    weighted = weighted and any(not fields[1].isdigit() or not fields[2].isdigit() for _, fields in lines)
    found: dict[tuple[str, tuple[str, ...]], float] = {}
    for number, (word, *phones) in lines:
        where, word = f"{location}, line {number}", _VARIANT.sub("", word)
        if word in ("<s>", "</s>"):
            continue
        require(word not in RESERVED_WORDS, f"{where}: '{word}' is reserved and cannot be a word")
        require(phones, f"{where}: '{word}' has no pronunciation")
        probability = float(phones.pop(0).replace(",", ".")) if weighted else 1.0
        require(0 < probability <= 1, f"{where}: a pronunciation's probability must be above 0 and at most 1")
        for phone in phones:
            if not is_phone(phone):
                raise InputError(f"{where}: '{phone}' cannot be a phone")
        sounds = tuple((phone.rstrip("012") or phone) if strip_stress else phone for phone in phones)
        found[word, sounds] = max(probability, found.get((word, sounds), 0))
    require(found, f"{location} holds no pronunciations")
    return sorted(Pronunciation(word, sounds, probability) for (word, sounds), probability in found.items())


def mark_positions(pronunciation: Pronunciation) -> Pronunciation:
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
