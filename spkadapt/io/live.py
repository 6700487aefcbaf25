"""Audio that is still being recorded: WAV or bare samples, from a pipe."""

import io
import os
import queue
import re
import struct
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from spkadapt.core.arrays import F32
from spkadapt.core.errors import InputError, require
from spkadapt.io.decoding import FULL_SCALE
from spkadapt.io.framing import Span
from spkadapt.io.wave import PLAIN_FORMAT, STREAMED_SIZE, is_wave, parse_format

_READ_BYTES, _MOST_READS = 1 << 13, 1 << 10
_PATIENCE = 0.1  # Seconds between looks at whether to stop.
_OTHER_FORMATS = re.compile(
    rb"fLaC|OggS|ID3[\2-\4]|NIST_1A|FORM|RIFX|caff|\.snd|\x1aE\xdf\xa3|....ftyp", re.DOTALL
)
_CHUNKS = (
    b"fmt ",
    b"data",
    b"LIST",
    b"id3 ",
    b"ID3 ",
    b"cue ",
    b"fact",
    b"bext",
    b"JUNK",
    b"iXML",
    b"smpl",
    b"_PMX",
)


class Layout(NamedTuple):
    """How bytes are samples. `subtype` is libsndfile's name of the encoding, and `width` a sample's bytes."""

    rate: int
    channels: int = 1
    subtype: str = "PCM_16"
    width: int = 2

    def samples(self, data: bytes) -> F32:
        """Time x channels, within plus and minus one."""
        if self.subtype == "PCM_16":
            return np.frombuffer(data, "<i2").reshape(-1, self.channels) / np.float32(FULL_SCALE)
        import soundfile

        raw = {
            "samplerate": self.rate,
            "channels": self.channels,
            "subtype": self.subtype,
            "endian": "LITTLE",
        }
        return soundfile.read(io.BytesIO(data), dtype="float32", always_2d=True, format="RAW", **raw)[0]


class LiveAudio:
    """Reads a file descriptor on a thread, so that a recorder need not wait, until `is_stopped`."""

    def __init__(self, descriptor: int, is_stopped: Callable[[], bool]) -> None:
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

    def has_header(self) -> bool:
        """Whether it is WAV. Other kinds of file are refused, since as samples they would be noise."""
        head = self._peek(12)
        require(
            not _OTHER_FORMATS.match(head),
            "the audio is neither WAV nor bare samples; use transcribe, or: ffmpeg -i FILE -f wav -",
        )
        return is_wave(head)

    def pieces(self, bare: Layout) -> Iterator[tuple[Layout, F32]]:
        """Samples as they come. `bare` is their layout if there is no header."""
        if not self.has_header():
            yield from self._samples(bare, np.inf)
            return
        layout, has_data = None, False
        while len(head := self._peek(12)) >= 8:
            if is_wave(head):  # Another file may follow the first.
                self._take(12)
                has_data = False
            elif layout and has_data and not head.startswith(_CHUNKS):  # The header declared too little.
                yield from self._samples(layout, np.inf)
                return
            else:
                name, size = struct.unpack("<4sI", self._take(8))
                if name == b"data" and layout:
                    yield from self._samples(layout, size if 0 < size < STREAMED_SIZE else np.inf)
                    has_data = True
                else:
                    require(size < 1 << 26, "the audio's WAV header is damaged")
                    chunk = self._take(size)
                    layout = _layout(chunk) if name == b"fmt " else layout
                if size % 2 and self._peek(1).startswith(b"\0"):
                    self._take(1)
        require(has_data or self._is_stopped(), "the audio's WAV header is cut short or damaged")

    def _samples(self, layout: Layout, size: float) -> Iterator[tuple[Layout, F32]]:
        frame = layout.channels * layout.width
        while count := int(min(len(self._peek(frame)), size)) // frame * frame:
            size -= count
            yield layout, layout.samples(self._take(count))
            if size < frame:
                return


def _layout(chunk: bytes) -> Layout:
    require(len(chunk) >= PLAIN_FORMAT.size, "the audio's WAV header is cut short or damaged")
    wave = parse_format(chunk, Span(io.BytesIO(), 0, 0))
    require(
        wave.subtype, "the audio is a compressed WAV file; use transcribe, or convert it to plain samples"
    )
    return Layout(wave.rate, wave.channels, str(wave.subtype), PLAIN_FORMAT.unpack_from(chunk)[-1] // 8)
