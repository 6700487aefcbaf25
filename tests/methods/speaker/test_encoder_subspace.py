import numpy as np
import pytest
import toy
from scipy import linalg, special

from spkadapt.core.errors import InputError
from spkadapt.io.kaldi.codecs import Posterior
from spkadapt.methods.speaker.encoder_subspace import DirectionLearner, cross_entropy
from spkadapt.model.scoring import GmmScorer


def test_the_loss_and_its_gradient(rng):
    model = toy.model(rng, spread=1.0)
    (features, pdfs), gmm = toy.sample(rng, model, 40), GmmScorer(model)
    states = Posterior.certain(pdfs).scaled(rng.choice([0, 0.1, 1], 40))
    loss, gradient = cross_entropy(gmm, features, states, 0.4)
    literal = special.log_softmax(0.4 * gmm.log_likelihoods(features), axis=1)
    assert loss == pytest.approx(-states.weights @ literal[states.frames, states.labels], rel=1e-4)
    step = 0.05 * gradient
    above, below = (cross_entropy(gmm, features + way, states, 0.4)[0] for way in (step, -step))
    assert above - below == pytest.approx(2 * np.vdot(step, gradient), rel=0.03)


def test_it_finds_the_directions_in_which_speakers_differ_not_the_noisiest(rng):
    axes = linalg.orth(rng.standard_normal((30, 4))).T
    noise = np.eye(30) + 6 * axes[2:].T @ axes[2:]
    summaries = []
    for _ in range(400):
        frames, voice = rng.uniform(100, 400, (6, 1)), rng.normal(0, [0.2, 0.1]) @ axes[:2]
        gradients = frames * voice + np.sqrt(frames) * rng.standard_normal((6, 30)) @ noise
        summaries.append([gradients.astype(np.float32), frames[:, 0].astype(np.float32)])
    basis = DirectionLearner(rank=3, components=30).learn(None, summaries, [])
    # Smoothing the variance within speakers shrinks all directions alike, and their spreads with them.
    lengths = np.linalg.norm(basis.directions[:2], axis=1, keepdims=True)
    np.testing.assert_allclose(basis.spreads / np.mean(lengths**2), [0.04, 0.01, 0], rtol=0.2, atol=1e-3)
    np.testing.assert_allclose(np.abs(basis.directions[:2] / lengths @ axes.T), np.eye(2, 4), atol=0.15)


def test_one_utterance_of_each_speaker_is_refused():
    with pytest.raises(InputError, match="more than one utterance"):
        DirectionLearner().learn(None, [[np.ones((1, 5)), np.ones(1)]] * 9, [])


def summaries(rng, planted, sizes):
    """Speakers differ along one direction, and each parameter's gradient has a size of its own."""
    frames = np.full(8, 100, np.float32)
    return [
        [sizes * (100 * rng.normal(0, 0.3) * planted + rng.normal(0, 10, (8, len(planted)))), frames]
        for _ in range(200)
    ]


def test_the_direction_in_which_speakers_differ_comes_first(rng):
    planted = np.eye(30)[3]
    basis = DirectionLearner(rank=4).learn(None, summaries(rng, planted, 1), [])
    assert abs(basis.directions[0] @ planted) > 0.95 * np.linalg.norm(basis.directions[0])
    assert basis.spreads[0] > 10 * basis.spreads[1]


def test_a_unit_that_training_never_moved_gets_no_large_offset(rng):
    sizes = np.append(np.ones(29), 1e-5)
    learner = DirectionLearner(rank=20, components=20)
    directions = learner.learn(None, summaries(rng, np.eye(30)[3], sizes), []).directions
    assert np.abs(directions[:, -1]).max() < 0.01 * np.abs(directions[:, :-1]).max()
