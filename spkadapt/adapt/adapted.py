"""What every method starts from and ends with: a model fitted to one speaker, and the speech to fit it to."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from spkadapt.core.arrays import F32, Array, Mask
from spkadapt.core.errors import require
from spkadapt.core.parallel import once
from spkadapt.frontend.transforms import apply_transform, compose_transforms
from spkadapt.io.codecs import Posterior
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.scoring import GaussianPosteriors, GmmScorer, Scorer
from spkadapt.model.stats import SpeakerStats


@dataclass(frozen=True, eq=False)
class Adapted:
    """A model, and what a speaker's features go through first: a frequency warp, then an affine transform.

    `own_scorer` is for a method whose densities no set of Gaussians can express.
    """

    model: AcousticModel
    transform: F32 | None = None
    warp: float = 1.0
    own_scorer: Callable[[AcousticModel], Scorer] | None = None

    @once
    def gmm(self) -> GmmScorer:
        return GmmScorer(self.model)

    @once
    def scorer(self) -> Scorer:
        return self.own_scorer(self.model) if self.own_scorer else self.gmm

    def features(self, features: F32) -> F32:
        """Transform features that were computed at this speaker's warp."""
        return features if self.transform is None else apply_transform(features, self.transform)

    def affine(self) -> F32:
        """The transform, or the identity."""
        dim = self.model.dim
        return np.eye(dim, dim + 1, dtype=np.float32) if self.transform is None else self.transform

    def _keeping_model(self, changed: "Adapted") -> "Adapted":
        changed.__dict__["gmm"] = self.gmm
        return changed

    def with_transform(self, matrix: Array) -> "Adapted":
        """Apply an affine transform after the present one."""
        dim = self.model.dim
        require(
            matrix.shape == (dim, dim + 1),
            f"a transform is {matrix.shape}, but the model has dimension {dim}",
        )
        joined = matrix.astype("f4") if self.transform is None else compose_transforms(matrix, self.transform)
        return self._keeping_model(replace(self, transform=joined))

    def with_warp(self, warp: float) -> "Adapted":
        return self._keeping_model(replace(self, warp=warp))

    def with_weights(self, weights: Array) -> "Adapted":
        gmm = self.gmm.with_weights(weights)
        changed = replace(self, model=gmm.model)
        changed.__dict__["gmm"] = gmm
        return changed

    def with_gaussians(self, means: Array | None = None, variances: Array | None = None) -> "Adapted":
        require(not self.own_scorer, "kernel eigenvoices have no means to adapt further; put them last")
        return replace(self, model=self.model.changed(means, variances))


@dataclass(frozen=True, eq=False)
class Evidence:
    """One speaker's frames, joined and not yet transformed, with the posteriors of their pdfs.

    `at_warp` recomputes the frames from audio. `shift` (dim x statics) says how they move with an
    error in the mean that CMVN took out; it is None when that is unknown. `guide` is an earlier fit
    to this speaker, which then shares the frames among the Gaussians.
    """

    features: F32
    states: Posterior
    silent_pdfs: Mask | None = None
    at_warp: Callable[[float], F32] | None = None
    shift: F32 | None = None
    guide: Adapted | None = None

    @property
    def frames(self) -> float:
        return float(self.states.weights.sum(dtype="f8"))

    def weighting_silence(self, weight: float) -> "Evidence":
        if weight == 1 or self.silent_pdfs is None:
            return self
        return replace(
            self, states=self.states.scaled(np.where(self.silent_pdfs[self.states.labels], weight, 1))
        )

    def posteriors(self, adapted: Adapted, exponent: float = 1.0) -> tuple[F32, GaussianPosteriors]:
        """The transformed frames, and their Gaussians under the adapted model."""
        features, guide = adapted.features(self.features), self.guide
        if guide is None or guide.model.members is not adapted.model.members:
            return features, adapted.gmm.posteriors(features, self.states, exponent)
        return features, guide.gmm.posteriors(guide.features(self.features), self.states, exponent)

    def stats(self, adapted: Adapted, exponent: float = 1.0, least: float = 0.0) -> SpeakerStats:
        return SpeakerStats.gather(adapted.model, *self.posteriors(adapted, exponent), least)
