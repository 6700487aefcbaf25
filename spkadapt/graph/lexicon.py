"""Pronunciation lexicons, disambiguation symbols, and the lexicon WFST from phones to words."""

import itertools
import math
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from spkadapt.core.errors import InputError, require
from spkadapt.graph.dictionaries import NUMBER, read_entries
from spkadapt.io.files.streams import Location
from spkadapt.io.fst.transducer import Fst
from spkadapt.io.kaldi.symbols import Symbols

RESERVED_WORDS = ("<eps>", "#0", "<s>", "</s>")
POSITIONS = {"_B": "begin", "_E": "end", "_I": "internal", "_S": "singleton"}
_SUREST_PAUSE = 0.99


class Pauses(NamedTuple):
    """Silence probabilities of a pronunciation (Chen, Xu, Wu, Povey and Khudanpur, Interspeech 2015).

    `after` is the probability that a pause follows it; 0 leaves that to the lang. The others multiply the
    odds that the word before it gave a pause, and gave none.
    """

    after: float
    pause_before: float = 1.0
    no_pause_before: float = 1.0


@dataclass(frozen=True, order=True)
class Pronunciation:
    """One way to say a word."""

    word: str
    phones: tuple[str, ...]
    probability: float = 1.0
    pauses: Pauses | None = field(default=None, compare=False)


def is_phone(name: str) -> bool:
    """Whether a name can be a phone: it is not reserved, and not a stray probability."""
    fraction = ("." in name or "," in name) and NUMBER.fullmatch(name)
    return not (name == "<eps>" or name.startswith("#") or fraction)


def read_lexicon(location: Location, strip_stress: bool = False) -> list[Pronunciation]:
    """Read Kaldi's lexicon.txt, with or without probabilities, CMUdict, or an HTK or MFA dictionary."""
    likeliest: dict[tuple[str, tuple[str, ...]], Pronunciation] = {}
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
        new = Pronunciation(word, sounds, entry.probability, _pauses(entry.pauses, where))
        if likeliest.setdefault((word, sounds), new).probability < new.probability:
            likeliest[word, sounds] = new
    require(likeliest, f"{location} holds no pronunciations")
    return [likeliest[key] for key in sorted(likeliest)]


def _pauses(numbers: tuple[float, ...], where: str) -> Pauses | None:
    """As in MFA, a number that is 0 says nothing."""
    if not numbers:
        return None
    after, pause_before, no_pause_before = numbers
    require(after <= 1, f"{where}: the second number, the probability of a pause, must be at most 1")
    require(math.isfinite(pause_before + no_pause_before), f"{where}: a correction for pauses is too large")
    return Pauses(min(after, _SUREST_PAUSE), pause_before or 1.0, no_pause_before or 1.0)


def mark_positions(pronunciation: Pronunciation) -> Pronunciation:
    """The pronunciation with each phone marked by its place in the word."""
    count = len(pronunciation.phones)
    marks = ["_S"] if count == 1 else ["_B", *["_I"] * (count - 2), "_E"]
    phones = tuple(phone + mark for phone, mark in zip(pronunciation.phones, marks))
    return Pronunciation(pronunciation.word, phones, pronunciation.probability, pronunciation.pauses)


def disambiguate(lexicon: list[Pronunciation]) -> tuple[list[Pronunciation], int]:
    """End homophones and prefixes of other words in #1, #2, ...; also returns the highest number."""
    counts = Counter(entry.phones for entry in lexicon)
    prefixes = {entry.phones[:end] for entry in lexicon for end in range(1, len(entry.phones))}
    used: Counter[tuple[str, ...]] = Counter()
    marked = []
    for entry in lexicon:
        if counts[entry.phones] > 1 or entry.phones in prefixes:
            used[entry.phones] += 1
            entry = replace(entry, phones=(*entry.phones, f"#{used[entry.phones]}"))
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

    If any entry has `pauses`, words start from two states, of which one follows silence, as in Kaldi's
    make_lexicon_fst_silprob.py. With `silence_mark`, it is L_disambig: that symbol follows silence, and #0
    passes through.
    """
    start, between, before_silence, before_mark = range(4)
    has_pauses = silence_probability > 0 and any(entry.pauses for entry in lexicon)
    after_silence = before_mark + 1 if has_pauses else between
    starts, usual = sorted({between, after_silence}), Pauses(silence_probability)

    def endings(pauses: Pauses) -> list[tuple[int, float]]:
        share = pauses.after or silence_probability
        return [(between, -math.log(1 - share)), *([(before_silence, -math.log(share))] if share else [])]

    rows = [(start, target, 0, 0, cost) for target, cost in endings(usual)]
    if silence_probability:
        rows.append(
            (before_silence, before_mark if silence_mark else after_silence, phones.ids[silence], 0, 0.0)
        )
        if silence_mark:
            rows.append((before_mark, after_silence, phones.ids[silence_mark], 0, 0.0))
    if silence_mark:
        rows += [(state, state, phones.ids["#0"], words.ids["#0"], 0.0) for state in starts]
    unused = max(before_mark, after_silence) + 1
    for entry in lexicon:
        pauses, word = (entry.pauses if has_pauses else None) or usual, words.ids[entry.word]
        factors = zip(starts, (pauses.no_pause_before, pauses.pause_before))
        sources = [(state, -math.log(entry.probability) - math.log(factor)) for state, factor in factors]
        for phone in entry.phones[:-1]:
            rows += [(state, unused, phones.ids[phone], word, cost) for state, cost in sources]
            sources, word, unused = [(unused, 0.0)], 0, unused + 1
        for (state, cost), (target, extra) in itertools.product(sources, endings(pauses)):
            rows.append((state, target, phones.ids[entry.phones[-1]], word, cost + extra))
    return Fst.from_rows(start, dict.fromkeys(starts, 0.0), sorted(rows, key=lambda row: row[3]))
