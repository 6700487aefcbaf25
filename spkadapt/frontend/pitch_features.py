"""Features for recognition from a pitch track: voicing, normalised log pitch and delta pitch, as in Kaldi."""

from dataclasses import dataclass

import numpy as np

from spkadapt.core.arrays import F32, F64, Array
from spkadapt.core.errors import UtteranceError, require
from spkadapt.core.options import Options, option
from spkadapt.frontend.transforms import add_deltas
from spkadapt.io.store.container import stored


@stored("pitch-feature-options")
@dataclass(frozen=True)
class PitchFeatureOptions(Options):
    """Which features a pitch track gives, in their order. Names and defaults are Kaldi's."""

    add_pov_feature: bool = option(True, "Give the probability of voicing (POV) feature, a warped NCCF.")
    add_normalized_log_pitch: bool = option(True, "Give the log pitch less its local, POV-weighted mean.")
    add_delta_pitch: bool = option(True, "Give the derivative of the log pitch.")
    add_raw_log_pitch: bool = option(False, "Give the log pitch.")
    pov_scale: float = option(2.0, "Scale of the POV feature.", low=-1e6, high=1e6)
    pov_offset: float = option(0.0, "Added to the POV feature.", low=-1e6, high=1e6)
    pitch_scale: float = option(2.0, "Scale of the normalised log pitch.", low=-1e6, high=1e6)
    normalization_left_context: int = option(75, "Earlier frames in the local mean.", low=0, high=10**9)
    normalization_right_context: int = option(75, "Later frames in the local mean.", low=0, high=10**9)
    delta_pitch_scale: float = option(10.0, "Scale of the derivative.", low=-1e6, high=1e6)
    delta_pitch_noise_stddev: float = option(
        0.005, "Noise added to the derivative, which hides the steps between lags.", low=0, high=1e3
    )
    delta_window: int = option(2, "Frames on each side of the derivative.", low=1, high=99)
    delay: int = option(0, "Repeat the first frame so many times.", low=0, high=10_000)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.dim, "no pitch feature is chosen; set one of the --add options to true")

    @property
    def dim(self) -> int:
        """Features in a frame."""
        return (
            self.add_pov_feature
            + self.add_normalized_log_pitch
            + self.add_delta_pitch
            + self.add_raw_log_pitch
        )


def pitch_features(track: Array, options: PitchFeatureOptions, seed: int = 0) -> F32:
    """The features (frames + delay x dim) of a track of NCCF and F0 (frames x 2).

    The derivative's noise depends only on `seed` and the number of frames.
    """
    require(track.shape[1] == 2, f"a pitch track has 2 columns, NCCF and F0, but this has {track.shape[1]}")
    if not (track[:, 1] > 0).all():
        raise UtteranceError("its second column is not all above 0, so it is not F0 in Hz")
    nccf, log_pitch = np.clip(track[:, 0], -1, 1).astype(np.float64), np.log(track[:, 1], dtype=np.float64)
    columns = []
    if options.add_pov_feature:
        columns.append(options.pov_scale * ((1.0001 - nccf) ** 0.15 - 1) + options.pov_offset)
    if options.add_normalized_log_pitch:
        columns.append(options.pitch_scale * (log_pitch - _local_mean(log_pitch, _voicing(nccf), options)))
    if options.add_delta_pitch:
        random = np.random.default_rng([seed, len(track)])
        noise = random.normal(0, options.delta_pitch_noise_stddev, len(track))
        slope = add_deltas(log_pitch[:, None], 1, options.delta_window)[:, 1]
        columns.append(options.delta_pitch_scale * (slope + noise))
    if options.add_raw_log_pitch:
        columns.append(log_pitch)
    return np.pad(np.column_stack(columns).astype(np.float32), ((options.delay, 0), (0, 0)), "edge")


def _voicing(nccf: F64) -> F64:
    """The probability of voicing, by the curve that the paper fitted to the Keele database."""
    size = abs(nccf)
    rise = 5.4 * np.exp(7.5 * (size - 1)) + 4.2 * np.exp(20 * (size - 1))
    log_odds = -5.2 + 4.8 * size - 2 * np.exp(-10 * size) + rise
    return 1 / (1 + np.exp(-log_odds))


def _local_mean(values: F64, weights: F64, options: PitchFeatureOptions) -> F64:
    frames = np.arange(len(values))
    firsts = np.maximum(frames - options.normalization_left_context, 0)
    ends = np.minimum(frames + options.normalization_right_context + 1, len(values))
    sums, counts = (np.append(0, np.cumsum(terms)) for terms in (weights * values, weights))
    return (sums[ends] - sums[firsts]) / (counts[ends] - counts[firsts])
