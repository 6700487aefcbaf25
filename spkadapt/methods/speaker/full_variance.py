"""The full variance transform of the MLLR tutorial (section 4.2), which follows a transform of the means.

With B the diagonal matrix of a Gaussian's deviations, its covariance becomes B H B. The one matrix H is the
covariance of the frames' standardised residuals.
"""

from dataclasses import dataclass, replace

import numpy as np

from spkadapt.adapt.adapted import NO_GAUSSIANS, Adapted
from spkadapt.adapt.evidence import Evidence
from spkadapt.adapt.method import Estimate, Input, Method, Part, Usage
from spkadapt.adapt.rows import safe_inverses
from spkadapt.core.arrays import F32, F64, I32, Array
from spkadapt.core.errors import InputError, require
from spkadapt.core.options import option
from spkadapt.io.kaldi.codecs import MATRIX
from spkadapt.io.store.container import stored
from spkadapt.methods.entry import Entry
from spkadapt.model.acoustic import LEAST_WEIGHT, AcousticModel
from spkadapt.model.gaussians import BLOCK
from spkadapt.model.kernels import mix_densities
from spkadapt.model.scoring import Scorer, select_states, work_rows

_ITEMS = 1 << 16
_FRAMES = 8 * BLOCK


@stored("full-variance")
@dataclass(frozen=True)
class FullVariance(Method):
    """Correlates the dimensions of all Gaussians alike. Scoring then takes about ten times as long."""

    changes = Part.DENSITIES
    needs = Input.FRAMES
    codec = MATRIX
    estimator = Usage("full-variance-est", "Estimate each speaker's full transform of the variances.")

    silence_weight: float = option(1.0, "Weight of silence frames.", low=0, high=1)
    prior: float = option(1000.0, "Frames that the identity is worth.", low=0)

    def estimate(self, adapted: Adapted, evidence: Evidence, basis: None) -> Estimate:
        """H (dim x dim), by eq. 40 with a prior."""
        model, (features, posteriors) = adapted.model, evidence.posteriors(adapted)
        identity, scatter = np.eye(model.dim), np.zeros((model.dim, model.dim))
        for part in (slice(first, first + _ITEMS) for first in range(0, len(posteriors.frames), _ITEMS)):
            gaussians = posteriors.gaussians[part]
            residuals = features[posteriors.frames[part]] - model.means[gaussians]
            residuals /= np.sqrt(model.variances[gaussians])
            scatter += (residuals.T * posteriors.weights[part]) @ residuals
        count = posteriors.count
        matrix = ((scatter + scatter.T) / 2 + self.prior * identity) / max(count + self.prior, 1e-6)
        if (inverse := safe_inverses(matrix)) is None or not count:
            note = f"{count:.0f} frames do not determine a full variance transform: left unchanged"
            return Estimate(identity.astype(np.float32), 0.0, count, note)
        gain = 0.5 * (np.vdot(identity - inverse, scatter) - count * np.linalg.slogdet(matrix)[1])
        return Estimate(matrix.astype(np.float32), float(gain), count)

    def apply(self, adapted: Adapted, basis: None, parameters: Array) -> Adapted:
        """Score with full covariances (eq. 32)."""
        require(not adapted.make_scorer, f"{NO_GAUSSIANS}, so there are no variances to transform")
        dim = adapted.model.dim
        fits = np.shape(parameters) == (dim, dim) and np.allclose(parameters, parameters.T, atol=1e-5)
        if not fits or (inverse := safe_inverses(parameters)) is None:
            raise InputError(f"a variance transform must be {dim} x {dim}, symmetric and positive definite")
        return replace(adapted, make_scorer=lambda model: FullVarianceScorer(model, inverse))


class FullVarianceScorer(Scorer):
    """A log density is a dot product with the products of all pairs of [x, 1]. `inverse` is that of H."""

    def __init__(self, model: AcousticModel, inverse: F64) -> None:
        self.model, self.num_pdfs, self._centre = model, model.num_pdfs, model.means.mean(axis=0)
        self._pairs = rows, columns = np.triu_indices(model.dim)
        gains = model.variances**-0.5
        standard = (model.means - self._centre) * gains
        pulled, halves = standard @ inverse, np.where(rows == columns, -0.5, -1) * inverse[rows, columns]
        volumes = np.log(2 * np.pi * model.variances).sum(axis=1) - np.linalg.slogdet(inverse)[1]
        constants = -0.5 * (np.vecdot(pulled, standard) + volumes)
        quadratic = gains[:, rows] * gains[:, columns] * halves.astype(np.float32)
        self._terms = np.hstack([quadratic, pulled * gains, constants[:, None]], dtype=np.float32)

    def log_likelihoods(self, features: F32, pdfs: I32 | None = None, first_frame: int = 0) -> F32:
        """Frames x pdfs (all, or those listed)."""
        self.model.check_features(features)
        chosen, (rows, columns) = select_states(self.model, pdfs), self._pairs
        likelihoods = np.empty((len(features), len(chosen.offsets) - 1), np.float32)
        terms = self._terms if pdfs is None else self._terms[chosen.gaussians]
        weights = np.maximum(self.model.weights[chosen.entries], np.float32(LEAST_WEIGHT))
        work = work_rows(len(terms) + len(chosen.offsets))
        for first in range(0, len(features) if len(terms) else 0, _FRAMES):
            x = features[first : first + _FRAMES] - self._centre
            x = np.pad(x, ((0, -len(x) % BLOCK), (0, 0)))
            densities = terms @ np.column_stack([x[:, rows] * x[:, columns], x, np.ones(len(x), "f4")]).T
            part = likelihoods[first : first + _FRAMES]
            mix_densities(densities, chosen.offsets, chosen.rows, weights, work, part)
        return likelihoods


ENTRIES = (Entry("full-variance", FullVariance()),)
