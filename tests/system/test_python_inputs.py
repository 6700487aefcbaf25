"""What programs pass to `enrol`, `transcribe` and `align`: audio in memory, and mistakes."""

import io
import shutil
from pathlib import Path

import numpy as np
import pytest

import spkadapt
from spkadapt.io.audio.recording import read_audio, resample


@pytest.fixture
def system(trained):
    return spkadapt.System.load(trained / "system")


@pytest.fixture
def utterance(trained):
    return spkadapt.read_data_dir(trained / "data/test").utterances[0]


FORMS = {
    "floats": lambda x, _: ((x / 32768, 16000), {}),
    "doubles and a keyword": lambda x, _: (x.astype("f8") / 32768, {"rate": 16000}),
    "floats on the scale of integers": lambda x, _: ((x, 16000.0), {}),
    "the rate first": lambda x, _: ((16000, x.astype("i2")), {}),
    "32 bits": lambda x, _: ((x.astype("i4") << 16, np.int64(16000)), {}),
    "unsigned": lambda x, _: (((x + 32768).astype("u2"), 16000), {}),
    "a list": lambda x, _: (x.astype(int).tolist(), {"rate": 16000}),
    "channels last": lambda x, _: ((np.stack([x, x], 1), 16000), {}),
    "channels first": lambda x, _: ((np.stack([x, x]), 16000), {}),
    "bare samples": lambda x, _: (x.astype("<i2").tobytes(), {"rate": 16000}),
    "a file's bytes": lambda _, data: (data, {}),
    "a file's bytes and a rate": lambda _, data: (bytearray(data), {"rate": 16000}),
    "an open file": lambda _, data: (io.BytesIO(data), {}),
}


@pytest.mark.parametrize("form", FORMS)
def test_audio_in_memory_gives_what_its_file_gives(system, utterance, tmp_path, form):
    path = Path(shutil.copy(utterance.audio, tmp_path / f"audio{Path(utterance.audio).suffix}"))
    text = " ".join(utterance.words)

    def given():
        data, options = FORMS[form](read_audio(path).channel(0), path.read_bytes())
        return {"data": data, **options}

    def results(arguments):
        (transcript,) = spkadapt.transcribe(system, times=True, **arguments())
        (alignment,) = spkadapt.align(system, text=text, **arguments())
        profile = spkadapt.enrol(system, text=text, **arguments())["speaker"]
        return transcript.key, transcript.timed, alignment, profile.speech_mean.tolist()

    assert results(given) == results(lambda: {"data": path})


def test_audio_is_taken_at_the_call_and_named(system, utterance):
    samples = resample(read_audio(utterance.audio).channel(0), 16000, 44100)
    with open(utterance.audio, "rb") as file:
        transcripts = spkadapt.transcribe(system, [file, (samples, 44100)])
    samples[:] = 0
    first, second = transcripts
    assert (first.key, second.key) == (Path(utterance.audio).stem, "audio")
    assert first.words and first.words == second.words
    keys = [one.key for one in spkadapt.transcribe(system, [samples, samples], rate=44100)]
    assert keys == ["audio-1", "audio-2"]


SILENCE = np.zeros(8000)
MISTAKES = [
    ({"system": "nowhere"}, "not a system directory"),
    ({"data": "nowhere.wav"}, "no such file"),
    ({"data": []}, "no audio is given"),
    ({"data": None}, "not NoneType"),
    ({"data": SILENCE}, "needs its sample rate"),
    ({"data": (SILENCE, 16)}, "whole number from 1000"),
    ({"data": (SILENCE, 16000), "rate": 8000}, "but rate=8000"),
    ({"data": (SILENCE + np.nan, 16000)}, "not numbers"),
    ({"data": (SILENCE[:0], 16000)}, "holds no samples"),
    ({"data": (SILENCE.reshape(20, 20, 20), 16000)}, "has the shape"),
    ({"data": (SILENCE.astype(complex), 16000)}, "integers or floats"),
    ({"data": ["a.wav", b"RIFF"]}, "not both"),
    ({"data": b""}, "is empty"),
    ({"data": io.StringIO("RIFF")}, "open it with 'rb'"),
    ({"rate": 16000}, "a file tells its own"),
    ({"profiles": "nowhere.profiles"}, "nowhere.profiles"),
    ({"profiles": {"speaker": 1}}, "dictionary of Profile"),
    ({"method": "nonsense"}, "nonsense"),
    ({"channel": -1}, "counted from 0"),
    ({"track": "French"}, "counted from 0"),
    ({"threads": "2"}, "whole number"),
]


@pytest.mark.parametrize(("job", "usual"), [("transcribe", {}), ("align", {"text": "PACK"})])
@pytest.mark.parametrize(("mistake", "cause"), MISTAKES)
def test_a_mistake_is_refused_at_the_call(system, utterance, job, usual, mistake, cause):
    with pytest.raises(spkadapt.InputError, match=cause):
        getattr(spkadapt, job)(**{"system": system, "data": utterance.audio} | usual | mistake)


def test_a_tally_learns_of_a_missing_file_instead(system):
    tally = spkadapt.Tally()
    assert not list(spkadapt.transcribe(system, "nowhere.wav", tally=tally))
    assert list(tally.skipped) == ["nowhere"]


@pytest.mark.parametrize("enrolled_by_name", [False, True])
def test_a_name_with_a_space_finds_its_profile(system, utterance, tmp_path, caplog, enrolled_by_name):
    for name in ("John Smith", "Jane Roe"):
        (tmp_path / "people" / name).mkdir(parents=True)
        shutil.copy(utterance.audio, tmp_path / "people" / name)
    profiles = spkadapt.enrol(system, tmp_path / "people")
    if enrolled_by_name:
        profiles = {name.replace("_", " "): profile for name, profile in profiles.items()}
    for source, speaker in ((utterance.audio, "John Smith"), (tmp_path / "people/John Smith", None)):
        (transcript,) = spkadapt.transcribe(system, source, profiles, speaker=speaker)
        assert transcript.words and "no profile" not in caplog.text
