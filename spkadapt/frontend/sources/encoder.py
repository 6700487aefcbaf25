"""The encoder of Whisper as a feature source: as it was published, or with a tuning that training made."""

import contextlib
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from spkadapt.core.arrays import F32, Array, check_bounded, leading_axes
from spkadapt.core.errors import UtteranceError, require
from spkadapt.core.options import Options, option
from spkadapt.core.parallel import once
from spkadapt.frontend.encoder import layers, pretrained
from spkadapt.frontend.encoder.network import Network
from spkadapt.frontend.encoder.spectrogram import RATE, SHIFT, WINDOW, log_mel
from spkadapt.frontend.gain import at_target_level
from spkadapt.frontend.sources.source import AudioSource, Capability, Excerpt, Source
from spkadapt.io.data.datadir import AudioReader, DataDir
from spkadapt.io.store.container import stored

LONGEST_FRAMES = 1600  # Of a window. Attention costs more the longer that is.
_MARGIN_FRAMES = 100  # Of a window, that are only context for the rest.
_LEAD = WINDOW // 2 + SHIFT // 2  # Samples. This centres each of the encoder's frames on two of Kaldi's.
_INTERPOLATION = np.array([[0.25, 0.75, 0], [0, 0.75, 0.25]], np.float32)  # From three frames to two.
_PRINCIPAL_COMPONENTS, _SAMPLED_FRAMES = 40, 30_000


@dataclass(frozen=True)
class EncoderOptions(Options):
    """Which encoder, and how much of it."""

    encoder: str = option("whisper-base", "The pretrained encoder.", tuple(pretrained.RELEASES))
    blocks: tuple[int, ...] = option(
        (3, 4), "The blocks whose outputs are joined, from 1. Later ones are not run."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        most = pretrained.RELEASES[self.encoder].blocks
        is_valid = self.blocks and list(self.blocks) == sorted(set(self.blocks) & set(range(1, most + 1)))
        require(is_valid, f"--blocks must rise, from 1 to {most} for {self.encoder}, as in --blocks=3,4")


@stored("encoder-source")
@dataclass(frozen=True, eq=False)
class EncoderSource(AudioSource):
    """`encoder/network.py` describes the `tuning`. Without its head, the features are the blocks' outputs."""

    title = "an encoder's features"
    capabilities = frozenset({Capability.AUDIO, Capability.WARP, Capability.GRADIENT})
    is_costly = True

    encoder: str = EncoderOptions.encoder
    blocks: list[int] = field(default_factory=lambda: list(EncoderOptions.blocks))
    tuning: dict[str, F32] = field(default_factory=dict)

    def __post_init__(self) -> None:
        EncoderOptions(self.encoder, tuple(self.blocks))
        frames = self.frames
        fits = (frames.rate, frames.shift_size, frames.window_size) == (RATE, SHIFT, WINDOW)
        require(
            fits and frames.snip_edges, "an encoder needs the usual frames: 25 ms, every 10 ms, at 16 kHz"
        )
        allowed = self._shapes()
        for name, array in self.tuning.items():
            require(array.shape == allowed.get(name), f"'{name}' does not fit the encoder {self.encoder}")
            check_bounded(array, 1e7, "an encoder's tuning")
        for name in self.tuning.keys() & {"hidden", "output"}:
            require({"output", f"{name}.bias"} <= self.tuning.keys(), "an encoder's head is incomplete")

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each array that the tuning may hold."""
        width, tuning = pretrained.RELEASES[self.encoder].width, self.tuning
        hidden, output = (len(tuning.get(f"{name}.bias", ())) for name in ("hidden", "output"))
        shapes: dict[str, tuple[int, ...]] = {
            "hidden": (hidden // 32 * 32, len(self.blocks) * width),
            "output": (output // 2 * 2, 3 * (hidden or len(self.blocks) * width)),
        }
        shapes |= {"hidden.bias": (hidden,), "output.bias": (output,)}
        for name, (outputs, inputs) in pretrained.shapes(self.encoder, self.blocks[-1]).items():
            rank = len(tuning.get(f"{name}.down", ()))
            shapes |= {
                f"{name}.up": (outputs, rank),
                f"{name}.down": (rank, inputs),
                f"{name}.bias": (outputs,),
            }
        norms = itertools.product(range(1, self.blocks[-1] + 1), (1, 2), ("gain", "bias"))
        return shapes | {f"{block}.norm{number}.{part}": (width,) for block, number, part in norms}

    @property
    def has_head(self) -> bool:
        """Whether its features are few enough for a GMM."""
        return "output" in self.tuning

    @property
    def dim(self) -> int:
        if self.has_head:
            return len(self.tuning["output"]) // 2
        return len(self.blocks) * pretrained.RELEASES[self.encoder].width

    @property
    def ignores_gain(self) -> bool:
        return True

    @once
    def network(self) -> Network:
        """The encoder under its tuning. At first use, its weights are fetched."""
        return Network(pretrained.pretrained_weights(self.encoder, self.blocks[-1]), self.blocks, self.tuning)

    @staticmethod
    def of(source: Source, asker: str) -> "EncoderSource":
        """A source's encoder, for `asker`, which is refused if it has none."""
        source.require(Capability.GRADIENT, asker)
        assert isinstance(source, EncoderSource)
        return source

    def check(self, data: DataDir) -> None:
        """Also fetch the weights, so that a lack of them stops the work before it starts."""
        super().check(data)
        _ = self.network

    def analyse(self, excerpt: Excerpt) -> F32:
        """The samples."""
        return excerpt.raw.ravel()

    def statics(self, analyses: Sequence[F32], warp: float = 1.0, weights: Array | None = None) -> list[F32]:
        return [encoded(self.network, spectrogram_of(samples, warp)) for samples in analyses]

    def shifted(self, offsets: Mapping[str, F32]) -> "EncoderSource":
        """One speaker's encoder, with these added to its gains and biases. It cannot be stored."""
        return _ShiftedEncoder(
            self.frames,
            self.encoder,
            self.blocks,
            self.tuning,
            speakers_network=self.network.shifted(offsets),
        )

    def reduced(self, data: DataDir, dim: int = _PRINCIPAL_COMPONENTS) -> "EncoderSource":
        """With a head that needs no labels: the principal components of a sample of `data`, whitened."""
        plain, reader, parts = replace(self, tuning={}), AudioReader(), list[F32]()
        for place in np.random.default_rng(0).permutation(len(data.utterances)):
            with contextlib.suppress(UtteranceError):  # Training names it.
                samples = self.analyse(self.read(data.utterances[place], reader))
                parts.append(plain.network.run(spectrogram_of(samples)[:LONGEST_FRAMES]))
            if sum(map(len, parts)) >= _SAMPLED_FRAMES:
                break
        require(sum(map(len, parts)) > 2 * dim, "there is too little usable audio for an encoder's features")
        frames = np.concatenate(parts)
        axes = leading_axes(np.cov(frames.T, dtype=np.float32), dim)
        axes /= (frames @ axes).std(axis=0) + 1e-6
        head = {"output": np.kron(_INTERPOLATION, axes.T), "output.bias": np.tile(-frames.mean(0) @ axes, 2)}
        return replace(plain, tuning=head)


@dataclass(frozen=True, eq=False)
class _ShiftedEncoder(EncoderSource):
    speakers_network: Network = field(kw_only=True)

    def __post_init__(self) -> None:
        """All was checked in the source that it comes from."""

    @property
    def network(self) -> Network:
        return self.speakers_network


def spectrogram_of(samples: F32, warp: float = 1.0, shift: int = SHIFT) -> F32:
    """A frame for each `shift` samples, at the level of usual speech."""
    shifted = np.pad(samples, (0, _LEAD), "symmetric")[_LEAD:]
    return log_mel(at_target_level(shifted, RATE), warp, shift)


def windows(count: int) -> list[tuple[slice, slice]]:
    """Overlapping windows on so many frames, each with the part of itself that it stands for."""
    if count <= LONGEST_FRAMES:
        return [(slice(0, count), slice(0, count))]
    parts = math.ceil(count / (LONGEST_FRAMES - 2 * _MARGIN_FRAMES))
    bounds = [*(count * part // parts // 2 * 2 for part in range(parts)), count]
    result = []
    for start, end in itertools.pairwise(bounds):
        first = max(start - _MARGIN_FRAMES, 0)
        result.append((slice(first, min(end + _MARGIN_FRAMES, count)), slice(start - first, end - first)))
    return result


def encoded(network: Network, spectrogram: F32) -> F32:
    """Features (frames x dim) for each frame of a spectrogram of any length."""
    parts = []
    for window, kept in windows(len(spectrogram)):
        features = network.run(spectrogram[window])
        parts.append((features if "output" in network.matrices else _interpolated(features))[kept])
    return np.concatenate(parts)


def _interpolated(frames: F32) -> F32:
    neighbours = layers.spliced(frames)[0].reshape(len(frames), 3, -1)
    return (_INTERPOLATION @ neighbours).reshape(2 * len(frames), -1)
