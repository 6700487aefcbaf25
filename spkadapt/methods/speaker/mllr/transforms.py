"""Maximum likelihood linear regression (MLLR) of means and variances, with a regression class tree.

With m+ = [mean, 1], row i of a class's transform solves scatters[i] w_i = linear[i], where
scatters[i] sums count * outer(m+, m+) / variance_i and linear[i] sums first_i m+ / variance_i over
the class's Gaussians. Variances are then scaled by the class's mean squared normalised residual.
"""

from dataclasses import dataclass

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.method import Estimate, Method, Part, Usage, check_fits
from spkadapt.adapt.rows import extended, weighted_scatters
from spkadapt.adapt.structure import STRUCTURES, back_off_note, identity, least_squares, usable_structures
from spkadapt.core.arrays import F32, F64, I32, Array, check_finite, check_indices, sum_by
from spkadapt.core.errors import require
from spkadapt.core.options import option
from spkadapt.frontend.transforms import apply_transform
from spkadapt.io.store.container import stored, stored_codec
from spkadapt.methods.speaker.mllr.regression import RegressionTree
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.stats import SpeakerStats

_VARIANCE_PRIOR = 20.0


def mllr_statistics(model: AcousticModel, gaussians: I32, counts: F32, first: F32) -> tuple[F64, F64]:
    """`scatters` (dim x dim + 1 x dim + 1) and `linear` (dim x dim + 1) of these Gaussians."""
    points, precisions = extended(model.means[gaussians]), 1 / model.variances[gaussians]
    linear = (first * precisions).T.astype(np.float64) @ points
    return weighted_scatters(points, counts[:, None] * precisions), linear


@stored("mllr-transforms")
@dataclass(frozen=True, eq=False)
class MllrTransforms:
    """Node n of the regression tree uses matrices[choices[n]], and scales[choices[n]] on its variances."""

    choices: I32
    matrices: F32
    scales: F32

    def __post_init__(self) -> None:
        shape = self.scales.shape
        shaped = len(shape) == 2 and self.matrices.shape == (*shape, shape[1] + 1)
        require(shaped and self.choices.ndim == 1, "MLLR transforms have the wrong shape")
        check_indices(self.choices, len(self.matrices), "an MLLR class's transform")
        check_finite(np.append(self.matrices, self.scales), "MLLR transforms")

    @staticmethod
    def of_means(choices: I32, matrices: F32) -> "MllrTransforms":
        """Transforms that leave the variances as they are."""
        return MllrTransforms(choices, matrices, np.ones(matrices.shape[:2], np.float32))

    def means(self, model: AcousticModel, tree: RegressionTree) -> F32:
        """The transformed means (Gaussians x dim)."""
        fits = len(self.choices) == len(tree.parents) and self.scales.shape[1] == model.dim
        require(fits, "the MLLR transforms were made with another model or regression tree")
        means, used = np.empty_like(model.means), self.choices[tree.leaves]
        for index, matrix in enumerate(self.matrices):
            means[used == index] = apply_transform(model.means[used == index], matrix)
        return means


@stored("mllr")
@dataclass(frozen=True)
class Mllr(Method):
    """Affine transforms of the means. Each class takes that of its nearest ancestor with enough data."""

    changes = Part.GAUSSIANS
    basis_type = RegressionTree
    needs_basis = False
    parameter_type = MllrTransforms
    codec = stored_codec(MllrTransforms)
    estimator = Usage(
        "mllr-est",
        """Estimate MLLR transforms of the means, and of the variances.

        Without the regression tree of mllr-train, there is one transform.
        """,
        basis_flag="tree",
    )

    silence_weight: float = option(1.0, "Weight of silence frames.", low=0, high=1)
    update_type: str = option("full", "Structure of the transforms.", STRUCTURES)
    min_count: float = option(
        1500.0,
        "Frames that a class needs; the root backs off to 'diag' at a tenth, 'offset' at a fiftieth.",
        low=0,
    )
    num_blocks: int = option(3, "Blocks of a 'block' transform.", low=1)
    variances: bool = option(False, "Scale the variances too.")

    def from_stats(self, adapted: Adapted, stats: SpeakerStats, basis: RegressionTree | None) -> Estimate:
        """Each class's transform of the means, and then the scales of its variances (thesis 3.8)."""
        model, gaussians = adapted.model, stats.gaussians
        tree = _checked(basis, model)
        choices, matrices, note = self.mean_transforms(model, tree, gaussians, stats.counts, stats.first)
        transforms = MllrTransforms.of_means(choices, matrices)
        variances, used = model.variances[gaussians], choices[tree.leaves[gaussians]]
        errors = stats.squared_residuals(transforms.means(model, tree))
        after = sum_by(used, errors / variances, len(matrices))
        counts = np.bincount(used, stats.counts, len(matrices))[:, None]
        ratios = (after + _VARIANCE_PRIOR) / (counts + _VARIANCE_PRIOR)
        scales = ratios if self.variances else transforms.scales
        before = (stats.squared_residuals(model.means) / variances).sum()
        gain = 0.5 * (before - (after / scales + counts * np.log(scales)).sum())
        transforms = MllrTransforms(choices, matrices, scales.astype(np.float32))
        return Estimate(transforms, gain, stats.frames, note)

    def mean_transforms(
        self, model: AcousticModel, tree: RegressionTree, gaussians: I32, counts: F32, first: F32
    ) -> tuple[I32, F32, str]:
        """Each node's choice of transform, the transforms, and any back-off of the root in words."""
        nodes, leaves = len(tree.parents), tree.leaves[gaussians]
        totals = tree.sum_upwards(np.bincount(leaves, counts, nodes).astype(np.float64))
        # Statistics are kept only for nodes with enough data; the others' go to their ancestors.
        owners = np.arange(nodes)
        for node in np.flatnonzero(totals < self.min_count).tolist():
            owners[node] = owners[tree.parents[node]]
        candidates = np.union1d(owners, np.flatnonzero(totals >= self.min_count)).tolist()
        sums = {}
        for node in candidates:
            members = owners[leaves] == node
            sums[node] = list(mllr_statistics(model, gaussians[members], counts[members], first[members]))
        for node in candidates[:0:-1]:
            sums[tree.parents[node]] = [a + b for a, b in zip(sums[tree.parents[node]], sums[node])]
        choices, matrices, note = np.zeros(nodes, np.int32), [identity(model.dim)], ""
        for node in range(nodes):
            choices[node] = choices[tree.parents[node]]
            if node in sums:
                (scatters, linear), count = sums[node], totals[node]
                ladder = usable_structures(self.update_type, self.num_blocks, scatters, count, self.min_count)
                name, _, inverses = next(ladder, ("none", None, None))
                if inverses is not None and (node == 0 or name == self.update_type):
                    choices[node] = len(matrices)
                    matrices.append(least_squares(scatters, linear, inverses))
                note = note if node else back_off_note(self.update_type, name, totals[0])
        needed = np.unique(choices[tree.leaves])
        choices = np.minimum(needed.searchsorted(choices), len(needed) - 1)
        return choices.astype(np.int32), np.array(matrices, np.float32)[needed], note

    def apply(self, adapted: Adapted, basis: RegressionTree | None, parameters: MllrTransforms) -> Adapted:
        """Transform each Gaussian by the transform of its regression class."""
        require(isinstance(parameters, MllrTransforms), "MLLR needs the transforms that mllr-est writes")
        model = adapted.model
        tree = _checked(basis, model)
        means = parameters.means(model, tree)
        scales: Array = parameters.scales[parameters.choices[tree.leaves]]
        return adapted.with_gaussians(means, model.variances * scales)


def _checked(tree: RegressionTree | None, model: AcousticModel) -> RegressionTree:
    tree = tree or RegressionTree.single(model)
    check_fits(tree.leaves, (model.num_gaussians,), "the regression classes")
    return tree
