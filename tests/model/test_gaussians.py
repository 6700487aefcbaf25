"""Gaussians in 16 bits, against those in 32."""

import numpy as np
import pytest
import toy

from spkadapt.model.scoring import GmmScorer


def large_model(rng, dim, pool=None):
    """Its features have offsets and scales as unlike as those of cepstra and their derivatives."""
    model = toy.model(rng, dim, phones=10, per_state=80, pool=pool, spread=0.8)
    scales, offsets = 10 ** rng.uniform(-1, 1, dim), rng.normal(0, 1, dim)
    return model.changed((model.means + offsets) * scales, model.variances * scales**2)


@pytest.mark.parametrize("pool", [None, 2100])
@pytest.mark.parametrize("dim", [1, 14, 15, 16, 40, 65])
def test_sixteen_bits_are_close_enough_for_search(rng, dim, pool):
    model = large_model(rng, dim, pool)
    features, fast = toy.sample(rng, model, 70)[0], GmmScorer(model)
    assert len(fast.gaussians.scaling)
    expected = GmmScorer(model, exact=True).log_likelihoods(features)
    np.testing.assert_allclose(fast.log_likelihoods(features), expected, atol=0.02)


@pytest.mark.parametrize("size", [0, 1e-20, 30, 1e4, 1e7])
def test_no_frame_overflows_or_disturbs_its_neighbours(rng, size):
    model = large_model(rng, 40)
    features, fast = toy.sample(rng, model, 5)[0], GmmScorer(model)
    before = fast.log_likelihoods(features)
    features[2] *= size
    after, expected = fast.log_likelihoods(features), GmmScorer(model, exact=True).log_likelihoods(features)
    np.testing.assert_allclose(after[2], expected[2], rtol=1e-3, atol=0.02)
    np.testing.assert_array_equal(np.delete(after, 2, 0), np.delete(before, 2, 0))


def test_a_very_narrow_gaussian_keeps_the_model_in_32_bits(rng):
    model = large_model(rng, 40)
    variances = model.variances.copy()
    variances[7] *= 1e-4
    model = model.changed(variances=variances)
    fast, exact = (GmmScorer(model, flag).log_likelihoods(model.means[:9]) for flag in (False, True))
    np.testing.assert_array_equal(fast, exact)
