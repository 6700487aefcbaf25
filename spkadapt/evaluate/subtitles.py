"""Subtitles from timed words: SubRip (SRT) and WebVTT."""

import html
import itertools
import re
from collections.abc import Sequence

from spkadapt.evaluate.timed import Timed, by_channel
from spkadapt.io.data.subtitle_files import escaped

_LINE_LETTERS = 42  # A cue has at most two lines.
_LONGEST_SECONDS, _SHORTEST_SECONDS = 7.0, 1.0
_PAUSE_SECONDS = 0.6  # A pause so long always ends a cue.
_SENTENCE_END, _CLAUSE_END = re.compile(r"\w{3}[.!?\u2026]\W*$"), re.compile(r"[,;:.!?\u2014]\W*$")


def cues(words: Sequence[Timed], duration: float) -> list[Timed]:
    """Words in groups that can be read at a glance. A short one stays on screen until the next needs it.

    A cue has the words of one channel.
    """
    every = (cue for spoken in by_channel(words).values() for cue in _cues_of_speaker(spoken, duration))
    return sorted(every, key=lambda cue: cue.start)


def _cues_of_speaker(words: Sequence[Timed], duration: float) -> list[Timed]:
    breaks = (
        place
        for place, (before, after) in enumerate(itertools.pairwise(words), 1)
        if after.start - before.end >= _PAUSE_SECONDS or _ends_sentence(before.text)
    )
    bounds = [0, *breaks, len(words)]
    groups = [group for start, end in itertools.pairwise(bounds) for group in _fitted(words[start:end])]
    limits = [*(group[0].start for group in groups[1:]), duration]
    return [
        Timed(
            _wrapped(group),
            group[0].start,
            max(group[-1].end, min(group[0].start + _SHORTEST_SECONDS, limit)),
        )
        for group, limit in zip(groups, limits)
    ]


def _ends_sentence(word: str) -> bool:
    return bool(_SENTENCE_END.search(word)) and word.lower() != "mrs."


def _fitted(words: Sequence[Timed]) -> list[Sequence[Timed]]:
    """Cut where a pause or a comma is, and otherwise near the middle, until every part fits."""
    groups, waiting = [], [words] if words else []
    while waiting:
        part = waiting.pop()
        if len(part) == 1 or (
            part[-1].end - part[0].start <= _LONGEST_SECONDS
            and max(map(len, _wrapped(part).split("\n"))) <= _LINE_LETTERS
        ):
            groups.append(part)
            continue
        merits = [
            after.start
            - before.end
            + 0.2 * bool(_CLAUSE_END.search(before.text))
            - abs(place / len(part) - 0.5) ** 2
            for place, (before, after) in enumerate(itertools.pairwise(part), 1)
        ]
        cut = merits.index(max(merits)) + 1
        waiting += [part[cut:], part[:cut]]
    return groups


def _wrapped(words: Sequence[Timed]) -> str:
    """One line, or two of about the same length."""
    text = " ".join(word.text for word in words)
    spaces = [end - 1 for end in itertools.accumulate(len(word.text) + 1 for word in words[:-1])]
    if len(text) <= _LINE_LETTERS or not spaces:
        return text
    middle = min(spaces, key=lambda place: abs(2 * place + 1 - len(text)))
    return f"{text[:middle]}\n{text[middle + 1 :]}"


def format_srt(items: Sequence[Timed]) -> str:
    """A SubRip file of these cues."""
    return "".join(
        f"{number}\n{_clock(cue.start, ',')} --> {_clock(cue.end, ',')}\n{escaped(cue.text)}\n\n"
        for number, cue in enumerate(items, 1)
    )


def format_vtt(items: Sequence[Timed], speakers: Sequence[str] | None = None) -> str:
    """A WebVTT file of these cues, with the name of each one's speaker if there are `speakers`."""
    blocks = ["WEBVTT\n\n"]
    for cue, speaker in zip(items, speakers or itertools.repeat("")):
        voice = f"<v {html.escape(speaker, quote=False)}>" if speaker else ""
        text = escaped(cue.text, strict=True)
        blocks.append(f"{_clock(cue.start, '.')} --> {_clock(cue.end, '.')}\n{voice}{text}\n\n")
    return "".join(blocks)


def _clock(seconds: float, point: str) -> str:
    whole, thousandths = divmod(round(seconds * 1000), 1000)
    return f"{whole // 3600:02}:{whole // 60 % 60:02}:{whole % 60:02}{point}{thousandths:03}"
