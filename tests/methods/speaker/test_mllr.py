import numpy as np
import pytest
import speakers
import toy

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.canonical import Canonical
from spkadapt.adapt.chain import Chain, Step
from spkadapt.adapt.structure import free_cells, identity
from spkadapt.methods.speaker.map import Map
from spkadapt.methods.speaker.mllr.regression import build_regression_tree
from spkadapt.methods.speaker.mllr.transforms import Mllr
from spkadapt.methods.speaker.mllr_sat import MllrSat


def fitted(model, method, speech, basis=None, passes=4):
    return Chain(Adapted.of(model), [Step("method", method, basis)]).fit(speech, passes)


@pytest.mark.parametrize("structure", ["full", "block", "diag", "offset"])
def test_recovers_a_planted_transform(rng, structure):
    model = toy.model(rng, dim=6, phones=6)
    planted = np.where(free_cells(structure, 6, 3), speakers.affine(rng, 6), identity(6))
    fit = fitted(
        model, Mllr(update_type=structure), speakers.evidence(rng, speakers.moved(model, planted), 8000)
    )
    np.testing.assert_allclose(fit.estimates[0].parameters.matrices, [planted], atol=0.06)


def test_recovers_planted_variance_scales(rng):
    model, scales = toy.model(rng, spread=8.0), np.array([0.5, 1, 2, 1.5, 0.7])
    speech = speakers.evidence(rng, model.changed(variances=model.variances * scales), 8000)
    adapted = fitted(model, Mllr(variances=True), speech).adapted
    np.testing.assert_allclose(
        adapted.model.variances / model.variances, np.tile(scales, (model.num_gaussians, 1)), rtol=0.07
    )


def test_classes_get_their_own_transforms_only_with_enough_data(rng):
    model = toy.model(rng, dim=3, phones=6, spread=6.0)
    tree, silent = build_regression_tree(model, 2, [1]), model.gaussians_of_phones([1])
    assert len(set(tree.leaves[silent])) == 1 and not set(tree.leaves[silent]) & set(tree.leaves[~silent])
    first, second = (speakers.moved(model, speakers.affine(rng, 3)).means for _ in range(2))
    truth = model.changed(means=np.where(silent[:, None], first, second))
    speech = speakers.evidence(rng, truth, 9000)
    np.testing.assert_allclose(
        fitted(model, Mllr(min_count=500), speech, tree).adapted.model.means, truth.means, atol=0.25
    )
    assert len(fitted(model, Mllr(min_count=8000), speech, tree).estimates[0].parameters.matrices) == 1


def test_too_few_gaussians_for_a_full_transform_back_off(rng):
    model = toy.model(rng, dim=12, phones=1, per_state=1)
    estimate = fitted(model, Mllr(), speakers.evidence(rng, model, 3000), passes=1).estimates[0]
    assert "'diag'" in estimate.note


@pytest.mark.parametrize("method", [Mllr(min_count=100), Mllr(min_count=100, variances=True), Map()])
def test_the_reported_gain_is_the_rise_in_likelihood(rng, method):
    model = toy.model(rng, per_state=1, phones=8)
    speech = speakers.evidence(rng, speakers.moved(model, speakers.affine(rng, 5)), 1000)
    fit = fitted(model, method, speech, passes=1)
    rise = speakers.log_likelihood(fit.adapted, speech) - speakers.log_likelihood(Adapted.of(model), speech)
    assert fit.estimates[0].gain / 1000 == pytest.approx(rise, rel=1e-3)


def test_map_follows_its_formula_and_converges_to_the_speaker(rng):
    model = toy.model(rng, dim=3, spread=40.0)
    weights = model.normalised(rng.uniform(0.2, 1, len(model.weights)))
    truth = model.changed(
        model.means + 0.5 * rng.standard_normal(model.means.shape), 1.5 * model.variances, weights
    )
    little = speakers.evidence(rng, truth, 200)
    stats, found = (
        little.stats(Adapted.of(model), least=0.1),
        fitted(model, Map(), little, passes=1).adapted.model,
    )
    expected = (10 * model.means[stats.gaussians] + stats.first) / (10 + stats.counts[:, None])
    np.testing.assert_allclose(found.means[stats.gaussians], expected, atol=1e-4)
    found = fitted(model, Map(), speakers.evidence(rng, truth, 150_000), passes=2).adapted.model
    np.testing.assert_allclose(found.means, truth.means, atol=0.15)
    np.testing.assert_allclose(found.variances, truth.variances, rtol=0.15)
    np.testing.assert_allclose(found.weights, truth.weights, atol=0.02)


def test_a_new_speaker_starts_from_the_training_speaker_who_fits_best(rng):
    model = toy.model(rng, spread=6.0)
    starts = np.array([speakers.affine(rng, 5) for _ in range(6)], np.float32)
    speech = speakers.evidence(rng, speakers.moved(model, starts[4]), 80)
    fit = fitted(model, MllrSat(), speech, Canonical(model, starts=starts), passes=1)
    np.testing.assert_allclose(fit.adapted.model.means, speakers.moved(model, starts[4]).means, atol=1e-4)
