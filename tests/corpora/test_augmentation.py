import filecmp
from pathlib import Path

import numpy as np
import pytest
import soundfile
from commands import spk
from scipy import signal

from spkadapt import read_data_dir
from spkadapt.corpora import distortions
from spkadapt.frontend.mixing import active_speech_level
from spkadapt.io.audio.recording import read_audio
from spkadapt.io.files.text import read_map

RATE = 16000


@pytest.mark.parametrize(
    "distort",
    [
        distortions.in_room,
        distortions.on_telephone,
        distortions.through_codec,
        distortions.through_microphone,
    ],
)
def test_a_distortion_keeps_length_and_timing(rng, distort):
    band = signal.firwin(201, (400, 3000), pass_zero=False, fs=RATE)
    sound = np.convolve(rng.normal(0, 3000, 9001), band, "same").astype(np.float32)
    for _ in range(10):
        changed = distort(sound, RATE, rng)
        assert changed.shape == sound.shape and changed.dtype == np.float32
        assert abs(signal.correlate(changed, sound).argmax() - 9000) <= 1
        assert np.abs(changed - sound).max() > 1


def test_a_telephone_has_no_high_band(rng):
    frequencies, power = signal.welch(distortions.on_telephone(rng.normal(0, 3000, RATE), RATE, rng), RATE)
    assert power[frequencies > 4800].mean() < 1e-3 * power[(frequencies > 500) & (frequencies < 3000)].mean()


def test_every_background_has_unit_power(rng):
    recorded = [rng.normal(0, 50, 700).astype(np.float32)]
    powers = [distortions.background(3000, RATE, rng, recorded, recorded).var() for _ in range(60)]
    np.testing.assert_allclose(powers, 1, rtol=1e-3)


@pytest.fixture
def noise(studio, rng):
    soundfile.write("noise.wav", rng.normal(0, 0.1, RATE), RATE)


def test_copies_keep_their_words_and_speakers_and_are_reproducible(noise):
    for threads in (1, 2):
        options = f"--copies=3 --non-speech=0.3 --num-threads={threads}"
        spk(f"augment-data {options} data/test_enrol1 noise.wav {threads}")
    assert not filecmp.dircmp("1/wav", "2/wav").diff_files
    originals, conditions = read_data_dir("data/test_enrol1").utterances, read_map("1/utt2condition")
    copies = {utterance.key: utterance for utterance in read_data_dir("1").utterances}
    for original in originals:
        for copy in (copies.pop(f"{original.key}-copy{number}") for number in (1, 2, 3)):
            assert (copy.words, copy.speaker) == (original.words, original.speaker)
            assert Path(copy.clean_audio).samefile(original.audio)
            assert read_audio(copy.audio).seconds == read_audio(original.audio).seconds
    assert copies and all(u.words == [] and "non-speech" in conditions[key] for key, u in copies.items())


def test_noise_has_its_snr(noise):
    others = "--room=0 --microphone=0 --telephone=0 --codec=0 --non-speech=0"
    spk(f"augment-data --noise=1 --snr=15,15 {others} data/test_enrol1 noise.wav noisy")
    for copy in read_data_dir("noisy").utterances:
        mixed, clean = (read_audio(file).channel(0) for file in (copy.audio, copy.clean_audio))
        assert active_speech_level(clean, RATE) - 10 * np.log10((mixed - clean).var()) == pytest.approx(
            15, abs=0.7
        )
