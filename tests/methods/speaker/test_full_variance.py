import numpy as np
import pytest
import toy
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.evidence import Evidence
from spkadapt.core.errors import InputError
from spkadapt.io.kaldi.codecs import Posterior
from spkadapt.methods.speaker.full_variance import FullVariance


def correlation(rng, dim):
    factor = np.eye(dim) + 0.3 * rng.standard_normal((dim, dim))
    return factor @ factor.T


def speech(rng, model, matrix, frames):
    """For a model with one Gaussian a state."""
    pdfs = rng.integers(model.num_pdfs, size=frames).astype(np.int32)
    noise = rng.multivariate_normal(np.zeros(model.dim), matrix, frames) * np.sqrt(model.variances[pdfs])
    return Evidence((model.means[pdfs] + noise).astype(np.float32), Posterior.certain(pdfs))


@pytest.mark.parametrize("pool", [None, 11])
def test_likelihoods_are_those_of_full_covariances(rng, pool):
    model = toy.model(rng, pool=pool, spread=1)
    matrix, (features, _) = correlation(rng, model.dim), toy.sample(rng, model, 300)
    scorer = FullVariance().apply(Adapted.of(model), None, matrix.astype(np.float32)).scorer
    densities = [
        multivariate_normal(mean, np.sqrt(np.outer(variance, variance)) * matrix).logpdf(features)
        for mean, variance in zip(model.means, model.variances)
    ]
    entries = np.array(densities)[model.members] + np.log(model.weights)[:, None]
    expected = np.column_stack([logsumexp(part, axis=0) for part in np.split(entries, model.offsets[1:-1])])
    expected = np.maximum(expected, floor := expected.max(axis=1, keepdims=True) - 100)
    for pdfs in (None, np.array([7, 2], np.int32), np.zeros(0, np.int32)):
        scores = np.maximum(scorer.log_likelihoods(features, pdfs), floor)
        np.testing.assert_allclose(
            scores, expected if pdfs is None else expected[:, pdfs], rtol=1e-3, atol=1e-2
        )


def test_it_recovers_a_planted_transform_and_reports_its_gain(rng):
    model = toy.model(rng, per_state=1)
    matrix, base, method = correlation(rng, model.dim), Adapted.of(model), FullVariance(prior=0)
    evidence = speech(rng, model, matrix, 20000)
    estimate = method.estimate(base, evidence, None)
    np.testing.assert_allclose(estimate.parameters, matrix, atol=0.07)
    before, after = (
        one.scorer.log_likelihoods(evidence.features)[evidence.states.frames, evidence.states.labels].sum()
        for one in (base, method.apply(base, None, estimate.parameters))
    )
    assert estimate.gain == pytest.approx(after - before, rel=1e-3)


def test_too_few_frames_leave_the_variances(rng):
    model = toy.model(rng, per_state=1)
    estimate = FullVariance(prior=0).estimate(Adapted.of(model), speech(rng, model, np.eye(5), 3), None)
    assert "left unchanged" in estimate.note and np.array_equal(estimate.parameters, np.eye(5))


@pytest.mark.parametrize("matrix", [np.eye(4), -np.eye(5), np.tri(5), np.full((5, 5), np.nan), 1.0])
def test_an_impossible_transform_is_refused(rng, matrix):
    with pytest.raises(InputError, match="positive definite"):
        FullVariance().apply(Adapted.of(toy.model(rng)), None, matrix)
