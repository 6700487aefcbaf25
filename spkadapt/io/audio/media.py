"""The sound of MP3, MP4, WebM and other media files, decoded by FFmpeg's libraries through PyAV."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NoReturn, cast

import av
import numpy as np
from av.audio.plane import AudioPlane

from spkadapt.core.arrays import F32
from spkadapt.core.errors import UtteranceError
from spkadapt.io.audio.framing import CUT_OFF, DAMAGED, Span, is_cut_off, is_damaged_matroska, no_such_track
from spkadapt.io.audio.timeline import Frame, on_timeline, silence

# Only formats that hold their own sound. Playlists and scripts (hls, dash, concat) name other files.
_FORMATS = (
    "aac,ac3,aiff,amr,ape,asf,au,avi,caf,dss,eac3,flac,flv,matroska,mov,mp3,mpeg,mpegts,mxf,ogg,rm,tta,"
    "w64,wav,wv"
)
_UNKNOWN = "it is damaged, or not in a known format of audio or video"
_CONFINED = {"format_whitelist": _FORMATS, "protocol_whitelist": "none"}
_LONGEST_PACKET, _LONGEST_DELAY = 2, 0.5  # Seconds.
# Before version 19, PyAV refuses a file whose tags are not UTF-8 unless it is told otherwise.
_ANY_TAGS: dict[str, Any] = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
_SAMPLE_TYPES = {"u8": "u1", "s16": "i2", "s32": "i4", "s64": "i8", "flt": "f4", "dbl": "f8"}


def _refuse_to_open(*_: object) -> NoReturn:
    raise UtteranceError("a media file refers to another file, which is never opened")


def _open(span: Span, name: str, demuxer: str | None = None) -> Any:
    try:
        file: Any = span.part()
        return av.open(file, "r", demuxer, container_options=_CONFINED, io_open=_refuse_to_open, **_ANY_TAGS)
    except av.FFmpegError:
        cause = "it is cut off, and its index is lost" if is_cut_off(span) else _UNKNOWN
        raise UtteranceError(f"{name} cannot be read as audio: {cause}") from None


def media_format(span: Span, name: str) -> str:
    """FFmpeg's name for a file's format."""
    with _open(span, name) as container:
        return container.format.name


def decode_media(
    span: Span, name: str, faults: set[str], demuxer: str | None = None, track: int | None = None
) -> Iterator[tuple[F32, int]]:
    """A sound track (None: the main one) in pieces: samples (time x channels, full scale 1) and rate."""
    with _open(span, name, demuxer) as container:
        if is_cut_off(span):
            faults.add(CUT_OFF)
        if is_damaged_matroska(span):
            faults.add(DAMAGED)
        stream = _sound_track(container, name, track, faults)
        endless = b"data" + b"\xff" * 8 in span.at(0, 4096)  # CAF on a pipe: its last packet is short.
        frames = _frames(container, stream, endless, faults)
        pieces = on_timeline(frames, container.format.name, faults)
        if (first := next(pieces, None)) is not None:
            yield first
            yield from pieces
        elif demuxer is None:
            cause = f"it {' and '.join(sorted(faults))}" if faults else "its sound track is empty"
            raise UtteranceError(f"{name} cannot be read as audio: {cause}")


def decode_pipe(pipe: Any, name: str, faults: set[str], track: int | None) -> Iterator[tuple[F32, int]]:
    """Like `decode_media`, but streaming, from an object that can only `read`."""
    options = _CONFINED | {"analyzeduration": "1000000"}  # Microseconds that pass before the first sound.
    try:
        container = av.open(pipe, "r", container_options=options, io_open=_refuse_to_open, **_ANY_TAGS)
    except av.FFmpegError:
        raise UtteranceError(f"{name} cannot be read as audio: {_UNKNOWN}") from None
    with container:
        frames = _frames(container, _sound_track(container, name, track, faults), True, faults)
        yield from on_timeline(frames, container.format.name, faults)


def _sound_track(container: Any, name: str, track: int | None, faults: set[str]) -> Any:
    if not (streams := list(container.streams.audio)):
        raise UtteranceError(f"{name} has no sound track" + (f"; it {CUT_OFF}" if CUT_OFF in faults else ""))
    labels = [_label(number, stream) for number, stream in enumerate(streams)]
    if track is None:
        track = streams.index(container.streams.best("audio") or streams[0])
        if len(streams) > 1:
            faults.add(
                f"has sound tracks {', '.join(labels)}, of which only {track} is used (choose with --track)"
            )
    if not 0 <= track < len(streams):
        raise no_such_track(name, track, labels)
    if streams[track].codec_context is None:
        raise UtteranceError(f"{name} cannot be read as audio: there is no decoder for its sound track")
    return streams[track]


def _label(number: int, stream: Any) -> str:
    """Such as `1 (eng, Commentary)`."""
    tags = {key.lower(): value for key, value in stream.metadata.items()}
    details = [tags.get("language"), tags.get("title") or tags.get("name")]
    text = ", ".join(detail for detail in details if detail and detail != "und")
    printable = "".join(letter if letter.isprintable() else "?" for letter in text[:80])
    return f"{number} ({printable})" if printable else str(number)


def _frames(container: Any, stream: Any, endless: bool, faults: set[str]) -> Iterator[Frame]:
    """As in a player, a packet that cannot be decoded is silence, which keeps the times of the rest."""
    # FFmpeg has no decoder for the comfort noise with which AMR fills pauses.
    has_gaps = stream.codec_context.name.startswith("amr")
    origin, tick = None, float(stream.time_base or 0)
    pictures = _PictureClock()
    lost_seconds, broken = 0.0, False
    try:
        for packet in container.demux(stream, *container.streams.video[:1]):
            if packet.stream is not stream:
                pictures.advance(packet)
                continue
            try:
                frames = packet.decode()
            except av.FFmpegError:
                lost_seconds += min((packet.duration or 0) * tick, _LONGEST_PACKET)
                broken = broken or not has_gaps or packet.size > 7
                continue
            if broken and frames and packet.size:
                faults.add(DAMAGED)
                broken = False
            broken = broken or (packet.is_corrupt and not endless)
            for frame in frames:
                samples, rate = _samples(frame), frame.sample_rate
                for zeros, _ in silence(lost_seconds, rate, samples.shape[1]):
                    yield Frame(zeros, rate, None)
                time = None
                if frame.pts is not None:
                    if origin is None:
                        origin = _origin(container, stream, frame.pts * tick - lost_seconds)
                    time = frame.pts * tick - origin
                yield Frame(samples, rate, time, pictures.seconds)
                lost_seconds = 0.0
    except av.FFmpegError:
        broken = True
    if broken:
        faults.add(CUT_OFF)


def _origin(container: Any, stream: Any, first_time: float) -> float:
    """The timestamp at which a player starts. If the sound opens the file, its codec's delay is left out."""
    if container.start_time is None:
        return first_time
    start = container.start_time / av.time_base
    opens_file = stream.start_time is not None and stream.start_time * stream.time_base < start + 0.001
    return first_time if opens_file and first_time < start + _LONGEST_DELAY else start


class _PictureClock:
    """Counts the `seconds` for which video runs without a jump."""

    def __init__(self) -> None:
        self.seconds, self._latest = 0.0, math.inf

    def advance(self, packet: Any) -> None:
        """Take the next packet of video."""
        if packet.dts is not None and packet.time_base:
            time = packet.dts * float(packet.time_base)
            if 0 < time - self._latest <= _LONGEST_PACKET:
                self.seconds += time - self._latest
            self._latest = time


def _samples(frame: Any) -> F32:
    # Not `to_ndarray`: up to PyAV 18.1.0 it miscounts the planes of eight channels or more, and crashes.
    channels, kind = len(frame.layout.channels), _SAMPLE_TYPES[frame.format.packed.name]
    planes = channels if frame.format.is_planar else 1
    count = frame.samples * channels // planes
    values = np.column_stack(
        [np.frombuffer(cast(Any, AudioPlane(frame, plane)), kind, count) for plane in range(planes)]
    ).reshape(frame.samples, channels)
    if values.dtype.kind == "f":
        return values.astype(np.float32, order="C")
    full_scale = np.float32(1 << 8 * values.itemsize - 1)
    return values.astype(np.float32, order="C") / full_scale - np.float32(values.dtype.kind == "u")


def resample_pieces(pieces: Iterable[F32], rate: int, new_rate: int) -> Iterator[F32]:
    """Consecutive pieces (time x channels) at another rate, with no seam between them."""
    resamplers: list[Any] = []

    def convert(resampler: Any, channel: F32 | None) -> F32:
        frame = None
        if channel is not None:
            frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(channel)[None], "flt", "mono")
            frame.sample_rate = rate
        return np.concatenate([np.zeros(0, "f4"), *(f.to_ndarray()[0] for f in resampler.resample(frame))])

    for piece in filter(len, pieces):
        resamplers = resamplers or [av.AudioResampler("flt", "mono", new_rate) for _ in piece.T]
        yield np.column_stack(list(map(convert, resamplers, piece.T)))
    if resamplers:
        yield np.column_stack([convert(resampler, None) for resampler in resamplers])
