"""Times are those that a player shows, whatever the container's timestamps do."""

import io
from fractions import Fraction

import av
import numpy as np
import pytest

from spkadapt.io.audio.recording import stream_bytes

RATE, SECONDS, STEP = 48000, 12, 960
BEEPS = [1, 5, 9, 11]


def encoded(container, codec, retime=lambda time: time, picture=None):
    """Faint hiss with a beep at each of BEEPS. `retime` gives a packet's new time, or None to drop it."""
    sound = np.random.default_rng(0).normal(0, 30, SECONDS * RATE)
    for second in BEEPS:
        sound[second * RATE :][: RATE // 5] += 10000 * np.sin(np.arange(RATE // 5) / 10)
    with av.open(file := io.BytesIO(), "w", container) as output:
        track, packets = output.add_stream(codec, RATE, layout="mono"), []
        track.bit_rate = track.bit_rate or 64000
        if picture:
            video = output.add_stream("mpeg4", 5, width=16, height=16)
            for number in picture:
                frame = av.VideoFrame.from_ndarray(np.zeros((16, 16, 3), np.uint8))
                frame.pts, frame.time_base = number, Fraction(1, 5)
                packets += video.encode(frame)
            packets += video.encode(None)
        frame = av.AudioFrame.from_ndarray(sound.astype(np.int16)[None], "s16", "mono")
        frame.sample_rate, frame.pts = RATE, 0
        for packet in [*track.encode(frame), *track.encode(None)]:
            if (time := retime(float(packet.pts * packet.time_base))) is not None:
                packet.pts = packet.dts = round(time / packet.time_base)
                packets.append(packet)
        output.mux(sorted(packets, key=lambda packet: packet.dts * packet.time_base))
    return file.getvalue()


def samples_of(data):
    return np.concatenate([block.channel(0) for block in stream_bytes(data, "it")])


def beeps(data):
    loud = np.flatnonzero(np.abs(samples_of(data)) > 5000) / RATE
    return pytest.approx(loud[np.diff(loud, prepend=-1) > 0.5].tolist(), abs=0.06)


CONTAINERS = [("matroska", "libopus"), ("mp4", "aac"), ("mpegts", "mp2")]


@pytest.mark.parametrize(("container", "codec"), CONTAINERS)
def test_sound_that_starts_after_or_before_the_picture(container, codec, caplog):
    assert beeps(encoded(container, codec, lambda time: time + 5, range(80))) == [6, 10, 14, 16]
    assert beeps(encoded(container, codec, picture=range(15, 60))) == BEEPS
    assert not caplog.messages


@pytest.mark.parametrize(("container", "codec"), [*CONTAINERS, ("ogg", "libopus")])
def test_a_gap_is_silence(container, codec, caplog):
    assert beeps(encoded(container, codec, lambda time: None if 2 < time < 7 else time)) == [1, 9, 11]
    assert not caplog.messages


def test_discontinuous_transmission():
    def sparse(time):
        return time if any(-0.1 < time - beep < 0.3 for beep in BEEPS) or round(time * 50) % 20 == 0 else None

    assert beeps(encoded("webm", "libopus", sparse)) == BEEPS


def test_jitter_changes_no_sample():
    def in_bursts(time):
        return time if time < 1 else time + 0.5 * (-time % 0.3)

    plain, jittery = encoded("matroska", "libopus"), encoded("matroska", "libopus", in_bursts)
    np.testing.assert_array_equal(samples_of(jittery), samples_of(plain))
    assert len(samples_of(plain)) == pytest.approx(SECONDS * RATE, abs=STEP)


def test_an_overlap_is_taken_out_of_a_pause():
    data = encoded("matroska", "libopus", lambda time: time - np.clip((time - 4.2) * 0.9, 0, 0.5))
    assert beeps(data) == [1, 4.5, 8.5, 10.5]
    assert np.count_nonzero(np.abs(samples_of(data)) > 5000) == pytest.approx(4 * RATE / 5 * 2 / 3, rel=0.03)


def test_a_broadcast_may_start_late_and_change_its_clock(caplog):
    first, later = (encoded("mpegts", "mp2", lambda time, at=at: time + at) for at in (50000, 70000))
    assert beeps(first + later + first) == [beep + 12 * part for part in range(3) for beep in BEEPS]
    assert "jump" not in caplog.text
    paused = encoded("mpegts", "mp2", lambda time: time + 20 * (time > 3), range(160))
    assert beeps(paused) == [1, 25, 29, 31]


def test_an_absurd_gap_is_closed_with_a_warning(caplog):
    assert beeps(encoded("matroska", "libopus", lambda time: time + 1e7 * (time > 3))) == BEEPS
    assert "jump in its timestamps" in caplog.text


@pytest.mark.parametrize("size", [300, 3000])
@pytest.mark.parametrize(
    ("container", "codec"),
    [
        ("webm", "libopus"),
        ("ogg", "libopus"),
        ("flac", "flac"),
        ("mp3", "mp3"),
        ("mp4", "aac"),
        ("adts", "aac"),
    ],
)
def test_a_hole_is_reported_and_moves_nothing(container, codec, size, caplog):
    data = bytearray(encoded(container, codec))
    whole = beeps(bytes(data)).expected
    data[len(data) // 4 : len(data) // 4 + size] = bytes(size)
    assert beeps(bytes(data)).expected[-2:] == pytest.approx(whole[-2:], abs=0.05)
    assert len(caplog.messages) == 1 and "it is damaged in places;" in caplog.text


def test_a_gap_in_wma_is_damage_unless_there_is_video(caplog):
    assert beeps(encoded("asf", "wmav2", lambda time: time + 5, range(80))).expected[0] > 5.9
    assert not caplog.messages
    samples_of(encoded("asf", "wmav2", lambda time: None if 2 < time < 4 else time))
    assert "it is damaged in places;" in caplog.text
