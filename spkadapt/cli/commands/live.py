"""The command that recognises speech while it is spoken."""

import contextlib
import functools
import json
import logging
import os
import shutil
import signal
import stat
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

from spkadapt.cli.commands.recognition import METHOD, PROFILES, language_flags, open_system
from spkadapt.cli.commands.systems import overrides
from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import flag
from spkadapt.cli.framework.job import Job
from spkadapt.core.errors import require
from spkadapt.io.live import Layout, LiveAudio
from spkadapt.io.sources import UNNAMED
from spkadapt.io.text import normalise
from spkadapt.system.language import with_language
from spkadapt.system.listener import PAUSE, Listener, LiveResult
from spkadapt.system.outputs import JSON_VERSION, json_item
from spkadapt.system.phrase_search import SHORTFALL
from spkadapt.system.profiles import Profile, existing_profiles, read_profiles, update_profiles

STAGE = "systems"
log = logging.getLogger("spkadapt")
_ERASE = "\r\x1b[K"


@command(
    "listen SYSTEM",
    """
    arecord -f S16_LE -r 16000 | spkadapt listen --save-profiles=me.profiles english
    spkadapt listen --profiles=me.profiles --phrases=commands.txt --format=json english < commands.wav
    """,
)
@PROFILES
@flag("save-profiles", None, "Add the voice's profile to this file at the end.", metavar="FILE")
@flag("speaker", None, "Whose profile to use and to save.", metavar="NAME")
@language_flags
@flag(
    "format",
    "text",
    "A line of words for each utterance, or JSON lines with times.",
    choices=("text", "json"),
)
@flag("pause", PAUSE, "Seconds of silence that end an utterance.", low=0.05, high=10)
@flag(
    "rate",
    None,
    "Sample rate of audio without a header; by default the system's.",
    kind=int,
    low=1000,
    high=768000,
)
@flag("channels", 1, "Channels of audio without a header.", low=1, high=64)
@flag("adapt", True, "Learn the voice from what is recognised.")
@METHOD
@overrides
def listen(
    job: Job,
    directory: str,
    profiles: str | None,
    save_profiles: str | None,
    speaker: str | None,
    phrases: str | None,
    tolerance: float,
    lm: str | None,
    lexicon: str | None,
    format: str,
    pause: float,
    rate: int | None,
    channels: int,
    adapt: bool,
    method: str,
    **changes: Any,
) -> None:
    """Recognise live speech from standard input, and learn the voice meanwhile.

    The audio is WAV, or bare 16-bit little-endian samples. Each utterance is printed when it ends; on a
    terminal, and in JSON, its words also show while it is spoken. Ctrl-C ends the input, and nothing is lost.
    """
    require(
        not sys.stdin.isatty(),
        "it reads audio from standard input, as in: arecord -f S16_LE | spkadapt listen ...",
    )
    require(phrases or tolerance == SHORTFALL, "--tolerance is only for --phrases")
    speaker, profile = _whose(read_profiles(Path(profiles)) if profiles else {}, speaker, profiles)
    if save_profiles:
        existing_profiles(save_profiles)
        folder = Path(save_profiles).absolute().parent
        require(
            save_profiles != "-" and os.access(folder, os.W_OK), f"cannot save profiles to {save_profiles}"
        )
    job.may_be_empty, stopped = True, threading.Event()
    audio, stream = LiveAudio(sys.stdin.fileno(), stopped.is_set), job.output()
    system = with_language(
        open_system(directory, **changes), phrases=phrases, lm=lm, lexicon=lexicon, tolerance=tolerance
    )
    bare = Layout(rate or system.acoustics.front_end.frames.rate, channels)
    is_file, on_terminal = stat.S_ISREG(os.fstat(sys.stdin.fileno()).st_mode), sys.stdout.isatty()
    options: dict[str, Any] = {"pause": pause, "adapt": adapt, "method": method, "is_live": not is_file}
    options["partials"] = format == "json" or on_terminal
    listener_for = functools.cache(
        lambda rate, channels: Listener(system, profile, rate=rate, channels=channels, **options)
    )
    listener, first = listener_for(bare.rate, bare.channels), None  # Ready before the audio comes.

    def show(results: list[LiveResult]) -> None:
        for result in results:
            _write(stream, _as_json(result) if format == "json" else _as_text(result, on_terminal))
            job.tally.succeed(result.is_final and bool(result.words))

    with _ending_input_on_signals(stopped.set):
        try:
            for layout, samples in audio.pieces(bare):
                if first is None:
                    first, listener = layout, listener_for(layout.rate, layout.channels)
                    log.info(
                        "listening to %s at %d Hz",
                        "bare 16-bit samples" if layout is bare else "WAV",
                        layout.rate,
                    )
                require(layout[:2] == first[:2], "the audio changes its rate or its channels")
                show(listener.feed(samples))
            require(first or stopped.is_set(), "standard input holds no audio")
            show(listener.finish())
        finally:
            if save_profiles and listener.profile:
                update_profiles(save_profiles, {speaker: listener.profile}, system)
                job.remark = f"saved a profile from {listener.profile.seconds:.0f} s of speech"
            elif save_profiles:
                log.warning(
                    "there was too little speech to learn from, so %s is left as it was", save_profiles
                )


def _whose(known: Mapping[str, Profile], speaker: str | None, file: str | None) -> tuple[str, Profile | None]:
    names = " ".join(list(known)[:5])
    require(
        speaker or len(known) < 2,
        f"{file} holds {len(known)} speakers ({names}); say with --speaker who talks",
    )
    name = normalise(speaker) if speaker else next(iter(known), UNNAMED)
    if known and name not in known and list(known) != [UNNAMED]:
        log.warning("%s has no profile of %s, who starts without one", file, name)
    return name, known[UNNAMED] if list(known) == [UNNAMED] else known.get(name)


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
        return _ERASE * on_terminal + text + "\n" * bool(text)
    return _ERASE + text[-((shutil.get_terminal_size().columns - 1) // (1 if text.isascii() else 2)) :]


def _as_json(result: LiveResult) -> str:
    fields: dict[str, Any] = {
        "version": JSON_VERSION,
        "final": result.is_final,
        "text": " ".join(result.words),
    }
    fields |= {name: round(getattr(result, name), 3) for name in ("start", "end", "reached")}
    if result.is_final:
        fields["words"] = [json_item(word, "word") for word in result.timed]
    if result.phrases is not None:
        fields["phrases"] = [json_item(phrase, "phrase") for phrase in result.phrases]
    return json.dumps(fields, ensure_ascii=False) + "\n"
