"""A whole front end: its settings, and the steps from audio to the features that a model scores."""

from dataclasses import dataclass, field, replace

import numpy as np

from spkadapt.core.arrays import F32, F64, Array, check_bounded
from spkadapt.core.errors import require
from spkadapt.core.options import Options, option
from spkadapt.core.parallel import once
from spkadapt.frontend import transforms
from spkadapt.frontend.denoise import NoiseOptions, denoise
from spkadapt.frontend.mel import mel_features
from spkadapt.frontend.options import FbankOptions, FrameOptions, MfccOptions
from spkadapt.frontend.pheq import Target
from spkadapt.frontend.spectrum import Spectra, conform, power_spectra
from spkadapt.io.audio.recording import Audio
from spkadapt.io.store.container import fingerprint, stored

_WIDEST = 4096
Views = tuple[Spectra, ...]  # Processed spectra, then the original ones if deltas come from them.


@stored("context-options")
@dataclass(frozen=True)
class ContextOptions(Options):
    """Normalisation of the statics, and what is added from neighbouring frames."""

    cmvn: str = option("speaker", "What the features are normalised over.", ("speaker", "utterance", "none"))
    norm_vars: bool = option(False, "Normalise variances as well as means.")
    context: str = option("deltas", "Append derivatives, or splice frames.", ("deltas", "splice"))
    delta_order: int = option(2, "Highest derivative.", low=0, high=9)
    delta_window: int = option(2, "Frames on each side of a derivative.", low=1, high=99)
    left_context: int = option(4, "Frames spliced from before.", low=0, high=99)
    right_context: int = option(4, "Frames spliced from after.", low=0, high=99)

    @property
    def reach(self) -> tuple[int, int]:
        """Frames used to the left and to the right."""
        if self.context == "deltas":
            return self.delta_order * self.delta_window, self.delta_order * self.delta_window
        return self.left_context, self.right_context


@stored("front-end")
@dataclass(frozen=True, eq=False)
class FrontEnd:
    """Everything that turns audio into features. The defaults are Kaldi's recipes': 13 MFCCs and deltas."""

    frames: FrameOptions = field(default_factory=FrameOptions)
    bands: MfccOptions | FbankOptions = field(default_factory=lambda: MfccOptions(use_energy=False))
    noise: NoiseOptions = field(default_factory=NoiseOptions)
    context: ContextOptions = field(default_factory=ContextOptions)
    target: Target | None = None
    projection: F32 | None = None

    def __post_init__(self) -> None:
        seen = (sum(self.context.reach) + 1) * self.bands.dim
        require(seen <= _WIDEST, f"a frame with its context has {seen} values; the limit is {_WIDEST}")
        if self.projection is not None:
            fits = self.projection.ndim == 2 and self.projection.shape[1] - self.expanded_dim in (0, 1)
            shape, dim = self.projection.shape, self.expanded_dim
            require(fits, f"the projection is {shape}, but the features have {dim} dimensions")
            check_bounded(self.projection, 1e9, "the projection")

    @property
    def expanded_dim(self) -> int:
        """Features in a frame after deltas or splicing, before the projection."""
        blocks = self.context.delta_order if self.context.context == "deltas" else sum(self.context.reach)
        return self.bands.dim * (blocks + 1)

    @property
    def dim(self) -> int:
        """Features in a frame as the model sees it."""
        return self.expanded_dim if self.projection is None else len(self.projection)

    @property
    def frame_seconds(self) -> float:
        """The time from one frame to the next."""
        return self.frames.shift_size / self.frames.rate

    @property
    def subtracts_mean(self) -> bool:
        """Whether the statics get CMVN. Power-mean normalisation takes its place."""
        return self.context.cmvn != "none" and not self.bands.power_mean

    @property
    def needs_true_noise(self) -> bool:
        """Whether the noise itself is used, where it is known."""
        return self.noise.denoise != "none" and self.noise.tracker == "oracle"

    @once
    def statics_fingerprint(self) -> str:
        """A digest of the settings that the static features depend on."""
        return fingerprint([self.frames, self.bands, self.noise, self.target])

    def spectra(
        self, audio: Audio, key: str = "", true_noise: Audio | None = None, convert: bool = False
    ) -> Views:
        """Power spectra after noise processing. `convert` resamples and picks a channel as needed."""
        original = power_spectra(conform(audio, self.frames, convert, key), self.frames, key)
        noise = None
        if true_noise is not None and self.needs_true_noise:
            noise = power_spectra(conform(true_noise, self.frames, convert), self.frames, key).power
        return self.process(original, noise)

    def process(self, original: Spectra, true_noise: F32 | None = None) -> Views:
        """Apply the noise processing. `true_noise` (frames x bins) is for the oracle tracker."""
        if self.noise.denoise == "none":
            return (original,)
        power = denoise(original.power, self.noise, self.frames.rate, self.target, true_noise)
        change = np.log((power.sum(axis=1) + 1e-10) / (original.power.sum(axis=1) + 1e-10))
        processed = Spectra(power, original.log_energy + change)
        return (processed, original) if self.noise.keeps_original else (processed,)

    def statics(self, utterances: list[Views], warp: float = 1.0, weights: Array | None = None) -> list[F32]:
        """Cepstra or bands of utterances that share any power mean, in which all frames have `weights`."""
        sides = [mel_features(view, self.frames, self.bands, warp, weights) for view in zip(*utterances)]
        return [np.hstack(parts) if len(parts) > 1 else parts[0] for parts in zip(*sides)]

    def normalise(self, statics: list[F32]) -> list[F32]:
        """CMVN over one speaker's utterances, as in training and in Kaldi."""
        if not self.subtracts_mean or not statics:
            return statics
        stats = [transforms.cmvn_stats(one) for one in statics]
        if self.context.cmvn == "speaker":
            stats = [np.sum(stats, axis=0)] * len(stats)
        return [transforms.apply_cmvn(*pair, self.context.norm_vars) for pair in zip(statics, stats)]

    @once
    def linear_form(self) -> tuple[int, int, F32]:
        """Context, derivatives and projection as one linear map: frames left and right, and its matrix."""
        context, dim = self.context, self.bands.dim
        left, right = context.reach
        if context.context == "deltas":
            filters = transforms.delta_filters(context.delta_order, context.delta_window)
        else:
            filters = np.eye(left + right + 1)
        taps = filters[:, :, None]
        if self.noise.keeps_original:
            # What a filter passes of a steady signal comes from the processed centre frame.
            steady = filters.sum(axis=1, keepdims=True) * (np.arange(left + right + 1) == left)
            taps = np.stack([steady, filters - steady], axis=2)
        matrix: Array = np.kron(taps.reshape(len(filters), -1), np.eye(dim))
        if self.projection is not None:
            linear, offset = np.hsplit(self.projection, [len(matrix)])
            matrix = np.hstack([linear @ matrix, offset])
        return left, right, matrix.astype(np.float32)

    def expand(self, normalised: F32) -> F32:
        """One utterance's final features."""
        left, right, matrix = self.linear_form
        return transforms.apply_transform(transforms.splice(normalised, left, right), matrix)

    def taps(self) -> F32:
        """How the final features depend on the statics around them (dim x frames of context x statics)."""
        left, right, matrix = self.linear_form
        width = self.bands.dim * (1 + self.noise.keeps_original)
        return matrix[:, : (left + right + 1) * width].reshape(len(matrix), -1, width)

    def static_shift(self) -> F32:
        """How the final features move (dim x statics) when every frame's statics move by one."""
        return self.taps().sum(axis=1)

    def gain_direction(self) -> F64:
        """How the statics move when the audio is 1 dB louder."""
        bands, decibel = replace(self.bands, power_mean=0.0), np.float32(10**0.1)
        powers = np.float32(1e6) * decibel ** np.arange(2, dtype=np.float32)
        flat = Spectra(np.outer(powers, np.ones(self.frames.num_bins, np.float32)), np.log(powers))
        quiet, loud = mel_features([flat], self.frames, bands, 1.0)[0].astype(np.float64)
        return np.append(loud - quiet, np.zeros(len(loud) * self.noise.keeps_original))

    def features(self, audio: Audio, key: str = "", warp: float = 1.0) -> F32:
        """Features (frames x dim) of one utterance, normalised by itself."""
        return self.expand(self.normalise(self.statics([self.spectra(audio, key, convert=True)], warp))[0])
