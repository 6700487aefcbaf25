"""Mel filter banks with VTLN warping, and mel-frequency cepstral coefficients (MFCCs)."""

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from spkadapt.core.arrays import F32, F64, I64, Array, offsets_of
from spkadapt.core.blocks import Ragged
from spkadapt.core.errors import require
from spkadapt.core.native import simd
from spkadapt.core.native.jit import helper, kernel
from spkadapt.core.native.simd import LANES
from spkadapt.frontend.options import FbankOptions, FrameOptions, MfccOptions
from spkadapt.frontend.spectrum import TINY, Plan, Spectra, analyse_frames, plan_of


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


class _Plan(NamedTuple):
    """Two banded matrices, one after the other: the mel bank, and what makes features of [bands, log energy].

    Row r has the weights from offsets[r] on, for the columns from firsts[r] on. `gains` are by band.
    """

    offsets: I64
    firsts: I64
    weights: F32
    gains: F32
    use_power: bool
    use_log: bool
    energy_floor: float

    @property
    def dim(self) -> int:
        return len(self.firsts) - len(self.gains)


@functools.lru_cache(maxsize=256)
def _plan(frames: FrameOptions, options: FbankOptions, warp: float) -> _Plan:
    *bands, energy = np.eye(options.num_mel_bins + 1)
    features = list(cepstral_matrix(options) @ bands) if isinstance(options, MfccOptions) else bands
    if options.use_energy and isinstance(options, MfccOptions):
        features[-1 if options.htk_compat else 0] = energy
    elif options.use_energy:
        features = [*features, energy] if options.htk_compat else [energy, *features]
    rows = [*mel_bank(frames, options, warp).T, *features]
    firsts, parts = np.array([np.argmax(row != 0) for row in rows]), list(map(np.trim_zeros, rows))
    offsets, weights = offsets_of(list(map(len, parts))), np.concatenate(parts, dtype=np.float32)
    floor = np.log(options.energy_floor) if options.energy_floor else -np.inf
    gains = np.ones(options.num_mel_bins, np.float32)
    return _Plan(offsets, firsts, weights, gains, options.use_power, options.use_log_fbank, floor)


@helper
def _row_product(plan: _Plan, row: int, vectors: F32) -> object:
    """Two sums take turns, so that neither waits for its last product."""
    total = other = simd.spread(0)
    shift = plan.firsts[row] - plan.offsets[row]
    for k in range(plan.offsets[row], plan.offsets[row + 1]):
        x = simd.load(vectors, (k + shift) * LANES)
        total, other = other, simd.fma(simd.load_spread(plan.weights, k), x, total)
    return simd.add(total, other)


@helper
def _write_features(power: F32, log_energy: object, plan: _Plan, spare: F32, features: F32) -> None:
    """Up to sixteen rows of `features`, from a vector for each bin."""
    bands, dim = len(plan.gains), features.shape[1]
    for k in range(0, 0 if plan.use_power else power.size, LANES):
        simd.store(power, k, simd.sqrt(simd.load(power, k)))
    for band in range(bands):
        total = simd.maximum(_row_product(plan, band, power), simd.spread(TINY))
        total = simd.multiply(total, simd.load_spread(plan.gains, band))
        simd.store(spare, band * LANES, simd.log(total) if plan.use_log else total)
    simd.store(spare, bands * LANES, simd.maximum(log_energy, simd.spread(plan.energy_floor)))
    results = spare[bands + 1 :]
    for d in range(dim):
        simd.store(results, d * LANES, _row_product(plan, bands + d, spare))
    for lane in range(min(LANES, len(features))):
        for d in range(dim):
            features[lane, d] = results[d, lane]


@kernel
def _from_spectra(spectra: F32, log_energy: F32, plan: _Plan, work: F32, features: F32) -> None:
    """`spectra` is bins x frames, with at least a vector of frames."""
    bins, frames = spectra.shape
    for block in range(0, frames, LANES):
        first = min(block, frames - LANES)
        for k in range(bins):
            simd.prefetch(spectra, k * frames + first + 2 * LANES)
            simd.store(work, k * LANES, simd.load(spectra, k * frames + first))
        _write_features(work[:bins], simd.load(log_energy, first), plan, work[bins:], features[first:])


@kernel
def _from_samples(
    samples: F32, starts: I64, bounds: I64, framing: Plan, plan: _Plan, work: F32, features: F32
) -> None:
    """Utterance i starts at samples[starts[i]], and its features at row bounds[i]."""
    power, spare = work[1, : framing.bins], work[0]
    for utterance in range(len(bounds) - 1):
        for first in range(bounds[utterance], bounds[utterance + 1], LANES):
            part = samples[starts[utterance] + (first - bounds[utterance]) * framing.shift :]
            energy = analyse_frames(
                part, min(LANES, bounds[utterance + 1] - first), framing, work, power, LANES
            )
            _write_features(power, energy, plan, spare, features[first:])


def mel_features_of_block(
    signals: Sequence[tuple[F32, int]], frames: FrameOptions, options: FbankOptions, warp: float
) -> list[F32]:
    """Static features (frames x dim) of each signal that `framed` gave. No spectrum leaves the cache."""
    framing, plan, (parts, counts) = plan_of(frames), _plan(frames, options, warp), zip(*signals)

    def compute(samples: Ragged, bounds: I64, plan: _Plan) -> Ragged:
        features = np.empty((bounds[-1], plan.dim), np.float32)
        work = simd.scratch(2, len(framing.places) + len(plan.firsts) + 1, LANES)
        _from_samples(samples.values, samples.bounds, bounds, framing, plan, work, features)
        return Ragged(features, bounds)

    samples, bounds = Ragged.of(parts), offsets_of(list(counts))
    if not options.power_mean:
        return list(compute(samples, bounds, plan))
    plans = (
        _normalising(plan, bands, options.power_mean) for bands in compute(samples, bounds, _bands_only(plan))
    )
    return [compute(samples[i : i + 1], np.array([0, counts[i]]), one)[0] for i, one in enumerate(plans)]


def mel_features(
    utterances: Iterable[Spectra],
    frames: FrameOptions,
    options: FbankOptions,
    warp: float,
    weights: Array | None = None,
) -> list[F32]:
    """Static features (frames x dim) of utterances that share one power-mean normalisation (thesis 4.62)."""
    plan = _plan(frames, options, warp)
    if options.power_mean and (utterances := list(utterances)):
        bands = [_statics(spectra, frames, _bands_only(plan)) for spectra in utterances]
        plan = _normalising(plan, np.concatenate(bands), options.power_mean, weights)
    return [_statics(spectra, frames, plan) for spectra in utterances]


def _bands_only(plan: _Plan) -> _Plan:
    bands = len(plan.gains)
    size, places = plan.offsets[bands], np.arange(bands)
    offsets = np.append(plan.offsets[: bands + 1], size + places + 1)
    firsts = np.append(plan.firsts[:bands], places)
    return plan._replace(
        offsets=offsets, firsts=firsts, weights=np.append(plan.weights[:size], plan.gains), use_log=False
    )


def _normalising(plan: _Plan, bands: F32, power: float, weights: Array | None = None) -> _Plan:
    mean = np.average(bands.astype(np.float64) ** power, 0, weights)
    return plan._replace(gains=(mean ** (-1 / power)).astype(np.float32))


def _statics(spectra: Spectra, frames: FrameOptions, plan: _Plan) -> F32:
    (count, bins), power, log_energy = spectra.power.shape, spectra.power.T, spectra.log_energy
    require(bins == frames.num_bins, f"the spectra have {bins} bins, but the mel bank has {frames.num_bins}")
    if count < LANES:
        power = np.pad(power, ((0, 0), (0, LANES - count)))
        log_energy = np.pad(log_energy, (0, LANES - count))
    features = np.empty((count, plan.dim), np.float32)
    work = simd.scratch(bins + len(plan.firsts) + 1, LANES)
    _from_spectra(np.ascontiguousarray(power), log_energy, plan, work, features)
    return features
