"""Audio: reading any recording, whole or in blocks, resampling it, and writing WAV."""

import contextlib
import functools
import io
import logging
import os
import shutil
import stat
import struct
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import BinaryIO, cast

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from spkadapt.core.arrays import F32, Array
from spkadapt.core.errors import InputError, UtteranceError
from spkadapt.io.audio.formats import FULL_SCALE, RATES, SPOOL_BYTES, Decoder, Piece
from spkadapt.io.audio.framing import Span, no_such_track
from spkadapt.io.audio.wave import PLAIN_FORMAT, PLAIN_HEADER, plain_layout
from spkadapt.io.files.overlap import note_input
from spkadapt.io.files.streams import Location, is_command, open_input, split_offset, write_bytes
from spkadapt.io.kaldi.codecs import Codec
from spkadapt.io.kaldi.wire import Reader

log = logging.getLogger("spkadapt")
BLOCK_SECONDS = 5
_DIGITAL_SILENCE_SECONDS = 0.05
_STREAMED_SAMPLES = 1 << 19
_ALL_SAMPLES = 1 << 40


@dataclass(frozen=True, eq=False)
class Audio:
    """Samples (time x channels) on the scale of 16-bit integers, whatever the file's bit depth."""

    samples: F32
    rate: int

    @property
    def seconds(self) -> float:
        """The duration."""
        return len(self.samples) / self.rate

    def channel(self, index: int | None) -> F32:
        """One channel, counted from 0. None is for audio that must have only one."""
        count = self.samples.shape[1]
        if index is None and count > 1:
            raise UtteranceError(f"the audio has {count} channels; choose one with --channel")
        if not 0 <= (index or 0) < count:
            raise UtteranceError(f"the audio has {count} channel(s), so there is no channel {index}")
        return np.ascontiguousarray(self.samples[:, index or 0])

    def loudest_channel(self) -> int:
        """The index of the channel with the most power."""
        return int(self.samples.var(axis=0).argmax()) if self.samples.shape[1] > 1 and self.seconds else 0

    def blocks(self) -> Iterator["Audio"]:
        """In blocks of BLOCK_SECONDS, as `stream_audio` gives a file."""
        size = BLOCK_SECONDS * self.rate
        return (
            Audio(self.samples[at : at + size], self.rate) for at in range(0, len(self.samples) or 1, size)
        )

    def digital_silence(self) -> Array:
        """The places of the runs of zeros that padding and editing leave, which no microphone gives."""
        zeros = np.flatnonzero(~self.samples.any(axis=1))
        starts = np.flatnonzero(np.diff(zeros, prepend=-2) > 1)
        lengths = np.diff(starts, append=len(zeros))
        return zeros[np.repeat(lengths > _DIGITAL_SILENCE_SECONDS * self.rate, lengths)]

    def without_digital_silence(self) -> "Audio":
        """The other samples, joined."""
        dropped = self.digital_silence()
        return Audio(np.delete(self.samples, dropped, axis=0), self.rate) if len(dropped) else self

    def segment(self, start: float, end: float | None, channel: int | None, overshoot: float) -> "Audio":
        """What a line of a `segments` file names. It may end `overshoot` seconds after the recording does."""
        if start >= self.seconds or (end or 0) > self.seconds + overshoot:
            raise UtteranceError(f"the segment runs past the end of its recording, at {self.seconds:.2f} s")
        audio = self.cut(start, end)
        return audio if channel is None else Audio(audio.channel(channel)[:, None], audio.rate)

    def cut(self, start: float, end: float | None) -> "Audio":
        """The stretch between two times in seconds; an `end` of None is the recording's."""
        if start < 0 or (end is not None and end <= start):
            raise UtteranceError(f"a segment cannot run from {start} to {'the end' if end is None else end}")
        last = None if end is None else round(end * self.rate)
        return Audio(self.samples[round(start * self.rate) : last], self.rate)


@functools.lru_cache(4)
def flat_filter(period: int) -> Array:
    """Flat almost to the Nyquist frequency. A sample of the lower rate lasts `period` taps."""
    taps = np.sinc(np.arange(-48 * period, 48 * period + 1) / period) * np.kaiser(96 * period + 1, 8.0)
    return taps / taps.sum()


def kaldi_filter(period: int) -> Array:
    """Kaldi's: six zeros of a sinc on each side, under a Hann window, at 99% of the Nyquist frequency."""
    half = int(6 / 0.99 * period)
    zeros = 0.99 * np.arange(-half, half + 1) / period
    return 0.99 / period * np.sinc(zeros) * (1 + np.cos(np.pi * zeros / 6)) / 2


def resampling_ratio(rate: int, new_rate: int) -> tuple[int, int]:
    """The upsampling and downsampling factors. The filter grows with them, so they are bounded."""
    low, high = (
        Fraction(min(rate, new_rate), max(rate, new_rate)).limit_denominator(20_000).as_integer_ratio()
    )
    return (low, high) if new_rate < rate else (high, low)


def resample(samples: F32, rate: int, new_rate: int, lowpass: Callable[[int], Array] = flat_filter) -> F32:
    """Samples (time, ...) at another rate."""
    if rate == new_rate or not len(samples):
        return samples
    up, down = resampling_ratio(rate, new_rate)
    taps = lowpass(max(up, down))
    half = len(taps) // 2
    # As scipy.signal.resample_poly, which takes longer to import than a short file does to recognise.
    phases = np.pad(taps * up, (0, -len(taps) % up)).reshape(-1, up)[::-1].T.copy()
    width = phases.shape[1]
    margin = np.zeros((width, *samples.shape[1:]))
    windows = sliding_window_view(np.concatenate([margin[1:], samples, margin]), width, axis=0)
    resampled = np.empty((-(-len(samples) * up // down), *samples.shape[1:]), np.float32)
    for first in range(min(up, len(resampled))):
        start, phase = divmod(first * down + half, up)
        outputs = resampled[first::up]
        outputs[:] = np.einsum("t...k,k->t...", windows[start::down][: len(outputs)], phases[phase])
    return resampled


def read_audio(location: Location, salvage: bool = False, track: int | None = None) -> Audio:
    """Read a file, a `command |` or an entry of an archive. Raises UtteranceError if it is unusable.

    A file that is cut off gets a warning. For WAV and FLAC it is an error instead, unless to `salvage`.
    `track` counts the file's sound tracks from 0, and None is the main one.
    """
    plain = None if track else _read_plain(location)
    return plain or _joined(_read_pieces(location, salvage, _ALL_SAMPLES, track))


def _read_plain(location: Location) -> Audio | None:
    """A flawless 16-bit WAV file, as corpora have. The decoders' checks would outlast the reading."""
    if not (name := os.fspath(location)).endswith(".wav") or not os.path.isfile(name):
        return None
    with contextlib.suppress(OSError), open(name, "rb", 0) as file:
        note_input(file.fileno())
        if layout := plain_layout(file.read(PLAIN_HEADER.size)):
            (rate, size), data = layout, file.read()
            if len(data) == size and rate in RATES:
                return Audio(np.frombuffer(data, "<i2").astype(np.float32)[:, None], rate)
    return None


def stream_audio(location: Location, salvage: bool = True, track: int | None = None) -> Iterator[Audio]:
    """What `read_audio` gives, in blocks of BLOCK_SECONDS, with memory that does not grow with the length.

    The last block is shorter, and is empty only if the recording is. UtteranceError may come after some
    blocks, since damage can lie anywhere.
    """
    return _in_blocks(_read_pieces(location, salvage, _STREAMED_SAMPLES, track))


def stream_bytes(data: bytes, name: str, salvage: bool = True, track: int | None = None) -> Iterator[Audio]:
    """What `stream_audio` gives for a file that holds `data`. Messages call it `name`."""
    decoder = Decoder(name, False, salvage, _STREAMED_SAMPLES, track)
    version = zlib.crc32(data)
    return _in_blocks(_decode(decoder, Span(io.BytesIO(data), 0, len(data)), name, version))


def stream_file(chunks: Iterable[bytes], name: str, track: int | None = None) -> Iterator[Audio]:
    """Like `stream_bytes`, for a file that comes in `chunks` and may be too large for memory."""
    with tempfile.SpooledTemporaryFile(SPOOL_BYTES) as copy:
        for chunk in chunks:
            copy.write(chunk)
        decoder = Decoder(name, True, True, _STREAMED_SAMPLES, track)
        yield from _in_blocks(_decode(decoder, Span(cast(BinaryIO, copy), 0, copy.tell()), name, object()))


def _in_blocks(pieces: Iterable[Piece]) -> Iterator[Audio]:
    waiting: list[Piece] = []
    count, started = 0, False
    for samples, rate in pieces:
        waiting.append((samples, rate))
        count += len(samples)
        if count >= (size := BLOCK_SECONDS * rate):
            joined, count, started = _joined(waiting).samples, count % size, True
            for start in range(0, len(joined) - count, size):
                yield Audio(joined[start : start + size], rate)
            waiting = [(joined[len(joined) - count :], rate)]
    if count or not started:
        yield _joined(waiting)


def decode_audio(data: bytes, name: str, streamed: bool = False) -> Audio:
    """The audio in a file's bytes. A header that was `streamed` need not give the true length."""
    decoder = Decoder(name, streamed, salvage=False, most_samples=_ALL_SAMPLES)
    return _joined(_decode(decoder, Span(io.BytesIO(data), 0, len(data)), name, object()))


def _joined(pieces: Iterable[Piece]) -> Audio:
    blocks, rates = zip(*pieces)
    return Audio(blocks[0] if len(blocks) == 1 else np.concatenate(blocks), rates[0])


def _read_pieces(location: Location, salvage: bool, most_samples: int, track: int | None) -> Iterator[Piece]:
    name, streamed = str(location), location == "-" or is_command(location)
    decoder = Decoder(name, streamed, salvage, most_samples, track)
    try:
        with contextlib.ExitStack() as stack:
            stream = stack.enter_context(open_input(location))
            if split_offset(location)[1] is not None:
                if track:
                    raise no_such_track(name, track)
                audio = _parse_entry(Reader(stream, name))
                yield audio.samples, audio.rate
                return
            status = os.fstat(stream.fileno()) if type(stream) is io.BufferedReader else None
            if status and stat.S_ISREG(status.st_mode) and not streamed:
                span, version = Span(stream, 0, status.st_size), (status.st_ino, status.st_mtime_ns)
                yield from _decode(decoder, span, name, version)
                return
            # Decoders seek: an MP4 file's index, for one, may come last.
            with tempfile.SpooledTemporaryFile(SPOOL_BYTES) as copy:
                shutil.copyfileobj(stream, copy)
                stack.close()  # A command's failure is the cause to report, not its half-written output.
                span = Span(cast(BinaryIO, copy), 0, copy.tell())
                yield from _decode(decoder, span, name, object())
    except InputError as error:
        raise UtteranceError(str(error)) from None
    except OSError as error:
        raise UtteranceError(f"cannot read {name}: {error.strerror or error}") from None


def _decode(decoder: Decoder, span: Span, name: str, version: object) -> Iterator[Piece]:
    seconds = 0.0
    for samples, rate in decoder.pieces(span):
        seconds += len(samples) / rate
        yield samples, rate
    if decoder.faults:
        _warn_once(f"{name} {' and '.join(sorted(decoder.faults))}; {seconds:.2f} s were read", version)


@functools.lru_cache(4096)
def _warn_once(message: str, _version: object) -> None:
    """A job may read the same version of a file many times."""
    log.warning("%s", message)


def encode_wave(audio: Audio, floating: bool = False) -> bytes:
    """A 16-bit WAV file, clipped at full scale; or a floating-point one, which never clips."""
    samples: Array = audio.samples / np.float32(FULL_SCALE)
    if not floating:
        samples = np.clip(np.rint(audio.samples), -32768, 32767).astype("<i2")
    channels, width = samples.shape[1], samples.itemsize
    frame = channels * width
    layout = PLAIN_FORMAT.pack(
        3 if floating else 1, channels, audio.rate, audio.rate * frame, frame, 8 * width
    )
    body = b"WAVEfmt " + struct.pack("<I", 16) + layout + b"data" + struct.pack("<I", samples.nbytes)
    return b"RIFF" + struct.pack("<I", len(body) + samples.nbytes) + body + samples.tobytes()


def write_audio(location: Location, samples: Array, rate: int, floating: bool = False) -> None:
    """Write one channel as a WAV file."""
    write_bytes(location, encode_wave(Audio(samples.astype(np.float32)[:, None], rate), floating))


def _parse_entry(reader: Reader) -> Audio:
    head = reader.peek(8)
    if head[:4] != b"RIFF" or len(head) < 8:
        reader.fail("expected WAV audio; a list of audio files needs 'scp:', not 'ark:'")
    return decode_audio(bytes(reader.take(8 + int.from_bytes(head[4:], "little"))), reader.name)


WAVE: Codec[Audio] = Codec(_parse_entry, lambda audio, _: encode_wave(audio), marked=False)
