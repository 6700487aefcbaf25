"""Speech, texts and profiles, from whatever names them on a command line or in a call."""

import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from spkadapt.core.errors import require
from spkadapt.io.datadir import DataDir, read_data_dir
from spkadapt.io.labels import timed_words
from spkadapt.io.sources import (
    UNNAMED,
    data_from_sources,
    is_data_dir,
    names_text_file,
    with_text,
    with_transcripts_beside,
)
from spkadapt.io.text import normalise
from spkadapt.io.transcripts import read_text_lines, transcripts_beside, without_name
from spkadapt.system.profiles import Profile, read_profiles

log = logging.getLogger("spkadapt")
Name = str | os.PathLike[str]
DataSource = DataDir | Name | Iterable[Name]
ProfileSource = Mapping[str, Profile] | Name | None
LINE_END = "\u00b6"  # Punctuation, and so no word; the aligner takes it for the end of a sentence.


def names_in(source: Name | Iterable[Name]) -> list[str]:
    """One path or several, as a list."""
    return [os.fspath(name) for name in ([source] if isinstance(source, str | os.PathLike) else source)]


def read_data(sources: Sequence[str], speaker: str | None = None, *other_files: str) -> DataDir:
    """A data directory, or audio files and folders of them, which may also hold the `other_files`."""
    require(sources, "no audio is given")
    if not is_data_dir(sources):
        return data_from_sources(sources, speaker, other_files)
    data = read_data_dir(sources[0])
    require(
        not speaker or normalise(speaker) in data.by_speaker(), f"{sources[0]} has no speaker '{speaker}'"
    )
    return data.of_speakers([normalise(speaker)]) if speaker else data


def transcribed_data(
    source: DataSource, speaker: str | None, texts: Sequence[str], beside: bool, *in_use: str
) -> DataDir:
    """Utterances with the words of `texts` or, if plain audio and `beside`, of transcripts beside it."""
    sources = [] if isinstance(source, DataDir) else names_in(source)
    data = source if isinstance(source, DataDir) else read_data(sources, speaker, *in_use, *texts)
    if texts:
        return with_text(data, texts)
    return with_transcripts_beside(data) if beside and sources and not is_data_dir(sources) else data


def data_and_profiles(
    source: DataSource, profiles: ProfileSource, speaker: str | None = None
) -> tuple[DataDir, Mapping[str, Profile] | None]:
    """The utterances, and the profiles under their speakers' names. A DataDir keeps its names."""
    file = os.fspath(profiles) if isinstance(profiles, str | os.PathLike) else ""
    if isinstance(profiles, str | os.PathLike):
        profiles = read_profiles(file if file == "-" else Path(file))
    if isinstance(source, DataDir):
        return source, profiles
    sources, name = names_in(source), file or "the dictionary of profiles"
    data = read_data(sources, speaker, file or "-")
    if profiles is None:
        return data, None
    if profiles and not speaker and not is_data_dir(sources):
        data = _as_enrolled(data, profiles, name)
    if list(profiles) == [UNNAMED] and len(data.by_speaker()) == 1:
        profiles = {data.utterances[0].speaker: profiles[UNNAMED]}
    require(
        profiles.keys() & data.by_speaker().keys(),
        f"{name} has none of these speakers, but {' '.join(list(profiles)[:5])}; "
        "--speaker says whose plain audio is",
    )
    return data, profiles


def _as_enrolled(data: DataDir, profiles: Mapping[str, Profile], file: str) -> DataDir:
    """Plain audio of one speaker is that of the only profile, whatever its folder is called."""
    speakers = list(data.by_speaker())
    if len(speakers) > 1 or (speakers != [UNNAMED] and speakers[0] in profiles):
        return data
    require(
        len(profiles) == 1,
        f"{file} holds {len(profiles)} speakers ({' '.join(list(profiles)[:5])}); "
        "say with --speaker whose the audio is",
    )
    (speaker,) = profiles
    if UNNAMED not in (speaker, speakers[0]):
        log.info("using the profile of %s for the audio in %s", speaker, speakers[0])
    return DataDir([replace(utterance, speaker=speaker) for utterance in data.utterances])


def scripted_data(
    source: DataSource, text: Name | None, profiles: ProfileSource, speaker: str | None
) -> tuple[DataDir, Mapping[str, Profile] | None]:
    """`data_and_profiles` with the texts to align: `text`, or those beside plain audio, or the data's own."""
    source = source if isinstance(source, DataDir) else names_in(source)
    data, known = data_and_profiles(source, profiles, speaker)
    if text is not None:
        return _with_script(data, text), known
    if not isinstance(source, DataDir) and not is_data_dir(names_in(source)):
        beside = transcripts_beside({u.key: Path(u.audio) for u in data.utterances})
        data = DataDir([replace(u, words=beside.get(u.key)) for u in data.utterances])
    require(
        any(utterance.words for utterance in data.utterances),
        "there is no text to align: a data directory needs a file 'text', and NAME.wav a NAME.txt beside it",
    )
    return data, known


def _with_script(data: DataDir, text: Name) -> DataDir:
    """The only utterance with the text of a file, or with the words themselves. Line ends are marked."""
    count = len(data.utterances)
    require(
        count == 1, f"a text is that of one recording, but there are {count}; put one beside each instead"
    )
    (utterance,), given = data.utterances, os.fspath(text)
    if isinstance(text, os.PathLike) or given == "-" or os.path.exists(given) or names_text_file(given):
        lines, name = read_text_lines(given if given == "-" else Path(given)), given
    else:
        lines, name = list(enumerate(filter(str.strip, normalise(given).splitlines()), 1)), "the text"
    words = timed_words(lines, name)
    if words is None:
        words = without_name(
            [w for _, line in lines for w in (*line.split(), LINE_END)], Path(utterance.audio)
        )
    require(words, f"{name} holds no words")
    return DataDir([replace(utterance, words=words)])
