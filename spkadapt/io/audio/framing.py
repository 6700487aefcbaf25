"""Audio containers: finding where recordings joined with `cat` meet, and whether one is truncated.

Decoders stop at the first joint, or end early, without a word. No sound is decoded here.
"""

import io
import re
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO

from spkadapt.core.errors import UtteranceError

CUT_OFF = "is cut off"
DAMAGED = "is damaged in places"
FLAC_START = re.compile(rb"fLaC[\x00\x80]\x00\x00\x22")
MATROSKA_START = re.compile(rb"\x1a\x45\xdf\xa3.{1,8}\x42\x86\x81\x01", re.DOTALL)
_SCAN = 1 << 16
_LONGEST_MARK = 32
_SEGMENT, _CLUSTER = b"\x18\x53\x80\x67", b"\x1f\x43\xb6\x75"
# Matroska's names for what may lie at the top of a file, in a segment, and in a cluster.
_MATROSKA_ELEMENTS = frozenset(
    bytes.fromhex(name)
    for names in (
        "1a45dfa3 18538067 ec bf",
        "114d9b74 1549a966 1654ae6b 1f43b675 1c53bb6b 1941a469 1043a770 1254c367",
        "e7 5854 a7 ab a3 a0 af",
    )
    for name in names.split()
)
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
        """Read bytes, as a file does."""
        data = self.at(self._position, self.size if count < 0 else count)
        self._position += len(data)
        return data

    def readinto(self, buffer: Any) -> int:
        """Read into a buffer, as a file does."""
        data = self.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        """Move the position, as a file does."""
        origin = {io.SEEK_CUR: self._position, io.SEEK_END: self.size}.get(whence, 0)
        self._position = min(max(origin + offset, 0), 1 << 62)
        return self._position

    def tell(self) -> int:
        """The current position."""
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
        name, header, size = _element(head)
        if not name:
            return False
        # A live recording gives no size for what holds other elements, so those are walked instead.
        position += header + (size or 0)
    return position > span.size


def is_damaged_matroska(span: Span) -> bool:
    """Whether the chain of a Matroska file's blocks is broken. FFmpeg then skips ahead without a word."""
    if not MATROSKA_START.match(span.at(0, 24)):
        return False
    position, end = 0, span.size
    while position < end and len(head := span.at(position, 12)) == 12:
        name, header, size = _element(head)
        if name not in _MATROSKA_ELEMENTS:
            return True
        if name == _SEGMENT and size:
            end = position + header + size
        position += header if size is None or name in (_SEGMENT, _CLUSTER) else header + size
    return False


def _element(head: bytes) -> tuple[bytes, int, int | None]:
    """An element's name (empty if it is none), the length of its header, and its size if that is known."""
    name = 9 - head[0].bit_length()
    if name > 4 or head[name : name + 1] == b"\0":
        return b"", 0, None
    width = 9 - head[name].bit_length() if name < len(head) else 1
    unknown = (1 << 7 * width) - 1
    size = int.from_bytes(head[name : name + width], "big") & unknown
    return head[:name], name + width, None if size == unknown else size
