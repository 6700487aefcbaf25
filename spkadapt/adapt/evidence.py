"""Adaptation data: a speaker's frames and state posteriors, and their sufficient statistics."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.rows import extended
from spkadapt.core.arrays import F32, F64, I32, Array, Mask
from spkadapt.frontend.sources.source import Source
from spkadapt.frontend.speech import Speech
from spkadapt.io.kaldi.codecs import Posterior
from spkadapt.model import kernels
from spkadapt.model.scoring import GaussianPosteriors, Scorer
from spkadapt.model.stats import SpeakerStats


class FrameTerms(NamedTuple):
    """For each frame that counts: [x, 1], the expected mean / variance and 1 / variance, and its weight."""

    points: F32
    scaled_means: F32
    precisions: F32
    weights: Array


@dataclass(frozen=True, eq=False)
class Evidence:
    """One speaker's frames (frames x dim), joined and not yet transformed, with the posteriors of their pdfs.

    `at_warp` recomputes the frames from audio, and `under_source` does so with a tuned source. `analyses`
    gives the source's analysis of each utterance, and where that lies among the frames. `shift` (dim x
    statics) says how they move with an error in the mean that CMVN took out; it is None when that is unknown.
    `guide` is an earlier fit to this speaker, which then shares the frames among the Gaussians. With
    `entries`, the model's entry of each item of `states`, they are shared already.
    """

    features: F32
    states: Posterior
    silent_pdfs: Mask | None = None
    at_warp: Callable[[float], F32] | None = None
    shift: F32 | None = None
    guide: Adapted | None = None
    entries: I32 | None = None
    under_source: Callable[[Source], F32] | None = None
    analyses: Callable[[], list[tuple[Any, slice]]] | None = None

    @property
    def frames(self) -> float:
        """The total weight of the frames."""
        return float(self.states.weights.sum(dtype="f8"))

    def recomputed(self, adapted: Adapted) -> "Evidence":
        """With the frames that a speaker's front end gives, if they can be computed again."""
        if adapted.tuned and self.under_source:
            return replace(self, features=self.under_source(adapted.tuned))
        return replace(self, features=self.at_warp(adapted.warp)) if self.at_warp else self

    def weighting_silence(self, weight: float) -> "Evidence":
        """The same speech, with the posteriors of silence scaled."""
        if weight == 1 or self.silent_pdfs is None:
            return self
        factors = np.where(self.silent_pdfs[self.states.labels], weight, 1)
        return replace(self, states=self.states.scaled(factors))

    def posteriors(self, adapted: Adapted, exponent: float = 1.0) -> tuple[F32, GaussianPosteriors]:
        """The transformed frames, and their Gaussians with densities raised to `exponent` (NMF paper, 21)."""
        features, guide = adapted.features(self.features), self.guide
        if self.entries is not None:
            states, members = self.states, adapted.model.members[self.entries]
            return features, GaussianPosteriors(states.frames, self.entries, members, states.weights, 0)
        if guide is None or guide.model.members is not adapted.model.members:
            return features, adapted.gmm.posteriors(features, self.states, exponent)
        return features, guide.gmm.posteriors(guide.features(self.features), self.states, exponent)

    def stats(self, adapted: Adapted, exponent: float = 1.0, least: float = 0.0) -> SpeakerStats:
        """Each Gaussian's count and moments, leaving out counts of `least` or less."""
        return SpeakerStats.gather(adapted.model, *self.posteriors(adapted, exponent), least)

    def entry_counts(self, adapted: Adapted, exponent: float = 1.0) -> F64:
        """The occupancy of each of the model's entries (NMF paper, eq. 23)."""
        posteriors = self.posteriors(adapted, exponent)[1]
        return np.bincount(posteriors.entries, posteriors.weights, len(adapted.model.members)).astype("f8")

    def reweighted(self, adapted: Adapted, exponent: float, iterations: int) -> Adapted:
        """The model with this speaker's maximum-likelihood weights, by EM (NMF paper, eq. 22)."""
        model = adapted.model
        for _ in range(iterations):
            counts = self.entry_counts(adapted, exponent) + 1e-3 * model.weights
            adapted = adapted.with_weights(model.normalised(counts))
        return adapted

    def utterances(self, spans: Mapping[str, slice], speech: Speech) -> "list[UtteranceEvidence]":
        """Split the frames into utterances again. Their posteriors then stay the same under any scorer."""

        def part(key: str, span: slice) -> UtteranceEvidence:
            items = slice(*self.states.frames.searchsorted([span.start, span.stop]))
            frames, labels = self.states.frames[items] - np.int32(span.start), self.states.labels[items]
            states = Posterior(span.stop - span.start, frames, labels, self.states.weights[items])
            return UtteranceEvidence(key, self.features[span], lambda _: states, speech)

        return [part(key, span) for key, span in spans.items()]

    def frame_terms(self, adapted: Adapted) -> FrameTerms:
        """The per-frame terms of the auxiliary function of any feature transform."""
        features, posteriors = self.posteriors(adapted)
        dim = features.shape[1]
        used, rows = np.unique(self.states.frames, return_inverse=True)
        row_of_frame = np.zeros(len(features), np.int32)
        row_of_frame[used] = np.arange(len(used))
        sums, targets = np.zeros((len(used), 2 * dim), np.float32), row_of_frame[posteriors.frames]
        kernels.add_rows(adapted.gmm.packed, posteriors.gaussians, posteriors.weights, targets, sums)
        weights = np.bincount(rows, self.states.weights, len(used))
        return FrameTerms(extended(features[used]), sums[:, :dim], -2 * sums[:, dim:], weights)


@dataclass(frozen=True, eq=False)
class UtteranceEvidence:
    """One utterance of `speech`: its transformed features (frames x dim), and its pdfs under any scorer.

    `recognise` raises UtteranceError if it finds no path.
    """

    key: str
    features: F32
    recognise: Callable[[Scorer], Posterior]
    speech: Speech
