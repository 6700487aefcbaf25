"""Trimming, cutting and band detection, on synthetic speech."""

import numpy as np
import pytest
from scipy.signal import butter, lfilter, sosfilt

from spkadapt import read_data_dir
from spkadapt.core.errors import UtteranceError
from spkadapt.core.tally import Tally
from spkadapt.frontend.activity import has_speech
from spkadapt.frontend.bandwidth import missing_directions, upper_edge
from spkadapt.frontend.mel import mel_features
from spkadapt.frontend.options import FbankOptions, FrameOptions, MfccOptions
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.frontend.segments import LONGEST_SECONDS, read_segments
from spkadapt.frontend.sources.mel import MelSource
from spkadapt.frontend.spectrum import Spectra, frame_count
from spkadapt.frontend.speech import Speech
from spkadapt.io.audio.recording import Audio, read_audio, resample, write_audio
from spkadapt.io.data.datadir import Utterance

OPTIONS = FrameOptions()
SILENCES = {
    "zeros": lambda rng, n: np.zeros(n),
    "an offset": lambda rng, n: np.full(n, 40.0),
    "dither": lambda rng, n: rng.integers(-1, 2, n),
    "hiss": lambda rng, n: rng.normal(0, 300, n),
    "rumble": lambda rng, n: lfilter([1], [1, -0.99], rng.normal(0, 60, n)),
    "hum": lambda rng, n: 500 * np.sign(np.sin(np.arange(n) * 2 * np.pi * 50 / 16000)) + rng.normal(0, 3, n),
}


@pytest.fixture
def sentences(trained):
    return [read_audio(u.audio).channel(0) for u in read_data_dir(trained / "data/test").utterances]


def segments(samples, rate=16000, options=OPTIONS):
    audio = Audio(np.asarray(samples, np.float32)[:, None], rate)
    return list(read_segments(Utterance("a", "s", "a.wav"), audio.blocks(), MelSource(options)))


@pytest.mark.parametrize("zeros", [1, 12345, 200_000])
def test_zeros_around_speech_change_only_the_times(sentences, zeros):
    (plain,), (padded,) = segments(sentences[0]), segments(np.pad(sentences[0], zeros))
    np.testing.assert_array_equal(padded.spectra.power, plain.spectra.power)
    assert np.abs(padded.frames - plain.frames - zeros / 160).max() <= 1
    assert padded.span == range(frame_count(len(sentences[0]) + 2 * zeros, OPTIONS))


@pytest.mark.parametrize("sort", SILENCES)
def test_silence_of_any_sort_is_dropped_and_speech_is_kept(rng, sentences, sort):
    before, between, after = (SILENCES[sort](rng, 48000) for _ in range(3))
    (segment,) = segments(np.concatenate([before, sentences[0], between, sentences[1], after]))
    (first,), (second,) = segments(sentences[0]), segments(sentences[1])
    starts = 300, 600 + len(sentences[0]) // 160
    spoken = np.concatenate([p.frames[p.activity.speech()] + at for p, at in zip((first, second), starts)])
    assert np.isin(spoken, segment.frames).mean() > 0.99
    assert len(segment.frames) < len(first.frames) + len(second.frames) + 100


@pytest.mark.parametrize("sort", SILENCES)
@pytest.mark.parametrize("seconds", [0.05, 3, 50])
def test_silence_alone_holds_no_speech(rng, sort, seconds):
    parts = segments(SILENCES[sort](rng, int(16000 * seconds)))
    assert not any(has_speech(part.activity, part.spectra, OPTIONS, 8.0) for part in parts)


def test_knocks_are_not_speech_but_speech_in_loud_noise_is(rng, sentences):
    knocks = np.convolve(np.arange(48000) % 9000 == 4000, np.exp(-np.arange(900) / 200))[:48000]
    noisy = sentences[0] + rng.normal(0, sentences[0].std(), len(sentences[0]))
    (knocking,), (speaking,) = segments(rng.normal(0, 20, 48000) * (1 + 100 * knocks)), segments(noisy)
    assert [has_speech(p.activity, p.spectra, OPTIONS, 8.0) for p in (knocking, speaking)] == [False, True]


@pytest.mark.parametrize("rate", [16000, 44100])
def test_a_long_recording_is_cut_in_pauses_and_covered_once(sentences, rate):
    samples = np.concatenate(sentences)
    parts = segments(resample(samples, 16000, rate), rate)
    assert len(samples) > 1.5 * LONGEST_SECONDS * 16000 and len(parts) > 3
    assert [frame for part in parts for frame in part.span] == list(range(frame_count(len(samples), OPTIONS)))
    assert [part.is_last for part in parts] == [False] * (len(parts) - 1) + [True]
    assert all(set(part.frames) <= set(part.span) for part in parts) and len({p.key for p in parts}) == len(
        parts
    )
    power = np.convolve(samples**2, np.ones(800) / 800, "same")
    assert max(power[160 * part.span.start] for part in parts[1:]) < np.median(power) / 30


def test_sound_without_a_pause_is_still_cut_and_read_as_it_comes(rng):
    warble = rng.normal(0, 1000, 16000 * 200) * (1.2 + np.sin(np.arange(16000 * 200) / 500))
    blocks, lags = Audio(warble.astype("f4")[:, None], 16000).blocks(), []
    seconds_read = []
    counted = (seconds_read.append(block.seconds) or block for block in blocks)
    for part in read_segments(Utterance("a", "s", "a.wav"), counted, MelSource(OPTIONS)):
        lags.append(sum(seconds_read) - part.span.start / 100)
        assert len(part.frames) <= 2500
    assert len(lags) > 7 and max(lags) <= LONGEST_SECONDS + 5


def test_too_little_audio_is_refused():
    for samples in ([], [0] * 100, [5] * 100):
        with pytest.raises(UtteranceError, match="too few for one frame"):
            segments(samples)


@pytest.mark.parametrize(("through", "rate"), [(8000, 8000), (8000, 16000), (8000, 48000), (11025, 16000)])
def test_a_narrow_band_is_found_at_any_rate(sentences, through, rate):
    for samples in sentences[:6]:
        (segment,) = segments(np.rint(resample(resample(samples, 16000, through), through, rate)), rate)
        assert upper_edge(segment.spectra, OPTIONS, segment.rate) == pytest.approx(through / 2, abs=300)


def test_a_full_band_is_not_taken_for_a_narrow_one_even_if_it_is_dull(sentences):
    for samples in sentences:
        for version in (samples, sosfilt(butter(2, 2000, fs=16000, output="sos"), samples)):
            assert upper_edge(segments(version)[0].spectra, OPTIONS, 16000) is None


@pytest.mark.parametrize(
    "bands",
    [
        MfccOptions(),
        MfccOptions(htk_compat=True),
        MfccOptions(use_energy=False),
        FbankOptions(use_energy=True),
    ],
)
def test_missing_directions_are_how_the_lost_bands_move_the_features(bands):
    power = np.full((2, OPTIONS.num_bins), 1e6, np.float32)
    power[1, 150:] /= 50
    full, narrow = mel_features([Spectra(power, np.zeros(2, "f4"))], OPTIONS, bands, 1.0)[0]
    directions = missing_directions(OPTIONS, bands, 4000, 1.0)
    assert 4 <= directions.shape[1] <= 7
    np.testing.assert_allclose(
        directions @ np.linalg.lstsq(directions, narrow - full)[0], narrow - full, atol=1e-3
    )


def test_training_speech_is_rid_of_digital_silence(sentences, tmp_path):
    features = []
    for name, zeros in (("plain", 0), ("padded", 20000)):
        write_audio(tmp_path / name, np.pad(np.insert(sentences[0], 9000, np.zeros(zeros)), zeros), 16000)
        features.append(
            Speech(FrontEnd(), [Utterance("a", "s", str(tmp_path / name))], Tally()).features()["a"]
        )
    np.testing.assert_array_equal(*features)


def test_a_slam_does_not_hide_quiet_speech(rng, sentences):
    quiet = np.concatenate([sentences[0], sentences[1]]) / 10
    slam = (
        20000 * np.exp(-np.arange(8000) / 3000) * np.convolve(rng.normal(0, 0.3, 8000), np.ones(10), "same")
    )
    (plain,), (slammed,) = segments(quiet), segments(np.append(quiet, slam))
    assert np.isin(plain.frames[plain.activity.speech()], slammed.frames).all()
