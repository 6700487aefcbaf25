"""An adapted model as files that Kaldi's own tools can use."""

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.core.errors import require


def as_plain_model(adapted: Adapted) -> Adapted:
    """Fold a feature transform into the Gaussians where diagonal covariances can hold it."""
    require(
        not adapted.own_scorer,
        "kernel eigenvoices are not a set of Gaussians; use ekev, which approximates them",
    )
    if adapted.transform is None:
        return adapted
    scales, offsets = adapted.transform.diagonal(), adapted.transform[:, -1]
    if not scales.all() or np.count_nonzero(adapted.transform[:, :-1]) > len(scales):
        return adapted
    model = adapted.model
    return Adapted(
        model.changed((model.means - offsets) / scales, model.variances / scales**2), warp=adapted.warp
    )
