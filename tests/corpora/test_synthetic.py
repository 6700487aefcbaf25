from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import welch

from spkadapt.corpora import synthetic
from spkadapt.corpora.synthesiser import speak
from spkadapt.corpora.task import PHONES_OF
from spkadapt.corpora.voices import draw_voice
from spkadapt.graph.lexicon import read_lexicon
from spkadapt.io.audio.recording import read_audio
from spkadapt.io.data.datadir import read_data_dir

SMALL = synthetic.SyntheticOptions(train_speakers=3, train_utterances=2, test_speakers=2, test_utterances=1)


def sound(out):
    return [path.read_bytes() for path in sorted(out.rglob("*.wav"))]


def test_sets_and_audio(tmp_path):
    sets = {name: read_data_dir(tmp_path / name) for name in synthetic.prepare(tmp_path, SMALL)}
    sizes = {name: len(data.utterances) for name, data in sets.items()}
    assert sizes == {"train": 6, "test": 2, "test_enrol1": 2, "test_enrol5": 10}
    assert not sets["test"].transcripts().keys() & sets["test_enrol5"].transcripts().keys()
    assert not sets["test"].by_speaker().keys() & sets["train"].by_speaker().keys()
    assert list(sets["train"].facts["spk2gender"].values()) == ["f", "m", "f"]
    known = {entry.word for entry in read_lexicon(tmp_path / "lexicon.txt")}
    for utterance in sets["test_enrol5"].utterances:
        audio = read_audio(utterance.audio)
        assert 2 < audio.seconds < 4.5
        assert 10 * audio.samples[:1600].std() < audio.samples.std()
        assert np.abs(audio.samples).max() < 32767
        assert set(utterance.words) <= known


def test_only_the_seed_changes_the_sound(tmp_path):
    synthetic.prepare(tmp_path / "a", SMALL)
    synthetic.prepare(tmp_path / "b", SMALL, threads=2)
    synthetic.prepare(tmp_path / "c", replace(SMALL, seed=1))
    assert sound(tmp_path / "a") == sound(tmp_path / "b")
    assert not set(sound(tmp_path / "a")) & set(sound(tmp_path / "c"))


@pytest.mark.parametrize("scale", [1.0, 1.3])
def test_formants_follow_the_vocal_tract(rng, scale):
    voice = replace(draw_voice(rng, 1), scale=scale, pitch=100, tilt=0)
    hertz, power = welch(speak([("EH",) * 30], voice, rng), 16000, nperseg=160, nfft=1024)
    for formant in scale * np.array(voice.vowels["EH"][:2]):
        near = np.abs(np.log(np.maximum(hertz, 1) / formant)) < 0.18
        assert hertz[near][power[near].argmax()] == pytest.approx(formant, rel=0.06)


@pytest.mark.parametrize("pitch", [110, 240])
def test_pitch(rng, pitch):
    samples = speak([("AA",) * 20], replace(draw_voice(rng, 1), pitch=pitch), rng)
    frames = samples[8000:24000].reshape(20, 800)
    correlations = np.fft.irfft(np.abs(np.fft.rfft(frames, 1600)) ** 2)[:, 40:200]
    assert 16000 / np.median(40 + correlations.argmax(axis=1)) == pytest.approx(pitch, rel=0.15)


def test_every_word_can_be_spoken(rng):
    samples = speak(list(PHONES_OF.values()), draw_voice(rng, 0), rng)
    assert np.isfinite(samples).all()
    assert len(samples) > 0.15 * 16000 * len(PHONES_OF)
