import numpy as np
import pytest

from spkadapt.core import arrays
from spkadapt.core.errors import InputError


def test_layout_helpers_match_loops(rng):
    sizes, starts = rng.integers(0, 4, 20), rng.integers(0, 100, 20)
    offsets = arrays.offsets_of(sizes)
    assert offsets.tolist() == [sum(sizes[:end]) for end in range(21)]
    assert arrays.rows_of(offsets).tolist() == [row for row, size in enumerate(sizes) for _ in range(size)]
    assert arrays.spans(starts, sizes).tolist() == [s + i for s, n in zip(starts, sizes) for i in range(n)]


@pytest.mark.parametrize("shape", [(30,), (30, 4), (30, 2, 3), (0, 4)])
def test_sum_by_matches_a_loop(rng, shape):
    values, groups = rng.normal(size=shape), rng.choice([0, 2, 3], shape[0])
    expected = [values[groups == group].sum(axis=0) for group in range(5)]
    np.testing.assert_allclose(arrays.sum_by(groups, values, 5), expected)


def test_softmax_of_huge_scores():
    np.testing.assert_allclose(arrays.softmax(np.array([1e4, 1e4 + np.log(3)])), [0.25, 0.75])


@pytest.mark.parametrize(("indices", "named"), [([0, 5], "pdf 5"), ([-1, 2], "pdf -1"), ([0.0], "integers")])
def test_bad_indices_are_named(indices, named):
    with pytest.raises(InputError, match=named):
        arrays.check_indices(np.array(indices), 5, "pdf")


@pytest.mark.parametrize("offsets", [[], [1, 3], [0, 2], [0, 4, 3], [[0, 3]], [0.0, 3.0]])
def test_bad_offsets_are_refused(offsets):
    with pytest.raises(InputError, match="inconsistent"):
        arrays.check_offsets(np.array(offsets), 3, "rows")
