"""The frames of MP3 and bare AAC. They have no timestamps, so a hole shows only in the bytes."""

import itertools
import re
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from spkadapt.io.audio.framing import CUT_OFF, DAMAGED, Span, skip_id3

_MPEG_MARK = re.compile(rb"\xff(?=[\xe2-\xff])|ID3[\x02-\x04]\x00")
_AAC_RATES = (96000, 88200, 64000, 48000, 44100, 32000, 24000, 22050, 16000, 12000, 11025, 8000, 7350)
_BIT_RATE_SWING = 3  # Within a hole, the bit rate is at least the mean divided by this.
_MPEG_RATES = (44100, 48000, 32000)
_KILOBITS = {  # By whether it is MPEG-1, and by layer.
    (True, 1): (32, 64, 96, 128, 160, 192, 224, 256, 288, 320, 352, 384, 416, 448),
    (True, 2): (32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384),
    (True, 3): (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
    (False, 1): (32, 48, 56, 64, 80, 96, 112, 128, 144, 160, 176, 192, 224, 256),
    (False, 2): (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
    (False, 3): (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
}


class MpegFrame(NamedTuple):
    """A frame of MPEG audio. Frames of one recording have the same `layout`: layer, rate and channels."""

    size: int
    layout: tuple[int, int, int]
    seconds: float


Parser = Callable[[bytes], MpegFrame | None]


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
        samples, size = 384, 4 * (12 * bits // rate + padding)
    else:
        samples = 576 if layer == 3 and version != 3 else 1152
        size = samples // 8 * bits // rate + padding
    return MpegFrame(size, (layer, rate, 1 if head[3] >> 6 == 3 else 2), samples / rate)


def adts_frame(head: bytes) -> MpegFrame | None:
    """The frame of bare AAC that starts with these bytes, if one does. Its layer is 0."""
    if len(head) < 7 or head[0] != 0xFF or head[1] & 0xF6 != 0xF0 or head[2] >> 2 & 15 >= len(_AAC_RATES):
        return None
    rate, fields = _AAC_RATES[head[2] >> 2 & 15], int.from_bytes(head[2:7], "big")
    size, channels, blocks = fields >> 13 & 0x1FFF, fields >> 30 & 7, (fields & 3) + 1
    return MpegFrame(size, (0, rate, channels), 1024 * blocks / rate) if size > 7 else None


def starts_run(span: Span, position: int, parse: Parser) -> bool:
    """Any bytes can pass for one frame, but hardly for four in a row."""
    layouts = set()
    for count in range(4):
        frame = parse(span.at(position, 7))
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


class Run(NamedTuple):
    """Frames that follow each other, and the seconds of sound that were lost before them."""

    frames: Span
    lost_seconds: float


@dataclass
class _Recording:
    """`declared` counts its frames, or is 0. `runs` has the start and end of each unbroken row of them."""

    first: MpegFrame
    declared: int
    count: int = 0
    runs: list[list[int]] = field(default_factory=list)

    def add(self, start: int, end: int) -> None:
        """Take the next frame."""
        self.count += 1
        if self.runs and self.runs[-1][1] == start:
            self.runs[-1][1] = end
        else:
            self.runs.append([start, end])

    def _ends_in_a_frame(self, span: Span) -> bool:
        end = self.runs[-1][1]
        return end > span.size or (span.size - end < 7 and span.at(end, 1) == b"\xff")

    def split(self, span: Span, faults: set[str]) -> Iterator[Run]:
        """A hole lasts as long as its bytes would, or as the declared count shows."""
        frame_size = sum(end - start for start, end in self.runs) / self.count
        holes = [(after[0] - before[1]) / frame_size for before, after in itertools.pairwise(self.runs)]
        missing = self.declared - self.count
        if holes:
            faults.add(DAMAGED)
        if holes and self.declared and missing <= _BIT_RATE_SWING * sum(holes):
            scale = missing / sum(holes)
            holes = [hole * scale for hole in holes]
        elif missing > 1 or self._ends_in_a_frame(span):
            faults.add(CUT_OFF)
        for (start, end), hole in zip(self.runs, [0.0, *holes]):
            yield Run(span.part(start, end), round(hole) * self.first.seconds)


def split_mpeg(span: Span, faults: set[str], parse: Parser = mpeg_frame) -> Iterator[Run]:
    """The runs of frames in a file, without its tags. Each of several joined recordings starts a new one."""
    position = end = 0
    recording, tagged = None, False
    while position < span.size:
        head = span.at(position, 54)
        frame = parse(head)
        fits = frame and recording and frame.layout == recording.first.layout
        if frame is None or not ((fits and position == end) or starts_run(span, position, parse)):
            after = skip_id3(span, position)
            tagged = tagged or after > position or head.startswith((b"TAG", b"APETAGEX"))
            position = after if after > position else span.find(_MPEG_MARK, position + 1)
            continue
        declared = _declared_mpeg_frames(head)
        # A count that is used up ends a recording: a decoder would drop what follows as padding.
        if (
            not (recording and fits)
            or declared is not None
            or tagged
            or recording.count == recording.declared
        ):
            if recording:
                yield from recording.split(span, faults)
            recording, tagged = _Recording(frame, declared + 1 if declared else 0), False
        recording.add(position, end := position + frame.size)
        position = end
    if recording:
        yield from recording.split(span, faults)
