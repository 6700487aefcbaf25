"""In-memory audio: a program's arrays, bytes and open files, and streams that must be read twice."""

import functools
import os
import re
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from spkadapt.core.arrays import F32
from spkadapt.core.errors import InputError, UtteranceError, require
from spkadapt.io.audio.formats import FULL_SCALE, RATES, SPOOL_BYTES
from spkadapt.io.audio.recording import BLOCK_SECONDS, Audio, stream_bytes

_MOST_CHANNELS = 64
_FILE_HEADER = re.compile(rb"RIFF|RF64|fLaC|OggS|ID3|FORM|NIST_1A|caff|\x1aE\xdf\xa3|....ftyp", re.DOTALL)


class Signal:
    """A recording in blocks, as `stream_audio` gives a file. One over an open stream can be read once."""

    def __init__(self, blocks: Callable[[], Iterator[Audio]]) -> None:
        self.blocks = blocks


class Spool:
    """Audio in a temporary file, so that a pipe can be read twice, and a long recording in any order."""

    def __init__(self, blocks: Iterable[Audio]) -> None:
        self._file, self._rate, self._channels = tempfile.SpooledTemporaryFile(SPOOL_BYTES), 1, 1  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._length = 0
        for block in blocks:
            self._file.write(block.samples.tobytes())
            self._rate, self._channels = block.rate, block.samples.shape[1]
            self._length += len(block.samples)
        self.seconds = self._length / self._rate

    def cut(self, start: float = 0.0, end: float | None = None) -> Signal:
        """The stretch between two times, or as much of it as there is."""
        first = round(start * self._rate)
        last = self._length if end is None else min(round(end * self._rate), self._length)

        def blocks() -> Iterator[Audio]:
            if first < 0 or (end is not None and end <= start):
                raise UtteranceError(f"its times, from {start:g} to {end} s, make no sense")
            if start and first >= self._length:
                raise UtteranceError(f"it starts after the end of its recording, at {self.seconds:.2f} s")
            step, width = BLOCK_SECONDS * self._rate, 4 * self._channels
            for position in range(first, max(last, first + 1), step):
                self._file.seek(position * width)
                data = self._file.read(max(min(step, last - position), 0) * width)
                yield Audio(np.frombuffer(data, np.float32).reshape(-1, self._channels), self._rate)

        return Signal(blocks)


def is_in_memory(source: object) -> bool:
    """Whether this is audio itself or an open file, and not a name or a list."""
    if isinstance(source, str | os.PathLike):
        return False
    return (
        isinstance(source, bytes | bytearray | memoryview) or hasattr(source, "read") or _has_samples(source)
    )


def _has_samples(source: Any) -> bool:
    if isinstance(source, tuple | list):
        return any(isinstance(item, int | float | np.number) for item in source[:2])
    return hasattr(source, "__array__") and np.asarray(source).dtype.kind not in "OSU"  # Not of names.


def name_of(source: object) -> str:
    """An open file's name without its extension, or else `audio`."""
    name = getattr(source, "name", None) if hasattr(source, "read") else None
    return Path(name).stem.strip("<>") or "audio" if isinstance(name, str | os.PathLike) else "audio"


def signal_of(source: Any, name: str, rate: int | None, track: int | None) -> Signal:
    """A copy of what `is_in_memory`. Bytes are a file's or, with a `rate` and no header, 16-bit samples."""
    if hasattr(source, "read"):
        source = _contents(source, name)
    if isinstance(source, bytes | bytearray | memoryview):
        data = bytes(source)
        require(data, f"{name} is empty; an open file is read from where it stands")
        if rate is None or _FILE_HEADER.match(data):
            return Signal(functools.partial(stream_bytes, data, name, True, track))
        source = np.frombuffer(data, "<i2", len(data) // 2)
    elif isinstance(source, tuple | list) and len(source) == 2 and any(map(np.ndim, source)):
        source, paired = source if np.ndim(source[0]) else source[::-1]  # soundfile's order, or SciPy's.
        require(rate in (None, paired), f"{name} comes with the rate {paired}, but rate={rate} is given too")
        rate = paired
    require(rate is not None, "an array needs its sample rate: give (samples, rate), or rate=")
    is_whole = isinstance(rate, int | float | np.number) and float(rate).is_integer()
    require(
        is_whole and int(rate or 0) in RATES,
        f"the sample rate must be a whole number from {RATES[0]} to {RATES[-1]} Hz, not {rate!r}",
    )
    require(not track, f"{name} is an array, which has only sound track 0")
    return Signal(Audio(_as_samples(source, name), int(rate or 0)).blocks)


def _contents(file: Any, name: str) -> bytes:
    require(not hasattr(file, "encoding"), f"{name} is open as text; open it with 'rb'")
    try:
        data = file.read()
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"cannot read {name}: {error}") from None
    require(isinstance(data, bytes | bytearray), f"{name} gives no bytes; give a file that is open with 'rb'")
    return data


def _as_samples(source: Any, name: str) -> F32:
    """Time x channels, on the scale of 16-bit integers."""
    array = np.asarray(source)
    require(array.dtype.kind in "iuf", f"the samples of {name} must be integers or floats, not {array.dtype}")
    if array.ndim == 1:
        array = array[:, None]
    require(
        array.ndim == 2 and min(array.shape) <= _MOST_CHANNELS,
        f"{name} has the shape {array.shape}; samples are (time,), (time, channels) or (channels, time)",
    )
    require(array.size, f"{name} holds no samples")
    samples = np.array(array if len(array) >= array.shape[1] else array.T, np.float32, order="C")
    require(np.isfinite(samples).all(), f"{name} holds samples that are infinite or not numbers")
    full_scale = 2.0 ** (8 * array.itemsize - 1)
    if array.dtype.kind == "u":
        samples -= np.float32(full_scale)
    peak = max(samples.max(), -samples.min())
    if array.dtype.kind == "f" and peak < 8:
        full_scale = 1.0
    elif array.itemsize > 2 or array.dtype.kind == "f":  # Wide types often hold narrower samples.
        full_scale = next((scale for scale in (FULL_SCALE, 2.0**23, 2.0**31) if peak <= scale), peak)
    samples *= np.float32(FULL_SCALE / full_scale)
    return samples
