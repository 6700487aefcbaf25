"""The acoustic model: a pool of diagonal Gaussians and a sparse state-by-Gaussian weight matrix."""

from dataclasses import dataclass, replace

import numpy as np

from spkadapt.core import arrays
from spkadapt.core.arrays import F32, F64, I32, I64, Array, Mask, offsets_of, rows_of
from spkadapt.core.errors import UtteranceError, require
from spkadapt.core.parallel import once
from spkadapt.io.store.container import stored
from spkadapt.model.transitions import Transitions

LEAST_WEIGHT = 1e-10
_LARGEST = 1e9  # Beyond this, squares and sums would overflow float32.


@stored("model")
@dataclass(frozen=True, eq=False)
class AcousticModel:
    """State (pdf) s mixes the Gaussians members[offsets[s]:offsets[s + 1]], with those `weights`.

    `means` and `variances` are Gaussians x dim. A position in `members` and `weights` is called an entry.
    In a Kaldi model every Gaussian has exactly one entry; in a tied-mixture model, states share Gaussians.
    """

    transitions: Transitions
    means: F32
    variances: F32
    offsets: I64
    members: I32
    weights: F32

    def __post_init__(self) -> None:
        shaped = self.means.ndim == 2 and self.means.size and self.means.shape == self.variances.shape
        paired = self.members.shape == self.weights.shape == (self.weights.size,)
        require(shaped and paired, "the model's sizes disagree")
        arrays.check_offsets(self.offsets, len(self.members), "the model's states")
        arrays.check_indices(self.members, len(self.means), "the model's Gaussian")
        require(np.diff(self.offsets).all(), "a state of the model has no Gaussians")
        covered = self.transitions.num_pdfs <= self.num_pdfs
        require(covered, "the transition model names pdfs that the model lacks")
        require(-_LARGEST < self.means.min() <= self.means.max() < _LARGEST, "the model has invalid means")
        in_range = 1 / _LARGEST < self.variances.min() <= self.variances.max() < _LARGEST**2
        require(in_range, "the model has invalid variances")
        require(0 <= self.weights.min() <= self.weights.max() < 1e3, "the model has invalid weights")

    @staticmethod
    def unshared(
        transitions: Transitions, sizes: Array, means: Array, variances: Array, weights: Array
    ) -> "AcousticModel":
        """A model whose state s owns the next sizes[s] Gaussians."""
        members = np.arange(len(means), dtype=np.int32)
        means, variances, weights = (np.ascontiguousarray(a, np.float32) for a in (means, variances, weights))
        return AcousticModel(transitions, means, variances, offsets_of(sizes), members, weights)

    @property
    def dim(self) -> int:
        """Features in a frame."""
        return self.means.shape[1]

    @property
    def num_pdfs(self) -> int:
        """The number of tied states."""
        return len(self.offsets) - 1

    @property
    def num_gaussians(self) -> int:
        """The size of the pool."""
        return len(self.means)

    @once
    def is_shared(self) -> bool:
        """Whether entries and Gaussians differ, so that Kaldi's format cannot hold the model as it is."""
        return not np.array_equal(self.members, np.arange(self.num_gaussians))

    @once
    def most_entries(self) -> int:
        """The most entries that any one state has."""
        return int(np.diff(self.offsets).max())

    @once
    def entry_pdfs(self) -> I32:
        """The state of each entry."""
        return rows_of(self.offsets)

    def changed(
        self, means: Array | None = None, variances: Array | None = None, weights: Array | None = None
    ) -> "AcousticModel":
        """The same structure with new parameters."""
        with np.errstate(over="ignore"):  # The new model refuses infinities.
            means, variances, weights = (
                old if new is None else np.ascontiguousarray(new, np.float32)
                for old, new in ((self.means, means), (self.variances, variances), (self.weights, weights))
            )
        return replace(self, means=means, variances=variances, weights=weights)

    def state_sums(self, entry_values: Array) -> Array:
        """Sum values (entries x ...) within each state (pdfs x ...)."""
        return np.add.reduceat(entry_values, self.offsets[:-1], axis=0)

    def normalised(self, entry_values: Array) -> Array:
        """Scale non-negative values so that each state's sum to one."""
        floored = np.maximum(entry_values, 1e-30)
        return floored / self.state_sums(floored)[self.entry_pdfs]

    def occupancies(self, entry_counts: Array) -> F64:
        """Counts of Gaussians, from counts of entries."""
        return np.bincount(self.members, entry_counts, self.num_gaussians).astype(np.float64)

    def gaussians_of_phones(self, phones: list[int]) -> Mask:
        """Gaussians whose weight lies mostly in the states of these phones."""
        inside = self.entries_of_phones(phones)
        return self.occupancies(self.weights * inside) > self.occupancies(self.weights * ~inside)

    def entries_of_phones(self, phones: list[int]) -> Mask:
        """Which entries belong to states of these phones."""
        pdfs = self.transitions.pdfs_of_phones(phones)
        return np.pad(pdfs, (0, self.num_pdfs - len(pdfs)))[self.entry_pdfs]

    def keeping(self, entries: Mask) -> "AcousticModel":
        """Drop the other entries, and the Gaussians that are then unused."""
        used, places = np.unique(self.members[entries], return_inverse=True)
        offsets = offsets_of(np.bincount(self.entry_pdfs[entries], minlength=self.num_pdfs))
        means, variances, members = self.means[used], self.variances[used], places.astype(np.int32)
        model = AcousticModel(self.transitions, means, variances, offsets, members, self.weights[entries])
        return model.changed(weights=model.normalised(model.weights))

    def written_out(self) -> "AcousticModel":
        """The same densities without sharing, as Kaldi needs them."""
        means, variances = self.means[self.members], self.variances[self.members]
        return AcousticModel.unshared(self.transitions, np.diff(self.offsets), means, variances, self.weights)

    def check_features(self, features: Array) -> None:
        """Require features (frames x dim) that the kernels can score."""
        if not features.size:
            raise UtteranceError("it has no frames")
        require(
            features.shape[1:] == (self.dim,),
            f"the features have dimension {features.shape[-1]}, but the model has {self.dim}; "
            "apply the deltas or transforms that the model was trained with",
        )
        if not -_LARGEST < features.min() <= features.max() < _LARGEST:
            raise UtteranceError("its features hold NaN, infinite or huge values")
