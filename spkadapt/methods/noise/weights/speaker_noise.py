"""Weights that depend on the speaker and on each frame's noise, by Tucker decomposition (thesis 4.22).

    weight[entry | speaker, cluster] = sum_a,b core[entry, a, b] voice[a] mixing[cluster, b]

A new speaker's `voice` is found by EM from a first pass, with the core and `mixing` fixed.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.evidence import UtteranceEvidence
from spkadapt.adapt.method import Usage, check_fits
from spkadapt.core.arrays import F32, F64, Array, check_finite
from spkadapt.core.errors import UtteranceError, require
from spkadapt.core.options import option
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.io.store.container import stored
from spkadapt.methods.noise.weights.frames import (
    ClusterCounts,
    FrameWeights,
    add_cluster_counts,
    cluster_shares,
    cluster_weights,
)
from spkadapt.methods.noise.weights.scorer import FrameWeightScorer, WeightTable
from spkadapt.methods.noise.weights.training import measure_deviances
from spkadapt.methods.noise.weights.tucker import SparseTensor, decompose
from spkadapt.model.acoustic import AcousticModel
from spkadapt.train.em import realign
from spkadapt.train.speaker import Speaker, aligned
from spkadapt.train.trainer import Trained, Trainer, Training
from spkadapt.train.workers import task

log = logging.getLogger("spkadapt")
_VOICE_ITERATIONS = 20
_VOICE_PRIOR = 10.0  # Frames of the average voice.


@stored("tucker-weights")
@dataclass(frozen=True, eq=False)
class TuckerWeights:
    """The core (entries x voices x noises), `mixing` (clusters x noises) and the average voice.

    `noise` gives the clusters, the first pass's weights, and each state's count in each cluster.
    """

    noise: ClusterCounts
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
        """A voice's weights (entries x clusters)."""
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


@stored("speaker-noise-options")
@dataclass(frozen=True)
class SpeakerNoiseWeights(FrameWeights):
    """Per-frame weights whose counts are those of the speaker's voice."""

    title = "speaker-and-noise weights"
    basis_type = TuckerWeights

    def estimate_each(
        self, adapted: Adapted, utterances: Sequence[UtteranceEvidence], basis: TuckerWeights
    ) -> Iterator[tuple[WeightTable, F32 | None]]:
        """Count a first pass by entry and cluster (eq. 4.32), and fit the voice to that."""
        noise, model = basis.noise, adapted.model
        table, counts = self.table(adapted, noise.counts), np.zeros(noise.counts.shape)
        weights = cluster_weights(model, noise.counts, self.prior)
        all_shares = [self.shares(noise.clusters, utterance) for utterance in utterances]
        for utterance, shares in zip(utterances, all_shares):
            if shares is None:
                continue
            try:
                states = utterance.recognise(FrameWeightScorer(table, shares))
                posteriors = adapted.gmm.posteriors(utterance.features, states)
                add_cluster_counts(model, posteriors, shares, weights, counts)
            except UtteranceError:  # The last pass will name it.
                continue
        seen = model.state_sums(noise.counts)[model.entry_pdfs]
        table = self.table(adapted, seen * basis.weights(basis.fit_voice(counts)))
        return ((table, shares) for shares in all_shares)


@dataclass(frozen=True)
class TuckerTrainer(Trainer):
    """Counts entries by speaker and cluster under the per-frame weights, and decomposes that tensor."""

    refines = FrameWeights
    command = Usage(
        "noise-tucker-train",
        """Train weights for speaker and noise together, by non-negative Tucker decomposition.

        SYSTEM carries per-frame weights, whose clusters are used. OUT finds each speaker from a first pass.
        """,
        "data/multi exp/weights exp/tucker",
    )

    speaker_rank: int = option(3, "Latent speakers.", low=1, high=100)
    noise_rank: int = option(8, "Latent noises.", low=1, high=1000)
    num_iters: int = option(30, "Rounds of multiplicative updates.", low=1)
    core_prior: float = option(
        5.0, "Frames of the model's weights added to each latent state.", low=1e-3, high=1e9
    )
    min_count: float = option(0.05, "Count below which a cell of the tensor is dropped.", low=0, high=1e3)
    seed: int = option(0, "Seed of the starting point.", low=0)

    def train(self, training: Training) -> Trained:
        """Count the tensor of eq. 4.22, which is kept sparse, and decompose it."""
        workers, noise = training.workers, training.basis
        front_end, model = training.acoustics.front_end, training.acoustics.model
        check_fits(noise.counts, model.weights.shape, "the noise-dependent weights")
        realign(workers, training.acoustics)
        workers.run(measure_deviances, front_end, noise.clusters.deviance)
        cells = workers.by_speaker(_count_cells, front_end, model, training.method, noise, self.min_count)
        entries, clusters, values = (np.concatenate(part) for part in zip(*cells.values()))
        require(len(values), "no count is left in the tensor; lower --min-count")
        speakers = np.repeat(np.arange(len(cells)), [len(columns[0]) for columns in cells.values()])
        shape = len(noise.counts), len(cells), len(noise.clusters)
        log.info("decomposing %d counts of a %d x %d x %d tensor", len(values), *shape)
        tensor = SparseTensor(shape, np.array([entries, speakers, clusters]), values)
        return Trained(self.factorise(model, noise, tensor))

    def factorise(self, model: AcousticModel, noise: ClusterCounts, counts: SparseTensor) -> TuckerWeights:
        """Decompose counts of entries x speakers x clusters, with the entries kept whole (eq. 4.23)."""
        ranks, prior = (None, self.speaker_rank, self.noise_rank), self.core_prior * model.weights
        tucker = decompose(counts, ranks, self.num_iters, self.seed, model.offsets, prior)
        _, voices, mixing = tucker.factors
        assert voices is not None and mixing is not None
        parts = tucker.core, mixing, voices.mean(axis=0)
        return TuckerWeights(noise, *(np.where(part > 1e-15, part, 0).astype(np.float32) for part in parts))


@task
def _count_cells(
    speakers: list[Speaker],
    front_end: FrontEnd,
    model: AcousticModel,
    method: FrameWeights,
    noise: ClusterCounts,
    least: float,
) -> dict[str, list[Array]]:
    cells: dict[str, list[Array]] = {}
    base, weights = Adapted.of(model), cluster_weights(model, noise.counts, method.prior)
    for speaker in aligned(speakers):
        counts, posteriors = np.zeros(weights.shape), speaker.evidence(front_end, model).posteriors(base)[1]
        shares = cluster_shares(noise.clusters.gmm.posteriors(speaker.state.notes), method.hard)
        add_cluster_counts(model, posteriors, shares, weights, counts)
        entries, clusters = np.nonzero(counts > max(least, 1e-20))
        cells[speaker.name] = [entries, clusters, counts[entries, clusters].astype(np.float32)]
    return cells
