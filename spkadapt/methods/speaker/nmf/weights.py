"""NMF weight adaptation: a speaker's mixture weights as a convex combination of a few latent vectors."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.chain import Step
from spkadapt.adapt.evidence import Evidence
from spkadapt.adapt.method import Estimate, Usage, check_fits, checked_vector
from spkadapt.core.arrays import F32, F64, Array
from spkadapt.core.errors import require
from spkadapt.core.options import option
from spkadapt.io.store.container import stored
from spkadapt.methods.speaker.counts import NO_SPEECH, CountLearner, CountMethod
from spkadapt.methods.speaker.nmf.factorise import FLOOR, Factorisation, SparseCounts
from spkadapt.model.acoustic import LEAST_WEIGHT, AcousticModel


@stored("latent-weights")
@dataclass(frozen=True, eq=False)
class LatentWeights:
    """W (entries x rank), the average speaker's coefficients, and the exponent that counts are made with."""

    vectors: F32
    typical: F32
    exponent: float = 1.0

    def __post_init__(self) -> None:
        shaped = self.vectors.ndim == 2 and self.vectors.size and self.typical.shape == self.vectors.shape[1:]
        require(shaped and 0 < self.exponent <= 1, "the latent vectors have the wrong shape or exponent")
        are_shares = all(0 < part.min() <= part.max() < 2 for part in (self.vectors, self.typical))
        require(are_shares, "the latent vectors are invalid")


@stored("nmf-learner")
@dataclass(frozen=True)
class NmfLearner(CountLearner):
    """Factorises the training speakers' counts V (entries x speakers) as W H (eq. 1)."""

    audio_options = (*CountLearner.audio_options, "count_iters", "speaker_transforms")
    command = Usage(
        "nmf-train",
        """Learn latent vectors of mixture weights.

        Silence keeps its weights. --exponent records that of acc-speaker-stats.
        """,
    )

    rank: int = option(10, "Number of latent vectors.", low=1, high=1024)
    num_iters: int = option(300, "Multiplicative updates; the paper uses 4000.", low=1)
    weight_prior: float = option(
        20.0, "Frames of the model's own weights added to each state of each vector.", low=0
    )
    exponent: float = option(
        1.0, "Power of the Gaussians when counting; the paper's is 0.2.", low=1e-3, high=1
    )
    count_iters: int = option(3, "EM passes over each training speaker's own weights.", low=1)
    seed: int = option(0, "Seed of the starting vectors.", low=0)
    speaker_transforms: bool = option(
        True, "Straight after adaptive training, count under each speaker's transform, not the common one."
    )

    def preceding(self, steps: list[Step]) -> list[Step]:
        """Algorithm 1 counts each speaker under the transform that the model was trained with."""
        normaliser = steps[-1].method.normaliser if steps and self.speaker_transforms else None
        return [*steps, Step("normaliser", normaliser)] if normaliser else steps

    def count(self, adapted: Adapted, evidence: Evidence) -> F64:
        """Count under the speaker's re-estimated weights (eq. 18 and 21 to 23)."""
        reweighted = evidence.reweighted(adapted, self.exponent, self.count_iters - 1)
        return evidence.entry_counts(reweighted, self.exponent)

    def learn(
        self,
        model: AcousticModel,
        summaries: Iterable[list[Array]],
        silence_phones: list[int],
        threads: int = 1,
    ) -> LatentWeights:
        """W, by eq. 13 and 16. States of `silence_phones` or without counts keep the model's weights."""
        counts = SparseCounts.from_columns(
            self.spoken_columns(model, summaries, silence_phones), len(model.members)
        )
        require(counts.num_speakers, "NMF needs counts of speech, and there are none outside silence")
        # Without any prior, an entry that no training speaker used would be lost for every new one.
        prior = max(self.weight_prior, 1e-3) * np.maximum(model.weights, LEAST_WEIGHT)
        factors = Factorisation(counts, model.offsets, self.rank, prior, self.seed)
        factors.iterate(self.num_iters, threads)
        return LatentWeights(factors.w.copy(), factors.h.mean(axis=0), self.exponent)


@stored("nmf")
@dataclass(frozen=True)
class Nmf(CountMethod):
    """The coefficients of a new speaker, by eq. 16 with W fixed."""

    basis_type = LatentWeights
    estimator = Usage("nmf-est", "Estimate each speaker's coefficients of the latent weight vectors.")

    num_iters: int = option(10, "Multiplicative updates.", low=1)
    prior: float = option(20.0, "Frames of the average speaker's coefficients added.", low=0)
    smoothing: float = option(0.0, "Share of the model's own weights mixed into the result.", low=0, high=1)

    def count(self, adapted: Adapted, evidence: Evidence, basis: LatentWeights) -> F64:
        """Count with the exponent that the basis was learnt with."""
        return evidence.entry_counts(adapted, basis.exponent)

    def from_counts(
        self, model: AcousticModel, entries: Array, counts: F64, basis: LatentWeights
    ) -> Estimate:
        """The parameters are the coefficients; what they lack of 1 goes to the model's own weights."""
        check_fits(basis.vectors, model.weights.shape, "the latent vectors")
        vectors, frames = basis.vectors[entries].astype(np.float64), float(counts.sum())
        if frames <= 0:
            return Estimate(np.zeros_like(basis.typical), 0.0, 0.0, NO_SPEECH)
        coefficients = basis.typical.astype(np.float64)
        for _ in range(self.num_iters):
            factors = (counts / (vectors @ coefficients)) @ vectors
            shares = coefficients * factors + self.prior * basis.typical
            coefficients = np.maximum(shares / shares.sum(), FLOOR)
        coefficients *= 1 - self.smoothing
        old = np.maximum(model.weights[entries], LEAST_WEIGHT)
        gain = float(counts @ np.log((vectors @ coefficients + self.smoothing * old) / old))
        return Estimate(coefficients.astype(np.float32), gain, frames)

    def apply(self, adapted: Adapted, basis: LatentWeights, parameters: Array) -> Adapted:
        """The weights W h (eq. 15)."""
        model, coefficients = adapted.model, checked_vector(parameters, len(basis.typical), "NMF")
        check_fits(basis.vectors, model.weights.shape, "the latent vectors")
        rest = 1 - coefficients.sum()
        are_shares = coefficients.min() >= 0 and rest > -1e-3
        require(are_shares, "NMF coefficients must be positive and sum to at most 1")
        return adapted.with_weights(basis.vectors @ coefficients + max(rest, 0) * model.weights)
