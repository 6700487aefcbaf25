"""An adapted acoustic model: the VTLN warp, feature transform and GMMs that methods take and return."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from spkadapt.core.arrays import F32, Array
from spkadapt.core.errors import require
from spkadapt.core.parallel import once
from spkadapt.frontend.transforms import apply_transform, compose_transforms
from spkadapt.model.acoustic import LEAST_WEIGHT, AcousticModel
from spkadapt.model.scoring import GmmScorer, Scorer

if TYPE_CHECKING:  # Commands on tables of features start faster without the front end.
    from spkadapt.frontend.pipeline import FrontEnd
    from spkadapt.frontend.sources.source import Source
    from spkadapt.frontend.speech import Speech

NO_GAUSSIANS = "the densities are no longer a set of Gaussians"


@dataclass(frozen=True, eq=False)
class Adapted:
    """An acoustic model, and what its features go through first: a VTLN warp, then an affine transform.

    `trained_weights` (entries) are the model's weights before any method changed them. `make_scorer` is
    for densities that no set of Gaussians can express. `front_end` is None if only features are at hand, and
    `tuned` is its source as a method has fitted it.
    """

    gmm: GmmScorer
    trained_weights: F32
    front_end: FrontEnd | None = None
    warp: float = 1.0
    transform: F32 | None = None
    make_scorer: Callable[[AcousticModel], Scorer] | None = None
    tuned: Source | None = None

    @staticmethod
    def of(model: AcousticModel, front_end: FrontEnd | None = None) -> Adapted:
        """Wrap a model that has not been adapted."""
        return Adapted(GmmScorer(model), model.weights, front_end)

    @property
    def model(self) -> AcousticModel:
        """The Gaussians and weights."""
        return self.gmm.model

    @once
    def scorer(self) -> Scorer:
        """The acoustic scorer that the decoder uses."""
        return self.make_scorer(self.model) if self.make_scorer else self.gmm

    def frames_of(self, speech: Speech) -> dict[str, F32]:
        """Each utterance's features (frames x dim) from this speaker's front end, before the transform."""
        return speech.features(self.warp, tuned=self.tuned)

    def features(self, features: F32) -> F32:
        """Transform features (frames x dim) that were computed at this warp."""
        return features if self.transform is None else apply_transform(features, self.transform)

    def affine(self) -> F32:
        """The transform (dim x dim + 1), or the identity."""
        dim = self.model.dim
        return np.eye(dim, dim + 1, dtype=np.float32) if self.transform is None else self.transform

    def weight_ratios(self) -> F32:
        """The factor by which methods have changed the trained weight of each entry."""
        trained = np.maximum(self.trained_weights, LEAST_WEIGHT)
        return (np.maximum(self.model.weights, LEAST_WEIGHT) / trained).astype(np.float32)

    def with_transform(self, matrix: Array) -> Adapted:
        """Apply an affine transform (dim x dim + 1) after the present one."""
        dim = self.model.dim
        fits = matrix.shape == (dim, dim + 1)
        require(fits, f"a transform is {matrix.shape}, but the model has dimension {dim}")
        joined = matrix.astype("f4") if self.transform is None else compose_transforms(matrix, self.transform)
        return replace(self, transform=joined)

    def with_weights(self, weights: Array) -> Adapted:
        """A copy with these mixture weights (entries)."""
        return replace(self, gmm=self.gmm.with_weights(weights))

    def with_gaussians(self, means: Array | None = None, variances: Array | None = None) -> Adapted:
        """A copy with these means or variances (Gaussians x dim)."""
        require(not self.make_scorer, f"{NO_GAUSSIANS}, so there are no means to adapt")
        return replace(self, gmm=GmmScorer(self.model.changed(means, variances)))

    def plain(self) -> Adapted:
        """The form for Kaldi's tools: a transform is folded into the Gaussians if it is diagonal."""
        require(not self.make_scorer, f"{NO_GAUSSIANS}, which Kaldi needs; use a method that moves means")
        require(not self.tuned, "this speaker has an encoder of their own, which Kaldi's tools cannot use")
        if self.transform is None:
            return self
        scales, offsets = self.transform.diagonal(), self.transform[:, -1]
        if not scales.all() or np.count_nonzero(self.transform[:, :-1]) > len(scales):
            return self
        means, variances = (self.model.means - offsets) / scales, self.model.variances / scales**2
        return replace(self.with_gaussians(means, variances), transform=None)
