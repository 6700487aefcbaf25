"""Scorers: what the aligner, the decoder and the accumulators are handed for an utterance."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from spkadapt.core.arrays import F32, F64, I32, I64, Array, check_indices, offsets_of, spans
from spkadapt.core.errors import UtteranceError
from spkadapt.core.native import simd
from spkadapt.core.parallel import once
from spkadapt.io.kaldi.codecs import Posterior
from spkadapt.model import kernels
from spkadapt.model.acoustic import LEAST_WEIGHT, AcousticModel
from spkadapt.model.gaussians import BLOCK, GROUP, Gaussians, pack

_PAIRED_FRAMES = 64  # Frames that are scored in all the states that any of them is paired with.


@dataclass(frozen=True, eq=False)
class GaussianPosteriors:
    """Frame frames[i] belongs to entry entries[i], which is Gaussian gaussians[i], with weights[i].

    The items are in no particular order.
    """

    frames: I32
    entries: I32
    gaussians: I32
    weights: F32
    log_likelihood: float

    def by_frame(self) -> "GaussianPosteriors":
        """In the order of the frames, with each frame's items of one state together."""
        order = np.argsort(self.frames.astype(np.int64) << 32 | self.entries)
        frames, entries, gaussians = self.frames[order], self.entries[order], self.gaussians[order]
        return GaussianPosteriors(frames, entries, gaussians, self.weights[order], self.log_likelihood)

    @property
    def count(self) -> float:
        """The total occupancy, in frames."""
        return float(self.weights.sum(dtype=np.float64))


class Scorer(ABC):
    """Scores the frames of one utterance. It is all that a search knows of the acoustic model."""

    num_pdfs: int

    @abstractmethod
    def log_likelihoods(self, features: F32, pdfs: I32 | None = None, first_frame: int = 0) -> F32:
        """Frames x pdfs (all, or those listed). `features` starts at `first_frame` of the utterance."""

    def pair_likelihoods(self, features: F32, frames: I32, pdfs: I32) -> F64:
        """The log-likelihood of each pair. `frames` ascends, and indexes features (frames x dim)."""
        likelihoods = np.empty(len(pdfs))
        for first in range(0, len(features), _PAIRED_FRAMES):
            block = slice(*frames.searchsorted([first, first + _PAIRED_FRAMES]))
            used, columns = np.unique(pdfs[block], return_inverse=True)
            scores = self.log_likelihoods(features[first : first + _PAIRED_FRAMES], used, first)
            likelihoods[block] = scores[frames[block] - first, columns]
        return likelihoods

    def on_demand(self, features: F32, pdfs: I32 | None, few_active: bool) -> kernels.OnDemand | None:
        """A way to compute those same scores only when a search reaches them, if that would be faster.

        `few_active` says that the search keeps only a few states in each frame, as forced alignment does.
        """
        return None


class Tabulated(Scorer):
    """Takes log-likelihoods for features, so that no search computes them again."""

    def __init__(self, num_pdfs: int) -> None:
        self.num_pdfs = num_pdfs

    def log_likelihoods(self, features: F32, pdfs: I32 | None = None, first_frame: int = 0) -> F32:
        return features if pdfs is None else features.take(pdfs, axis=1)


@dataclass(frozen=True, eq=False)
class Selection:
    """Some states of a model, with only the Gaussians that they use."""

    gaussians: I32
    offsets: I64
    rows: I32  # Each entry's place in `gaussians`.
    entries: Array


def select_states(model: AcousticModel, pdfs: I32 | None) -> Selection:
    """The part of a model that it takes to score `pdfs`, or with None all of it."""
    if pdfs is None:
        gaussians = np.arange(model.num_gaussians, dtype=np.int32)
        return Selection(gaussians, model.offsets, model.members, np.arange(len(model.members)))
    check_indices(pdfs, model.num_pdfs, "pdf")
    sizes = model.offsets[pdfs + 1] - model.offsets[pdfs]
    entries = spans(model.offsets[pdfs], sizes)
    members = model.members[entries]
    place = np.zeros(model.num_gaussians, np.int32)
    place[members] = 1
    gaussians = np.flatnonzero(place).astype(np.int32)
    place[gaussians] = np.arange(len(gaussians))
    return Selection(gaussians, offsets_of(sizes), place[members], entries)


def work_rows(count: int) -> F32:
    """This thread's scratch space for the block kernels."""
    return simd.scratch(count, BLOCK)


def check_length(frames: int, aligned: int) -> None:
    """Require that an utterance's features and posteriors have the same number of frames."""
    if aligned != frames:
        raise UtteranceError(f"it has {frames} frames, but its alignment has {aligned}")


class _Packings:
    """Gaussians in the kernels' two forms, each made when it is first needed."""

    def __init__(self, means: F32, variances: F32) -> None:
        self._moments = means, variances

    @once
    def exact(self) -> Gaussians:
        return Gaussians.exact(pack(*self._moments))

    @once
    def for_search(self) -> Gaussians:
        return Gaussians.for_search(*self._moments)


class GmmScorer(Scorer):
    """Scores with a model's mixtures as they are.

    Unless `exact`, likelihoods are for search. A large model's are then computed in 16 bits, and tied-mixture
    states that lie more than 140 below the frame's best Gaussian are raised to that floor.
    """

    def __init__(self, model: AcousticModel, exact: bool = False) -> None:
        self.model, self.num_pdfs = model, model.num_pdfs
        self._exact, self._packings = exact, _Packings(model.means, model.variances)

    @property
    def packed(self) -> F32:
        """The model's Gaussians as `pack` gives them."""
        return self._packings.exact.packed

    @property
    def gaussians(self) -> Gaussians:
        """The model's Gaussians, for its likelihoods."""
        return self._packings.exact if self._exact else self._packings.for_search

    @once
    def _weights(self) -> F32:
        return np.maximum(self.model.weights, np.float32(LEAST_WEIGHT))

    @once
    def _log_weights(self) -> F32:
        return np.log(self._weights)

    @once
    def _everything(self) -> tuple[Selection, F32]:
        return select_states(self.model, None), self._weights

    def with_weights(self, weights: Array) -> "GmmScorer":
        """A scorer for other weights, which reuses the packed Gaussians."""
        scorer = GmmScorer(self.model.changed(weights=weights), self._exact)
        scorer._packings = self._packings
        return scorer

    def log_likelihoods(self, features: F32, pdfs: I32 | None = None, first_frame: int = 0) -> F32:
        """Log-likelihoods of the mixtures (thesis 1.4), as frames x pdfs (all, or those listed)."""
        self.model.check_features(features)
        if pdfs is None:
            chosen, weights = self._everything
        else:
            chosen = select_states(self.model, pdfs)
            weights = self._weights[chosen.entries]
        if not len(chosen.gaussians):
            return np.zeros((len(features), 0), np.float32)
        pool = len(chosen.gaussians) + GROUP
        work = work_rows(pool * (1 + self._exact) + len(chosen.offsets) + 2 * self.model.dim)
        likelihoods = np.empty((len(features), len(chosen.offsets) - 1), np.float32)
        mixtures = kernels.Mixtures(*self.gaussians, chosen.offsets, chosen.rows, weights)
        kernels.state_likelihoods(features, chosen.gaussians, mixtures, self._exact, work, likelihoods)
        return likelihoods

    def pair_likelihoods(self, features: F32, frames: I32, pdfs: I32) -> F64:
        pairs = kernels.Shares(frames, pdfs, np.empty(len(pdfs), np.float32))
        mixtures = kernels.Mixtures(*self.gaussians, self.model.offsets, self.model.members, self._weights)
        kernels.pair_likelihoods(features, pairs, mixtures, *self._room_by_state(features, pairs))
        return pairs.weights.astype(np.float64)

    def _room_by_state(self, features: F32, items: kernels.Shares) -> tuple[I64, I32, F32]:
        """Check items of frames and pdfs, and give the scratch space of a kernel that sorts them by pdf."""
        model = self.model
        model.check_features(features)
        check_indices(items.labels, model.num_pdfs, "pdf")
        check_indices(items.rows, len(features), "frame")
        work = simd.aligned_zeros(2 + 2 * model.dim + model.most_entries + GROUP, BLOCK)
        return np.zeros(model.num_pdfs, np.int64), np.empty(len(items.labels), np.int32), work

    def on_demand(self, features: F32, pdfs: I32 | None, few_active: bool) -> kernels.OnDemand | None:
        """Tied mixtures share their work, so they are scored all at once unless few states are active."""
        model = self.model
        if model.is_shared and not few_active:
            return None
        model.check_features(features)
        pdfs = np.arange(self.num_pdfs, dtype=np.int32) if pdfs is None else pdfs
        work = work_rows(2 * model.dim + model.most_entries + GROUP)
        mixtures = *self.gaussians, model.offsets, model.members, self._weights
        return kernels.OnDemand(features, pdfs, work, *mixtures)

    def posteriors(self, features: F32, states: Posterior, exponent: float = 1.0) -> GaussianPosteriors:
        """Turn posteriors of pdfs into posteriors of Gaussians, with densities raised to `exponent`.

        `features` is frames x dim.
        """
        model, shares = self.model, kernels.Shares(states.frames, states.labels, states.weights)
        check_length(len(features), states.num_frames)
        scratch = self._room_by_state(features, shares)
        room = int(np.diff(model.offsets).take(states.labels).sum()) + 1
        # Pages of these that are not written to are never given memory.
        split = kernels.Shares(np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room, np.float32))
        mixtures = kernels.Mixtures(*self._packings.exact, model.offsets, model.members, self._log_weights)
        count, log_likelihood = kernels.entry_posteriors(
            features, shares, mixtures, exponent, *scratch, split
        )
        frames, entries, weights = split.rows[:count], split.labels[:count], split.weights[:count]
        return GaussianPosteriors(frames, entries, model.members.take(entries), weights, log_likelihood)
