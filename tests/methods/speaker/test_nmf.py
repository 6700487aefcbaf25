from dataclasses import replace

import numpy as np
import pytest
import speakers
import toy
from scipy.optimize import linear_sum_assignment

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.canonical import Canonical
from spkadapt.adapt.chain import Step
from spkadapt.core.errors import InputError
from spkadapt.frontend.transforms import apply_transform
from spkadapt.methods.speaker.map import Map
from spkadapt.methods.speaker.nmf.factorise import Factorisation, SparseCounts
from spkadapt.methods.speaker.nmf.weights import Nmf, NmfLearner
from spkadapt.methods.speaker.sat import Sat

STATES, SIZE = 12, 6
BOUNDS = np.arange(0, STATES * SIZE + 1, SIZE)


def sparse(dense):
    return SparseCounts.from_columns([(np.flatnonzero(c), c[c > 0]) for c in dense.T], len(dense))


def random_counts(rng):
    return rng.gamma(1, 5, (STATES * SIZE, 15)) * (rng.random((STATES * SIZE, 15)) < 0.4)


def by_state(values):
    return values / np.repeat(np.add.reduceat(values, BOUNDS[:-1]), SIZE, axis=0)


@pytest.mark.parametrize("rank", [1, 3, 20])
def test_an_update_equals_the_papers_dense_equations(rng, rank):
    counts, prior = random_counts(rng), rng.random(STATES * SIZE)
    factors = Factorisation(sparse(counts), BOUNDS, rank, prior)
    w, h = factors.w.astype(float), factors.h.T.astype(float)
    np.testing.assert_allclose(h, w.T @ counts / (w.T @ counts).sum(axis=0), rtol=1e-4)
    factors.iterate(1)
    ratios = counts / (w @ h)
    np.testing.assert_allclose(factors.w, by_state(w * (ratios @ h.T) + prior[:, None]), rtol=1e-4)
    np.testing.assert_allclose(factors.h.T, h * (w.T @ ratios) / counts.sum(axis=0), rtol=1e-4)


@pytest.mark.parametrize("prior", [0.0, 0.5])
def test_the_likelihood_never_falls(rng, prior):
    factors, history = Factorisation(sparse(random_counts(rng)), BOUNDS, 4, np.full(STATES * SIZE, prior)), []
    for _ in range(150):
        history.append(factors.objective())
        factors.iterate(1)
    assert np.diff(history).min() > -1e-3 and history[-1] > history[0] + 100


def test_threads_change_nothing(rng):
    counts = sparse(random_counts(rng))
    one, three = Factorisation(counts, BOUNDS, 4), Factorisation(counts, BOUNDS, 4)
    one.iterate(5)
    three.iterate(5, threads=3)
    assert np.array_equal(one.w, three.w)


def test_planted_latent_vectors_are_recovered(rng):
    planted = by_state(rng.dirichlet(np.full(SIZE, 0.2), (3, STATES)).reshape(3, -1).T)
    mixes = np.hstack([np.eye(3), rng.dirichlet(np.full(3, 0.3), 30).T])
    factors = Factorisation(sparse(500 * planted @ mixes), BOUNDS, 3)
    factors.iterate(1500)
    distances = np.abs(factors.w[:, :, None] - planted[:, None, :]).max(axis=0)
    assert distances[linear_sum_assignment(distances)].max() < 0.03


@pytest.mark.parametrize("exponent", [1.0, 0.2])
@pytest.mark.parametrize("pool", [None, 40])
def test_adaptation_raises_the_likelihood_of_other_speech(rng, pool, exponent):
    model = toy.model(rng, per_state=6, pool=pool)
    kinds = np.array([model.normalised(rng.gamma(0.3, size=len(model.weights))) for _ in range(2)]).T
    silent, base = model.entries_of_phones([1]), Adapted.of(model)

    def speaker(share):
        return model.changed(weights=kinds @ [share, 1 - share])

    learner = NmfLearner(rank=2, exponent=exponent, count_iters=2)
    summaries = [
        learner.summarise(base, speakers.evidence(rng, speaker(s), 800)) for s in np.linspace(0, 1, 12)
    ]
    basis = learner.learn(model, summaries, [1])
    estimate = Nmf().estimate(base, speakers.evidence(rng, speaker(0.05), 100).weighting_silence(0), basis)
    adapted, other = (
        Nmf().apply(base, basis, estimate.parameters),
        speakers.evidence(rng, speaker(0.05), 3000),
    )
    assert speakers.log_likelihood(adapted, other) > speakers.log_likelihood(base, other) + 0.25
    np.testing.assert_allclose(adapted.model.weights[silent], model.weights[silent], rtol=1e-4)
    np.testing.assert_allclose(model.state_sums(adapted.model.weights), 1, rtol=1e-4)
    smoothed = Nmf(smoothing=1).estimate(base, other, basis).parameters
    np.testing.assert_allclose(Nmf().apply(base, basis, smoothed).model.weights, model.weights, rtol=1e-5)


def test_after_sat_a_speaker_is_counted_under_the_speakers_transform(rng):
    model = toy.model(rng, per_state=6, spread=2.0)
    base, speech = Adapted.of(model), speakers.evidence(rng, model, 4000)
    matrix = speakers.affine(rng, model.dim, 0.12).astype(np.float32)
    distorted = replace(speech, features=apply_transform(speech.features, matrix))
    sat = Step("sat", Sat(), Canonical(model))

    def error(learner, steps):
        summaries = (
            learner.summarise_after(base, learner.preceding(steps), distorted),
            learner.summarise_after(base, [], speech),
        )
        counts, undistorted = (np.bincount(*summary, len(model.weights)) for summary in summaries)
        return np.abs(counts - undistorted).sum()

    assert error(NmfLearner(), [sat]) < 0.5 * error(NmfLearner(speaker_transforms=False), [sat])
    cascade = [sat, Step("map", Map())]  # Algorithm 2 keeps the common transform.
    assert NmfLearner().preceding(cascade) == cascade


def test_exponentiation_spreads_the_counts(rng):
    model = toy.model(rng, per_state=6)
    speech = speakers.evidence(rng, model, 30)
    sharp, broad = (speech.entry_counts(Adapted.of(model), exponent) for exponent in (1, 0.2))
    assert sharp.sum() == pytest.approx(broad.sum()) and (broad > 0.01).sum() > 1.3 * (sharp > 0.01).sum()


def test_a_basis_of_another_model_is_refused(rng):
    model, other, learner = toy.model(rng), toy.model(rng, per_state=4), NmfLearner(num_iters=1)
    basis = learner.learn(
        model, [learner.summarise(Adapted.of(model), speakers.evidence(rng, model, 50))], [1]
    )
    with pytest.raises(InputError, match="another model"):
        Nmf().estimate(Adapted.of(other), speakers.evidence(rng, other, 50), basis)
