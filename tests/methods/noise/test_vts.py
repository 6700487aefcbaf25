"""VTS, PMC and their estimators, against simulation of the mismatch function."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import toy

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.chain import Step, objection
from spkadapt.adapt.evidence import UtteranceEvidence
from spkadapt.core.errors import InputError, UtteranceError
from spkadapt.frontend.denoise import NoiseOptions
from spkadapt.frontend.mel import cepstral_matrix
from spkadapt.frontend.options import FbankOptions, MfccOptions
from spkadapt.frontend.pipeline import ContextOptions, FrontEnd
from spkadapt.frontend.sources.mel import MelSource
from spkadapt.io.kaldi.codecs import Posterior
from spkadapt.methods.noise.gmm import DiagonalGmm
from spkadapt.methods.noise.vts import mllr as speaker
from spkadapt.methods.noise.vts.adaptive import CleanStats
from spkadapt.methods.noise.vts.compensation import Session, Vts, combiner, groups_of
from spkadapt.methods.noise.vts.environment import Moments, NoiseEstimator, NoiseFit
from spkadapt.methods.noise.vts.mismatch import Environment, Gaussians, Mismatch
from spkadapt.methods.speaker.fmllr import Fmllr
from spkadapt.model.scoring import GmmScorer

STATICS = 4
BANDS = MfccOptions(num_mel_bins=8, num_ceps=STATICS, use_energy=False, cepstral_lifter=3)
FRONT_END = FrontEnd(MelSource(bands=BANDS), ContextOptions(delta_order=1))
COMBINATIONS = ("vts", "pmc", "dpmc")


def corrupt(rng, clean, environment, exponent=1.0):
    """Noisy frames by the mismatch function itself. Derivatives are differences over a tiny step in time."""
    forward = cepstral_matrix(BANDS)
    inverse = np.linalg.pinv(forward)
    noise = rng.standard_normal(clean.shape) * np.sqrt(environment.noise_variances.ravel())

    def statics(time):
        x = clean[:, :STATICS] + time * clean[:, STATICS:].astype(float) + environment.channel
        n = environment.noise + noise[:, :STATICS] + time * noise[:, STATICS:]
        return np.logaddexp(exponent * x @ inverse.T, exponent * n @ inverse.T) @ forward.T / exponent

    return np.hstack([statics(0), (statics(1e-5) - statics(-1e-5)) / 2e-5]).astype(np.float32)


def environment(rng, level=0.0, variance=0.05):
    noise, channel = rng.normal(0, 1, (2, STATICS)).astype(np.float32)
    noise[0] += level
    return Environment(noise, (variance * rng.uniform(0.5, 1.5, (2, STATICS))).astype(np.float32), channel)


def clean_model(rng, variance=0.05):
    model = toy.model(rng, dim=2 * STATICS, phones=6, per_state=2)
    return model.changed(
        model.means * np.repeat([1, 0.1], STATICS) * [2, *[1] * 7], model.variances * variance
    )


def vts_of(model, **options):
    weights = model.weights / model.weights.sum()
    return Step("vts", Vts(exponent=1, **options), DiagonalGmm(weights, model.means, model.variances))


def utterance(rng, model, truth, frames=600):
    clean, pdfs = toy.sample(rng, model, frames)
    return UtteranceEvidence("key", corrupt(rng, clean, truth), lambda _scorer: Posterior.certain(pdfs), None)


def log_likelihood(scorer, utterances):
    return scorer.posteriors(utterances.features, utterances.recognise(scorer)).log_likelihood / len(
        utterances.features
    )


def scorers(vts, model, utterances):
    return [adapted.scorer for adapted in vts.adapt_each(Adapted.of(model, FRONT_END), utterances)]


def environments(vts, model, utterances):
    estimates = vts.method.estimate_each(Adapted.of(model, FRONT_END), utterances, vts.basis)
    return [estimate.environment for estimate in estimates]


def errors_against_simulation(rng, combination, variance, exponent=1.0):
    """The largest error of a mean, in standard deviations, and of a variance's logarithm."""
    model, mismatch = clean_model(rng, variance), Mismatch(FRONT_END, exponent)
    truth = environment(rng, variance=variance)
    means, variances = combiner(
        mismatch, mismatch.gaussians(model.means, model.variances), combination, 1024
    )(truth).rows()
    worst = np.zeros((2, 2 * STATICS))
    for g in range(10):
        clean = rng.normal(model.means[g], np.sqrt(model.variances[g]), (20000, model.dim))
        noisy = corrupt(rng, clean, truth, exponent)
        errors = (means[g] - noisy.mean(axis=0)) / noisy.std(axis=0), np.log(variances[g] / noisy.var(axis=0))
        worst = np.maximum(worst, np.abs(errors))
    return worst


@pytest.mark.parametrize("combination", COMBINATIONS)
@pytest.mark.parametrize("exponent", [1.0, 0.5])
def test_narrow_gaussians_agree_with_simulation(rng, combination, exponent):
    assert errors_against_simulation(rng, combination, 0.02, exponent).max() < 0.08


def test_pmc_stays_right_for_broad_gaussians_where_vts_does_not():
    vts, pmc, dpmc = (errors_against_simulation(np.random.default_rng(1), name, 4.0) for name in COMBINATIONS)
    assert vts[0, 0] > 0.3
    assert pmc[0, :STATICS].max() < vts[0, 0] / 3
    assert dpmc.max() < 0.1


@pytest.mark.parametrize("combination", COMBINATIONS)
def test_the_model_is_unchanged_as_the_noise_vanishes(rng, combination):
    model, mismatch = clean_model(rng, 1.0), Mismatch(FRONT_END)
    combine, changes = (
        combiner(mismatch, mismatch.gaussians(model.means, model.variances), combination, 32),
        [],
    )
    quiet = replace(environment(rng, variance=1), channel=np.zeros(STATICS, np.float32))
    for level in (0, 15, 30, 100):
        means, variances = combine(replace(quiet, noise=quiet.noise - np.float32([level, 0, 0, 0]))).rows()
        changes.append(max(np.abs(means - model.means).max(), np.abs(variances - model.variances).max()))
    assert changes == sorted(changes, reverse=True) and changes[0] > 1 and changes[-1] < 1e-4


@pytest.mark.parametrize("combination", COMBINATIONS)
def test_overwhelming_noise_replaces_every_gaussian(rng, combination):
    model, mismatch, loud = clean_model(rng, 1.0), Mismatch(FRONT_END), environment(rng, 150, 0.5)
    means, variances = combiner(mismatch, mismatch.gaussians(model.means, model.variances), combination, 32)(
        loud
    ).rows()
    assert np.abs(means - np.append(loud.noise, np.zeros(STATICS))).max() < 1e-3
    assert np.abs(variances - loud.noise_variances.ravel()).max() < 1e-3


def test_log_filterbanks_add_band_by_band(rng):
    mismatch = Mismatch(FrontEnd(MelSource(bands=FbankOptions(STATICS)), ContextOptions(delta_order=1)))
    model, truth = clean_model(rng), environment(rng)
    means, _ = mismatch.expand(mismatch.gaussians(model.means, model.variances), truth).rows()
    expected = np.logaddexp(model.means[:, :STATICS] + truth.channel, truth.noise)
    np.testing.assert_allclose(means[:, :STATICS], expected, atol=1e-5)


@pytest.mark.parametrize("passes", [0, 2])
def test_em_finds_each_utterances_noise_and_the_channel(rng, passes):
    model, channel = clean_model(rng, 0.2), rng.normal(0, 1, STATICS).astype(np.float32)
    truths = [replace(environment(rng, level, 0.2), channel=channel) for level in (-2, 0, 2)]
    utterances = [utterance(rng, model, truth, 1500) for truth in truths]
    vts = vts_of(model, gmm_iterations=25, passes=passes)
    for estimate, truth in zip(environments(vts, model, utterances), truths, strict=True):
        np.testing.assert_allclose(estimate.noise, truth.noise, atol=0.15)
        np.testing.assert_allclose(estimate.channel, channel, atol=0.15)
        np.testing.assert_allclose(estimate.noise_variances, truth.noise_variances, rtol=0.35)


def test_mean_normalisation_changes_nothing(rng):
    model, shift = clean_model(rng, 0.2), np.append(rng.normal(0, 5, STATICS), np.zeros(STATICS)).astype("f4")
    utterances = utterance(rng, model, environment(rng, variance=0.2))
    shifted = replace(utterances, features=utterances.features - shift)
    (plain,), (moved,) = (scorers(vts_of(model), model, [one]) for one in (utterances, shifted))
    np.testing.assert_allclose(moved.model.means + shift, plain.model.means, atol=5e-3)


def fitted(rng, model, truths, **options):
    """A session that starts from a rough guess, and its statistics."""
    vts, utterances = (
        vts_of(model, gmm_iterations=0, **options),
        [utterance(rng, model, truth) for truth in truths],
    )
    session = Session(vts.method, Adapted.of(model, FRONT_END), vts.basis, utterances)
    return session.estimator, session, session.expect()


def test_no_m_step_lowers_the_objective(rng):
    estimator, session, estimate = fitted(
        rng, clean_model(rng, 1.0), [environment(rng, n, 1) for n in (-20, 0, 8)]
    )
    fits = session.maximise(estimate)
    history = [estimator.objective(fits)] + [
        estimator.objective(fits := estimator.improve(fits)) for _ in range(12)
    ]
    assert (
        all(later >= earlier for earlier, later in itertools.pairwise(history))
        and history[-1] > history[0] + 1
    )


def test_the_prior_ties_the_channels_of_one_speaker(rng):
    model = clean_model(rng, 0.2)
    utterances = [utterance(rng, model, environment(rng, -10, 0.2)) for _ in range(3)]
    spreads = []
    for prior in (0, 1e6):
        estimates = environments(vts_of(model, channel_prior=prior, passes=3), model, utterances)
        spreads.append(np.std([one.channel for one in estimates], axis=0).max())
    assert spreads[0] > 0.3 and spreads[1] < 0.02


def planted_transform(rng, clean):
    return speaker.identity_transform(clean) + rng.normal(0, 0.1, (2, STATICS, STATICS + 1)).astype(
        np.float32
    )


def exact_moments(noisy):
    counts = np.full(len(noisy), 100, np.float32)
    return Moments(np.arange(len(noisy), dtype=np.int32), counts, noisy.means, counts * noisy.variances)


def test_joint_mllr_recovers_a_transform_of_the_clean_means(rng):
    model, mismatch, truths = clean_model(rng), Mismatch(FRONT_END), [environment(rng, n) for n in (-3, 1)]
    clean = mismatch.gaussians(model.means, model.variances)
    planted, estimate = planted_transform(rng, clean), speaker.identity_transform(clean)
    data = [exact_moments(mismatch.expand(speaker.transformed(clean, planted), truth)) for truth in truths]
    for _ in range(5):
        fits = [
            NoiseFit.of(mismatch, moments, speaker.transformed(clean, estimate), truth)
            for moments, truth in zip(data, truths)
        ]
        estimate = speaker.mllr_of_clean_means(clean, fits, estimate, 1)
    np.testing.assert_allclose(estimate, planted, atol=5e-3)
    held = speaker.mllr_of_clean_means(clean, fits, estimate, 1e9)
    np.testing.assert_allclose(held, speaker.identity_transform(clean), atol=5e-3)


def test_mllr_after_vts_recovers_a_transform_of_the_noisy_means(rng):
    model, mismatch, truths = clean_model(rng), Mismatch(FRONT_END), [environment(rng, n) for n in (-3, 1)]
    clean = mismatch.gaussians(model.means, model.variances)
    planted = planted_transform(rng, clean)
    data = [exact_moments(speaker.transformed(mismatch.expand(clean, truth), planted)) for truth in truths]
    fits = [NoiseFit.of(mismatch, moments, clean, truth) for moments, truth in zip(data, truths)]
    np.testing.assert_allclose(speaker.mllr_of_noisy_means(clean, fits, 1), planted, atol=5e-3)


def test_a_new_speaker_in_two_noises_is_fitted_best_by_joint_mllr(rng):
    model, mismatch = clean_model(rng, 0.2), Mismatch(FRONT_END)
    clean = mismatch.gaussians(model.means, model.variances)
    voice = model.changed(*speaker.transformed(clean, planted_transform(rng, clean)).rows())
    utterances = [
        utterance(rng, voice, replace(environment(rng, n, 0.2), channel=np.zeros(4, "f4"))) for n in (-4, 2)
    ]
    none, after, joint = (
        np.mean(
            list(
                map(
                    log_likelihood,
                    scorers(vts_of(model, mllr=mllr, passes=3, mllr_prior=10), model, utterances),
                    utterances,
                )
            )
        )
        for mllr in ("none", "after", "joint")
    )
    assert np.mean([log_likelihood(GmmScorer(model), one) for one in utterances]) + 5 < none < after < joint


def test_adaptive_training_recovers_the_clean_model_from_noisy_statistics(rng):
    truth, mismatch = clean_model(rng, 0.5), Mismatch(FRONT_END)
    noises, clean = (
        [environment(rng, n) for n in (-12, -4, 0)],
        mismatch.gaussians(truth.means, truth.variances),
    )
    transform = planted_transform(rng, clean)
    data = [exact_moments(mismatch.expand(speaker.transformed(clean, transform), noise)) for noise in noises]
    model = first = truth.changed(truth.means + rng.normal(0, 0.4, truth.means.shape), truth.variances * 1.6)
    history = []
    for _ in range(15):
        clean, stats = mismatch.gaussians(model.means, model.variances), CleanStats.empty(model, STATICS)
        fits = [
            NoiseFit.of(mismatch, moments, speaker.transformed(clean, transform), n)
            for moments, n in zip(data, noises)
        ]
        stats.add_speaker(clean, fits, transform)
        model = (stats + CleanStats.empty(model, STATICS)).reestimated(model, first, 0.01, 1)
        history.append(stats.log_likelihood)
    assert history[:5] == sorted(history[:5])
    assert np.quantile(np.abs(model.means - truth.means), 0.95) < 0.02
    assert np.quantile(np.abs(np.log(model.variances / truth.variances)), 0.9) < 0.05


@pytest.mark.parametrize(
    "options", [{}, {"mllr": "joint"}, {"mllr": "after"}, {"combination": "pmc"}, {"combination": "dpmc"}]
)
def test_degenerate_utterances_get_usable_models(rng, options):
    model = clean_model(rng, 0.2)
    good = utterance(rng, model, environment(rng, variance=0.2))

    def unrecognisable(_scorer):
        raise UtteranceError("no path")

    constant = UtteranceEvidence(
        "flat", np.zeros((50, 8), np.float32), lambda _: Posterior.certain(np.zeros(50, np.int32)), None
    )
    empty = replace(good, recognise=lambda _: replace(Posterior.join([]), num_frames=600))
    odd = [
        constant,
        utterance(rng, model, environment(rng), 1),
        replace(good, recognise=unrecognisable),
        empty,
    ]
    for utterances in ([good, *odd], *([one] for one in odd)):
        for scorer, one in zip(scorers(vts_of(model, **options), model, utterances), utterances, strict=True):
            assert np.isfinite(scorer.log_likelihoods(one.features)).all()


@pytest.mark.parametrize("count", [0, 1, 64, 65, 1000])
def test_groups_cover_all_utterances(count):
    groups = [list(range(count))[group] for group in groups_of(count)]
    assert list(itertools.chain(*groups)) == list(range(count)) and all(0 < len(g) <= 64 for g in groups)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"projection": np.eye(8, dtype=np.float32)}, "LDA or MLLT"),
        ({"context": ContextOptions(context="splice")}, "splices frames"),
        ({"context": ContextOptions(norm_vars=True)}, "normalises their variances"),
        ({"source": MelSource(bands=replace(BANDS, use_energy=True))}, "--use-energy=false"),
        ({"source": MelSource(bands=FbankOptions(use_log_fbank=False))}, "no logarithm"),
        ({"source": MelSource(noise=NoiseOptions("logmmse"))}, "with logmmse"),
    ],
)
def test_a_front_end_that_cannot_be_inverted_is_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        Mismatch(replace(FRONT_END, **changes))


def test_other_misuse_is_refused(rng):
    model, mismatch = clean_model(rng), Mismatch(FRONT_END)
    assert "cannot follow fmllr" in objection([Step("fmllr", Fmllr()), vts_of(model)])
    with pytest.raises(InputError, match="gives 39 dimensions, but the model has 8"):
        NoiseEstimator(Mismatch(FrontEnd()), vts_of(model).basis, 0)
    with pytest.raises(InputError, match="for other features"):
        mismatch.expand(Gaussians(*np.ones((2, 3, STATICS, 5), np.float32)), environment(rng))
    with pytest.raises(InputError, match="not a noise estimate"):
        Environment.of_matrix(-np.ones((4, STATICS)))
    with pytest.raises(InputError, match="--passes must be at least 1"):
        Vts(mllr="joint", passes=0)


def test_frames_less_the_noises_shifts_fit_the_clean_model(rng):
    model = clean_model(rng, 0.2)
    noisy = utterance(rng, model, environment(rng, 0, 0.2))
    (shifts,) = vts_of(model).noise_shifts(Adapted.of(model, FRONT_END), [noisy])
    states = noisy.recognise(None)
    centres = model.state_sums(model.weights[:, None] * model.means[model.members])

    def bias(frames):
        return np.abs((frames - centres[states.labels]).mean(axis=0)).max()

    assert bias(noisy.features - shifts) < 0.2 * bias(noisy.features)
