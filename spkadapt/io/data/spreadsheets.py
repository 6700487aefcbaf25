"""Transcript lists in CSV, TSV and similar tables: finding the columns of file names and of words."""

import csv
import logging
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from spkadapt.core.errors import InputError, require
from spkadapt.io.data.labels import Lines
from spkadapt.io.files.folders import has_audio_suffix
from spkadapt.io.files.streams import Location

log = logging.getLogger("spkadapt")
NamesFile = Callable[[str], object]
_DELIMITERS = "\t,;|"
_QUOTED_CELL = re.compile(r'"[^"]*"')
_LIKE_A_TITLE = re.compile(r"[^\W\d]+(?:[ -][^\W\d]+){0,2}")  # Unlike a.wav or utt7.
_NAME_COLUMN = re.compile(r"(?=.)((audio|wav)? ?(file)? ?(name|path)?|id|key|utt(erance)? ?(id)?)")
_DOUBTFUL_COLUMN = re.compile(r"utterance|phrase|prompt|reference|caption|content|command|label")
_WORDS_COLUMNS = (  # The likeliest first.
    re.compile(r"text|transcript(ion)?s?|sentence"),
    re.compile(r"(raw|normali[sz]ed|original|spoken|reference) (text|transcript(ion)?)|text normali[sz]ed"),
    re.compile(r"words?|wrd|orthography"),
    _DOUBTFUL_COLUMN,
)
_OTHER_COLUMN = re.compile(
    r"speaker|talker|reader|name|author|title|note|comment|remark|descri|translat|place|locat|date|device"
)
_HEADER_LINES, _SAMPLE_ROWS = 3, 1000


class _Header(NamedTuple):
    """A header's place among the lines, its cells, and the columns of the names and of the words."""

    place: int
    delimiter: str
    cells: list[str]
    name: int
    words: int | None


def without_other_columns(lines: Lines, source: Location, names_file: NamesFile) -> Lines:
    """A table that has a header, as lines of a name, a tab and words. Any other list stays as it is."""
    headers = list(_headers(lines, names_file))
    for place, delimiter, cells, name, words in headers:
        if words is not None:
            if not any(kind.fullmatch(_title(cells[words])) for kind in _WORDS_COLUMNS[:-1]):
                log.warning("%s: the column '%s' is taken for the transcripts", source, cells[words])
            return list(_columns(lines[place + 1 :], delimiter, len(cells), name, words, source))
    if headers:
        raise InputError(
            f"{source} has no column of transcripts, only {', '.join(filter(None, headers[-1].cells))}; "
            "if one of them holds the words, title it 'text'"
        )
    _refuse_spaced_columns(lines, source, names_file)
    return lines


def _title(cell: str) -> str:
    return " ".join(re.sub(r"[\W_]", " ", cell).lower().split())


def _headers(lines: Lines, names_file: NamesFile) -> Iterator[_Header]:
    """The readings of the first lines as a header. A line that names a file is a row, as are all below."""
    for place, (_, line) in enumerate(lines[:_HEADER_LINES]):
        for delimiter in _DELIMITERS:
            cells = [cell.strip(' "') for cell in _cells(line, delimiter)]
            if sum(map(bool, cells)) < 2:
                continue
            rows = [_cells(row, delimiter) for _, row in lines[place + 1 : place + 1 + _SAMPLE_ROWS]]
            if columns := _titled_columns(cells, rows, names_file):
                yield _Header(place, delimiter, cells, *columns)
            elif any(map(names_file, filter(None, cells))):
                return


def _titled_columns(
    cells: list[str], rows: list[list[str]], names_file: NamesFile
) -> tuple[int, int | None] | None:
    """The columns of the names and of the words, if these cells are titles."""
    titles, columns = list(map(_title, cells)), range(len(cells))
    named = [
        [r[c] for r in rows if c < len(r) and r[c].strip() and names_file(r[c].strip())] for c in columns
    ]
    is_titled = [bool(_NAME_COLUMN.fullmatch(title)) for title in titles]
    name = max(columns, key=lambda c: (bool(named[c]), is_titled[c], titles[c] != "id", len(named[c])))
    others = [column for column in columns if column != name]
    words = next((c for kind in _WORDS_COLUMNS for c in others if kind.fullmatch(titles[c])), None)
    if is_titled[name] and words is not None:
        return name, words
    if words is None:
        words = _only_sentences([c for c in others if not _OTHER_COLUMN.search(titles[c])], rows)
    if not named[name] or not _LIKE_A_TITLE.fullmatch(cells[name]) or names_file(cells[name]):
        return None
    # Among names such as yes and no, an unknown one is that of a file that is missing.
    stands_out = not any(map(_LIKE_A_TITLE.fullmatch, named[name]))
    return (name, words) if is_titled[name] or words is not None or stands_out else None


def _only_sentences(columns: list[int], rows: list[list[str]]) -> int | None:
    """Under titles that we do not know, the one column whose cells are mostly longer than a name."""
    long = [c for c in columns if 2 * sum(len("".join(r[c : c + 1]).split()) > 2 for r in rows) > len(rows)]
    return long[0] if len(long) == 1 else None


def _refuse_spaced_columns(lines: Lines, source: Location, names_file: NamesFile) -> None:
    """Under `file speaker text`, nothing tells where a row's words start."""
    if len(lines) < 2 or not names_file(lines[1][1].split()[0]):
        return
    first, *others = titles = lines[0][1].lower().split()
    known = (_NAME_COLUMN, *_WORDS_COLUMNS)
    require(
        not _NAME_COLUMN.fullmatch(_title(first))
        or names_file(first)
        or all(any(kind.fullmatch(_title(title)) for kind in known) for title in others),
        f"{source} has the columns {', '.join(titles)}; part them with tabs, and title the words 'text'",
    )


def _columns(
    lines: Lines, delimiter: str, count: int, name: int, words: int, source: Location
) -> Iterator[tuple[int, str]]:
    for number, line in lines:
        cells = _cells(line, delimiter)
        if words == count - 1:
            cells[words:] = [delimiter.join(cells[words:]).rstrip(delimiter)] if cells[words:] else []
        require(not any(cells[count:]), f"{source}, line {number}: more columns than the header has")
        cells += [""] * count
        if cells[name].strip() or cells[words].strip():
            yield number, f"{cells[name]}\t{cells[words]}"


def refuse_untitled_columns(lines: Lines, source: Location) -> None:
    """Without a header, a column of speakers or durations would be taken for words."""
    for delimiter in _DELIMITERS:
        rows = [_cells(line.rstrip(delimiter), delimiter) for _, line in lines]
        if len({len(cells) for cells in rows}) > 1 or len(rows[0]) < 3:
            continue
        lengths = [[len(cell.split()) for cell in cells[1:]] for cells in rows]
        if delimiter == "|":  # The words are last in the lists of speech synthesis.
            unclear = any(counts[-1] < max(counts) - 1 or counts[-1] == 1 < max(counts) for counts in lengths)
        else:  # Tabs may part single words, and commas be the sentences' own.
            named = all(len(cells[0].split()) == 1 or has_audio_suffix(cells[0]) for cells in rows)
            prose = delimiter != "\t" and any(
                re.search(f"{delimiter} ", _QUOTED_CELL.sub("", line)) for _, line in lines
            )
            unclear = named and not prose and max(map(max, lengths)) > 1
        require(
            not unclear,
            f"{source} has {len(rows[0])} columns; add a header that names two of them 'file' and 'text'",
        )


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return line.split(delimiter)
