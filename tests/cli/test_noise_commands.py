"""Commands that add noise, and that process spectra and audio."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from commands import attempt, refusal, spk, table, write_table

from spkadapt.cli.framework import catalogue
from spkadapt.frontend.mixing import active_speech_level
from spkadapt.io.audio.recording import WAVE, Audio, encode_wave, read_audio, write_audio
from spkadapt.io.data.datadir import read_data_dir
from spkadapt.io.files.text import read_map, write_map

SPEAKERS = {"ann": 3000, "bob": 30000, "cy": 40}  # Bob's mixtures would clip, and Cy's noise is faint.


@pytest.fixture(autouse=True)
def files(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("data", "noises"):
        Path(folder).mkdir()
    time, keys = np.arange(16000) / 16000, [f"{name}-{number}" for name in SPEAKERS for number in (1, 2)]
    for key in keys:
        voice = np.sin(2 * np.pi * rng.uniform(200, 400) * time) * np.maximum(np.sin(12 * time - 2), 0)
        write_audio(f"data/{key}.wav", SPEAKERS[key[:-2]] * voice + rng.normal(0, 1, 16000), 16000)
    write_map("data/wav.scp", {key: f"data/{key}.wav" for key in keys})
    write_map("data/utt2spk", {key: key[:-2] for key in keys})
    write_map("data/text", {key: f"I AM {key}" for key in keys})
    write_map("data/spk2gender", {"ann": "f", "bob": "m"})
    write_audio("noises/hiss.wav", rng.normal(0, 1000, 64000), 16000)
    write_audio("noises/rumble.wav", np.convolve(rng.normal(0, 100, 4000), np.ones(20)), 8000)
    spk("compute-power-spectra scp:data/wav.scp ark:power.ark")


def samples(path):
    return read_audio(path).channel(0).astype(np.float64)


@pytest.mark.parametrize("options", ["--snr=5,15", "--snr=0 --p341", "--snr=30 --noise-per=utterance"])
def test_the_written_audio_has_the_recorded_snr(options):
    spk(f"add-noise {options} --keep-parallel data noises out")
    snrs = read_map("out/utt2snr")
    for utterance in read_data_dir("out").utterances:
        noisy, clean, noise = map(samples, (utterance.audio, utterance.clean_audio, utterance.noise_audio))
        assert np.abs(noisy - clean - noise).max() <= 1
        achieved = active_speech_level(clean, 16000) - 10 * np.log10(np.mean((noisy - clean) ** 2))
        assert achieved == pytest.approx(float(snrs[utterance.key]), abs=0.2)
        assert utterance.words == ["I", "AM", utterance.key] and utterance.speaker == utterance.key[:-2]
    assert len(set(snrs.values())) == (6 if "," in options else 1)


def test_offsets_point_into_the_chosen_part_of_the_recording():
    spk("add-noise --part=0.5,1 --keep-parallel data noises/hiss.wav out")
    for key, offset in read_map("out/utt2offset").items():
        stretch = samples("noises/hiss.wav")[round(float(offset) * 16000) :][:16000]
        assert float(offset) >= 2 and np.corrcoef(stretch, samples(f"out/noise/{key}.wav"))[0, 1] > 0.99


def test_only_the_seed_changes_the_audio():
    for name, options in {"a": "", "b": "--num-threads=2", "c": "--seed=1"}.items():
        spk(f"add-noise --snr=5,15 {options} data noises {name}")
    a, b, c = ([path.read_bytes() for path in sorted(Path(name, "wav").iterdir())] for name in "abc")
    assert a == b and not set(a) & set(c)


def test_multi_noise_copies_are_speakers_with_one_noise_each():
    spk("add-noise --copies=2 --include-clean --keep-parallel data noises out")
    data, noises = read_data_dir("out"), read_map("out/utt2noise")
    heard = {speaker: {noises[u.key] for u in own} for speaker, own in data.by_speaker().items()}
    for name in SPEAKERS:
        own = [heard[f"{copy}-{name}"] for copy in ("clean", "noisy1", "noisy2")]
        assert sorted(map(sorted, own)) == [["clean"], ["hiss"], ["rumble"]]
    assert len(data.utterances) == 18 and data.facts["spk2gender"]["noisy2-bob"] == "m"
    assert data.utterances[0].audio == data.utterances[0].clean_audio == str(Path("data/ann-1.wav").resolve())


def test_segments_are_cut_and_silence_is_skipped():
    write_audio("data/cy-1.wav", np.zeros(16000), 16000)
    write_map("data/segments", {key: f"{key} 0.1 0.6" for key in read_map("data/utt2spk")})
    outcome = attempt("add-noise --keep-parallel --max-skipped=1 data noises out")
    assert outcome.status == 0 and "skipping cy-1: the audio is digital silence" in outcome.err
    first = read_data_dir("out").utterances[0]
    np.testing.assert_array_equal(samples(first.clean_audio), samples("data/ann-1.wav")[1600:9600])


def test_pairing_recovers_the_noise_and_the_gain(rng):
    spk("add-noise --snr=0 --keep-parallel data noises/hiss.wav mixed")
    write_audio("mixed/wav/cy-2.wav", rng.normal(0, 50, 16000), 16000)  # As if from another microphone.
    spk("pair-noisy-data mixed data paired")
    *pairs, other = zip(read_data_dir("paired").utterances, read_data_dir("mixed").utterances)
    for found, truth in pairs:
        error = samples(found.noise_audio) - samples(truth.noise_audio)
        assert error.std() < 0.03 * samples(truth.noise_audio).std()
    assert other[0].clean_audio and not other[0].noise_audio
    assert "agree in their first 2" in refusal("pair-noisy-data --key-length=2 mixed data paired")
    write_audio("mixed/wav/ann-1.wav", np.ones(100), 16000)
    assert "skipping ann-1: it has 100 samples" in attempt("pair-noisy-data mixed data paired").err


@pytest.mark.parametrize(
    "options",
    [
        "--denoise=pheq --pheq-target=target",
        "--denoise=heq --pheq-target=target",
        "--denoise=mmse --tracker=rangachari",
    ],
)
def test_the_stages_give_what_the_feature_command_does(options):
    spk("pheq-train ark:power.ark target")
    spk(f"denoise-spectra {options} ark:power.ark ark:clean.ark")
    spk("spectra-to-mfcc --use-energy=false ark:clean.ark ark:staged.ark")
    spk(f"compute-mfcc-feats --use-energy=false {options} scp:data/wav.scp ark:whole.ark")
    spk("compute-mfcc-feats --use-energy=false scp:data/wav.scp ark:plain.ark")
    staged, whole, plain = (table(f"{name}.ark")["ann-1"] for name in ("staged", "whole", "plain"))
    np.testing.assert_allclose(staged, whole, atol=1e-3)
    assert np.abs(whole - plain).max() > 1


def test_a_target_comes_from_audio_or_from_spectra_alike():
    spk("pheq-train ark:power.ark first")
    spk("pheq-train data second")
    assert Path("first").read_bytes() == Path("second").read_bytes()


def test_noise_tracked_apart_can_be_handed_over():
    spk("track-noise --tracker=rangachari ark:power.ark ark:noise.ark")
    spk("denoise-spectra --denoise=ss --tracker=oracle --noise=ark:noise.ark ark:power.ark ark:apart.ark")
    spk("denoise-spectra --denoise=ss --tracker=rangachari ark:power.ark ark:together.ark")
    assert (
        Path("apart.ark").read_bytes() == Path("together.ark").read_bytes() != Path("power.ark").read_bytes()
    )


def test_audio_is_enhanced_in_tables_and_channel_by_channel():
    spk("add-noise --snr=5 data noises/hiss.wav out")
    spk("enhance-audio scp:out/wav.scp ark:enhanced.ark")
    clean, noisy, enhanced = (
        samples("data/ann-1.wav"),
        samples("out/wav/ann-1.wav"),
        table("enhanced.ark", WAVE)["ann-1"],
    )
    assert np.std(enhanced.channel(0) - clean) < 0.6 * np.std(noisy - clean)
    Path("stereo.wav").write_bytes(
        encode_wave(Audio(np.column_stack([0 * noisy, noisy]).astype("f4"), 16000))
    )
    spk("enhance-audio stereo.wav both.wav")
    np.testing.assert_array_equal(read_audio("both.wav").samples, enhanced.samples * [0, 1])


@pytest.mark.parametrize(
    "name", ["add-noise", "pheq-train", "track-noise", "denoise-spectra", "enhance-audio"]
)
def test_examples(name):
    assert "skipped 0" in spk(catalogue.load(name).example.removeprefix("spkadapt")).err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("add-noise --snr=15,5 data noises out", "rising range"),
        ("add-noise --snr= data noises out", "--snr takes one value"),
        ("add-noise --part=0.5 data noises out", "two rising fractions"),
        ("add-noise data missing.wav out", "the noise is unusable"),
        ("add-noise data data/text out", "the noise is unusable"),
        ("add-noise data silent.wav out", "digital silence"),
        ("add-noise data empty out", "holds no noise recordings"),
        ("add-noise data noises hiss.wav out", "'hiss' is taken twice"),
        ("add-noise data noises data", "which is an input"),
        ("denoise-spectra ark:power.ark ark:out", "goes with --pheq-target"),
        ("denoise-spectra --pheq-target=power.ark ark:power.ark ark:out", "pheq-target"),
        (
            "denoise-spectra --denoise=ss --tracker=oracle ark:power.ark ark:out",
            "--noise and --tracker=oracle",
        ),
        ("track-noise ark:logs.ark ark:out", "are they logarithms"),
        ("pheq-train ark:few.ark out", "at least 50 frames"),
        ("enhance-audio --denoise=pheq data/ann-1.wav out", "can write audio"),
        ("enhance-audio --tracker=oracle data/ann-1.wav out", "spectra and features only"),
    ],
)
def test_bad_input_is_explained_and_writes_nothing(line, cause):
    write_audio("silent.wav", np.zeros(100), 16000)
    Path("empty").mkdir()
    shutil.copy("noises/hiss.wav", ".")
    write_table("logs.ark", {"a": -np.ones((9, 20), "f4")})
    write_table("few.ark", {"a": np.ones((9, 20), "f4")})
    assert cause in refusal(line)
    assert not Path("out").exists()
