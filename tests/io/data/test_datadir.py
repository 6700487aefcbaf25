import gzip
from dataclasses import replace

import numpy as np
import pytest

from spkadapt.core.errors import InputError, UtteranceError
from spkadapt.io.audio.recording import Audio, encode_wave
from spkadapt.io.data.datadir import (
    AudioReader,
    DataDir,
    Utterance,
    data_from_files,
    read_data_dir,
    write_data_dir,
)
from spkadapt.io.files.processes import NO_COMMANDS

SAMPLES = np.column_stack([np.arange(8000), -np.arange(8000)])


@pytest.fixture
def load(tmp_path):
    """Reads a data directory of the given files, beside one second of stereo in 'my é.wav'."""
    directory, wave = tmp_path / "data", encode_wave(Audio(SAMPLES, 8000))
    directory.mkdir()
    (tmp_path / "my é.wav").write_bytes(wave)
    (tmp_path / "a.gz").write_bytes(gzip.compress(wave))
    (tmp_path / "a.ark").write_bytes(b"r " + wave + b"s " + wave)

    def read(script="r my é.wav", **files):
        for name, text in {"wav.scp": script, **files}.items():
            (directory / name).write_text(text.format(tmp_path), "utf-8")
        return read_data_dir(directory)

    return read


@pytest.mark.parametrize(
    "entry",
    [
        "{}/my é.wav",
        "my é.wav \r",
        "../my é.wav",
        '"{}/my é.wav"',
        "cat '{}/my é.wav' |",
        "gzip -dc < {}/a.gz | cat|  ",
        "{}/a.gz",
        "{}/a.ark:2",
        "a.ark:2",
    ],
)
def test_every_kind_of_entry(load, entry):
    (utterance,) = load(f"r\t{entry}\n").utterances
    assert (utterance.key, utterance.speaker, utterance.words) == ("r", "r", None)
    np.testing.assert_array_equal(AudioReader().read(utterance).samples, SAMPLES)


@pytest.mark.parametrize(
    "entry", ["touch {}/ran |", '"touch {}/ran |"', "touch {}/ran |/", "touch {}/ran |/x/.."]
)
def test_no_entry_runs_when_commands_are_off(load, tmp_path, monkeypatch, entry):
    monkeypatch.setenv(NO_COMMANDS, "1")
    with pytest.raises(InputError):
        AudioReader().read(load("r x;" + entry).utterances[0])
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ("0.25 0.5", SAMPLES[2000:4000]),
        ("2.5e-1 -1", SAMPLES[2000:]),
        ("0 -1.0", SAMPLES),
        (".5 1.4", SAMPLES[4000:]),
        ("0 1 1", SAMPLES[:, 1:]),
    ],
)
def test_segments(load, times, expected):
    (utterance,) = load(segments=f"u r {times}").utterances
    np.testing.assert_array_equal(AudioReader().read(utterance).samples, expected)


@pytest.mark.parametrize("times", ["0 1.6", "1.1 1.2", "0 1 2"])
def test_a_segment_outside_its_recording_is_a_bad_utterance(load, times):
    (utterance,) = load(segments=f"u r {times}").utterances
    with pytest.raises(UtteranceError):
        AudioReader().read(utterance)


@pytest.mark.parametrize("times", ["0.5 0.5", "0.5 0.25", "-0.1 0.5"])
def test_a_senseless_segment_spoils_only_itself(load, times):
    bad, good = load(segments=f"u r {times}\nv r 0 1").utterances
    assert AudioReader().read(good).seconds == 1
    with pytest.raises(UtteranceError, match="cannot run from"):
        AudioReader().read(bad)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"segments": "u r 0,5 1"}, "line 1.*with a point"),
        ({"segments": "u r 0"}, "line 1: expected"),
        ({"segments": "u other 0 1"}, "'other' is not in wav.scp"),
        ({"utt2spk": "other s"}, "'r' has no speaker"),
        ({"script": "r"}, "no file name"),
        ({"script": ""}, "no utterances"),
    ],
)
def test_inconsistent_directories(load, files, message):
    with pytest.raises(InputError, match=message):
        load(**files)


def test_unsorted_files_spk2utt_and_empty_transcripts(load):
    data = load("c x\na x\nb x", spk2utt="t a\ns c b", text="b\nc HI")
    assert [(u.key, u.speaker, u.words) for u in data.utterances] == [
        ("a", "t", None),
        ("b", "s", []),
        ("c", "s", ["HI"]),
    ]
    assert [[u.key for u in data.shard(index, 2).utterances] for index in (0, 1)] == [["b", "c"], ["a"]]


@pytest.mark.parametrize("segmented", [False, True])
def test_round_trip(tmp_path, segmented):
    first, second = (
        Utterance("a", "s", "/x y.wav", ["É"], noise_audio="/n.wav"),
        Utterance("b", "t", "cat z |", []),
    )
    if segmented:
        first, second = replace(first, start=0.5, channel=1), replace(first, key="b", speaker="t", end=0.25)
    data = DataDir([first, second], {"spk2gender": {"s": "f", "t": "m"}})
    write_data_dir(tmp_path, data)
    assert read_data_dir(tmp_path) == data


def test_files_become_utterances():
    assert [u.key for u in data_from_files(["x/my take.wav", "-"], "me").utterances] == ["my_take", "stdin"]
    for paths, message in ((["x/a.wav", "x/a.wav"], "given twice"), (["ls |"], "not an audio file")):
        with pytest.raises(InputError, match=message):
            data_from_files(paths, "me")
