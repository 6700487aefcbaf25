"""What a user must know of an alignment: whether to refuse it, what to warn of, and a table of many."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from spkadapt.evaluate.timed import Timed
from spkadapt.graph.lang import Lang
from spkadapt.system.align.alignments import GARBAGE_PHONE, Alignment
from spkadapt.system.prepare.preparation import NO_SPEECH

log = logging.getLogger("spkadapt")
_LEAST_SHARE = 0.5  # Of the text or of the speech. With less of both aligned, the matches are chance.
_EXAMPLES = 8


def _seconds(items: Iterable[Timed]) -> float:
    return sum(item.end - item.start for item in items)


def _skipped_words(alignment: Alignment) -> int:
    return sum(len(part.text.split()) for part in alignment.skipped)


def fault_of(alignment: Alignment, lang: Lang, checks_text: bool) -> str:
    """Why it is no alignment of its text at all; empty if it is one."""
    words, count = alignment.words, len(alignment.words) + _skipped_words(alignment)
    if not (words or alignment.untranscribed or (alignment.absent and not count)):
        return f"it {NO_SPEECH}"
    matched = [word for word in words if not (checks_text and word.is_doubtful)]
    pronounced = (phone for word in matched for phone in word.phones if phone.text != GARBAGE_PHONE)
    of_speech = _seconds(pronounced) / max(_seconds([*words, *alignment.untranscribed]), 1e-6)
    is_pronounced = any(phone.text != GARBAGE_PHONE for phone in alignment.phones) or not alignment.unknown
    if is_pronounced and (not count or max(of_speech, len(matched) / count) >= _LEAST_SHARE):
        return ""
    text = lang.lexicon_words(typed for part in (*words, *alignment.skipped) for typed in part.text.split())
    if all(lang.is_guessed(word) or not lang.find_word(word) for word in text):
        return f"the lexicon has none of its words, such as '{text[0]}'; --lexicon adds words"
    share = f"{len(matched)} of its {count} words"
    return f"its text does not seem to be what was said: only {share} match the speech"


def report(alignment: Alignment) -> None:
    """Warn of all in which the text and the speech differ."""
    key = alignment.key
    if alignment.guessed:
        names = " ".join(alignment.guessed)
        log.warning(
            "%s: not in the lexicon, so their phones are guessed (--lexicon adds words): %s", key, names
        )
    if alignment.unknown:
        names = " ".join(alignment.unknown)
        log.warning("%s: not in the lexicon, so aligned as any speech (--lexicon adds words): %s", key, names)
    for part in alignment.skipped:
        words = part.text.split()
        message = "%s: %d word(s)%s were not read at %.2f s, and are left out: %s"
        log.warning(message, key, len(words), _whose(part), part.start, " ".join(_some(words)))
    for part in alignment.untranscribed:
        message = "%s: the speech%s from %.2f to %.2f s is not in the text"
        log.warning(message, key, _whose(part), part.start, part.end)
    if doubtful := [f"'{word.text}' at {word.start:.2f} s" for word in alignment.doubtful]:
        message = "%s: %d doubtful word(s) fit badly, and may be wrong: %s"
        log.warning(message, key, len(doubtful), ", ".join(_some(doubtful)))


def _whose(part: Timed) -> str:
    return f" of {part.speaker}" if part.speaker else ""


def _some(items: list[str]) -> list[str]:
    return items if len(items) <= 2 * _EXAMPLES else [*items[:_EXAMPLES], "...", *items[-_EXAMPLES:]]


class Summary(NamedTuple):
    """A row of the table. `doubt` is the share of the text that is doubtful, skipped or missing."""

    file: str
    doubt: float
    words: int
    doubtful: int
    skipped: int
    untranscribed_seconds: float
    mean_score: float
    lowest_score: float
    remark: str

    @staticmethod
    def of(file: str, alignment: Alignment) -> "Summary":
        """Speech that is not in the text counts as words of the usual length."""
        words, skipped, doubtful = alignment.words, _skipped_words(alignment), alignment.doubtful
        scores, other = [word.score for word in words] or [0.0], _seconds(alignment.untranscribed)
        missing = other * len(words) / max(_seconds(words), 1e-6)
        doubt = (len(doubtful) + skipped + missing) / max(len(words) + skipped + missing, 1)
        worst = sorted(doubtful, key=lambda word: word.score)[:_EXAMPLES]
        remark = ", ".join(f"{word.text} at {word.start:.2f} s" for word in worst)
        mean = sum(scores) / len(scores)
        return Summary(file, doubt, len(words), len(doubtful), skipped, other, mean, min(scores), remark)


def table(summaries: Sequence[Summary], refused: Mapping[str, str]) -> Iterator[str]:
    """Lines with tabs: the titles, each file that was `refused` with the cause, then the most doubtful."""
    rows: list[Sequence[object]] = [Summary._fields]
    rows += [
        (file, 1.0, *[""] * (len(Summary._fields) - 3), cause) for file, cause in sorted(refused.items())
    ]
    rows += sorted(summaries, key=lambda row: (-row.doubt, row.lowest_score, row.file))
    for row in rows:
        cells = (f"{cell:.3f}" if isinstance(cell, float) else " ".join(str(cell).split()) for cell in row)
        # A spreadsheet would take a quotation mark to open a cell.
        yield "\t".join('"' + c.replace('"', '""') + '"' if '"' in c else c for c in cells) + "\n"
