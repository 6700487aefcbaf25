"""Tuning a pretrained encoder for tandem features (Hermansky, Ellis and Sharma, 2000).

Its gains and biases, a low-rank change to each matrix, and a head with a linear bottleneck learn to tell the
tied states of aligned frames apart, by cross-entropy. The classifier after the bottleneck is then dropped.
"""

import functools
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spkadapt.core.arrays import F32, I32, Array, Mask
from spkadapt.core.options import Options, option
from spkadapt.core.parallel import map_ordered
from spkadapt.frontend.encoder.network import Arrays, Matrix, Network
from spkadapt.frontend.encoder.pretrained import pretrained_weights
from spkadapt.frontend.sources.encoder import EncoderSource
from spkadapt.io.data.datadir import Utterance
from spkadapt.train import examples
from spkadapt.train.adam import Adam
from spkadapt.train.em import Acoustics, align_clean_speech
from spkadapt.train.examples import Example
from spkadapt.train.workers import Workers

log = logging.getLogger("spkadapt")
_HIDDEN = 512
_WARM_UP = 0.03  # The share of training in which the rate rises. It then falls evenly to nothing.
_CLASSIFIER_RATE = 4.0  # Times the others'. Most states are in few batches.
_MOST_GROWTH = 2.0  # Of a gradient's length over the usual one.
_LEAST_SCORE = -40.0  # Smaller posteriors would lead to denormal numbers, which are slow.
_LOGGED_STEPS = 50


@dataclass(frozen=True)
class TuningOptions(Options):
    """What is tuned, and for how long."""

    dim: int = option(48, "Features in a frame.", low=1, high=512)
    rank: int = option(32, "Rank of the change to each matrix; 0 leaves the matrices alone.", low=0, high=256)
    epochs: float = option(1.0, "Passes over the data, or the part of one.", low=1e-6)
    learning_rate: float = option(0.0015, "Adam's highest rate.", low=0, high=1)
    batch_size: int = option(2, "Stretches of about 11 s in a step, and so the most threads used.", low=1)
    seed: int = option(0, "Seed of the first values, the order and the perturbations.", low=0)


class Loss(NamedTuple):
    """Sums over some frames: of the cross-entropy, of those classified rightly, and of all."""

    entropy: float
    right: float
    frames: float

    def __str__(self) -> str:
        return (
            f"cross-entropy {self.entropy / self.frames:.3f}, frame accuracy {self.right / self.frames:.1%}"
        )


def cross_entropy(scores: F32, pdfs: I32) -> Loss:
    """Of scores (frames x pdfs), which become its gradient."""
    rows, best = np.arange(len(pdfs)), scores.argmax(axis=1)
    scores -= scores[rows, best][:, None]
    labelled = scores[rows, pdfs]
    sums = np.exp(np.maximum(scores, _LEAST_SCORE, out=scores), out=scores).sum(axis=1)
    scores /= sums[:, None]
    scores[rows, pdfs] -= 1
    return Loss(float((np.log(sums) - labelled).sum()), float((best == pdfs).sum()), len(pdfs))


class Tuner:
    """A tuning with its classifier, and the steps that improve them. `counts` are the pdfs' frames."""

    def __init__(self, source: EncoderSource, counts: Array, options: TuningOptions) -> None:
        self._source, self._adam, self._usual_length = source, Adam(), np.inf
        self._weights = pretrained_weights(source.encoder, source.blocks[-1])
        rng, untuned = np.random.default_rng(options.seed), replace(source, tuning={})

        def drawn(outputs: int, inputs: int) -> F32:
            return (rng.standard_normal((outputs, inputs)) * 0.6 * inputs**-0.5).astype(np.float32)

        start = {name: np.zeros_like(vector) for name, vector in untuned.network.vectors.items()}
        for name, matrix in untuned.network.matrices.items() if options.rank else ():
            start[f"{name}.down"] = drawn(options.rank, matrix.shape[1])
            start[f"{name}.up"] = np.zeros((matrix.shape[0], options.rank), np.float32)
        for name, shape in (("hidden", (_HIDDEN, untuned.dim)), ("output", (2 * options.dim, 3 * _HIDDEN))):
            start |= {name: drawn(*shape), f"{name}.bias": np.zeros(shape[0], np.float32)}
        self._tuning = start
        priors = np.log((counts + 1) / counts.sum()).astype(np.float32)
        self._classifier = {"classes": 0.3 * drawn(len(counts), options.dim), "classes.bias": priors}

    @property
    def source(self) -> EncoderSource:
        """The source under the tuning so far."""
        return replace(self._source, tuning={name: array.copy() for name, array in self._tuning.items()})

    def _network(self) -> Network:
        return Network(self._weights, self._source.blocks, self._tuning)

    def _scores(self, features: F32) -> F32:
        scores = features @ self._classifier["classes"].T
        return np.add(scores, self._classifier["classes.bias"], out=scores)

    def loss(self, speech: Iterable[tuple[F32, I32]]) -> Loss:
        """On spectrograms and their pdfs."""
        network = self._network()
        losses = [cross_entropy(self._scores(network.run(part)), pdfs) for part, pdfs in speech]
        return Loss(*np.sum(losses, axis=0))

    def _gradients(self, network: Network, share: tuple[list[Example], int]) -> tuple[Loss, Arrays]:
        rng, losses, sums = np.random.default_rng(share[1]), [], Arrays()
        for example in share[0]:
            spectrogram, pdfs = example.perturbed(rng)
            features, pullback = network.differentiate(spectrogram, of_matrices=True)
            losses.append(cross_entropy(errors := self._scores(features), pdfs))
            _add(sums, pullback(errors @ self._classifier["classes"]))
            _add(sums, {"classes": errors.T @ features, "classes.bias": errors.sum(axis=0)})
        return Loss(*np.sum(losses, axis=0)), sums

    def step(self, batch: list[tuple[list[Example], int]], rate: float, threads: int) -> Loss:
        """Learn from a batch: shares of examples, each with the seed of its perturbations."""
        network, losses, sums = self._network(), [], Arrays()
        list(map_ordered(Matrix.prepare, network.matrices.values(), threads))
        for loss, gradients in map_ordered(functools.partial(self._gradients, network), batch, threads):
            losses.append(loss)
            _add(sums, gradients)
        total = Loss(*np.sum(losses, axis=0))
        length = sum(float(np.vdot(part, part)) for part in sums.values()) ** 0.5 + 1e-20
        clipped = min(length, _MOST_GROWTH * self._usual_length)
        self._usual_length = 0.9 * min(self._usual_length, _MOST_GROWTH * clipped) + 0.1 * clipped
        for name, way in self._adam.directions({n: g * (clipped / length) for n, g in sums.items()}).items():
            if name in self._classifier:
                self._classifier[name] -= _CLASSIFIER_RATE * rate * way
            else:
                self._tuning[name] -= rate * way
        return total


def _add(sums: Arrays, more: Mapping[str, F32]) -> None:
    for name, array in more.items():
        sums[name] = sums[name] + array if name in sums else array


class Labelled(NamedTuple):
    """Utterances, the `labels_of` them, and which pdfs are silence."""

    utterances: list[Utterance]
    labels: dict[str, list[I32]]
    silent: Mask

    @staticmethod
    def by(workers: Workers, aligner: Acoustics) -> "Labelled":
        """From a model's alignments of the clean speech."""
        transitions = aligner.model.transitions
        align_clean_speech(workers, aligner, aligner.front_end)
        labels = workers.by_speaker(examples.labels_of, aligner.front_end, transitions)
        utterances = [utterance for utterance in workers.data.utterances if utterance.key in labels]
        return Labelled(utterances, labels, transitions.pdfs_of_phones(workers.lang.silence_phones))


def tune(
    speech: Labelled,
    source: EncoderSource,
    options: TuningOptions,
    threads: int = 1,
    show: Callable[[float], object] = bool,
) -> tuple[Tuner, Loss]:
    """The result, and the loss of the last steps. `show` is told the share that is done."""
    all_pdfs = np.concatenate([pdfs for pdfs, _ in speech.labels.values()])
    tuner = Tuner(source, np.bincount(all_pdfs, minlength=len(speech.silent)), options)
    rng, done, losses = np.random.default_rng(options.seed), 0.0, list[Loss]()
    stream: Iterator[Example] = examples.examples(*speech, rng)
    for batch in examples.batches(stream, options.batch_size, rng):
        share = sum(len(example) for part in batch for example in part) / (options.epochs * len(all_pdfs))
        rate = options.learning_rate * min((done + share) / _WARM_UP, 1 - done)
        losses.append(tuner.step([(part, int(rng.integers(2**62))) for part in batch], rate, threads))
        recent = Loss(*np.sum(losses[-_LOGGED_STEPS:], axis=0))
        if len(losses) % _LOGGED_STEPS == 0:
            log.debug("step %d, %.0f%% done: %s", len(losses), 100 * done, recent)
        show(done := min(done + share, 1))
        if done == 1:
            break
    return tuner, recent
