"""The command for streaming ASR, which recognises speech while it is spoken."""

import contextlib
import json
import logging
import shutil
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

from spkadapt.cli.commands.recognition import METHOD, PROFILES, language_flags, open_system, taken_language
from spkadapt.cli.commands.systems import overrides
from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import flag
from spkadapt.cli.framework.job import Job
from spkadapt.core.errors import require
from spkadapt.io.audio.bare import SAMPLE_FORMATS, Layout
from spkadapt.io.audio.live import LiveAudio, with_waits
from spkadapt.io.data.audio_files import UNNAMED
from spkadapt.io.data.datadir import find_speaker
from spkadapt.io.files.text import normalise
from spkadapt.system.directory.system import System
from spkadapt.system.enrol.profiles import Profile, existing_profiles, read_profiles, update_profiles
from spkadapt.system.outputs import JSON_VERSION, json_item
from spkadapt.system.prepare.channels import on_channel, speaker_without_channel
from spkadapt.system.recognise.language import with_language
from spkadapt.system.transcribe.layout_check import LayoutCheck, describe
from spkadapt.system.transcribe.listener import PAUSE, Listener, LiveResult

STAGE = "systems"
log = logging.getLogger("spkadapt")
_MOST_CHANNELS = 64
_ERASE = "\r\x1b[K"


@command(
    "listen SYSTEM",
    """
    arecord -f S16_LE -r 16000 | spkadapt listen --save-profiles=me.profiles english
    spkadapt listen --profiles=me.profiles --phrases=commands.txt --format=json english < commands.wav
    """,
)
@PROFILES
@flag("save-profiles=FILE", None, "Add the voice's profile to this file at the end.")
@flag("speaker=NAME", None, "Whose profile to use and to save.")
@language_flags
@flag(
    "format",
    "text",
    "A line of words for each utterance, or JSON lines with times.",
    choices=("text", "json"),
)
@flag("pause", PAUSE, "Endpointing: seconds of silence that end an utterance.", low=0.05, high=10)
@flag(
    "rate",
    None,
    "Sample rate of audio without a header; by default the system's.",
    kind=int,
    low=1000,
    high=768000,
)
@flag("channels", 1, "Channels of audio without a header.", low=1, high=_MOST_CHANNELS)
@flag(
    "sample-format=NAME",
    "S16_LE",
    "Encoding of audio without a header, by arecord's name.",
    choices=tuple(SAMPLE_FORMATS),
)
@flag("channel", None, "Take only this channel, counted from 0; by default all with speech.", kind=int, low=0)
@flag("track", None, "Take this sound track, counted from 0; by default the main one.", kind=int, low=0)
@flag("adapt", True, "Adapt incrementally on what is recognised.")
@METHOD
@overrides
def listen(
    job: Job,
    directory: str,
    profiles: str | None,
    save_profiles: str | None,
    speaker: str | None,
    format: str,
    pause: float,
    rate: int | None,
    channels: int,
    sample_format: str,
    channel: int | None,
    track: int | None,
    adapt: bool,
    method: str,
    **changes: Any,
) -> None:
    """Recognise streaming speech from standard input, and adapt to the voice meanwhile.

    The audio is WAV, bare samples, or any format that transcribe reads. Each utterance is printed when it
    ends; on a terminal, and in JSON, its words also show while it is spoken. Channels with different speech
    are different speakers. Ctrl-C ends the input, and nothing is lost.
    """
    require(
        not sys.stdin.isatty(),
        "it reads audio from standard input, as in: arecord -f S16_LE -r 16000 | spkadapt listen ...",
    )
    language = taken_language(changes)
    speaker, profile = _whose(read_profiles(Path(profiles)) if profiles else {}, speaker, profiles)
    if save_profiles:
        existing_profiles(save_profiles)
        require(save_profiles != "-", "cannot save profiles to standard output, which has the words")
    job.may_be_empty, stopped = True, threading.Event()
    audio, stream = LiveAudio(sys.stdin.fileno(), stopped.is_set), job.output()
    system = open_system(directory, **changes)
    system = with_language(system, **language)
    bare = Layout(rate or system.acoustics.front_end.source.frames.rate, channels, sample_format)
    on_terminal, check = sys.stdout.isatty(), LayoutCheck(system, bare)
    options: dict[str, Any] = {"pause": pause, "adapt": adapt, "method": method, "is_live": not audio.is_file}
    options["partials"] = format == "json" or on_terminal
    listener, first = Listener(system, profile, **options), None  # It warms up before the audio comes.

    def show(results: list[LiveResult], doubts: Iterable[str] = ()) -> None:
        for doubt in doubts:
            log.warning("%s", doubt)
        for result in results:
            _write(stream, _as_json(result) if format == "json" else _as_text(result, on_terminal))
            job.tally.succeed(result.is_final and bool(result.words))

    with _ending_input_on_signals(stopped.set):
        try:
            pieces = audio.pieces(bare, track)
            for piece in pieces if audio.is_file else with_waits(pieces):
                if isinstance(piece, float):
                    results = listener.wait(piece)
                    show(results, check.feed(b"", is_last=bool(results)))
                    continue
                layout, samples, bare_bytes = piece
                if first is None:
                    options |= {"rate": layout.rate, "channels": layout.channels, "channel": channel}
                    first, listener = layout, Listener(system, profile, **options)
                    kind = f"bare samples, {describe(layout)}" if bare_bytes else f"audio at {layout.rate} Hz"
                    log.info("listening to %s", kind)
                require(layout[:2] == first[:2], "the audio changes its rate or its channels")
                show(listener.feed(samples), check.feed(bare_bytes or b""))
            require(first or stopped.is_set(), "standard input holds no audio")
            show(listener.finish(), check.feed(b"", is_last=True))
        finally:
            if save_profiles:
                job.remark = _save(listener, speaker, save_profiles, system)


def _save(listener: Listener, speaker: str, file: str, system: System) -> str:
    """Save the profiles and return a remark on that. Several speakers are named after their channels."""
    if not listener.profile:
        log.warning("there was too little speech to learn from, so %s is left as it was", file)
        return ""
    profiles = {on_channel(speaker, channel): profile for channel, profile in listener.profiles.items()}
    if len(profiles) < 2:
        profiles = {speaker: listener.profile}
    saved = update_profiles(file, profiles, system)
    return ", ".join(f"saved a profile from {one.seconds:.0f} s of speech" for one in saved.values())


def _whose(
    known: Mapping[str, Profile], speaker: str | None, file: str | None
) -> tuple[str, Profile | dict[int, Profile] | None]:
    """The speaker's name, and their profile or those of their channels."""
    speakers = list(dict.fromkeys(map(speaker_without_channel, known)))
    require(
        speaker or len(speakers) < 2,
        f"{file} holds {len(speakers)} speakers ({' '.join(speakers[:5])}); say with --speaker who talks",
    )
    name = next(iter(speakers), UNNAMED)
    if speaker:
        name = find_speaker(speaker, speakers) or normalise(speaker)
    key = UNNAMED if speakers == [UNNAMED] else name
    sides = {index: on_channel(key, index) for index in range(_MOST_CHANNELS)}
    by_channel = {index: known[side] for index, side in sides.items() if side in known}
    if known and key not in known and not by_channel:
        log.warning("%s has no profile of %s, who starts without one", file, name)
    return name, known.get(key) or by_channel or None


@contextlib.contextmanager
def _ending_input_on_signals(stop: Callable[[], None]) -> Iterator[None]:
    """The first signal only ends the input. A second one has its usual effect."""
    numbers = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
    usual = {n: handler for n in numbers if (handler := signal.getsignal(n)) is not signal.SIG_IGN}

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def end_input(*_: object) -> None:
        stop()
        restore()

    for number in usual:
        signal.signal(number, end_input)
    try:
        yield
    finally:
        restore()


def _write(stream: BinaryIO, text: str) -> None:
    stream.write(text.encode(errors="surrogateescape"))
    stream.flush()


def _as_text(result: LiveResult, on_terminal: bool) -> str:
    """A partial line must not wrap, or it could not be erased. Any letter may be two columns wide."""
    text = " ".join(result.words)
    if result.is_final:
        return (_ERASE if on_terminal else "") + (f"{text}\n" if text else "")
    return _ERASE + text[-((shutil.get_terminal_size().columns - 1) // (1 if text.isascii() else 2)) :]


def _as_json(result: LiveResult) -> str:
    text = " ".join(result.words)
    fields: dict[str, Any] = {"version": JSON_VERSION, "final": result.is_final, "text": text}
    fields |= {name: round(getattr(result, name), 3) for name in ("start", "end", "reached")}
    if result.channel is not None:
        fields["channel"] = result.channel
    if result.is_final:
        fields["words"] = [json_item(word, "word") for word in result.timed]
    if result.phrases is not None:
        fields["phrases"] = [json_item(phrase, "phrase") for phrase in result.phrases]
    return json.dumps(fields, ensure_ascii=False) + "\n"
