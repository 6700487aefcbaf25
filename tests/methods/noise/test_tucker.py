import itertools

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.special import kl_div

from spkadapt.core.errors import InputError
from spkadapt.methods.noise.weights.tucker import Decomposition, SparseTensor, Tucker, decompose

GROUPS = np.array([0, 4, 7, 12])


def counts(rng, shape=(12, 6, 5)):
    return rng.poisson(rng.gamma(0.3, 6, shape)).astype(float)


def by_group(tensor):
    return np.repeat(np.add.reduceat(tensor, GROUPS[:-1]), np.diff(GROUPS), axis=0)


def literal_round(tensor, start):
    """Eq. 4.21, then 4.20 for each matrix, on dense arrays."""
    core, (a, b, c) = start.core, start.factors

    def ratio():
        return tensor / np.einsum("pqr,ip,jq,kr->ijk", core, a, b, c)

    def update(value, formula, *others):
        return (
            value * np.einsum(formula, ratio(), *others) / np.einsum(formula, np.ones_like(tensor), *others)
        )

    core = update(core, "ijk,ip,jq,kr->pqr", a, b, c)
    a = update(a, "ijk,pqr,jq,kr->ip", core, b, c)
    b = update(b, "ijk,pqr,ip,kr->jq", core, a, c)
    c = update(c, "ijk,pqr,ip,jq->kr", core, a, b)
    return Tucker(core, [a, b, c])


def test_updates_are_those_of_the_thesis(rng):
    tensor = counts(rng)
    decomposition = Decomposition(SparseTensor.of(tensor), (3, 2, 4))
    expected = literal_round(tensor, decomposition.result())
    decomposition.update_core()
    decomposition.update_factors()
    found = decomposition.result()
    for mine, theirs in zip([found.core, *found.factors], [expected.core, *expected.factors]):
        np.testing.assert_allclose(mine, theirs, rtol=1e-6)


@pytest.mark.parametrize(
    ("ranks", "groups", "prior"),
    [
        ((3, 2, 2), None, 0),
        ((None, 2, 3), None, 0),
        ((4, None, 2), None, 0),
        ((None, 2, None), None, 0),
        ((None, 2, 3), GROUPS, 0),
        ((None, 2, 3), GROUPS, 0.5),
    ],
)
def test_the_cost_is_the_divergence_and_never_rises(rng, ranks, groups, prior):
    tensor = counts(rng)
    decomposition = Decomposition(
        SparseTensor.of(tensor), ranks, 1, groups, np.full(12, prior) if prior else None
    )
    costs = [decomposition.cost]
    for update in (decomposition.update_core, decomposition.update_factors) * 40:
        update()
        costs.append(decomposition.cost)
    assert all(later <= earlier + 1e-8 for earlier, later in itertools.pairwise(costs))
    assert costs[-1] < 0.95 * costs[0]
    found = decomposition.result()
    estimate = found.dense() * (1 if groups is None else by_group(tensor))
    assert costs[-1] == pytest.approx(kl_div(tensor, estimate).sum() - prior * np.log(found.core).sum())
    if groups is not None:
        np.testing.assert_allclose(by_group(found.dense()), 1)


def anchored(rng, size, rank):
    """Rows that sum to one. Each component has rows of its own, which makes the factors unique."""
    return np.vstack([np.eye(rank), np.eye(rank), rng.dirichlet(np.full(rank, 0.5), size - 2 * rank)])


def worst_match(found, planted):
    similarity = np.corrcoef(found.T, planted.T)[: planted.shape[1], planted.shape[1] :]
    return similarity[linear_sum_assignment(-similarity)].min()


@pytest.mark.parametrize("whole_first", [False, True])
def test_planted_factors_are_recovered_from_sparse_counts(rng, whole_first):
    factors = [None if whole_first else anchored(rng, 12, 3), anchored(rng, 7, 2), anchored(rng, 10, 3)]
    core = (
        rng.gamma(0.2, 100, (40, 2, 3))
        if whole_first
        else 200.0 * np.eye(3)[:, None] * [[1, 1, 0], [0, 1, 1]]
    )
    if not whole_first:
        core[0, 1, 2] = core[2, 0, 0] = 80
    planted = Tucker(core, factors)
    tensor = rng.poisson(planted.dense())
    assert np.mean(tensor == 0) > 0.1
    runs = [
        decompose(SparseTensor.of(tensor), (None if whole_first else 3, 2, 3), 150, seed) for seed in range(3)
    ]
    found = min(runs, key=lambda run: kl_div(tensor, run.dense()).sum())
    for mine, theirs in zip(found.factors, factors):
        assert (mine is theirs is None) or worst_match(mine, theirs) > 0.97
    assert np.abs(found.dense() - planted.dense()).sum() < 0.06 * planted.dense().sum()


def test_planted_distributions_are_recovered_whatever_the_exposure(rng):
    core = rng.gamma(0.4, 1, (12, 2, 2))
    planted = Tucker(core / by_group(core), [None, anchored(rng, 9, 2), anchored(rng, 8, 2)]).dense()
    exposure = np.repeat(rng.choice([0, 300, 5000], (3, 9, 8)), np.diff(GROUPS), axis=0)
    found = decompose(SparseTensor.of(rng.poisson(planted * exposure)), (None, 2, 2), 400, groups=GROUPS)
    assert np.abs(found.dense() - planted)[exposure == 0].mean() < 0.01


def test_bad_tensors_and_ranks_are_refused(rng):
    tensor = SparseTensor.of(counts(rng))
    with pytest.raises(InputError, match="3 modes, but 2 ranks"):
        decompose(tensor, (2, 2))
    with pytest.raises(InputError, match="ranks must be positive"):
        decompose(tensor, (None, 0, 2))
    with pytest.raises(InputError, match="mode 0, and no other"):
        decompose(tensor, (2, 2, 2), groups=GROUPS)
    with pytest.raises(InputError, match="all of them positive"):
        SparseTensor.of(-np.ones((2, 2)))
    with pytest.raises(InputError, match="outside the valid range"):
        SparseTensor((2, 2), np.array([[0], [2]]), np.ones(1, np.float32))
