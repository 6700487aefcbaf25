"""Random distortions of speech, for multi-condition training: rooms, microphones, noise, telephones, codecs.

Each keeps the speech's length and timing, so that the alignment of the clean speech still fits.
"""

import gc
import io
import itertools
from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from scipy import fft, signal

from spkadapt.core.arrays import F32, Array

_MOST_DELAY = 4096  # Samples, of any codec.
_CODINGS, _CODINGS_A_COLLECTION = itertools.count(1), 32
# FFmpeg's encoders, each with a container, a sample rate, and the bit rates to draw from.
_WIDE_CODECS = (
    ("libmp3lame", "mp3", 16000, (16000, 24000, 32000)),
    ("libopus", "ogg", 16000, (7000, 10000, 14000)),
    ("g722", "wav", 16000, (64000,)),
)
_TELEPHONE_CODECS = (
    ("pcm_mulaw", "wav", 8000, (64000,)),
    ("g726", "wav", 8000, (16000, 24000, 32000)),
    ("libopus", "ogg", 8000, (6000, 9000)),
)


def _unit(samples: Array) -> F32:
    return (samples / max(float(samples.std()), 1e-20)).astype(np.float32)


def _coloured(samples: Array, rate: int, rng: Generator, depth: float, slope: float = 0.0) -> F32:
    """Through a smooth response that deviates by about `depth` dB, and rises by `slope` dB an octave."""
    size = fft.next_fast_len(len(samples), real=True)
    octaves = np.log2(fft.rfftfreq(size, 1 / rate) + 60)
    knots = np.linspace(octaves[0], octaves[-1], 9)
    decibels = rng.normal(0, depth, len(knots)) + slope * (knots - knots.mean())
    gains = np.interp(octaves, knots, 10 ** (decibels / 20)).astype(np.float32)
    return fft.irfft(fft.rfft(samples.astype(np.float32), size) * gains, size)[: len(samples)]


def through_microphone(samples: F32, rate: int, rng: Generator) -> F32:
    """With an uneven frequency response, and sometimes clipped."""
    coloured = _coloured(samples, rate, rng, 4.0, rng.uniform(-1.5, 1.5))
    limit = np.abs(coloured).max() * (rng.uniform(0.15, 0.6) if rng.random() < 0.1 else 1)
    return coloured.clip(-limit, limit)


def in_room(samples: F32, rate: int, rng: Generator) -> F32:
    """With reverberation by Polack's model: the direct sound, then noise that dies away."""
    seconds, direct_to_reverberant = rng.uniform(0.15, 0.9), rng.uniform(-4, 12)
    times = np.arange(round(seconds * rate)) / rate
    # Reflections start sparse, and high frequencies die sooner.
    reflections = rng.standard_normal(len(times)) * (rng.random(len(times)) < 0.01 + (times / 0.06) ** 2)
    low = signal.lfilter([0.4], [1, -0.6], reflections)
    decay = 10 ** (-3 * times / seconds)
    response = (low * decay + (reflections - low) * decay ** rng.uniform(1, 2)) * (times > 0.002)
    response *= 10 ** (-direct_to_reverberant / 20) / np.linalg.norm(response)
    response[0] = 1
    return signal.oaconvolve(samples, response.astype(np.float32))[: len(samples)]


def _envelope(size: int, rate: int, rng: Generator, changes: float, depth: float) -> Array:
    """A gain that wanders by about `depth` dB, with so many `changes` a second."""
    knots = 10 ** (rng.normal(0, depth, int(size / rate * changes) + 2) / 20)
    return np.interp(np.arange(size) * (changes / rate), np.arange(len(knots)), knots)


def _hiss(size: int, rate: int, rng: Generator) -> Array:
    steady = _coloured(rng.standard_normal(size, np.float32), rate, rng, 5.0, rng.uniform(-7, 1))
    return steady * _envelope(size, rate, rng, 2 ** rng.uniform(-1, 3), rng.uniform(0, 5))


def _harmonics(size: int, rate: int, rng: Generator, pitch: float) -> Array:
    period = _unit(fft.irfft(rng.standard_normal(17) / np.arange(1, 18) * (np.arange(17) > 0), 256))
    return period[(np.arange(size) * (256 * pitch / rate)).astype(np.int64) % 256]


def _hum(size: int, rate: int, rng: Generator) -> Array:
    return _harmonics(size, rate, rng, rng.uniform(50, 240)) + 0.3 * _unit(_hiss(size, rate, rng))


def _events(size: int, rate: int, rng: Generator, is_tonal: bool) -> Array:
    """Sounds that start at once and die away: notes, or else knocks and clicks."""
    sounds = 0.02 * _unit(_hiss(size, rate, rng))
    for start in rng.integers(size, size=1 + int(size / rate * rng.uniform(1, 6))):
        length = min(
            int(rate * (rng.uniform(0.2, 1.5) if is_tonal else rng.uniform(0.01, 0.3))), size - start
        )
        if is_tonal:
            sound = _harmonics(length, rate, rng, 65.4 * 2 ** (rng.integers(36) / 12))
        else:
            sound = signal.lfilter([1], [1, -rng.uniform(-0.3, 0.9)], rng.standard_normal(length))
        sounds[start : start + length] += rng.uniform(0.2, 1) * sound * np.exp(np.linspace(0, -5, length))
    return sounds


def _stretch(recording: F32, size: int, rng: Generator, speed: float = 1.0) -> F32:
    """Part of a recording, looped if it is short, and played at a `speed`."""
    places = rng.integers(len(recording)) + np.arange(size) * speed
    before, shares = places.astype(np.int64), (places % 1).astype(np.float32)
    return (1 - shares) * recording.take(before, mode="wrap") + shares * recording.take(
        before + 1, mode="wrap"
    )


def background(size: int, rate: int, rng: Generator, noises: Sequence[F32], voices: Sequence[F32]) -> F32:
    """Noise of unit power: one of `noises`, babble of `voices`, or a synthetic one; sometimes two together.

    A recording is recoloured and played at another speed, so that a few seconds stand for many noises.
    """

    def one() -> Array:
        kind = rng.random()
        if noises and kind < 0.5:
            played = _stretch(noises[int(rng.integers(len(noises)))], size, rng, 2 ** rng.uniform(-0.4, 0.4))
            return _coloured(played, rate, rng, 3.0)
        if voices and kind < 0.68:
            talkers = rng.integers(len(voices), size=rng.integers(4, 12))
            return np.sum([_unit(_stretch(voices[talker], size, rng)) for talker in talkers], axis=0)
        if kind < 0.82:
            return _hiss(size, rate, rng)
        return _hum(size, rate, rng) if kind < 0.86 else _events(size, rate, rng, is_tonal=kind < 0.95)

    first = _unit(one())
    return _unit(first + rng.uniform(0.2, 1) * _unit(one())) if rng.random() < 0.25 else first


def on_telephone(samples: F32, rate: int, rng: Generator) -> F32:
    """In a band of about 300 to 3400 Hz, and mostly through one of a telephone's codecs."""
    edges = rng.uniform(60, 400), min(rng.uniform(3200, 3950), 0.49 * rate)
    taps = signal.firwin(2 * int(rate * rng.uniform(0.002, 0.008)) + 1, edges, pass_zero=False, fs=rate)
    narrow = signal.oaconvolve(samples, taps.astype(np.float32))[len(taps) // 2 :][: len(samples)]
    return _through_one_of(_TELEPHONE_CODECS, narrow, rate, rng) if rng.random() < 0.6 else narrow


def through_codec(samples: F32, rate: int, rng: Generator) -> F32:
    """Coded and decoded at a low bit rate."""
    return _through_one_of(_WIDE_CODECS, samples, rate, rng)


def _through_one_of(codecs: Sequence[tuple], samples: F32, rate: int, rng: Generator) -> F32:
    import av

    if next(_CODINGS) % _CODINGS_A_COLLECTION == 0:
        gc.collect()  # PyAV's filter graphs are in reference cycles, and each holds threads.
    codec, container, coded_rate, bit_rates = codecs[int(rng.integers(len(codecs)))]
    gain, file = 0.7 / max(float(np.abs(samples).max()), 1e-20), io.BytesIO()
    padded = np.pad(signal.resample_poly(samples * gain, coded_rate, rate), (0, _MOST_DELAY))
    frame = av.AudioFrame.from_ndarray(padded[None].astype(np.float32), "flt", "mono")
    frame.sample_rate = coded_rate
    with av.open(file, "w", container) as output:
        speed = {"compression_level": "2" if codec == "libopus" else "7"}
        stream = output.add_stream(codec, coded_rate, speed, layout="mono")
        stream.bit_rate = int(rng.choice(bit_rates))
        output.mux([*stream.encode(frame), *stream.encode(None)])
    file.seek(0)
    with av.open(file, "r") as coded:
        to_floats = av.AudioResampler("flt", "mono", rate)
        frames = [part for frame in [*coded.decode(audio=0), None] for part in to_floats.resample(frame)]
    decoded = np.concatenate([frame.to_ndarray()[0] for frame in frames]) / np.float32(gain)
    decoded = np.pad(decoded, (0, len(samples) + _MOST_DELAY))[: len(samples) + _MOST_DELAY]
    delay = int(signal.correlate(decoded, samples, "valid", "fft").argmax())
    return decoded[delay : delay + len(samples)]
