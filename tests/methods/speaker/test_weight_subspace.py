import numpy as np
import pytest
import speakers
import toy

from spkadapt.adapt.adapted import Adapted
from spkadapt.core.errors import InputError
from spkadapt.methods.speaker.weight_subspace import (
    WeightDirections,
    WeightSubspace,
    WeightSubspaceLearner,
    count_likelihood,
)


def tilted(model, directions, place):
    return model.normalised(model.weights * np.exp(directions @ place))


@pytest.fixture
def model(rng):
    return toy.model(rng, per_state=6, pool=40)


def test_the_objective_and_its_gradient_equal_the_literal_sums(rng, model, monkeypatch):
    monkeypatch.setattr("spkadapt.methods.speaker.weight_subspace._STATES", 4)
    counts, places = rng.gamma(1, 5, (len(model.members), 5)), rng.standard_normal((5, 2))
    directions = rng.standard_normal((len(counts), 2))

    def literal(flat):
        weights = np.transpose([tilted(model, flat.reshape(-1, 2), place) for place in places])
        return np.vdot(counts, np.log(weights / model.weights[:, None]))

    gain, gradient = count_likelihood(model, directions, counts @ places, model.state_sums(counts), places)
    assert gain == pytest.approx(literal(directions), rel=1e-5)
    np.testing.assert_allclose(
        gradient.ravel(), speakers.numerical_gradient(literal, directions.ravel()), atol=1e-3
    )


@pytest.mark.parametrize("size", [0.3, 3.0])
def test_a_planted_place_is_recovered_and_no_step_loses(rng, model, size):
    basis = WeightDirections(rng.standard_normal((len(model.members), 4)).astype(np.float32))
    planted = np.append(1, size * rng.standard_normal(3))
    counts, entries = 500 * tilted(model, basis.directions, planted), np.arange(len(model.members))
    fits = [
        WeightSubspace(prior=1e-6, num_iters=n).from_counts(model, entries, counts, basis)
        for n in range(1, 12)
    ]
    assert np.diff([fit.gain for fit in fits]).min() > -1e-3
    np.testing.assert_allclose(fits[-1].parameters, planted, atol=0.01)
    adapted = WeightSubspace().apply(Adapted.of(model), basis, fits[-1].parameters)
    assert fits[-1].gain == pytest.approx(counts @ np.log(adapted.model.weights / model.weights), rel=1e-4)


def test_a_learnt_subspace_reaches_beyond_its_training_speakers(rng, model):
    silent, base = model.entries_of_phones([1]), Adapted.of(model)
    tilts = (rng.standard_normal(model.num_gaussians)[model.members] * ~silent)[:, None]
    entries, learner = np.arange(len(tilts)), WeightSubspaceLearner(rank=1, num_iters=50)
    columns = [[entries, 300 * tilted(model, tilts, [place])] for place in np.linspace(-0.5, 0.5, 20)]
    basis, truth = learner.learn(model, columns, [1]), tilted(model, tilts, [1.0])
    estimate = WeightSubspace().from_counts(model, entries, 300 * truth * ~silent, basis)
    weights = WeightSubspace().apply(base, basis, estimate.parameters).model.weights
    assert np.abs(weights - truth).max() < 0.1 * np.abs(model.weights - truth).max()
    np.testing.assert_allclose(weights[silent], model.weights[silent], rtol=1e-5)


def test_without_speech_the_weights_stay(rng, model):
    basis, base = WeightDirections(np.ones((len(model.members), 2), "f4").cumsum(axis=0)), Adapted.of(model)
    estimate = WeightSubspace().from_counts(model, np.zeros(0, int), np.zeros(0), basis)
    weights = WeightSubspace().apply(base, basis, estimate.parameters).model.weights
    assert "no speech" in estimate.note and weights == pytest.approx(model.weights, rel=1e-5)


def test_one_speaker_and_a_basis_of_another_model_are_refused(rng, model):
    speech, base = speakers.evidence(rng, model, 200), Adapted.of(model)
    with pytest.raises(InputError, match="at least two"):
        WeightSubspaceLearner().learn(model, [WeightSubspaceLearner().summarise(base, speech)], [1])
    with pytest.raises(InputError, match="another model"):
        WeightSubspace().estimate(base, speech, WeightDirections(np.ones((7, 2), np.float32)))
