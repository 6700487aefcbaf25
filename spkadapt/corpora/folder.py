"""A data directory from a folder of audio files and transcripts."""

import logging
import os
import re
import unicodedata
from dataclasses import dataclass, replace
from pathlib import Path

from spkadapt.core.errors import UtteranceError, require
from spkadapt.core.options import Options, option
from spkadapt.core.tally import Tally
from spkadapt.io.audio.recording import stream_audio
from spkadapt.io.data.datadir import DataDir, Utterance, key_for
from spkadapt.io.data.transcript_files import match_transcripts, read_text_lines, transcripts_beside
from spkadapt.io.data.turns import Transcribed, with_turns_beside
from spkadapt.io.files.folders import audio_in_folder, name_some
from spkadapt.io.files.streams import Location

log = logging.getLogger("spkadapt")
_TAG = re.compile(r"<\S+>|\[\S+\]")


@dataclass(frozen=True)
class FolderOptions(Options):
    """How files' names give speakers, and how transcripts are tidied."""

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
    named = _named_files(folder, options, text)
    paths = {key: path for key, (_, path) in named.items()}
    if text:
        words = match_transcripts(read_text_lines(text, master_labels=True), text, paths)
    else:
        words = transcripts_beside(paths)

    def check(key: str, path: Path) -> Utterance:
        if len(str(path).splitlines()) > 1 or not _is_unicode(str(path)):
            raise UtteranceError(f"{str(path)!r} cannot be written in wav.scp; rename the file")
        if not sum(block.seconds for block in stream_audio(path, salvage=False)):
            raise UtteranceError(f"{path} holds no samples")
        spoken = words.get(key)
        if spoken and options.strip_punctuation:
            spoken = list(filter(None, map(_unpunctuated, spoken)))
        return Utterance(key, named[key][0], str(path), spoken)

    utterances = [u for _, u in (tally or Tally()).run(check, sorted(paths.items()), threads)]
    if untold := [u.key for u in utterances if u.words is None]:
        log.warning("%d files have no transcript, such as: %s", len(untold), " ".join(untold[:3]))
    return DataDir(utterances)


def turns_from_folder(folder: Path, options: FolderOptions, threads: int, tally: Tally) -> DataDir:
    """The readable audio under `folder` that has a transcript beside it, in turns if that has times.

    A TextGrid's tiers are then the speakers, as in the Montreal Forced Aligner.
    """
    named = sorted(_named_files(folder, options, None).items())
    recordings = with_turns_beside([Utterance(key, speaker, str(path)) for key, (speaker, path) in named])
    told = {one.recording.key: one for one in recordings if one.recording.words}
    if told and (untold := [key for key, _ in named if key not in told]):
        log.warning(
            "%d recording(s) have no transcript, and are left out: %s", len(untold), name_some(untold)
        )

    def within_audio(_key: str, one: Transcribed) -> list[Utterance]:
        seconds = sum(block.seconds for block in stream_audio(one.recording.audio, salvage=False))
        # The slack around the last cue may pass the end. A turn that passes it by more is named later.
        return [
            replace(u, speaker=key_for(u.speaker), end=None if 0 < (u.end or 0) - seconds < 2 else u.end)
            for u in one.utterances
        ]

    return DataDir([u for _, turns in tally.run(within_audio, told.items(), threads) for u in turns])


def _named_files(folder: Path, options: FolderOptions, text: Location | None) -> dict[str, tuple[str, Path]]:
    require(folder.is_dir(), f"{folder} is not a folder")
    by_prefix = options.speakers == "prefix"
    require(by_prefix or not options.prefix_length, "--prefix-length needs --speakers=prefix")
    files = audio_in_folder(folder, in_use=[text] if text else [])
    require(files, f"{folder} holds no audio files, such as .wav, .flac, .mp3 or .m4a")
    return _name_utterances(Path(os.path.abspath(folder)), files, options)


def _is_unicode(name: str) -> bool:
    return name.encode(errors="replace").decode() == name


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


def _unpunctuated(word: str) -> str:
    if _TAG.fullmatch(word):
        return word
    return word.strip("".join(mark for mark in word if unicodedata.category(mark).startswith("P")))
