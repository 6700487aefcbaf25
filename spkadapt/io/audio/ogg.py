"""The pages of Ogg files: where links meet, and whether pages or time are missing."""

import re
import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

from spkadapt.io.audio.framing import CUT_OFF, DAMAGED, Span

_PAGE = re.compile(rb"OggS\x00")
_HEADER = struct.Struct("<5xBqII4sB")
_BEGINS, _ENDS = 2, 4
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
# Samples in a frame of Opus, by the configuration in a packet's first byte (RFC 6716, section 3.1).
_OPUS_FRAMES = (480, 960, 1920, 2880) * 3 + (480, 960) * 2 + (120, 240, 480, 960) * 4


class Link(NamedTuple):
    """One recording of a chain. It `is_plain` if it is one stream of Opus or Vorbis, whole and gapless."""

    pages: Span
    is_plain: bool


def split_ogg(span: Span, faults: set[str]) -> Iterator[Link]:
    """The links of a chained Ogg file."""
    position = start = reached = 0
    next_pages: dict[int, int] = {}  # Of the streams that have not ended.
    in_headers, is_plain, codec = True, True, b""
    while len(head := span.at(position, _HEADER.size + 255)) >= _HEADER.size:
        flags, granule, serial, page, checksum, count = _HEADER.unpack_from(head)
        lacing = head[_HEADER.size : _HEADER.size + count]
        data = span.at(position, size := _HEADER.size + count + sum(lacing))
        body = data[_HEADER.size + count :]
        if flags & _BEGINS and not in_headers:
            yield Link(span.part(start, position), is_plain)
            if next_pages:
                faults.add(CUT_OFF)
            start, next_pages, reached = position, {}, 0
        if in_headers := bool(flags & _BEGINS):
            is_plain, codec = not next_pages and body.startswith((b"OpusHead", b"\x01vorbis")), body
        # A recording of a broadcast has the headers, and then joins the stream at any page.
        is_after_hole = 3 < next_pages.get(serial, page) != page
        is_whole = len(data) == size and _checksum(data) == checksum
        following = position + size
        if not is_whole or span.at(following, 5) != b"OggS\0":
            following = span.find(_PAGE, position + 1)
        if is_after_hole or (
            not is_whole and len(data) == size and following < span.size + bool(flags & _ENDS)
        ):
            faults.add(DAMAGED)
            is_plain = False
        if is_plain and is_whole and granule > 0:
            is_plain = not reached or granule - reached <= _most_samples(codec, lacing, body, flags)
            reached = granule
        next_pages[serial] = page + 1
        if flags & _ENDS and len(data) == size:
            del next_pages[serial]
        position = following
    if next_pages:
        faults.add(CUT_OFF)
    yield Link(span.part(start), is_plain)


def _checksum(page: bytes) -> bytes:
    """Ogg's CRC is zlib's, with the bits of each byte mirrored and nothing inverted."""
    mirrored = (page[:22] + bytes(4) + page[26:]).translate(_MIRRORED)
    return (zlib.crc32(mirrored, 0xFFFFFFFF) ^ 0xFFFFFFFF).to_bytes(4, "big").translate(_MIRRORED)


def _most_samples(codec: bytes, lacing: bytes, body: bytes, flags: int) -> int:
    """How far a page's packets can advance the granule position. `codec` is the stream's first packet."""
    if codec.startswith(b"\x01vorbis"):
        long_block = 1 << (int.from_bytes(codec[28:29]) >> 4)
        return (sum(length < 255 for length in lacing) + 1) * long_block // 2
    total = 5760 if flags & 1 else 0  # The longest packet, for one that began on the page before.
    position, starts_packet = 0, not flags & 1
    for length in lacing:
        if starts_packet and length:
            code = body[position] & 3
            frames = int.from_bytes(body[position + 1 : position + 2]) & 63 if code == 3 else min(code + 1, 2)
            total += frames * _OPUS_FRAMES[body[position] >> 3]
        position, starts_packet = position + length, length < 255
    return total + _OPUS_FRAMES[1]
