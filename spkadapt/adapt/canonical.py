"""Models from adaptive training, which a chain of methods switches to."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from spkadapt.adapt.adapted import Adapted, Evidence
from spkadapt.adapt.method import Estimate, Method
from spkadapt.adapt.structure import identity, quadratic
from spkadapt.core.arrays import F32, Array, check_finite
from spkadapt.core.errors import require
from spkadapt.core.options import option
from spkadapt.core.parallel import once
from spkadapt.frontend.transforms import apply_transform
from spkadapt.io.store import stored
from spkadapt.methods.speaker.mllr.transforms import mllr_statistics
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.stats import SpeakerStats


@stored("canonical-model")
@dataclass(frozen=True, eq=False)
class Canonical:
    """A model of normalised speakers, on the same tree as the speaker-independent one.

    `common` is the feature transform that suits all speakers best (M_SAT). `starts` holds the
    training speakers' transforms of the means, after training with MLLR. `small` has one Gaussian a state,
    and is what warps are estimated with.
    """

    model: AcousticModel
    common: F32 | None = None
    starts: F32 | None = None
    small: AcousticModel | None = None

    def __post_init__(self) -> None:
        shape = self.model.dim, self.model.dim + 1
        for matrices in (None if self.common is None else self.common[None], self.starts):
            if matrices is not None:
                require(
                    len(matrices) and matrices.shape[1:] == shape,
                    "a canonical model's transforms do not fit it",
                )
                check_finite(matrices, "a canonical model's transforms")
        fits = self.small is None or (self.small.num_pdfs, self.small.dim) == (
            self.model.num_pdfs,
            self.model.dim,
        )
        require(fits, "a canonical model's small model does not fit it")

    @once
    def _base(self) -> Adapted:
        return Adapted(self.model)

    def replacing(self, adapted: Adapted) -> Adapted:
        """This model in place of the present one, on features that are warped and transformed as before."""
        fits = self.model.dim == adapted.model.dim and self.model.num_pdfs == adapted.model.num_pdfs
        require(fits, "the adaptively trained model belongs to another system")
        switched = self._base.with_warp(adapted.warp)
        for matrix in (adapted.transform, self.common):
            switched = switched if matrix is None else switched.with_transform(matrix)
        return switched


@stored("sat")
@dataclass(frozen=True)
class Sat(Method):
    """Switches to the model trained with fMLLR, and its common transform. It estimates nothing."""

    basis_name: ClassVar[str] = "sat"
    basis_type: ClassVar[type] = Canonical
    needs_basis: ClassVar[bool] = True

    def start(self, adapted: Adapted, basis: Canonical) -> Adapted:
        return basis.replacing(adapted)

    def estimate(self, adapted: Adapted, evidence: Evidence, basis: Canonical) -> Estimate:
        return Estimate(np.zeros(0, np.float32), 0.0, evidence.frames)

    def apply(self, adapted: Adapted, basis: Canonical, parameters: Any) -> Adapted:
        return adapted


@stored("mllr-sat")
@dataclass(frozen=True)
class MllrSat(Sat):
    """Switches to the model trained with MLLR, under the training speaker's transform that fits best."""

    basis_name: ClassVar[str] = "mllr-sat"

    best_start: bool = option(True, "Start from a training speaker's transform; otherwise from the identity.")

    def estimate(self, adapted: Adapted, evidence: Evidence, basis: Canonical) -> Estimate:
        return self.from_stats(adapted, evidence.stats(adapted), basis)

    def from_stats(self, adapted: Adapted, stats: SpeakerStats, basis: Canonical) -> Estimate:
        """The parameter is the transform's number, or -1 for the identity."""
        model = adapted.model
        scatters, linear = mllr_statistics(model, stats.gaussians, stats.counts, stats.first)
        starts: Array | list[Array] = basis.starts if self.best_start and basis.starts is not None else []
        scores = np.array([quadratic(matrix, scatters, linear) for matrix in [identity(model.dim), *starts]])
        return Estimate(np.array([scores.argmax() - 1], np.float32), scores.max() - scores[0], stats.frames)

    def apply(self, adapted: Adapted, basis: Canonical, parameters: Array) -> Adapted:
        count = 0 if basis.starts is None else len(basis.starts)
        require(
            np.shape(parameters) == (1,) and -1 <= parameters[0] < count, "there is no such training speaker"
        )
        if parameters[0] < 0 or basis.starts is None:
            return adapted
        return adapted.with_gaussians(apply_transform(adapted.model.means, basis.starts[int(parameters[0])]))
