import numpy as np
import pytest
import toy
from scipy.special import logsumexp, softmax
from scipy.stats import norm

from spkadapt.core.errors import InputError, UtteranceError
from spkadapt.io.kaldi.codecs import MATRIX, Posterior
from spkadapt.io.kaldi.tables import read_table
from spkadapt.model.files import read_model
from spkadapt.model.scoring import GmmScorer, Scorer


def entry_scores(model, features, exponent=1.0):
    """Frames x entries: each Gaussian's weighted log density."""
    means, deviations = model.means.astype(float), np.sqrt(model.variances.astype(float))
    densities = norm.logpdf(features[:, None], means, deviations).sum(axis=2)
    return exponent * densities[:, model.members] + np.log(model.weights)


def literal_likelihoods(model, features):
    states = np.split(entry_scores(model, features), model.offsets[1:-1], axis=1)
    return np.column_stack([logsumexp(scores, axis=1) for scores in states])


@pytest.mark.parametrize(("per_state", "pool"), [(1, None), (3, None), (3, 41), (3, 7), (19, 37)])
@pytest.mark.parametrize(("dim", "frames"), [(1, 1), (8, 32), (13, 33), (40, 70)])
def test_likelihoods_match_the_definition(rng, per_state, pool, dim, frames):
    model = toy.model(rng, dim, per_state=per_state, pool=pool)
    features, _ = toy.sample(rng, model, frames)
    expected, scorer = literal_likelihoods(model, features), GmmScorer(model, exact=True)
    np.testing.assert_allclose(scorer.log_likelihoods(features), expected, atol=2e-3)
    for pdfs in (np.array([9, 2, 5], np.int32), np.zeros(0, np.int32)):
        np.testing.assert_allclose(scorer.log_likelihoods(features, pdfs), expected[:, pdfs], atol=2e-3)


def test_the_fast_pool_raises_only_hopeless_states(rng):
    model = toy.model(rng, 20, phones=10, pool=30, spread=4)
    features, _ = toy.sample(rng, model, 100)
    expected, found = literal_likelihoods(model, features), GmmScorer(model).log_likelihoods(features)
    best = expected.max(axis=1, keepdims=True)
    near = expected > best - 125
    assert 0.1 < near.mean() < 0.9
    np.testing.assert_allclose(found[near], expected[near], atol=2e-3)
    assert (found < best - 120)[~near].all()


def test_likelihoods_are_kaldis(reference):
    ((key, expected),) = read_table(f"ark:{reference}/speaker/likes-first.ark", MATRIX)
    features = dict(read_table(f"ark:{reference}/speaker/feats.ark", MATRIX))[key]
    found = GmmScorer(read_model(reference / "model/final.mdl")).log_likelihoods(features)
    np.testing.assert_allclose(found, expected, atol=0.01)


def test_other_weights_reuse_the_gaussians(rng):
    model = toy.model(rng, pool=10, spread=1)
    weights, (features, _) = model.normalised(rng.random(len(model.weights))), toy.sample(rng, model, 9)
    expected = literal_likelihoods(model.changed(weights=weights), features)
    np.testing.assert_allclose(
        GmmScorer(model).with_weights(weights).log_likelihoods(features), expected, atol=1e-3
    )


@pytest.mark.parametrize("exponent", [1.0, 0.2])
@pytest.mark.parametrize(("per_state", "pool"), [(1, None), (3, None), (20, 30)])
def test_posteriors_match_the_definition(rng, per_state, pool, exponent):
    model = toy.model(rng, 9, per_state=per_state, pool=pool, spread=1)
    features, _ = toy.sample(rng, model, 30)
    frames, pdfs = np.sort(rng.integers(30, size=50)), rng.integers(model.num_pdfs, size=50)
    shares, scores = rng.random(50).astype(np.float32), entry_scores(model, features, exponent)
    expected, total = np.zeros_like(scores), 0
    for frame, pdf, share in zip(frames, pdfs, shares):
        own = slice(*model.offsets[pdf : pdf + 2])
        expected[frame, own] += share * softmax(scores[frame, own])
        total += share * logsumexp(scores[frame, own])
    posteriors = GmmScorer(model).posteriors(features, Posterior(30, frames, pdfs, shares), exponent)
    found = np.zeros_like(scores)
    np.add.at(found, (posteriors.frames, posteriors.entries), posteriors.weights)
    np.testing.assert_allclose(found, expected, atol=1e-3)
    np.testing.assert_array_equal(posteriors.gaussians, model.members[posteriors.entries])
    assert (posteriors.log_likelihood, posteriors.count) == pytest.approx((total, shares.sum()), rel=1e-5)


def test_inputs_that_do_not_fit_never_reach_a_kernel(rng):
    model = toy.model(rng)
    scorer, (features, pdfs) = GmmScorer(model), toy.sample(rng, model, 4)
    with pytest.raises(InputError, match="dimension 4, but the model has 5"):
        scorer.log_likelihoods(features[:, 1:])
    for bad in (features[:0], features * np.nan, features * 1e20):
        with pytest.raises(UtteranceError):
            scorer.log_likelihoods(bad)
    with pytest.raises(UtteranceError, match="4 frames, but its alignment has 3"):
        scorer.posteriors(features, Posterior.certain(pdfs[1:]))
    with pytest.raises(InputError, match="outside the valid range"):
        scorer.posteriors(features, Posterior.certain(pdfs + model.num_pdfs))


@pytest.mark.parametrize("pool", [None, 41])
def test_pairs_of_frames_and_states_match_the_definition(rng, pool):
    model = toy.model(rng, 13, pool=pool)
    features, _ = toy.sample(rng, model, 150)
    frames, pdfs = np.int32(np.nonzero(rng.random((150, model.num_pdfs)) < np.linspace(0, 1, model.num_pdfs)))
    scorer, expected = GmmScorer(model, exact=True), literal_likelihoods(model, features)[frames, pdfs]
    for method in GmmScorer.pair_likelihoods, Scorer.pair_likelihoods:
        np.testing.assert_allclose(method(scorer, features, frames, pdfs), expected, atol=2e-3)
