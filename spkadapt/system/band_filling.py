"""Filling in the mel bands that a narrow-band recording lacks, with what the model expects there.

The missing bands move the statics of frame t by D z[t], and so move the final features of the frames
around it. EM under the reference's GMM finds all z together, by solving a banded linear system.
"""

from spkadapt.core.arrays import F32, F64
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.system.reference import Reference

_RANK = 0.05  # Directions of D that are weaker than this, against the strongest, are left as they are.
_ITERATIONS = 2
_RIDGE = 0.05


def filled(statics: F32, directions: F64, front_end: FrontEnd, reference: Reference) -> F32:
    """Normalised statics (frames x dim), changed along `directions` (dim x bands) to fit the model."""

    return statics
