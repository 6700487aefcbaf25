"""Canonical models from speaker adaptive training (SAT), which a chain of methods switches to."""

from dataclasses import dataclass, replace

from spkadapt.adapt.adapted import Adapted
from spkadapt.core.arrays import F32, check_finite
from spkadapt.core.errors import require
from spkadapt.core.parallel import once
from spkadapt.io.store.container import stored
from spkadapt.model.acoustic import AcousticModel


@stored("canonical-model")
@dataclass(frozen=True, eq=False)
class Canonical:
    """A model of normalised speakers, on the same tree as the speaker-independent one.

    `common` (dim x dim + 1) is the feature transform that suits all speakers best, the NMF paper's M_SAT.
    `starts` (speakers x dim x dim + 1) holds the training speakers' transforms of the means. `small` has
    one Gaussian a state, for estimates that a large model would bias towards no change. Without
    `switches`, `model` is itself such a small one, and a chain keeps the model that it has.
    """

    model: AcousticModel
    common: F32 | None = None
    starts: F32 | None = None
    small: AcousticModel | None = None
    switches: bool = True

    def __post_init__(self) -> None:
        shape = self.model.dim, self.model.dim + 1
        for matrices in (None if self.common is None else self.common[None], self.starts):
            if matrices is not None:
                fits = len(matrices) > 0 and matrices.shape[1:] == shape
                require(fits, "a canonical model's transforms do not fit it")
                check_finite(matrices, "a canonical model's transforms")
        fits = self.small is None or self._fits(self.small)
        require(fits, "a canonical model's small model does not fit it")

    def _fits(self, other: AcousticModel) -> bool:
        return (other.num_pdfs, other.dim) == (self.model.num_pdfs, self.model.dim)

    @once
    def _base(self) -> Adapted:
        return Adapted.of(self.model)

    def replacing(self, adapted: Adapted) -> Adapted:
        """Put this model in place of the present one, keeping the present warp and feature transform."""
        require(self._fits(adapted.model), "the adaptively trained model belongs to another system")
        if not self.switches:
            return adapted
        switched = replace(self._base, front_end=adapted.front_end, warp=adapted.warp, tuned=adapted.tuned)
        for matrix in (adapted.transform, self.common):
            switched = switched if matrix is None else switched.with_transform(matrix)
        return switched
