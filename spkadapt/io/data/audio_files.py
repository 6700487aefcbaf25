"""What people name on a command line, audio files and plain folders, as utterances with their words."""

import logging
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from spkadapt.core.errors import InputError, require
from spkadapt.io.audio.signals import name_of, signal_of
from spkadapt.io.data.datadir import DataDir, Utterance, data_from_files, find_file, key_for
from spkadapt.io.data.transcript_files import (
    match_transcripts,
    read_text_lines,
    read_transcript,
    transcripts_beside,
)
from spkadapt.io.files.folders import audio_in_folder, has_audio_suffix, name_some, walk_files
from spkadapt.io.files.streams import is_command
from spkadapt.io.files.text import normalise

log = logging.getLogger("spkadapt")
UNNAMED = "speaker"
_TEXT_FILE = re.compile(r"\S*(/\S+|\.(txt|lab|textgrid|csv|tsv|srt|vtt))", re.IGNORECASE)


def is_data_dir(sources: Sequence[str]) -> bool:
    """Whether the sources are a data directory, which must come alone."""
    directories = [source for source in sources if _is_listed(Path(source))]
    require(
        not directories or len(sources) == 1,
        f"{''.join(directories[:1])} is a data directory: give it alone; combine-data-dirs joins several",
    )
    return bool(directories)


def _is_listed(folder: Path) -> bool:
    """A feats.scp that lies among recordings, with no wav.scp, leaves them a plain folder."""
    if find_file(folder, "wav.scp"):
        return True
    return bool(find_file(folder, "feats.scp")) and not any(map(has_audio_suffix, walk_files([folder])))


def names_text_file(text: str) -> bool:
    """Whether what may be words or a file's name looks like the name."""
    return bool(_TEXT_FILE.fullmatch(text))


def data_from_sources(sources: Sequence[str], speaker: str | None, in_use: Sequence[str] = ()) -> DataDir:
    """Audio files and folders of them. Files `in_use` for something else are not reported as passed over.

    A sub-folder is a speaker, and so is a folder for the files directly in it. Files given singly join the
    only speaker, or else are UNNAMED. `speaker` chooses one of the folders' speakers, or else names them all.
    """
    files: list[tuple[str | Path, str | None]] = []
    for source in sources:
        if not os.path.isdir(source):
            files.append((source, None))
            continue
        root, paths = Path(os.path.abspath(source)), audio_in_folder(Path(source), in_use=in_use)
        require(paths, f"{source} holds no audio files, and is not a data directory: it has no wav.scp")
        files += [(path, key_for((path.parent.relative_to(root).parts or [root.name])[0])) for path in paths]
    folders = {name for _, name in files if name}
    chosen = speaker and key_for(speaker) in folders and len(folders) > 1
    default = next(iter(folders)) if len(folders) == 1 else UNNAMED
    utterances = data_from_files([path for path, _ in files], UNNAMED).utterances
    return DataDir(
        [
            replace(utterance, speaker=normalise(speaker) if speaker else name or default)
            for utterance, (_, name) in zip(utterances, files)
            if not chosen or name in (None, key_for(speaker or ""))
        ]
    )


def data_in_memory(
    sources: Sequence[object], speaker: str | None, rate: int | None, track: int | None
) -> DataDir:
    """One speaker's arrays, bytes or open files. Those with the same name are numbered from 1."""
    names = [key_for(name_of(source)) for source in sources]
    keys = names if len(set(names)) == len(names) else [f"{name}-{n}" for n, name in enumerate(names, 1)]
    who = normalise(speaker) if speaker else UNNAMED
    signals = (signal_of(source, key, rate, track) for source, key in zip(sources, keys))
    return DataDir([Utterance(key, who, key, signal=signal) for key, signal in zip(keys, signals)])


def with_transcripts_beside(data: DataDir) -> DataDir:
    """The utterances with the words of any transcripts that lie beside their audio files."""
    files = {u.key: Path(u.audio) for u in data.utterances if u.audio != "-" and not u.signal}
    try:
        transcripts = transcripts_beside(files)
    except InputError as error:
        raise InputError(f"{error} (--unsupervised ignores transcripts)") from None
    if not transcripts:
        return data
    log.info("using %d transcript(s) that lie beside the audio", sum(map(bool, transcripts.values())))
    return _with_words(data, transcripts)


def with_text(data: DataDir, texts: Sequence[str]) -> DataDir:
    """The utterances with the values of --text: words or a transcript for each in turn, or one list."""
    paths = {
        u.key: None if u.is_segment or is_command(u.audio) else Path(u.audio or u.key)
        for u in data.utterances
    }
    files = [
        os.path.exists(text) and not os.path.isdir(text) and (len(texts) == 1 or _TEXT_FILE.search(text))
        for text in texts
    ]
    for text, is_file in zip(texts, files):
        require(is_file or not names_text_file(text), f"--text={text}: no such file")
    if len(texts) == 1 and files[0]:
        listed = read_text_lines(texts[0], master_labels=True)
        transcripts = match_transcripts(listed, texts[0], paths, in_order=True)
    elif not any(files) and any(has_audio_suffix(word) for text in texts for word in text.split()[:1]):
        lines = [(number, normalise(text)) for number, text in enumerate(texts, 1) if text.strip()]
        transcripts = match_transcripts(lines, "--text", paths, in_order=True)
    else:
        require(
            len(texts) == len(paths),
            f"--text gives {len(texts)} transcript(s) for {len(paths)} utterance(s); give one for each",
        )
        transcripts = {
            key: read_transcript(text) if is_file else normalise(text).split()
            for key, text, is_file in zip(paths, texts, files)
        }
    require(
        all(transcripts.values()) or (files == [True] and any(transcripts.values())),
        "--text gives no words; leave it out to enrol without a transcript",
    )
    return _with_words(data, transcripts)


def _with_words(data: DataDir, transcripts: dict[str, list[str]]) -> DataDir:
    utterances = [replace(u, words=transcripts.get(u.key) or u.words) for u in data.utterances]
    if untold := [u.key for u in utterances if u.words is None]:
        log.warning("%d file(s) have no transcript, and are decoded: %s", len(untold), name_some(untold))
    return replace(data, utterances=utterances)
