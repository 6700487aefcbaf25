"""Noise-dependent mixture weights that change with each frame's noise (thesis 4.2.2)."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.evidence import UtteranceEvidence
from spkadapt.adapt.method import Input, Method, Part, check_fits
from spkadapt.core.arrays import F32, F64, I32, I64, Array, check_finite, check_indices
from spkadapt.core.errors import UtteranceError, require
from spkadapt.core.native.jit import kernel
from spkadapt.core.options import option
from spkadapt.frontend.sources.source import Capability
from spkadapt.frontend.speech import Speech
from spkadapt.io.store.container import stored
from spkadapt.methods.noise.gmm import DiagonalGmm
from spkadapt.methods.noise.weights.deviance import DevianceOptions, deviances, network_inputs
from spkadapt.methods.noise.weights.network import Network
from spkadapt.methods.noise.weights.scorer import LEAST_SHARE, FrameWeightScorer, WeightTable
from spkadapt.model.acoustic import LEAST_WEIGHT, AcousticModel
from spkadapt.model.scoring import GaussianPosteriors

log = logging.getLogger("spkadapt")


@stored("noise-clusters")
@dataclass(frozen=True, eq=False)
class NoiseClusters:
    """Gives frames their posteriors of clusters: by the network if there is one, else by the GMM."""

    deviance: DevianceOptions
    gmm: DiagonalGmm
    network: Network | None = None
    context: int = 1

    def __post_init__(self) -> None:
        fits = self.network is None or self.network.outputs == len(self)
        require(fits and 0 <= self.context < 100, "the network does not fit the noise clusters")

    def __len__(self) -> int:
        return len(self.gmm.weights)

    def posteriors(self, speech: Speech, key: str) -> F32:
        """One utterance's posteriors (frames x clusters); eq. 4.28."""
        if self.network:
            return self.network.posteriors(network_inputs(speech, key, self.deviance, self.context))
        return self.gmm.posteriors(deviances(speech, key, self.deviance))


def cluster_shares(posteriors: F32, hard: bool) -> F32:
    """The frames' shares of the clusters: hard (eq. 4.27), or their posteriors (4.28)."""
    return np.eye(posteriors.shape[1], dtype=np.float32)[posteriors.argmax(axis=1)] if hard else posteriors


@stored("cluster-counts")
@dataclass(frozen=True, eq=False)
class ClusterCounts:
    """The clusters, and the training counts of each of the model's entries in each (entries x clusters)."""

    clusters: NoiseClusters
    counts: F32

    def __post_init__(self) -> None:
        fits = self.counts.size and self.counts.shape[1:] == (len(self.clusters),)
        require(fits, "the noise-dependent weights and their clusters disagree")
        check_finite(self.counts, "noise-dependent weights")
        require(self.counts.min() >= 0, "noise-dependent weights cannot be negative")


@dataclass(frozen=True)
class NoiseWeights(Method):
    """What all noise-dependent weights share."""

    needs = Input.UTTERANCES

    def objection(self, earlier: Part) -> str:
        """Their counts belong to the entries of one model."""
        if Part.MODEL in earlier:
            return "they were counted for the unadapted model, which that method replaces"
        return super().objection(earlier)


def for_speaker(adapted: Adapted, counts: Array) -> F32:
    """Counts or weights (entries x noises), scaled as the speaker's weights are; states keep their sums."""
    model = adapted.model
    check_fits(counts, model.weights.shape, "the noise-dependent weights")
    scaled = counts * adapted.weight_ratios()[:, None]
    return scaled * (model.state_sums(counts) / np.maximum(model.state_sums(scaled), 1e-30))[model.entry_pdfs]


@stored("frame-weight-options")
@dataclass(frozen=True)
class FrameWeights(NoiseWeights):
    """Mixes the clusters' weights by each frame's shares of them."""

    title = "per-frame weights"
    changes = Part.WEIGHTS | Part.DENSITIES
    asks = Capability.SPECTRA
    basis_type: ClassVar[type] = ClusterCounts

    hard: bool = option(False, "Give each frame to its best cluster only.")
    smoothing: float = option(0.0, "Delta, added to every cluster's posterior (eq. 4.63).", low=0, high=1e6)
    prior: float = option(
        10.0, "Frames of the noise-independent weights added to each state (eq. 4.41).", low=1e-3, high=1e12
    )

    def shares(self, clusters: NoiseClusters, utterance: UtteranceEvidence) -> F32 | None:
        """Frames x clusters; None for an utterance whose noise cannot be measured."""
        try:
            return cluster_shares(clusters.posteriors(utterance.speech, utterance.key), self.hard)
        except UtteranceError as error:
            log.warning("%s gets the noise-independent weights: %s", utterance.key, error)
            return None

    def table(self, adapted: Adapted, counts: Array) -> WeightTable:
        """The terms of eq. 4.41. Smoothing is the same in every frame, so it joins the prior."""
        counts = for_speaker(adapted, counts)
        prior = (1 + self.smoothing * counts.shape[1]) * self.prior * adapted.model.weights
        return WeightTable(adapted.gmm, counts, prior + self.smoothing * counts.sum(axis=1))

    def estimate_each(
        self, adapted: Adapted, utterances: Sequence[UtteranceEvidence], basis: Any
    ) -> Iterator[tuple[WeightTable, F32 | None]]:
        """The speaker's table, and each utterance's shares."""
        table = self.table(adapted, basis.counts)
        return ((table, self.shares(basis.clusters, utterance)) for utterance in utterances)

    def apply(self, adapted: Adapted, basis: Any, parameters: tuple[WeightTable, F32 | None]) -> Adapted:
        """Score with each frame's own weights (eq. 4.42)."""
        table, shares = parameters
        if shares is None:
            return adapted
        return replace(adapted, make_scorer=lambda _: FrameWeightScorer(table, shares))


def cluster_weights(model: AcousticModel, counts: Array, prior: float) -> F32:
    """Each cluster's weights (entries x clusters), with the model's own as the prior (eq. 4.39 and 4.40)."""
    return model.normalised(counts + np.float32(prior) * model.weights[:, None]).astype(np.float32)


def add_cluster_counts(
    model: AcousticModel, posteriors: GaussianPosteriors, shares: F32, weights: F32, counts: F64
) -> GaussianPosteriors:
    """Add eq. 4.32 to `counts`, and return the posteriors of Gaussians, summed over clusters.

    `posteriors` are under the model's own weights. Dividing by those leaves the densities, which
    therefore need not be computed again.
    """
    shape = len(model.weights), shares.shape[1]
    fits = weights.shape == counts.shape == shape
    require(fits, "the noise-dependent weights were trained for another model")
    check_indices(posteriors.frames, len(shares), "frame")
    check_indices(posteriors.entries, shape[0], "entry")
    posteriors, joint = posteriors.by_frame(), np.zeros(len(posteriors.weights), np.float32)
    items = posteriors.frames, posteriors.entries, model.entry_pdfs[posteriors.entries], posteriors.weights
    plain, active = np.maximum(model.weights, np.float32(LEAST_WEIGHT)), np.empty(shares.shape[1], np.int64)
    gain = _share_out(*items, plain, shares, weights, counts, active, joint)
    return GaussianPosteriors(
        posteriors.frames, posteriors.entries, posteriors.gaussians, joint, posteriors.log_likelihood + gain
    )


@kernel
def _share_out(
    frames: I32,
    entries: I32,
    pdfs: I32,
    posteriors: F32,
    plain: F32,
    shares: F32,
    weights: F32,
    counts: F64,
    active: I64,
    joint: F32,
) -> float:
    first, gain = 0, 0.0
    while first < len(frames):
        end, share, used = first, shares[frames[first]], 0
        while end < len(frames) and frames[end] == frames[first] and pdfs[end] == pdfs[first]:
            end += 1
        for cluster in range(len(share)):
            active[used] = cluster
            used += share[cluster] >= LEAST_SHARE
        before, after = 0.0, 1e-300
        for item in range(first, end):
            weight, row = 0.0, weights[entries[item]]
            for cluster in active[:used]:
                weight += share[cluster] * row[cluster]
            before += posteriors[item]
            after += weight * posteriors[item] / plain[entries[item]]
        for item in range(first, end):
            density = posteriors[item] / plain[entries[item]] * before / after
            row, sums = weights[entries[item]], counts[entries[item]]
            for cluster in active[:used]:
                part = density * share[cluster] * row[cluster]
                sums[cluster] += part
                joint[item] += part
        if before > 0:
            gain += before * np.log(after / before)
        first = end
    return gain
