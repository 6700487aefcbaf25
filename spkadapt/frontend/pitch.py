"""Kaldi's pitch tracker (Ghahremani, BabaAli, Povey, Riedhammer, Trmal and Khudanpur, ICASSP 2014).

The signal is low-passed and downsampled. Each frame's normalised cross-correlation function (NCCF) is
interpolated at lags in geometric steps, and a Viterbi search finds a smooth path of lags with a high NCCF.
A ballast under the NCCF's root flattens it in quiet frames, so the path glides through unvoiced speech.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from spkadapt.core.arrays import F32, F64, I32, I64, Array
from spkadapt.core.errors import UtteranceError, require
from spkadapt.core.native.jit import kernel
from spkadapt.core.options import Options, option
from spkadapt.frontend.options import FrameOptions
from spkadapt.io.audio.recording import resample
from spkadapt.io.store.container import stored

_BLOCK_FRAMES = 500
_MOST_LAGS = 20_000
_SAME_ENERGY = 0.01  # Kaldi leaves the first frames' ballast alone if their energy was this near.


@stored("pitch-options")
@dataclass(frozen=True)
class PitchOptions(Options):
    """How pitch is tracked. Names and defaults are Kaldi's."""

    min_f0: float = option(50.0, "Lowest fundamental frequency (F0) to search for, in Hz.", low=10)
    max_f0: float = option(400.0, "Highest F0 to search for, in Hz.", low=10)
    soft_min_f0: float = option(10.0, "The higher this is, in Hz, the more a low F0 costs.", low=0, high=1e4)
    penalty_factor: float = option(0.1, "Cost of a change of F0.", low=0, high=1e6)
    delta_pitch: float = option(0.005, "Smallest relative change of F0 that is measured.", low=1e-4, high=1)
    nccf_ballast: float = option(7000.0, "The higher, the less quiet frames count.", low=0, high=1e12)
    preemphasis_coefficient: float = option(0.0, "Pre-emphasis of the downsampled signal.", low=0, high=1)
    lowpass_cutoff: float = option(1000.0, "Cutoff of the low-pass filter, in Hz.", low=10)
    resample_frequency: float = option(4000.0, "Rate that the signal is downsampled to.", low=100, high=48000)
    lowpass_filter_width: int = option(1, "Zeros on each side of the low-pass filter.", low=1, high=100)
    upsample_filter_width: int = option(5, "Zeros on each side of the NCCF's interpolator.", low=1, high=100)
    frames_per_chunk: int = option(
        0, "Measure the energy as if the audio came so many frames at a time; 0 for all at once.", low=0
    )
    nccf_ballast_online: bool = option(False, "Take each frame's ballast from the energy up to its end.")
    recompute_frame: int = option(500, "With chunks, the frame at which earlier ballasts are revised.", low=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        rate = self.resample_frequency
        require(self.min_f0 < self.max_f0, "--min-f0 must be below --max-f0")
        require(
            2 * self.lowpass_cutoff <= rate, "--resample-frequency must be twice --lowpass-cutoff or more"
        )
        require(
            self.whole_lags.start >= 0 and 2 * self.max_f0 <= rate and len(self.whole_lags),
            f"--max-f0={self.max_f0:g} needs a higher --resample-frequency",
        )
        count = math.log(self.max_f0 / self.min_f0) / math.log1p(self.delta_pitch)
        require(count < _MOST_LAGS, "--delta-pitch is too small for the range from --min-f0 to --max-f0")

    @property
    def whole_lags(self) -> range:
        """The lags at which the NCCF is measured, in downsampled samples. Interpolation needs a margin."""
        rate = self.resample_frequency
        margin = self.upsample_filter_width / (2 * rate)
        shortest, longest = 1 / self.max_f0 - margin, 1 / self.min_f0 + margin
        return range(math.ceil(rate * shortest), math.floor(rate * longest) + 1)


def track_pitch(samples: F32, frames: FrameOptions, options: PitchOptions) -> F32:
    """The NCCF and the F0 in Hz (frames x 2). Raises UtteranceError if there is no frame.

    Of `frames`, only the rate, the length, the shift and `snip_edges` count.
    """
    layout = _Layout(frames, options)
    if not layout.count(layout.downsampled(len(samples))):
        raise UtteranceError(f"{len(samples)} samples are too few for one frame")
    signal = layout.downsample(samples)
    starts = layout.starts(len(signal))
    ballast, revised = _ballasts(signal, len(samples), layout)
    lags, interpolator = _lag_grid(options)
    step_cost = math.log1p(options.delta_pitch) ** 2 * options.penalty_factor
    voicing = np.empty((len(starts), len(interpolator)), np.float32)
    origins = np.empty((len(starts), len(lags)), np.int16)
    totals, spare = np.zeros((2, len(lags)), np.float32)
    for first in range(0, len(starts), _BLOCK_FRAMES):
        block = slice(first, first + _BLOCK_FRAMES)
        products, norms = _correlations(layout.windows(signal, starts[block]), layout)
        voicing[block] = _over_root(products, norms)
        nccf = _over_root(products, norms + ballast[block, None]).astype(np.float32) @ interpolator
        if revised is not None:
            typical = norms.mean(axis=1) + np.finfo(float).tiny
            nccf *= np.sqrt((ballast[block] + typical) / (revised[block] + typical))[:, None]
        costs = 1 - nccf + np.float32(options.soft_min_f0) * lags * nccf  # Equation 5.
        _advance(costs, step_cost, totals, spare, origins[block])
    path = np.empty(len(starts), np.int32)
    _trace_back(origins, int(totals.argmin()), path)
    return np.column_stack([np.einsum("tl,tl->t", voicing, interpolator.T[path]), 1 / lags[path]])


class _Layout:
    """Where frames lie in the downsampled signal. A frame has `size` samples, or `span` with its lags."""

    def __init__(self, frames: FrameOptions, options: PitchOptions) -> None:
        self.frames, self.options, self.rate = frames, options, round(options.resample_frequency)
        self.size = int(self.rate * frames.frame_length / 1000)
        self.shift = int(self.rate * frames.frame_shift / 1000)
        self.span = self.size + options.whole_lags[-1]
        require(self.size and self.shift, "--resample-frequency is too low for frames so short")
        fits = 2 * options.lowpass_cutoff <= frames.rate
        require(fits, "--sample-frequency must be twice --lowpass-cutoff or more")

    def downsample(self, samples: F32) -> F32:
        """The low-passed signal at the lower rate."""
        cutoff, zeros = self.options.lowpass_cutoff, self.options.lowpass_filter_width

        def lowpass(period: int) -> F64:
            rate = period * min(self.rate, self.frames.rate)
            half = int(zeros / (2 * cutoff) * rate)
            return _windowed_sinc(np.arange(-half, half + 1) / rate, cutoff, zeros) / rate

        if self.rate == self.frames.rate:
            taps = lowpass(1)
            return np.convolve(samples, taps)[len(taps) // 2 :][: len(samples)].astype(np.float32)
        return resample(samples, self.frames.rate, self.rate, lowpass)

    def downsampled(self, samples: int, is_last: bool = True) -> int:
        """How many samples so many give. Unless they are the last, the filter waits for more."""
        ticks = math.lcm(self.rate, self.frames.rate)
        waiting = int(self.options.lowpass_filter_width / (2 * self.options.lowpass_cutoff) * ticks)
        ready = samples * (ticks // self.frames.rate) - (0 if is_last else waiting)
        return max(-(-ready // (ticks // self.rate)), 0)

    def count(self, samples: int, is_last: bool = True) -> int:
        """The frames in so many downsampled samples. Unless they are the last, all lags must fit."""
        needed = self.size if is_last else self.span
        if samples < needed:
            return 0
        if self.frames.snip_edges:
            return (samples - needed) // self.shift + 1
        return int((samples - (0 if is_last else needed // 2)) / self.shift + 0.5)

    def starts(self, samples: int) -> I64:
        """The first sample of each frame of a whole signal."""
        first = 0 if self.frames.snip_edges else self.shift // 2 - self.span // 2
        return first + self.shift * np.arange(self.count(samples))

    def windows(self, signal: F32, starts: I64) -> F64:
        """The samples (frames x span) from each start, with zeros beyond the signal's ends."""
        places = starts[:, None] + np.arange(self.span)
        windows = signal.take(places, mode="clip").astype(np.float64)
        if emphasis := self.options.preemphasis_coefficient:
            windows -= emphasis * np.hstack([windows[:, :1], windows[:, :-1]])
        windows[(places < 0) | (places >= len(signal))] = 0
        return windows


def _windowed_sinc(seconds: Array, cutoff: float, zeros: int) -> F64:
    """A low-pass filter's impulse response, under a Hann window that spans `zeros` on each side."""
    turns = 2 * cutoff * seconds
    return (
        2 * cutoff * np.sinc(turns) * np.where(abs(turns) < zeros, np.cos(np.pi / 2 * turns / zeros) ** 2, 0)
    )


@functools.cache
def _lag_grid(options: PitchOptions) -> tuple[F32, F32]:
    """The lags of the search in seconds, and the matrix (whole lags x lags) that interpolates at them."""
    lags, ratio = [np.float32(1 / options.max_f0)], 1 + float(np.float32(options.delta_pitch))
    while (lag := np.float32(float(lags[-1]) * ratio)) <= np.float32(1 / options.min_f0):
        lags.append(lag)  # Rounded at each step, as Kaldi's are.
    grid, rate = np.array(lags), options.resample_frequency
    gaps = grid - np.array(options.whole_lags)[:, None] / rate
    return grid, (_windowed_sinc(gaps, rate / 2, options.upsample_filter_width) / rate).astype(np.float32)


def _ballasts(signal: F32, samples: int, layout: _Layout) -> tuple[F64, F64 | None]:
    """Each frame's ballast, from the variance of the signal that had come when Kaldi would reach the frame.

    Kaldi later revises those of the first frames. If that changes any, the second array has the new ones.
    """
    options, frames, starts = layout.options, layout.frames, layout.starts(len(signal))
    chunk = int(options.frames_per_chunk * frames.rate * frames.frame_shift / 1000) or samples
    arrived = [layout.downsampled(end, False) for end in [*range(chunk, samples, chunk), samples]]
    reached = np.searchsorted([layout.count(end, False) for end in arrived], np.arange(len(starts)), "right")
    ends = np.array([*arrived, len(signal)])[reached]
    if options.nccf_ballast_online:
        ends = np.minimum(starts + layout.span, len(signal))
    sums, squares = (np.cumsum(values, dtype=np.float64)[ends - 1] for values in (signal, signal**2))
    variances = np.maximum(squares / ends - (sums / ends) ** 2, 0)
    first, revised = options.recompute_frame, variances.copy()
    if first and not options.nccf_ballast_online:
        revised[:first] = variances[first - 1] if first <= len(starts) else signal.var(dtype=np.float64)
    old, new = (options.nccf_ballast * (layout.size * one) ** 2 for one in (variances, revised))
    return old, new if (abs(revised - variances) > _SAME_ENERGY * (revised + variances)).any() else None


def _correlations(windows: F64, layout: _Layout) -> tuple[F64, F64]:
    """Each frame's product with itself at each whole lag, and the product of the two energies."""
    size, first = layout.size, layout.options.whole_lags.start
    windows = windows - windows[:, :size].mean(axis=1, keepdims=True)
    lagged = sliding_window_view(windows[:, first:], size, axis=1)
    sums = np.cumsum(np.pad(windows**2, ((0, 0), (1, 0))), axis=1)
    energies = sums[:, size:] - sums[:, :-size]
    return np.einsum("tlk,tk->tl", lagged, windows[:, :size]), energies[:, :1] * energies[:, first:]


def _over_root(products: F64, norms: F64) -> F64:
    return np.divide(products, np.sqrt(norms), out=np.zeros_like(products), where=norms > 0)


@kernel
def _advance(costs: F32, step_cost: float, totals: F32, spare: F32, origins: NDArray[np.int16]) -> None:
    """Viterbi steps over `costs` (frames x lags), where moving by n lags costs `step_cost` n^2.

    That cost is convex, so the best origin never falls as the lag rises. Lags are therefore done at ever
    finer strides, each between the origins of its two neighbours.
    """
    count, factor, widest = len(totals), np.float32(step_cost), 1
    while 2 * widest <= count:
        widest *= 2
    for frame in range(len(costs)):
        stride, least = widest, np.float32(np.inf)
        while stride:
            for lag in range(stride - 1, count, 2 * stride):
                low = int(origins[frame, lag - stride]) if lag >= stride else 0
                high = int(origins[frame, lag + stride]) if lag + stride < count else count - 1
                best, origin = np.float32(np.inf), low
                for other in range(low, high + 1):
                    total = np.float32((other - lag) * (other - lag)) * factor + totals[other]
                    if total < best:
                        best, origin = total, other
                origins[frame, lag], spare[lag] = origin, best + costs[frame, lag]
                least = min(least, spare[lag])
            stride //= 2
        for lag in range(count):
            totals[lag] = spare[lag] - least


@kernel
def _trace_back(origins: NDArray[np.int16], last: int, path: I32) -> None:
    for frame in range(len(path) - 1, -1, -1):
        path[frame] = last
        last = int(origins[frame, last])
