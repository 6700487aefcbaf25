"""The two commands for people who want no pipeline."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from spkadapt.cli.commands.systems import changed_settings, overrides
from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import flag
from spkadapt.cli.framework.job import Job
from spkadapt.core.errors import require
from spkadapt.evaluate.timed import format_ctm
from spkadapt.io.datadir import DataDir, read_data_dir
from spkadapt.io.lattice import LATTICE
from spkadapt.io.sources import UNNAMED, data_from_sources, is_data_dir, with_text, with_transcripts_beside
from spkadapt.io.text import normalise
from spkadapt.system import jobs
from spkadapt.system.profiles import Profile, existing_profiles, read_profiles, update_profiles
from spkadapt.system.settings import SELF_ADAPTATION
from spkadapt.system.system import System

log = logging.getLogger("spkadapt")
STAGE = "systems"
METHOD = flag(
    "method",
    "default",
    "Methods joined by '+', or the system's choice for the amount of speech.",
    metavar="CHAIN",
)
_SPEAKER = flag(
    "speaker",
    None,
    "Whose the audio is; of a data directory or sub-folders, the only speaker to use.",
    metavar="NAME",
)


def open_system(directory: str, **changes: Any) -> System:
    """A system with the settings that the command line changes."""
    return System(directory, changed_settings(System(directory).settings, **changes))


def _read_data(sources: Sequence[str], speaker: str | None, *other_files: str) -> DataDir:
    if not is_data_dir(sources):
        return data_from_sources(sources, speaker, other_files)
    data = read_data_dir(sources[0])
    require(
        not speaker or normalise(speaker) in data.by_speaker(), f"{sources[0]} has no speaker '{speaker}'"
    )
    return data.of_speakers([normalise(speaker)]) if speaker else data


def _as_enrolled(data: DataDir, profiles: dict[str, Profile], file: str) -> DataDir:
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


@command(
    "enrol SYSTEM DATA... PROFILES",
    """
    spkadapt enrol exp/system data/test_enrol1 speakers.profiles
    spkadapt enrol --text="call the kitchen" exp/system me.wav me.profiles
    """,
)
@METHOD
@flag(
    "text",
    (),
    "The words or transcript of each audio file in turn, or one list of 'file-name words' lines.",
    metavar="WORDS|FILE",
    multiple=True,
)
@_SPEAKER
@flag("unsupervised", False, "Ignore transcripts, and learn from what the system hears.")
@flag("max-seconds", math.inf, "Learn from only this much of each speaker's speech.", low=0)
@overrides
def enrol(
    job: Job,
    directory: str,
    sources: Sequence[str],
    target: str,
    method: str,
    text: Sequence[str],
    speaker: str | None,
    unsupervised: bool,
    max_seconds: float,
    **changes: Any,
) -> None:
    """Fit a system to each speaker of a data directory, of folders of audio, or of some audio files.

    Each sub-folder is a speaker. The words of NAME.wav are in NAME.txt, NAME.lab or NAME.TextGrid beside
    it, and speech without a transcript is decoded first. Audio is resampled, and its loudest channel
    taken, as needed. PROFILES keeps the other speakers that it already holds.
    """
    earlier = existing_profiles(target)  # With PROFILES forgotten, it would be a recording.
    system, data = open_system(directory, **changes), _read_data(sources, speaker, target, *text)
    if text:
        data = with_text(data, text)
    elif not unsupervised and not is_data_dir(sources):
        data = with_transcripts_beside(data)
    job.expect(len(data.utterances))
    profiles = jobs.enrol(
        system,
        data,
        method,
        supervised=not unsupervised,
        max_seconds=max_seconds,
        threads=job.threads,
        tally=job.tally,
    )
    if not speaker and UNNAMED in earlier.keys() & profiles.keys():
        log.warning("replacing the unnamed speaker of %s; --speaker=NAME keeps several apart", target)
    job.save(update_profiles, target, profiles, system)
    methods = sorted({profile.method for profile in profiles.values()})
    job.remark = f"{len(profiles)} speaker(s) by {', '.join(methods)}"


@command(
    "transcribe SYSTEM DATA...",
    """
    spkadapt transcribe --profiles=speakers.profiles exp/system data/test
    spkadapt transcribe --profiles=me.profiles --format=ctm exp/system me.wav
    """,
)
@flag("profiles", None, "What enrol wrote.", metavar="FILE")
@_SPEAKER
@flag(
    "self-adaptation",
    None,
    "Without a profile: adapt on all of a speaker's speech, or on what came before. "
    "By default, as the system says.",
    choices=SELF_ADAPTATION,
)
@METHOD
@flag(
    "format", "text", "Lines of 'utterance words', or word times with confidences.", choices=("text", "ctm")
)
@flag("lattices", None, "Also write lattices.", metavar="WSPECIFIER")
@overrides
def transcribe(
    job: Job,
    directory: str,
    sources: Sequence[str],
    profiles: str | None,
    speaker: str | None,
    self_adaptation: str | None,
    method: str,
    format: str,
    lattices: str | None,
    **changes: Any,
) -> None:
    """Write the words of a data directory, of folders of audio, or of audio files to standard output.

    Each sub-folder is a speaker, and audio files that are given together are taken to be of one. Audio is
    resampled, and its loudest channel taken, as needed.
    """
    system = open_system(directory, **changes)
    known = read_profiles(profiles if profiles == "-" else Path(profiles)) if profiles else None
    data = _read_data(sources, speaker, profiles or "-")
    if known and not speaker and not is_data_dir(sources):
        data = _as_enrolled(data, known, str(profiles))
    if known is not None and list(known) == [UNNAMED] and len(data.by_speaker()) == 1:
        known = {data.utterances[0].speaker: known[UNNAMED]}
    if known is not None:
        require(
            known.keys() & data.by_speaker().keys(),
            f"{profiles} has none of these speakers, but {' '.join(list(known)[:5])}; "
            "--speaker says whose plain audio is",
        )
    mode = self_adaptation or (None if method == "default" else "unsupervised")
    job.expect(len(data.utterances))
    stream, write_lattice = job.output(), job.optional_writer(lattices, LATTICE)
    times = format == "ctm" or bool(lattices)
    for transcript in jobs.transcribe(
        system,
        data,
        known,
        self_adaptation=mode,
        method=method,
        times=times,
        lattices=bool(lattices),
        threads=job.threads,
        tally=job.tally,
    ):
        line = (
            format_ctm(transcript.key, transcript.timed)
            if format == "ctm"
            else " ".join([transcript.key, *transcript.words]) + "\n"
        )
        stream.write(line.encode())
        stream.flush()
        if transcript.lattice:
            write_lattice(transcript.key, transcript.lattice)
