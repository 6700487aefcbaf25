"""Basis fMLLR (Povey and Yao, 2012): a transform is the identity plus a few learnt directions."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.affine import FmllrStats, expected_curvature
from spkadapt.adapt.evidence import Evidence
from spkadapt.adapt.method import Estimate, Input, Method, Part, Usage, checked_vector
from spkadapt.adapt.rows import safe_inverses
from spkadapt.adapt.structure import identity
from spkadapt.core.arrays import F32, F64, Array, check_finite
from spkadapt.core.errors import require
from spkadapt.core.options import option
from spkadapt.core.parallel import once
from spkadapt.io.kaldi.codecs import MATRIX
from spkadapt.io.store.container import stored
from spkadapt.model.acoustic import AcousticModel
from spkadapt.train.trainer import Learner

_LEAST_GAIN = 1e-4  # Of a Newton step, in the log-likelihood of all the frames.


@stored("fmllr-basis")
@dataclass(frozen=True, eq=False)
class FmllrBasis:
    """Directions (size x dim x dim + 1), the most important first."""

    directions: F32

    def __post_init__(self) -> None:
        shape = self.directions.shape
        shaped = len(shape) == 3 and shape[0] and shape[2] == shape[1] + 1
        require(shaped, "an fMLLR basis has the wrong shape")
        check_finite(self.directions, "an fMLLR basis")

    @once
    def determinant_curvature(self) -> F32:
        """The negative Hessian of log|A| at the identity (size x size)."""
        square, size = self.directions[:, :, :-1], len(self.directions)
        return square.reshape(size, -1) @ square.transpose(0, 2, 1).reshape(size, -1).T

    def transform(self, coefficients: Array) -> F64:
        """The transform (dim x dim + 1) with these coefficients of the leading directions."""
        directions = self.directions[: len(coefficients)]
        change = coefficients.astype(np.float32) @ directions.reshape(
            len(directions), self.directions[0].size
        )
        return identity(directions.shape[1]) + change.reshape(directions.shape[1:])


def gradients_at_identity(adapted: Adapted, evidence: Evidence, chunk_frames: float = np.inf) -> list[Array]:
    """For each chunk of frames, its count and the gradient (dim x dim + 1) of fMLLR's auxiliary function."""
    points, scaled_means, precisions, weights = evidence.frame_terms(adapted)
    errors, start = scaled_means - precisions * points[:, :-1], identity(adapted.model.dim)
    chunks = np.array_split(np.arange(len(points)), max(round(len(points) / chunk_frames), 1))
    counts = np.array([weights[chunk].sum() for chunk in chunks])
    gradients = [count * start + errors[chunk].T @ points[chunk] for count, chunk in zip(counts, chunks)]
    return [counts, np.array(gradients)]


@stored("fmllr-basis-learner")
@dataclass(frozen=True)
class FmllrBasisLearner(Learner):
    """The principal axes of the training speakers' gradients, whitened by the model's expected Hessian.

    They are scaled so that their coefficients have unit variance.
    """

    needs = Input.FRAMES
    command = Usage("basis-fmllr-train", "Learn the directions of basis-fmllr-est.")

    size: int = option(200, "Directions to keep.", low=1)
    chunk_frames: int = option(1500, "Frames of a speaker that make one sample of the gradient.", low=1)

    def summarise(self, adapted: Adapted, evidence: Evidence) -> list[Array]:
        """The counts of chunks, and their gradients at the identity (chunks x dim x dim + 1)."""
        counts, gradients = gradients_at_identity(adapted, evidence, self.chunk_frames)
        return [counts, gradients.astype(np.float32)]

    def learn(
        self,
        model: AcousticModel,
        summaries: Iterable[list[Array]],
        silence_phones: list[int],
        threads: int = 1,
    ) -> FmllrBasis:
        """The leading eigenvectors of the whitened gradients' scatter."""
        from scipy.linalg import solve_triangular

        parts = list(summaries)
        require(any(part[0].any() for part in parts), "an fMLLR basis needs aligned speech")
        counts, gradients = (np.concatenate(side) for side in zip(*parts))
        counts, gradients = counts[counts > 0], gradients[counts > 0].reshape(np.count_nonzero(counts), -1)
        shares = model.occupancies(model.weights * ~model.entries_of_phones(silence_phones)) + 1e-10
        curvature = expected_curvature(model, shares)
        factor = np.linalg.cholesky(curvature + 1e-5 * np.diag(curvature.diagonal()))
        whitened = solve_triangular(factor, gradients.T / np.sqrt(counts), lower=True)
        values, vectors = np.linalg.eigh(whitened @ whitened.T / counts.sum())
        size = int(np.clip(np.count_nonzero(values > 1e-9 * values[-1]), 1, self.size))
        leading = (vectors * np.sqrt(np.abs(values)))[:, ::-1][:, :size]
        directions = solve_triangular(factor.T, leading).T.reshape(size, model.dim, -1)
        return FmllrBasis(np.ascontiguousarray(directions, np.float32))


@stored("basis-fmllr")
@dataclass(frozen=True)
class BasisFmllr(Method):
    """fMLLR within a basis. With `prior` 0 and `size_scale` 0.2 it is the paper's estimator."""

    changes = Part.FEATURES
    needs = Input.FRAMES
    basis_type = FmllrBasis
    passes_to_settle = 2
    estimator = Usage(
        "basis-fmllr-est",
        """Estimate fMLLR transforms within a basis, which works from a few seconds.

        They are ordinary transforms: use them with transform-feats, or --adapt=fmllr,RSPECIFIER.
        """,
        codec=MATRIX,
    )

    size_scale: float = option(0.5, "Directions used for each frame of speech.", low=0)
    prior: float = option(8.0, "Weight of the Gaussian prior on the coefficients.", low=0)
    num_iters: int = option(6, "Newton steps.", low=1)

    def estimate(self, adapted: Adapted, evidence: Evidence, basis: FmllrBasis) -> Estimate:
        """One coefficient for each direction; those that the speech is too short for stay zero."""
        fits = basis.directions.shape[1] == adapted.model.dim
        require(fits, "the fMLLR basis was learnt for another model")
        return self.update(FmllrStats.gather(adapted, evidence), basis)

    def update(self, stats: FmllrStats, basis: FmllrBasis) -> Estimate:
        """Newton steps on fMLLR's auxiliary function, with the Hessian at the identity."""
        directions = basis.directions[: max(int(self.size_scale * stats.count), 0)]
        coefficients, size = np.zeros(len(basis.directions), np.float32), len(directions)
        if not size:
            note = f"{stats.count:.0f} frames are too few: left unchanged"
            return Estimate(coefficients, 0.0, stats.count, note)
        flat, scattered = directions.reshape(size, -1), np.empty_like(directions)
        np.matmul(directions.swapaxes(0, 1), stats.scatters.astype("f4"), out=scattered.swapaxes(0, 1))
        curvature = flat @ scattered.reshape(size, -1).T + self.prior * np.eye(size)
        inverse = _positive_inverse(curvature + stats.count * basis.determinant_curvature[:size, :size])

        point, matrix = np.zeros(size), identity(directions.shape[1])
        best = start = stats.objective(matrix)
        for _ in range(self.num_iters):
            slope = flat @ stats.gradient(matrix).ravel().astype(np.float32) - self.prior * point
            if slope @ (step := inverse @ slope) < _LEAST_GAIN:
                break
            for trial in point + 0.5 ** np.arange(12)[:, None] * step:
                moved = basis.transform(trial)
                if (value := stats.objective(moved) - 0.5 * self.prior * trial @ trial) > best:
                    point, matrix, best = trial, moved, value
                    break
        coefficients[:size] = point
        return Estimate(coefficients, stats.objective(matrix) - start, stats.count)

    def apply(self, adapted: Adapted, basis: FmllrBasis, parameters: Array) -> Adapted:
        """Transform the features."""
        coefficients = checked_vector(parameters, len(basis.directions), "basis fMLLR")
        return adapted.with_transform(basis.transform(coefficients))

    def exported(self, basis: FmllrBasis, parameters: Array) -> F32:
        """The whole transform, which Kaldi can use."""
        return basis.transform(parameters).astype(np.float32)


def _positive_inverse(curvature: F64) -> F64:
    """The inverse of a symmetric matrix, with any curvature that is negative or tiny made positive."""
    if (inverse := safe_inverses(curvature)) is not None:
        return inverse
    values, vectors = np.linalg.eigh(curvature)
    return (vectors / np.maximum(np.abs(values), 1e-6 * np.abs(values).max() + 1e-12)) @ vectors.T
