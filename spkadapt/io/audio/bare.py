"""Raw PCM audio without a header: its sample formats, under ALSA's names, and guessing one from the bytes."""

import io
import math
from typing import NamedTuple

import numpy as np

from spkadapt.core.arrays import F32, Array


class SampleFormat(NamedTuple):
    """A sample takes `width` bytes, and its value lies in the low `bits` of them.

    `kind` is NumPy's letter for it, or libsndfile's name of a companding law.
    """

    kind: str
    width: int
    bits: int
    order: str = "<"

    def values(self, data: bytes) -> Array:
        """Whole samples, on the scale of one; floats are as they come."""
        if self.kind == "f":
            return np.frombuffer(data, f"{self.order}f{self.width}")
        if self.kind not in ("i", "u"):
            import soundfile

            raw = {"samplerate": 8000, "channels": 1, "format": "RAW", "subtype": self.kind}
            return soundfile.read(io.BytesIO(data), dtype="float32", **raw)[0]
        octets = np.frombuffer(data, np.uint8).reshape(-1, self.width)
        words = np.zeros((len(octets), 4), np.uint8)
        words[:, : self.width] = octets if self.order == "<" else octets[:, ::-1]
        aligned = words.view("<u4")[:, 0] << np.uint32(32 - self.bits)
        if self.kind == "u":
            aligned ^= np.uint32(1 << 31)
        return aligned.view(np.int32).astype(np.float32) / np.float32(1 << 31)


# The usual ones are first, and win a tie.
SAMPLE_FORMATS = {
    "S16_LE": SampleFormat("i", 2, 16),
    "S24_LE": SampleFormat("i", 4, 24),
    "S32_LE": SampleFormat("i", 4, 32),
    "S24_3LE": SampleFormat("i", 3, 24),
    "FLOAT_LE": SampleFormat("f", 4, 32),
    "FLOAT64_LE": SampleFormat("f", 8, 64),
    "U8": SampleFormat("u", 1, 8),
    "S8": SampleFormat("i", 1, 8),
    "MU_LAW": SampleFormat("ULAW", 1, 8),
    "A_LAW": SampleFormat("ALAW", 1, 8),
    "U16_LE": SampleFormat("u", 2, 16),
    "S16_BE": SampleFormat("i", 2, 16, ">"),
    "S24_BE": SampleFormat("i", 4, 24, ">"),
    "S32_BE": SampleFormat("i", 4, 32, ">"),
    "S24_3BE": SampleFormat("i", 3, 24, ">"),
    "FLOAT_BE": SampleFormat("f", 4, 32, ">"),
}
_FAINTEST, _LOUDEST = 1e-9, 4.0  # Floats may overshoot full scale.
# For each count of channels, how much shorter a description must be than the best so far.
_CHANNEL_COUNTS = {1: 0.93, 2: 0.93, 4: 0.8, 6: 0.8, 8: 0.8}
_BLOCK = 32  # Frames over which the level is taken to be steady.
_EXCERPTS, _EXCERPT_BYTES = 8, 4608  # The second is a multiple of every frame's size.


class Layout(NamedTuple):
    """How bytes are samples. `sample_format` is a key of SAMPLE_FORMATS."""

    rate: int
    channels: int = 1
    sample_format: str = "S16_LE"

    @property
    def frame_bytes(self) -> int:
        """The bytes of one sample on all channels."""
        return self.channels * SAMPLE_FORMATS[self.sample_format].width

    def samples(self, data: bytes) -> F32:
        """Time x channels, on the scale of one. A float that no sound could give is taken as zero."""
        values = SAMPLE_FORMATS[self.sample_format].values(data[: len(data) - len(data) % self.frame_bytes])
        return np.where(np.abs(values) <= _LOUDEST, values, 0).astype(np.float32).reshape(-1, self.channels)


def likeliest_layout(data: bytes, given: Layout) -> Layout:
    """The sample format and channels under which the bytes compress best, or `given` unless that is clear.

    This is minimum description length: sound can be predicted from its past, and misread bytes cannot.
    """
    unit = math.lcm(given.frame_bytes, _EXCERPT_BYTES)
    count = len(data) // unit
    data = b"".join(data[at * unit : (at + 1) * unit] for at in range(0, count, count // _EXCERPTS + 1))
    best, shortest = given, _description_length(data, given)
    for channels, share in _CHANNEL_COUNTS.items():
        for name in SAMPLE_FORMATS:
            layout = Layout(given.rate, channels, name)
            if (length := _description_length(data, layout)) < share * shortest:
                best, shortest = layout, length
    return best


def _description_length(data: bytes, layout: Layout) -> float:
    """In bits for each bit of the data, with each sample predicted from the two before it, or as a copy."""
    form, block = SAMPLE_FORMATS[layout.sample_format], layout.frame_bytes * _BLOCK
    data = data[: len(data) // block * block]
    if not data:
        return np.inf
    if form.bits < 8 * form.width and not set(data[3 if form.order == "<" else 0 :: 4]) <= {0, 255}:
        return np.inf
    raw = form.values(data)
    if not (np.abs(raw) <= _LOUDEST).all() or 0 < np.abs(raw).max() < _FAINTEST:
        return np.inf
    values = raw.astype(np.float64).reshape(-1, _BLOCK, layout.channels)
    steps = _steps(values, form)
    errors = [values[:, 2:], np.diff(values, 1, axis=1)[:, 1:], np.diff(values, 2, axis=1)]
    copied = np.diff(values, axis=2, prepend=np.inf)[:, 2:]
    spreads = np.min([np.abs(error).mean(axis=1) for error in (*errors, copied)], axis=0)
    bits = np.log2(1 + 2 * np.e * spreads[:, None] / steps).mean()  # Of a Laplace distribution.
    return float(bits) / (8 * form.width)


def _steps(values: Array, form: SampleFormat) -> Array | float:
    """The distance from each value to the next. Samples of few bits are often written in a wider format."""
    for bits in (16, 24):
        if bits < form.bits and not (values * 2.0 ** (bits - 1) % 1).any():
            return 2.0 ** (1 - bits)
    if form.kind == "f":
        return np.maximum(np.abs(values), 1e-30) * np.finfo(f"f{form.width}").eps
    if form.kind in ("i", "u"):
        return 2.0 ** (1 - form.bits)
    return np.maximum(np.abs(values) / 22, 2.0**-12 if form.kind == "ULAW" else 2.0**-11)
