"""From samples to mel bands in one kernel, for when nothing needs the spectra in between.

Sixteen frames go through each step together, one a lane, and never leave the cache. The real FFT
of size N is a complex one of size N / 2 on pairs of samples, which is then unfolded.
"""

import functools

import numpy as np

from spkadapt.core.arrays import F32, I32
from spkadapt.core.native import simd
from spkadapt.core.native.jit import helper, kernel
from spkadapt.core.native.simd import LANES
from spkadapt.frontend.mel import finish_bands, mel_bank
from spkadapt.frontend.options import FbankOptions, FrameOptions
from spkadapt.frontend.spectrum import TINY, prepared_samples, window_function


def can_fuse(frames: FrameOptions, bands: FbankOptions) -> bool:
    return frames.round_to_power_of_two and frames.fft_size >= 8 and bands.use_power and not bands.power_mean


@functools.lru_cache(maxsize=256)
def _tables(frames: FrameOptions, bands: FbankOptions, warp: float) -> tuple[F32, I32, F32, I32, I32, F32]:
    half = frames.fft_size // 2
    reversed_bits = np.array([int(f"{n:0{half.bit_length() - 1}b}"[::-1], 2) for n in range(half)], np.int32)
    angles = -np.pi * np.arange(half) / half
    twiddles = np.column_stack([np.cos(angles), np.sin(angles)]).astype(np.float32)
    bank = mel_bank(frames, bands, warp)[:half]
    bins, targets = (index.astype(np.int32) for index in np.nonzero(bank))
    return window_function(frames), reversed_bits, twiddles, bins, targets, bank[bins, targets]


def fused_features(samples: F32, frames: FrameOptions, bands: FbankOptions, key: str, warp: float) -> F32:
    """What `power_spectra` and then `mel_features` give, within rounding."""
    samples, count = prepared_samples(samples, frames, key)
    framing = frames.shift_size, frames.preemphasis_coefficient, frames.remove_dc_offset, frames.raw_energy
    arguments = *framing, *_tables(frames, bands, warp)
    work = simd.aligned_zeros(5 * frames.fft_size // 2 + bands.num_mel_bins + 1, LANES)
    found = np.empty((count, bands.num_mel_bins + 1), np.float32)
    _mel_bands(samples, *arguments, work, found)
    return finish_bands(np.maximum(found[:, :-1], TINY), np.log(np.maximum(found[:, -1], TINY)), bands)


@helper
def _fourier(z: F32, twiddles: F32) -> None:
    """In place, on rows of real and imaginary parts in bit-reversed order."""
    half, span = len(twiddles), 1
    while span < half:
        for j in range(span):
            turn = 2 * j * (half // span)
            cos, sin = simd.load_spread(twiddles, turn), simd.load_spread(twiddles, turn + 1)
            for butterfly in range(half // (2 * span)):
                start = j + 2 * span * butterfly
                a, b = 2 * LANES * start, 2 * LANES * (start + span)
                real, imaginary = simd.load(z, b), simd.load(z, b + LANES)
                x = simd.subtract(simd.multiply(real, cos), simd.multiply(imaginary, sin))
                y = simd.fma(real, sin, simd.multiply(imaginary, cos))
                real, imaginary = simd.load(z, a), simd.load(z, a + LANES)
                simd.store(z, a, simd.add(real, x))
                simd.store(z, a + LANES, simd.add(imaginary, y))
                simd.store(z, b, simd.subtract(real, x))
                simd.store(z, b + LANES, simd.subtract(imaginary, y))
        span *= 2


@helper
def _unfold(z: F32, twiddles: F32, power: F32) -> None:
    """The power of each bin below the Nyquist frequency."""
    half = len(twiddles)
    for k in range(half):
        a, b = 2 * LANES * k, 2 * LANES * (half - k) * (k > 0)
        ar, ai, br, bi = simd.load(z, a), simd.load(z, a + LANES), simd.load(z, b), simd.load(z, b + LANES)
        cos, sin = simd.load_spread(twiddles, 2 * k), simd.load_spread(twiddles, 2 * k + 1)
        odd_real, odd_imaginary = simd.add(ai, bi), simd.subtract(br, ar)
        x = simd.subtract(simd.fma(odd_real, cos, simd.add(ar, br)), simd.multiply(odd_imaginary, sin))
        y = simd.fma(odd_real, sin, simd.fma(odd_imaginary, cos, simd.subtract(ai, bi)))
        simd.store(power, k * LANES, simd.multiply(simd.fma(x, x, simd.multiply(y, y)), simd.spread(0.25)))


@kernel
def _mel_bands(
    samples: F32,
    shift: int,
    emphasis: float,
    remove_dc: bool,
    raw: bool,
    window: F32,
    reversed_bits: I32,
    twiddles: F32,
    bins: I32,
    targets: I32,
    weights: F32,
    work: F32,
    found: F32,
) -> None:
    """Each row of `found` gets a frame's bands, and then its energy."""
    size, half, count, num_bands = len(window), len(twiddles), len(found), found.shape[1] - 1
    cut, z, power, sums = work[: 2 * half], work[2 * half :], work[4 * half :], work[5 * half :]
    for first in range(0, count, LANES):
        present, total = min(LANES, count - first), simd.spread(0)
        for i in range(size):
            value = simd.gather(samples, first * shift + i, shift, present)
            simd.store(cut, i * LANES, value)
            total = simd.add(total, value)
        mean, energy = simd.multiply(total, simd.spread(remove_dc / size)), simd.spread(0)
        before = simd.subtract(simd.load(cut, 0), mean)
        for i in range(2 * half):
            shaped = simd.spread(0)
            if i < size:
                value = simd.subtract(simd.load(cut, i * LANES), mean)
                shaped = simd.multiply(
                    simd.fma(before, simd.spread(-emphasis), value), simd.load_spread(window, i)
                )
                energy = simd.fma(value, value, energy) if raw else simd.fma(shaped, shaped, energy)
                before = value
            simd.store(z, (2 * reversed_bits[i >> 1] + (i & 1)) * LANES, shaped)
        _fourier(z, twiddles)
        _unfold(z, twiddles, power)
        for band in range(num_bands):
            simd.store(sums, band * LANES, simd.spread(0))
        for item in range(len(bins)):
            place, weight = targets[item] * LANES, simd.load_spread(weights, item)
            simd.store(
                sums, place, simd.fma(weight, simd.load(power, bins[item] * LANES), simd.load(sums, place))
            )
        simd.store(sums, num_bands * LANES, energy)
        for lane in range(present):
            for band in range(num_bands + 1):
                found[first + lane, band] = sums[band, lane]
