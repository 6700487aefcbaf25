import numpy as np
import pytest
import speakers
from scipy.special import logsumexp

from spkadapt.methods.speaker.eigenvoice.voices import Eigenvoice, Eigenvoices
from spkadapt.methods.speaker.kernel_eigenvoice.ekev import Ekev, PreImage, ekev_objective
from spkadapt.methods.speaker.kernel_eigenvoice.kev import Kev, KevScorer, kev_objective
from spkadapt.methods.speaker.kernel_eigenvoice.references import ReferenceLearner, Rsw


def setting(rng, beta=0.01, **options):
    people = speakers.Population(rng, **options)
    basis = people.learn(ReferenceLearner(beta=beta, num_voices=2, num_clusters=4), count=18, frames=1200)
    return people, basis, people.speaker()


@pytest.mark.parametrize("beta", [0.0, 0.01])
def test_kevs_gradient(rng, beta):
    people, basis, truth = setting(rng, beta)
    objective = kev_objective(
        people.model, *speakers.evidence(rng, truth, 200).posteriors(people.base), basis
    )
    point = np.array([0.4, -0.6, 0.3])
    np.testing.assert_allclose(
        objective(point)[1], speakers.numerical_gradient(lambda p: objective(p)[0], point), rtol=1e-4
    )


def test_ekevs_gradient(rng):
    (people, basis, truth), chosen = setting(rng), np.array([1, 4, 7, 9])
    stats = speakers.evidence(rng, truth, 200).stats(people.base)
    objective, point = (
        ekev_objective(people.model, stats, basis, chosen, PreImage(basis, chosen)),
        np.array([0.4, -0.6, 0.3]),
    )
    np.testing.assert_allclose(
        objective(point)[1], speakers.numerical_gradient(lambda p: objective(p)[0], point), rtol=1e-4
    )


@pytest.mark.parametrize("robust", [False, True])
def test_kev_with_a_linear_kernel_is_eigenvoices(rng, robust):
    people, basis, truth = setting(rng, beta=0.0)
    offsets, deviations = basis.offsets[:, :, : basis.count], np.sqrt(people.model.variances)
    centred = offsets - offsets.mean(axis=2, keepdims=True)
    axes = np.linalg.svd(centred.reshape(-1, basis.count), full_matrices=False)[0][:, :2]
    linear = Eigenvoices(
        deviations * offsets.mean(axis=2), deviations[:, :, None] * axes.reshape(*deviations.shape, 2)
    )
    speech, means = speakers.evidence(rng, truth, 400), []
    for method, own in (
        (Kev(robust=robust, num_iters=200), basis),
        (Eigenvoice(prior=0, robust=robust), linear),
    ):
        means.append(
            method.apply(people.base, own, method.estimate(people.base, speech, own).parameters).model.means
        )
    np.testing.assert_allclose(*means, atol=0.02)


@pytest.mark.parametrize("options", [{"dim": 5}, {"pool": 30}])
def test_the_kev_scorer_equals_the_literal_kernels(rng, options):
    people, basis, truth = setting(rng, spread=1.0, **options)
    model, weights = people.model, basis.kernel_weights(np.array([0.5, -1.0]), 0.2).astype(np.float32)
    features = speakers.evidence(rng, truth, 45).features
    z = (features[:, None] - model.means) / np.sqrt(model.variances)
    distances = np.square(z[..., None] - basis.offsets[:, :, : basis.count + 1], dtype=float).sum(axis=2)
    densities = 0.5 * (
        np.log(np.exp(-basis.beta * distances) @ weights) / basis.beta
        - np.log(2 * np.pi * model.variances).sum(axis=1)
    )
    offsets = basis.offsets[:, :, : basis.count + 1]
    densities += 0.5 * (np.square(offsets).sum(axis=1) @ weights - np.square(offsets @ weights).sum(axis=1))
    entries = densities[:, model.members] + np.log(model.weights)
    literal = np.array(
        [logsumexp(entries[:, model.entry_pdfs == pdf], axis=1) for pdf in range(model.num_pdfs)]
    ).T
    np.testing.assert_allclose(
        KevScorer(model, basis, weights, reach=1e9).log_likelihoods(features), literal, atol=0.01
    )
    some, near = np.array([7, 2], np.int32), literal > literal.max(axis=1, keepdims=True) - 4
    np.testing.assert_allclose(
        KevScorer(model, basis, weights).log_likelihoods(features)[near], literal[near], atol=0.02
    )
    np.testing.assert_allclose(
        KevScorer(model, basis, weights, 1e9).log_likelihoods(features, some), literal[:, some], atol=0.01
    )


def test_the_pre_image_of_a_reference_speaker_is_that_speaker(rng):
    basis = speakers.Population(rng).learn(ReferenceLearner(num_voices=7), count=8)
    coefficients = np.linalg.lstsq(basis.components, np.eye(8)[3] - 1 / 8)[0]
    np.testing.assert_allclose(
        PreImage(basis, np.array([0, 3, 5])).weights(coefficients)[0], [0, 1, 0], atol=0.01
    )


def test_the_likeliest_reference_is_the_speaker_who_spoke(rng):
    people, basis, _ = setting(rng)
    own = Rsw().apply(people.base, basis, np.eye(basis.count + 1, dtype=np.float32)[5]).model
    assert basis.likeliest(people.model, speakers.evidence(rng, own, 3000).stats(people.base), 3)[0] == 5


METHODS = [
    Kev(),
    Kev(robust=True),
    Ekev(),
    Ekev(robust=True),
    Ekev(references="si"),
    Rsw(num_references=4),
    Rsw(references="clusters"),
]


@pytest.mark.parametrize("method", METHODS, ids=range(len(METHODS)))
def test_each_method_fits_a_new_speakers_other_speech(rng, method):
    people, basis, _ = setting(rng)
    truth = people.model.changed(means=people.model.means + people.directions @ [1.0, -1.0])
    estimate = method.estimate(people.base, speakers.evidence(rng, truth, 150), basis)
    adapted, other = (
        method.apply(people.base, basis, estimate.parameters),
        speakers.evidence(rng, truth, 2000),
    )
    rise = speakers.log_likelihood(adapted, other) - speakers.log_likelihood(people.base, other)
    assert rise > 0.7 and estimate.gain / estimate.frames == pytest.approx(rise, abs=0.6)
