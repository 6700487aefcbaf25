"""Training noise-dependent weights on a multi-noise system's speakers (thesis 4.2.2)."""

import logging
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.core.arrays import F32, F64, Array
from spkadapt.core.errors import UtteranceError, require
from spkadapt.core.options import Options, option
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.io.store import stored
from spkadapt.methods.noise.gmm import DiagonalGmm, train_gmm
from spkadapt.methods.noise.weights.deviance import DevianceOptions, deviances, network_inputs
from spkadapt.methods.noise.weights.frames import (
    FrameWeightOptions,
    FrameWeights,
    NoiseClusters,
    add_cluster_counts,
    cluster_shares,
    cluster_weights,
)
from spkadapt.methods.noise.weights.network import NetworkOptions, train_network
from spkadapt.methods.noise.weights.noise_types import NoiseTypeWeights
from spkadapt.methods.noise.weights.speaker_noise import SpeakerNoiseWeights, TuckerOptions, factorise
from spkadapt.methods.noise.weights.tucker import SparseTensor
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.scoring import GaussianPosteriors
from spkadapt.model.stats import ModelStats
from spkadapt.model.update import UpdateOptions, reestimate
from spkadapt.train.em import Acoustics, log_pass, realign
from spkadapt.train.speaker import Speaker
from spkadapt.train.workers import Workers, task

log = logging.getLogger("spkadapt")
_GMM_FRAMES = 100_000
_DEVIANCES = "deviances"  # Their name in a speaker's state.


@dataclass(frozen=True)
class WeightTraining(Options):
    """Settings of the thesis's Algorithm 1."""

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


def train_frame_weights(
    workers: Workers,
    source: Acoustics,
    deviance: DevianceOptions,
    training: WeightTraining,
    options: FrameWeightOptions,
) -> tuple[Acoustics, FrameWeights]:
    """The cluster GMM, then Algorithm 1, which also re-estimates the noise-independent model."""
    front_end, model = source.front_end, source.model
    realign(workers, source)
    share = _GMM_FRAMES / workers.total(_measure, front_end, deviance)
    sample = np.concatenate(
        list(workers.by_speaker(_sample_deviances, front_end, share, training.seed).values())
    )
    gmm = train_gmm(sample, training.num_clusters)
    if len(gmm.weights) < training.num_clusters:
        log.warning("the deviances fill only %d of the %d clusters", len(gmm.weights), training.num_clusters)
    counts = np.zeros((len(model.weights), len(gmm.weights)), np.float32)
    update = UpdateOptions(
        "mv", 3.0, variance_prior=training.variance_prior, remove_low_count_gaussians=False
    )
    for number in range(training.num_iters):
        weights = cluster_weights(model, counts, training.train_prior)
        sums = workers.total(_accumulate, front_end, model, gmm, options.hard, weights)
        log_pass(number + 1, sums.stats, model)
        common = model.normalised(sums.stats.entry_counts + training.weight_prior * source.model.weights)
        model, counts = reestimate(model, sums.stats, update).changed(weights=common), sums.counts
    return replace(source, model=model), FrameWeights(NoiseClusters(deviance, gmm), counts, options)


def add_network(
    workers: Workers,
    source: Acoustics,
    weights: FrameWeights,
    options: NetworkOptions,
    context: int,
    seed: int = 0,
) -> FrameWeights:
    """Teach a network the posteriors that the cluster GMM gives, so that decoding needs no deviances."""
    clusters = weights.clusters
    share = options.max_frames / workers.total(_measure, source.front_end, clusters.deviance)
    samples = workers.by_speaker(_sample_inputs, source.front_end, clusters.deviance, context, share, seed)
    inputs, measured = (np.concatenate(part) for part in zip(*samples.values()))
    require(len(inputs) > 1, "too few frames were drawn to train a network; raise --max-frames")
    targets = clusters.gmm.posteriors(measured)
    network = train_network(inputs, targets, options, seed)
    agreement = np.mean(network.posteriors(inputs).argmax(axis=1) == targets.argmax(axis=1))
    log.info("the network picks the GMM's cluster in %.1f%% of its %d frames", 100 * agreement, len(inputs))
    return replace(weights, clusters=replace(clusters, network=network, context=context))


def train_speaker_noise_weights(
    workers: Workers, source: Acoustics, weights: FrameWeights, options: TuckerOptions
) -> SpeakerNoiseWeights:
    """Count entries by speaker and cluster under the per-frame weights, and decompose that tensor."""
    weights.check(source.model)
    realign(workers, source)
    workers.run(_measure, source.front_end, weights.clusters.deviance)
    cells = workers.by_speaker(_count_speakers, source.front_end, source.model, weights, options.min_count)
    entries, clusters, values = (np.concatenate(part) for part in zip(*cells.values()))
    require(len(values), "no count is left in the tensor; lower --min-count")
    speakers = np.repeat(np.arange(len(cells)), [len(own[0]) for own in cells.values()])
    shape = len(weights.counts), len(cells), len(weights.clusters)
    log.info("decomposing %d counts of a %d x %d x %d tensor", len(values), *shape)
    return factorise(
        source.model, weights, SparseTensor(shape, np.array([entries, speakers, clusters]), values), options
    )


def train_noise_type_weights(
    workers: Workers, source: Acoustics, utt2noise: Mapping[str, str], prior: float, iterations: int
) -> NoiseTypeWeights:
    """Each type's weights by MAP EM. The Gaussians stay as they are."""
    for utterance in workers.data.utterances:
        require(utterance.key in utt2noise, f"'{utterance.key}' has no noise type in utt2noise")
    types = sorted({utt2noise[utterance.key] for utterance in workers.data.utterances})
    labels = {utterance.key: types.index(utt2noise[utterance.key]) for utterance in workers.data.utterances}
    realign(workers, source)
    weights = np.tile(source.model.weights[:, None], len(types))
    for _ in range(iterations):
        counts = workers.total(_count_types, source.front_end, source.model, labels, weights)
        weights = cluster_weights(source.model, counts, prior)
    return NoiseTypeWeights(types, weights)


@stored("cluster-stats")
@dataclass(frozen=True, eq=False)
class _Sums:
    stats: ModelStats
    counts: F32

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(self.stats + other.stats, self.counts + other.counts)


@task
def _measure(speakers: list[Speaker], front_end: FrontEnd, options: DevianceOptions) -> float:
    """Keep each frame's deviance in its speaker's state, and return the number of frames."""
    frames = 1e-3
    for speaker in speakers:
        count, speech = len(speaker.features(front_end)), speaker.speech(front_end)
        measured = np.zeros((count, front_end.bands.dim * (options.deviance_deltas + 1)), np.float32)
        speaker.state.skipped |= speaker.unreadable.skipped
        for key, span in speaker.spans.items():
            try:
                measured[span] = deviances(speech, key, options)
            except UtteranceError as error:
                speaker.state.skipped[key] = str(error)
                speaker.state.alignment[span] = 0
        speaker.state.parameters = {_DEVIANCES: measured}
        frames += count
    return frames


def _drawn(speaker: Speaker, front_end: FrontEnd, share: float, seed: int) -> Array:
    """Which of the speaker's usable frames fall in a sample."""
    rng = np.random.default_rng([seed, zlib.crc32(speaker.name.encode(errors="surrogateescape"))])
    drawn = rng.random(len(speaker.features(front_end))) < share
    for key in speaker.state.skipped.keys() & speaker.spans.keys():
        drawn[speaker.spans[key]] = False
    return drawn


@task
def _sample_deviances(
    speakers: list[Speaker], front_end: FrontEnd, share: float, seed: int
) -> dict[str, F32]:
    return {s.name: s.state.parameters[_DEVIANCES][_drawn(s, front_end, share, seed)] for s in speakers}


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
        speech, drawn = speaker.speech(front_end), _drawn(speaker, front_end, share, seed)
        inputs = np.concatenate([network_inputs(speech, key, options, context) for key in speaker.spans])
        samples[speaker.name] = [inputs[drawn], speaker.state.parameters[_DEVIANCES][drawn]]
    return samples


def _posteriors(speaker: Speaker, front_end: FrontEnd, base: Adapted) -> tuple[F32, GaussianPosteriors]:
    return speaker.evidence(front_end, base.model).posteriors(base)


@task
def _accumulate(
    speakers: list[Speaker],
    front_end: FrontEnd,
    model: AcousticModel,
    gmm: DiagonalGmm,
    hard: bool,
    weights: F32,
) -> _Sums:
    stats, counts, base = ModelStats.empty(model), np.zeros(weights.shape), Adapted(model)
    for speaker in (speaker for speaker in speakers if speaker.is_aligned):
        features, posteriors = _posteriors(speaker, front_end, base)
        shares = cluster_shares(gmm.posteriors(speaker.state.parameters[_DEVIANCES]), hard)
        stats.add_frames(features, add_cluster_counts(model, posteriors, shares, weights, counts))
    return _Sums(stats, counts.astype(np.float32))


@task
def _count_speakers(
    speakers: list[Speaker], front_end: FrontEnd, model: AcousticModel, noise: FrameWeights, least: float
) -> dict[str, list[Array]]:
    cells: dict[str, list[Array]] = {}
    base, weights = Adapted(model), cluster_weights(model, noise.counts, noise.options.prior)
    for speaker in (speaker for speaker in speakers if speaker.is_aligned):
        counts = np.zeros(weights.shape)
        shares = cluster_shares(
            noise.clusters.gmm.posteriors(speaker.state.parameters[_DEVIANCES]), noise.options.hard
        )
        add_cluster_counts(model, _posteriors(speaker, front_end, base)[1], shares, weights, counts)
        entries, clusters = np.nonzero(counts > max(least, 1e-20))
        cells[speaker.name] = [entries, clusters, counts[entries, clusters].astype(np.float32)]
    return cells


@task
def _count_types(
    speakers: list[Speaker], front_end: FrontEnd, model: AcousticModel, labels: dict[str, int], weights: F32
) -> F64:
    counts, base = np.zeros(weights.shape), Adapted(model)
    for speaker in (speaker for speaker in speakers if speaker.is_aligned):
        features, posteriors = _posteriors(speaker, front_end, base)
        shares = np.zeros((len(features), weights.shape[1]), np.float32)
        for key, span in speaker.spans.items():
            shares[span, labels[key]] = 1
        add_cluster_counts(model, posteriors, shares, weights, counts)
    return counts
