"""The encoder as a source of features, and its command."""

import numpy as np
import pytest
from commands import refusal, spk, table
from encoders import STAND_IN, WIDTH

from spkadapt.core.errors import InputError
from spkadapt.frontend.sources.encoder import LONGEST_FRAMES, EncoderSource, spectrogram_of, windows
from spkadapt.io.audio.recording import resample, write_audio


@pytest.mark.parametrize("count", [1, LONGEST_FRAMES, LONGEST_FRAMES + 1, 2799, 2800, 2801, 36001])
def test_windows_stand_for_each_frame_once(count):
    frames = np.arange(count)
    np.testing.assert_array_equal(np.concatenate([frames[one][kept] for one, kept in windows(count)]), frames)
    assert all(one.stop - one.start <= LONGEST_FRAMES + 2 and one.start % 2 == 0 for one, _ in windows(count))


def test_a_frame_of_the_encoder_is_centred_between_two_of_kaldis():
    samples = np.zeros(8000, np.float32)
    samples[160 * 20 + 280] = 1000  # Kaldi's frames 20 and 21 are centred 80 samples to either side.
    levels = spectrogram_of(samples).mean(axis=1)
    assert levels.argmax() == 20 and levels[19] == pytest.approx(levels[21], abs=1e-4)


def test_the_command_gives_the_frames_of_mfccs_at_any_level_and_rate(stand_in, tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    sound = np.cumsum(rng.normal(0, 30, 17 * 16000 + 77)).astype(np.float32) % 2000 - 1000
    recordings = {"long": sound, "loud": 8 * sound[:9000], "soft": sound[:9000], "brief": sound[:400]}
    for key, samples in (recordings | {"nothing": sound[:399]}).items():
        write_audio(f"{key}.wav", samples, 16000, True)
    write_audio("fast.wav", resample(sound[:9000], 16000, 48000), 48000, True)
    (tmp_path / "wav.scp").write_text("".join(f"{p.stem} {p.name}\n" for p in sorted(tmp_path.glob("*.wav"))))
    spk("compute-mfcc-feats --allow-downsample=true --max-skipped=1 scp:wav.scp ark:mfcc.ark")
    assert "nothing" in spk(f"compute-encoder-feats {STAND_IN} --max-skipped=1 scp:wav.scp ark:feats.ark").err
    features = table("feats.ark")
    assert {key: part.shape for key, part in features.items()} == {
        key: (len(part), 2 * WIDTH) for key, part in table("mfcc.ark").items()
    }
    np.testing.assert_allclose(features["loud"], features["soft"], atol=0.01)
    assert np.corrcoef(features["fast"].ravel(), features["soft"].ravel())[0, 1] > 0.98


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--blocks=4,3", "must rise"),
        ("--blocks=7", "from 1 to 6"),
        ("--blocks=", "must rise"),
        ("--tuning=english", "needs an encoder"),
        ("--tuning=english --blocks=2", "drop --encoder and --blocks"),
    ],
)
def test_a_wrong_choice_is_refused(options, cause):
    assert cause in refusal(f"fetch-encoder {options}")


@pytest.mark.parametrize(
    "tuning",
    [
        {"1.attend.up": np.zeros((1536, 2))},
        {"5.norm1.gain": np.zeros(512)},
        {"1.norm1.gain": np.full(512, np.nan)},
        {"output": np.zeros((4, 3072))},
        {"hidden": np.zeros((32, 1024)), "hidden.bias": np.zeros(32)},
    ],
)
def test_a_tuning_that_does_not_fit_is_refused(tuning):
    with pytest.raises(InputError):
        EncoderSource(tuning={name: array.astype(np.float32) for name, array in tuning.items()})
