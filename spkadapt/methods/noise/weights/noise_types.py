"""Mixture weights, or whole models, for each type of noise, fixed through an utterance (thesis table 4.1)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.evidence import UtteranceEvidence
from spkadapt.adapt.method import Part, Usage
from spkadapt.core.arrays import F32, check_finite
from spkadapt.core.errors import UtteranceError, require
from spkadapt.core.options import option
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.io.files.text import read_map
from spkadapt.io.store.container import stored
from spkadapt.methods.noise.weights.frames import (
    NoiseWeights,
    cluster_weights,
    for_speaker,
)
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.scoring import GmmScorer
from spkadapt.model.stats import ModelStats
from spkadapt.train.em import realign
from spkadapt.train.speaker import Speaker, aligned
from spkadapt.train.trainer import Trained, Trainer, Training
from spkadapt.train.workers import task


@stored("weights-by-type")
@dataclass(frozen=True, eq=False)
class WeightsByType:
    """The noises' names, and their weights (entries x types).

    Any `shifts` of the means come with `scales` of the variances, both types x Gaussians x dim.
    """

    types: list[str]
    weights: F32
    shifts: F32 | None = None
    scales: F32 | None = None

    def __post_init__(self) -> None:
        fits = self.weights.size and self.weights.shape[1:] == (len(self.types),)
        require(fits, "the noise types and their weights disagree")
        check_finite(self.weights, "noise-type weights")
        require(self.weights.min() >= 0, "noise-type weights cannot be negative")
        shapes = {None if part is None else part.shape for part in (self.shifts, self.scales)}
        require(len(shapes) == 1, "the noise types' Gaussians are incomplete")


@stored("noise-type-options")
@dataclass(frozen=True)
class NoiseTypeWeights(NoiseWeights):
    """Gives an utterance the model of the type that best suits its first pass. The thesis is told it."""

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
    ) -> Iterator[Adapted]:
        """Each utterance's model: its type's, combined with the speaker's."""
        weights = for_speaker(adapted, basis.weights)
        names = [self.known_noise] if self.known_noise else basis.types
        models = [_of_type(adapted, basis, weights, basis.types.index(name)) for name in names]
        for utterance in utterances:
            try:
                yield models[0] if len(models) == 1 else _likeliest(models, utterance, adapted)
            except UtteranceError:  # The last pass will name it.
                yield adapted

    def apply(self, adapted: Adapted, basis: WeightsByType, parameters: Adapted) -> Adapted:
        """Switch to the chosen model."""
        return parameters


def _of_type(adapted: Adapted, basis: WeightsByType, weights: F32, number: int) -> Adapted:
    if basis.shifts is not None and basis.scales is not None:
        model = adapted.model
        fits = basis.shifts.shape == (len(basis.types), *model.means.shape)
        require(fits, "the noise types' Gaussians were trained for another model")
        adapted = adapted.with_gaussians(
            model.means + basis.shifts[number], model.variances * basis.scales[number]
        )
    return adapted.with_weights(weights[:, number])


def _likeliest(models: list[Adapted], utterance: UtteranceEvidence, first_pass: Adapted) -> Adapted:
    states = utterance.recognise(first_pass.scorer)
    return max(models, key=lambda model: model.gmm.posteriors(utterance.features, states).log_likelihood)


@dataclass(frozen=True)
class NoiseTypeTrainer(Trainer):
    """Each type's weights by MAP EM (eq. 4.39), and optionally its Gaussians likewise."""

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
    gaussians: bool = option(False, "Give each type its own means and variances too.")
    gaussian_prior: float = option(20.0, "Frames that the model's own Gaussian is worth.", low=1e-3, high=1e9)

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
        model = acoustics.model
        models = [model] * len(types)
        for _ in range(self.num_iters):
            parts = workers.run(_accumulate, acoustics.front_end, models, labels)
            models = [self._updated(model, sum(stats[1:], stats[0])) for stats in zip(*parts)]
        basis = WeightsByType(types, np.column_stack([one.weights for one in models]))
        if self.gaussians:
            shifts = np.array([one.means for one in models]) - model.means
            basis = replace(
                basis, shifts=shifts, scales=np.array([one.variances for one in models]) / model.variances
            )
        return Trained(basis, remark=f"types {' '.join(types)}")

    def _updated(self, model: AcousticModel, stats: ModelStats) -> AcousticModel:
        weights = cluster_weights(model, stats.entry_counts[:, None], self.prior)[:, 0]
        if not self.gaussians:
            return model.changed(weights=weights)
        prior, old = self.gaussian_prior, model.means.astype(np.float64)
        counts = model.occupancies(stats.entry_counts)[:, None] + prior
        means = (stats.first + prior * old) / counts
        squares = (stats.second + prior * (model.variances + old**2)) / counts
        return model.changed(means, np.maximum(squares - means**2, 1e-3 * model.variances), weights)


@task
def _accumulate(
    speakers: list[Speaker], front_end: FrontEnd, models: list[AcousticModel], labels: dict[str, int]
) -> list[ModelStats]:
    """Each type's statistics, under its own model."""
    totals, scorers = list(map(ModelStats.empty, models)), list(map(GmmScorer, models))
    for speaker in aligned(speakers):
        features, states = speaker.features(front_end), speaker.states(models[0].transitions)
        types = np.zeros(len(features), np.int32)
        for key, span in speaker.spans.items():
            types[span] = labels[key]
        for number in np.unique(types):
            of_type = states.scaled(types[states.frames] == number)
            totals[number].add_frames(features, scorers[number].posteriors(features, of_type))
    return totals
