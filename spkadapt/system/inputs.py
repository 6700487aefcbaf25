"""Speech, texts and profiles, from whatever names them on a command line or in a call."""

import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO, Literal

from spkadapt.core.arrays import Array
from spkadapt.core.errors import require
from spkadapt.io.audio.signals import is_in_memory
from spkadapt.io.data.audio_files import (
    UNNAMED,
    data_from_sources,
    data_in_memory,
    is_data_dir,
    with_text,
    with_transcripts_beside,
)
from spkadapt.io.data.datadir import DataDir, find_speaker, key_for, read_data_dir
from spkadapt.system.enrol.profiles import Profile, read_profiles
from spkadapt.system.prepare.channels import speaker_without_channel

log = logging.getLogger("spkadapt")
Name = str | os.PathLike[str]
Recording = Name | tuple[Array, int] | Array | bytes | BinaryIO
DataSource = DataDir | Recording | Iterable[Recording]
ProfileSource = Mapping[str, Profile] | Name | None


def names_in(source: Name | Iterable[Name]) -> list[str]:
    """One path or several, as a list."""
    return [os.fspath(name) for name in ([source] if isinstance(source, str | os.PathLike) else source)]


@dataclass(frozen=True)
class Inputs:
    """The speech that a job is given, with any profiles under its speakers' names.

    Its `kind` is plain audio, whose speakers and transcripts are still to be found, a data directory, or a
    DataDir object, which keeps its names.
    """

    data: DataDir
    kind: Literal["plain", "directory", "object"]
    profiles: Mapping[str, Profile] | None = None

    def transcribed(self, texts: Sequence[str], beside: bool) -> DataDir:
        """The utterances with the words of `texts` or, if `beside`, of transcripts beside plain audio."""
        if texts:
            return with_text(self.data, texts)
        return with_transcripts_beside(self.data) if beside and self.kind == "plain" else self.data


def read_inputs(
    source: DataSource,
    speaker: str | None = None,
    profiles: ProfileSource = None,
    in_use: Sequence[str] = (),
    rate: int | None = None,
    track: int | None = None,
) -> Inputs:
    """A data directory, audio in memory, or audio files and folders, which may hold other files `in_use`."""
    file = os.fspath(profiles) if isinstance(profiles, str | os.PathLike) else "-"
    return with_profiles(_read_speech(source, speaker, [*in_use, file], rate, track), profiles, speaker)


def with_profiles(inputs: Inputs, profiles: ProfileSource, speaker: str | None) -> Inputs:
    """The same speech, with profiles or a file of them under its speakers' names."""
    file = os.fspath(profiles) if isinstance(profiles, str | os.PathLike) else ""
    if (profiles := _opened(profiles)) is None:
        return inputs
    data, name = inputs.data, file or "the dictionary of profiles"
    if profiles and not speaker and inputs.kind == "plain":
        data = _as_enrolled(data, profiles, name)
    speakers = data.by_speaker()
    if list(profiles) == [UNNAMED] and len(speakers) == 1 and inputs.kind != "object":
        profiles = dict.fromkeys(speakers, profiles[UNNAMED])
    spellings = {key_for(enrolled): profile for enrolled, profile in profiles.items()}
    profiles = {s: spellings[key_for(s)] for s in speakers if key_for(s) in spellings} | dict(profiles)
    require(
        inputs.kind == "object" or any(find_speaker(s, _people(profiles)) for s in speakers),
        f"{name} has none of these speakers, but {' '.join(list(profiles)[:5])}; "
        "--speaker says whose plain audio is",
    )
    return Inputs(data, inputs.kind, profiles)


def with_earlier(inputs: Inputs, profiles: ProfileSource, speaker: str | None) -> Inputs:
    """Speech to enrol, with any profiles that it adds to. Plain audio with no name is the only speaker's."""
    profiles = _opened(profiles)
    if not profiles:
        return inputs
    data, names = inputs.data, list(inputs.data.by_speaker())
    if not speaker and inputs.kind == "plain" and names == [UNNAMED] and UNNAMED not in profiles:
        data = _as_enrolled(data, profiles, "the set of profiles")
    spellings = {name: find_speaker(name, profiles) for name in data.by_speaker()}
    return Inputs(data, inputs.kind, {**profiles, **{n: profiles[s] for n, s in spellings.items() if s}})


def _opened(profiles: ProfileSource) -> Mapping[str, Profile] | None:
    if isinstance(profiles, str | os.PathLike):
        return read_profiles("-" if os.fspath(profiles) == "-" else Path(profiles))
    require(
        profiles is None
        or (isinstance(profiles, Mapping) and all(isinstance(one, Profile) for one in profiles.values())),
        "profiles are what enrol gives, a dictionary of Profile by speaker, or a file of them",
    )
    return profiles


def _read_speech(
    source: DataSource, speaker: str | None, in_use: list[str], rate: int | None, track: int | None
) -> Inputs:
    is_single = isinstance(source, DataDir | str | os.PathLike) or is_in_memory(source)
    items: list[Any] = [source] if is_single or not isinstance(source, Iterable) else list(source)
    require(items, "no audio is given")
    if all(map(is_in_memory, items)):
        return Inputs(data_in_memory(items, speaker, rate, track), "plain")
    require(rate is None, "rate= is only for arrays and bare samples; a file tells its own")
    if isinstance(source, DataDir):
        return Inputs(source, "object")
    for item in items:
        require(not is_in_memory(item), "give names of files or audio in memory, not both in one call")
        require(
            isinstance(item, str | os.PathLike),
            "audio is a file's or a folder's name, (samples, rate), bytes, an open file, a list of those or "
            f"a DataDir, not {type(item).__name__}",
        )
    names = names_in(items)
    if not is_data_dir(names):
        return Inputs(data_from_sources(names, speaker, in_use), "plain")
    data = read_data_dir(names[0])
    if not speaker:
        return Inputs(data, "directory")
    known = find_speaker(speaker, data.by_speaker())
    require(known, f"{names[0]} has no speaker '{speaker}'")
    return Inputs(data.of_speakers([str(known)]), "directory")


def _people(profiles: Mapping[str, Profile]) -> set[str]:
    """The names of the profiles, and of the speakers whose recordings' channels they were enrolled on."""
    return {*profiles, *map(speaker_without_channel, profiles)}


def _as_enrolled(data: DataDir, profiles: Mapping[str, Profile], file: str) -> DataDir:
    """Plain audio of one speaker is that of the only profile, whatever its folder is called."""
    speakers = list(data.by_speaker())
    if len(speakers) > 1 or (speakers != [UNNAMED] and find_speaker(speakers[0], _people(profiles))):
        return data
    enrolled = set(map(speaker_without_channel, profiles)) if len(profiles) > 1 else set(profiles)
    require(
        len(enrolled) == 1,
        f"{file} holds {len(profiles)} speakers ({' '.join(list(profiles)[:5])}); "
        "say with --speaker whose the audio is",
    )
    (speaker,) = enrolled
    if UNNAMED not in (speaker, speakers[0]):
        log.info("using the profile of %s for the audio in %s", speaker, speakers[0])
    return DataDir([replace(utterance, speaker=speaker) for utterance in data.utterances])
