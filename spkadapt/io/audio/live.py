"""Streaming audio input: WAV, raw samples or any other format, read from a pipe while it is recorded."""

import io
import itertools
import logging
import os
import queue
import re
import stat
import struct
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np

from spkadapt.core.arrays import F32
from spkadapt.core.errors import InputError, require
from spkadapt.io.audio.bare import Layout
from spkadapt.io.audio.formats import FULL_SCALE
from spkadapt.io.audio.framing import Span, no_such_track
from spkadapt.io.audio.mpeg import adts_frame, mpeg_frame, starts_run
from spkadapt.io.audio.recording import stream_file
from spkadapt.io.audio.wave import PLAIN_FORMAT, STREAMED_SIZE, is_wave, parse_format

log = logging.getLogger("spkadapt")
Item = TypeVar("Item")
_NAME = "standard input"
_READ_BYTES, _MOST_READS = 1 << 13, 1 << 10
_PATIENCE = 0.1  # Seconds between looks at whether to stop.
_OTHER_FORMATS = re.compile(
    rb"fLaC|OggS|ID3[\2-\4]|NIST_1A|FORM|RIFX|RIFF|riff|caff|\.snd|\x1aE\xdf\xa3|....ftyp|FLV\x01|#!AMR|wvpk"
    rb"|\x30\x26\xb2\x75|\x00\x00\x01\xba|\x0b\x77...[\x30-\x47\x80-\x87]|\x1f\x8b\x08|Creative Vo",
    re.DOTALL,
)
_NOT_FOR_PIPES = b"NIST_1A", b"\x00\x00\x01\xba"  # SPHERE; and MPEG-PS, which does not list its tracks.
_TRANSPORT_STREAM = re.compile(rb"(?:\x47[\x00-\x46\x48-\x7f].{186}){4}", re.DOTALL)
_CHUNKS = tuple(b"fmt ,data,LIST,id3 ,ID3 ,cue ,fact,bext,JUNK,iXML,smpl,_PMX".split(b","))
_WAVE_FORMATS = {  # By libsndfile's names.
    "PCM_U8": "U8",
    "PCM_16": "S16_LE",
    "PCM_24": "S24_3LE",
    "PCM_32": "S32_LE",
    "FLOAT": "FLOAT_LE",
    "DOUBLE": "FLOAT64_LE",
    "ALAW": "A_LAW",
    "ULAW": "MU_LAW",
}


class LiveAudio:
    """Reads a file descriptor on a thread, so that a recorder need not wait, until `is_stopped`."""

    def __init__(self, descriptor: int, is_stopped: Callable[[], bool]) -> None:
        self.is_file = stat.S_ISREG(os.fstat(descriptor).st_mode)
        self._reads: queue.Queue[bytes | OSError] = queue.Queue(_MOST_READS)
        self._buffer, self._is_open, self._is_stopped = b"", True, is_stopped
        threading.Thread(target=self._drain, args=[descriptor], daemon=True).start()

    def _drain(self, descriptor: int) -> None:
        try:
            while data := os.read(descriptor, _READ_BYTES):
                self._reads.put(data)
            self._reads.put(b"")
        except OSError as error:
            self._reads.put(error)

    def _peek(self, count: int) -> bytes:
        """All that has come, once that is `count` bytes or the end."""
        while len(self._buffer) < count and self._is_open and not self._is_stopped():
            try:
                data = self._reads.get(timeout=_PATIENCE)
            except queue.Empty:
                continue
            if isinstance(data, OSError):
                raise InputError(f"cannot read the audio: {data.strerror}")
            self._buffer, self._is_open = self._buffer + data, bool(data)
        return self._buffer

    def _take(self, count: int) -> bytes:
        data, self._buffer = self._peek(count)[:count], self._buffer[count:]
        return data

    def read(self, count: int = _READ_BYTES) -> bytes:
        """Read as from a pipe: what has arrived, up to `count` bytes, and nothing only at the end."""
        return self._take(min(len(self._peek(1)), count))

    def pieces(self, bare: Layout, track: int | None = None) -> Iterator[tuple[Layout, F32, bytes | None]]:
        """Samples as they come, within plus and minus one, with their layout.

        Without a header that is `bare`, which may be wrong, and so their bytes come too.
        """
        if not is_wave(self._peek(12)) and self._is_encoded():
            for samples, rate in self._decoded(track):
                yield Layout(rate, samples.shape[1], "FLOAT_LE"), np.clip(samples, -4, 4), None
        elif track:
            raise no_such_track(_NAME, track)
        elif is_wave(self._peek(12)):
            yield from ((layout, layout.samples(data), None) for layout, data in self._wave_data())
        else:
            yield from ((bare, bare.samples(data), data) for _, data in self._frames(bare, np.inf))

    def _is_encoded(self) -> bool:
        head = self._peek(12)
        if _OTHER_FORMATS.match(head) or (head[:1] == b"G" and _TRANSPORT_STREAM.match(self._peek(4 * 188))):
            return True
        for parse in (mpeg_frame, adts_frame):
            if frame := parse(head):
                data = self._peek(_READ_BYTES + frame.size)
                return starts_run(Span(io.BytesIO(data), 0, len(data)), 0, parse)
        return False

    def _decoded(self, track: int | None) -> Iterator[tuple[F32, int]]:
        """A file, and a format that is not made for pipes, are read whole first."""
        head = self._peek(12)
        lacks_index = head[4:8] == b"ftyp" and b"mvex" not in self._peek(_READ_BYTES // 2)
        if self.is_file or lacks_index or head.startswith(_NOT_FOR_PIPES):
            blocks = stream_file(iter(self.read, b""), _NAME, track)
            for block in itertools.takewhile(lambda _: not self._is_stopped(), blocks):
                yield block.samples / np.float32(FULL_SCALE), block.rate
            return
        from spkadapt.io.audio.media import decode_pipe

        faults: set[str] = set()
        yield from decode_pipe(self, _NAME, faults, track)
        if faults and not self._is_stopped():
            log.warning("%s %s", _NAME, " and ".join(sorted(faults)))

    def _wave_data(self) -> Iterator[tuple[Layout, bytes]]:
        layout, has_data = None, False
        while len(head := self._peek(12)) >= 8:
            if is_wave(head):  # Another file may follow the first.
                self._take(12)
                has_data = False
            elif layout and has_data and not head.startswith(_CHUNKS):  # The header declared too little.
                yield from self._frames(layout, np.inf)
                return
            else:
                name, size = struct.unpack("<4sI", self._take(8))
                if name == b"data" and layout:
                    yield from self._frames(layout, size if 0 < size < STREAMED_SIZE else np.inf)
                    has_data = True
                else:
                    require(size < 1 << 26, "the audio's WAV header is damaged")
                    chunk = self._take(size)
                    layout = _layout(chunk) if name == b"fmt " else layout
                if size % 2 and self._peek(1).startswith(b"\0"):
                    self._take(1)
        require(has_data or self._is_stopped(), "the audio's WAV header is cut short or damaged")

    def _frames(self, layout: Layout, size: float) -> Iterator[tuple[Layout, bytes]]:
        frame = layout.frame_bytes
        while count := int(min(len(self._peek(frame)), size)) // frame * frame:
            size -= count
            yield layout, self._take(count)
            if size < frame:
                return


def _layout(chunk: bytes) -> Layout:
    require(len(chunk) >= PLAIN_FORMAT.size, "the audio's WAV header is cut short or damaged")
    wave = parse_format(chunk, Span(io.BytesIO(), 0, 0))
    sample_format = "S24_LE" if wave.is_padded else _WAVE_FORMATS.get(str(wave.subtype))
    require(
        sample_format, "the audio is a compressed WAV file; use transcribe, or convert it to plain samples"
    )
    return Layout(wave.rate, wave.channels, str(sample_format))


def with_waits(items: Iterable[Item]) -> Iterator[Item | float]:
    """Yield the items and, ten times a second while the next is late, the seconds spent waiting."""
    ready: queue.Queue[list[Item] | Exception] = queue.Queue(4)

    def fetch() -> None:
        try:
            for item in items:
                ready.put([item])
            ready.put([])
        except Exception as error:
            ready.put(error)

    threading.Thread(target=fetch, daemon=True).start()
    waited = 0.0
    while True:
        try:
            fetched = ready.get(timeout=_PATIENCE)
        except queue.Empty:
            yield (waited := waited + _PATIENCE)
            continue
        if isinstance(fetched, Exception):
            raise fetched
        if not fetched:
            return
        waited = 0.0
        yield fetched[0]
