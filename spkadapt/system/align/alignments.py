"""The result of forced alignment: the times of a text's words and phones in its recording."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

from spkadapt.evaluate.timed import Item, Timed
from spkadapt.graph.lang import Lang
from spkadapt.system.align.script import Token
from spkadapt.system.align.script_graph import OTHER_SPEECH, is_optional
from spkadapt.system.align.stress import with_stress
from spkadapt.system.align.timing import TimedUnit

GARBAGE_PHONE = "spn"


@dataclass(frozen=True)
class AlignedPhone(Timed):
    """A phone, with a `score` that is higher for a better fit."""

    score: float = 0.0


@dataclass(frozen=True)
class AlignedWord(Timed):
    """A word as it was typed, with its `phones`. `index` counts the text's words from 0.

    `score` is higher for a better fit. `shown` has the punctuation that stands free around the word too.
    """

    phones: list[AlignedPhone] = field(default_factory=list)
    index: int = 0
    score: float = 0.0
    shown: str = ""

    @property
    def is_doubtful(self) -> bool:
        """Whether it fits so badly that something else may have been said."""
        return self.score < 0


@dataclass(frozen=True)
class Alignment:
    """The forced alignment of one utterance or recording, as `align` gives it. Times are in seconds.

    Attributes:
        key: Its name.
        seconds: Its length.
        words: The aligned words, each with `text`, `start`, `end`, `phones`, a `score` that is higher for a
            better fit, its `index` in the text and, if the text names several, its `speaker`.
        skipped: The parts of the text that were not read, each at the time where it belongs.
        untranscribed: The stretches of speech that are not in the text.
        unknown: The words that the lexicon lacks, which have times but no phones of their own.
        guessed: The words whose phones come from grapheme-to-phoneme conversion.
        absent: The fillers, cut-off words and marks for which there is no sound, each where it belongs.
        speakers: The names of the speakers, if the text has several.
        turns: If the text has times, the alignment of each turn or segment, on a time line of its own.

    Example:
        >>> alignment = next(spkadapt.align("system", "data/test_enrol1"))
        >>> first = alignment.words[0]
        >>> first.index, first.start < first.end, first.phones[0] == alignment.phones[0]
        (0, True, True)
    """

    key: str
    seconds: float
    words: list[AlignedWord]
    skipped: list[Timed]
    untranscribed: list[Timed]
    unknown: list[str]
    guessed: list[str] = field(default_factory=list)
    absent: list[Timed] = field(default_factory=list)
    speakers: list[str] = field(default_factory=list)
    turns: list["Alignment"] = field(default_factory=list)

    @property
    def phones(self) -> list[AlignedPhone]:
        """The phones of all the words, each with its own `score`."""
        return [phone for word in self.words for phone in word.phones]

    @property
    def doubtful(self) -> list[AlignedWord]:
        """The words whose score is below 0, in whose place something else may have been said."""
        return [word for word in self.words if word.is_doubtful]


def alignment_of(
    key: str, tokens: Sequence[Token], units: Sequence[TimedUnit], lang: Lang, seconds: float, stress: bool
) -> Alignment:
    """Put together an utterance. With `stress`, vowels get their digits."""
    words, untranscribed = list[AlignedWord](), list[Timed]()
    skipped, absent = list[Timed](), list[Timed]()

    def note_left_out(end: int) -> None:
        first, time = (words[-1].index + 1, words[-1].end) if words else (0, 0.0)
        if all(is_optional(token, lang.language) for token in tokens[first:end]):
            absent.extend(Timed(token.typed, time, time) for token in tokens[first:end])
        else:
            skipped.append(Timed(" ".join(token.typed for token in tokens[first:end]), time, time))

    spoken = [timed._replace(edges=[min(t, seconds) for t in timed.edges]) for timed in units if timed.edges]
    for number, group in itertools.groupby(spoken, lambda timed: timed.unit.token):
        parts = list(group)
        if number == OTHER_SPEECH:
            untranscribed.append(Timed("", parts[0].edges[0], parts[-1].edges[-1]))
            continue
        note_left_out(number)
        phones, token = [phone for part in parts for phone in _phones(part, lang, stress)], tokens[number]
        start, end = phones[0].start, phones[-1].end
        words.append(AlignedWord(token.typed, start, end, None, phones, number, parts[0].score, token.shown))
    note_left_out(len(tokens))
    said = [timed.unit for timed in spoken if timed.unit.word]
    unknown = (u.word for u in said if not (u.phones or is_optional(tokens[u.token], lang.language)))
    guessed = (unit.word for unit in said if unit.phones and lang.is_guessed(unit.word))
    return Alignment(
        key, seconds, words, skipped, untranscribed, _distinct(unknown), _distinct(guessed), absent
    )


def _phones(timed: TimedUnit, lang: Lang, stress: bool) -> list[AlignedPhone]:
    names = [lang.plain_phone(phone) for phone in timed.unit.phones] or [GARBAGE_PHONE]
    names = with_stress(timed.unit.word, names) if stress else names
    rows = zip(names, itertools.pairwise(timed.edges), timed.phone_scores)
    return [AlignedPhone(name, start, end, score=score) for name, (start, end), score in rows]


def _distinct(words: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(words))


def placed(turn: Alignment, start: float, first_index: int, speaker: str | None) -> Alignment:
    """The alignment of a turn, on the time line and in the text of its recording."""

    def moved(item: Item) -> Item:
        times = round(item.start + start, 3), round(item.end + start, 3)
        return replace(item, start=times[0], end=times[1], speaker=speaker)

    words = [
        replace(moved(word), phones=list(map(moved, word.phones)), index=first_index + word.index)
        for word in turn.words
    ]
    skipped, untranscribed, absent = (
        list(map(moved, x)) for x in (turn.skipped, turn.untranscribed, turn.absent)
    )
    return replace(turn, words=words, skipped=skipped, untranscribed=untranscribed, absent=absent)


def joined(key: str, seconds: float, turns: Sequence[Alignment], speakers: list[str]) -> Alignment:
    """One alignment of `placed` turns, in their order. So an interruption breaks no sentence."""
    return Alignment(
        key,
        seconds,
        [word for turn in turns for word in turn.words],
        [part for turn in turns for part in turn.skipped],
        [part for turn in turns for part in turn.untranscribed],
        _distinct(word for turn in turns for word in turn.unknown),
        _distinct(word for turn in turns for word in turn.guessed),
        [mark for turn in turns for mark in turn.absent],
        speakers,
    )
