"""Recordings as encoders, pipes and `cat` leave them."""

import shutil
import struct
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from scipy.signal import correlate

from spkadapt.core.errors import UtteranceError
from spkadapt.io.audio.recording import (
    BLOCK_SECONDS,
    Audio,
    encode_wave,
    read_audio,
    resample,
    stream_audio,
    write_audio,
)
from spkadapt.io.data.datadir import AudioReader, Utterance

RATE, SECONDS = 16000, 6
VIDEO = "-f lavfi -i color=size=32x32:rate=5:duration=6 -shortest"
FILES = {
    "a.mp3": "-ar 44100 -q:a 2",
    "a.m4a": "-ar 44100",
    "alac.m4a": "-c:a alac",
    "a.aac": "",
    "a.webm": "-c:a libopus",
    "a.ogg": "-c:a libvorbis",
    "a.opus": "",
    "a.wma": "-b:a 64k",
    "a.flac": "",
    "a.aiff": "",
    "adpcm.wav": "-c:a adpcm_ms",
    "rf64.wav": "-rf64 always",
    "video.mp4": f"{VIDEO} -c:v mpeg4",
    "video.mkv": f"{VIDEO} -c:v mpeg4 -c:a flac",
    "video.avi": f"{VIDEO} -c:v mpeg4 -c:a mp3",
}
PIPED = {
    "mp3": "-ar 44100 -q:a 2 -f mp3",
    "wav": "-f wav",
    "wav24": "-c:a pcm_s24le -f wav",
    "flac": "-f flac",
    "ogg": "-c:a libvorbis -f ogg",
    "webm": "-c:a libopus -f webm",
    "mp4": "-movflags frag_keyframe+empty_moov -f mp4",
    "au": "-f au",
    "aiff": "-f aiff",
    "caf": "-f caf",
    "ts": "-c:a aac -f mpegts",
}


@pytest.fixture(scope="module")
def sound():
    """A loud start and a quiet rest, so that a length guessed from the first frames is wrong."""
    time = np.arange(RATE * SECONDS) / RATE
    hiss = np.random.default_rng(0).standard_normal(len(time)) * (time < 1)
    return np.rint(6000 * np.sin(2 * np.pi * (200 + 100 * time) * time) + 1000 * hiss).astype(np.float32)


@pytest.fixture
def encode(sound, tmp_path):
    """A function that has ffmpeg write the sound to a file, directly or through a pipe."""
    if not shutil.which("ffmpeg"):
        pytest.skip("ffmpeg is not installed")
    write_audio(tmp_path / "in.wav", sound, RATE)

    def run(name, options, piped=False):
        target = f"- | cat > {name}" if piped else name
        done = subprocess.run(
            f"ffmpeg -nostdin -v error -i in.wav {options} {target}",
            shell=True,
            cwd=tmp_path,
            capture_output=True,
        )
        if b"Unknown encoder" in done.stderr:
            pytest.skip("this ffmpeg lacks the encoder")
        return tmp_path / name

    return run


def assert_holds(path, sound, copies=1):
    """Whole or in blocks, the file has each copy of the sound, and little else."""
    audio, blocks = read_audio(path), list(stream_audio(path))
    np.testing.assert_array_equal(np.concatenate([block.samples for block in blocks]), audio.samples)
    assert {block.seconds for block in blocks[:-1]} == {BLOCK_SECONDS}
    assert audio.seconds == pytest.approx(copies * SECONDS, abs=0.15 * copies)
    for part in np.array_split(resample(audio.channel(0), audio.rate, RATE), copies):
        assert correlate(part, sound).max() / (sound @ sound) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("name", FILES)
def test_what_recorders_write(encode, sound, name, caplog):
    assert_holds(encode(name, FILES[name]), sound)
    assert not caplog.messages


@pytest.mark.parametrize("name", PIPED)
def test_what_was_written_to_a_pipe(encode, sound, name, caplog):
    path = encode("piped", PIPED[name], piped=True)
    assert_holds(path, sound)
    np.testing.assert_array_equal(read_audio(f"cat {path} |").samples, read_audio(path).samples)
    assert not caplog.messages


@pytest.mark.parametrize(
    "name", ["a.mp3", "a.ogg", "a.opus", "a.flac", "a.webm", "a.aac", "a.m4a", "adpcm.wav"]
)
def test_files_joined_with_cat(encode, sound, name, caplog):
    path = encode(name, FILES[name])
    path.write_bytes(path.read_bytes() * 2)
    assert_holds(path, sound, copies=2)
    assert not caplog.messages


@pytest.mark.parametrize("suffix", ["mp3", "ogg", "wav"])
def test_joined_files_of_different_rates_and_channels(encode, sound, suffix):
    first, second = encode(f"1.{suffix}", ""), encode(f"2.{suffix}", "-ar 44100 -af 'pan=stereo|c0=c0|c1=c0'")
    first.write_bytes(first.read_bytes() + second.read_bytes())
    assert_holds(first, sound, copies=2)
    assert (read_audio(first).rate, read_audio(first).samples.shape[1]) == (44100, 2)


@pytest.mark.parametrize("junk", [bytes(700), b"\xff\xfb\x00\x12" * 50])
def test_an_mp3_that_does_not_start_with_a_frame(encode, sound, junk, capfd):
    path = encode("piped", f"-id3v2_version 0 {PIPED['mp3']}", piped=True)
    path.write_bytes(junk + path.read_bytes())
    assert_holds(path, sound)
    assert not capfd.readouterr().err


@pytest.mark.parametrize("size", [0, 1000, 0x7FFFFFFF, 0xFFFFFFFF])
def test_a_wav_header_with_a_wrong_size(sound, tmp_path, size):
    data = bytearray(encode_wave(Audio(sound[:, None], RATE)))
    data[40:44] = struct.pack("<I", size)
    (tmp_path / "a.wav").write_bytes(data)
    np.testing.assert_array_equal(read_audio(tmp_path / "a.wav").channel(0), sound)


@pytest.mark.parametrize("name", FILES)
def test_a_cut_off_file_is_reported(encode, name, caplog):
    path = encode(name, FILES[name])
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 7 // 10 | 1])
    if name.endswith((".m4a", ".mp4")):
        with pytest.raises(UtteranceError, match="cut off, and its index is lost"):
            list(stream_audio(path))
    else:
        assert 0.5 < sum(block.seconds for block in stream_audio(path)) < SECONDS - 0.5
        assert len(caplog.messages) == 1 and f"{name} is cut off" in caplog.text


def test_a_cut_off_wav_is_salvaged_only_without_a_transcript(sound, tmp_path):
    (path := tmp_path / "a.wav").write_bytes(encode_wave(Audio(sound[:, None], RATE))[: 44 + 2 * RATE])
    np.testing.assert_array_equal(AudioReader().read(Utterance("a", "s", str(path))).channel(0), sound[:RATE])
    with pytest.raises(UtteranceError, match="truncated"):
        AudioReader().read(Utterance("a", "s", str(path), ["WORDS"]))


def test_a_video_without_sound_is_refused(encode):
    with pytest.raises(UtteranceError, match="no sound track"):
        read_audio(encode("mute.mp4", f"{VIDEO} -c:v mpeg4 -an"))


def test_a_playlist_is_refused(encode, tmp_path):
    encode("a.mp3", "")
    (tmp_path / "list.mp3").write_text("ffconcat version 1.0\nfile a.mp3\n")
    with pytest.raises(UtteranceError, match="cannot be read as audio"):
        read_audio(tmp_path / "list.mp3")


@pytest.mark.parametrize("suffix", ["wav", "flac", "mp3"])
def test_streaming_needs_no_more_memory_for_a_longer_recording(encode, suffix):
    peaks = []
    for seconds in (100, 400):
        path = encode(f"{seconds}.{suffix}", f"-af apad -t {seconds}")
        next(stream_audio(path))  # Imports the decoder.
        tracemalloc.start()
        assert sum(block.seconds for block in stream_audio(path)) == pytest.approx(seconds, abs=0.1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0] + 1e6


def test_slow_libraries_are_imported_only_when_needed():
    script = (
        "import sys, spkadapt.cli.commands.recognition; print({'av', 'inflect', 'praatio'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
