"""Reference speaker weighting (RSW), and the training speakers' means that it and KEV work from.

KEV, eKEV and RSW all end in one weight for each reference speaker. The last reference is the
unadapted model, which is how the robust forms interpolate with it.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.method import Estimate, Method, Part, Usage, check_fits, checked_vector
from spkadapt.adapt.rows import solve
from spkadapt.core.arrays import F32, F64, I32, Array, check_finite, check_indices
from spkadapt.core.errors import require
from spkadapt.core.native.simd import padded
from spkadapt.core.options import option
from spkadapt.core.parallel import once
from spkadapt.io.store.container import stored
from spkadapt.methods.speaker.eigenvoice.supervectors import MeanStats, SupervectorLearner
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.stats import SpeakerStats

CHUNK = 128  # Gaussians at a time.
NO_SPEECH = "there is no speech: the means are unchanged"


def base_kernels(cross: Array, first_norms: Array, second_norms: Array, beta: float) -> Array:
    """Gaussian kernels from inner products and squared norms; with beta 0, the inner products themselves."""
    if not beta:
        return cross
    return np.exp(np.float32(beta) * (2 * cross - first_norms[..., :, None] - second_norms[..., None, :]))


@stored("reference-speakers")
@dataclass(frozen=True, eq=False)
class References:
    """`offsets` (Gaussians x dim x columns) are the speakers' means less the model's, in deviations.

    Columns after the speakers' are zero. `components` (speakers x voices) turns unit-variance
    coefficients of the kernel eigenvoices into weights of speakers.
    """

    offsets: F32
    components: F64
    clusters: I32
    beta: float

    def __post_init__(self) -> None:
        offsets, components = self.offsets, self.components
        shaped = offsets.ndim == 3 and components.ndim == 2 and offsets.size and components.size
        shaped = (
            shaped and offsets.shape[2] == padded(self.count + 1) and self.clusters.shape == (self.count,)
        )
        require(shaped and 0 <= self.beta <= 1, "the reference speakers have the wrong shape")
        check_indices(self.clusters, self.count, "a reference speaker's cluster")
        check_finite(np.append(components, [offsets.min(), offsets.max()]), "the reference speakers")

    @property
    def count(self) -> int:
        """The number of speakers."""
        return len(self.components)

    @once
    def norms(self) -> F32:
        """Squared lengths of the offsets: Gaussians x columns."""
        return np.einsum("gdn,gdn->gn", self.offsets, self.offsets)

    def kernel_weights(self, coefficients: Array, unadapted: float = 0.0) -> F64:
        """The weights of the point in feature space that has these coefficients (eq. 8)."""
        weights = 1 / self.count + self.components[:, : len(coefficients)] @ coefficients
        return np.append((1 - unadapted) * weights, unadapted)

    def weighted_offsets(self, weights: Array) -> F32:
        """The speakers' offsets summed under these weights: Gaussians x dim."""
        columns = self.offsets.shape[2]
        full = np.pad(weights.astype(np.float32), (0, columns - len(weights)))
        return (self.offsets.reshape(-1, columns) @ full).reshape(self.offsets.shape[:2])

    def likeliest(self, model: AcousticModel, stats: SpeakerStats, count: int) -> Array:
        """The speakers under whose means the statistics are likeliest."""
        used = stats.gaussians
        residuals = stats.residuals(model.means) / np.sqrt(model.variances[used])
        scores = -0.5 * stats.counts @ self.norms[used]
        for start in range(0, len(used), CHUNK):
            chunk = slice(start, start + CHUNK)
            scores += np.tensordot(residuals[chunk], self.offsets[used[chunk]], 2)
        return np.argsort(-scores[: self.count], kind="stable")[:count]

    def quadratic(self, model: AcousticModel, stats: SpeakerStats, mixes: Array) -> tuple[F64, F64]:
        """A and b of the gain b.w - w A w / 2, along each column of `mixes`, which weighs the speakers.

        One more direction follows them: the model's own means.
        """
        size, mixes = mixes.shape[1] + 1, np.pad(mixes, ((0, self.offsets.shape[2] - len(mixes)), (0, 0)))
        curvature, gradient, residuals = np.zeros((size, size)), np.zeros(size), stats.residuals(model.means)
        for start in range(0, len(stats.gaussians), CHUNK):
            chunk = slice(start, start + CHUNK)
            used, deviations = stats.gaussians[chunk], np.sqrt(model.variances[stats.gaussians[chunk]])
            moves = self.offsets[used].reshape(-1, len(mixes)) @ mixes.astype(np.float32)
            moves = np.column_stack([moves, (model.means[used] / deviations).ravel()]).astype(np.float64)
            curvature += (moves.T * np.repeat(stats.counts[chunk], model.dim)) @ moves
            gradient += (residuals[chunk] / deviations).ravel() @ moves
        return curvature, gradient


@stored("reference-learner")
@dataclass(frozen=True)
class ReferenceLearner(SupervectorLearner):
    """Keeps the training speakers' means, and finds their kernel eigenvoices."""

    command = Usage(
        "kev-train", "Learn the reference speakers and kernel eigenvoices of kev-est, ekev-est and rsw-est."
    )

    beta: float = option(0.005, "Width of the Gaussian kernel; 0 makes the kernel linear.", low=0, high=1)
    num_voices: int = option(7, "Kernel eigenvoices to keep.", low=1, high=1024)
    num_clusters: int = option(6, "Clusters of speakers.", low=1)

    def learn(
        self,
        model: AcousticModel,
        summaries: Iterable[MeanStats],
        silence_phones: list[int],
        threads: int = 1,
    ) -> References:
        """Kernel PCA (eq. 5) with the direct-sum kernel (eq. 7), then Ward's clustering."""
        from scipy.cluster.hierarchy import fcluster, ward

        speakers = [stats for stats in summaries if len(stats.gaussians)]
        means = self.offsets(model, speakers, silence_phones, threads)
        count = len(means)
        offsets = np.zeros((*model.means.shape, padded(count + 1)), np.float32)
        gram = np.zeros((count, count))
        for start in range(0, model.num_gaussians, CHUNK):
            chunk = slice(start, start + CHUNK)
            block = offsets[chunk, :, :count]
            block[:] = (means[:, chunk] / np.sqrt(model.variances[chunk])).transpose(1, 2, 0)
            norms = np.square(block).sum(axis=1)
            kernels = base_kernels(block.transpose(0, 2, 1) @ block, norms, norms, self.beta)
            gram += kernels.sum(axis=0, dtype=np.float64)
        centring = np.eye(count) - 1 / count
        values, vectors = np.linalg.eigh(centring @ gram @ centring)
        size = min(self.num_voices, count - 1)
        values, vectors = values[::-1][:size], centring @ vectors[:, ::-1][:, :size]
        clusters = fcluster(ward(vectors * np.sqrt(np.abs(values))), self.num_clusters, "maxclust") - 1
        return References(offsets, vectors / np.sqrt(count), clusters.astype(np.int32), self.beta)


@dataclass(frozen=True)
class ReferenceMethod(Method):
    """Applies weights of reference speakers to their means."""

    changes = Part.GAUSSIANS
    basis_type = References

    def unchanged(self, basis: References) -> Estimate:
        """All weight on the unadapted model, for when there is no speech."""
        return Estimate(np.eye(basis.count + 1, dtype=np.float32)[-1], 0.0, 0.0, NO_SPEECH)

    def checked(self, model: AcousticModel, basis: References, parameters: Array) -> F32:
        """The weights (speakers + 1), if they and the basis fit the model."""
        check_fits(basis.offsets, model.means.shape, "the reference speakers")
        return checked_vector(parameters, basis.count + 1, "a reference-speaker method")

    def apply(self, adapted: Adapted, basis: References, parameters: Array) -> Adapted:
        """The weighted sum of the reference speakers' means."""
        model = adapted.model
        weights = self.checked(model, basis, parameters)
        moves = np.sqrt(model.variances) * basis.weighted_offsets(weights)
        return adapted.with_gaussians(weights.sum() * model.means + moves)


@stored("rsw")
@dataclass(frozen=True)
class Rsw(ReferenceMethod):
    """Reference speaker weighting: unconstrained maximum-likelihood weights of a few speakers' means."""

    estimator = Usage("rsw-est", "Estimate maximum-likelihood weights of reference speakers.")

    references: str = option(
        "likeliest", "The likeliest speakers, or the means of all clusters.", ("likeliest", "clusters")
    )
    num_references: int = option(10, "Number of likeliest speakers.", low=1)

    def from_stats(self, adapted: Adapted, stats: SpeakerStats, basis: References) -> Estimate:
        """The weights (speakers + 1) that maximise the auxiliary function (eq. 3)."""
        model = adapted.model
        check_fits(basis.offsets, model.means.shape, "the reference speakers")
        if stats.frames <= 0:
            return self.unchanged(basis)
        if self.references == "clusters":
            mixes = (basis.clusters[:, None] == np.unique(basis.clusters)).astype(np.float64)
            mixes /= mixes.sum(axis=0)
        else:
            mixes = np.eye(basis.count)[:, basis.likeliest(model, stats, self.num_references)]
        curvature, gradient = basis.quadratic(model, stats, mixes)
        # Weights w move the means by w along the offsets, and by sum(w) - 1 along the model's means.
        to_moves = np.vstack([np.eye(mixes.shape[1]), np.ones(mixes.shape[1])])
        origin = -np.eye(len(gradient))[-1]
        weights = solve(to_moves.T @ curvature @ to_moves, to_moves.T @ (gradient - curvature @ origin))
        moves = to_moves @ weights + origin
        gain = float(moves @ (gradient - 0.5 * curvature @ moves))
        return Estimate(np.append(mixes @ weights, 0).astype(np.float32), gain, stats.frames)
