"""The pitch tracker and its features, against literal versions, a planted F0 and Kaldi's programs."""

import math
import os
import subprocess

import numpy as np
import pytest
import stock
from commands import refusal, spk, table, write_table

from spkadapt.frontend.options import FrameOptions
from spkadapt.frontend.pitch import PitchOptions, track_pitch
from spkadapt.frontend.pitch_features import PitchFeatureOptions, pitch_features
from spkadapt.io.audio.recording import write_audio


def voice(rng, seconds=1.2, rate=16000):
    """Harmonics of a gliding F0, with a gap of faint noise. Also returns each sample's F0 and voicing."""
    time = np.arange(round(seconds * rate)) / rate
    hertz = 170 + 60 * np.sin(4 * time)
    phase, voiced = 2 * np.pi * np.cumsum(hertz) / rate, abs(time % 1.2 - 0.6) > 0.1
    harmonics = sum(np.sin(number * phase) / number for number in range(1, 8))
    return np.rint(3000 * harmonics * voiced + rng.normal(0, 60, len(time))).astype("f4"), hertz, voiced


def filter_at(time, cutoff, zeros):
    if abs(time) >= zeros / (2 * cutoff):
        return 0.0
    sinc = math.sin(2 * math.pi * cutoff * time) / (math.pi * time) if time else 2 * cutoff
    return sinc * (1 + math.cos(2 * math.pi * cutoff / zeros * time)) / 2


def literal_lattice(samples, rate, snip_edges, max_f0):
    """The lags, and each frame's cost and NCCF at each, by the paper at Kaldi's defaults."""
    signal = []
    for place in range(math.ceil(len(samples) * 4000 / rate)):
        middle = place * rate // 4000
        near = range(max(middle - rate // 1000, 0), min(middle + rate // 1000, len(samples)))
        signal.append(
            sum(float(samples[n]) * filter_at(n / rate - place / 4000, 1000, 1) for n in near) / rate
        )
    whole = range(math.ceil(4000 / max_f0 - 2.5), 83)
    lags = np.array([lag for step in range(999) if (lag := 1.005**step / max_f0) <= 1 / 50])
    weights = np.array([[filter_at(lag - n / 4000, 2000, 5) / 4000 for n in whole] for lag in lags])
    ballast, padded = 7000 * (100 * np.var(signal)) ** 2, np.pad(signal, 200)
    costs, voicings = [], []
    for frame in range((len(signal) - 100) // 40 + 1 if snip_edges else int(len(signal) / 40 + 0.5)):
        window = padded[200 + 40 * frame + (0 if snip_edges else 20 - 91) :][:182]
        window = window - window[:100].mean()
        first, others = window[:100], [window[lag : lag + 100] for lag in whole]
        products = np.array([first @ other for other in others])
        norms = np.array([(first @ first) * (other @ other) for other in others])
        costs.append(1 - weights @ (products / np.sqrt(norms + ballast)) * (1 - 10 * lags))
        voicings.append(weights @ (products / np.sqrt(norms)))
    return lags, np.array(costs), np.array(voicings)


def assert_same_track(ours, expected):
    """Rounding chooses between neighbouring lags where the signal says nothing."""
    assert ours.shape == expected.shape
    np.testing.assert_allclose(ours[:, 1], expected[:, 1], rtol=0.011)
    same = np.isclose(ours[:, 1], expected[:, 1], rtol=1e-4)
    assert same.mean() > 0.9
    np.testing.assert_allclose(ours[same, 0], expected[same, 0], atol=2e-4)


@pytest.mark.parametrize(("rate", "snip_edges", "max_f0"), [(16000, True, 400), (11025, False, 800)])
def test_the_track_is_the_best_path_of_the_literal_lattice(rng, rate, snip_edges, max_f0):
    samples, frames = voice(rng, 0.9, rate)[0], FrameOptions(sample_frequency=rate, snip_edges=snip_edges)
    ours = track_pitch(samples, frames, PitchOptions(max_f0=max_f0))
    lags, costs, voicings = literal_lattice(samples, rate, snip_edges, max_f0)
    moves, totals = 0.1 * np.log(lags[:, None] / lags) ** 2, np.zeros(len(lags))
    for frame in costs:
        totals = (totals + moves).min(axis=1) + frame
    path, times = abs(ours[:, 1:] * lags - 1).argmin(axis=1), np.arange(len(costs))
    assert costs[times, path].sum() + moves[path[:-1], path[1:]].sum() == pytest.approx(
        totals.min(), abs=2e-5
    )
    np.testing.assert_allclose(ours, np.column_stack([voicings[times, path], 1 / lags[path]]), atol=1e-3)


def test_a_planted_pitch_is_found_across_blocks_of_frames(rng):
    samples, hertz, voiced = voice(rng, 7)
    nccf, tracked = track_pitch(samples, FrameOptions(), PitchOptions()).T
    middles = 160 * np.arange(len(nccf)) + 250
    around = voiced.take(middles[:, None] + [-400, 400], mode="clip")
    np.testing.assert_allclose(tracked[around.all(axis=1)], hertz[middles][around.all(axis=1)], rtol=0.02)
    assert np.median(nccf[around.all(axis=1)]) > 0.95 and np.median(nccf[~around.any(axis=1)]) < 0.3


@pytest.mark.parametrize("level", [0, 1000])
def test_digital_silence_and_a_constant_give_finite_features(level):
    track = track_pitch(np.full(4000, level, "f4"), FrameOptions(), PitchOptions())
    assert np.isfinite(pitch_features(track, PitchFeatureOptions())).all() and len(track) == 23


def test_the_features_are_the_literal_ones(rng):
    track = np.column_stack([rng.uniform(-1.02, 1.02, 60), rng.uniform(80, 300, 60)])
    nccf, logs, rows = np.clip(track[:, 0], -1, 1), np.log(track[:, 1]), []
    n = abs(nccf)
    odds = np.exp(
        -5.2 + 5.4 * np.exp(7.5 * (n - 1)) + 4.8 * n - 2 * np.exp(-10 * n) + 4.2 * np.exp(20 * (n - 1))
    )
    for t in [0, 0, *range(60)]:
        near = slice(max(t - 20, 0), t + 6)
        mean = np.average(logs[near], weights=(odds / (1 + odds))[near])
        slope = sum(step * logs[min(max(t + step, 0), 59)] for step in range(-2, 3)) / 10
        rows.append([2 * ((1.0001 - nccf[t]) ** 0.15 - 1) + 0.5, 2 * (logs[t] - mean), 10 * slope, logs[t]])
    chosen = {"normalization_left_context": 20, "normalization_right_context": 5, "add_raw_log_pitch": True}
    options = PitchFeatureOptions(pov_offset=0.5, delay=2, delta_pitch_noise_stddev=0, **chosen)
    np.testing.assert_allclose(pitch_features(track, options), rows, atol=1e-5)


def test_the_noise_of_delta_pitch_is_seeded():
    level = np.tile([0.9, 100], (4000, 1))
    first, again, other = (pitch_features(level, PitchFeatureOptions(), seed)[:, 2] for seed in (0, 0, 1))
    assert first.std() == pytest.approx(10 * 0.005, rel=0.05)
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@pytest.fixture
def recordings(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    samples = {"long": voice(rng, 6.013)[0] * np.linspace(0.2, 1, 96208), "short": voice(rng, 0.777)[0]}
    for key, sound in samples.items():
        write_audio(f"{key}.wav", sound, 16000)
    (tmp_path / "wav.scp").write_text("long long.wav\nshort short.wav\n")


def test_one_step_is_the_two_in_a_row(recordings):
    spk("compute-kaldi-pitch-feats --max-f0=500 scp:wav.scp ark:track")
    spk("process-kaldi-pitch-feats --srand=3 ark:track ark:two")
    spk("compute-and-process-kaldi-pitch-feats --max-f0=500 --srand=3 scp:wav.scp ark:one")
    assert table("one")["short"].shape == (76, 3)
    np.testing.assert_array_equal(table("one")["long"], table("two")["long"])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("compute-kaldi-pitch-feats --min-f0=500 scp:wav.scp", "--min-f0 must be below"),
        ("compute-kaldi-pitch-feats --max-f0=3000 scp:wav.scp", "needs a higher --resample-frequency"),
        ("compute-kaldi-pitch-feats --lowpass-cutoff=3000 scp:wav.scp", "twice --lowpass-cutoff"),
        ("compute-kaldi-pitch-feats --simulate-first-pass-online scp:wav.scp", "only false"),
        ("process-kaldi-pitch-feats ark:cepstra", "2 columns"),
    ],
)
def test_bad_input_is_named(recordings, line, cause):
    write_table("cepstra", {"a": np.ones((5, 13), "f4")})
    assert cause in refusal(f"{line} ark:out")


def test_a_bad_utterance_is_skipped(recordings):
    write_audio("short.wav", np.ones(300), 16000)
    assert "too few for one frame" in spk("compute-kaldi-pitch-feats --max-skipped=1 scp:wav.scp ark:out").err
    write_table("tracks", table("out") | {"zeros": np.zeros((5, 2), "f4")})
    assert "not F0" in spk("process-kaldi-pitch-feats --max-skipped=1 ark:tracks ark:out").err
    assert list(table("out")) == ["long"]


def both(line):
    """The tables that ours and Kaldi's program write."""
    if not (path := stock.kaldi_path()):
        pytest.skip("KALDI_ROOT names no built Kaldi")
    spk(f"{line} ark:ours")
    subprocess.run(
        [*line.split(), "ark:theirs"], env=os.environ | {"PATH": path}, check=True, capture_output=True
    )
    return zip(table("ours").values(), table("theirs").values(), strict=True)


@pytest.mark.parametrize(
    "options",
    [
        "",
        "--snip-edges=false --max-f0=800 --preemphasis-coefficient=0.5",
        "--frames-per-chunk=10",
        "--frames-per-chunk=10 --nccf-ballast-online=true",
        "--resample-frequency=2600 --lowpass-filter-width=3 --frame-shift=7 --frame-length=32",
    ],
)
def test_the_track_is_kaldis(recordings, options):
    for ours, theirs in both(f"compute-kaldi-pitch-feats {options} scp:wav.scp"):
        assert_same_track(ours, theirs)


@pytest.mark.parametrize("options", ["", "--add-raw-log-pitch --delay=3 --normalization-left-context=9"])
def test_the_features_are_kaldis(recordings, options):
    spk("compute-kaldi-pitch-feats scp:wav.scp ark:track")
    for ours, theirs in both(f"process-kaldi-pitch-feats --delta-pitch-noise-stddev=0 {options} ark:track"):
        np.testing.assert_allclose(ours, theirs, atol=1e-4)
