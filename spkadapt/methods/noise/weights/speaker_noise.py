"""Weights that depend on the speaker and on each frame's noise, by Tucker decomposition (thesis 4.22).

    weight[entry | speaker, cluster] = sum_a,b core[entry, a, b] voice[a] mixing[cluster, b]

A new speaker's `voice` is found by EM from a first pass, with the core and `mixing` fixed.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.compensate.compensation import Heard
from spkadapt.core.arrays import F32, F64, Array, check_finite
from spkadapt.core.errors import UtteranceError, require
from spkadapt.core.options import Options, option
from spkadapt.frontend.speech import Speech
from spkadapt.io.store import stored
from spkadapt.methods.noise.weights.frames import (
    FrameWeights,
    add_cluster_counts,
    check_has_weights,
    cluster_weights,
)
from spkadapt.methods.noise.weights.scorer import FrameWeightScorer
from spkadapt.methods.noise.weights.tucker import SparseTensor, decompose
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.scoring import Scorer

_VOICE_ITERATIONS = 20
_VOICE_PRIOR = 10.0  # Frames of the average voice.


@dataclass(frozen=True)
class TuckerOptions(Options):
    """The decomposition of the counts of entries, speakers and noise clusters."""

    speaker_rank: int = option(3, "Latent speakers.", low=1, high=100)
    noise_rank: int = option(8, "Latent noises.", low=1, high=1000)
    num_iters: int = option(30, "Rounds of multiplicative updates.", low=1)
    core_prior: float = option(
        5.0, "Frames of the model's weights added to each latent state.", low=1e-3, high=1e9
    )
    min_count: float = option(0.05, "Count below which a cell of the tensor is dropped.", low=0, high=1e3)
    seed: int = option(0, "Seed of the starting point.", low=0)


@stored("speaker-noise-weights")
@dataclass(frozen=True, eq=False)
class SpeakerNoiseWeights:
    """`noise` gives the clusters, the first pass's weights, and each state's count in each cluster."""

    noise: FrameWeights
    core: F32
    mixing: F32
    average_voice: F32

    def __post_init__(self) -> None:
        entries, clusters = self.noise.counts.shape
        voices, noises = self.average_voice.size, self.mixing.size // clusters
        shapes = self.core.shape, self.mixing.shape, self.average_voice.shape
        fits = self.core.size and shapes == ((entries, voices, noises), (clusters, noises), (voices,))
        require(fits, "the sizes of the speaker-and-noise weights disagree")
        for part in (self.core, self.mixing, self.average_voice):
            check_finite(part, "speaker-and-noise weights")
            require(part.min() >= 0, "speaker-and-noise weights cannot be negative")

    def weights(self, voice: Array) -> F32:
        """Entries x clusters."""
        return (voice.astype(np.float32) @ self.core) @ self.mixing.T

    def fit_voice(self, counts: Array) -> F64:
        """The mixture of latent speakers that best explains counts of entries x clusters."""
        entries, clusters = np.nonzero(counts > 1e-3)
        latent = np.einsum("nab,nb->na", self.core[entries], self.mixing[clusters]).astype(np.float64) + 1e-30
        values, voice = counts[entries, clusters], self.average_voice.astype(np.float64) + 1e-10
        for _ in range(_VOICE_ITERATIONS):
            voice = voice * ((values / (latent @ voice)) @ latent) + _VOICE_PRIOR * self.average_voice + 1e-10
            voice /= voice.sum()
        return voice

    def scorers(self, adapted: Adapted, speech: Speech, heard: list[Heard]) -> Iterator[Scorer]:
        check_has_weights(adapted)
        noise, model = self.noise, adapted.model
        table, counts = noise.table(adapted.gmm, noise.counts), np.zeros(noise.counts.shape)
        weights = cluster_weights(model, noise.counts, noise.options.prior)
        all_shares = [noise.shares(speech, utterance.key) for utterance in heard]
        for utterance, shares in zip(heard, all_shares):
            if shares is None:
                continue
            try:
                states = utterance.recognise(FrameWeightScorer(table, shares))
                add_cluster_counts(
                    model, adapted.gmm.posteriors(utterance.features, states), shares, weights, counts
                )
            except UtteranceError:  # The last pass will name it.
                continue
        seen = model.state_sums(noise.counts)[model.entry_pdfs]
        table = noise.table(adapted.gmm, seen * self.weights(self.fit_voice(counts)))
        return (adapted.gmm if shares is None else FrameWeightScorer(table, shares) for shares in all_shares)


def factorise(
    model: AcousticModel, noise: FrameWeights, counts: SparseTensor, options: TuckerOptions
) -> SpeakerNoiseWeights:
    """Decompose counts of entries x speakers x clusters."""
    ranks, prior = (None, options.speaker_rank, options.noise_rank), options.core_prior * model.weights
    tucker = decompose(counts, ranks, options.num_iters, options.seed, model.offsets, prior)
    _, voices, mixing = tucker.factors
    assert voices is not None and mixing is not None
    parts = tucker.core, mixing, voices.mean(axis=0)
    return SpeakerNoiseWeights(noise, *(np.where(part > 1e-15, part, 0).astype(np.float32) for part in parts))
