"""Audio decoding: each file format goes to the decoder that reads all of it."""

import contextlib
import functools
import itertools
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from typing import Any, BinaryIO, cast

import numpy as np

from spkadapt.core.arrays import F32
from spkadapt.core.errors import UtteranceError
from spkadapt.io.audio import framing
from spkadapt.io.audio.bare import Layout
from spkadapt.io.audio.framing import CUT_OFF, DAMAGED, Span
from spkadapt.io.audio.mpeg import Run, adts_frame, mpeg_frame, split_mpeg
from spkadapt.io.audio.ogg import Link, split_ogg
from spkadapt.io.audio.timeline import silence
from spkadapt.io.audio.wave import STREAMED_SIZE, Wave, is_wave, split_wave

FULL_SCALE = 32768.0
RATES = range(1000, 768_001)
SPOOL_BYTES = 1 << 22  # More than this goes to a temporary file.
_MOST_CHANNELS = 1024
_MOST_SAMPLES = 1 << 19  # In one read, because a header's length may be unknown or false.
_MPEG_ENCODINGS = (0x50, 0x55)
# How libsndfile's log notes that it has shortened a size to fit the file.
_SHORTENED = re.compile(r"^ *(?:data|SSND|Data Size|riff) *: (\d+) \(should be (\d+)\)", re.MULTILINE)

Piece = tuple[F32, int]  # Samples (time x channels) on the scale of 16-bit integers, and their rate.
Recording = Callable[[], Iterator[Piece]]


class Decoder:
    """Decodes one file. What was wrong with it, short of making it unusable, gathers in `faults`.

    No piece holds more than `most_samples`, or else more than a codec's frame or a SPHERE file.
    A header that was `streamed` need not give the true length. Otherwise WAV and FLAC that hold less than
    it says are refused, unless the caller wants to `salvage` what they hold. `track` counts the sound tracks
    from 0, and None is the main one.
    """

    def __init__(
        self, name: str, streamed: bool, salvage: bool, most_samples: int, track: int | None = None
    ) -> None:
        self.faults: set[str] = set()
        self._name, self._streamed, self._salvage = name, streamed, salvage
        self._most_samples, self._track = most_samples, track

    def pieces(self, span: Span) -> Iterator[Piece]:
        """At least one piece, all of one rate and channel count: the highest of any joined recording."""
        recordings = self._recordings(span)
        rate = channels = 0
        if len(recordings) > 1:
            for samples, first_rate in filter(None, (next(recording(), None) for recording in recordings)):
                self._check(first_rate, samples.shape[1])
                rate, channels = max(rate, first_rate), max(channels, samples.shape[1])
        pieces = (piece for recording in recordings for piece in recording())
        for (run_rate, run_channels), run in itertools.groupby(pieces, lambda p: (p[1], p[0].shape[1])):
            self._check(run_rate, run_channels)
            rate, channels = rate or run_rate, channels or run_channels
            blocks: Iterable[F32] = (samples for samples, _ in run)
            if run_channels != channels:
                blocks = (block.mean(axis=1, keepdims=True).repeat(channels, axis=1) for block in blocks)
            if run_rate != rate:
                from spkadapt.io.audio.media import resample_pieces

                blocks = resample_pieces(blocks, run_rate, rate)
                yield np.zeros((0, channels), np.float32), rate
            for block in blocks:
                yield block, rate
        if not rate:
            raise UtteranceError(f"{self._name} cannot be read as audio: it is damaged, or not audio")

    def _check(self, rate: int, channels: int) -> None:
        if rate not in RATES:
            raise UtteranceError(f"{self._name} claims a sample rate of {rate} Hz; its header is damaged")
        if not 0 < channels <= _MOST_CHANNELS:
            raise UtteranceError(f"{self._name} claims {channels} channels; its header is damaged")

    def _require_first_track(self) -> None:
        if self._track:
            raise framing.no_such_track(self._name, self._track)

    def _recordings(self, span: Span) -> list[Recording]:
        if not span.size:
            raise UtteranceError(f"{self._name} cannot be read as audio: it is empty")
        head = span.at(0, 24)
        if head.startswith(b"ID3"):
            span = span.part(framing.skip_id3(span))
            head = span.at(0, 24)
        decode: Callable[[Any], Iterator[Piece]]
        parts: Iterable[Span | Wave | Link]
        if is_wave(head):
            decode, parts = (
                self._wave,
                split_wave(span, self._name, self._streamed, self._salvage, self.faults),
            )
        elif head.startswith(b"NIST_1A"):
            decode, parts = self._sphere, [span]
        elif head.startswith(b"fLaC"):
            decode, parts = self._flac, framing.split_at(span, framing.FLAC_START)
        elif head.startswith(b"OggS"):
            decode, parts = self._ogg, split_ogg(span, self.faults)
        elif framing.MATROSKA_START.match(head):
            decode, parts = self._media, framing.split_at(span, framing.MATROSKA_START)
        elif head[4:8] == b"ftyp":
            decode, parts = self._media, framing.split_mp4(span)
        elif mpeg_frame(head):
            return self._mpeg_recordings(span)
        elif not head.startswith((b"ID3", b"\xff")) and self._opens_with_libsndfile(span):  # Never as MP3.
            decode, parts = self._libsndfile, [span]
        else:
            from spkadapt.io.audio.media import media_format

            if (demuxer := media_format(span, self._name)) in ("mp3", "aac"):
                return self._mpeg_recordings(span, demuxer)
            decode, parts = self._media, [span]
        return [functools.partial(cast(Any, decode), part) for part in parts]

    def _mpeg_recordings(self, span: Span, demuxer: str = "mp3") -> list[Recording]:
        # Not libsndfile, whose libmpg123 stops at a guessed length and writes to standard error.
        runs = split_mpeg(span, self.faults, adts_frame if demuxer == "aac" else mpeg_frame)
        return [functools.partial(self._mpeg_run, run, demuxer) for run in runs]

    def _mpeg_run(self, run: Run, demuxer: str) -> Iterator[Piece]:
        # The frames have shown any cut. To a decoder, the last frame before a hole would look like one.
        faults = set() if DAMAGED in self.faults else self.faults
        for place, (samples, rate) in enumerate(self._media(run.frames, demuxer, faults)):
            if not place:
                yield from silence(run.lost_seconds, rate, samples.shape[1])
            yield samples, rate

    def _sphere(self, span: Span) -> Iterator[Piece]:
        from spkadapt.io.audio.sphere import decode_sphere

        self._require_first_track()
        yield decode_sphere(span.at(0, span.size), self._name)

    def _wave(self, wave: Wave) -> Iterator[Piece]:
        self._require_first_track()
        self._check(wave.rate, wave.channels)
        # Other writers than arecord put 24 bits in the high three of four bytes.
        if wave.is_padded and set(wave.data.at(0, SPOOL_BYTES)[3::4]) <= {0, 255}:
            layout = Layout(wave.rate, wave.channels, "S24_LE")
            step = layout.frame_bytes * max(min(self._most_samples, _MOST_SAMPLES) // wave.channels, 1)
            for position in range(0, wave.data.size or 1, step):
                yield self._scaled(layout.samples(wave.data.at(position, step))), wave.rate
        elif wave.subtype == "PCM_16":
            frame = 2 * wave.channels
            step = frame * max(self._most_samples // wave.channels, 1)
            for position in range(0, wave.data.size or 1, step):
                data = wave.data.at(position, step)
                samples = np.frombuffer(data, "<i2", len(data) // frame * wave.channels)
                yield samples.reshape(-1, wave.channels).astype(np.float32), wave.rate
        elif wave.subtype:
            raw = {"samplerate": wave.rate, "channels": wave.channels, "subtype": wave.subtype}
            yield from self._libsndfile(wave.data, format="RAW", endian="LITTLE", **raw)
        elif wave.encoding in _MPEG_ENCODINGS:
            for recording in self._mpeg_recordings(wave.data):
                yield from recording()
        else:
            with tempfile.SpooledTemporaryFile(SPOOL_BYTES) as copy:
                copy.write(wave.true_header())
                shutil.copyfileobj(wave.data.part(), copy)
                span = Span(cast(BinaryIO, copy), 0, copy.tell())
                yield from (self._libsndfile if self._opens_with_libsndfile(span) else self._media)(span)

    def _flac(self, span: Span) -> Iterator[Piece]:
        declared, count = int.from_bytes(span.at(21, 5), "big") & (1 << 36) - 1, 0
        for samples, rate in self._resumed(span, "flac") if self._salvage else self._libsndfile(span):
            count += len(samples)
            yield samples, rate
        if count < declared:
            if not self._salvage:
                raise UtteranceError(f"{self._name} is truncated: {declared} samples declared, {count} found")
            self.faults.add(CUT_OFF)

    def _ogg(self, link: Link) -> Iterator[Piece]:
        """libsndfile gives Opus at its recorded rate, but lacks other codecs and closes up gaps."""
        return self._resumed(link.pages, "ogg") if link.is_plain else self._media(link.pages, "ogg")

    def _resumed(self, span: Span, demuxer: str) -> Iterator[Piece]:
        """What libsndfile reads, and then, if the file has a fault, what FFmpeg finds after that."""
        seconds = 0.0
        with contextlib.suppress(UtteranceError):
            for samples, rate in self._libsndfile(span):
                if len(samples):
                    seconds += len(samples) / rate
                    yield samples, rate
            if seconds and not self.faults:
                return
        for samples, rate in self._media(span, demuxer):
            done = min(max(round(seconds * rate), 0), len(samples))
            seconds -= done / rate
            if done < len(samples):
                yield samples[done:], rate

    def _media(
        self, span: Span, demuxer: str | None = None, faults: set[str] | None = None
    ) -> Iterator[Piece]:
        from spkadapt.io.audio.media import decode_media

        faults = self.faults if faults is None else faults
        for samples, rate in decode_media(span, self._name, faults, demuxer, self._track):
            yield self._scaled(samples), rate

    def _opens_with_libsndfile(self, span: Span) -> bool:
        import soundfile

        try:
            with _sound_file()(span.part()) as file:
                return file.frames > 0 or span.size < 1024  # Else its header was written to a pipe.
        except soundfile.SoundFileError:
            return False

    def _libsndfile(self, span: Span, **layout: Any) -> Iterator[Piece]:
        import soundfile

        self._require_first_track()
        try:
            with _sound_file()(span.part(), **layout) as file:
                if file.format not in ("FLAC", "OGG", "RAW"):
                    sizes = _SHORTENED.findall(file.extra_info)
                    if any(
                        int(present) + 1 < int(declared) < STREAMED_SIZE >> 1 for declared, present in sizes
                    ):
                        self.faults.add(CUT_OFF)
                count = max(min(self._most_samples, _MOST_SAMPLES) // file.channels, 1)
                samples = file.read(count, "float32", always_2d=True)
                yield self._scaled(samples), file.samplerate
                while len(samples := file.read(count, "float32", always_2d=True)):
                    yield self._scaled(samples), file.samplerate
        except soundfile.SoundFileError as error:
            cause = getattr(error, "error_string", error)
            hint = "; it is cut off or damaged" if span.at(0, 4) == b"fLaC" else ""
            raise UtteranceError(
                f"{self._name} cannot be read as audio: {cause}".rstrip(".") + hint
            ) from None

    def _scaled(self, samples: F32) -> F32:
        if not (np.abs(samples) < 1e6).all():
            raise UtteranceError(
                f"{self._name} holds samples that are infinite, not numbers, or far beyond full scale"
            )
        return samples * np.float32(FULL_SCALE)


@functools.cache
def _sound_file() -> Any:
    import soundfile

    class Unseekable(soundfile.SoundFile):
        """soundfile seeks after each read, which fails at the end of a stream of unknown length."""

        def seekable(self) -> bool:
            return False

    return Unseekable
