"""Training per-frame weights on a multi-noise system's speakers, and a network for their clusters (4.2.2)."""

import logging
from dataclasses import dataclass, fields, replace

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.method import Usage
from spkadapt.core.arrays import F32
from spkadapt.core.errors import UtteranceError, require
from spkadapt.core.options import option
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.io.store.container import stored
from spkadapt.methods.noise.gmm import TRAINING_FRAMES, DiagonalGmm, train_gmm
from spkadapt.methods.noise.weights.deviance import DevianceOptions, deviances, network_inputs
from spkadapt.methods.noise.weights.frames import (
    ClusterCounts,
    FrameWeights,
    NoiseClusters,
    add_cluster_counts,
    cluster_shares,
    cluster_weights,
)
from spkadapt.methods.noise.weights.network import NetworkOptions, train_network
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.stats import ModelStats
from spkadapt.train.em import log_pass, realign, smoothed_update
from spkadapt.train.speaker import Speaker, aligned
from spkadapt.train.trainer import Trained, Trainer, Training
from spkadapt.train.workers import task

log = logging.getLogger("spkadapt")


@stored("cluster-stats")
@dataclass(frozen=True, eq=False)
class _ClusterStats:
    stats: ModelStats
    counts: F32

    def __add__(self, other: "_ClusterStats") -> "_ClusterStats":
        return _ClusterStats(self.stats + other.stats, self.counts + other.counts)


@dataclass(frozen=True)
class FrameWeightTrainer(Trainer, DevianceOptions):
    """The cluster GMM, then the thesis's Algorithm 1, which also re-estimates the noise-independent model."""

    exchanges = (_ClusterStats,)
    command = Usage(
        "noise-weights-train",
        """Train mixture weights that follow the noise frame by frame.

        DATA is the multi-noise speech that SYSTEM, at best a shared pool, was trained on. With
        --deviance=oracle, DATA and all speech to be decoded need clean.scp.
        """,
        "--deviance=ss --smoothing=0.1 data/multi exp/pool exp/weights",
    )

    num_clusters: int = option(
        50, "Noise clusters; 1 gives plain EM, the baseline to compare with.", low=1, high=4096
    )
    num_iters: int = option(4, "Passes of re-estimation; the thesis has 20.", low=1)
    train_prior: float = option(
        10.0, "Frames of the noise-independent weights added to each cluster's state (eq. 4.39).", low=1e-3
    )
    weight_prior: float = option(
        100.0, "Frames of its weights before this training added to each state.", low=1e-3
    )
    variance_prior: float = option(
        10.0, "Frames of its state's average variance added to each Gaussian.", low=0
    )
    seed: int = option(0, "Seed of the choice of frames for the cluster GMM.", low=0)

    def train(self, training: Training) -> Trained:
        """Each pass counts by eq. 4.32, and re-estimates by eq. 4.35 to 4.40."""
        workers, front_end, model = training.workers, training.acoustics.front_end, training.acoustics.model
        deviance = DevianceOptions(*(getattr(self, field.name) for field in fields(DevianceOptions)))
        realign(workers, training.acoustics)
        share = TRAINING_FRAMES / workers.total(measure_deviances, front_end, deviance)
        samples = workers.by_speaker(_sample_deviances, front_end, share, self.seed)
        gmm = train_gmm(np.concatenate(list(samples.values())), self.num_clusters)
        if len(gmm.weights) < self.num_clusters:
            log.warning("the deviances fill only %d of the %d clusters", len(gmm.weights), self.num_clusters)
        counts = np.zeros((len(model.weights), len(gmm.weights)), np.float32)
        prior_counts = self.weight_prior * model.weights
        for number in range(self.num_iters):
            weights = cluster_weights(model, counts, self.train_prior)
            total = workers.total(_accumulate, front_end, model, gmm, training.method.hard, weights)
            log_pass(number + 1, total.stats, model)
            model = smoothed_update(model, total.stats, self.variance_prior, prior_counts)
            counts = total.counts
        clusters = NoiseClusters(deviance, gmm)
        return Trained(ClusterCounts(clusters, counts), model, f"{len(clusters)} clusters")


@dataclass(frozen=True)
class NetworkTrainer(Trainer, NetworkOptions):
    """Teaches a network the posteriors that the cluster GMM gives, so that decoding needs no deviances."""

    refines = FrameWeights
    command = Usage(
        "noise-network-train",
        """Train a network to give the noise clusters of per-frame weights from the noisy features.

        It learns the posteriors of SYSTEM's deviances. Even if those are oracle, OUT needs no clean speech.
        """,
        "data/multi exp/weights exp/network",
    )

    context: int = option(1, "Frames on each side of the network's input.", low=0, high=99)
    seed: int = option(0, "Seed of the random numbers.", low=0)

    def train(self, training: Training) -> Trained:
        """Train the network on an even sample of the frames (eq. 4.50 to 4.57)."""
        workers, front_end, clusters = training.workers, training.acoustics.front_end, training.basis.clusters
        deviance = clusters.deviance
        share = self.max_frames / workers.total(measure_deviances, front_end, deviance)
        samples = workers.by_speaker(_sample_inputs, front_end, deviance, self.context, share, self.seed)
        inputs, measured = (np.concatenate(part) for part in zip(*samples.values()))
        require(len(inputs) > 1, "too few frames were drawn to train a network; raise --max-frames")
        targets = clusters.gmm.posteriors(measured)
        network = train_network(inputs, targets, self, self.seed)
        percent = 100 * np.mean(network.posteriors(inputs).argmax(axis=1) == targets.argmax(axis=1))
        log.info("the network picks the GMM's cluster in %.1f%% of its %d frames", percent, len(inputs))
        clusters = replace(clusters, network=network, context=self.context)
        return Trained(replace(training.basis, clusters=clusters))


@task
def measure_deviances(speakers: list[Speaker], front_end: FrontEnd, options: DevianceOptions) -> float:
    """Keep each speaker's deviances (frames x dim) as the notes, and return the number of frames."""
    frames = 1e-3
    for speaker in speakers:
        count, speech = len(speaker.features(front_end)), speaker.speech(front_end)
        measured = np.zeros((count, front_end.source.dim * (options.deviance_deltas + 1)), np.float32)
        speaker.state.skipped |= speaker.unreadable.skipped
        for key, span in speaker.spans.items():
            try:
                measured[span] = deviances(speech, key, options)
            except UtteranceError as error:
                speaker.state.skipped[key] = str(error)
                speaker.state.alignment[span] = 0
        speaker.state.notes = measured
        frames += count
    return frames


@task
def _sample_deviances(
    speakers: list[Speaker], front_end: FrontEnd, share: float, seed: int
) -> dict[str, F32]:
    return {speaker.name: speaker.state.notes[speaker.sample(front_end, share, seed)] for speaker in speakers}


@task
def _sample_inputs(
    speakers: list[Speaker],
    front_end: FrontEnd,
    options: DevianceOptions,
    context: int,
    share: float,
    seed: int,
) -> dict[str, list[F32]]:
    samples = {}
    for speaker in (speaker for speaker in speakers if len(speaker.features(front_end))):
        speech, drawn = speaker.speech(front_end), speaker.sample(front_end, share, seed)
        inputs = np.concatenate([network_inputs(speech, key, options, context) for key in speaker.spans])
        samples[speaker.name] = [inputs[drawn], speaker.state.notes[drawn]]
    return samples


@task
def _accumulate(
    speakers: list[Speaker],
    front_end: FrontEnd,
    model: AcousticModel,
    gmm: DiagonalGmm,
    hard: bool,
    weights: F32,
) -> _ClusterStats:
    stats, counts, base = ModelStats.empty(model), np.zeros(weights.shape), Adapted.of(model)
    for speaker in aligned(speakers):
        features, posteriors = speaker.evidence(front_end, model).posteriors(base)
        shares = cluster_shares(gmm.posteriors(speaker.state.notes), hard)
        stats.add_frames(features, add_cluster_counts(model, posteriors, shares, weights, counts))
    return _ClusterStats(stats, counts.astype(np.float32))
