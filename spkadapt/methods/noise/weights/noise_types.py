"""One set of mixture weights for each type of noise, fixed through an utterance (thesis table 4.1)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.compensate.compensation import Heard
from spkadapt.core.arrays import F32, F64, check_finite
from spkadapt.core.errors import UtteranceError, require
from spkadapt.frontend.speech import Speech
from spkadapt.io.store import stored
from spkadapt.methods.noise.weights.frames import check_has_weights
from spkadapt.model.acoustic import LEAST_WEIGHT, AcousticModel
from spkadapt.model.scoring import GaussianPosteriors, Scorer


@stored("noise-type-weights")
@dataclass(frozen=True, eq=False)
class NoiseTypeWeights:
    """Weights are entries x types.

    An utterance takes the type that gives its first pass the highest likelihood. The thesis knows
    the type: `known` names it, for such oracle runs.
    """

    types: list[str]
    weights: F32
    known: str = ""

    def __post_init__(self) -> None:
        fits = self.weights.size and self.weights.shape[1:] == (len(self.types),)
        require(fits, "the noise types and their weights disagree")
        check_finite(self.weights, "noise-type weights")
        require(self.weights.min() >= 0, "noise-type weights cannot be negative")
        require(
            not self.known or self.known in self.types,
            f"there is no noise type '{self.known}'; the weights are for {', '.join(self.types)}",
        )

    def gains(self, model: AcousticModel, posteriors: GaussianPosteriors) -> F64:
        """Each type's log-likelihood, less that of the model's own weights."""
        entries = posteriors.entries
        if not len(entries):
            return np.zeros(len(self.types))
        ratios = (
            self.weights[entries]
            * (posteriors.weights / np.maximum(model.weights[entries], LEAST_WEIGHT))[:, None]
        )
        starts = np.flatnonzero(np.diff(posteriors.frames, prepend=-1))
        totals = np.add.reduceat(posteriors.weights, starts, dtype=np.float64)
        return totals @ np.log(np.add.reduceat(ratios, starts) / totals[:, None] + 1e-30)

    def scorers(self, adapted: Adapted, speech: Speech, heard: list[Heard]) -> Iterator[Scorer]:
        check_has_weights(adapted)
        require(
            len(self.weights) == len(adapted.model.weights),
            "the noise-type weights were trained for another model",
        )
        scorers = [adapted.gmm.with_weights(weights) for weights in self.weights.T]
        for utterance in heard:
            if self.known:
                yield scorers[self.types.index(self.known)]
                continue
            try:
                posteriors = adapted.gmm.posteriors(utterance.features, utterance.recognise(adapted.gmm))
                yield scorers[int(self.gains(adapted.model, posteriors).argmax())]
            except UtteranceError:  # The last pass will name it.
                yield adapted.gmm
