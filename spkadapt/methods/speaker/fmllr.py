"""Feature-space MLLR (Gales, 1998).

With x+ = [x, 1] and W = [A, b], the auxiliary function is

    count log|A| + sum_i (w_i . linear[i] - w_i scatters[i] w_i / 2)

where linear[i] sums x+ mean_i / variance_i, and scatters[i] sums outer(x+, x+) / variance_i, over
frames and their Gaussians.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from spkadapt.adapt.adapted import Adapted, Evidence
from spkadapt.adapt.method import Estimate, Method
from spkadapt.adapt.rows import extended, maximise_rows, weighted_scatters
from spkadapt.adapt.structure import (
    STRUCTURES,
    back_off_note,
    identity,
    least_squares,
    quadratic,
    usable_structures,
)
from spkadapt.core.arrays import F32, F64, Array, check_finite
from spkadapt.core.errors import require
from spkadapt.core.options import option
from spkadapt.io.codecs import MATRIX, Codec
from spkadapt.io.store import stored
from spkadapt.model import kernels


def frame_pulls(adapted: Adapted, evidence: Evidence) -> tuple[F32, F32, F32, Array]:
    """For each frame that counts: x+, the expected mean / variance and 1 / variance, and its weight."""
    features, found = evidence.posteriors(adapted)
    dim = features.shape[1]
    used, rows = np.unique(evidence.states.frames, return_inverse=True)
    row_of_frame = np.zeros(len(features), np.int32)
    row_of_frame[used] = np.arange(len(used))
    sums = np.zeros((len(used), 2 * dim), np.float32)
    kernels.add_rows(adapted.gmm.packed, found.gaussians, found.weights, row_of_frame[found.frames], sums)
    weights = np.bincount(rows, evidence.states.weights, len(used))
    return extended(features[used]), sums[:, :dim], -2 * sums[:, dim:], weights


@stored("fmllr-stats")
@dataclass(frozen=True, eq=False)
class FmllrStats:
    count: float
    linear: F64
    scatters: F64

    @staticmethod
    def gather(adapted: Adapted, evidence: Evidence) -> "FmllrStats":
        points, pulls, precisions, weights = frame_pulls(adapted, evidence)
        linear = (pulls.T @ points).astype(np.float64)
        return FmllrStats(float(weights.sum()), linear, weighted_scatters(points, precisions))

    def __add__(self, other: "FmllrStats") -> "FmllrStats":
        return FmllrStats(
            self.count + other.count, self.linear + other.linear, self.scatters + other.scatters
        )

    def objective(self, matrix: Array) -> float:
        return self.count * np.linalg.slogdet(matrix[:, :-1])[1] + quadratic(
            matrix, self.scatters, self.linear
        )


@stored("fmllr")
@dataclass(frozen=True)
class Fmllr(Method):
    """An affine transform of the features. Names and defaults are those of Kaldi's gmm-est-fmllr."""

    codec: ClassVar[Codec[Any]] = MATRIX

    fmllr_update_type: str = option("full", "Structure of the transform.", STRUCTURES)
    fmllr_min_count: float = option(
        500.0, "Frames needed; a tenth is enough to back off to 'diag', and a fiftieth to 'offset'.", low=0
    )
    fmllr_num_iters: int = option(40, "Sweeps over the rows.", low=1)
    num_blocks: int = option(3, "Blocks of a 'block' transform.", low=1)

    def estimate(self, adapted: Adapted, evidence: Evidence, basis: None) -> Estimate:
        return self.update(FmllrStats.gather(adapted, evidence))

    def update(self, stats: FmllrStats) -> Estimate:
        wanted, start = self.fmllr_update_type, identity(len(stats.linear))
        ladder = usable_structures(wanted, self.num_blocks, stats.scatters, stats.count, self.fmllr_min_count)
        for name, _, inverses in ladder:
            if name == "offset":
                matrix = least_squares(stats.scatters, stats.linear, inverses)
            else:
                sweeps = 1 if name == "diag" else self.fmllr_num_iters
                matrix = maximise_rows(start, inverses, stats.linear, stats.count, sweeps)
            if (
                np.isfinite(matrix).all()
                and (gain := stats.objective(matrix) - stats.objective(start)) > -1e-6
            ):
                return Estimate(
                    matrix.astype(np.float32), gain, stats.count, back_off_note(wanted, name, stats.count)
                )
        return Estimate(
            start.astype(np.float32), 0.0, stats.count, back_off_note(wanted, "none", stats.count)
        )

    def apply(self, adapted: Adapted, basis: None, parameters: Array) -> Adapted:
        require(isinstance(parameters, np.ndarray), "fMLLR needs a matrix")
        check_finite(parameters, "an fMLLR transform")
        linear = parameters.shape == (adapted.model.dim,) * 2
        return adapted.with_transform(np.pad(parameters, ((0, 0), (0, 1))) if linear else parameters)
