"""Adaptation of an encoder's gains and biases, in a subspace that is learnt from the training speakers.

The loss is the cross-entropy of the aligned states, among all states of the model. Training takes its
gradient on each utterance, and finds by probabilistic LDA the directions in which a speaker's utterances
agree. They are scaled so that a frame's gradient has about unit variance within a speaker, and `spreads` is
its variance between speakers. As the Fisher information, the first also stands for the loss's curvature. With
g the gradient of N frames in these directions, Newton's step to the MAP coefficients is then

    u = -g / (N + 1 / spreads)

More steps would fit the words that were said, and not the speaker.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.evidence import Evidence
from spkadapt.adapt.method import Estimate, Input, Method, Part, Usage, check_fits, checked_vector
from spkadapt.core.arrays import F32, Array, check_bounded, leading_axes, softmax
from spkadapt.core.errors import require
from spkadapt.core.options import option
from spkadapt.frontend.encoder.network import Network
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.frontend.sources.encoder import EncoderSource, spectrogram_of, windows
from spkadapt.frontend.sources.source import Capability
from spkadapt.io.kaldi.codecs import Posterior
from spkadapt.io.store.container import stored
from spkadapt.methods.entry import Entry
from spkadapt.model import kernels
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.scoring import GmmScorer
from spkadapt.train.trainer import Learner

NAME = "encoder-subspace"
_LEAST_POSTERIOR = 2e-3
_HALVINGS = 3


@stored("encoder-directions")
@dataclass(frozen=True, eq=False)
class EncoderDirections:
    """`directions` is rank x offsets. `scale` is that of the log-likelihoods in the loss."""

    directions: F32
    spreads: F32
    scale: float

    def __post_init__(self) -> None:
        fits = self.directions.ndim == 2 and self.spreads.shape == self.directions.shape[:1]
        require(
            fits and (self.spreads > 0).all() and self.scale > 0, "the encoder's directions are malformed"
        )
        check_bounded(self.directions, 1e6, "the encoder's directions")
        check_bounded(self.spreads, 1e6, "the encoder's spreads")


def adaptable(network: Network) -> dict[str, int]:
    """The sizes of the vectors that a speaker changes: those of the layer norms, the stem and the head."""
    names = sorted(name for name in network.vectors if ".norm" in name or not name[0].isdigit())
    return {name: len(network.vectors[name]) for name in names}


def named(network: Network, offsets: F32) -> dict[str, F32]:
    """The parts of one vector that belong to each of the `adaptable` ones."""
    sizes = adaptable(network)
    return dict(zip(sizes, np.split(offsets, np.cumsum(list(sizes.values()))[:-1])))


def cross_entropy(gmm: GmmScorer, features: F32, states: Posterior, scale: float) -> tuple[float, F32]:
    """The loss of features (frames x dim) under equal priors of the states, and its gradient."""
    scores = np.float32(scale) * gmm.log_likelihoods(features)
    scores = np.maximum(scores - scores.max(axis=1, keepdims=True), -60)
    posteriors = softmax(scores)
    loss = -states.weights @ np.log(posteriors[states.frames, states.labels])
    frames, pdfs = (part.astype(np.int32) for part in np.nonzero(posteriors > _LEAST_POSTERIOR))
    kept = posteriors[frames, pdfs]
    shares = np.bincount(states.frames, states.weights, len(features)) / np.bincount(
        frames, kept, len(features)
    )
    rivals = Posterior(len(features), frames, pdfs, kept).scaled(shares[frames])
    return float(loss), np.float32(scale) * (_slopes(gmm, features, rivals) - _slopes(gmm, features, states))


def _slopes(gmm: GmmScorer, features: F32, states: Posterior) -> F32:
    """The gradient of these states' weighted log-likelihoods."""
    posteriors, dim = gmm.posteriors(features, states), features.shape[1]
    sums = np.zeros((len(features), 2 * dim), np.float32)
    kernels.add_rows(gmm.packed, posteriors.gaussians, posteriors.weights, posteriors.frames, sums)
    return sums[:, :dim] + 2 * sums[:, dim:] * features


class _Terms(NamedTuple):
    loss: float
    gradient: F32
    frames: float


class _Stretch:
    """Speech that the encoder takes at once."""

    def __init__(self, front_end: FrontEnd, spectrogram: F32, features: F32, states: Posterior) -> None:
        self._front_end, self._spectrogram, self._features, self.states = (
            front_end,
            spectrogram,
            features,
            states,
        )
        self._rest: F32 | None = None

    def terms(self, network: Network, gmm: GmmScorer, scale: float) -> _Terms:
        """The first call must be with the encoder that gave the features."""
        front_end, count = self._front_end, len(self._features)
        statics, pullback = network.differentiate(self._spectrogram)
        features = front_end.expand(statics)[:count]
        if self._rest is None:  # What CMVN and the neighbouring stretches did is taken to stay the same.
            self._rest = self._features - features
        loss, errors = cross_entropy(gmm, features + self._rest, self.states, scale)
        on_statics, taps, left = np.zeros_like(statics), front_end.taps(), front_end.context.reach[0]
        for tap in range(taps.shape[1]):
            np.add.at(
                on_statics, np.clip(np.arange(count) + tap - left, 0, len(statics) - 1), errors @ taps[:, tap]
            )
        gradients = pullback(on_statics)
        joined = np.concatenate([gradients[name] for name in adaptable(network)])
        return _Terms(loss, joined, float(self.states.weights.sum()))


def _encoder_of(adapted: Adapted) -> EncoderSource:
    require(adapted.front_end, f"{NAME} needs a system and audio, not only features")
    assert adapted.front_end
    return EncoderSource.of(adapted.front_end.source, NAME)


def _stretches(adapted: Adapted, evidence: Evidence, seconds: float) -> Iterator[_Stretch]:
    """Those that have frames to learn from, until they have lasted so many `seconds`."""
    front_end, states = adapted.front_end, evidence.states
    require(evidence.analyses, f"{NAME} needs the audio, not only its features")
    assert front_end and evidence.analyses
    for samples, span in evidence.analyses():
        spectrogram = spectrogram_of(samples)
        for window, kept in windows(len(spectrogram)):
            first, end = span.start + window.start, min(span.start + window.stop, span.stop)
            items = slice(*states.frames.searchsorted([first + kept.start, min(first + kept.stop, end)]))
            if seconds <= 0:
                return
            if items.start < items.stop:
                frames = states.frames[items] - np.int32(first)
                part = Posterior(end - first, frames, states.labels[items], states.weights[items])
                yield _Stretch(front_end, spectrogram[window], evidence.features[first:end], part)
                seconds -= (end - first) * front_end.frame_seconds


@stored("encoder-subspace")
@dataclass(frozen=True)
class EncoderSubspace(Method):
    """The parameters are the coefficients of the directions."""

    changes = Part.FRONT_END
    needs = Input.AUDIO
    asks = Capability.GRADIENT
    basis_type = EncoderDirections
    estimator = Usage(
        f"{NAME}-est",
        """Estimate each speaker's place among the training speakers' encoders, from audio.

        Speech without a transcript is decoded first.
        """,
    )

    silence_weight: float = option(0.1, "Weight of silence frames.", low=0, high=1)
    step: float = option(5.0, "The frames that are as good as one, since neighbours are alike.", low=0)
    seconds: float = option(30.0, "The most speech that is used, which bounds the time taken.", low=0)

    def estimate(self, adapted: Adapted, evidence: Evidence, basis: EncoderDirections) -> Estimate:
        """One step of Newton's, which is halved while it raises the loss."""
        network, stretches = _encoder_of(adapted).network, list(_stretches(adapted, evidence, self.seconds))
        unchanged = np.zeros(len(basis.spreads), np.float32)
        self.apply(adapted, basis, unchanged)
        if not stretches:
            return Estimate(unchanged, 0.0, 0.0, "there is no speech to learn from: left unchanged")

        def terms(coefficients: F32) -> _Terms:
            shifted = network.shifted(named(network, coefficients @ basis.directions))
            losses, gradients, frames = zip(
                *(one.terms(shifted, adapted.gmm, basis.scale) for one in stretches)
            )
            return _Terms(sum(losses), np.sum(gradients, axis=0), sum(frames))

        loss, gradient, frames = terms(unchanged)
        step = (-self.step * (basis.directions @ gradient) / (frames + 1 / basis.spreads)).astype(np.float32)
        for coefficients in (step / 2**halvings for halvings in range(_HALVINGS)):
            if (gain := loss - terms(coefficients).loss) >= 0:
                return Estimate(coefficients, gain / basis.scale, frames)
        return Estimate(unchanged, 0.0, frames, "no change of the encoder fits better: left unchanged")

    def pooled(self, earlier: F32, frames: float, later: Estimate, basis: EncoderDirections) -> F32:
        """Each was drawn towards zero by the prior, which must count only once."""
        prior = 1 / basis.spreads
        sums = (frames + prior) * earlier + (later.frames + prior) * later.parameters
        return (sums / (frames + later.frames + prior)).astype(np.float32)

    def apply(self, adapted: Adapted, basis: EncoderDirections, parameters: F32) -> Adapted:
        """Shift the encoder's gains and biases."""
        source = _encoder_of(adapted)
        check_fits(basis.directions.T, (sum(adaptable(source.network).values()),), "the encoder's directions")
        offsets = checked_vector(parameters, len(basis.spreads), NAME) @ basis.directions
        return replace(adapted, tuned=source.shifted(named(source.network, offsets)))


@stored("encoder-subspace-learner")
@dataclass(frozen=True)
class DirectionLearner(Learner):
    """A speaker's summary is each utterance's gradient (utterances x offsets), and its frames."""

    needs = Input.AUDIO
    is_compact = True

    silence_weight: float = option(0.1, "Weight of silence frames.", low=0, high=1)
    rank: int = option(128, "Directions to keep.", low=1)
    components: int = option(
        600, "Principal components of the gradients, among which they are sought.", low=1
    )
    scale: float = option(0.2, "Scale of the log-likelihoods in a frame's posteriors.", low=1e-6)
    seconds: float = option(25.0, "The most speech that is used of each speaker.", low=0)

    def summarise(self, adapted: Adapted, evidence: Evidence) -> list[Array]:
        """At the encoder that all speakers share."""
        network, stretches = _encoder_of(adapted).network, _stretches(adapted, evidence, self.seconds)
        terms = [stretch.terms(network, adapted.gmm, self.scale) for stretch in stretches]
        return [
            np.array([one.gradient for one in terms]),
            np.array([one.frames for one in terms], np.float32),
        ]

    def learn(
        self,
        model: AcousticModel,
        summaries: Iterable[list[Array]],
        silence_phones: list[int],
        threads: int = 1,
    ) -> EncoderDirections:
        """Principal components of the standardised gradients, and then probabilistic LDA."""
        from scipy.linalg import eigh

        speakers = [summary for summary in summaries if len(summary[1]) > 1]
        require(len(speakers) > 1, f"{NAME} needs several speakers who have more than one utterance each")
        gradients, frames = (np.concatenate(part) for part in zip(*speakers))
        samples = gradients / np.sqrt(frames)[:, None]
        variances = np.square(samples).mean(axis=0)
        # Without a floor, a unit that is seldom active would get a huge offset.
        deviations = np.sqrt(variances + np.median(variances)) + 1e-12
        samples /= deviations
        count = min(self.components, len(samples) - len(speakers), samples.shape[1])
        axes = leading_axes(samples @ samples.T, count).T @ samples
        axes /= np.linalg.norm(axes, axis=1, keepdims=True) * deviations
        within, between = np.zeros((2, count, count))
        for sums, counts in ((gradients @ axes.T, frames) for gradients, frames in speakers):
            total, residuals = sums.sum(axis=0), sums - np.outer(counts, sums.sum(axis=0) / counts.sum())
            within += (residuals.T / counts) @ residuals / (len(samples) - len(speakers))
            # Only products of different utterances, whose noise is independent.
            pairs = counts.sum() ** 2 - counts @ counts
            between += (np.outer(total, total) - sums.T @ sums) / pairs / len(speakers)
        # Or the directions would be those in which these utterances happen to vary little.
        within += np.trace(within) / count * np.eye(count)
        spreads, turns = (part[..., ::-1][..., : self.rank] for part in eigh(between, within))
        directions = (turns.T @ axes).astype(np.float32)
        return EncoderDirections(directions, np.maximum(spreads, 1e-9).astype(np.float32), self.scale)


ENTRIES = (Entry(NAME, EncoderSubspace(), DirectionLearner()),)
