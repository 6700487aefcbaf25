"""The headers of WAV and RF64 files, whose sizes are often wrong."""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass

from spkadapt.core.errors import UtteranceError
from spkadapt.io.audio.framing import CUT_OFF, Span

PLAIN_FORMAT = struct.Struct("<HHIIHH")
PLAIN_HEADER = struct.Struct("<4s4x16sI4x8sI")
STREAMED_SIZE = 0x7FFF0000  # Programs that cannot seek back write 0, or a size at least this large.
_EXTENSIBLE = 0xFFFE
_LONGEST_PADDING = 4096  # Bytes after the audio that are taken to fill a disk's sector.
_CHUNK_NAME = re.compile(rb"[\w ]{4}")
_SUBTYPES = {
    (1, 8): "PCM_U8",
    (1, 16): "PCM_16",
    (1, 24): "PCM_24",
    (1, 32): "PCM_32",
    (3, 32): "FLOAT",
    (3, 64): "DOUBLE",
    (6, 8): "ALAW",
    (7, 8): "ULAW",
}


@dataclass(frozen=True)
class Wave:
    """One recording: its `fmt ` chunk, and its bytes of audio."""

    layout: bytes
    data: Span
    encoding: int
    channels: int
    rate: int
    subtype: str | None  # libsndfile's name, if the bytes are plain samples.
    is_padded: bool  # 24 bits in four bytes, as from `arecord -f S24_LE`.

    def true_header(self) -> bytes:
        """A header with the right sizes, for decoders that believe them."""
        size = min(self.data.size, STREAMED_SIZE)
        layout = self.layout + bytes(len(self.layout) % 2)
        chunks = b"WAVEfmt " + struct.pack("<I", len(layout)) + layout + b"data" + struct.pack("<I", size)
        return b"RIFF" + struct.pack("<I", len(chunks) + size) + chunks


def is_wave(head: bytes) -> bool:
    """Whether a file that starts with these 12 bytes is a little-endian WAV file."""
    return head[:4] in (b"RIFF", b"RF64", b"BW64") and head[8:12] == b"WAVE"


def plain_layout(header: bytes) -> tuple[int, int] | None:
    """The rate and the bytes of audio, if this is the shortest header of one channel of 16-bit samples."""
    riff, start, rate, end, size = PLAIN_HEADER.unpack(header.ljust(PLAIN_HEADER.size))
    is_plain = (riff, start, end) == (b"RIFF", b"WAVEfmt \x10\0\0\0\1\0\1\0", b"\2\0\x10\0data")
    return (rate, size) if is_plain and not size % 2 else None


def split_wave(span: Span, name: str, streamed: bool, salvage: bool, faults: set[str]) -> Iterator[Wave]:
    """The recordings of a WAV file: several, if files were joined. `Decoder` explains the flags."""
    position, layout, long_size = 12, b"", None
    awaits_data = True
    while len(head := span.at(position, 12)) >= 8:
        if is_wave(head):
            position, long_size, awaits_data = position + 12, None, True
            continue
        chunk, size = struct.unpack_from("<4sI", head)
        position += 8
        if chunk == b"ds64":
            long_size = int.from_bytes(span.at(position + 8, 8), "little")
        elif chunk == b"fmt ":
            layout = span.at(position, min(max(size, PLAIN_FORMAT.size), 4096))
        elif chunk == b"data" and len(layout) >= PLAIN_FORMAT.size and awaits_data:
            present = span.size - position
            size = long_size if long_size is not None and size == 0xFFFFFFFF else size
            if present < size and (size < STREAMED_SIZE or (long_size and size < 1 << 48)):
                if not (streamed or salvage) and long_size is None:
                    raise UtteranceError(
                        f"{name} is truncated: {size} bytes of audio declared, {present} found"
                    )
                if size - present > _LONGEST_PADDING or not streamed:  # A filter may estimate its output.
                    faults.add(CUT_OFF)
            elif 0 < size < present - _LONGEST_PADDING and not _ends_audio(span, position + size):
                if size < STREAMED_SIZE:
                    faults.add("holds more audio than its header declares")
                size = present
            size, awaits_data = min(size or present, present), False
            yield parse_format(layout, span.part(position, position + size))
        elif not awaits_data and not _CHUNK_NAME.fullmatch(chunk):
            return
        position += size + (size % 2 and not is_wave(span.at(position + size, 12)))
    if awaits_data:
        raise UtteranceError(f"{name} is a WAV file without audio data; it is truncated or damaged")


def _ends_audio(span: Span, position: int) -> bool:
    """Whether a chunk, a tag or another file starts here, with or without a byte of padding."""
    for start in (position, position + 1):
        head = span.at(start, 8)
        fits = start + int.from_bytes(head[4:], "little") <= span.size
        if head.startswith((b"ID3", b"id3 ", b"TAG", b"APETAGEX", b"RIFF", b"RF64", b"LIST")) or (
            fits and _CHUNK_NAME.match(head)
        ):
            return True
    return False


def parse_format(layout: bytes, data: Span) -> Wave:
    """The recording that a `fmt ` chunk describes."""
    encoding, channels, rate, _, frame, bits = PLAIN_FORMAT.unpack_from(layout)
    if encoding == _EXTENSIBLE:
        encoding = int.from_bytes(layout[24:26], "little")
    plain = channels and (8 * frame == channels * bits or (encoding, bits) == (1, 16))
    subtype = _SUBTYPES.get((encoding, bits)) if plain else None
    is_padded = (encoding, bits, frame) == (1, 24, 4 * channels) and channels > 0
    return Wave(layout, data, encoding, channels, rate, subtype, is_padded)
