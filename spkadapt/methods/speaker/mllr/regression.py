"""The regression class tree of MLLR: nested classes of Gaussians that lie close together."""

import heapq
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from spkadapt.adapt.method import Input, Usage
from spkadapt.core.arrays import I32, Array, Mask, check_indices
from spkadapt.core.errors import require
from spkadapt.core.options import option
from spkadapt.io.store.container import stored
from spkadapt.model.acoustic import AcousticModel
from spkadapt.train.trainer import Learner


@stored("regression-tree")
@dataclass(frozen=True, eq=False)
class RegressionTree:
    """Node 0 is the root and its own parent; the others follow their parents. `leaves` is by Gaussian."""

    parents: I32
    leaves: I32

    def __post_init__(self) -> None:
        shaped = self.parents.ndim == self.leaves.ndim == 1 and len(self.parents)
        ordered = shaped and (self.parents[1:] < np.arange(1, len(self.parents))).all()
        require(ordered, "a regression tree is invalid")
        check_indices(np.append(self.parents, self.leaves), len(self.parents), "a regression tree's node")

    @staticmethod
    def single(model: AcousticModel) -> "RegressionTree":
        """One class of all Gaussians."""
        return RegressionTree(np.zeros(1, np.int32), np.zeros(model.num_gaussians, np.int32))

    def sum_upwards(self, values: Array) -> Array:
        """Add each node's values to its ancestors', in place."""
        for node in range(len(self.parents) - 1, 0, -1):
            values[self.parents[node]] += values[node]
        return values


def build_regression_tree(
    model: AcousticModel, num_classes: int, silence_phones: list[int]
) -> RegressionTree:
    """Part silence from speech, then keep splitting the most scattered class between two centroids."""
    points = model.means / np.sqrt(model.variances.mean(axis=0))
    parents, leaves = [0], np.zeros(model.num_gaussians, np.int32)
    silent = model.gaussians_of_phones(silence_phones)
    queue = [(0.0, 0)]
    while queue and (len(parents) + 1) // 2 < num_classes:
        node = heapq.heappop(queue)[1]
        members = np.flatnonzero(leaves == node)
        side = silent if node == 0 and silent.any() and not silent.all() else _two_means(points[members])
        if side.any() and not side.all():
            for half in (members[side], members[~side]):
                leaves[half] = len(parents)
                heapq.heappush(queue, (-float(points[half].var(axis=0).sum() * len(half)), len(parents)))
                parents.append(node)
    return RegressionTree(np.array(parents, np.int32), leaves)


def _two_means(points: Array) -> Mask:
    centred = points - points.mean(axis=0)
    side = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1] > 0
    for _ in range(10):
        if side.any() and not side.all():
            first, second = centred[side].mean(axis=0), centred[~side].mean(axis=0)
            side = centred @ (first - second) > (first @ first - second @ second) / 2
    return side


@stored("regression-tree-learner")
@dataclass(frozen=True)
class RegressionTreeLearner(Learner):
    """Builds the tree from the model alone."""

    needs = Input.MODEL
    command = Usage("mllr-train", "Build the regression tree of mllr-est.")

    num_classes: int = option(32, "Leaves of the regression tree.", low=1, high=4096)

    def learn(
        self, model: AcousticModel, summaries: Iterable[None], silence_phones: list[int], threads: int = 1
    ) -> RegressionTree:
        """Build the tree from the model; no speaker's summary is needed."""
        return build_regression_tree(model, self.num_classes, silence_phones)
