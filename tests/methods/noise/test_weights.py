"""Noise-dependent weights: clusters, the network, Algorithm 1's counts, and the scorer."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import toy
from scipy import special, stats

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.chain import Step
from spkadapt.adapt.evidence import UtteranceEvidence
from spkadapt.core.errors import InputError, UtteranceError
from spkadapt.core.tally import Tally
from spkadapt.frontend.options import FrameOptions
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.frontend.sources.mel import MelSource
from spkadapt.frontend.speech import Speech
from spkadapt.io.audio.recording import write_audio
from spkadapt.io.data.datadir import Utterance
from spkadapt.io.kaldi.codecs import Posterior
from spkadapt.methods.noise.gmm import DiagonalGmm, split_by_pca, train_gmm
from spkadapt.methods.noise.weights.deviance import DevianceOptions, deviances, network_inputs
from spkadapt.methods.noise.weights.frames import (
    ClusterCounts,
    FrameWeights,
    NoiseClusters,
    add_cluster_counts,
    cluster_shares,
    cluster_weights,
)
from spkadapt.methods.noise.weights.network import Network, NetworkOptions, loss_and_gradients, train_network
from spkadapt.methods.noise.weights.noise_types import NoiseTypeWeights, WeightsByType
from spkadapt.methods.noise.weights.scorer import FrameWeightScorer
from spkadapt.methods.noise.weights.speaker_noise import SpeakerNoiseWeights, TuckerTrainer
from spkadapt.methods.noise.weights.tucker import SparseTensor
from spkadapt.model.scoring import GmmScorer

CLUSTERS = 5


def frame_weights(counts, **options):
    size = counts.shape[1]
    gmm = DiagonalGmm(np.full(size, 1 / size, np.float32), *np.ones((2, size, 1), np.float32))
    basis = ClusterCounts(NoiseClusters(DevianceOptions(), gmm), counts.astype(np.float32))
    return Step("noise-weights", FrameWeights(**options), basis)


def spoken(features, pdfs):
    return UtteranceEvidence("key", features, lambda _: Posterior.certain(pdfs), None)


def random_shares(rng, frames):
    shares = rng.dirichlet(np.full(CLUSTERS, 0.3), frames)
    shares[(shares < 0.01) | ((np.arange(frames) < 40)[:, None] & (np.arange(CLUSTERS) == 1))] = 0
    shares[:, 0] += 0.01
    return (shares / shares.sum(axis=1, keepdims=True)).astype(np.float32)


def log_densities(model, features):
    """Frames x entries."""
    means, deviations = model.means[model.members], np.sqrt(model.variances[model.members])
    return stats.norm.logpdf(features[:, None].astype(float), means, deviations).sum(axis=2)


@pytest.mark.parametrize("pool", [None, 21])
@pytest.mark.parametrize(("hard", "smoothing"), [(False, 0), (True, 0), (False, 0.1)])
def test_the_scorer_gives_what_a_model_for_each_frame_would(rng, pool, hard, smoothing):
    model = toy.model(rng, per_state=6, pool=pool, spread=1.5)
    features, shares = toy.sample(rng, model, 75)[0], cluster_shares(random_shares(rng, 75), hard)
    counts = rng.gamma(0.2, 1e4, (len(model.weights), CLUSTERS)) * (model.entry_pdfs != 2)[:, None]
    weights = frame_weights(counts, smoothing=smoothing, prior=7)
    scorer = FrameWeightScorer(weights.method.table(Adapted.of(model), weights.basis.counts), shares)
    smoothed = (shares + smoothing) / (1 + CLUSTERS * smoothing)
    own = model.normalised(counts @ smoothed.T + 7 * model.weights[:, None]).T
    expected = np.log(model.state_sums((own * np.exp(log_densities(model, features))).T).T)
    np.testing.assert_allclose(scorer.log_likelihoods(features), expected, atol=2e-4)
    pdfs = np.array([9, 2, 5], np.int32)
    np.testing.assert_allclose(
        scorer.log_likelihoods(features[33:], pdfs, 33), expected[33:, pdfs], atol=2e-4
    )
    assert scorer.log_likelihoods(features, pdfs[:0]).shape == (75, 0)
    assert np.isfinite(scorer.log_likelihoods(features * 100)).all()


def test_counts_follow_equation_4_32(rng):
    model = toy.model(rng, per_state=6, pool=21, spread=0.5)
    (features, pdfs), shares = toy.sample(rng, model, 60), random_shares(rng, 60)
    weights = cluster_weights(model, rng.gamma(1, 3, (len(model.weights), CLUSTERS)), 1)
    counts, before = np.zeros(weights.shape), GmmScorer(model).posteriors(features, Posterior.certain(pdfs))
    after = add_cluster_counts(model, before, shares, weights, counts)
    densities = np.exp(log_densities(model, features)) * (model.entry_pdfs == pdfs[:, None])
    joint = densities[:, :, None] * weights * shares[:, None]
    totals = joint.sum(axis=(1, 2))
    np.testing.assert_allclose(counts, (joint / totals[:, None, None]).sum(axis=0), atol=2e-3)
    np.testing.assert_allclose(
        np.bincount(after.entries, after.weights, len(counts)), counts.sum(axis=1), atol=1e-5
    )
    assert after.log_likelihood == pytest.approx(np.log(totals).sum(), abs=0.01)


def peaked_weights(rng, model, *shape):
    return model.normalised(rng.gamma(0.3, 1, (len(model.weights), *shape)) + 1e-3)


def test_algorithm_1_climbs_to_the_planted_weights(rng):
    model = toy.model(rng, phones=1, per_state=4, pool=12)
    planted = peaked_weights(rng, model, CLUSTERS)
    parts = [toy.sample(rng, model.changed(weights=own), 4000) for own in planted.T]
    features, pdfs = (np.concatenate(part) for part in zip(*parts))
    shares = np.repeat(np.eye(CLUSTERS, dtype=np.float32), 4000, axis=0)
    before, counts, history = GmmScorer(model).posteriors(features, Posterior.certain(pdfs)), 0 * planted, []
    for _ in range(4):
        weights, counts = cluster_weights(model, counts, 0.01), np.zeros(planted.shape)
        history.append(add_cluster_counts(model, before, shares, weights, counts).log_likelihood)
    assert history == sorted(history) and history[0] == pytest.approx(before.log_likelihood, abs=0.1)
    assert np.abs(cluster_weights(model, counts, 0.01) - planted).mean() < 0.015


def test_joint_weights_find_a_new_speakers_voice(rng, monkeypatch):
    model = toy.model(rng, phones=1, per_state=5, pool=15)
    core, mixing = peaked_weights(rng, model, 2, 2), np.array([[1, 0], [0, 1], [0.5, 0.5]])
    voices = np.vstack([np.eye(2), rng.dirichlet([0.5, 0.5], 10)])
    tensor = rng.poisson(400 * np.einsum("eab,sa,cb->esc", core, voices, mixing))
    noise = frame_weights(tensor.sum(axis=1), prior=1)
    joint = TuckerTrainer(2, 2, 200, core_prior=0.1).factorise(model, noise.basis, SparseTensor.of(tensor))
    own = np.einsum("eab,a,cb->ec", core, [0.9, 0.1], mixing)
    assert np.abs(joint.weights(joint.fit_voice(300 * own)) - own).mean() < 0.01
    assert np.abs(joint.weights(joint.average_voice) - own).mean() > 0.03

    features, pdfs = toy.sample(rng, model.changed(weights=own[:, 1]), 1500)
    monkeypatch.setattr(NoiseClusters, "posteriors", lambda *_: np.tile(np.float32([0, 1, 0]), (1500, 1)))
    steps = noise, Step("noise-tucker", SpeakerNoiseWeights(prior=1), joint)
    scorers = [next(step.adapt_each(Adapted.of(model), [spoken(features, pdfs)])).scorer for step in steps]
    scorers.append(GmmScorer(model.changed(weights=own[:, 1])))
    noise_only, both, best = (
        scorer.log_likelihoods(features)[np.arange(1500), pdfs].mean() for scorer in scorers
    )
    assert both > noise_only + 0.8 * (best - noise_only) > noise_only


def test_an_utterance_takes_the_noise_type_that_suits_it(rng):
    model = toy.model(rng, per_state=5, pool=20)
    types = WeightsByType(["car", "clean", "wind"], peaked_weights(rng, model, 3).astype(np.float32))
    utterances = [spoken(*toy.sample(rng, model.changed(weights=w), 100)) for w in types.weights.T[::-1]]

    def chosen(known):
        step = Step("noise-type", NoiseTypeWeights(known_noise=known), types)
        return [adapted.model.weights for adapted in step.adapt_each(Adapted.of(model), utterances)]

    np.testing.assert_allclose(chosen(""), types.weights.T[[2, 1, 0]], rtol=1e-4)
    np.testing.assert_allclose(chosen("clean"), types.weights.T[[1, 1, 1]], rtol=1e-4)
    with pytest.raises(InputError, match="no noise type 'rain'"):
        chosen("rain")


def test_a_noise_type_may_have_its_own_gaussians(rng):
    model = toy.model(rng)
    shifts, scales = rng.uniform(0.5, 2, (2, 2, *model.means.shape)).astype(np.float32)
    types = WeightsByType(["car", "wind"], np.tile(model.weights[:, None], 2), shifts, scales)
    windy = model.changed(model.means + shifts[1], model.variances * scales[1])
    step = Step("noise-type", NoiseTypeWeights(), types)
    (chosen,) = step.adapt_each(Adapted.of(model), [spoken(*toy.sample(rng, windy, 100))])
    np.testing.assert_array_equal(
        [chosen.model.means, chosen.model.variances], [windy.means, windy.variances]
    )


@pytest.mark.parametrize("by_frame", [False, True])
def test_a_speakers_weights_combine_with_the_noises(rng, monkeypatch, by_frame):
    """Speaker and noise each favour some Gaussians, so the true weights are the product of the two."""
    model = toy.model(rng, phones=2, per_state=6, pool=24)
    voice, noise = (model.normalised(model.weights * rng.gamma(0.5, 1, len(model.weights))) for _ in "ab")
    truth = model.changed(weights=model.normalised(voice * noise / model.weights))
    features, pdfs = toy.sample(rng, truth, 1000)
    column = noise[:, None].astype(np.float32)
    step = Step("noise-type", NoiseTypeWeights(), WeightsByType(["car"], column))
    if by_frame:
        step = frame_weights(1e5 * column)
        monkeypatch.setattr(NoiseClusters, "posteriors", lambda *_: np.ones((1000, 1), np.float32))

    def fit(scorer):
        return scorer.log_likelihoods(features)[np.arange(1000), pdfs].mean()

    base, utterances = Adapted.of(model), [spoken(features, pdfs)]
    speaker = base.with_weights(voice)
    noise_only, both = (next(step.adapt_each(start, utterances)) for start in (base, speaker))
    assert fit(both.scorer) == pytest.approx(fit(GmmScorer(truth)), abs=1e-3)
    assert fit(both.scorer) > max(fit(noise_only.scorer), fit(speaker.scorer)) + 0.05


def test_splits_are_even_and_along_the_principal_axis(rng):
    along = rng.standard_normal(1000)
    points = np.column_stack(
        [along, 1000 * (along + rng.normal(0, 0.1, 1000)), 1e6 * rng.standard_normal(1000)]
    )
    assert np.bincount(split_by_pca(points, 5)).tolist() == [200] * 5
    assert np.mean(split_by_pca(points, 2) == (along > np.median(along))) > 0.95
    assert np.bincount(split_by_pca(points, 50, least=300)).tolist() == [333, 333, 334]


def test_the_gmm_finds_planted_clusters_and_survives_a_mass_at_zero(rng):
    centres, labels = (
        np.array([[0, 0], [8, 6], [16, 13], [26, 20]]),
        rng.choice(4, 4000, p=[0.3, 0.2, 0.25, 0.25]),
    )
    frames = (centres[labels] + rng.standard_normal((4000, 2)) * (labels > 0)[:, None]).astype(np.float32)
    gmm = train_gmm(frames, 4, iterations=10)
    np.testing.assert_allclose(gmm.means, centres, atol=0.15)
    densities = stats.norm.logpdf(frames[:, None], gmm.means, np.sqrt(gmm.variances)).sum(axis=2)
    np.testing.assert_allclose(
        gmm.posteriors(frames), special.softmax(densities + np.log(gmm.weights), 1), atol=1e-3
    )
    assert len(train_gmm(np.zeros((500, 3), np.float32), 8).weights) == 1


@pytest.mark.parametrize("target", ["posteriors", "log-posteriors"])
def test_the_networks_gradient_is_that_of_its_loss(rng, target):
    layers, options = (
        [rng.normal(0, 0.5, shape) for shape in ((4, 5), (6, 4), (5, 3))],
        NetworkOptions(target=target, weight_decay=0.1),
    )
    data = rng.standard_normal((2100, 3)), rng.dirichlet(np.ones(3), 2100), options
    directions = [rng.standard_normal(layer.shape) for layer in layers]
    ahead, behind = (
        loss_and_gradients([layer + step * d for layer, d in zip(layers, directions)], *data)[0]
        for step in (1e-6, -1e-6)
    )
    slope = sum((gradient * d).sum() for gradient, d in zip(loss_and_gradients(layers, *data)[1], directions))
    assert (ahead - behind) / 2e-6 == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize("target", ["posteriors", "log-posteriors"])
def test_the_network_learns_what_no_linear_map_can(rng, target):
    points = rng.standard_normal((2000, 2))
    labels, inputs = (
        (points[:, 0] * points[:, 1] > 0).astype(int),
        (points * [100, 0.1] + [500, -3]).astype("f4"),
    )
    options = NetworkOptions((12,), target, num_iters=80)
    network = train_network(inputs[:1500], np.eye(2, dtype=np.float32)[labels[:1500]], options)
    assert np.mean(network.posteriors(inputs[1500:]).argmax(axis=1) == labels[1500:]) > 0.9


@pytest.fixture
def speech(rng, tmp_path):
    time = np.arange(32000) / 16000
    voice = sum(np.sin(2 * np.pi * 130 * k * time) / k for k in range(1, 50))
    clean = 3000 * voice * np.maximum(np.sin(10 * time - 3), 0) ** 2 + rng.normal(0, 5, len(time))
    signals = {"clean": clean, "noisy": clean + rng.normal(0, 400, len(time)), "short": clean[:9000]}
    for name, samples in signals.items():
        write_audio(tmp_path / name, samples, 16000)
    utterances = [
        Utterance(key, "s", str(tmp_path / key), clean_audio=str(tmp_path / "clean")) for key in signals
    ]
    return Speech(
        FrontEnd(MelSource(FrameOptions(dither=0))),
        [*utterances, Utterance("alone", "s", str(tmp_path / "noisy"))],
        Tally(),
    )


def test_oracle_deviances_are_noisy_less_clean_cepstra(speech):
    options, statics = DevianceOptions("oracle", deviance_deltas=0), speech.statics()
    assert not deviances(speech, "clean", options).any()
    assert np.abs(deviances(speech, "noisy", options) - (statics["noisy"] - statics["clean"])).max() < 1e-3
    with pytest.raises(InputError, match="--keep-parallel"):
        deviances(speech, "alone", options)
    with pytest.raises(UtteranceError, match="its clean speech has 198"):
        deviances(speech, "short", options)


@pytest.mark.parametrize("method", ["ss", "logmmse"])
def test_estimated_deviances_follow_the_oracle_and_vanish_for_clean_speech(speech, method):
    options = DevianceOptions(method, deviance_deltas=0)
    oracle = deviances(speech, "noisy", replace(options, deviance="oracle", floor_oracle=True))
    estimated = deviances(speech, "alone", options)
    assert np.corrcoef(oracle[:, 0], estimated[:, 0])[0, 1] > 0.6
    assert np.abs(deviances(speech, "clean", options)).mean() < 0.1 * np.abs(estimated).mean()


def test_an_utterance_without_deviances_gets_the_plain_weights(rng, speech, caplog):
    adapted = Adapted.of(toy.model(rng))
    weights = frame_weights(np.ones((len(adapted.model.weights), 2)))
    oracle = replace(weights.basis.clusters, deviance=DevianceOptions("oracle"))
    weights = replace(weights, basis=replace(weights.basis, clusters=oracle))
    assert list(weights.adapt_each(adapted, [SimpleNamespace(key="short", speech=speech)])) == [adapted]
    assert "short gets the noise-independent weights" in caplog.text


def test_the_network_sees_neighbours_and_the_noise(speech):
    inputs = network_inputs(speech, "noisy", DevianceOptions(), 2)
    statics = speech.statics()["noisy"]
    assert inputs.shape == (198, 6 * 13)
    np.testing.assert_allclose(inputs[:, 26:39], statics - statics.mean(axis=0), atol=1e-3)
    assert inputs[:, 65].mean() == pytest.approx(np.quantile(inputs[:, 26], 0.2), abs=1.5)


def test_parts_that_do_not_fit_are_refused(rng):
    model = toy.model(rng)
    weights = frame_weights(np.ones((len(model.weights), 2))).basis
    with pytest.raises(InputError, match="learnt for another model"):
        FrameWeights().table(Adapted.of(toy.model(rng, per_state=2)), weights.counts)
    with pytest.raises(InputError, match="more frames than"):
        scorer = FrameWeightScorer(
            FrameWeights().table(Adapted.of(model), weights.counts), np.ones((3, 2), np.float32)
        )
        scorer.log_likelihoods(toy.sample(rng, model, 4)[0])
    with pytest.raises(InputError, match="cannot be negative"):
        replace(weights, counts=-weights.counts)
    with pytest.raises(InputError, match="network does not fit"):
        replace(weights.clusters, network=Network([np.ones((4, 3), np.float32)]))
    with pytest.raises(InputError, match="network's sizes disagree"):
        Network([np.ones((4, 3), np.float32), np.ones((3, 2), np.float32)])
