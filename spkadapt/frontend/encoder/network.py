"""Whisper's encoder with what training adds to it, forwards and backwards.

A *tuning* is a map of named arrays. NAME.down and NAME.up are a low-rank change to the matrix NAME (LoRA; Hu
and others, 2022). A vector is added to the gain or bias of its name. The matrices `hidden` and `output` are
the head, which makes two frames of bottleneck features from each frame of the blocks' outputs.
"""

import copy
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from spkadapt.core.arrays import F32
from spkadapt.core.parallel import once
from spkadapt.frontend.encoder import layers
from spkadapt.frontend.encoder.layers import Pullback
from spkadapt.frontend.encoder.products import Factor, product

Arrays = dict[str, F32]
Step = Callable[[F32], tuple[F32, Pullback]]
HEAD = "hidden", "output"


class Matrix:
    """A layer's matrix (outputs x inputs), with any low-rank change `up @ down`."""

    def __init__(self, base: F32, up: F32 | None = None, down: F32 | None = None) -> None:
        self._base, self.change = base, None if up is None or down is None else (up, down)
        self.shape = base.shape

    def _whole(self) -> F32:
        if self.change is None:
            return self._base
        whole = self.change[0] @ self.change[1]
        return np.add(whole, self._base, out=whole)

    @once
    def forwards(self) -> Factor:
        """What multiplies the inputs."""
        return Factor.of(self._whole())

    @once
    def backwards(self) -> Factor:
        """What multiplies the outputs' gradient."""
        return Factor.of(self._whole().T)

    def prepare(self) -> tuple[Factor, Factor]:
        """Lay it out for both directions, before threads would each do so."""
        return self.forwards, self.backwards


class Network:
    """The encoder up to the last of `blocks`, whose outputs are normalised, joined and given to any head."""

    def __init__(self, weights: Mapping[str, F32], blocks: Sequence[int], tuning: Mapping[str, F32]) -> None:
        self.blocks, self.positions = sorted(blocks), weights["positions"]
        arrays = {**weights, **{name: part for name, part in tuning.items() if name.startswith(HEAD)}}
        self.vectors = {
            name: array + tuning.get(name, np.float32(0)) if name in weights else array
            for name, array in arrays.items()
            if array.ndim == 1
        }
        self.matrices = {
            name: Matrix(array, tuning.get(f"{name}.up"), tuning.get(f"{name}.down"))
            for name, array in arrays.items()
            if f"{name}.bias" in arrays
        }

    def shifted(self, offsets: Mapping[str, F32]) -> "Network":
        """With these added to its vectors. The two share their matrices."""
        network = copy.copy(self)
        network.vectors = self.vectors | {name: self.vectors[name] + part for name, part in offsets.items()}
        return network

    def run(self, spectrogram: F32) -> F32:
        """The head's features for each frame of a spectrogram; or else the blocks' for every other frame."""
        return _Pass(self, False, False).network(spectrogram)[0]

    def differentiate(
        self, spectrogram: F32, of_matrices: bool = False
    ) -> tuple[F32, Callable[[F32], Arrays]]:
        """What `run` gives, and a function from its gradient to those of the vectors or the whole tuning."""
        recorded = _Pass(self, True, of_matrices)
        features, pullback = recorded.network(spectrogram)

        def gradients(gradient: F32) -> Arrays:
            pullback(gradient)
            return recorded.gradients

        return features, gradients


class _Pass:
    """One spectrogram's way through a network. If it is recorded, the pullbacks fill `gradients`."""

    def __init__(self, network: Network, is_recorded: bool, of_matrices: bool) -> None:
        self._network, self._is_recorded, self._of_matrices = network, is_recorded, of_matrices
        self.gradients: Arrays = {}

    def _through(self, frames: F32, *steps: Step) -> tuple[F32, Pullback]:
        pullbacks = []
        for step in steps:
            frames, back = step(frames)
            if self._is_recorded:  # Otherwise each step's input can be freed.
                pullbacks.append(back)

        def pullback(gradient: F32) -> F32:
            while pullbacks:
                gradient = pullbacks.pop()(gradient)
            return gradient

        return frames, pullback

    def _linear(self, name: str) -> Step:
        matrix, bias, gradients = (
            self._network.matrices[name],
            self._network.vectors[f"{name}.bias"],
            self.gradients,
        )

        def step(frames: F32) -> tuple[F32, Pullback]:
            inputs = frames if self._of_matrices else None

            def pullback(gradient: F32) -> F32:
                gradients[f"{name}.bias"] = np.ones(len(gradient), np.float32) @ gradient
                if inputs is not None and matrix.change:
                    up, down = matrix.change
                    gradients[f"{name}.up"] = gradient.T @ (inputs @ down.T)
                    gradients[f"{name}.down"] = (gradient @ up).T @ inputs
                elif inputs is not None and name in HEAD:
                    gradients[name] = gradient.T @ inputs
                return product(gradient, matrix.backwards)[:, : matrix.shape[1]]

            return product(frames, matrix.forwards, bias)[:, : len(bias)], pullback

        return step

    def _norm(self, name: str) -> Step:
        gain, bias, gradients = (
            self._network.vectors[f"{name}.gain"],
            self._network.vectors[f"{name}.bias"],
            self.gradients,
        )

        def step(frames: F32) -> tuple[F32, Pullback]:
            standard, back = layers.standardised(frames)

            def pullback(gradient: F32) -> F32:
                gradients[f"{name}.gain"] = np.einsum("tk,tk->k", gradient, standard)
                gradients[f"{name}.bias"] = np.ones(len(gradient), np.float32) @ gradient
                return back(np.multiply(gradient, gain, out=gradient))

            scaled = standard * gain
            return np.add(scaled, bias, out=scaled), pullback

        return step

    def _gelu(self, frames: F32) -> tuple[F32, Pullback]:
        return layers.gelu(frames, self._is_recorded)

    def _attention(self, frames: F32) -> tuple[F32, Pullback]:
        return layers.attention(frames, self._is_recorded)

    def _residual(self, *steps: Step) -> Step:
        def step(frames: F32) -> tuple[F32, Pullback]:
            change, back = self._through(frames, *steps)
            return frames + change, lambda gradient: gradient + back(gradient)

        return step

    def _stem(self, spectrogram: F32) -> tuple[F32, Pullback]:
        first = layers.spliced, self._linear("conv1"), self._gelu
        second = (lambda frames: layers.spliced(frames, 2)), self._linear("conv2"), self._gelu
        frames, pullback = self._through(spectrogram, *first, *second)
        return frames + self._network.positions[: len(frames)], pullback

    def _blocks(self, frames: F32) -> tuple[F32, Pullback]:
        taken, outputs, pullbacks, of_outputs = self._network.blocks, [], [], {}
        for block in range(1, taken[-1] + 1):
            attend, attended, expand, contract = (
                self._linear(f"{block}.{layer}") for layer in ("attend", "attended", "expand", "contract")
            )
            frames, back = self._through(
                frames,
                self._residual(self._norm(f"{block}.norm1"), attend, self._attention, attended),
                self._residual(self._norm(f"{block}.norm2"), expand, self._gelu, contract),
            )
            pullbacks.append(back)
            if block in taken:
                output, of_outputs[block] = layers.standardised(frames)
                outputs.append(output)

        def pullback(gradient: F32) -> F32:
            parts = dict(zip(taken, np.hsplit(gradient, len(taken))))
            gradient = np.zeros_like(frames)
            for block in range(taken[-1], 0, -1):
                if block in taken:
                    gradient += of_outputs[block](parts[block])
                gradient = pullbacks[block - 1](gradient)
            return gradient

        return np.hstack(outputs), pullback

    def network(self, spectrogram: F32) -> tuple[F32, Pullback]:
        def unfolded(frames: F32) -> tuple[F32, Pullback]:
            count = len(spectrogram)

            def pullback(gradient: F32) -> F32:
                return np.pad(gradient, ((0, count % 2), (0, 0))).reshape(len(frames), -1)

            return frames.reshape(2 * len(frames), -1)[:count], pullback

        steps: list[Step] = [self._stem, self._blocks]
        if "hidden" in self._network.matrices:
            steps += self._linear("hidden"), self._gelu
        if "output" in self._network.matrices:
            steps += layers.spliced, self._linear("output"), unfolded
        return self._through(spectrogram, *steps)
