import numpy as np
import pytest
import speakers
from scipy.linalg import subspace_angles
from scipy.optimize import minimize

from spkadapt.methods.speaker.eigenvoice.training import EigenvoiceLearner
from spkadapt.methods.speaker.eigenvoice.voices import Eigenvoice, Eigenvoices


def flat(directions):
    return directions.reshape(-1, directions.shape[2])


@pytest.mark.parametrize("pca", ["whitened", "covariance", "correlation"])
@pytest.mark.parametrize("means", ["map", "mllr-map"])
def test_the_planted_subspace_is_found(rng, pca, means):
    people = speakers.Population(rng)
    basis = people.learn(
        EigenvoiceLearner(num_voices=2, pca=pca, speaker_means=means, em_iters=0), frames=6000
    )
    assert subspace_angles(flat(basis.voices), flat(people.directions)).max() < 0.2


def test_pca_equals_the_svd_of_the_supervectors(rng):
    people, learner = speakers.Population(rng), EigenvoiceLearner(num_voices=3, pca="covariance", em_iters=0)
    stats = [learner.summarise(people.base, speakers.evidence(rng, people.speaker(), 400)) for _ in range(8)]
    vectors = learner.offsets(people.model, stats, [1], 1).reshape(8, -1)
    _, values, axes = np.linalg.svd(vectors - vectors.mean(axis=0), full_matrices=False)
    found = flat(learner.learn(people.model, stats, [1]).voices)
    np.testing.assert_allclose(np.abs(found), np.abs(axes[:3].T * values[:3]) / np.sqrt(8), atol=1e-3)


def test_em_undoes_the_shrinkage_of_map_on_sparse_speakers(rng):
    people, fits = speakers.Population(rng), []
    stats = [
        EigenvoiceLearner().summarise(people.base, speakers.evidence(rng, people.speaker(), 120))
        for _ in range(150)
    ]
    tests = [people.speaker() for _ in range(8)]
    tests = [(speakers.evidence(rng, own, 100), speakers.evidence(rng, own, 1000)) for own in tests]
    for passes in (0, 3):
        learner = EigenvoiceLearner(num_voices=2, speaker_means="map", em_iters=passes, em_prior=10)
        basis, method = learner.learn(people.model, stats, [1]), Eigenvoice(prior=1)
        adapted = [
            method.apply(people.base, basis, method.estimate(people.base, own, basis).parameters)
            for own, _ in tests
        ]
        fits.append(
            np.mean([speakers.log_likelihood(model, other) for model, (_, other) in zip(adapted, tests)])
        )
    assert fits[1] > fits[0] + 0.05


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("prior", [0.0, 30.0])
def test_the_coefficients_maximise_the_literal_objective(rng, robust, prior):
    people = speakers.Population(rng)
    model, centre = people.model, 0.3 * rng.standard_normal(people.model.means.shape)
    basis = Eigenvoices(centre.astype(np.float32), people.directions.astype(np.float32))
    truth = model.changed(means=people.speaker().means + 0.5 * centre)
    stats = speakers.evidence(rng, truth, 300).stats(people.base, least=0.02)

    def gain(point):
        means = model.means + (point[2] if robust else 1) * centre + people.directions @ point[:2]
        change = stats.squared_residuals(model.means) - stats.squared_residuals(means)
        return 0.5 * (change / model.variances[stats.gaussians]).sum()

    best = minimize(lambda p: 0.5 * prior * p[:2] @ p[:2] - gain(p), np.ones(3), method="Powell", tol=1e-9).x
    estimate = Eigenvoice(prior=prior, robust=robust).from_stats(people.base, stats, basis)
    np.testing.assert_allclose(estimate.parameters[:3], best if robust else [*best[:2], 1], atol=2e-3)
    assert estimate.gain == pytest.approx(gain(best), rel=1e-3)


def test_planted_coefficients_are_recovered(rng):
    people = speakers.Population(rng, spread=9.0)
    basis = Eigenvoices(np.zeros_like(people.model.means), people.directions.astype(np.float32))
    truth = people.model.changed(means=people.model.means + people.directions @ [1.2, -0.7])
    estimate = Eigenvoice(prior=0).estimate(people.base, speakers.evidence(rng, truth, 3000), basis)
    np.testing.assert_allclose(estimate.parameters[:2], [1.2, -0.7], atol=0.05)
