"""MFCCs and mel filter banks as a feature source, with any noise processing of their spectra."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from spkadapt.core.arrays import F32, F64, Array
from spkadapt.frontend import bandwidth
from spkadapt.frontend.denoise import NoiseOptions, denoise
from spkadapt.frontend.mel import mel_features
from spkadapt.frontend.options import FbankOptions, MfccOptions
from spkadapt.frontend.pheq import Target
from spkadapt.frontend.sources.source import AudioSource, Capability, Excerpt, Source
from spkadapt.frontend.spectrum import Spectra, conform, power_spectra
from spkadapt.io.audio.recording import Audio
from spkadapt.io.store.container import stored

Views = tuple[Spectra, ...]  # Processed spectra, then the original ones if deltas come from them.


@stored("mel-source")
@dataclass(frozen=True, eq=False)
class MelSource(AudioSource):
    """The class of `bands` chooses between the two. The defaults are Kaldi's recipes': 13 MFCCs."""

    title = "mel features"
    capabilities = frozenset({Capability.AUDIO, Capability.WARP, Capability.SPECTRA})

    bands: MfccOptions | FbankOptions = field(default_factory=lambda: MfccOptions(use_energy=False))
    noise: NoiseOptions = field(default_factory=NoiseOptions)
    target: Target | None = None

    @staticmethod
    def of(source: Source, asker: str) -> "MelSource":
        """A source's spectra and mel bank, for `asker`, which is refused if it has none."""
        source.require(Capability.SPECTRA, asker)
        assert isinstance(source, MelSource)
        return source

    @property
    def dim(self) -> int:
        return self.bands.dim

    @property
    def keeps_original(self) -> bool:
        return self.noise.keeps_original

    @property
    def normalises(self) -> bool:
        return bool(self.bands.power_mean)

    def raw(self, samples: F32, count: int) -> F32:
        """Keep nothing more of each frame, since the spectra are enough."""
        return np.zeros((count, 0), np.float32)

    def spectra(self, audio: Audio, key: str = "", convert: bool = True) -> Spectra:
        """Power spectra before noise processing. `convert` resamples and picks a channel as needed."""
        return power_spectra(conform(audio, self.frames, convert, key), self.frames, key)

    def analyse(self, excerpt: Excerpt) -> Views:
        """The spectra after noise processing."""
        noise = excerpt.utterance.noise_audio if self.noise.needs_true_noise else None
        return self.process(excerpt.spectra, excerpt.parallel(noise).power if noise else None)

    def process(self, original: Spectra, true_noise: F32 | None = None) -> Views:
        """Apply the noise processing. `true_noise` (frames x bins) is for the oracle tracker."""
        if self.noise.denoise == "none":
            return (original,)
        power = denoise(original.power, self.noise, self.frames.rate, self.target, true_noise)
        change = np.log((power.sum(axis=1) + 1e-10) / (original.power.sum(axis=1) + 1e-10))
        processed = Spectra(power, original.log_energy + change)
        return (processed, original) if self.keeps_original else (processed,)

    def statics(
        self, analyses: Sequence[Views], warp: float = 1.0, weights: Array | None = None
    ) -> list[F32]:
        sides = [mel_features(view, self.frames, self.bands, warp, weights) for view in zip(*analyses)]
        return [np.hstack(parts) if len(parts) > 1 else parts[0] for parts in zip(*sides)]

    def gain_direction(self) -> F64:
        bands, decibel = replace(self.bands, power_mean=0.0), np.float32(10**0.1)
        powers = np.float32(1e6) * decibel ** np.arange(2, dtype=np.float32)
        flat = Spectra(np.outer(powers, np.ones(self.frames.num_bins, np.float32)), np.log(powers))
        quiet, loud = mel_features([flat], self.frames, bands, 1.0)[0].astype(np.float64)
        return np.append(loud - quiet, np.zeros(len(loud) * self.keeps_original))

    def loudness(self, statics: F32) -> Array:
        """C0 or the energy, or the mean of the bands."""
        if isinstance(self.bands, MfccOptions):
            return statics[:, -1 if self.bands.htk_compat else 0]
        return statics.mean(axis=1)

    def missing_directions(self, edge: float, warp: float) -> Array:
        return bandwidth.missing_directions(self.frames, self.bands, edge, warp)
