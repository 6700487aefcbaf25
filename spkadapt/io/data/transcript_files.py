"""Matching transcripts to audio files: a file beside each one, or one list for all."""

import logging
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePosixPath

from spkadapt.core.errors import InputError, require
from spkadapt.io.data.labels import Lines, timed_words
from spkadapt.io.data.master_labels import is_master_label_file, keyed_labels, read_master_labels
from spkadapt.io.data.spreadsheets import refuse_untitled_columns, without_other_columns
from spkadapt.io.files.folders import (
    AUDIO_SUFFIXES,
    SUBTITLE_SUFFIXES,
    TRANSCRIPT_SUFFIXES,
    has_audio_suffix,
    name_some,
)
from spkadapt.io.files.streams import Location
from spkadapt.io.files.text import keyed_lines, normalise, read_lines, split_words

log = logging.getLogger("spkadapt")
_SUFFIX = "|".join(map(re.escape, AUDIO_SUFFIXES))
_FILE_NAME = re.compile(rf'"?(.+?(?:{_SUFFIX}))"?(?:\s*[|,;:]|\s|$)(.*)', re.IGNORECASE)
_QUOTED_NAME = re.compile(r'"([^"]+)"(?:\s*[|,;]|\s|$)(.*)')
_CELL_START = re.compile(r'[\t,;]"(?:[^"]|"")*$')
_CELL_END = re.compile(r'(?:[^"]|"")*"(?:[\t,;]|$)')
_NAME_LAST = re.compile(r"(.*)\((\S+)\)")  # As in Sphinx's and sclite's transcripts.
_RANKS = {".textgrid": 1} | dict.fromkeys(SUBTITLE_SUFFIXES, 2)  # Of files that are seldom typed.
_IDENTIFIER = re.compile(r"(?=.*[^\W\d])\S*[\d_]\S*")


def read_text_lines(location: Location, master_labels: bool = False) -> Lines:
    """The lines of a transcript or of a list of them, read once, since it may be a pipe."""
    lines = [(number, normalise(line)) for number, line in read_lines(location, master_labels)]
    require(
        not (lines and lines[0][1].startswith("{\\rtf")), f"{location} is rich text; save it as plain text"
    )
    return lines


def read_texts(location: Location) -> dict[str, list[str]]:
    """Words by key, from Kaldi's `key words` lines or from a master label file."""
    lines = list(read_lines(location, master_labels=True))
    if is_master_label_file(lines):
        return keyed_labels(lines, location)
    return {key: split_words(rest) for _, key, rest in keyed_lines(lines, location)}


def read_transcript(location: Location) -> list[str]:
    """The words of one recording, from plain text, a TextGrid, a label file or subtitles."""
    lines = read_text_lines(location)
    words = timed_words(lines, location)
    return [word for _, line in lines for word in line.split()] if words is None else words


def transcripts_beside(paths: Mapping[str, Path]) -> dict[str, list[str]]:
    """Words by key, for the audio files NAME.wav that have a NAME.txt, .lab or .TextGrid beside them."""
    transcripts = {}
    for key, files in files_beside(paths).items():
        if chosen := transcript_among(
            paths[key], [f for f in files if f.suffix.lower() not in SUBTITLE_SUFFIXES]
        ):
            transcripts[key] = read_words(paths[key], *chosen)
    return transcripts


def files_beside(paths: Mapping[str, Path]) -> dict[str, list[Path]]:
    """By key, the transcripts and subtitles that have the name of an audio file in their folder."""
    beside: dict[tuple[Path, str], list[Path]] = {}
    for folder in {path.parent for path in paths.values()}:
        for name in sorted(os.listdir(folder)) if os.access(folder, os.R_OK) and folder.is_dir() else ():
            stem, suffix = os.path.splitext(name)
            if suffix.lower() in TRANSCRIPT_SUFFIXES and (folder / name).is_file():
                beside.setdefault((folder, normalise(stem)), []).append(folder / name)
    transcripts = {}
    for key, path in paths.items():
        files = beside.get((path.parent, normalise(path.stem))) or beside.get(
            (path.parent, normalise(path.name))
        )
        if files and path not in files:
            transcripts[key] = files
    return transcripts


def without_name(words: list[str], audio: Path) -> list[str]:
    """A recording's transcript, without the file's name if it starts with that."""
    names = [normalise(audio.name), *filter(_IDENTIFIER.fullmatch, [normalise(audio.stem)])]
    return words[1:] if words[1:] and words[0] in names else words


def transcript_among(audio: Path, files: list[Path]) -> tuple[Lines, Path] | None:
    """The lines of the one to use. What was typed comes first, as an aligner has usually made the others.

    Then come a TextGrid, other timed labels, and subtitles.
    """
    typed: list[tuple[Lines, Path]] = []
    others: list[tuple[Lines, Path]] = []
    for file in sorted(files, key=lambda file: _RANKS.get(file.suffix.lower(), 0)):
        if file.suffix.lower() in _RANKS and typed:
            break
        lines = read_text_lines(file)
        if file.suffix.lower() == ".textgrid" and lines and "ooTextFile" in lines[0][1]:
            return lines, file
        is_typed = timed_words(lines, file) is None and read_words(audio, lines, file)
        (typed if is_typed else others).append((lines, file))
    texts = [read_words(audio, *one) for one in typed]
    require(
        all(words == texts[0] for words in texts),
        f"{audio} has two different transcripts beside it; remove one",
    )
    return next(iter(typed + sorted(others, key=lambda one: not one[0])), None)


def read_words(audio: Path, lines: Lines, file: Location) -> list[str]:
    """The words of a recording's transcript, timed or typed."""
    words = timed_words(lines, file)
    return (
        without_name([word for _, line in lines for word in line.split()], audio) if words is None else words
    )


class _Names:
    """Finds the utterances that a name in a list may stand for."""

    def __init__(self, paths: Mapping[str, Path | None]) -> None:
        self._keys = paths.keys()
        self._by_stem: dict[str, list[tuple[str, PurePosixPath]]] = {}
        for key, path in paths.items():
            if path is not None:
                file = PurePosixPath(normalise(str(path)))
                for stem in {file.stem.casefold(), file.name.casefold()}:
                    self._by_stem.setdefault(stem, []).append((key, file))

    def keys_of(self, name: str) -> list[str]:
        """A name is a key, or the end of a file's path, with its suffix, another one or none."""
        listed = PurePosixPath(name.replace("\\", "/"))
        folders = tuple(part for part in listed.parent.parts if part != "..")
        suffixed = has_audio_suffix(listed.name)
        stem = listed.stem if suffixed else listed.name
        files = [
            (key, file)
            for key, file in self._by_stem.get(stem.casefold(), [])
            if not folders or file.parent.parts[-len(folders) :] == folders
        ]
        whole = [key for key, file in files if file.name == listed.name]
        same_case = [key for key, file in files if file.stem == stem]
        if name in self._keys and name not in whole + same_case:
            return [name]
        # Without a suffix, letter case is all that tells the file a.wav from the word A.
        return whole or same_case or [key for key, _ in files if suffixed]


def _readings(line: str) -> Iterator[tuple[str, str]]:
    """The ways to part a line into a name and words. A tab, a bar or a suffix lets a name hold spaces."""
    for separator in ("\t", "|", None, ",", ";", ":"):
        name, rest = [*line.split(separator, 1), ""][:2]
        yield name.strip(), rest.rpartition("|")[2] if separator == "|" else rest
    for pattern in (_QUOTED_NAME, _FILE_NAME):
        if match := pattern.fullmatch(line):
            yield match[1], match[2]
    if match := _NAME_LAST.fullmatch(line):
        yield match[2], match[1]


def _with_whole_cells(lines: Lines) -> Lines:
    """A spreadsheet's quoted cell may hold line breaks, which become spaces."""
    rows: list[tuple[int, str]] = []
    opening = None
    for number, line in lines:
        unpaired = line.count('"') % 2
        rows.append((number, line))
        if opening is not None and unpaired and _CELL_END.match(line):
            rows[opening:] = [(rows[opening][0], " ".join(text for _, text in rows[opening:]))]
            opening = None
        elif unpaired or _FILE_NAME.fullmatch(line):
            opening = len(rows) - 1 if unpaired and _CELL_START.search(line) else None
    return rows


def _unquoted(words: str) -> str:
    """A spreadsheet quotes a cell that holds a comma."""
    cell = words.strip()
    inner = cell[1:-1]
    quoted = len(cell) > 1 and cell[0] == cell[-1] == '"' and '"' not in inner.replace('""', "")
    return inner.replace('""', '"') if quoted and re.search('[,;"]', inner) else cell


def match_transcripts(
    lines: Lines, source: Location, paths: Mapping[str, Path | None], in_order: bool = False
) -> dict[str, list[str]]:
    """Words by key, from `name words` lines, a table, a master label file, or one recording's timed labels.

    With `in_order`, lines that have no names at all are taken for the utterances in turn.
    """
    names, keys = _Names(paths), list(paths)
    example = f"as in '{(paths[keys[0]] or Path(keys[0])).name} SOME WORDS'"
    if is_master_label_file(lines):
        return _match_master_labels(lines, source, names)
    if not all(names.keys_of(line.split()[0]) for _, line in lines):
        words = timed_words(lines, source)
        if words is not None:
            owners = keys if len(keys) == 1 else names.keys_of(Path(source).stem)
            require(
                len(owners) == 1,
                f"{source} transcribes one recording, but there are {len(keys)}; put one beside each",
            )
            return {owners[0]: words}
    lines = _with_whole_cells(lines)
    rows = without_other_columns(lines, source, names.keys_of)
    transcripts, strays = _match_rows(rows, source, names)
    if in_order and len(keys) == len(lines) == 1 and transcripts and lines[0][1].split()[0].isalpha():
        if not transcripts[keys[0]]:
            return {keys[0]: lines[0][1].split()}  # yes.wav says "yes".
        if lines[0][1].startswith(f"{keys[0]} "):
            log.warning("%s: '%s' is taken as the file's name, not as a word", source, keys[0])
    if transcripts and rows is lines:
        refuse_untitled_columns(lines, source)
    if not transcripts:
        require(
            in_order and rows is lines and not _has_names(lines),
            f"no line of {source} starts with the name of an audio file, {example}",
        )
        sentences = [line.split() for _, line in lines]
        sentences = [[word for words in sentences for word in words]] if len(keys) == 1 else sentences
        require(
            len(sentences) == len(keys),
            f"{source} gives {len(sentences)} transcript(s) for {len(keys)} utterance(s); "
            f"give one for each, or start each line with a name, {example}",
        )
        return dict(zip(keys, sentences))
    if strays:
        missing = [key for key in keys if key not in transcripts]
        require(
            not (in_order and missing),
            f"{source} names some of the audio, but not {name_some(missing)}, and line {strays[0]} names "
            f"none of it; start every line with a name, {example}",
        )
    _warn_of_strays(strays, source)
    return transcripts


def _match_rows(rows: Lines, source: Location, names: _Names) -> tuple[dict[str, list[str]], list[int]]:
    """Also returns the numbers of the lines that name no utterance."""
    transcripts: dict[str, list[str]] = {}
    numbers: dict[str, int] = {}
    strays = []
    for number, line in rows:
        readings = [(name, rest) for name, rest in _readings(line) if names.keys_of(name)]
        if not readings:
            strays.append(number)
            continue
        # Of `take 2.wav words`, the longer name is meant even if there is a take.wav.
        name, rest = max(readings, key=lambda reading: len(reading[0]))
        key, *others = names.keys_of(name)
        require(not others, f"{source}, line {number}: several files are named '{name}'; give its path")
        if numbers.setdefault(key, number) != number:
            raise InputError(
                f"{source}, lines {numbers[key]} and {number}: '{name}' appears twice; remove one"
            )
        transcripts[key] = _unquoted(rest).split()
    return transcripts, strays


def _match_master_labels(lines: Lines, source: Location, names: _Names) -> dict[str, list[str]]:
    """Labels often lie in other folders than the audio, so the outer folders are dropped until one fits."""
    rows = []
    for number, path, words in read_master_labels(lines, source):
        endings = ("/".join(path.parts[start:]) for start in range(len(path.parts)))
        rows.append((number, f"{next(filter(names.keys_of, endings), path)}\t{' '.join(words)}"))
    transcripts, strays = _match_rows(rows, source, names)
    require(transcripts, f"no pattern of {source} has the name of an audio file")
    _warn_of_strays(strays, source)
    return transcripts


def _warn_of_strays(numbers: list[int], source: Location) -> None:
    if numbers:
        log.warning(
            "%d lines of %s name no audio file, the first being line %d", len(numbers), source, numbers[0]
        )


def _has_names(lines: Lines) -> bool:
    """Whether lines start with names of other files, which must not become words."""
    firsts = [line.split()[0] for _, line in lines]
    return any(_FILE_NAME.fullmatch(line) or "|" in line for _, line in lines) or (
        len(lines) > 1 and all(_IDENTIFIER.fullmatch(first) and not first[0].isdigit() for first in firsts)
    )
