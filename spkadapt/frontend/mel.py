"""Mel filter banks with VTLN warping, and mel-frequency cepstral coefficients (MFCCs)."""

import functools
from collections.abc import Iterable

import numpy as np

from spkadapt.core.arrays import F32, F64, Array
from spkadapt.core.errors import require
from spkadapt.core.native import simd
from spkadapt.core.native.jit import kernel
from spkadapt.frontend.options import FbankOptions, FrameOptions, MfccOptions
from spkadapt.frontend.spectrum import TINY, Spectra


def _mel(hertz: Array | float) -> Array:
    return 1127 * np.log1p(np.asarray(hertz) / 700)


@functools.lru_cache(maxsize=256)
def mel_bank(frames: FrameOptions, options: FbankOptions, warp: float = 1.0) -> F32:
    """Triangular filters (bins x bands). A warp below 1 moves them up, as a short vocal tract needs."""
    nyquist = frames.sample_frequency / 2
    low, high = options.low_freq, options.high_freq + nyquist * (options.high_freq <= 0)
    fits = low < high <= nyquist
    require(fits, f"a mel bank from {low:g} to {high:g} Hz does not fit below {nyquist:g} Hz")
    edges = np.linspace(_mel(low), _mel(high), options.num_mel_bins + 2)
    if warp != 1:
        require(0.5 <= warp <= 2, f"the warp factor {warp} is outside 0.5 to 2")
        knee_low = options.vtln_low * max(1, warp)
        knee_high = (options.vtln_high + nyquist * (options.vtln_high < 0)) * min(1, warp)
        before, after = [low, knee_low, knee_high, high], [low, knee_low / warp, knee_high / warp, high]
        ordered = min(np.diff(before).min(), np.diff(after).min()) > 0
        require(ordered, "--vtln-low and --vtln-high must lie between --low-freq and --high-freq")
        edges = _mel(np.interp(700 * np.expm1(edges / 1127), before, after))
    centres = _mel(np.arange(frames.num_bins) * frames.sample_frequency / frames.fft_size)[:, None]
    rising = (centres - edges[:-2]) / (edges[1:-1] - edges[:-2])
    falling = (edges[2:] - centres) / (edges[2:] - edges[1:-1])
    bank = np.maximum(np.minimum(rising, falling), 0)
    bank[frames.fft_size // 2 :] = 0
    require(bank.any(axis=0).all(), "a mel band covers no FFT bin; lower --num-mel-bins")
    return bank.astype(np.float32)


@functools.cache
def cepstral_matrix(options: MfccOptions) -> F64:
    """The liftered cosine transform (cepstra x bands)."""
    order, count = np.arange(options.num_ceps)[:, None], options.num_mel_bins
    matrix = np.sqrt((2 - (order == 0)) / count) * np.cos(np.pi / count * (np.arange(count) + 0.5) * order)
    if lifter := options.cepstral_lifter:
        matrix *= 1 + lifter / 2 * np.sin(np.pi * order / lifter)
    if options.htk_compat:
        matrix[0] *= np.sqrt(2)
        matrix = np.roll(matrix, -1, axis=0)
    return matrix


@kernel
def _sum_bands(power: F32, bank: F32, bands: F32) -> None:
    """bands = bank.T @ power, floored, where each band covers a few neighbouring bins."""
    frames = power.shape[1]
    for band in range(len(bands)):
        first, end = 0, len(bank)
        while not bank[first, band]:
            first += 1
        while not bank[end - 1, band]:
            end -= 1
        for start in range(0, frames if frames >= simd.LANES else 0, simd.LANES):
            t, total = min(start, frames - simd.LANES), simd.spread(0)
            for k in range(first, end):
                total = simd.fma(simd.spread(bank[k, band]), simd.load(power, k * frames + t), total)
            simd.store(bands, band * frames + t, simd.maximum(simd.spread(TINY), total))
        for t in range(frames if frames < simd.LANES else 0):
            lanes = simd.spread(0)
            for k in range(first, end):
                lanes = simd.fma(simd.spread(bank[k, band]), simd.spread(power[k, t]), lanes)
            bands[band, t] = simd.largest(simd.maximum(simd.spread(TINY), lanes))


def mel_features(
    utterances: Iterable[Spectra],
    frames: FrameOptions,
    options: FbankOptions,
    warp: float,
    weights: Array | None = None,
) -> list[F32]:
    """Static features (frames x dim) of utterances that share one power-mean normalisation (thesis 4.62)."""
    bank, bands, energies = mel_bank(frames, options, warp), list[Array](), []
    for spectra in utterances:
        power, bins = np.ascontiguousarray(spectra.power.T), spectra.power.shape[1]
        require(bins == len(bank), f"the spectra have {bins} bins, but the mel bank has {len(bank)}")
        sums = np.empty((options.num_mel_bins, power.shape[1]), np.float32)
        _sum_bands(power if options.use_power else np.sqrt(power), bank, sums)
        bands.append(sums.T)
        energies.append(spectra.log_energy)
    if options.power_mean and bands:
        mean = np.average(np.concatenate(bands, dtype=np.float64) ** options.power_mean, 0, weights)
        bands = [band / (mean ** (1 / options.power_mean)).astype(np.float32) for band in bands]
    return [_statics(band, log_energy, options) for band, log_energy in zip(bands, energies)]


def _statics(bands: F32, log_energy: F32, options: FbankOptions) -> F32:
    features = np.log(bands) if options.use_log_fbank else bands
    if options.energy_floor:
        log_energy = np.maximum(log_energy, np.float32(np.log(options.energy_floor)))
    if isinstance(options, MfccOptions):
        features = features @ cepstral_matrix(options).T.astype(np.float32)
        if options.use_energy:
            features[:, -1 if options.htk_compat else 0] = log_energy
    elif options.use_energy:
        features = np.column_stack([features, log_energy] if options.htk_compat else [log_energy, features])
    return np.ascontiguousarray(features)
