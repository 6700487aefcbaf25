"""Bare samples that are not what they are said to be."""

import numpy as np
import pytest

import spkadapt
from spkadapt.io.audio.bare import Layout, likeliest_layout
from spkadapt.io.audio.recording import read_audio, resample
from spkadapt.system.transcribe.layout_check import LayoutCheck

RATE = 16000
ENCODERS = {
    "S16_LE": lambda x: x.astype("<i2"),
    "S16_BE": lambda x: x.astype(">i2"),
    "S32_LE": lambda x: (x * 65536).astype("<i4"),
    "S24_LE": lambda x: (x * 256).astype("<i4"),
    "S24_3LE": lambda x: (x * 256).astype("<i4").reshape(-1, 1).view("u1")[:, :3],
    "FLOAT_LE": lambda x: (x / 32768).astype("<f4"),
    "U8": lambda x: np.rint(x / 256 + 128).astype("u1"),
}


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("name", ENCODERS)
def test_format_and_channels_are_read_and_recognised(rng, name, channels):
    sound = resample(rng.normal(0, 4000, (4000, channels)).astype("f4"), 1000, 8000)
    data, layout = ENCODERS[name](sound).tobytes(), Layout(RATE, channels, name)
    np.testing.assert_allclose(layout.samples(data) * 32768, sound, atol=129 if name == "U8" else 1)
    assert likeliest_layout(data, Layout(RATE)) == likeliest_layout(data, layout) == layout


def warnings(data):
    check = LayoutCheck(spkadapt.System("english"), Layout(RATE))
    pieces = [data[at : at + 8192] for at in range(0, len(data), 8192)]
    return [text for piece in pieces for text in check.feed(piece)] + list(check.feed(b"", is_last=True))


@pytest.mark.parametrize(
    ("rate", "channels", "name", "advice"),
    [
        (48000, 1, "S16_LE", "--rate=48000"),
        (8000, 1, "S16_LE", "give --rate=8000"),
        (44100, 2, "S16_LE", "--channels=2"),
        (RATE, 1, "FLOAT_LE", "give --sample-format=FLOAT_LE"),
    ],
)
def test_the_options_to_give_are_named_once(english, shared, rate, channels, name, advice):
    audio = read_audio(shared / "corpora/librispeech/audio/7127/7127-75946-0024.opus")
    samples = resample(audio.samples, audio.rate, rate).repeat(channels, axis=1)
    (warning,) = warnings(ENCODERS[name](samples).tobytes())
    assert advice in warning


@pytest.mark.parametrize("file", ["librispeech/audio/237/237-126133-0003.opus", "noise/restaurant.flac"])
def test_right_input_gets_no_warning(english, shared, file):
    audio = read_audio(shared / "corpora" / file).cut(0, 8)
    assert warnings(resample(audio.samples, audio.rate, RATE).astype("<i2").tobytes()) == []
    assert warnings(bytes(200_000)) == []
