"""The two commands for people who want no pipeline."""

import math
import os
import re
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
from spkadapt.graph.lang import Lang
from spkadapt.io.datadir import DataDir, data_from_files, read_data_dir
from spkadapt.io.lattice import LATTICE
from spkadapt.io.text import normalise, read_lines, read_lists
from spkadapt.system import jobs
from spkadapt.system.profiles import read_profiles, write_profiles
from spkadapt.system.settings import SELF_ADAPTATION
from spkadapt.system.system import System

STAGE = "systems"
METHOD = flag(
    "method",
    "default",
    "Methods joined by '+', or the system's choice for the amount of speech.",
    metavar="CHAIN",
)
_SPEAKER = flag(
    "speaker", None, "The speaker of audio files; of a data directory, the only one to use.", metavar="NAME"
)
_UNNAMED = "speaker"
_PUNCTUATION = '.,;:!?"()\u201c\u201d'


def open_system(directory: str, **changes: Any) -> System:
    return System(directory, changed_settings(System(directory).settings, **changes))


def _is_directory(sources: Sequence[str]) -> bool:
    folders = [source for source in sources if os.path.isdir(source)]
    require(
        not folders or len(sources) == 1,
        f"{''.join(folders[:1])} is a directory: give one data directory, or audio files",
    )
    return bool(folders)


def _read_data(sources: Sequence[str], speaker: str | None) -> DataDir:
    if not _is_directory(sources):
        return data_from_files(sources, normalise(speaker or _UNNAMED))
    data = read_data_dir(sources[0])
    require(
        not speaker or normalise(speaker) in data.by_speaker(), f"{sources[0]} has no speaker '{speaker}'"
    )
    return data.of_speakers([normalise(speaker)]) if speaker else data


def _with_text(data: DataDir, texts: Sequence[str], lang: Lang) -> DataDir:
    """Words for each utterance in turn, or one file of them, whose lines may start with their names."""
    keys, lines = (
        [utterance.key for utterance in data.utterances],
        [normalise(text).split() for text in texts],
    )
    looks_like_file = len(texts) == 1 and re.fullmatch(r"\S*(/\S+|\.(txt|lab))", texts[0])
    require(not looks_like_file or os.path.exists(texts[0]), f"--text={texts[0]}: no such file")
    if len(texts) == 1 and os.path.exists(texts[0]) and not os.path.isdir(texts[0]):
        lines = [normalise(line).split() for _, line in read_lines(texts[0])]
        if set(keys) <= {line[0] for line in lines}:
            keyed = read_lists(texts[0])
            lines = [keyed[key] for key in keys]
        elif len(keys) == 1:
            lines = [[word for line in lines for word in line]]
    require(
        len(lines) == len(keys),
        f"--text gives {len(lines)} transcript(s) for {len(keys)} utterance(s); give one for each",
    )
    require(all(lines), "--text gives no words; leave it out to enrol without a transcript")
    # People type sentences, with punctuation that no lexicon has.
    lines = [
        [w if lang.find_word(w) else w.strip(_PUNCTUATION) for w in line if w.strip(_PUNCTUATION)]
        for line in lines
    ]
    return replace(data, utterances=[replace(u, words=words) for u, words in zip(data.utterances, lines)])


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
    "The words of each audio file in turn, or one file of transcripts.",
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
    """Fit a system to each speaker of a data directory, or to the speaker of some audio files.

    Speech without a transcript is decoded first. Audio is resampled, and its loudest channel taken,
    as needed.
    """
    if os.path.isfile(target) and os.path.getsize(
        target
    ):  # With PROFILES forgotten, it would be a recording.
        with open(target, "rb") as old:
            require(
                old.read(8) == b"SPKADAPT" or target.endswith(".gz"),
                f"{target} exists and holds no profiles; name PROFILES last",
            )
    system, data = open_system(directory, **changes), _read_data(sources, speaker)
    data = _with_text(data, text, system.lang) if text else data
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
    job.save(write_profiles, target, profiles)
    job.remark = (
        f"{len(profiles)} speaker(s) by {', '.join(sorted({own.method for own in profiles.values()}))}"
    )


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
    """Write the words of a data directory or of audio files to standard output.

    Audio files that are given together are taken to be of one speaker. Audio is resampled, and its
    loudest channel taken, as needed.
    """
    system = open_system(directory, **changes)
    known = read_profiles(profiles if profiles == "-" else Path(profiles)) if profiles else None
    if known and not speaker and not _is_directory(sources):
        require(
            len(known) == 1, f"{profiles} holds {len(known)} speakers; say with --speaker whose the audio is"
        )
        speaker = next(iter(known))
    data = _read_data(sources, speaker)
    if known is not None and list(known) == [_UNNAMED] and len(data.by_speaker()) == 1:
        known = {data.utterances[0].speaker: known[_UNNAMED]}
    if known is not None:
        require(
            known.keys() & data.by_speaker().keys(),
            f"{profiles} has none of these speakers, but {' '.join(list(known)[:5])}",
        )
    mode = self_adaptation or (None if method == "default" else "unsupervised")
    job.expect(len(data.utterances))
    stream, write_lattice = job.output(), job.optional_writer(lattices, LATTICE)
    times = format == "ctm" or bool(lattices)
    for found in jobs.transcribe(
        system,
        data,
        known,
        self_adaptation=mode,
        method=method,
        times=times,
        threads=job.threads,
        tally=job.tally,
    ):
        line = (
            format_ctm(found.key, found.timed)
            if format == "ctm"
            else " ".join([found.key, *found.words]) + "\n"
        )
        stream.write(line.encode())
        stream.flush()
        if found.lattice:
            write_lattice(found.key, found.lattice)
