"""A multilayer perceptron that predicts the posteriors of noise clusters (thesis 4.50-4.57), by L-BFGS."""

import itertools
from dataclasses import dataclass

import numpy as np

from spkadapt.core.arrays import F32, F64, Array, check_finite, softmax
from spkadapt.core.errors import require
from spkadapt.core.options import Options, option
from spkadapt.io.store.container import stored

_LOG_OFFSET = 1e-4  # The thesis's delta, which keeps the logarithms of posteriors finite.
_BATCH = 2048


@dataclass(frozen=True)
class NetworkOptions(Options):
    """The shape of the network, and its training."""

    hidden: tuple[int, ...] = option((96, 96), "Sizes of the hidden layers; the thesis has 1000,1000.")
    target: str = option(
        "posteriors",
        "Fit posteriors by cross-entropy, or their logarithms by squared error.",
        ("posteriors", "log-posteriors"),
    )
    num_iters: int = option(120, "Iterations of L-BFGS.", low=1)
    max_frames: int = option(60_000, "Frames to train on, drawn evenly from all.", low=1)
    weight_decay: float = option(
        1e-4, "Penalty on half the sum of squared weights, a frame.", low=0, high=1e3
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require(all(0 < size <= 10_000 for size in self.hidden), "--hidden takes sizes from 1 to 10000")


@stored("network")
@dataclass(frozen=True, eq=False)
class Network:
    """Layers of (inputs + 1) x outputs, the last row being the bias, with tanh between them."""

    layers: list[F32]

    def __post_init__(self) -> None:
        shaped = self.layers and all(layer.ndim == 2 and layer.size for layer in self.layers)
        chained = shaped and all(a.shape[1] + 1 == len(b) for a, b in itertools.pairwise(self.layers))
        require(chained, "a network's sizes disagree")
        for layer in self.layers:
            check_finite(layer, "a network's weights")

    @property
    def outputs(self) -> int:
        """The number of clusters."""
        return self.layers[-1].shape[1]

    def posteriors(self, inputs: F32) -> F32:
        """Frames x clusters, from inputs that are frames x dim."""
        wanted, given = len(self.layers[0]) - 1, inputs.shape[1]
        require(given == wanted, f"the network takes {wanted} inputs, but is given {given}")
        return softmax(_activations(self.layers, inputs)[-1])


def _activations(layers: list[F32], inputs: F32) -> list[F32]:
    values = [inputs]
    for depth, layer in enumerate(layers, 1):
        sums = values[-1] @ layer[:-1]
        sums += layer[-1]
        values.append(sums if depth == len(layers) else np.tanh(sums, out=sums))
    return values


def loss_and_gradients(
    layers: list[F32], inputs: F32, posteriors: F32, options: NetworkOptions
) -> tuple[float, list[F64]]:
    """The average of eq. 4.51, or of 4.50 on logarithms, with the penalty on weights."""
    loss, gradients = 0.0, [np.zeros(layer.shape) for layer in layers]
    for first in range(0, len(inputs), _BATCH):
        *values, scores = _activations(layers, inputs[first : first + _BATCH])
        wanted = posteriors[first : first + _BATCH]
        if options.target == "posteriors":
            scores -= scores.max(axis=1, keepdims=True)
            errors = np.exp(np.maximum(scores, -40))
            totals = errors.sum(axis=1, keepdims=True)
            loss += np.log(totals).sum(dtype=np.float64) - (wanted * scores).sum(dtype=np.float64)
            errors = errors / totals - wanted
        else:
            errors = scores - np.log(wanted + np.float32(_LOG_OFFSET))
            loss += np.square(errors).sum(dtype=np.float64) / errors.shape[1]
            errors *= 2 / errors.shape[1]
        for depth in reversed(range(len(layers))):
            gradients[depth][:-1] += values[depth].T @ errors
            gradients[depth][-1] += errors.sum(axis=0)
            if depth:
                errors = (errors @ layers[depth][:-1].T) * (1 - np.square(values[depth]))
    loss /= len(inputs)
    for layer, gradient in zip(layers, gradients):
        gradient /= len(inputs)
        gradient[:-1] += options.weight_decay * layer[:-1]
        loss += options.weight_decay / 2 * np.square(layer[:-1]).sum(dtype=np.float64)
    return float(loss), gradients


def train_network(inputs: F32, posteriors: F32, options: NetworkOptions, seed: int = 0) -> Network:
    """Inputs are normalised for training; the result takes them as they are."""
    from scipy.optimize import minimize

    mean, deviation = inputs.mean(axis=0), np.maximum(inputs.std(axis=0), 1e-3)
    normalised, rng = (inputs - mean) / deviation, np.random.default_rng(seed)
    sizes = inputs.shape[1], *options.hidden, posteriors.shape[1]
    shapes = [(fan_in + 1, fan_out) for fan_in, fan_out in itertools.pairwise(sizes)]
    bounds = np.cumsum([rows * columns for rows, columns in shapes])[:-1]

    def unflatten(flat: Array) -> list[F32]:
        return [part.reshape(shape) for part, shape in zip(np.split(flat.astype(np.float32), bounds), shapes)]

    def objective(flat: Array) -> tuple[float, Array]:
        loss, gradients = loss_and_gradients(unflatten(flat), normalised, posteriors, options)
        return loss, np.concatenate([gradient.ravel() for gradient in gradients])

    start = np.concatenate([rng.normal(0, rows**-0.5, rows * columns) for rows, columns in shapes])
    optimum = minimize(objective, start, jac=True, method="L-BFGS-B", options={"maxiter": options.num_iters})
    layers = unflatten(optimum.x)
    layers[0][:-1] /= deviation[:, None]
    layers[0][-1] -= mean @ layers[0][:-1]
    return Network(layers)
