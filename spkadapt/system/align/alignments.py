"""The result of forced alignment: the times of a text's words and phones in its recording."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from spkadapt.core.arrays import I64
from spkadapt.evaluate.timed import Timed
from spkadapt.graph.lang import Lang
from spkadapt.system.align.long_audio import Piece
from spkadapt.system.align.script import OTHER_SPEECH, PAUSE, Token

GARBAGE_PHONE = "spn"
_LONGEST_GAP = 10  # Frames of dropped silence that a word may span.


@dataclass(frozen=True)
class AlignedWord(Timed):
    """A word as it was typed, with its `phones`. `index` counts the text's words from 0."""

    phones: list[Timed] = field(default_factory=list)
    index: int = 0


@dataclass(frozen=True)
class Alignment:
    """The forced alignment of one utterance, as `align` gives it. Times are in seconds.

    Attributes:
        key: The utterance's name.
        seconds: Its length.
        words: The aligned words, each with `text`, `start`, `end`, `phones`, and its `index` in the text.
        skipped: The parts of the text that were not read, each at the time where it belongs.
        untranscribed: The stretches of speech that are not in the text.
        unknown: The words that the lexicon lacks, which have times but no phones of their own.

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

    @property
    def phones(self) -> list[Timed]:
        """The phones of all the words."""
        return [phone for word in self.words for phone in word.phones]


def alignment_of(
    key: str, tokens: Sequence[Token], pieces: Sequence[Piece], lang: Lang, step: float, frames: int
) -> Alignment:
    """Put together an utterance of `frames` frames, each `step` seconds after the last."""
    words, skipped, untranscribed = list[AlignedWord](), list[Timed](), list[Timed]()

    def note_skipped(end: int) -> None:
        first, time = (words[-1].index + 1, words[-1].end) if words else (0, 0.0)
        if first < end:
            skipped.append(Timed(" ".join(token.typed for token in tokens[first:end]), time, time))

    spoken = [piece for piece in pieces if piece.unit.token != PAUSE]
    for number, group in itertools.groupby(spoken, lambda piece: piece.unit.token):
        parts = list(group)
        if number == OTHER_SPEECH:
            start, end = int(parts[0].frames[0]), int(parts[-1].frames[-1]) + 1
            untranscribed.append(Timed("", start * step, end * step))
            continue
        note_skipped(number)
        phones = [phone for piece in parts for phone in _phones(piece, lang, step)]
        words.append(AlignedWord(tokens[number].typed, phones[0].start, phones[-1].end, None, phones, number))
    note_skipped(len(tokens))
    unknown = {piece.unit.word: None for piece in spoken if piece.unit.word and not piece.unit.phones}
    return Alignment(key, frames * step, words, skipped, untranscribed, list(unknown))


def _phones(piece: Piece, lang: Lang, step: float) -> list[Timed]:
    names = [lang.plain_phone(phone) for phone in piece.unit.phones] or [GARBAGE_PHONE]
    times = (_edges(piece.frames, piece.bounds) * step).tolist()
    return list(map(Timed, names, times, times[1:]))


def _edges(frames: I64, bounds: I64) -> I64:
    """A word with frames on both sides of a dropped silence is squeezed into the side that has more."""
    longest = max(np.split(frames, np.flatnonzero(np.diff(frames) > _LONGEST_GAP) + 1), key=len)
    if len(longest) < len(bounds) - 1:
        longest = frames
    return np.append(longest, longest[-1] + 1)[bounds * len(longest) // len(frames)]
