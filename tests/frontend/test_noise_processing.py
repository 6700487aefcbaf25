"""Trackers, enhancers and equalisers, on synthetic spectra and signals."""

import itertools

import numpy as np
import pytest
from scipy import optimize, special, stats

from spkadapt.core.errors import InputError, UtteranceError
from spkadapt.frontend import enhance, pheq, trackers
from spkadapt.frontend.denoise import ENHANCERS, EQUALISERS, NoiseOptions, denoise, enhance_audio, track_noise
from spkadapt.frontend.options import FrameOptions, MfccOptions
from spkadapt.frontend.pheq import Mapping, TwoGaussians
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.frontend.sources.mel import MelSource
from spkadapt.frontend.spectrum import power_spectra
from spkadapt.io.audio.recording import Audio

BINS = 37  # Not a whole number of vectors.


def decibels(power):
    return 10 * np.log10(power)


def talk(rng, seconds, rate=16000, level=3000):
    """Syllables of a harmonic voice whose pitch wanders, with pauses between them."""
    time = np.arange(round(seconds * rate)) / rate
    phase = 2 * np.pi * np.cumsum(150 + 40 * np.sin(2 * np.pi * 0.9 * time + rng.uniform(0, 6))) / rate
    voice = sum(np.sin(k * phase) / k for k in range(1, rate // 400))
    return (level * voice * np.maximum(np.sin(2 * np.pi * 2 * time - 2.5), 0) ** 2).astype(np.float32)


def spectra(samples, rate=16000):
    return power_spectra(samples.astype(np.float32), FrameOptions(rate, dither=0)).power


def mixture(rng, bins=BINS, distance=6.0):
    noise = rng.uniform(5, 10, bins)
    means = np.array([noise, noise + distance + rng.uniform(-1, 1, bins)])
    return TwoGaussians(rng.uniform(0.3, 0.7, bins), means, rng.uniform(1, 2, (2, bins)))


def draw(rng, source, frames):
    speech = rng.random((frames, len(source.speech_weight))) < source.speech_weight
    return rng.normal(
        np.where(speech, *source.means[::-1]), np.where(speech, *source.deviations[::-1])
    ).astype("f4")


def cdf(source, x, k):
    weights = np.array([1 - source.speech_weight[k], source.speech_weight[k]])
    return weights @ stats.norm.cdf(x, source.means[:, k], source.deviations[:, k])


def with_widths(source, other):
    return TwoGaussians(source.speech_weight, source.means, other.deviations)


def ramp(low, high, steps, bins=BINS):
    return np.tile(np.linspace(low, high, steps, dtype=np.float32)[:, None], bins)


@pytest.fixture(scope="module")
def targets():
    rng = np.random.default_rng(0)
    return {
        rate: pheq.estimate_target(
            spectra(talk(rng, 1, rate) + rng.normal(0, 10, rate), rate) for _ in range(3)
        )
        for rate in (8000, 16000)
    }


def test_mapping_equates_the_two_distribution_functions(rng):
    target = mixture(rng, distance=3.5)
    observed = with_widths(mixture(rng), target)
    levels = draw(rng, observed, 4)
    mapped = Mapping(target).apply(levels, observed)
    for t, k in itertools.product(range(4), range(0, BINS, 4)):
        share = cdf(observed, levels[t, k], k)
        exact = optimize.brentq(lambda y, k=k, share=share: cdf(target, y, k) - share, -30, 60)
        assert mapped[t, k] == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize("distance", [-2, 0, 2, 12, 40])
def test_mapping_is_monotone_with_slope_one_at_both_ends(rng, distance):
    target = mixture(rng, distance=3.5)
    mapped = Mapping(target).apply(ramp(-60, 120, 3601), with_widths(mixture(rng, distance=distance), target))
    slopes = np.diff(mapped, axis=0) / 0.05
    assert slopes.min() > -1e-3
    np.testing.assert_allclose(slopes[[0, -1]], 1, atol=1e-3)


def test_slope_is_near_one_in_the_tails_before_the_table_ends(rng):
    source = mixture(rng)
    target, observed = (
        TwoGaussians(source.speech_weight, m, np.full((2, BINS), 1.5))
        for m in (source.means, source.means * [[0.7], [1]])
    )
    for edge, side in ((0, -1), (1, 1)):
        levels = (observed.means[edge] + side * np.array([[6], [7.5]])).astype(np.float32)
        np.testing.assert_allclose(
            np.diff(Mapping(target).apply(levels, observed), axis=0) / (1.5 * side), 1, atol=0.03
        )


def test_mapping_is_the_identity_when_observation_and_target_agree(rng):
    target, levels = mixture(rng, distance=3.5), ramp(-40, 70, 1000)
    np.testing.assert_allclose(Mapping(target).apply(levels, target), levels, atol=0.02)


def test_speech_drawn_from_the_target_passes_nearly_unchanged(rng):
    source = mixture(rng)
    means = source.means[1] - np.array([[25 * pheq.NEPERS_PER_DB], [0]])
    target = pheq.Target(source.speech_weight, means, source.deviations, means)
    levels = draw(rng, TwoGaussians(source.speech_weight, means, source.deviations), 8000)
    options = NoiseOptions(
        "pheq", "none", masking_db=25, speech_weight=0, noise_width_db=0, speech_width_db=0
    )
    assert np.abs(np.log(denoise(np.exp(levels), options, 16000, target)) - levels).mean() < 0.08


def test_a_tracked_noise_mean_is_followed_frame_by_frame(rng):
    target = mixture(rng, distance=3.5)
    observed = with_widths(mixture(rng, distance=12), target)
    noise = (observed.means[0] + ramp(-3, 3, 20)).astype(np.float32)
    assert np.ptp(Mapping(target).apply(noise, observed, noise), axis=0).max() < 0.05
    assert np.ptp(Mapping(target).apply(noise, observed), axis=0).min() > 3


@pytest.mark.parametrize("bins", [3, BINS])
def test_em_finds_the_observed_weights_and_means(rng, bins):
    truth = mixture(rng, bins, distance=7)
    found = pheq.fit_observation(draw(rng, truth, 5000), truth.deviations)
    np.testing.assert_allclose(found.means, truth.means, atol=0.25)
    np.testing.assert_allclose(found.speech_weight, truth.speech_weight, atol=0.04)


def test_the_target_is_found_whatever_each_utterances_level(rng):
    truth = mixture(rng, distance=7)
    target = pheq.estimate_target(np.exp(draw(rng, truth, 1000) + gain) for gain in (-3, -1, 0, 1, 3))
    np.testing.assert_allclose(target.means, truth.means, atol=0.25)
    np.testing.assert_allclose(target.deviations, truth.deviations, atol=0.2)
    masked = target.masked(15).target
    np.testing.assert_allclose(decibels(np.exp(masked.means[1] - masked.means[0])), 15)
    np.testing.assert_array_equal(masked.deviations, target.deviations)


def test_sharing_keeps_the_level_and_takes_the_targets_shape(rng):
    target, observed = mixture(rng), mixture(rng)
    shared = pheq.share_speech_means(observed, target, 1, 16000)
    offsets = shared.means[1] - target.means[1]
    np.testing.assert_allclose(offsets, (observed.means[1] - target.means[1])[2:14].mean())
    np.testing.assert_array_equal(pheq.share_speech_means(observed, target, 0, 16000).means, observed.means)


def test_plain_equalisation_undoes_any_rising_distortion(rng):
    clean = draw(rng, mixture(rng), 3000)
    target = pheq.estimate_target([np.exp(clean)])
    assert np.abs(pheq.equalise_histogram(np.logaddexp(clean, 9), target) - clean).mean() < 0.05


def test_mean_power_becomes_the_mean_of_log_power(rng):
    power = np.abs(np.fft.rfft(rng.standard_normal((40000, 16)))).astype(np.float32) ** 2
    np.testing.assert_allclose(pheq.mean_log_power(power.mean(axis=0)), np.log(power).mean(axis=0), atol=0.04)


def test_the_true_noise_is_taken_at_its_level(rng):
    means = np.outer([5.0, 5.0 + 40 * pheq.NEPERS_PER_DB], np.ones(BINS))
    target = pheq.Target(np.full(BINS, 0.5), means, np.ones((2, BINS)), means)
    levels = means[np.arange(4000) % 2] + rng.standard_normal((4000, BINS))
    options = NoiseOptions("pheq", "oracle", masking_db=40, speech_weight=0, speech_width_db=0)
    power, noise = np.exp(levels, dtype=np.float32), np.full(levels.shape, np.exp(5), np.float32)
    assert np.median(np.abs(np.log(denoise(power, options, 16000, target, noise)) - levels)[::2]) < 0.05


@pytest.mark.parametrize("tracker", ["imcra", "rangachari"])
@pytest.mark.parametrize("step", [10, -10])
def test_trackers_follow_a_step_in_noise_under_speech(rng, tracker, step):
    noise = rng.normal(0, 300, 10 * 16000) * np.repeat([1, 10 ** (step / 20)], [4 * 16000, 6 * 16000])
    truth, tracked = spectra(noise), track_noise(spectra(noise + talk(rng, 10, level=2000)), tracker, 16000)
    for frames in (slice(200, 390), slice(750, None)):
        error = decibels(tracked[frames, 4:-4]).mean(axis=0) - decibels(truth[frames, 4:-4].mean(axis=0))
        assert abs(np.median(error)) < 2


def test_headroom_keeps_loud_speech_out_of_rangacharis_track(rng):
    noise = rng.normal(0, 5, 48000)
    power, level = spectra(noise + talk(rng, 3)), spectra(noise)[:, 10:100].mean()
    free, capped = (
        track_noise(power, "rangachari", 16000, headroom_db=db)[:, 10:100].mean() for db in (0, 2)
    )
    assert decibels(capped / level) < 4 and decibels(free / level) > 6


@pytest.mark.parametrize("logarithmic", [False, True])
def test_amplitude_estimators_follow_their_equations(rng, logarithmic):
    noise = rng.uniform(50, 200, (40, 6)).astype(np.float32)
    power = (noise * 10 ** rng.uniform(-2, 3, noise.shape)).astype(np.float32)
    found, last = enhance.estimate_amplitude(power, noise, logarithmic), np.ones(6)
    for t, posterior in enumerate(power / noise):
        prior = np.maximum(0.98 * last + 0.02 * np.maximum(posterior - 1, 0), 10**-2.5)
        v = prior / (1 + prior) * posterior
        gain = (
            special.gamma(1.5)
            * np.sqrt(v)
            / posterior
            * ((1 + v) * special.i0e(v / 2) + v * special.i1e(v / 2))
        )
        if logarithmic:
            gain = prior / (1 + prior) * np.exp(special.exp1(v) / 2)
        last = gain**2 * posterior
        np.testing.assert_allclose(found[t], gain**2 * power[t], rtol=2e-3)


def test_subtraction_has_a_relative_or_an_absolute_floor():
    power, noise = np.array([[1000, 110, 50, 5]], np.float32), np.full((1, 4), 100, np.float32)
    relative = NoiseOptions("ss", "oracle", relative_floor_db=10)
    np.testing.assert_allclose(
        denoise(power, relative, 16000, true_noise=noise), [[900, 11, 5, 0.5]], rtol=1e-6
    )
    absolute = NoiseOptions("ss", "oracle", absolute_floor=20)
    np.testing.assert_allclose(denoise(power, absolute, 16000, true_noise=noise), [[900, 20, 20, 20]])


@pytest.mark.parametrize("method", ENHANCERS)
def test_enhanced_audio_has_a_higher_snr_and_the_same_length(rng, method):
    clean = talk(rng, 3.01)
    noisy = clean + rng.normal(0, clean.std() / 2, len(clean)).astype(np.float32)
    enhanced = enhance_audio(noisy, 16000, NoiseOptions(method))
    assert decibels(np.var(noisy - clean) / np.var(enhanced - clean)) > 3
    for length in (0, 1, 300):
        assert enhance_audio(noisy[:length], 16000, NoiseOptions(method)).shape == (length,)


@pytest.mark.parametrize("method", [*EQUALISERS, *ENHANCERS, "power-mean"])
@pytest.mark.parametrize("rate", [8000, 16000])
def test_awkward_audio_gives_finite_features(rng, targets, method, rate):
    speech = talk(rng, 0.8, rate)
    signals = {
        "digital silence": np.zeros(rate // 2),
        "silence, then speech": np.append(np.zeros(rate), speech),
        "speech, then silence": np.append(speech, np.zeros(3 * rate)),
        "clipping": np.clip(1000 * speech, -32768, 32767),
        "a constant": np.full(rate // 4, 32767),
        "one frame": speech[rate // 4 :][: rate // 40],
        "three frames": speech[rate // 4 :][: rate // 20],
    }
    bands = MfccOptions(power_mean=0.3 * (method == "power-mean"))
    for tracker in ("imcra", "rangachari", "oracle", "none"):
        noise = NoiseOptions(method.replace("power-mean", "none"), tracker)
        front_end = FrontEnd(MelSource(FrameOptions(rate, dither=0), bands, noise, target=targets[rate]))
        for name, samples in signals.items():
            audio = Audio(samples.astype(np.float32)[:, None], rate)
            spectra = front_end.source.spectra(audio)
            views = front_end.source.process(spectra, 0 * spectra.power)
            features = front_end.expand(front_end.normalise(front_end.source.statics([views]))[0])
            assert len(features) and np.isfinite(features).all(), (name, tracker)


def test_pheq_brings_clean_and_noisy_features_together(rng, targets):
    clean = talk(rng, 3) + rng.normal(0, 10, 48000)
    signals = [
        Audio(x.astype(np.float32)[:, None], 16000) for x in (clean, clean + rng.normal(0, 300, 48000))
    ]

    def mismatch(method):
        front_end = FrontEnd(MelSource(noise=NoiseOptions(method), target=targets[16000]))
        first, second = (front_end.features(audio)[:, 0] for audio in signals)
        return np.var(first - second) / np.var(first)

    assert mismatch("pheq") < mismatch("none") / 2


@pytest.mark.parametrize("noise_db", [-60, -26, -10])
def test_masking_noise_fills_only_what_the_noise_lacks(rng, noise_db):
    is_speech = np.arange(4000)[:, None] % 100 < 50
    speech = 2e6 * is_speech * rng.standard_exponential((4000, BINS))
    power = (speech + 1e6 * 10 ** (noise_db / 10) * rng.standard_exponential(speech.shape)).astype("f4")
    target = pheq.estimate_target([power])
    masked = pheq.add_masking_noise(power, target, 20, 16000)
    assert decibels(masked[~is_speech[:, 0]].mean() / 1e6) == pytest.approx(max(noise_db, -20), abs=1)
    for few in (power[:1], power[:7], 0 * power[:9]):
        assert np.isfinite(pheq.add_masking_noise(few, target, 20, 16000)).all()


def test_deltas_may_come_from_the_original_statics(rng, targets):
    audio = Audio((talk(rng, 1) + rng.normal(0, 100, 16000).astype(np.float32))[:, None], 16000)
    plain, processed, mixed = (
        FrontEnd(MelSource(noise=noise, target=targets[16000])).features(audio)
        for noise in (NoiseOptions(), NoiseOptions("pheq"), NoiseOptions("pheq", deltas_from="original"))
    )
    np.testing.assert_allclose(mixed, np.hstack([processed[:, :13], plain[:, 13:]]), atol=1e-3)
    assert np.abs(processed[:, 13:] - plain[:, 13:]).max() > 1


def test_bad_input_is_named(rng, targets):
    power = spectra(talk(rng, 0.5))
    with pytest.raises(InputError, match="needs --pheq-target"):
        denoise(power, NoiseOptions("pheq"), 16000)
    with pytest.raises(InputError, match="257 bins, but the pHEQ target has 129"):
        denoise(power, NoiseOptions("pheq"), 16000, targets[8000])
    with pytest.raises(UtteranceError, match="true noise"):
        denoise(power, NoiseOptions("ss", "oracle"), 16000, true_noise=power[1:])
    with pytest.raises(InputError, match="at least 50 frames"):
        pheq.estimate_target([power[:10]])
    with pytest.raises(InputError, match="--speech-width-db must be 0 or at least 1"):
        NoiseOptions(speech_width_db=0.01)
    with pytest.raises(InputError, match="can write audio"):
        enhance_audio(np.zeros(10, np.float32), 16000, NoiseOptions("pheq"))
    with pytest.raises(InputError, match="invalid weights or variances"):
        pheq.Target(np.ones(3), np.ones((2, 3)), np.ones((2, 3)), np.ones((5, 3)))


def test_the_opening_estimate_passes_over_speech_at_the_start(rng):
    power = rng.exponential(1, (100, 200)).astype(np.float32)
    power[:40] *= 1000
    assert abs(decibels(trackers.opening_noise(power).mean())) < 1
