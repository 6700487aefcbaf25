"""HTK's master label files (MLFs), which hold the labels of many recordings, and HTK's escapes in words."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import takewhile
from pathlib import PurePosixPath
from typing import NamedTuple

from spkadapt.core.errors import InputError, require
from spkadapt.io.data.labels import Lines, without_silence
from spkadapt.io.files.streams import Location
from spkadapt.io.files.text import MASTER_LABELS, normalise

_FIELD = re.compile(r"""(["'])((?:\\.|(?!\1)[^\\])+)\1(?=\s|$)|((?:\\.|\S)+)""")
_ESCAPE = re.compile(rb"\\([0-3][0-7]{2}|.)")
_PATTERN = re.compile(r'"(.+)"|([^"].*)')
_LABEL_FILE = re.compile(r'"?(\*/.*|.*\.(lab|rec))"?', re.IGNORECASE)
_ELSEWHERE = re.compile(r"\s[-=]>\s")
_FOLDER_MARK = re.compile(r"\\\\|\\(?![23][0-7]{2}|['\" ])")  # A backslash of Windows, and no escape.
_TIME = re.compile(r"\d+(\.\d*)?([eE]\+?\d+)?")
_SCORE = re.compile(r"[-+]?\d+(\.\d*)?([eE][-+]?\d+)?")


class Labelled(NamedTuple):
    """A recording's words. `name` is the path in its pattern, without a suffix or wildcard folders."""

    number: int
    name: PurePosixPath
    words: list[str]


def is_master_label_file(lines: Lines) -> bool:
    """Whether these lines start as such a file does."""
    return bool(lines) and lines[0][1].startswith(MASTER_LABELS)


def unescaped(word: str) -> str:
    """HTK writes a byte outside ASCII as a backslash and three octal digits. Spaces become underscores."""
    data = _ESCAPE.sub(lambda m: bytes([int(m[1], 8)]) if len(m[1]) == 3 else m[1], word.encode())
    try:
        plain = normalise("_".join(data.decode().split()))
    except UnicodeDecodeError:
        plain = ""
    return plain if plain and plain.isprintable() else "_".join(word.split())


def read_master_labels(lines: Lines, source: Location) -> Iterator[Labelled]:
    """Each entry's first alternative at its highest level, without marks of silence and of sentences."""
    remaining = (line for line in lines if not line[1].startswith(MASTER_LABELS))  # Files may be joined.
    for number, pattern in remaining:
        name, body = _name_in(pattern, f"{source}, line {number}"), []
        for line in remaining:
            if line[1] == ".":
                break
            require(
                not _LABEL_FILE.fullmatch(line[1]),
                f"{source}, line {line[0]}: the labels before {line[1]} must end with a line of one '.'",
            )
            body.append(line)
        else:
            raise InputError(f"{source} is cut off: the labels of {pattern} must end with a line of one '.'")
        first_alternative = list(takewhile(lambda line: line[1] != "///", body))
        yield Labelled(number, name, without_silence(_words(first_alternative, source)))


def keyed_labels(lines: Lines, source: Location) -> dict[str, list[str]]:
    """Words by the file's name. Files of one name are told apart by their folders, as in `ann-a`."""
    entries = list(read_master_labels(lines, source))
    keys = [entry.name.name for entry in entries]
    for depth in range(2, max((len(entry.name.parts) for entry in entries), default=0) + 1):
        counts = Counter(keys)
        keys = ["-".join(e.name.parts[-depth:]) if counts[key] > 1 else key for key, e in zip(keys, entries)]
    numbers: dict[str, int] = {}
    for key, entry in zip(keys, entries):
        if numbers.setdefault(key, entry.number) != entry.number:
            raise InputError(
                f"{source}, lines {numbers[key]} and {entry.number}: '{entry.name}' appears twice; remove one"
            )
    return {key: entry.words for key, entry in zip(keys, entries)}


def _name_in(pattern: str, where: str) -> PurePosixPath:
    require(not _ELSEWHERE.search(pattern), f"{where}: labels in other files are not sought; put them here")
    match = _PATTERN.fullmatch(pattern)
    parts = _FOLDER_MARK.sub("/", match[1] or match[2]).split("/") if match else []
    plain = list(takewhile(lambda part: not re.search(r"[*?]", part), reversed(parts[:-1])))
    stem = re.sub(r"^\*|\.[^.]*$", "", parts[-1]) if parts else ""
    require(
        stem and not re.search(r"[*?]", stem) and re.search(r'["./]', pattern),
        f'{where}: expected the name of one file, as in "*/a.lab", not {pattern}',
    )
    return PurePosixPath(*map(unescaped, [*plain[::-1], stem]))


def _words(lines: Lines, source: Location) -> list[str]:
    """Only the line at which a word starts has that word, after its phone and perhaps its state."""
    rows = [_levels(line) for _, line in lines]
    depths = [len(row) for row in rows]
    depth = max(depths, default=0)
    if depth > 1:
        number, line = lines[depths.index(depth)]
        require(
            _TIME.fullmatch(line.split()[0]) or depths[0] > min(depths[1:], default=depth) == 1,
            f"{source}, line {number}: several labels on a line are levels, such as a phone and its word; "
            "put each word on a line of its own",
        )
    return [row[-1] for row in rows if len(row) == depth]


def _levels(line: str) -> list[str]:
    """The labels of `[start [end]] label [score] {label [score]}`. A label, too, may be a number."""
    fields = list(_FIELD.finditer(line))
    for _ in ("start", "end"):
        if fields[1:] and _TIME.fullmatch(fields[0][0]) and not fields[1][0].startswith("-"):
            del fields[0]
    labels, follows_label = [], False
    for field in fields:
        is_score = follows_label and bool(_SCORE.fullmatch(field[0]))
        if not is_score:
            labels.append(unescaped(field[2] or field[3]))
        follows_label = not is_score
    return labels
