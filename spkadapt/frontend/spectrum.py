"""The short-time Fourier transform (STFT): power spectra, framed and windowed as in Kaldi.

Sixteen frames go through framing, window and FFT together, one a lane, and never leave the cache.
A real FFT is a complex one on pairs of samples, which is then unfolded. A frame of odd size pairs
each sample with a zero. A complex value is two vectors, its real and its imaginary part.
"""

import functools
import logging
import zlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spkadapt.core.arrays import F32, I32, Array
from spkadapt.core.errors import UtteranceError
from spkadapt.core.native import simd
from spkadapt.core.native.jit import helper, kernel
from spkadapt.core.native.simd import LANES
from spkadapt.frontend.options import FrameOptions
from spkadapt.io.audio.recording import Audio, flat_filter, kaldi_filter, resample

log = logging.getLogger("spkadapt")
TINY = np.finfo(np.float32).eps
_DITHER_SIZE = 1 << 18


@dataclass(frozen=True, eq=False)
class Spectra:
    """Power (frames x bins) and each frame's log energy. The mel bank is fastest on power stored by bin."""

    power: F32
    log_energy: F32

    def __getitem__(self, frames: slice | Array) -> "Spectra":
        return Spectra(np.ascontiguousarray(self.power.T[:, frames]).T, self.log_energy[frames])


def conform(audio: Audio, options: FrameOptions, unasked: bool = False, key: str = "") -> F32:
    """Select the channel and resample to the rate that the features need.

    It does as Kaldi does, unless `unasked`: then it takes the loudest channel, and any rate.
    """
    channel = options.channel if options.channel >= 0 else audio.loudest_channel() if unasked else 0
    if options.channel < 0 and not unasked and (count := audio.samples.shape[1]) > 1:
        log.warning("%s has %d channels: taking channel 0; --channel chooses", key or "the audio", count)
    if unasked and options.channel >= audio.samples.shape[1]:
        channel = audio.loudest_channel()
    samples = audio.channel(channel)
    if audio.rate != options.rate and not unasked:
        flag = "allow_downsample" if audio.rate > options.rate else "allow_upsample"
        if not getattr(options, flag):
            raise UtteranceError(
                f"the audio is at {audio.rate} Hz but the features are for {options.rate} Hz; "
                f"give --{flag.replace('_', '-')}=true or --sample-frequency={audio.rate}"
            )
    return resample(samples, audio.rate, options.rate, flat_filter if unasked else kaldi_filter)


def _window(options: FrameOptions) -> F32:
    size, blackman = options.window_size, options.blackman_coeff
    angle = 2 * np.pi * np.arange(size) / (size - 1)
    hann = 0.5 - 0.5 * np.cos(angle)
    shapes = {
        "povey": hann**0.85,
        "hanning": hann,
        "hamming": 0.54 - 0.46 * np.cos(angle),
        "sine": np.sin(angle / 2),
        "rectangular": np.ones(size),
        "blackman": blackman - 0.5 * np.cos(angle) + (0.5 - blackman) * np.cos(2 * angle),
    }
    return shapes[options.window_type].astype(np.float32)


@functools.cache
def _dither_table(seed: int) -> F32:
    return np.random.default_rng(seed).standard_normal(_DITHER_SIZE, np.float32)


def _dithered(samples: F32, options: FrameOptions, key: str) -> F32:
    """Drawing fresh noise would cost more than the FFT, so the key picks a place in a seeded table."""
    table = _dither_table(options.seed)
    place = zlib.crc32(key.encode(errors="surrogateescape")) % _DITHER_SIZE
    dithered, done = np.empty_like(samples), 0
    while done < len(samples):
        noise = table[place : place + len(samples) - done]
        part = slice(done, done + len(noise))
        np.add(samples[part], noise if options.dither == 1 else noise * options.dither, out=dithered[part])
        done, place = done + len(noise), 0
    return dithered


class Plan(NamedTuple):
    """The options of framing, and the tables of a complex FFT of M points."""

    shift: int
    emphasis: float
    remove_dc: bool
    raw_energy: bool
    bins: int
    window: F32  # Halved, which unfolding makes up for.
    radices: I32  # The factors of M, one for each pass.
    places: I32  # The vector that each sample, and then each zero, starts in: digit-reversed order.
    twiddles: F32  # exp(-i pi k / M), as 2 M x 2.


@functools.cache
def _fft_tables(size: int) -> tuple[I32, I32, F32]:
    odd, radices = size % 2, []
    points = rest = size if odd else size // 2
    while rest > 1:
        radices.append(4 if rest % 4 == 0 else next(p for p in range(2, rest + 1) if rest % p == 0))
        rest //= radices[-1]
    places = 2 * np.argsort(np.arange(points).reshape(radices).T.ravel())[:, None] + [0, 1]
    twiddles = np.exp(-1j * np.pi * np.arange(2 * points) / points).astype(np.complex64).view(np.float32)
    return np.array(radices, np.int32), places.ravel("F" if odd else "C").astype(np.int32), twiddles


@functools.cache
def plan_of(options: FrameOptions) -> Plan:
    """What `analyse_frames` needs for these options."""
    framing = (
        options.shift_size,
        options.preemphasis_coefficient,
        options.remove_dc_offset,
        options.raw_energy,
    )
    return Plan(*framing, options.num_bins, _window(options) / np.float32(2), *_fft_tables(options.fft_size))


@helper
def _load(z: F32, point: int) -> tuple:
    return simd.load(z, 2 * LANES * point), simd.load(z, 2 * LANES * point + LANES)


@helper
def _store(z: F32, point: int, value: tuple) -> None:
    simd.store(z, 2 * LANES * point, value[0])
    simd.store(z, 2 * LANES * point + LANES, value[1])


@helper
def _turned(value: tuple, twiddles: F32, turn: int) -> tuple:
    if turn == 0:
        return value
    (x, y), cos, sin = value, simd.load_spread(twiddles, 2 * turn), simd.load_spread(twiddles, 2 * turn + 1)
    real = simd.subtract(simd.multiply(x, cos), simd.multiply(y, sin))
    return real, simd.fma(x, sin, simd.multiply(y, cos))


@helper
def _butterfly(a: tuple, b: tuple) -> tuple:
    """a + b and a - b."""
    total = simd.add(a[0], b[0]), simd.add(a[1], b[1])
    return total, (simd.subtract(a[0], b[0]), simd.subtract(a[1], b[1]))


@helper
def _fourier(z: F32, radices: I32, twiddles: F32, spare: F32) -> None:
    """Cooley and Tukey's FFT in place: each pass joins `radix` transforms of `span` points."""
    points, span = len(twiddles) // 4, 1
    for radix in radices:
        groups = points // (radix * span)
        for group in range(groups):
            for j in range(span):
                start, turn = group * radix * span + j, 2 * groups * j
                if radix == 4:
                    b = _turned(_load(z, start + span), twiddles, turn)
                    odd = _butterfly(b, _turned(_load(z, start + 3 * span), twiddles, 3 * turn))
                    c = _turned(_load(z, start + 2 * span), twiddles, 2 * turn)
                    even = _butterfly(_load(z, start), c)
                    first, third = _butterfly(even[0], odd[0])
                    _store(z, start, first)
                    _store(z, start + 2 * span, third)
                    plus, minus = _butterfly(even[1], (odd[1][1], odd[1][0]))  # Swapped, to multiply by i.
                    _store(z, start + span, (plus[0], minus[1]))
                    _store(z, start + 3 * span, (minus[0], plus[1]))
                    continue
                for q in range(radix):
                    total, step, angle = _load(z, start), turn + 2 * groups * span * q, 0
                    for r in range(1, radix):
                        angle += step - 2 * points * (angle + step >= 2 * points)
                        total = _butterfly(total, _turned(_load(z, start + r * span), twiddles, angle))[0]
                    _store(spare, q, total)
                for q in range(radix):
                    _store(z, start + q * span, _load(spare, q))
        span *= radix


@helper
def _cut_frames(samples: F32, count: int, plan: Plan, spare: F32, z: F32) -> object:
    """Put `count` frames, pre-emphasised and windowed, in their places in `z`. Returns their energies."""
    size, total, energy = len(plan.window), simd.spread(0), simd.spread(0)
    whole = size - size % LANES
    for i in range(0, whole, LANES):
        simd.transpose(samples, i, plan.shift, count, spare, i * LANES, LANES)
    for i in range(whole, size):
        simd.store(spare, i * LANES, simd.gather(samples, i, plan.shift, count))
    second = third = fourth = other = total
    for i in range(size):  # Four sums take turns, so that none waits for its last term.
        total, second, third, fourth = second, third, fourth, simd.add(total, simd.load(spare, i * LANES))
    total = simd.add(simd.add(total, second), simd.add(third, fourth))
    mean = simd.multiply(total, simd.spread(plan.remove_dc / size))
    before = simd.subtract(simd.load(spare, 0), mean)
    for i in range(size):
        value = simd.subtract(simd.load(spare, i * LANES), mean)
        emphasised, before = simd.fma(before, simd.spread(-plan.emphasis), value), value
        energy, other = other, simd.fma(value, value, energy)
        shaped = simd.multiply(emphasised, simd.load_spread(plan.window, i))
        simd.store(z, plan.places[np.uint64(i)] * LANES, shaped)
    for place in plan.places[size:]:
        simd.store(z, place * LANES, simd.spread(0))
    if plan.raw_energy:
        return simd.add(energy, other)
    energy = simd.spread(0)
    for place in plan.places[:size]:
        energy = simd.fma(simd.load(z, place * LANES), simd.load(z, place * LANES), energy)
    return simd.multiply(energy, simd.spread(4))


@helper
def analyse_frames(samples: F32, count: int, plan: Plan, work: F32, power: F32, stride: int) -> object:
    """Write `count` frames' power as a vector for each bin, `stride` apart. Returns their log energies."""
    points, z, spare = len(plan.places) // 2, work[0], work[1]
    energy = _cut_frames(samples, count, plan, spare, z)
    _fourier(z, plan.radices, plan.twiddles, spare)
    for k in range(points // 2 + 1):  # With its mirror image.
        sums, differences = _butterfly(_load(z, (points - k) * (k > 0)), _load(z, k))
        plus, minus = _butterfly(
            (sums[0], differences[1]), _turned((sums[1], differences[0]), plan.twiddles, k)
        )
        if k < plan.bins:
            simd.store(power, k * stride, simd.fma(plus[0], plus[0], simd.multiply(minus[1], minus[1])))
        if points - k < plan.bins:
            simd.store(
                power, (points - k) * stride, simd.fma(minus[0], minus[0], simd.multiply(plus[1], plus[1]))
            )
    return simd.log(simd.maximum(energy, simd.spread(TINY)))


@kernel
def _analyse(samples: F32, frames: int, plan: Plan, work: F32, power: F32, energy: F32) -> None:
    """Fill `power` (bins x frames, flat) and `energy`. Each has room for at least a vector of frames."""
    stride = max(frames, LANES)
    for block in range(0, frames, LANES):
        first = max(min(block, frames - LANES), 0)
        count, part = min(LANES, frames), samples[first * plan.shift :]
        simd.store(energy, first, analyse_frames(part, count, plan, work, power[first:], stride))


def frame_count(samples: int, options: FrameOptions) -> int:
    """The frames in this many samples. Raises UtteranceError if there is none."""
    size, shift = options.window_size, options.shift_size
    count = (samples - size) // shift + 1 if options.snip_edges else (samples + shift // 2) // shift
    if count < 1:
        raise UtteranceError(f"{samples} samples are too few for one frame")
    return count


def framed(samples: F32, options: FrameOptions, key: str) -> tuple[F32, int]:
    """The dithered samples from the start of the first frame on, and the number of frames."""
    size, shift, count = options.window_size, options.shift_size, frame_count(len(samples), options)
    if options.dither:
        samples = _dithered(samples, options, key)
    if not options.snip_edges:
        samples = np.pad(samples, size + shift, "symmetric")[size + shift + shift // 2 - size // 2 :]
    return samples, count


def power_spectra(samples: F32, options: FrameOptions, key: str = "") -> Spectra:
    """The spectra of a whole signal. The utterance's `key` seeds the dither."""
    return _spectra(*framed(samples, options, key), plan_of(options))


def windowed_power(samples: F32, window: Array, shift: int, fft_size: int, bins: int) -> F32:
    """A plain STFT's power (frames x its first bins), with none of Kaldi's processing."""
    plan = Plan(shift, 0.0, False, True, bins, (window / 2).astype(np.float32), *_fft_tables(fft_size))
    return _spectra(samples, (len(samples) - len(window)) // shift + 1, plan).power


def _spectra(samples: F32, frames: int, plan: Plan) -> Spectra:
    power = np.empty((plan.bins, max(frames, LANES)), np.float32)
    energy = np.empty(frames + LANES, np.float32)
    _analyse(samples, frames, plan, simd.scratch(2, len(plan.places), LANES), power.ravel(), energy)
    return Spectra(np.ascontiguousarray(power[:, :frames]).T, energy[:frames])
