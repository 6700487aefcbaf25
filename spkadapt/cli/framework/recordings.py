"""Audio for commands: a wav.scp file or an archive, whole or cut by a segments file."""

import functools
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from spkadapt.cli.framework.flags import flag
from spkadapt.cli.framework.job import Job
from spkadapt.core.errors import UtteranceError
from spkadapt.io.audio.recording import WAVE, Audio, encode_wave, read_audio
from spkadapt.io.data.datadir import MAX_OVERSHOOT, read_recordings, read_segments
from spkadapt.io.files.streams import write_bytes
from spkadapt.io.kaldi.specifiers import is_specifier, parse_specifier
from spkadapt.io.kaldi.tables import read_table

SegmentEntry = tuple[float, float | None, int | None]  # Start, end and channel.
SEGMENTS = flag("segments=FILE", None, "Cut the recordings into the utterances of this file.")


@dataclass(frozen=True)
class Clip:
    """An utterance, not yet decoded, so that the thread that works on it does the decoding."""

    recording: str
    load: Callable[[], Audio]
    segment: SegmentEntry | None = None

    def audio(self, overshoot: float = MAX_OVERSHOOT) -> Audio:
        """Decode the recording and cut the utterance from it."""
        return self.cut_from(self.load(), overshoot)

    def cut_from(self, audio: Audio, overshoot: float = MAX_OVERSHOOT) -> Audio:
        """The utterance's part of its recording. It may end `overshoot` seconds after the recording does."""
        return audio if self.segment is None else audio.segment(*self.segment, overshoot)


def keeping_latest(read: Callable[[str], Audio]) -> Callable[[str], Audio]:
    """Decode a recording once for its segments. Threads may straddle two recordings, so two are kept."""
    cached, lock = functools.lru_cache(2)(read), threading.Lock()

    def read_once(name: str) -> Audio:
        with lock:
            return cached(name)

    return read_once


def read_clips(job: Job, rspecifier: str, segments: str | None = None) -> Iterator[tuple[str, Clip]]:
    """Each utterance's key and clip: whole recordings of a table, or the cuts of a `segments` file."""
    script = parse_specifier(rspecifier, writing=False).script
    entries = read_recordings(script) if script is not None else {}

    def read_listed(recording: str) -> Audio:
        if recording not in entries:
            raise UtteranceError(f"its recording '{recording}' is not in {script}")
        return read_audio(entries[recording])

    if segments:
        cuts = read_segments(segments)
        job.expect(len(cuts))
        if script is None:
            archive = job.lookup(rspecifier, WAVE)
            return ((key, _decoded(cut[0], archive.get(cut[0]), cut[1:])) for key, cut in cuts.items())
        read = keeping_latest(read_listed)
        return ((key, Clip(cut[0], functools.partial(read, cut[0]), cut[1:])) for key, cut in cuts.items())
    if script is None:
        return ((key, _decoded(key, audio)) for key, audio in read_table(rspecifier, WAVE))
    job.expect(len(entries))
    return ((key, Clip(key, functools.partial(read_listed, key))) for key in entries)


def copy_audio(
    job: Job, source: str, target: str, change: Callable[[Audio], Audio], segments: str | None = None
) -> None:
    """Write what `change` makes of audio as WAV: a table to a table, or a file to a file."""
    if is_specifier(source) or is_specifier(target) or segments:
        clips = read_clips(job, source, segments)
        job.write(target, WAVE, job.run(lambda _, clip: change(clip.audio()), clips))
    else:
        job.save(write_bytes, target, encode_wave(change(read_audio(source))))
        job.tally.succeed()


def _decoded(recording: str, audio: Audio | None, segment: SegmentEntry | None = None) -> Clip:
    def load() -> Audio:
        if audio is None:
            raise UtteranceError(f"its recording '{recording}' is not in the archive")
        return audio

    return Clip(recording, load, segment)
