"""The space of speakers' encoders, learnt from made-up gradients."""

import numpy as np

from spkadapt.methods.speaker.encoder_subspace import DirectionLearner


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
