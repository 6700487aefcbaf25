"""A data directory from a folder of audio files and transcripts."""

import logging
import os
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from spkadapt.core.errors import InputError, UtteranceError, require
from spkadapt.core.options import Options, option
from spkadapt.core.tally import Tally
from spkadapt.corpora.discs import walk_files
from spkadapt.io.audio import read_audio
from spkadapt.io.datadir import DataDir, Utterance, key_for
from spkadapt.io.streams import Location
from spkadapt.io.text import normalise, read_fields, read_lines

log = logging.getLogger("spkadapt")
_AUDIO = (".wav", ".flac", ".opus", ".ogg", ".mp3", ".sph", ".wv1", ".aiff", ".aif", ".au", ".caf")
_TRANSCRIPTS = (".txt", ".lab")
_TAG = re.compile(r"<\S+>|\[\S+\]")


@dataclass(frozen=True)
class FolderOptions(Options):
    speakers: str = option(
        "folder",
        "What names a file's speaker: its sub-folder, or the start of its name.",
        choices=("folder", "prefix"),
    )
    prefix_length: int = option(0, "Characters in that prefix; 0 for all before the first - or _.", low=0)
    strip_punctuation: bool = option(False, "Remove punctuation from both ends of each word.")


def data_from_folder(
    folder: Path,
    options: FolderOptions,
    text: Location | None = None,
    threads: int = 1,
    tally: Tally | None = None,
) -> DataDir:
    """The readable audio under `folder`, with words from the list `text` or else from files beside it."""
    require(folder.is_dir(), f"{folder} is not a folder")
    require(
        options.speakers == "prefix" or not options.prefix_length, "--prefix-length needs --speakers=prefix"
    )
    folder = Path(os.path.abspath(folder))
    files = _files_under(folder)
    named = _name_utterances(folder, [path for path in files if path.suffix.lower() in _AUDIO], options)
    require(named, f"{folder} holds no audio files ({' '.join(_AUDIO)})")
    paths = {key: path for key, (_, path) in named.items()}
    words = _read_list(text, folder, paths) if text else _read_beside(files, paths)

    def check(key: str, path: Path) -> Utterance:
        if len(str(path).splitlines()) > 1 or not _is_unicode(str(path)):
            raise UtteranceError(f"{str(path)!r} cannot be written in wav.scp; rename the file")
        if not read_audio(path).seconds:
            raise UtteranceError(f"{path} holds no samples")
        spoken = words.get(key)
        if spoken and options.strip_punctuation:
            spoken = list(filter(None, map(_unpunctuated, spoken)))
        return Utterance(key, named[key][0], str(path), spoken)

    utterances = [u for _, u in (tally or Tally()).run(check, sorted(paths.items()), threads)]
    if untold := [u.key for u in utterances if u.words is None]:
        log.warning("%d files have no transcript, such as: %s", len(untold), " ".join(untold[:3]))
    return DataDir(utterances)


def _is_unicode(name: str) -> bool:
    return name.encode(errors="replace").decode() == name


def _files_under(folder: Path) -> list[Path]:
    """Hidden files are left out: macOS leaves a `._NAME.wav`, which is not audio, beside each file."""
    found = map(Path, walk_files([folder]))
    return sorted(p for p in found if not any(part.startswith(".") for part in p.relative_to(folder).parts))


def _name_utterances(folder: Path, paths: list[Path], options: FolderOptions) -> dict[str, tuple[str, Path]]:
    """Speaker and file by key. A key starts with its speaker, which Kaldi's sorting relies on."""
    named: dict[str, tuple[str, Path]] = {}
    for path in paths:
        stem, folders = key_for(path.stem), [key_for(part) for part in path.parent.relative_to(folder).parts]
        if options.speakers == "folder":
            speaker = folders.pop(0) if folders else key_for(folder.name)
        else:
            speaker = stem[: options.prefix_length] or re.split("[-_]", stem)[0] or stem
        prefixed = options.speakers == "prefix" or stem.startswith((f"{speaker}-", f"{speaker}_"))
        key = stem if prefixed else "-".join([speaker, *folders, stem])
        first = named.setdefault(key, (speaker, path))[1]
        require(first == path, f"{first} and {path} would both have the key '{key}'; rename or remove one")
    return named


def _read_beside(files: list[Path], paths: dict[str, Path]) -> dict[str, list[str]]:
    beside: dict[Path, list[Path]] = {}
    for file in files:
        if file.suffix.lower() in _TRANSCRIPTS:
            beside.setdefault(file.with_suffix(""), []).append(file)
    words: dict[str, list[str]] = {}
    for key, path in paths.items():
        for file in beside.get(path.with_suffix(""), []):
            spoken = [word for _, fields in read_fields(file) for word in fields]
            require(
                words.setdefault(key, spoken) == spoken, f"{path} has two different transcripts beside it"
            )
    return words


def _read_list(text: Location, folder: Path, paths: dict[str, Path]) -> dict[str, list[str]]:
    """Lines of `name words`, where the name is a key, or a file's name or path with or without its suffix."""
    keys: dict[str, set[str]] = {}
    for key, path in paths.items():
        for form in (path, path.relative_to(folder), Path(path.name)):
            for name in (key, str(form), str(form.with_suffix(""))):
                keys.setdefault(normalise(name), set()).add(key)
    words: dict[str, list[str]] = {}
    lines: dict[str, int] = {}
    strays = []
    for number, line in read_lines(text):
        line = normalise(line)
        # A tab or a bar lets a name hold spaces.
        splits = ([*line.split(separator, 1), ""] for separator in ("\t", "|", None))
        tidied = ((parts[0].strip().replace("\\", "/").removeprefix("./"), parts[1]) for parts in splits)
        name, rest = next((pair for pair in tidied if pair[0] in keys), ("", ""))
        if not name:
            strays.append(number)
            continue
        require(
            len(keys[name]) == 1, f"{text}, line {number}: several files are named '{name}'; give its path"
        )
        (key,) = keys[name]
        if lines.setdefault(key, number) != number:
            raise InputError(f"{text}, lines {lines[key]} and {number}: '{name}' appears twice; remove one")
        words[key] = rest.split()
    example = next(iter(paths.values())).stem
    require(words, f"no line of {text} starts with the name of an audio file, as in '{example} SOME WORDS'")
    if strays:
        log.warning(
            "%d lines of %s name no audio file, the first being line %d", len(strays), text, strays[0]
        )
    return words


def _unpunctuated(word: str) -> str:
    if _TAG.fullmatch(word):
        return word
    return word.strip("".join(mark for mark in word if unicodedata.category(mark).startswith("P")))
