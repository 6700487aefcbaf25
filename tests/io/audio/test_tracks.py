"""Sound tracks, channels and tags, on any version of PyAV."""

import av
import numpy as np
import pytest

from spkadapt.core.errors import UtteranceError
from spkadapt.io.audio.recording import read_audio, stream_audio, stream_bytes, write_audio

RATE = 48000


def write_tones(path, codec, tracks, layout="mono", tags=()):
    """Each track is a list of pitches, one for each channel."""
    with av.open(str(path), "w") as file:
        streams = [file.add_stream(codec, RATE, layout=layout) for _ in tracks]
        for stream, metadata in zip(streams, tags):
            stream.metadata.update(metadata)
        for stream, pitches in zip(streams, tracks):
            tones = 8000 * np.sin(2 * np.pi * np.outer(np.arange(RATE) / RATE, pitches))
            frame = av.AudioFrame.from_ndarray(tones.astype(np.int16).reshape(1, -1), "s16", layout)
            frame.sample_rate, frame.pts = RATE, 0
            file.mux([*stream.encode(frame), *stream.encode(None)])
    return path


def pitches(audio):
    spectra = np.abs(np.fft.rfft(audio.samples, audio.rate, axis=0))
    return spectra.argmax(axis=0).tolist()


def test_eight_channels(tmp_path):
    tones = [200, 300, 400, 60, 500, 600, 700, 800]
    assert pitches(read_audio(write_tones(tmp_path / "a.m4a", "aac", [tones], "7.1"))) == tones


def test_tags_that_are_not_utf8(tmp_path, caplog):
    path = write_tones(tmp_path / "a.mkv", "flac", [[200], [300]], tags=[{"title": "CafXX"}])
    path.write_bytes(path.read_bytes().replace(b"CafXX", b"Caf\xe9\x1b"))
    assert pitches(read_audio(path)) == [200]
    assert "0 (Caf" in caplog.text and caplog.messages[0].isprintable()


@pytest.mark.parametrize(("suffix", "codec"), [("mkv", "flac"), ("mp4", "aac"), ("ogg", "libopus")])
def test_a_track_is_chosen_by_number(tmp_path, caplog, suffix, codec):
    tags = [{"language": "eng"}, {"language": "fra", "title": "Commentary"}]
    path = write_tones(tmp_path / f"a.{suffix}", codec, [[200], [300]], tags=tags)
    assert [pitches(read_audio(path, track=track)) for track in (0, 1)] == [[200], [300]]
    assert pitches(next(stream_audio(path, track=1))) == [300]
    assert pitches(next(stream_bytes(path.read_bytes(), "bytes", track=1))) == [300]
    assert not caplog.messages
    read_audio(path)
    assert "0 (eng), 1 (fra" in caplog.text and "--track" in caplog.text
    for track in (2, -1):
        with pytest.raises(UtteranceError, match=rf"no sound track {track}; .* 0 \(eng\), 1 \(fra"):
            read_audio(path, track=track)


@pytest.mark.parametrize(
    ("suffix", "codec"),
    [("wav", "pcm_s16le"), ("flac", "flac"), ("aiff", "pcm_s16be"), ("opus", "libopus"), ("mp3", "mp3")],
)
def test_a_plain_file_has_only_track_0(tmp_path, suffix, codec):
    path = write_tones(tmp_path / f"a.{suffix}", codec, [[200]])
    np.testing.assert_array_equal(read_audio(path, track=0).samples, read_audio(path).samples)
    with pytest.raises(UtteranceError, match="no sound track 1; it has only track 0"):
        read_audio(path, track=1)


def test_bytes_give_what_their_file_gives(tmp_path, caplog):
    write_audio(path := tmp_path / "a.wav", np.arange(12000), 1000)
    path.write_bytes(data := path.read_bytes()[:-1000])
    for ours, theirs in zip(stream_bytes(data, "upload"), stream_audio(path), strict=True):
        np.testing.assert_array_equal(ours.samples, theirs.samples)
    assert "upload is cut off" in caplog.text
    with pytest.raises(UtteranceError, match="upload is truncated"):
        list(stream_bytes(data, "upload", salvage=False))
