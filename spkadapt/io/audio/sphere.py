"""NIST SPHERE audio: PCM or mu-law, plain or compressed with shorten."""

import numpy as np

from spkadapt.core.arrays import F32, Array
from spkadapt.core.errors import UtteranceError


def decode_sphere(data: bytes, name: str) -> tuple[F32, int]:
    """Samples (time x channels) and their rate."""
    try:
        header_size = int(data[8:16])
        lines = data[16:header_size].split(b"end_head")[0].decode("latin-1").splitlines()
        fields = {words[0]: words[2].strip() for line in lines if len(words := line.split(None, 2)) == 3}
        rate, channels = int(float(fields["sample_rate"])), int(fields.get("channel_count", 1))
        width, count = int(fields.get("sample_n_bytes", 2)), int(fields.get("sample_count", -1))
    except (ValueError, KeyError, OverflowError) as error:
        raise UtteranceError(f"{name} has a damaged SPHERE header ({error})") from None
    if not (16 <= header_size <= len(data) and 0 < channels <= 64):
        raise UtteranceError(f"{name} has a damaged SPHERE header")
    coding, body = fields.get("sample_coding", "pcm"), data[header_size:]
    if fields.get("sample_byte_format", "").startswith("shortpack"):
        coding = "shortpack"
    samples: Array
    if coding.startswith("pcm") and "shorten" in coding:
        from spkadapt.io.audio.shorten import decode_shorten

        samples = decode_shorten(body, channels, count, name)
    elif coding == "pcm" and width == 2:
        order = ">" if fields.get("sample_byte_format") == "10" else "<"
        samples = np.frombuffer(body, f"{order}i2", len(body) // 2)
    elif coding in ("ulaw", "mu-law", "alaw") or (coding == "pcm" and width in (1, 3, 4)):
        samples = _decode_raw(body, coding, width, fields.get("sample_byte_format", "0"))
    else:
        raise UtteranceError(f"{name}: SPHERE coding '{coding}' is not supported; use sph2pipe in wav.scp")
    present = len(samples) // channels
    if present < count:
        raise UtteranceError(f"{name} is truncated: {count} samples declared, {present} found")
    frames = present if count < 0 else count
    return samples[: frames * channels].reshape(frames, channels).astype(np.float32), rate


def _decode_raw(body: bytes, coding: str, width: int, byte_format: str) -> Array:
    import io

    import soundfile

    subtype = {1: "PCM_S8", 3: "PCM_24", 4: "PCM_32"}[width] if coding == "pcm" else "ULAW"
    samples, _ = soundfile.read(
        io.BytesIO(body),
        format="RAW",
        subtype="ALAW" if coding == "alaw" else subtype,
        endian="LITTLE" if byte_format.startswith("0") else "BIG",
        samplerate=8000,
        channels=1,
    )
    return samples * 32768
