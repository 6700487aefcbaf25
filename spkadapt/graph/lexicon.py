"""Pronunciation lexicons, disambiguation symbols, and the lexicon WFST from phones to words."""

import functools
import itertools
import math
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from spkadapt.core.arrays import Array, offsets_of, rows_of
from spkadapt.core.errors import InputError, require
from spkadapt.graph.dictionaries import NUMBER, read_entries
from spkadapt.io.files.streams import Location
from spkadapt.io.fst.transducer import OLABEL, Fst
from spkadapt.io.kaldi.symbols import Symbols

RESERVED_WORDS = ("<eps>", "#0", "<s>", "</s>")
POSITIONS = {"_B": "begin", "_E": "end", "_I": "internal", "_S": "singleton"}
_SUREST_PAUSE = 0.99
_Sides = tuple[list[int], Array]  # The states that words start or end in, and the costs (states x entries).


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
    checked: set[str] = set()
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
        for phone in () if checked.issuperset(phones) else phones:
            if not is_phone(phone):
                hint = "; one number or four may come before the phones" if NUMBER.fullmatch(phone) else ""
                raise InputError(f"{where}: '{phone}' cannot be a phone{hint}")
            checked.add(phone)
        sounds = tuple([phone.rstrip("012") or phone for phone in phones] if strip_stress else phones)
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


@functools.lru_cache(4096)
def _marked(phone: str, mark: str) -> str:
    """One string for all its uses, which saves a large lexicon time and memory."""
    return phone + mark


def mark_positions(pronunciation: Pronunciation) -> Pronunciation:
    """The pronunciation with each phone marked by its place in the word."""
    count = len(pronunciation.phones)
    marks = ["_S"] if count == 1 else ["_B", *["_I"] * (count - 2), "_E"]
    phones = tuple(map(_marked, pronunciation.phones, marks))
    return Pronunciation(pronunciation.word, phones, pronunciation.probability, pronunciation.pauses)


def disambiguate(lexicon: list[Pronunciation]) -> tuple[list[Pronunciation], int]:
    """End homophones and prefixes of other words in #1, #2, ...; also returns the highest number."""
    # In sorted order, a homophone or a longer word comes right after.
    pairs = itertools.pairwise(sorted(entry.phones for entry in lexicon))
    ambiguous = {phones for phones, following in pairs if following[: len(phones)] == phones}
    used: Counter[tuple[str, ...]] = Counter()
    marked = []
    for entry in lexicon:
        if entry.phones in ambiguous:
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

    ends = [between, before_silence] if silence_probability else [between]
    shares = [1 - silence_probability, silence_probability]
    rows = [(start, target, 0, 0, -math.log(share)) for target, share in zip(ends, shares)]
    if silence_probability:
        rows.append(
            (before_silence, before_mark if silence_mark else after_silence, phones.ids[silence], 0, 0.0)
        )
        if silence_mark:
            rows.append((before_mark, after_silence, phones.ids[silence_mark], 0, 0.0))
    if silence_mark:
        rows += [(state, state, phones.ids["#0"], words.ids["#0"], 0.0) for state in starts]
    pauses = np.array([entry.pauses or usual for entry in lexicon] if has_pauses else [usual] * len(lexicon))
    after = np.where(pauses[:, 0] > 0, pauses[:, 0], silence_probability)
    probabilities = np.array([entry.probability for entry in lexicon])
    entering = -np.log(probabilities) - np.log(pauses[:, :0:-1].T[: len(starts)])
    leaving = -np.log([1 - after, after][: len(ends)])
    unused = max(before_mark, after_silence) + 1
    chains = _chains(lexicon, phones, words, unused, (starts, entering), (ends, leaving))
    columns = [np.append(*pair) for pair in zip(zip(*rows), chains)]
    finals = np.full(max(*starts, columns[0].max(), columns[1].max()) + 1, np.inf)
    finals[starts] = 0
    return Fst.from_arcs(start, finals, *columns).sorted_by(OLABEL)


def _chains(
    lexicon: list[Pronunciation], phones: Symbols, words: Symbols, unused: int, starts: _Sides, ends: _Sides
) -> tuple[Array, ...]:
    """The columns of the pronunciations' arcs, through new states from `unused` on."""
    offsets = offsets_of([len(entry.phones) for entry in lexicon])
    labels = np.array([phones.ids[phone] for entry in lexicon for phone in entry.phones], np.int32)
    outputs, owners = np.array([words.ids[entry.word] for entry in lexicon]), rows_of(offsets)
    is_first, is_last = np.diff(owners, prepend=-1) > 0, np.diff(owners, append=len(lexicon)) > 0
    fan_out = np.where(is_last, len(ends[0]), 1)
    bounds = offsets_of(np.where(is_first, len(starts[0]), 1) * fan_out)
    places = rows_of(bounds)
    side, end = np.divmod(np.arange(len(places)) - bounds[places], fan_out[places])
    is_first, is_last, owners = is_first[places], is_last[places], owners[places]
    following = unused + places - owners
    sources = np.where(is_first, np.take(starts[0], side), following - 1)
    targets = np.where(is_last, np.take(ends[0], end), following)
    costs = np.where(is_first, starts[1][side, owners], 0) + np.where(is_last, ends[1][end, owners], 0)
    return sources, targets, labels[places], np.where(is_first, outputs[owners], 0), costs
