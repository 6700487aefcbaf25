"""From samples to power spectra, as Kaldi frames and windows them."""

import functools
import zlib
from dataclasses import dataclass

import numpy as np

from spkadapt.core.arrays import F32
from spkadapt.core.errors import UtteranceError
from spkadapt.core.native.jit import kernel
from spkadapt.frontend.options import FrameOptions
from spkadapt.io.audio import Audio, resample

TINY = np.finfo(np.float32).eps
_BLOCK_FRAMES = 128
_DITHER_SIZE = 1 << 18


@dataclass(frozen=True, eq=False)
class Spectra:
    """Power (frames x bins) and the log energy of each frame."""

    power: F32
    log_energy: F32


def conform(audio: Audio, options: FrameOptions, unasked: bool = False) -> F32:
    """The one channel, at the one rate, that the features need. `unasked` converts whatever is given."""
    channel = options.channel if options.channel >= 0 else audio.loudest_channel() if unasked else None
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
    return resample(samples, audio.rate, options.rate)


@functools.cache
def window_function(options: FrameOptions) -> F32:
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
        np.add(
            samples[part],
            noise if options.dither == 1 else noise * np.float32(options.dither),
            out=dithered[part],
        )
        done, place = done + len(noise), 0
    return dithered


@kernel
def _cut_frames(
    samples: F32,
    shift: int,
    window: F32,
    emphasis: float,
    remove_dc: bool,
    raw: bool,
    frames: F32,
    energy: F32,
) -> None:
    size = len(window)
    keep = np.float32(emphasis)
    for t in range(len(frames)):
        x, frame = samples[t * shift : t * shift + size], frames[t]
        mean = squares = np.float32(0)
        if remove_dc:
            for i in range(size):
                mean += x[i]
            mean /= np.float32(size)
        frame[0] = (x[0] - mean) * (np.float32(1) - keep) * window[0]
        later, later_window, later_frame = x[1:], window[1:], frame[1:]
        for i in range(size - 1):
            later_frame[i] = (later[i] - mean - keep * (x[i] - mean)) * later_window[i]
        measured, centre = (x, mean) if raw else (frame, np.float32(0))
        for i in range(size):
            squares += (measured[i] - centre) * (measured[i] - centre)
        energy[t] = squares


@kernel
def _squared_magnitudes(pairs: F32, power: F32) -> None:
    for i in range(len(power)):
        power[i] = pairs[2 * i] * pairs[2 * i] + pairs[2 * i + 1] * pairs[2 * i + 1]


def prepared_samples(samples: F32, options: FrameOptions, key: str) -> tuple[F32, int]:
    """Dithered samples that start with the first frame, and the number of frames."""
    size, shift = options.window_size, options.shift_size
    count = (len(samples) - size) // shift + 1 if options.snip_edges else (len(samples) + shift // 2) // shift
    if count < 1:
        raise UtteranceError(f"{len(samples)} samples are too few for one frame")
    if options.dither:
        samples = _dithered(samples, options, key)
    if not options.snip_edges:
        samples = np.pad(samples, size + shift, "symmetric")[size + shift + shift // 2 - size // 2 :]
    return samples, count


def power_spectra(samples: F32, options: FrameOptions, key: str = "") -> Spectra:
    from scipy.fft import rfft

    samples, count = prepared_samples(samples, options, key)
    shift, window = options.shift_size, window_function(options)
    power, energy = np.empty((count, options.num_bins), np.float32), np.empty(count, np.float32)
    block = np.zeros((_BLOCK_FRAMES, options.fft_size), np.float32)
    settings = options.preemphasis_coefficient, options.remove_dc_offset, options.raw_energy
    for first in range(0, count, _BLOCK_FRAMES):
        frames = block[: count - first]
        _cut_frames(samples[first * shift :], shift, window, *settings, frames, energy[first:])
        _squared_magnitudes(rfft(frames).view(np.float32).ravel(), power[first : first + len(frames)].ravel())
    return Spectra(power, np.log(np.maximum(energy, TINY)))
