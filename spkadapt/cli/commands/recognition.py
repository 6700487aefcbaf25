"""The end-to-end commands: enrol (speaker adaptation), transcribe (ASR) and align (forced alignment)."""

import functools
import logging
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from spkadapt.cli.commands.systems import changed_settings, overrides
from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import Function, flag
from spkadapt.cli.framework.job import Job
from spkadapt.cli.framework.operands import Named, check_files
from spkadapt.core.errors import require
from spkadapt.io.data.audio_files import UNNAMED
from spkadapt.io.data.datadir import find_file
from spkadapt.io.files.directories import new_directory
from spkadapt.io.files.streams import file_name
from spkadapt.io.fst.lattice import LATTICE
from spkadapt.system import jobs
from spkadapt.system.align.alignments import Alignment
from spkadapt.system.align.review import Summary, table
from spkadapt.system.directory.settings import SELF_ADAPTATION
from spkadapt.system.directory.system import System
from spkadapt.system.enrol.profiles import existing_profiles, update_profiles
from spkadapt.system.inputs import read_inputs, with_earlier
from spkadapt.system.outputs import OF_ONE_RECORDING, SUFFIXES, Result, format_of, formatted
from spkadapt.system.prepare.channels import Channels, on_channel
from spkadapt.system.recognise.language import with_language
from spkadapt.system.texts import read_corpus
from spkadapt.system.transcribe.transcript import Transcript

log = logging.getLogger("spkadapt")
STAGE = "systems"
METHOD = flag(
    "method=CHAIN", "default", "Methods joined by '+', or the system's choice for the amount of speech."
)
_SPEAKER = flag(
    "speaker=NAME", None, "The audio's speaker; of a data directory or sub-folders, the only speaker to use."
)
PROFILES = flag("profiles=FILE", None, "What enrol wrote.")
_LEXICON = flag("lexicon=FILE", None, "More words or pronunciations, in the model's phones.")
_LANGUAGE = "phrases", "min_confidence", "tolerance", "words", "lm", "lm_weight", "lexicon"
_TABLE = "scores.tsv"
_ALIGNMENT_FORMATS = tuple(name for name in SUFFIXES if name != "text")


def language_flags(function: Function) -> Function:
    """The flags that `with_language` takes; `taken_language` gives their values."""
    flags = (
        flag(
            "phrases=FILE",
            None,
            "Recognise only these phrases, one a line, with any (this | that), [optional] parts and {slots}.",
        ),
        flag(
            "min-confidence",
            None,
            "Refuse a phrase unless each word has this confidence. By default it is the system's.",
            kind=float,
            low=0,
            high=1,
        ),
        flag(
            "tolerance",
            None,
            "How badly speech may fit a phrase and still be considered for it; 100 takes any speech for the "
            "nearest. By default it is the system's.",
            kind=float,
            low=0,
            high=1000,
        ),
        flag("words=FILE", None, "Names and terms to expect. Their pronunciations are guessed if need be."),
        flag(
            "lm=FILE",
            None,
            "An ARPA language model in place of the system's; with --phrases, it weighs them.",
        ),
        flag(
            "lm-weight",
            None,
            "Mix --lm, which may then be a plain text, with the system's model, and give it this share.",
            kind=float,
            low=0,
            high=1,
        ),
        _LEXICON,
    )
    return functools.reduce(lambda decorated, add: add(decorated), reversed(flags), function)


def taken_language(options: dict[str, Any]) -> dict[str, Any]:
    """Remove the values of `language_flags` from a command's options, and give them."""
    language = {name: options.pop(name) for name in _LANGUAGE}
    for name in ("tolerance", "min_confidence"):
        require(
            language["phrases"] or language[name] is None, f"--{name.replace('_', '-')} is only for --phrases"
        )
    return language


def channel_flags(function: Function) -> Function:
    """The flags that choose a recording's channel and sound track."""
    channel = flag(
        "channel",
        None,
        "Take only this channel, counted from 0. By default, each that holds speech of its own.",
        kind=int,
        low=0,
    )
    track = flag("track", None, "Take this sound track, counted from 0, not the main one.", kind=int, low=0)
    return channel(track(function))


def open_system(directory: str, **changes: Any) -> System:
    """A system with the settings that the command line changes."""
    return System(directory, changed_settings(System(directory).settings, **changes))


def _write(job: Job, target: str, results: Iterable[Result], format: str, tier: str = "words") -> None:
    stream = job.output(target)
    for part in formatted(results, format, tier):
        stream.write(part.encode(errors="surrogateescape"))
        stream.flush()


def _write_each(job: Job, target: str, results: Iterable[Result], format: str) -> None:
    folder = job.writing(new_directory(Path(target), "results"))
    for result in results:
        _save(folder / (file_name(result.key) + SUFFIXES[format]), formatted([result], format))


def _write_alignments(
    job: Job,
    target: str,
    alignments: Iterable[Alignment],
    names: Mapping[str, str],
    format: str,
    tier: str,
    writes_turns: bool,
) -> None:
    """A file for each, under its key's name, and the table of them all."""
    folder, summaries = job.writing(new_directory(Path(target), "results")), []
    for alignment in alignments:
        summaries.append(Summary.of(names[alignment.key] + SUFFIXES[format], alignment))
        _save(folder / summaries[-1].file, formatted([alignment], format, tier))
        for turn in alignment.turns if writes_turns else ():
            _save(folder / (file_name(turn.key) + SUFFIXES[format]), formatted([turn], format, tier))
    _save(folder / _TABLE, table(summaries, {names[key]: cause for key, cause in job.tally.skipped.items()}))
    job.remark = f"{os.path.join(target, _TABLE)} lists them, the most doubtful first"


def _save(path: Path, parts: Iterable[str]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(parts), "utf-8", "surrogateescape")


@command(
    "enrol SYSTEM DATA... PROFILES",
    """
    spkadapt enrol exp/system data/test_enrol1 speakers.profiles
    spkadapt enrol --text="call the kitchen" exp/system me.wav me.profiles
    spkadapt enrol --add=true --text="call Siobhan" exp/system more.wav me.profiles
    """,
)
@METHOD
@flag(
    "text=WORDS|FILE",
    (),
    "The words or transcript of each audio file in turn, or one list of 'file-name words' lines.",
    multiple=True,
)
@_SPEAKER
@channel_flags
@_LEXICON
@flag("add", False, "Add the speech to what each speaker's profile has learnt, instead of replacing that.")
@flag("unsupervised", False, "Adapt unsupervised, on a first pass; ignore transcripts.")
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
    channel: int | None,
    track: int | None,
    lexicon: str | None,
    add: bool,
    unsupervised: bool,
    max_seconds: float,
    **changes: Any,
) -> None:
    """Fit a system to each speaker of a data directory, of folders of audio, or of some audio files.

    Each sub-folder is a speaker. The words of NAME.wav are in NAME.txt, NAME.lab or NAME.TextGrid beside
    it, and speech without a transcript is decoded first. Channels that hold different speech are enrolled as
    different speakers. PROFILES keeps the other speakers that it already holds.
    """
    earlier = existing_profiles(target)  # If PROFILES was forgotten, the last operand is a recording.
    system = with_language(open_system(directory, **changes), lexicon=lexicon)
    inputs = with_earlier(
        read_inputs(sources, speaker, in_use=[target, *text]), earlier if add else None, speaker
    )
    data = inputs.transcribed(text, not unsupervised)
    job.expect(len(data.utterances))
    profiles = jobs.enrol(
        system,
        data,
        method,
        channel=channel,
        track=track,
        supervised=not unsupervised,
        max_seconds=max_seconds,
        add_to=inputs.profiles,
        threads=job.threads,
        tally=job.tally,
    )
    if not (speaker or add) and UNNAMED in earlier.keys() & profiles.keys():
        log.warning("replacing the unnamed speaker of %s; --speaker=NAME keeps several apart", target)
    job.save(update_profiles, target, profiles, system, keep_better=False)
    methods = sorted({profile.method for profile in profiles.values()})
    job.remark = f"{len(profiles)} speaker(s) by {', '.join(methods)}"


@command(
    "transcribe SYSTEM DATA...",
    """
    spkadapt transcribe --profiles=speakers.profiles exp/system data/test
    spkadapt transcribe --profiles=me.profiles --format=srt english talk.m4a > talk.srt
    spkadapt transcribe --phrases=commands.txt english command.wav
    """,
)
@PROFILES
@_SPEAKER
@channel_flags
@language_flags
@flag(
    "self-adaptation",
    None,
    "Without a profile: adapt on all of a speaker's speech, or on what came before. "
    "By default, as the system says.",
    choices=SELF_ADAPTATION,
)
@METHOD
@flag(
    "format",
    "text",
    "Lines of 'utterance words', word times with confidences (ctm, json), subtitles, or a TextGrid.",
    choices=tuple(SUFFIXES),
)
@flag("output-dir=DIR", None, "Write a file for each utterance into this directory.")
@flag("lattices=WSPECIFIER", None, "Also write lattices.")
@overrides
def transcribe(
    job: Job,
    directory: str,
    sources: Sequence[str],
    profiles: str | None,
    speaker: str | None,
    channel: int | None,
    track: int | None,
    self_adaptation: str | None,
    method: str,
    format: str,
    output_dir: str | None,
    lattices: str | None,
    **changes: Any,
) -> None:
    """Write the words of a data directory, of folders of audio, or of audio files to standard output.

    Each sub-folder is a speaker, and audio files that are given together are taken to be of one. Channels
    that hold different speech are recognised apart, and their words given in order of time. With --phrases, a
    recording that holds none of them gets no line. Subtitles and TextGrids of several recordings need
    --output-dir.
    """
    language = taken_language(changes)
    system = open_system(directory, **changes)
    inputs = read_inputs(sources, speaker, profiles or None)
    count = len(inputs.data.utterances)
    require(
        output_dir or count == 1 or format not in OF_ONE_RECORDING,
        f"a file in the format {format} holds one recording, but there are {count}; "
        "--output-dir=DIR writes a file for each",
    )
    job.expect(count)
    write_lattice = job.optional_writer(lattices, LATTICE)

    def transcripts() -> Iterator[Transcript]:
        for transcript in jobs.transcribe(
            with_language(system, **language),
            inputs.data,
            inputs.profiles,
            channel=channel,
            track=track,
            self_adaptation=self_adaptation or (None if method == "default" else "unsupervised"),
            method=method,
            times=format != "text" or bool(lattices),
            lattices=bool(lattices),
            threads=job.threads,
            tally=job.tally,
        ):
            if transcript.words or not language["phrases"] or format != "text" or output_dir:
                yield transcript
            if transcript.lattice:
                write_lattice(transcript.key, transcript.lattice)
            for index, side in transcript.channels.items():
                if side.lattice:
                    write_lattice(on_channel(side.key, index), side.lattice)

    (_write_each if output_dir else _write)(job, output_dir or "-", transcripts(), format)


transcribe.uses_all_cores = True


@command(
    "align SYSTEM AUDIO|DATA [TEXT...] OUT",
    """
    spkadapt align english talk.m4a talk.txt talk.TextGrid
    spkadapt align --format=json exp/system data/test alignments
    """,
)
@PROFILES
@_SPEAKER
@channel_flags
@_LEXICON
@METHOD
@flag(
    "format",
    None,
    "By default as OUT's extension says; in a directory, textgrid.",
    choices=_ALIGNMENT_FORMATS,
)
@flag("tier", "words", "What a CTM file has the times of.", choices=("words", "phones"))
@flag("stress", False, "Give vowels CMUdict's stress digits, as in AH0.")
@flag("mirror", False, "Write each result at its recording's relative path and name within OUT.")
@flag(
    "join-segments",
    None,
    "Write a file for each recording, not for each of its segments. By default, TextGrids and subtitles "
    "come in both forms.",
    kind=bool,
)
@overrides
def align(
    job: Job,
    directory: str,
    source: str,
    texts: Sequence[str],
    target: str,
    profiles: str | None,
    speaker: str | None,
    channel: int | None,
    track: int | None,
    lexicon: str | None,
    method: str,
    format: str | None,
    tier: str,
    stress: bool,
    mirror: bool,
    join_segments: bool | None,
    **changes: Any,
) -> None:
    """Write the times of the words and phones of a text that was read, or of a data directory's transcripts.

    With AUDIO and TEXT, OUT is a file, or - for standard output. With DATA, a data directory or a folder of
    audio with a transcript beside each file, OUT is a directory, with a file for each recording and the table
    scores.tsv. The times of a TextGrid, of subtitles or of a segments file are used, and each speaker that
    they name gets tiers of their own. A speaker without a profile is fitted to the speech itself. Text that
    was not read is left out; it is reported, as are doubtful words, speech that is not in the text and words
    that the lexicon lacks.
    """
    require(
        len(texts) == 1 or (not texts and os.path.isdir(source)),
        "expected SYSTEM AUDIO TEXT OUT, or SYSTEM DATA OUT where DATA is a directory",
    )
    chosen = format or (format_of(target) if texts else "textgrid")
    require(
        chosen in _ALIGNMENT_FORMATS,
        f"{target} ends in none of {' '.join(SUFFIXES[name] for name in _ALIGNMENT_FORMATS)}; "
        "name OUT last, and so, or give --format",
    )
    require(tier == "words" or chosen == "ctm", "--tier is only for the format ctm")
    require(not (mirror and texts), "--mirror is only for a directory of results: give SYSTEM DATA OUT")
    operands = [Named("INPUT", name, False) for name in (directory, source, *texts)]
    check_files([*operands, Named("FILE" if texts else "DIR", target, True)])
    system = with_language(open_system(directory, **changes), lexicon=lexicon)
    channels = Channels(system, channel, track)
    joins = chosen in OF_ONE_RECORDING if join_segments is None else join_segments
    corpus = read_corpus(source, texts[0] if texts else None, profiles or None, speaker, join_segments=joins)
    keys = [text.recording.key for text in corpus.texts]
    names = corpus.mirrored(source) if mirror else {key: file_name(key) for key in keys}
    job.expect(len(keys))
    alignments = jobs.align_corpus(system, corpus, channels, method, stress, job.threads, job.tally)
    if texts:
        _write(job, target, alignments, str(chosen), tier)
    else:
        writes_turns = join_segments is None and not mirror and bool(find_file(Path(source), "segments"))
        _write_alignments(job, target, alignments, names, str(chosen), tier, writes_turns)
