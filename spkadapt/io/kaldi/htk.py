"""HTK feature files."""

import struct
from pathlib import Path

import numpy as np

from spkadapt.core.arrays import Array
from spkadapt.core.errors import require
from spkadapt.io.kaldi.codecs import Codec
from spkadapt.io.kaldi.wire import Reader

USER_KIND = 9
_HEADER = ">iihH"
_COMPRESSED, _CHECKSUM = 0o2000, 0o10000
_SHORT_KINDS = (0, 5, 10)  # Waveforms, reflection coefficients and codebook indices.


def _parse(reader: Reader) -> Array:
    frames, _, frame_bytes, kind = reader.unpack(_HEADER)
    width = 2 if kind & _COMPRESSED else 4
    if frames < (4 if kind & _COMPRESSED else 0) or frame_bytes <= 0 or frame_bytes % width:
        reader.fail("this is not an HTK feature file, or it is not big-endian")
    if kind & 0o77 in _SHORT_KINDS:
        reader.fail("this HTK file holds a waveform or indices, not features")
    dim = frame_bytes // width
    if kind & _COMPRESSED:
        scale, offset = reader.array(">f4", 2 * dim).reshape(2, dim)
        with np.errstate(all="ignore"):
            values = (reader.array(">i2", (frames - 4) * dim).reshape(-1, dim) + offset) / scale
    else:
        values = reader.array(">f4", frames * dim).reshape(frames, dim)
    if kind & _CHECKSUM:
        reader.take(2)
    return values.astype(np.float32)


def htk_features(period: int = 100_000, kind: int = USER_KIND) -> Codec[Array]:
    """HTK matrices, written with a frame period in units of 100 ns and a parameter kind."""

    def format_features(features: Array, _binary: bool) -> bytes:
        require(features.shape[1] < 8192, "HTK files hold at most 8191 dimensions")
        header = struct.pack(_HEADER, len(features), period, 4 * features.shape[1], kind)
        return header + features.astype(">f4").tobytes()

    return Codec(_parse, format_features, marked=False)


def is_htk_file(path: Path) -> bool:
    """Whether a file is as long as its header, read as HTK's, says."""
    with open(path, "rb") as stream:
        header = stream.read(12)
    if len(header) < 12:
        return False
    frames, _, frame_bytes, _ = struct.unpack(_HEADER, header)
    return path.stat().st_size == 12 + frames * frame_bytes
