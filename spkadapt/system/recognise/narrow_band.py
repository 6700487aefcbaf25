"""Narrow-band (telephone) speech: missing-feature compensation for the mel bands that it lacks.

The missing bands would have moved the final features by a vector of covariance R. With S the Gaussians'
average covariance, A = S (S + R)^-1 keeps what of the features is still reliable. Features and means both
go through A, and the variances become those of A (S_g + R) A'.
"""

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.evidence import Evidence
from spkadapt.core.arrays import F32, F64
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.model import kernels

_BAND_VARIANCE = 10.0  # Of a log mel band.
_CORRELATION = 0.9  # Between neighbouring bands, and between neighbouring frames.


def _reliable_part(adapted: Adapted, front_end: FrontEnd, edge: float) -> tuple[F64, F64]:
    """A and R (dim x dim), for the features after the speaker's transform."""
    taps, directions = front_end.taps(), front_end.source.missing_directions(edge, adapted.warp)
    taps = taps @ np.tile(directions, (taps.shape[2] // len(directions), 1))
    frames, bands = (_CORRELATION ** np.abs(np.subtract.outer(*[np.arange(n)] * 2)) for n in taps.shape[1:])
    effects = adapted.affine()[:, :-1] @ taps.reshape(len(taps), -1)
    doubt = _BAND_VARIANCE * effects @ np.kron(frames, bands) @ effects.T
    typical = np.diag(adapted.model.variances.mean(axis=0, dtype=np.float64))
    return typical @ np.linalg.inv(typical + doubt), doubt


def limited(adapted: Adapted, front_end: FrontEnd, edge: float) -> Adapted:
    """A speaker's model for speech that has nothing above `edge` Hz."""
    keep, doubt = _reliable_part(adapted, front_end, edge)
    means, variances = adapted.model.means @ keep.T, adapted.model.variances @ np.square(keep).T
    narrow = adapted.with_gaussians(means, variances + np.diag(keep @ doubt @ keep.T))
    return narrow.with_transform(np.pad(keep, ((0, 0), (0, 1))))


def completion(adapted: Adapted, front_end: FrontEnd, edge: float, evidence: Evidence) -> F32:
    """What to add to the frames (frames x dim) for them to look wide-band, so that no method learns the lack.

    The unreliable part is drawn from each frame's Gaussians. Their means alone would be too narrow.
    """
    model, frames = adapted.model, adapted.features(evidence.features)
    posteriors = evidence.posteriors(limited(adapted, front_end, edge))[1]
    moments = np.zeros((len(frames), 2 * model.dim), np.float32)
    rows = np.hstack([model.means, model.variances])
    kernels.add_rows(rows, posteriors.gaussians, posteriors.weights, posteriors.frames, moments)
    means, variances = np.hsplit(moments, 2)
    draws = means + np.sqrt(variances) * np.random.default_rng(0).standard_normal(frames.shape)
    lost = np.eye(model.dim) - _reliable_part(adapted, front_end, edge)[0]
    return ((draws - frames) @ np.linalg.solve(adapted.affine()[:, :-1], lost).T).astype(np.float32)
