"""The sums and inverses that the transforms share, against NumPy."""

import numpy as np
import pytest

from spkadapt.adapt.rows import safe_inverses, weighted_scatters


@pytest.mark.parametrize(("size", "count"), [(1, 3), (2, 0), (6, 700), (16, 40), (17, 40), (41, 1100)])
def test_scatters_match_the_definition(rng, size, count):
    points, weights = rng.normal(size=(count, size)), rng.random((count, 3))
    expected = np.einsum("ti,tj,tk->ijk", weights, points, points)
    np.testing.assert_allclose(weighted_scatters(points, weights), expected, atol=1e-3)


def test_inverses_are_numpys_whatever_the_scales(rng):
    points = rng.normal(size=(4, 50, 13)) * 10.0 ** rng.uniform(-6, 6, 13)
    matrices = points.transpose(0, 2, 1) @ points
    np.testing.assert_allclose(safe_inverses(matrices), np.linalg.inv(matrices), rtol=1e-6)


@pytest.mark.parametrize("corner", [1.0, 1 + 1e-7, 0.0, -3.0, np.nan, np.inf])
def test_one_unsafe_matrix_gives_no_inverses(corner):
    assert safe_inverses(np.array([np.eye(2), [[1, 1], [1, corner]]])) is None
