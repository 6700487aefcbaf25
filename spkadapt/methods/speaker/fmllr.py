"""Feature-space MLLR (fMLLR), also called constrained MLLR or CMLLR (Gales, 1998)."""

from dataclasses import dataclass

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.affine import FmllrStats
from spkadapt.adapt.evidence import Evidence
from spkadapt.adapt.method import Estimate, Input, Method, Part, Usage
from spkadapt.adapt.rows import maximise_rows
from spkadapt.adapt.structure import STRUCTURES, back_off_note, identity, least_squares, usable_structures
from spkadapt.core.arrays import Array, check_finite
from spkadapt.core.errors import require
from spkadapt.core.options import option
from spkadapt.io.kaldi.codecs import MATRIX
from spkadapt.io.store.container import stored
from spkadapt.methods.entry import Entry


@stored("fmllr")
@dataclass(frozen=True)
class Fmllr(Method):
    """An affine transform of the features (CMLLR). Names and defaults are those of gmm-est-fmllr in Kaldi."""

    changes = Part.FEATURES
    needs = Input.FRAMES
    codec = MATRIX
    passes_to_settle = 2
    estimator = Usage(
        "gmm-est-fmllr",
        """Estimate an fMLLR transform for each speaker, or utterance.

        transform-feats applies them too. As in Kaldi, a speaker with too little speech gets the identity,
        unless --back-off=true.
        """,
        defaults={"back_off": False},
        is_twin=True,
    )

    fmllr_update_type: str = option("full", "Structure of the transform.", STRUCTURES)
    fmllr_min_count: float = option(500.0, "Frames needed.", low=0)
    fmllr_num_iters: int = option(40, "Sweeps over the rows.", low=1)
    num_blocks: int = option(3, "Blocks of a 'block' transform.", low=1)
    back_off: bool = option(
        True, "Back off to 'diag' from a tenth of the frames needed, and to 'offset' from a fiftieth."
    )

    def estimate(self, adapted: Adapted, evidence: Evidence, basis: None) -> Estimate:
        """The transform (dim x dim + 1) of the NMF paper's eq. 17."""
        return self.update(FmllrStats.gather(adapted, evidence))

    def update(self, stats: FmllrStats) -> Estimate:
        """The fullest transform that the statistics support, row by row."""
        wanted, start = self.fmllr_update_type, identity(len(stats.linear))
        ladder = usable_structures(wanted, self.num_blocks, stats.scatters, stats.count, self.fmllr_min_count)
        for name, _, inverses in ladder:
            if not self.back_off and (name != wanted or stats.count <= self.fmllr_min_count):
                break
            if name == "offset":
                matrix = least_squares(stats.scatters, stats.linear, inverses)
            else:
                sweeps = 1 if name == "diag" else self.fmllr_num_iters
                matrix = maximise_rows(start, inverses, stats.linear, stats.count, sweeps)
            gain = stats.objective(matrix) - stats.objective(start) if np.isfinite(matrix).all() else -np.inf
            if gain > -1e-6:
                note = back_off_note(wanted, name, stats.count)
                return Estimate(matrix.astype(np.float32), gain, stats.count, note)
        note = back_off_note(wanted, "none", stats.count)
        return Estimate(start.astype(np.float32), 0.0, stats.count, note)

    def apply(self, adapted: Adapted, basis: None, parameters: Array) -> Adapted:
        """Transform the features. A matrix without an offset column will do."""
        require(isinstance(parameters, np.ndarray), "fMLLR needs a matrix")
        check_finite(parameters, "an fMLLR transform")
        linear = parameters.shape == (adapted.model.dim,) * 2
        return adapted.with_transform(np.pad(parameters, ((0, 0), (0, 1))) if linear else parameters)


ENTRIES = (
    Entry("fmllr", Fmllr()),
    Entry("fmllr-block", Fmllr(fmllr_update_type="block")),
    Entry("fmllr-diag", Fmllr(fmllr_update_type="diag", fmllr_min_count=50)),
    Entry("fmllr-offset", Fmllr(fmllr_update_type="offset", fmllr_min_count=10)),
)
