"""The cues of SubRip (SRT) and WebVTT subtitles, as plain text with times and speakers."""

import html
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from spkadapt.core.errors import require
from spkadapt.io.files.streams import Location
from spkadapt.io.files.text import normalise

_CLOCK = r"(?:(\d{1,4}):)?(\d\d?):([0-5]?\d)(?:[.,:](\d{1,3})\d*)?"
_TIMING = re.compile(rf"{_CLOCK}\s*-->\s*{_CLOCK}(?:\s.*)?")
_LIKE_TIMING = re.compile(r"-?\d+:[\d:.,]+\s*[-\u2013\u2014]+>")
_NO_CUE = re.compile(r"(WEBVTT|NOTE)(\s.*)?|STYLE|REGION")
# Only the tags that the formats have. So <unk>, {LG} and "a < b" are text.
_TAG = (
    r"<\s*/?\s*(?:[ibusc]|em|strong|ruby|rt)(?:\.[^\s<>]*)?\s*>|</?(?:font|span|lang|v)(?:[.\s][^<>]*)?>"
    r"|<\d[\d:]*[.,]\d+>|\{\\[^{}]*\}|\{/?[ibu]\}|\{y:[ibu]\}"
)
_LINE_BREAK, _ENTITY = r"<br\s*/?>|(?-i:\\[Nh])", r"&#?\w{1,30};"
# The first letter of anything that is markup, or could be once the rest is escaped.
_MARKUP = rf"(?={_TAG}|</?(?:font|span|lang|v)[.\s]|{_LINE_BREAK}|{_ENTITY}).|(?<=[-\u2013\u2014])>"
_RUBY_TEXT = re.compile(r"<rt\b[^<>]*>[^<]*")
_VOICE = re.compile(r"<v(?:\.[^\s<>]*)?\s([^<>]*)>")
_NAMED = re.compile(r"\[?([^\W\d][\w.'-]*(?: [\w.'()-]+){0,3})\]?: (.+)", re.DOTALL)
_TOUCHING = 0.1  # Seconds between cues that follow each other at once.
_HABIT = 3  # Cues. What fewer have in common may be chance.


@dataclass(frozen=True)
class Cue:
    """What one speaker says while a subtitle is shown. Times are in seconds, and `speaker` may be empty."""

    text: str
    start: float
    end: float
    speaker: str = ""


def read_cues(lines: Sequence[tuple[int, str]], name: Location) -> list[Cue] | None:
    """The cues in order of time, from a file's numbered lines; None if it is not subtitles."""
    is_webvtt = bool(lines) and lines[0][1].startswith("WEBVTT")
    if not (is_webvtt or any(_TIMING.fullmatch(line) for _, line in lines)):
        return None
    import webvtt

    marked = [
        Cue(caption.raw_text, _seconds(caption.start), _seconds(caption.end))
        for caption in webvtt.from_string(_well_formed(lines, name, is_webvtt)).captions
    ]
    voices = [part for cue in sorted(marked, key=lambda cue: cue.start) for part in _by_voice(cue)]
    cues = _with_named_speakers(_unrolled([cue for cue in voices if _plain(cue.text)]))
    return [replace(cue, text=normalise(" ".join(cue.text.split()))) for cue in cues]


def escaped(text: str, strict: bool = False) -> str:
    """A cue's text, such that none of it is read as markup.

    WebVTT is `strict`. Some players of SubRip show entities as typed, so it gets only those it needs.
    """

    def entity(mark: re.Match[str]) -> str:
        return html.escape(mark[0]) if mark[0] in "<>&" else f"&#{ord(mark[0])};"

    return re.sub(f"[<>&]|{_MARKUP}" if strict else _MARKUP, entity, text, flags=re.IGNORECASE)


def _well_formed(lines: Sequence[tuple[int, str]], name: Location, is_webvtt: bool) -> str:
    """Either format as strict WebVTT, since the parser drops in silence a cue that is not.

    Real files have blank lines inside cues and none between them, and loosely written times.
    """
    tidy, in_cue = ["WEBVTT"], False
    is_numbered = lines[0][1].isdecimal()
    for place, (number, line) in enumerate(lines):
        next_number, following = lines[place + 1] if place + 1 < len(lines) else (0, "")
        starts_block = not place or lines[place - 1][0] < number - 1
        is_next_to_timing = next_number == number + 1
        if timing := _TIMING.fullmatch(line):
            start, end = _clock(*timing.groups()[:4]), _clock(*timing.groups()[4:])
            require(start <= end, f"{name}, line {number}: the cue ends before it starts; mend its times")
            tidy += ["", f"{start} --> {end}"]
            in_cue = True
        elif _TIMING.fullmatch(following) and (
            (is_next_to_timing and starts_block) or (line.isdecimal() and (is_numbered or is_next_to_timing))
        ):
            continue  # The next cue's name or number.
        elif is_webvtt and starts_block and _NO_CUE.fullmatch(line):
            in_cue = False
        else:
            require(
                not _LIKE_TIMING.match(line),
                f"{name}, line {number}: expected a cue's times, as in 00:01:02.500 --> 00:01:04.000",
            )
            if in_cue:
                tidy.append(line.replace("-->", "--&gt;"))
    return "\n".join(tidy)


def _clock(hours: str | None, minutes: str, seconds: str, fraction: str | None) -> str:
    carried, minute = divmod(int(minutes), 60)
    return f"{int(hours or 0) + carried:05}:{minute:02}:{seconds:0>2}.{fraction or '':0<3}"


def _seconds(clock: str) -> float:
    hours, minutes, seconds = map(float, clock.split(":"))
    return round(3600 * hours + 60 * minutes + seconds, 3)


def _by_voice(cue: Cue) -> list[Cue]:
    first, *rest = _VOICE.split(cue.text)
    voices = [("", first), *zip(rest[::2], rest[1::2])]
    return [replace(cue, text=text, speaker=" ".join(_plain(voice).split())) for voice, text in voices]


def _plain(marked: str) -> str:
    text = re.sub(_TAG, "", _RUBY_TEXT.sub("", marked), flags=re.IGNORECASE)
    text = re.sub(_LINE_BREAK, "\n", text, flags=re.IGNORECASE)
    text = re.sub(_ENTITY, lambda entity: html.unescape(entity[0]), text)
    lines = (" ".join(line.split()) for line in re.sub("[\u200e\u200f\u202a-\u202e]", "", text).split("\n"))
    return "\n".join(filter(None, lines))


def _unrolled(marked: list[Cue]) -> list[Cue]:
    """Plain cues, without the text that rolling captions carry over from one cue to the next.

    People repeat themselves too, so text counts as carried over only if that is the file's habit.
    """
    cues = [replace(cue, text=_plain(cue.text)) for cue in marked]
    carried = [0, *itertools.starmap(_carried, itertools.pairwise(cues))]
    repeats = [
        place for place, size in enumerate(carried) if size and marked[place].text != marked[place - 1].text
    ]
    has_whole_line = any(cues[place].text[carried[place] :].startswith("\n") for place in repeats)
    if 2 * len(repeats) < len(cues) - 1 or not (has_whole_line or len(repeats) >= _HABIT):
        return cues
    kept: list[Cue] = []
    for cue, size in zip(cues, carried):
        if text := cue.text[size:].strip():
            kept.append(replace(cue, text=text))
        else:
            kept[-1] = replace(kept[-1], end=max(kept[-1].end, cue.end))
    return kept


def _carried(before: Cue, cue: Cue) -> int:
    """The number of letters at the start of a cue that were the last lines of the one before."""
    if cue.start > before.end + _TOUCHING or cue.speaker != before.speaker:
        return 0
    lines = before.text.split("\n")
    endings = ("\n".join(lines[first:]) for first in range(len(lines)))
    return next((len(end) for end in endings if re.match(rf"{re.escape(end)}(\s|$)", cue.text)), 0)


def _with_named_speakers(cues: list[Cue]) -> list[Cue]:
    """Programs for meetings start every cue with `Name: `."""
    named = [match for cue in cues if not cue.speaker and (match := _NAMED.fullmatch(cue.text))]
    if len(named) < max(len(cues), _HABIT) or len({match[1] for match in named}) == len(cues):
        return cues
    return [replace(cue, text=match[2], speaker=match[1]) for cue, match in zip(cues, named)]
