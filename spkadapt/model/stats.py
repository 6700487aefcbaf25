"""Sufficient statistics. They add across utterances, speakers and jobs."""

from dataclasses import dataclass

import numpy as np

from spkadapt.core.arrays import F32, F64, I32, Array, check_bounded, check_indices
from spkadapt.core.errors import require
from spkadapt.io.store.container import stored
from spkadapt.model import kernels
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.scoring import GaussianPosteriors


def _check_fit(features: F32, posteriors: GaussianPosteriors, shape: tuple[int, ...], entries: int) -> None:
    """Posteriors may come from other features or another model than the statistics are for."""
    fits = features.shape[1:] == shape[1:]
    require(fits, f"the features have dimension {features.shape[-1]}, but the statistics have {shape[-1]}")
    check_indices(posteriors.frames, len(features), "frame")
    check_indices(posteriors.gaussians, shape[0], "Gaussian")
    check_indices(posteriors.entries, entries, "entry")


@stored("model-stats")
@dataclass(eq=False)
class ModelStats:
    """Counts of transitions and entries, and each Gaussian's sums of frames and of their squares.

    The counts are by transition-id and by entry; `first` and `second` are Gaussians x dim.
    """

    transition_counts: F64
    entry_counts: F64
    first: F64
    second: F64
    log_likelihood: float = 0.0

    @staticmethod
    def empty(model: AcousticModel) -> "ModelStats":
        """Zeros in the shapes that `model` needs."""
        shapes = model.transitions.num_ids, len(model.members), model.means.shape, model.means.shape
        return ModelStats(np.zeros(shapes[0]), np.zeros(shapes[1]), np.zeros(shapes[2]), np.zeros(shapes[3]))

    @property
    def frames(self) -> float:
        """The total occupancy."""
        return float(self.entry_counts.sum())

    @property
    def _arrays(self) -> tuple[F64, ...]:
        return self.transition_counts, self.entry_counts, self.first, self.second

    def add_frames(self, features: F32, posteriors: GaussianPosteriors) -> None:
        """Accumulate features (frames x dim) under their posteriors of Gaussians."""
        _check_fit(features, posteriors, self.first.shape, len(self.entry_counts))
        kernels.add_counts(posteriors.entries, posteriors.weights, self.entry_counts)
        shares = posteriors.frames, posteriors.gaussians, posteriors.weights
        kernels.add_moments(features, *shares, self.first, self.second)
        self.log_likelihood += posteriors.log_likelihood

    def add_transitions(self, alignment: Array) -> None:
        """Count an alignment's transition-ids."""
        check_indices(alignment, len(self.transition_counts), "transition-id", first=1)
        self.transition_counts += np.bincount(alignment, minlength=len(self.transition_counts))

    def check_like(self, other: "ModelStats") -> None:
        """Require finite statistics in the shapes of `other`."""
        same = all(left.shape == right.shape for left, right in zip(self._arrays, other._arrays))
        require(same, "the statistics were accumulated with a different model")
        for array in self._arrays:
            check_bounded(array, 1e30, "statistics")

    def __add__(self, other: "ModelStats") -> "ModelStats":
        self.check_like(other)
        transitions, entries, first, second = map(np.add, self._arrays, other._arrays)
        return ModelStats(transitions, entries, first, second, self.log_likelihood + other.log_likelihood)


@stored("speaker-stats")
@dataclass(frozen=True, eq=False)
class SpeakerStats:
    """One speaker's statistics, for the entries and Gaussians that the speaker used.

    Moments are about the origin: `first` and `second` are Gaussians x dim.
    """

    entries: I32
    entry_counts: F32
    gaussians: I32
    counts: F32
    first: F32
    second: F32
    log_likelihood: float = 0.0

    @staticmethod
    def gather(
        model: AcousticModel, features: F32, posteriors: GaussianPosteriors, least: float = 0
    ) -> "SpeakerStats":
        """Accumulate features (frames x dim) under their posteriors. Counts up to `least` are left out."""
        _check_fit(features, posteriors, model.means.shape, len(model.members))
        entry_counts = np.bincount(posteriors.entries, posteriors.weights, len(model.members))
        counts = model.occupancies(entry_counts)
        gaussians = np.flatnonzero(counts > least)
        rows = np.full(model.num_gaussians, len(gaussians), np.int32)  # The spare last row takes the rest.
        rows[gaussians] = np.arange(len(gaussians))
        first, second = np.zeros((2, len(gaussians) + 1, model.dim))
        shares = posteriors.frames, rows.take(posteriors.gaussians), posteriors.weights
        kernels.add_moments(features, *shares, first, second)
        entries = np.flatnonzero(entry_counts > least)
        return SpeakerStats(
            entries.astype(np.int32),
            entry_counts[entries].astype(np.float32),
            gaussians.astype(np.int32),
            counts[gaussians].astype(np.float32),
            first[:-1].astype(np.float32),
            second[:-1].astype(np.float32),
            posteriors.log_likelihood,
        )

    @property
    def frames(self) -> float:
        """The total occupancy."""
        return float(self.entry_counts.sum(dtype=np.float64))

    def check(self, model: AcousticModel) -> None:
        """Require finite statistics whose shapes and indices fit `model`."""
        used = self.gaussians.size
        moments = self.first.shape == self.second.shape == (used, model.dim)
        counts = self.counts.shape == self.gaussians.shape == (used,)
        entries = self.entries.shape == self.entry_counts.shape == (self.entries.size,)
        require(moments and counts and entries, "the speaker statistics are from another model")
        check_indices(self.entries, len(model.members), "the statistics' entry")
        check_indices(self.gaussians, model.num_gaussians, "the statistics' Gaussian")
        for array in (self.entry_counts, self.counts, self.first, self.second):
            check_bounded(array, 1e28, "speaker statistics")

    def residuals(self, means: Array) -> F32:
        """Sums of the frames' differences from `means`, which has a row for each of the model's Gaussians."""
        return self.first - self.counts[:, None] * means[self.gaussians]

    def squared_residuals(self, means: Array) -> F64:
        """Sums of the squares of those differences (used Gaussians x dim)."""
        centres = means[self.gaussians].astype(np.float64)
        return np.maximum(self.second - 2 * centres * self.first + self.counts[:, None] * centres**2, 0)
