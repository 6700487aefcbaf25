"""The words of timed transcripts: Praat's TextGrids, label files and subtitles."""

import re
from collections.abc import Sequence
from itertools import pairwise

from spkadapt.core.errors import InputError
from spkadapt.io.data.subtitle_files import read_cues
from spkadapt.io.data.textgrids import read_tiers, spoken_tiers
from spkadapt.io.files.streams import Location

Lines = Sequence[tuple[int, str]]  # As `read_lines` gives them.
_SILENCE = re.compile(
    r"[<\[{(!]?(sil[be]?|silence(?=[>\]})])|sp|spn|pau|pause(?=[>\]})])|/?s(?=>)|eps(?=>)|p:)[>\]})]?"
    r"|h#|[#_]+|\{sl\}|!?sent[-_](start|end)|!enter|!exit|!null",
    re.IGNORECASE,
)
_TIME = r"(\d{1,18}(?:[.,]\d*)?(?:[eE][-+]?\d{1,2})?)"
_SPAN = re.compile(rf"{_TIME}\s+{_TIME}(?:\s+(.*))?")
_XLABEL = re.compile(rf"{_TIME}\s+-?\d+(?:\s+(.*))?")
_SCORE = re.compile(r"-\d+(\.\d*)?(e[-+]?\d+)?|\d+\.\d{4,}")
_LEAST_TICKS = 10_000  # Whole numbers count samples or 100 ns if they grow this large.


def timed_words(lines: Lines, name: Location) -> list[str] | None:
    """The words of a timed transcript, without its marks of silence; None if it is not one."""
    if lines and "ooTextFile" not in lines[0][1] and (cues := read_cues(lines, name)) is not None:
        return [word for cue in cues for word in cue.text.split()]
    for parse in (_textgrid_labels, _xlabel_labels, _span_labels):
        if lines and (labels := parse(lines, name)) is not None:
            return without_silence(" ".join(labels).split())
    return None


def without_silence(labels: list[str]) -> list[str]:
    """Labels other than those that aligners write for pauses."""
    return [label for label in labels if not _SILENCE.fullmatch(label)]


def _textgrid_labels(lines: Lines, name: Location) -> list[str] | None:
    if (tiers := read_tiers(lines, name)) is None:
        return None
    chosen = spoken_tiers(tiers, name, by_speaker=False)
    return [interval.text for interval in sorted(one for tier in chosen for one in tier.intervals)]


def _xlabel_labels(lines: Lines, name: Location) -> list[str] | None:
    """A header up to a line `#`, then lines of `end colour label`."""
    texts = [line for _, line in lines]
    body = lines[texts.index("#") + 1 :] if "#" in texts else []
    if not body or not _XLABEL.fullmatch(body[0][1]):
        return None
    labels = []
    for number, line in body:
        if not (match := _XLABEL.fullmatch(line)):
            raise InputError(f"{name}, line {number}: expected 'time colour label', as on the lines above")
        labels.append((match[2] or "").split(";")[0])
    return labels


def _span_labels(lines: Lines, name: Location) -> list[str] | None:
    """Lines of `start end label`, which must be told from a plain transcript of numbers."""
    texts = [line for _, line in lines]
    lines = lines[: texts.index("///")] if "///" in texts else lines  # HTK's alternatives follow.
    lines = [(number, line) for number, line in lines if line != "." and not line.startswith("\\")]
    matches = [_SPAN.fullmatch(line) for _, line in lines]
    spans = [match for match in matches if match]
    times = [[float(text.replace(",", ".")) for text in span.group(1, 2)] for span in spans]
    if 2 * len(spans) < len(lines) or not spans or any(end < start for start, end in times):
        return None
    whole = all(span[1].isdigit() and span[2].isdigit() for span in spans)
    fine = not whole or times[-1][1] >= _LEAST_TICKS
    worded = any(letter.isalpha() for span in spans for letter in span[3] or "")
    adjoining = len(spans) > 1 and all(first[1] == second[0] for first, second in pairwise(times))
    if fine + worded + adjoining < 2:
        return None
    if len(spans) < len(lines):
        number = lines[matches.index(None)][0]
        raise InputError(f"{name}, line {number}: expected 'start end label', as on the other lines")
    labels = [(span[3] or "").split() for span in spans]
    return htk_words(labels) if whole else [" ".join(label) for label in labels]


def htk_words(labels: list[list[str]]) -> list[str]:
    """From the fields after the times, `label [score] [word]`: the words if the labels are phones."""
    labels = [fields for fields in labels if fields]
    scored = all(len(fields) > 1 and _SCORE.fullmatch(fields[1]) for fields in labels)
    if scored:
        labels = [[field for field in fields if not _SCORE.fullmatch(field)] for fields in labels]
    counts = {len(fields) for fields in labels}
    in_phones = counts == {1, 2} and (scored or sum(len(fields) == 1 for fields in labels) > 1)
    if in_phones and (scored or all(len(fields[0]) <= 3 or "+" in fields[0] for fields in labels)):
        return [fields[1] for fields in labels if len(fields) == 2]
    return [field for fields in labels for field in fields]
