"""What a profile remembers of its speech, so that more can be added without the recordings.

It is a sample of the frames with their states, which any method can learn from. Each state keeps at most the
same number, so common sounds give way first. A hash of a frame decides whether it stays, so the sample does
not depend on the order in which speech came, and holds no order in which it could be played back.
"""

from dataclasses import dataclass, replace

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.evidence import Evidence
from spkadapt.core.arrays import F32, I32, Array, Mask, check_bounded, check_indices, offsets_of, rows_of
from spkadapt.core.errors import require
from spkadapt.io.kaldi.codecs import Posterior
from spkadapt.io.store.container import stored
from spkadapt.model.acoustic import AcousticModel

_MOST_BYTES = 900_000
_LEVELS, _DEVIATIONS = 256, 5.0  # A byte spans so many of the model's deviations on each side of its mean.
_SURE = 0.5  # The least posterior of a frame's state.


@stored("speech-memory")
@dataclass(frozen=True, eq=False)
class Memory:
    """`levels` (frames x dim) are features in bytes. The first counts[0] frames are of pdfs[0], and so on."""

    levels: np.ndarray[tuple[int, ...], np.dtype[np.uint8]]
    lowest: F32
    steps: F32
    pdfs: I32
    counts: I32

    def __post_init__(self) -> None:
        scaled = self.levels.ndim == 2 and self.lowest.shape == self.steps.shape == self.levels.shape[1:]
        counted = self.pdfs.ndim == 1 and self.pdfs.shape == self.counts.shape and (self.counts > 0).all()
        require(
            scaled and counted and self.counts.sum() == len(self.levels), "a profile's memory is malformed"
        )
        for array in (self.lowest, self.steps):
            check_bounded(array, 1e7, "a profile's memory")

    @staticmethod
    def of(evidence: Evidence, model: AcousticModel) -> "Memory":
        """A sample of some frames, in the space of the unadapted `model`."""
        centre, deviation = (
            model.means.mean(axis=0),
            np.sqrt(model.means.var(axis=0) + model.variances.mean(axis=0)),
        )
        lowest, steps = centre - _DEVIATIONS * deviation, 2 * _DEVIATIONS * deviation / _LEVELS
        states = evidence.states.merged()
        frames, pdfs = (column[states.weights > _SURE] for column in (states.frames, states.labels))
        levels = np.rint((evidence.features[frames] - lowest) / steps).clip(0, _LEVELS - 1).astype(np.uint8)
        order = np.lexsort((_hashes(levels), pdfs))
        used, counts = np.unique(pdfs, return_counts=True)
        ranks = np.arange(len(order)) - np.repeat(offsets_of(counts)[:-1], counts)
        quota = _quota(counts, (_MOST_BYTES - 8 * len(used)) // model.dim)
        kept = np.minimum(counts, quota).astype(np.int32)
        return Memory(
            levels[order[ranks < quota]], lowest.astype("f4"), steps.astype("f4"), used.astype("i4"), kept
        )

    def evidence(self, model: AcousticModel, silent_pdfs: Mask) -> Evidence:
        """Its frames, for a method to learn from."""
        require(self.levels.shape[1] == model.dim, "the profile's memory is of other features")
        check_indices(self.pdfs, model.num_pdfs, "a remembered state")
        states = Posterior.certain(self.pdfs[rows_of(offsets_of(self.counts))])
        return Evidence(self.lowest + self.steps * self.levels, states, silent_pdfs)


def _hashes(levels: Array) -> Array:
    factors = np.random.default_rng(0).integers(1 << 62, size=levels.shape[1], dtype=np.uint64)
    return levels.astype(np.uint64) @ (4 * factors + 1)


def _quota(counts: Array, room: int) -> int:
    """The most frames of each state with which all states fit."""
    quotas = np.arange(1, counts.max(initial=1) + 1)
    sizes = np.cumsum(len(counts) - np.sort(counts).searchsorted(quotas))
    return max(int(np.count_nonzero(sizes <= room)), 1)


def drawn_from(adapted: Adapted, frames: int, silent_pdfs: Mask) -> Evidence:
    """Frames that a speaker's model could have given, which stand in for a profile that has no memory."""
    model, rng = adapted.model, np.random.default_rng(0)
    chances = model.weights.astype(np.float64) * ~silent_pdfs[model.entry_pdfs]
    entries = rng.choice(len(chances), min(frames, _MOST_BYTES // model.dim), p=chances / chances.sum())
    gaussians, affine = model.members[entries], adapted.affine()
    points = rng.normal(model.means[gaussians], np.sqrt(model.variances[gaussians]))
    features = np.linalg.solve(affine[:, :-1], (points - affine[:, -1]).T).T
    states = Posterior.certain(model.entry_pdfs[entries].astype(np.int32))
    return Evidence(np.ascontiguousarray(features, np.float32), states, silent_pdfs)


def joined(first: Evidence, second: Evidence) -> Evidence:
    """The frames of both, of which the second must have no way to compute them again."""
    features = np.concatenate([first.features, second.features])
    return replace(second, features=features, states=Posterior.join([first.states, second.states]))
