"""Non-negative Tucker decomposition of a sparse tensor, with the KL cost (thesis 4.15-4.21).

Modes that are kept whole have the identity as their matrix (4.23). Flatten those into `rows`, and
the others into `columns`: then the estimate is core[row] . K[column], where K's row is the Kronecker
product of one row of each matrix. So one pass over the non-zero cells gives the numerator of any
update, and the denominators need only the matrices' column sums.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spkadapt.core.arrays import F32, F64, I64, Array, check_finite, check_indices, rows_of, sum_by
from spkadapt.core.errors import require
from spkadapt.core.native.jit import kernel

_TINY = 1e-30


@dataclass(frozen=True, eq=False)
class SparseTensor:
    """Cell (indices[0, n], indices[1, n], ...) holds values[n]; no cell is listed twice."""

    shape: tuple[int, ...]
    indices: I64
    values: F32

    def __post_init__(self) -> None:
        require(self.indices.shape == (len(self.shape), self.values.size), "a sparse tensor's sizes disagree")
        for indices, size in zip(self.indices, self.shape):
            check_indices(indices, size, "the tensor's index")
        check_finite(self.values, "a tensor")
        is_positive = self.values.size and self.values.min() > 0
        require(is_positive, "a sparse tensor needs cells, all of them positive")

    @staticmethod
    def of(dense: Array) -> "SparseTensor":
        """The non-zero cells of an array."""
        return SparseTensor(dense.shape, np.array(dense.nonzero()), dense[dense != 0].astype(np.float32))


@dataclass(frozen=True, eq=False)
class Tucker:
    """The core, and each mode's matrix (size x rank); None is the identity."""

    core: F64
    factors: list[F64 | None]

    def dense(self) -> F64:
        """The tensor that this decomposition stands for (eq. 4.15)."""
        tensor = self.core
        for mode, factor in enumerate(self.factors):
            if factor is not None:
                tensor = np.moveaxis(np.tensordot(factor, tensor, (1, mode)), 0, mode)
        return tensor


class Decomposition:
    """Multiplicative updates, none of which raises the cost. A rank of None keeps that mode whole.

    With `groups`, the offsets of runs along mode 0, the tensor holds counts and the estimate holds
    distributions over each run, as a state's mixture weights are. The core then sums to one over each
    run and the matrices along each row, and the estimate is scaled by each run's total before it is
    compared. `prior` (counts along mode 0) is added to every column of the core.
    """

    def __init__(
        self,
        tensor: SparseTensor,
        ranks: Sequence[int | None],
        seed: int = 0,
        groups: I64 | None = None,
        prior: Array | None = None,
    ) -> None:
        shape, modes = tensor.shape, len(tensor.shape)
        require(len(ranks) == modes, f"the tensor has {modes} modes, but {len(ranks)} ranks are given")
        self._whole = [mode for mode, rank in enumerate(ranks) if rank is None]
        self._reduced = [mode for mode, rank in enumerate(ranks) if rank is not None]
        self._ranks = [rank for rank in ranks if rank is not None]
        require(min(self._ranks, default=0) > 0, "at least one mode needs a rank, and ranks must be positive")
        require(groups is None or self._whole == [0], "distributions need mode 0, and no other, kept whole")
        require(prior is None or groups is not None, "a prior needs groups")
        self._tensor, self._groups, self._prior = tensor, groups, 0.0 if prior is None else prior[:, None]
        self._rows = _flattened(tensor, self._whole)
        _, first, self._columns = np.unique(_flattened(tensor, self._reduced), True, True)
        self._places = tensor.indices[self._reduced][:, first]
        rng = np.random.default_rng(seed)
        size = math.prod(shape[mode] for mode in self._whole), math.prod(self._ranks)
        row_sums = np.bincount(self._rows, tensor.values, size[0])
        self.core = rng.uniform(0.5, 1.5, size) * (row_sums[:, None] + 1e-3)
        draws = (rng.dirichlet(np.ones(ranks[mode] or 1), shape[mode]) + 1e-3 for mode in self._reduced)
        self.factors = [factor / factor.sum(axis=1, keepdims=True) for factor in draws]
        values = tensor.values.astype(np.float64)
        self._constant = float(values @ np.log(values))
        if groups is not None:
            are_runs = groups[0] == 0 and groups[-1] == shape[0] and (np.diff(groups) > 0).all()
            require(are_runs, "invalid groups")
            self.core = self._distributions(self.core)
            runs = rows_of(groups)[self._rows] * np.int64(len(first)) + self._columns
            totals = np.bincount(np.unique(runs, return_inverse=True)[1], values)
            self._constant -= float(totals @ np.log(totals))

    def _distributions(self, core: F64) -> F64:
        assert self._groups is not None
        core = np.maximum(core, _TINY)
        return core / np.repeat(np.add.reduceat(core, self._groups[:-1]), np.diff(self._groups), axis=0)

    def _kronecker(self) -> F64:
        parts = [factor[places] for factor, places in zip(self.factors, self._places)]
        return functools.reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), parts)

    def _shares(self, of_columns: bool) -> tuple[F64, float]:
        """The counts that fall to each latent cell, by row or by column, and the present cost."""
        kronecker, values = self._kronecker(), self._tensor.values
        sums = np.zeros((kronecker if of_columns else self.core).shape)
        fit = _ratios(self._rows, self._columns, values, self.core, kronecker, of_columns, sums)
        cost = self._constant - fit
        if self._groups is None:
            cost += float(self.core.sum(axis=0) @ self._masses().ravel() - values.sum(dtype=np.float64))
        else:
            cost -= float((self._prior * np.log(self.core)).sum())
        return sums * (kronecker if of_columns else self.core), cost

    def _masses(self, without: int | None = None) -> F64:
        """The product of the matrices' column sums, for each latent cell."""
        sums = [np.ones(f.shape[1]) if k == without else f.sum(axis=0) for k, f in enumerate(self.factors)]
        return functools.reduce(np.multiply.outer, sums)

    @property
    def cost(self) -> float:
        """The KL cost (eq. 4.17), less the prior's log density."""
        return self._shares(of_columns=False)[1]

    def update_core(self) -> None:
        """One multiplicative update of the core (eq. 4.21)."""
        shares = self._shares(of_columns=False)[0]
        if self._groups is None:
            self.core = np.maximum(shares / self._masses().ravel(), _TINY)
        else:
            self.core = self._distributions(shares + self._prior)

    def update_factors(self) -> None:
        """Update each matrix (eq. 4.20). For distributions it is EM, so one pass serves them all."""
        for k, places in enumerate(self._places):
            if not k or self._groups is None:
                shares = self._shares(of_columns=True)[0].reshape(-1, *self._ranks)
            others = tuple(axis for axis in range(len(self._ranks)) if axis != k)
            by_column = shares.sum(axis=tuple(axis + 1 for axis in others))
            counts = sum_by(places, by_column, len(self.factors[k])) + _TINY
            if self._groups is None:
                masses = self.core.sum(axis=0).reshape(self._ranks) * self._masses(k)
                self.factors[k] = counts / masses.sum(axis=others)
            else:
                self.factors[k] = counts / counts.sum(axis=1, keepdims=True)

    def result(self) -> Tucker:
        """The present core and matrices, in the tensor's order of modes."""
        core = self.core.reshape(*(self._tensor.shape[mode] for mode in self._whole), *self._ranks)
        factors = dict(zip(self._reduced, self.factors))
        order = np.argsort(self._whole + self._reduced)
        return Tucker(core.transpose(order), [factors.get(mode) for mode in range(len(order))])


def decompose(
    tensor: SparseTensor,
    ranks: Sequence[int | None],
    iterations: int = 100,
    seed: int = 0,
    groups: I64 | None = None,
    prior: Array | None = None,
) -> Tucker:
    """Run `Decomposition` for some rounds of eq. 4.21 and 4.20."""
    decomposition = Decomposition(tensor, ranks, seed, groups, prior)
    for _ in range(iterations):
        decomposition.update_core()
        decomposition.update_factors()
    return decomposition.result()


def _flattened(tensor: SparseTensor, modes: list[int]) -> I64:
    flat = np.zeros(len(tensor.values), np.int64)
    for mode in modes:
        flat = flat * tensor.shape[mode] + tensor.indices[mode]
    return flat


@kernel
def _ratios(
    rows: I64, columns: I64, values: F32, core: F64, kronecker: F64, of_columns: bool, sums: F64
) -> float:
    """Add up value / estimate times the other side's row, and return the sum of value * log(estimate)."""
    fit = 0.0
    for n in range(len(values)):
        left, right, estimate = core[rows[n]], kronecker[columns[n]], 1e-300
        for r in range(len(left)):
            estimate += left[r] * right[r]
        fit += values[n] * np.log(estimate)
        ratio = values[n] / estimate
        total, other = (sums[columns[n]], left) if of_columns else (sums[rows[n]], right)
        for r in range(len(total)):
            total[r] += ratio * other[r]
    return fit
