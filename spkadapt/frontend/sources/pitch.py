"""Kaldi's pitch features as a feature source. Tone languages join them to cepstra."""

from dataclasses import dataclass, field

import numpy as np

from spkadapt.core.arrays import F32, Mask
from spkadapt.frontend.pitch import PitchOptions, track_pitch
from spkadapt.frontend.pitch_features import PitchFeatureOptions, pitch_features
from spkadapt.frontend.sources.source import AudioSource
from spkadapt.io.store.container import stored


@stored("pitch-source")
@dataclass(frozen=True, eq=False)
class PitchSource(AudioSource):
    """Kaldi's recipes give pitch features CMVN with the cepstra; MFA does not, so there `cmvn` is false."""

    title = "pitch features"

    tracking: PitchOptions = field(default_factory=PitchOptions)
    features: PitchFeatureOptions = field(default_factory=PitchFeatureOptions)
    cmvn: bool = True

    @property
    def dim(self) -> int:
        return self.features.dim

    @property
    def takes_cmvn(self) -> Mask:
        return np.full(self.dim, self.cmvn)

    @property
    def ignores_gain(self) -> bool:
        return True

    def raw(self, samples: F32, count: int) -> F32:
        """The features themselves, since the tracker must see the signal before any frame is dropped.

        It may count a frame more than the spectra have. As in Kaldi's paste-feats, the last is then left out.
        """
        padded = np.pad(samples, (0, max(self.frames.window_size + 1 - len(samples), 0)))
        track = track_pitch(padded, self.frames, self.tracking)
        features = pitch_features(track, self.features, self.frames.seed)[:count]
        return np.pad(features, ((0, count - len(features)), (0, 0)), "edge")
