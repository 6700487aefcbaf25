import shutil
import subprocess

import numpy as np
import packing
import pytest
from packing import DIFF0, DIFF1, DIFF2, DIFF3, LPC, shortened_sphere, sphere
from scipy.signal import lfilter

from spkadapt.core.errors import UtteranceError
from spkadapt.io.audio.recording import decode_audio

EVERY = {"commands": (DIFF0, LPC, DIFF1, DIFF2, DIFF3), "order": 6}
STREAMS = {
    **{f"diff{c}": {"commands": (c,)} for c in (DIFF0, DIFF1, DIFF2, DIFF3)},
    "best": {},
    "lpc": {"commands": (LPC,), "order": 2},
    "mixed": EVERY,
    "no means": {**EVERY, "means": 0},
    "version 1": {**EVERY, "version": 1},
    "version 1, no means": {**EVERY, "version": 1, "means": 0},
    "small blocks": {**EVERY, "block": 37},
}


def signal(rng, channels=1):
    """Resonant noise off zero, with digital silence, unused low bits, full scale and a short last block."""
    samples = lfilter([1], [1, -1.6, 0.8], rng.normal(0, 300, (4001, channels)), axis=0).astype(int) - 700
    samples[512:1100] = 0
    samples[1500:2900] &= ~7
    samples[3300:3302] = [[32767], [-32768]]
    return samples


def decoded(data):
    return decode_audio(data, "a.wv1").samples


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("stream", STREAMS)
def test_shorten_is_lossless(rng, stream, channels):
    samples = signal(rng, channels)
    np.testing.assert_array_equal(decoded(shortened_sphere(samples, **STREAMS[stream])), samples)


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg is not installed")
@pytest.mark.parametrize("stream", STREAMS)
def test_ffmpeg_reads_the_same_samples(rng, tmp_path, stream):
    samples = signal(rng, 2 if "version" in stream else 1)
    data = shortened_sphere(samples, **STREAMS[stream])
    (tmp_path / "a.sph").write_bytes(data)
    line = ["ffmpeg", "-v", "error", "-i", tmp_path / "a.sph", "-f", "s16le", "-"]
    theirs = np.frombuffer(subprocess.run(line, capture_output=True, check=True).stdout, "<i2")
    np.testing.assert_array_equal(theirs, samples.ravel())
    np.testing.assert_array_equal(theirs, decoded(data).ravel())


def test_verbatim_bytes_are_not_audio(rng):
    samples = signal(rng)
    np.testing.assert_array_equal(decoded(shortened_sphere(samples, verbatim=b"a header \xff")), samples)


@pytest.mark.parametrize(("dtype", "byte_format"), [("<i2", "01"), (">i2", "10")])
def test_plain_pcm_in_either_byte_order(rng, dtype, byte_format):
    samples = signal(rng, 2)
    data = sphere(samples.astype(dtype).tobytes(), len(samples), 2, byte_format=byte_format, rate=8000)
    assert decode_audio(data, "a.sph").rate == 8000
    np.testing.assert_array_equal(decoded(data), samples)


def test_mu_law():
    data = sphere(bytes([0xFF, 0x80, 0x00]), 3, coding="ulaw", byte_format="1", width=1)
    assert decoded(data).ravel().tolist() == [0, 32124, -32124]


def test_bad_files_name_their_fault(rng):
    samples = signal(rng)
    body, coding = packing.shorten(samples), "pcm,embedded-shorten-v2.00"
    for data, cause in [
        (sphere(body[:2000], len(samples), coding=coding), "truncated"),
        (sphere(bytes(10), 6), "truncated"),
        (sphere(b"", 6, coding="ulaw", width=1), "truncated"),
        (sphere(body, 10**12, coding=coding), "header declares"),
        (sphere(body, len(samples), 2, coding), "damaged"),
        (sphere(body, 9, coding="ulaw,embedded-shorten-v2.00"), "sph2pipe"),
        (sphere(body, 9, byte_format="shortpack-v0"), "shortpack"),
        (sphere(b"", 0).replace(b"sample_rate", b"sample_rote"), "damaged SPHERE header"),
    ]:
        with pytest.raises(UtteranceError, match=cause):
            decoded(data)


def test_damaged_streams_give_an_error_or_16_bit_samples(rng):
    samples = signal(rng)
    data, refused = shortened_sphere(samples, **EVERY), 0
    for trial in range(400):
        damaged = bytearray(data)
        damaged[rng.integers(1028, 1050 if trial % 2 else len(data))] = rng.integers(256)
        try:
            result = decoded(bytes(damaged))
        except UtteranceError:
            refused += 1
        else:
            assert result.shape == samples.shape
            assert np.abs(result).max() <= 32768
    assert refused > 100
