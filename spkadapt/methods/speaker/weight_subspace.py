"""Log-linear mixture weight adaptation in a speaker subspace, as in subspace GMMs; a relative of NMF.

With y the speaker's coefficients and d_e the directions of entry e,

    weight_e ~ trained weight_e * exp(d_e . [1, y])

within each state. Unlike NMF's convex mix, that reaches beyond the training speakers. Each d_e is the
sum of a part for its Gaussian, which all states that share the Gaussian teach, and a part of its own.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.method import Estimate, Usage, check_fits, checked_vector
from spkadapt.core.arrays import (
    F32,
    F64,
    Array,
    check_finite,
    leading_axes,
    offsets_of,
    rows_of,
    spans,
    sum_by,
)
from spkadapt.core.errors import require
from spkadapt.core.options import option
from spkadapt.io.store.container import stored
from spkadapt.methods.entry import Entry
from spkadapt.methods.speaker.counts import NO_SPEECH, CountLearner, CountMethod
from spkadapt.model.acoustic import LEAST_WEIGHT, AcousticModel

_STATES = 128  # So many are done at a time, so that no array is entries x speakers.
_HALVINGS = 10


@stored("weight-directions")
@dataclass(frozen=True, eq=False)
class WeightDirections:
    """Entries x (1 + rank). The first column leads to the average speaker."""

    directions: F32

    def __post_init__(self) -> None:
        shaped = self.directions.ndim == 2 and len(self.directions) and self.directions.shape[1] > 1
        require(shaped, "the weight directions have the wrong shape")
        check_finite(self.directions, "the weight directions")


def _tilted(weights: Array, tilts: Array, offsets: Array) -> tuple[Array, Array]:
    """Weights times exp(tilts), normalised in the states that `offsets` bounds; and each state's log sum."""
    states, tops = rows_of(offsets), np.maximum.reduceat(tilts, offsets[:-1])
    scaled = np.maximum(weights, np.float32(LEAST_WEIGHT)) * np.exp(tilts - tops[states])
    sums = np.add.reduceat(scaled, offsets[:-1])
    return scaled / sums[states], np.log(sums) + tops


def place_speakers(
    model: AcousticModel, columns: Sequence[tuple[Array, Array]], totals: F32, rank: int
) -> F32:
    """Speakers x (1 + rank): ones, then the principal components of how much more they use each Gaussian.

    `totals` (states x speakers) has their frames. The components have unit variance.
    """
    excess = np.empty((len(columns), model.num_gaussians))
    for row, (entries, counts), frames in zip(excess, columns, totals.T):
        expected = model.occupancies(frames[model.entry_pdfs] * model.weights)
        row[:] = (np.bincount(model.members[entries], counts, len(row)) - expected) / np.sqrt(expected + 1)
    excess -= excess.mean(axis=0)
    axes = leading_axes(excess @ excess.T, min(rank, len(columns) - 1))
    return np.column_stack([np.ones(len(columns)), axes * np.sqrt(len(columns))]).astype(np.float32)


def count_likelihood(
    model: AcousticModel, directions: F32, moments: F32, totals: F32, places: F32
) -> tuple[float, F32]:
    """The training counts' gain in log-likelihood, and its gradient in `directions`.

    `moments` (like `directions`) sums the counts times their speakers' `places`.
    """
    gain, gradient = float(np.vdot(moments.astype(np.float64), directions)), moments.copy()
    for first in range(0, model.num_pdfs, _STATES):
        offsets, frames = model.offsets[first : first + _STATES + 1], totals[first : first + _STATES]
        entries, offsets = slice(offsets[0], offsets[-1]), offsets - offsets[0]
        weights, log_sums = _tilted(model.weights[entries, None], directions[entries] @ places.T, offsets)
        gain -= float((frames * log_sums).sum(dtype=np.float64))
        gradient[entries] -= (frames[rows_of(offsets)] * weights) @ places
    return gain, gradient


@stored("weight-subspace-learner")
@dataclass(frozen=True)
class WeightSubspaceLearner(CountLearner):
    """Places the training speakers by PCA, and then fits the directions to their counts."""

    is_compact = True
    command = Usage("weight-subspace-train", "Learn a subspace of log weights. Silence keeps its weights.")

    rank: int = option(8, "Number of directions; at most one fewer than the speakers.", low=1, high=1024)
    gaussian_prior: float = option(10.0, "Precision of the prior on a Gaussian's directions.", low=1e-3)
    entry_prior: float = option(100.0, "Precision of the prior on what each state adds to them.", low=1e-3)
    num_iters: int = option(20, "Most steps of L-BFGS.", low=1)

    def learn(
        self,
        model: AcousticModel,
        summaries: Iterable[list[Array]],
        silence_phones: list[int],
        threads: int = 1,
    ) -> WeightDirections:
        """The objective is concave. Each parameter is measured in units of its rough curvature."""
        from scipy.optimize import minimize

        columns = self.spoken_columns(model, summaries, silence_phones)
        require(len(columns) > 1, "a space of speakers needs at least two training speakers")
        totals = np.transpose([np.bincount(model.entry_pdfs[e], n, model.num_pdfs) for e, n in columns])
        totals = totals.astype(np.float32)
        places = place_speakers(model, columns, totals, self.rank)
        moments = np.zeros((len(model.members), places.shape[1]), np.float32)
        for (entries, counts), place in zip(columns, places):
            moments[entries] += np.outer(counts, place)
        spoken, gaussians = ~model.entries_of_phones(silence_phones)[:, None], model.num_gaussians

        def by_part(values: Array) -> Array:
            return np.concatenate([sum_by(model.members, values, gaussians), values])

        priors = np.repeat([self.gaussian_prior, self.entry_prior], [gaussians, len(moments)])[:, None]
        units = (by_part(moments[:, :1]) + priors) ** -0.5

        def directions(free: F64) -> F32:
            parts = units * free.reshape(len(units), -1)
            return (spoken * (parts[model.members] + parts[gaussians:])).astype(np.float32)

        def cost(free: F64) -> tuple[float, F64]:
            gain, gradient = count_likelihood(model, directions(free), moments, totals, places)
            shrinking = (priors * units**2 * free.reshape(len(units), -1)).ravel()
            return 0.5 * free @ shrinking - gain, shrinking - (units * by_part(gradient)).ravel()

        start, limits = np.zeros(len(units) * places.shape[1]), {"maxiter": self.num_iters, "maxcor": 4}
        optimum = minimize(cost, start, jac=True, method="L-BFGS-B", options=limits)
        return WeightDirections(directions(optimum.x))


@stored("weight-subspace")
@dataclass(frozen=True)
class WeightSubspace(CountMethod):
    """A new speaker's coefficients, by Newton's method."""

    basis_type = WeightDirections
    estimator = Usage("weight-subspace-est", "Estimate each speaker's place in a subspace of log weights.")

    prior: float = option(5.0, "Weight of the Gaussian prior on the coefficients.", low=1e-6)
    num_iters: int = option(4, "Newton steps.", low=1)

    def from_counts(
        self, model: AcousticModel, entries: Array, counts: F64, basis: WeightDirections
    ) -> Estimate:
        """The parameters are [1, y], or zeros if there is no speech."""
        check_fits(basis.directions, model.weights.shape, "the weight directions")
        place, frames = np.zeros(basis.directions.shape[1]), float(counts.sum())
        if frames <= 0:
            return Estimate(place.astype(np.float32), 0.0, 0.0, NO_SPEECH)
        states, owners = np.unique(model.entry_pdfs[entries], return_inverse=True)
        totals, sizes = np.bincount(owners, counts), np.diff(model.offsets)[states]
        rivals, offsets = spans(model.offsets[states], sizes), offsets_of(sizes)
        directions, moment = basis.directions[rivals].astype(np.float64), counts @ basis.directions[entries]

        def gain_at(point: F64) -> tuple[float, Array]:
            weights, log_sums = _tilted(model.weights[rivals], directions @ point, offsets)
            return float(moment @ point - totals @ log_sums), weights

        place[0] = 1
        (gain, weights), moves = gain_at(place), directions[:, 1:]
        for _ in range(self.num_iters):
            weighted = weights[:, None] * moves
            means = np.add.reduceat(weighted, offsets[:-1])
            curvature = (weighted.T * np.repeat(totals, sizes)) @ moves - (means.T * totals) @ means
            slope = moment[1:] - totals @ means - self.prior * place[1:]
            step = np.append(0, np.linalg.solve(curvature + self.prior * np.eye(len(slope)), slope))
            for trial in (place + step / 2**halvings for halvings in range(_HALVINGS)):
                trial_gain, trial_weights = gain_at(trial)
                if trial_gain - gain >= 0.5 * self.prior * (trial @ trial - place @ place):
                    place, gain, weights = trial, trial_gain, trial_weights
                    break
        return Estimate(place.astype(np.float32), gain, frames)

    def apply(self, adapted: Adapted, basis: WeightDirections, parameters: Array) -> Adapted:
        """Multiply each weight by exp(d_e . [1, y]), and normalise within each state."""
        model = adapted.model
        place = checked_vector(parameters, basis.directions.shape[1], "the weight subspace")
        check_fits(basis.directions, model.weights.shape, "the weight directions")
        return adapted.with_weights(_tilted(model.weights, basis.directions @ place, model.offsets)[0])


ENTRIES = (Entry("weight-subspace", WeightSubspace(), WeightSubspaceLearner()),)
