"""One set of mixture weights for each type of noise, fixed through an utterance (thesis table 4.1)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.evidence import UtteranceEvidence
from spkadapt.adapt.method import Part, Usage
from spkadapt.core.arrays import F32, F64, check_finite
from spkadapt.core.errors import UtteranceError, require
from spkadapt.core.options import option
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.io.files.text import read_map
from spkadapt.io.store.container import stored
from spkadapt.methods.noise.weights.frames import (
    NoiseWeights,
    add_cluster_counts,
    cluster_weights,
    for_speaker,
)
from spkadapt.model.acoustic import LEAST_WEIGHT, AcousticModel
from spkadapt.model.scoring import GaussianPosteriors
from spkadapt.train.em import realign
from spkadapt.train.speaker import Speaker, aligned
from spkadapt.train.trainer import Trained, Trainer, Training
from spkadapt.train.workers import task


@stored("weights-by-type")
@dataclass(frozen=True, eq=False)
class WeightsByType:
    """The noises' names, and their weights (entries x types)."""

    types: list[str]
    weights: F32

    def __post_init__(self) -> None:
        fits = self.weights.size and self.weights.shape[1:] == (len(self.types),)
        require(fits, "the noise types and their weights disagree")
        check_finite(self.weights, "noise-type weights")
        require(self.weights.min() >= 0, "noise-type weights cannot be negative")


@stored("noise-type-options")
@dataclass(frozen=True)
class NoiseTypeWeights(NoiseWeights):
    """Gives an utterance the weights of the type that best suits its first pass. The thesis is told it."""

    title = "noise-type weights"
    changes = Part.WEIGHTS
    basis_type = WeightsByType

    known_noise: str = option("", "Noise-type weights: always use this type, as an oracle; '' chooses again.")

    def start(self, adapted: Adapted, basis: WeightsByType) -> Adapted:
        """Check that the noise type exists; the model is not changed yet."""
        require(
            not self.known_noise or self.known_noise in basis.types,
            f"there is no noise type '{self.known_noise}'; the weights are for {', '.join(basis.types)}",
        )
        return adapted

    def estimate_each(
        self, adapted: Adapted, utterances: Sequence[UtteranceEvidence], basis: WeightsByType
    ) -> Iterator[F32]:
        """Each utterance's weights (entries): its type's, combined with the speaker's."""
        weights = for_speaker(adapted, basis.weights)
        for utterance in utterances:
            if self.known_noise:
                yield weights[:, basis.types.index(self.known_noise)]
                continue
            try:
                posteriors = adapted.gmm.posteriors(utterance.features, utterance.recognise(adapted.scorer))
                yield weights[:, _gains(adapted.model, weights, posteriors.by_frame()).argmax()]
            except UtteranceError:  # The last pass will name it.
                yield adapted.model.weights

    def apply(self, adapted: Adapted, basis: WeightsByType, parameters: F32) -> Adapted:
        """Give the model the estimated weights."""
        return adapted.with_weights(parameters)


def _gains(model: AcousticModel, weights: F32, posteriors: GaussianPosteriors) -> F64:
    """Each type's log-likelihood, less that of the model's own weights."""
    entries = posteriors.entries
    if not len(entries):
        return np.zeros(weights.shape[1])
    densities = posteriors.weights / np.maximum(model.weights[entries], LEAST_WEIGHT)
    ratios = weights[entries] * densities[:, None]
    starts = np.flatnonzero(np.diff(posteriors.frames, prepend=-1))
    totals = np.add.reduceat(posteriors.weights, starts, dtype=np.float64)
    return totals @ np.log(np.add.reduceat(ratios, starts) / totals[:, None] + 1e-30)


@dataclass(frozen=True)
class NoiseTypeTrainer(Trainer):
    """Each type's weights by MAP EM (eq. 4.39). The Gaussians stay as they are."""

    command = Usage(
        "noise-type-train",
        """Train one set of mixture weights for each type of noise in DATA/utt2noise.

        OUT gives each utterance the type that suits a first pass best.
        """,
        "data/multi exp/pool exp/types",
    )

    prior: float = option(
        200.0, "Frames of the model's own weights added to each type's state.", low=1e-3, high=1e9
    )
    num_iters: int = option(2, "Passes of re-estimation.", low=1)

    def train(self, training: Training) -> Trained:
        """Train weights for each noise that `utt2noise` names."""
        workers, acoustics, file = training.workers, training.acoustics, training.directory / "utt2noise"
        require(
            file.exists(),
            f"{file.parent} has no utt2noise, with lines of 'utterance noise'; add-noise writes one",
        )
        noises, keys = read_map(file), [utterance.key for utterance in workers.data.utterances]
        for key in keys:
            require(key in noises, f"'{key}' has no noise type in utt2noise")
        types = sorted({noises[key] for key in keys})
        labels = {key: types.index(noises[key]) for key in keys}
        realign(workers, acoustics)
        weights = np.tile(acoustics.model.weights[:, None], len(types))
        for _ in range(self.num_iters):
            counts = workers.total(_count_types, acoustics.front_end, acoustics.model, labels, weights)
            weights = cluster_weights(acoustics.model, counts, self.prior)
        return Trained(WeightsByType(types, weights), remark=f"types {' '.join(types)}")


@task
def _count_types(
    speakers: list[Speaker], front_end: FrontEnd, model: AcousticModel, labels: dict[str, int], weights: F32
) -> F64:
    counts, base = np.zeros(weights.shape), Adapted.of(model)
    for speaker in aligned(speakers):
        features, posteriors = speaker.evidence(front_end, model).posteriors(base)
        shares = np.zeros((len(features), weights.shape[1]), np.float32)
        for key, span in speaker.spans.items():
            shares[span, labels[key]] = 1
        add_cluster_counts(model, posteriors, shares, weights, counts)
    return counts
