"""The outer structure of audio files: where recordings joined with `cat` meet, and whether one is cut off.

Decoders stop at the first joint, or end early, without a word. No sound is decoded here.
"""

import io
import re
import struct
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO, NamedTuple

from spkadapt.core.errors import UtteranceError

CUT_OFF = "is cut off"
DAMAGED = "is damaged in places"
FLAC_START = re.compile(rb"fLaC[\x00\x80]\x00\x00\x22")
MATROSKA_START = re.compile(rb"\x1a\x45\xdf\xa3.{1,8}\x42\x86\x81\x01", re.DOTALL)
_OGG_PAGE = re.compile(rb"OggS\x00")
_MPEG_MARK = re.compile(rb"\xff(?=[\xe2-\xff])|ID3[\x02-\x04]\x00")
_SCAN = 1 << 16
_LONGEST_MARK = 32
_MPEG_RATES = (44100, 48000, 32000)
_KILOBITS = {  # By whether it is MPEG-1, and by layer.
    (True, 1): (32, 64, 96, 128, 160, 192, 224, 256, 288, 320, 352, 384, 416, 448),
    (True, 2): (32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384),
    (True, 3): (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
    (False, 1): (32, 48, 56, 64, 80, 96, 112, 128, 144, 160, 176, 192, 224, 256),
    (False, 2): (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
    (False, 3): (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
}
_ASF_HEADER = bytes.fromhex("3026b2758e66cf11")


class Span:
    """A range of a file's bytes, as a file of its own.

    It has no name and never fails to seek, so a library can neither guess from it nor be upset by it.
    """

    def __init__(self, file: BinaryIO, start: int, end: int) -> None:
        self._file, self._start, self._position = file, start, 0
        self.size = max(end - start, 0)

    def part(self, start: int = 0, end: int | None = None) -> "Span":
        """A range of this one, with its own position."""
        last = self.size if end is None else min(end, self.size)
        return Span(self._file, self._start + start, self._start + last)

    def at(self, position: int, count: int) -> bytes:
        """Up to `count` bytes from a position."""
        if not 0 <= position < self.size:
            return b""
        self._file.seek(self._start + position)
        return self._file.read(min(count, self.size - position))

    def find(self, mark: re.Pattern[bytes], position: int) -> int:
        """Where a short pattern next occurs, or else the size."""
        step = 1024
        while position < self.size:
            if (match := mark.search(self.at(position, step + _LONGEST_MARK))) and match.start() < step:
                return position + match.start()
            position, step = position + step, _SCAN
        return self.size

    def read(self, count: int = -1) -> bytes:
        """As a file's."""
        data = self.at(self._position, self.size if count < 0 else count)
        self._position += len(data)
        return data

    def readinto(self, buffer: Any) -> int:
        """As a file's."""
        data = self.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        """As a file's."""
        origin = {io.SEEK_CUR: self._position, io.SEEK_END: self.size}.get(whence, 0)
        self._position = min(max(origin + offset, 0), 1 << 62)
        return self._position

    def tell(self) -> int:
        """As a file's."""
        return self._position


def no_such_track(name: str, track: int, labels: Sequence[str] = ("0",)) -> UtteranceError:
    """The error for a sound track that a file lacks. `labels` describe those that it has."""
    present = f"the tracks {', '.join(labels)}" if len(labels) > 1 else f"only track {labels[0]}"
    return UtteranceError(f"{name} has no sound track {track}; it has {present}")


def skip_id3(span: Span, position: int = 0) -> int:
    """The position after any ID3v2 tags that start at this one."""
    while len(head := span.at(position, 10)) == 10 and head[:3] == b"ID3" and max(head[6:]) < 128:
        size = head[6] << 21 | head[7] << 14 | head[8] << 7 | head[9]
        position += size + (20 if head[5] & 0x10 else 10)
    return position


def split_at(span: Span, mark: re.Pattern[bytes]) -> Iterator[Span]:
    """The recordings of a file, each of which starts with `mark`."""
    start = 0
    while start < span.size:
        end = span.find(mark, start + 1)
        yield span.part(start, end)
        start = end


class MpegFrame(NamedTuple):
    """A frame of MPEG audio. Frames of one recording have the same `layout`: layer, rate and channels."""

    size: int
    layout: tuple[int, int, int]


def mpeg_frame(head: bytes) -> MpegFrame | None:
    """The frame that starts with these bytes, if one does."""
    if len(head) < 4 or head[0] != 0xFF or head[1] < 0xE0:
        return None
    version, layer, speed, clock = head[1] >> 3 & 3, 4 - (head[1] >> 1 & 3), head[2] >> 4, head[2] >> 2 & 3
    if version == 1 or layer == 4 or speed in (0, 15) or clock == 3:
        return None
    rate = _MPEG_RATES[clock] >> {3: 0, 2: 1, 0: 2}[version]
    bits, padding = 1000 * _KILOBITS[version == 3, layer][speed - 1], head[2] >> 1 & 1
    if layer == 1:
        size = 4 * (12 * bits // rate + padding)
    else:
        size = (72 if layer == 3 and version != 3 else 144) * bits // rate + padding
    return MpegFrame(size, (layer, rate, 1 if head[3] >> 6 == 3 else 2))


def _starts_mpeg_run(span: Span, position: int) -> bool:
    """Any bytes can pass for one frame, but hardly for four in a row."""
    layouts = set()
    for count in range(4):
        frame = mpeg_frame(span.at(position, 4))
        if frame is None:
            return count > 1 and position >= span.size
        layouts.add(frame.layout)
        position += frame.size
    return len(layouts) == 1


def _declared_mpeg_frames(head: bytes) -> int | None:
    """The count in the silent frame that encoders put first: 0 if it gives none, None for other frames."""
    for offset in (13, 21, 36):
        if head[offset : offset + 4] in (b"Xing", b"Info") and len(head) >= offset + 12:
            flags, count = struct.unpack_from(">II", head, offset + 4)
            return count if flags & 1 else 0
    return int.from_bytes(head[50:54], "big") if head[36:40] == b"VBRI" else None


def split_mpeg(span: Span, faults: set[str]) -> Iterator[Span]:
    """The recordings of an MP3 file, without their tags."""
    position = start = end = missing = 0
    layout, tagged = None, False
    while position < span.size:
        head = span.at(position, 54)
        frame = mpeg_frame(head)
        follows = frame and position == end and frame.layout == layout
        if frame is None or not (follows or _starts_mpeg_run(span, position)):
            after = skip_id3(span, position)
            tagged = tagged or after > position or head.startswith((b"TAG", b"APETAGEX"))
            position = after if after > position else span.find(_MPEG_MARK, position + 1)
            continue
        declared = _declared_mpeg_frames(head)
        # A count that is used up ends a recording: a decoder would drop what follows as padding.
        if frame.layout != layout or declared is not None or tagged or missing == 1:
            if layout:
                yield span.part(start, end)
            if missing > 2:
                faults.add(CUT_OFF)
            start, layout, tagged, missing = position, frame.layout, False, declared + 2 if declared else 0
        elif not follows:
            faults.add(DAMAGED)
        missing -= missing > 0
        position = end = position + frame.size
    if missing > 2 or end > span.size:
        faults.add(CUT_OFF)
    if layout:
        yield span.part(start, end)


def split_ogg(span: Span, faults: set[str]) -> Iterator[Span]:
    """The links of a chained Ogg file."""
    position = start = 0
    next_pages: dict[int, int] = {}  # Of the streams that have not ended.
    in_headers = True
    while len(head := span.at(position, 27 + 255)) >= 27:
        flags, serial, page, count = struct.unpack_from("<5xB8xII4xB", head)
        if flags & 2 and not in_headers:
            yield span.part(start, position)
            if next_pages:
                faults.add(CUT_OFF)
            start, next_pages = position, {}
        in_headers = bool(flags & 2)
        # A recording of a broadcast has the headers, and then joins the stream at any page.
        if 3 < next_pages.get(serial, page) != page:
            faults.add(DAMAGED)
        next_pages[serial] = page + 1
        end = position + 27 + count + sum(head[27 : 27 + count])
        if flags & 4 and end <= span.size:
            del next_pages[serial]
        position = end if span.at(end, 5) == b"OggS\0" else span.find(_OGG_PAGE, position + 1)
    if next_pages:
        faults.add(CUT_OFF)
    yield span.part(start)


def is_multiplexed_ogg(span: Span) -> bool:
    """Whether a link holds several streams, in which case its second page also begins one."""
    flags = span.at(span.find(_OGG_PAGE, 1) + 5, 1)
    return bool(flags and flags[0] & 2)


def is_cut_off(span: Span) -> bool:
    """Whether an MP4, Matroska, ASF, AVI or transport stream promises more bytes than it has."""
    head = span.at(0, 24)
    if head[4:8] == b"ftyp":
        return _boxes_overrun(span)
    if MATROSKA_START.match(head):
        return _elements_overrun(span)
    if head.startswith(_ASF_HEADER):
        data = int.from_bytes(head[16:24], "little")
        return data + max(int.from_bytes(span.at(data + 16, 8), "little"), 24) > span.size
    if head[:4] == b"RIFF":
        return span.size < 8 + int.from_bytes(head[4:8], "little") < 1 << 32
    return head[:1] == span.at(188, 1) == b"\x47" and span.size % 188 > 0


def split_mp4(span: Span) -> Iterator[Span]:
    """The recordings of an MP4 file, each of which has its own index."""
    start, indexed = 0, False
    for name, position, _ in _boxes(span):
        if name == b"ftyp" and indexed:
            yield span.part(start, position)
            start, indexed = position, False
        indexed = indexed or name == b"moov"
    yield span.part(start)


def _boxes(span: Span) -> Iterator[tuple[bytes, int, int]]:
    """The name, start and end of each outer box of an MP4 file."""
    position = 0
    while len(head := span.at(position, 16)) >= 8 and head[4:8].isalnum():
        size = int.from_bytes(head[8:] if head[:4] == b"\0\0\0\1" else head[:4], "big")
        end = position + size if size >= 8 else span.size
        yield head[4:8], position, end
        position = end


def _boxes_overrun(span: Span) -> bool:
    ends = {name: end for name, _, end in _boxes(span)}
    return b"moov" not in ends or max(ends.values()) > span.size


def _elements_overrun(span: Span) -> bool:
    position = 0
    while head := span.at(position, 12):
        name = 9 - head[0].bit_length()
        if name > 4 or head[name : name + 1] == b"\0":
            return False
        width = 9 - head[name].bit_length() if name < len(head) else 1
        unknown = (1 << 7 * width) - 1
        size = int.from_bytes(head[name : name + width], "big") & unknown
        # A live recording gives no size for what holds other elements, so those are walked instead.
        position += name + width + (0 if size == unknown else size)
    return position > span.size
