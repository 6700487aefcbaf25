"""Two real voices, on two channels and in one stream, through the packaged system."""

import numpy as np
import pytest

import spkadapt
from spkadapt.io.audio.recording import read_audio, resample

RATE = 16000
HIS, HERS = "you will take them from my private treasure", "how did her mother ever let her go"


@pytest.fixture
def voices(english, shared):
    folder = shared / "corpora/librispeech/audio"
    clips = map(read_audio, [folder / "7127/7127-75946-0011.opus", folder / "237/237-126133-0020.opus"])
    return [resample(clip.channel(0), clip.rate, RATE) / 32768 for clip in clips]


def streamed(samples, **options):
    listener = spkadapt.Listener("english", rate=RATE, **options)
    return [" ".join(result.words) for result in listener.feed(samples) + listener.finish()]


def test_an_array_with_a_speaker_on_each_channel(voices):
    his, hers = voices
    call = np.column_stack([np.pad(hers / 10, (len(his), 0)), np.pad(his, (0, len(hers)))])
    (transcript,) = spkadapt.transcribe("english", (call, RATE))
    assert " ".join(transcript.words) == f"{HIS} {HERS}"


def test_a_stream_adapted_to_one_voice_still_recognises_another(voices):
    his, hers = voices
    assert streamed(np.concatenate([his, np.zeros(RATE), hers])) == [HIS, HERS]


def test_a_quiet_voice_that_answers_without_a_pause(voices):
    his, hers = voices
    assert streamed(np.concatenate([hers / 30, his]), pause=2) == [f"{HERS} {HIS}"]
