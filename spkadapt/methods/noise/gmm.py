"""A small diagonal GMM, grown by recursive splits along principal components (thesis 4.58-4.60)."""

from dataclasses import dataclass

import numpy as np

from spkadapt.core.arrays import F32, I32, Array, check_finite, softmax
from spkadapt.core.errors import require
from spkadapt.io.store.container import stored

TRAINING_FRAMES = 100_000  # Enough for any such GMM.
_VARIANCE_FLOOR = 0.01  # Of the overall variance. Clean frames all have a deviance of exactly zero.
_LEAST_POSTERIOR = 1e-6
_BATCH = 8192


@stored("diagonal-gmm")
@dataclass(frozen=True, eq=False)
class DiagonalGmm:
    """Means and variances are Gaussians x dim."""

    weights: F32
    means: F32
    variances: F32

    def __post_init__(self) -> None:
        shaped = self.means.ndim == 2 and self.means.size and self.means.shape == self.variances.shape
        require(shaped and self.weights.shape == self.means.shape[:1], "a GMM's sizes disagree")
        check_finite(np.column_stack([self.weights, self.means, self.variances]), "a GMM")
        require(min(self.weights.min(), self.variances.min()) > 0, "a GMM has invalid weights or variances")

    @property
    def dim(self) -> int:
        """The dimension of a frame."""
        return self.means.shape[1]

    def posteriors(self, frames: F32) -> F32:
        """Frames x Gaussians (thesis 4.28)."""
        dim = frames.shape[1]
        require(dim == self.dim, f"the features have dimension {dim}, but the GMM has {self.dim}")
        return mixture_posteriors(self.weights, self.means.T, self.variances.T, frames)


def mixture_posteriors(weights: F32, means: F32, variances: F32, frames: F32) -> F32:
    """Frames x Gaussians, for means and variances that are dim x Gaussians."""
    scaled = means / variances
    scores = frames @ scaled - np.square(frames) @ (0.5 / variances)
    scores += np.log(weights) - 0.5 * (means * scaled + np.log(variances)).sum(axis=0)
    # Denormal numbers would slow every product that follows.
    posteriors = softmax(np.maximum(scores - scores.max(axis=1, keepdims=True), -30))
    return posteriors * (posteriors > _LEAST_POSTERIOR)


def split_by_pca(points: Array, count: int, least: int = 1) -> I32:
    """Label the points with up to `count` subsets of about equal size, and no fewer than `least` points."""
    scaled = points / np.maximum(points.std(axis=0), 1e-6)
    labels = np.zeros(len(points), np.int32)
    pending, done = [(np.arange(len(points)), min(count, len(points) // least))], 0
    while pending:
        members, wanted = pending.pop()
        centred = scaled[members] - scaled[members].mean(axis=0)
        if wanted < 2 or not np.ptp(centred, axis=0).any():
            labels[members], done = done, done + 1
            continue
        axis = np.linalg.eigh(centred.T.astype(np.float64) @ centred)[1][:, -1]
        ordered = members[np.argsort(centred @ (axis * np.sign(axis[np.abs(axis).argmax()])), kind="stable")]
        cut = len(members) * (wanted // 2) // wanted
        pending += [(ordered[cut:], wanted - wanted // 2), (ordered[:cut], wanted // 2)]
    return labels


def train_gmm(frames: F32, count: int, iterations: int = 5, least: int = 20) -> DiagonalGmm:
    """Split the frames into `count` Gaussians, or as many as get `least` frames, and refine them by EM."""
    require(len(frames) >= least, f"a GMM needs at least {least} frames, but there are {len(frames)}")
    check_finite(frames, "the frames of a GMM")
    labels = split_by_pca(frames, count, least)
    floor = np.maximum(_VARIANCE_FLOOR * frames.var(axis=0), 1e-4)
    gmm, certain = None, np.eye(labels.max() + 1, dtype=np.float32)
    for _ in range(iterations + 1):
        sums = np.zeros((len(certain if gmm is None else gmm.weights), 1 + 2 * frames.shape[1]))
        for first in range(0, len(frames), _BATCH):
            batch = frames[first : first + _BATCH]
            shares = certain[labels[first : first + _BATCH]] if gmm is None else gmm.posteriors(batch)
            sums += shares.T @ np.column_stack([np.ones(len(batch), np.float32), batch, batch**2])
        sums = sums[sums[:, 0] >= 1]
        means, squares = np.hsplit(sums[:, 1:] / sums[:, :1], 2)
        parts = sums[:, 0] / sums[:, 0].sum(), means, np.maximum(squares - means**2, floor)
        gmm = DiagonalGmm(*(part.astype(np.float32) for part in parts))
    assert gmm is not None
    return gmm
