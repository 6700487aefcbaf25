import struct

import numpy as np
import pytest
import soundfile
from scipy import signal

from spkadapt.core.errors import UtteranceError
from spkadapt.io.audio.recording import WAVE, Audio, encode_wave, read_audio, resample, write_audio
from spkadapt.io.kaldi.tables import TableWriter, read_script, read_table


def tone(hertz, rate, count):
    return 8000 * np.sin(2 * np.pi * hertz * np.arange(count) / rate)


STEREO = np.rint(np.column_stack([tone(300, 22050, 2000) / 4, tone(500, 22050, 2000)]))


@pytest.mark.parametrize("piped", [False, True])
@pytest.mark.parametrize(
    ("container", "subtype", "step"),
    [
        *(("WAV", subtype, 0.01) for subtype in ("PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE")),
        *(("WAV", subtype, 260) for subtype in ("PCM_U8", "ULAW", "ALAW")),
        *((container, "PCM_16", 0.01) for container in ("WAVEX", "RF64", "FLAC", "AIFF", "AU", "NIST")),
        *((container, "PCM_24", 0.01) for container in ("WAVEX", "FLAC")),
    ],
)
def test_every_depth_reads_on_one_scale(tmp_path, container, subtype, step, piped):
    soundfile.write(tmp_path / "a", STEREO / 32768, 22050, subtype, format=container)
    audio = read_audio(f"cat {tmp_path}/a |" if piped else tmp_path / "a")
    assert audio.rate == 22050
    np.testing.assert_allclose(audio.samples, STEREO, atol=step)


@pytest.mark.parametrize("floating", [False, True])
@pytest.mark.parametrize("size", [0, 0x7FFFF000, 0xFFFFFFFF])
def test_streamed_headers_have_no_true_size(tmp_path, size, floating):
    data = bytearray(encode_wave(Audio(STEREO.astype(np.float32), 22050), floating))
    data[4:8] = data[40:44] = struct.pack("<I", size)
    (tmp_path / "a").write_bytes(data)
    for source in (tmp_path / "a", f"cat {tmp_path}/a |"):
        np.testing.assert_array_equal(read_audio(source).samples, STEREO)


def test_other_chunks_are_not_audio(tmp_path):
    data, chunk = encode_wave(Audio(STEREO, 22050)), b"LIST\3\0\0\0abc\0"
    (tmp_path / "a").write_bytes(data[:36] + chunk + data[36:] + chunk)
    np.testing.assert_array_equal(read_audio(tmp_path / "a").samples, STEREO)


def test_big_endian_wave(tmp_path):
    soundfile.write(tmp_path / "a.wav", STEREO / 32768, 22050, endian="BIG")
    np.testing.assert_array_equal(read_audio(tmp_path / "a.wav").samples, STEREO)


@pytest.mark.parametrize("container", ["WAV", "FLAC"])
@pytest.mark.parametrize("share", [0, 0.0005, 0.5])
def test_a_truncated_file_is_a_bad_utterance(rng, tmp_path, container, share):
    path = tmp_path / "cut"
    soundfile.write(path, rng.uniform(-1, 1, 20000), 16000, format=container)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(UtteranceError, match="cut"):
        read_audio(path)


def test_missing_failed_and_senseless_audio_are_bad_utterances(tmp_path):
    soundfile.write(tmp_path / "nan.wav", [0, np.nan], 16000, "FLOAT")
    cases = {tmp_path / "none": "No such file", "exit 2 |": "status 2", tmp_path / "nan.wav": "not numbers"}
    for source, message in cases.items():
        with pytest.raises(UtteranceError, match=message):
            read_audio(source)


def test_only_integer_files_clip(tmp_path):
    for floating, expected in ((False, [32767, -32768, 1]), (True, [40000, -40000, 0.75])):
        write_audio(tmp_path / "a.wav", np.array([40000, -40000, 0.75]), 8000, floating)
        assert read_audio(tmp_path / "a.wav").channel(None).tolist() == expected


def test_channels():
    audio = Audio(STEREO, 22050)
    assert audio.loudest_channel() == 1
    for channel, message in ((None, "--channel"), (2, "no channel 2")):
        with pytest.raises(UtteranceError, match=message):
            audio.channel(channel)


def test_archives_of_audio(tmp_path):
    with TableWriter(f"ark,scp:{tmp_path}/a.ark,{tmp_path}/a.scp", WAVE) as writer:
        writer.write("a", Audio(STEREO, 8000))
        writer.write("b", Audio(STEREO[:5], 16000))
    assert [audio.rate for _, audio in read_table(f"ark:{tmp_path}/a.ark", WAVE)] == [8000, 16000]
    np.testing.assert_array_equal(read_audio(read_script(tmp_path / "a.scp")["b"]).samples, STEREO[:5])


@pytest.mark.parametrize(
    ("rate", "hertz"), [(8000, 3000), (22050, 1000), (44100, 7400), (48000, 7400), (700_001, 100)]
)
def test_resampling_keeps_a_tone(rate, hertz):
    found = resample(tone(hertz, rate, rate // 5).astype(np.float32), rate, 16000)
    assert abs(len(found) - 3200) <= 1
    np.testing.assert_allclose(found[200:-200], tone(hertz, 16000, len(found))[200:-200], atol=10)


@pytest.mark.parametrize("shape", [(1,), (7,), (4001,), (900, 2)])
@pytest.mark.parametrize(("up", "down"), [(1, 3), (160, 441), (2, 1), (640, 441), (1, 12)])
def test_resampling_matches_scipy_with_the_same_filter(up, down, shape):
    samples = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    taps = signal.firwin(96 * max(up, down) + 1, 1 / max(up, down), window=("kaiser", 8.0))
    expected = signal.resample_poly(samples, up, down, window=taps)
    np.testing.assert_allclose(resample(samples, 100 * down, 100 * up), expected, atol=1e-6)


def test_resampling_does_not_alias():
    assert np.abs(resample(tone(9000, 48000, 9600).astype(np.float32), 48000, 16000)[200:-200]).max() < 5


def test_the_short_way_through_a_plain_file_agrees_with_the_decoders(tmp_path):
    def outcome(name, data):
        (tmp_path / name).write_bytes(data)
        try:
            audio = read_audio(tmp_path / name)
        except UtteranceError as error:
            return str(error).replace(name, "")
        return audio.rate, audio.samples.tolist()

    data = encode_wave(Audio(tone(300, 8000, 50).astype(np.float32)[:, None], 8000))
    changed = [data[:place] + bytes([byte]) + data[place + 1 :] for place in range(4, 44) for byte in (0, 2)]
    for variant in data, data[:-3], data[:44], data + data, data + b"LIST\0\0\0\0", *changed:
        assert outcome("sound.wav", variant) == outcome("sound.any", variant)
