"""Learning eigenvoices: PCA of the training speakers' means, then EM on their statistics."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from spkadapt.adapt.method import Usage
from spkadapt.core.arrays import F32, F64, Array, leading_axes, sum_by
from spkadapt.core.options import option
from spkadapt.core.parallel import map_ordered
from spkadapt.io.store.container import stored
from spkadapt.methods.speaker.eigenvoice.supervectors import MeanStats, SupervectorLearner
from spkadapt.methods.speaker.eigenvoice.voices import Eigenvoices, normal_equations
from spkadapt.methods.speaker.mllr.regression import build_regression_tree
from spkadapt.model.acoustic import AcousticModel

_COLUMNS = 1 << 15
_GAUSSIANS = 1 << 10


@stored("eigenvoice-learner")
@dataclass(frozen=True)
class EigenvoiceLearner(SupervectorLearner):
    """The NMF paper's Algorithm 2, steps 2 to 4, followed by EM."""

    command = Usage("eigenvoice-train", "Learn eigenvoices.")

    num_voices: int = option(
        30, "Eigenvoices to keep; at most one fewer than the speakers.", low=1, high=1024
    )
    pca: str = option(
        "whitened",
        "What PCA is done on; 'whitened' measures each mean in its Gaussian's deviations, weighted by use.",
        ("whitened", "covariance", "correlation"),
    )
    em_iters: int = option(1, "Passes of EM after PCA.", low=0)
    em_prior: float = option(
        2000.0, "Frames that a Gaussian's eigenvoices from PCA are worth in EM.", low=1e-6
    )
    em_classes: int = option(256, "Classes of Gaussians that first move together in EM.", low=1, high=4096)

    def learn(
        self,
        model: AcousticModel,
        summaries: Iterable[MeanStats],
        silence_phones: list[int],
        threads: int = 1,
    ) -> Eigenvoices:
        """PCA of the speakers' means, then passes that refit the voices to their statistics."""
        speakers = [stats for stats in summaries if len(stats.gaussians)]
        offsets = self.offsets(model, speakers, silence_phones, threads)
        basis = self._principal_components(model, speakers, offsets, silence_phones)
        if self.em_iters:
            classes = build_regression_tree(model, self.em_classes, silence_phones).leaves
            offsets[:] = 0  # The same memory now takes the statistics over.
            counts = np.zeros(offsets.shape[:2], np.float32)
            while speakers:
                stats = speakers.pop()
                place = len(speakers), stats.gaussians
                offsets[place], counts[place] = stats.residuals, stats.counts
            start = basis
            for _ in range(self.em_iters):
                locate = functools.partial(_coefficients, model, basis)
                points = np.array(list(map_ordered(locate, zip(counts, offsets), threads)))
                basis = self._refit(start, points, counts, offsets, classes)
        return basis

    def _principal_components(
        self, model: AcousticModel, speakers: Sequence[MeanStats], offsets: F32, silence_phones: list[int]
    ) -> Eigenvoices:
        """PCA through the speakers' Gram matrix, so that no matrix is supervector by supervector."""
        centre = offsets.mean(axis=0)
        offsets -= centre
        flat = offsets.reshape(len(offsets), -1)
        usage = sum(np.bincount(s.gaussians, s.counts, model.num_gaussians) for s in speakers)
        usage = np.where(model.gaussians_of_phones(silence_phones), np.minimum(usage, np.mean(usage)), usage)
        whitening = np.sqrt(usage[:, None] / model.variances).astype(np.float32).ravel()
        gram = np.zeros((len(flat), len(flat)))
        for start in range(0, flat.shape[1], _COLUMNS):
            block = flat[:, start : start + _COLUMNS]
            if self.pca == "correlation":
                block = block / (block.std(axis=0) + np.float32(1e-6))
            elif self.pca == "whitened":
                block = block * whitening[start : start + _COLUMNS]
            gram += block @ block.T
        vectors = leading_axes(gram, min(self.num_voices, len(flat) - 1))
        voices = flat.T @ (vectors / np.sqrt(len(flat))).astype(np.float32)
        return Eigenvoices(centre, voices.reshape(*centre.shape, -1))

    def _refit(
        self, start: Eigenvoices, points: F64, counts: F32, residuals: F32, classes: Array
    ) -> Eigenvoices:
        """Regress each Gaussian's residuals on [coefficients, 1], shrunk to its class and then to `start`."""
        inputs = np.column_stack([points, np.ones(len(points))]).astype(np.float32)
        size = inputs.shape[1]
        squares = (inputs[:, :, None] * inputs[:, None, :]).reshape(len(inputs), -1)
        ridge = np.float32(self.em_prior) * np.eye(size, dtype=np.float32)
        fitted = np.concatenate([start.voices, start.centre[:, :, None]], axis=2)
        chunks = [slice(first, first + _GAUSSIANS) for first in range(0, len(fitted), _GAUSSIANS)]

        def equations(chunk: slice) -> tuple[F32, F32]:
            curvature = (counts[:, chunk].T @ squares).reshape(-1, size, size)
            gradients = (residuals[:, chunk].reshape(len(inputs), -1).T @ inputs).reshape(fitted[chunk].shape)
            return curvature, gradients - fitted[chunk] @ curvature

        count = int(classes.max()) + 1
        curvatures, gradients = np.zeros((count, size, size)), np.zeros((count, *fitted.shape[1:]))
        for chunk in chunks:
            for total, part in zip((curvatures, gradients), equations(chunk)):
                total += sum_by(classes[chunk], part, count)
        shared = (gradients @ np.linalg.inv(curvatures + 10 * ridge)).astype(np.float32)
        for chunk in chunks:
            fitted[chunk] += shared[classes[chunk]]
            curvature, gradient = equations(chunk)
            fitted[chunk] += gradient @ np.linalg.inv(curvature + ridge)
        # Coefficients get zero mean and unit covariance again, which is what their prior assumes.
        mean = points.mean(axis=0)
        factor = np.linalg.cholesky(np.atleast_2d(np.cov(points.T, bias=True)) + 1e-6 * np.eye(size - 1))
        flat = fitted.reshape(-1, size)
        centre = flat @ np.append(mean, 1).astype(np.float32)
        voices = flat[:, :-1] @ factor.astype(np.float32)
        return Eigenvoices(centre.reshape(start.centre.shape), voices.reshape(start.voices.shape))


def _coefficients(model: AcousticModel, basis: Eigenvoices, stats: tuple[F32, F32]) -> Array:
    used = np.flatnonzero(stats[0]).astype(np.int32)
    counts, residuals = (part[used] for part in stats)
    residuals -= counts[:, None] * basis.centre[used]
    curvature, gradient = normal_equations(basis.voices, used, counts, residuals, model.variances)
    return np.linalg.solve(curvature + np.eye(len(gradient)), gradient)
