"""A formant synthesiser: pulses and noise, filtered frame by frame in the frequency domain."""

import numpy as np
from scipy import fft

from spkadapt.core.arrays import F32, Array
from spkadapt.corpora.output import RATE
from spkadapt.corpora.sounds import CONSONANTS, DIPHTHONGS, PAUSE, Target
from spkadapt.corpora.voices import Voice

_HOP = 160
_SIZE = 3 * _HOP  # A window of two hops, with room on both sides for the filter to ring.
_HERTZ = np.maximum(fft.rfftfreq(_SIZE, 1 / RATE), 10).astype(np.float32)
_WINDOW = np.pad(np.hanning(2 * _HOP + 1)[:-1], _HOP // 2).astype(np.float32)
_BANDWIDTHS = (80, 110, 160)
_VOWEL_LEVEL = 1800.0
_SLOPPINESS = 0.035  # Standard deviation of formants from one token to the next, in log frequency.
_PAUSE_CHANCE = 0.12
_COARTICULATION = 7  # Frames over which formants move between targets.


def speak(words: list[tuple[str, ...]], voice: Voice, rng: np.random.Generator) -> F32:
    """The (samples,) of a sentence, given as the phones of each word, with silence around it."""
    tracks = _tracks(_targets(words, voice, rng), voice, rng)
    *formants, voicing, aspiration, frication, centre, octaves, nasality = tracks
    tract = _tract(formants, nasality, voice)
    band = np.exp(-0.5 * (np.log2(_HERTZ / centre) / octaves) ** 2) + np.float32(1e-3)
    breath = aspiration + np.float32(voice.breath) * voicing
    room = _unit(1 / (_HERTZ + 200)) * np.float32(10 ** (-voice.snr / 10))
    glottis = _HERTZ ** np.float32(voice.tilt / 3) * (0.6 * voice.pitch < _HERTZ)
    voiced = _unit(tract * glottis) * voicing**2
    noisy = _unit(tract) * breath**2 + _unit(band) * frication**2 + room
    pulses = _pulses(len(tract), voice, rng)
    hiss = rng.standard_normal(len(pulses), np.float32)
    frames = fft.irfft(_spectra(pulses) * np.sqrt(voiced) + _spectra(hiss) * np.sqrt(noisy), _SIZE)
    thirds = frames.reshape(len(frames), 3, _HOP)
    samples = (thirds[2:, 0] + thirds[1:-1, 1] + thirds[:-2, 2]).ravel()
    return samples * np.float32(_VOWEL_LEVEL * rng.uniform(0.7, 1.2))


def _targets(words: list[tuple[str, ...]], voice: Voice, rng: np.random.Generator) -> list[Target]:
    targets = [PAUSE._replace(seconds=rng.uniform(0.2, 0.35))]
    for place, phones in enumerate(words):
        if place and rng.random() < _PAUSE_CHANCE:
            targets.append(PAUSE._replace(seconds=rng.uniform(0.1, 0.25)))
        for phone in phones:
            if phone in CONSONANTS:
                targets += CONSONANTS[phone]
            elif phone in DIPHTHONGS:
                targets += [Target(0.08, *voice.vowels[part], 1) for part in DIPHTHONGS[phone]]
            else:
                targets.append(Target(0.11, *voice.vowels[phone], 1))
    return [*targets, PAUSE._replace(seconds=rng.uniform(0.2, 0.35))]


def _tracks(targets: list[Target], voice: Voice, rng: np.random.Generator) -> list[F32]:
    """Each field of Target after `seconds`, as (frames, 1). Formants glide, and sources switch quickly."""
    seconds, *fields = np.array(targets).T
    seconds = seconds * rng.lognormal(0, 0.15, len(targets)) / voice.pace
    lengths = np.maximum(1, np.rint(seconds * RATE / _HOP)).astype(int)
    tracks = []
    for name, values in zip(Target._fields[1:], fields):
        if name in ("f1", "f2", "f3", "centre"):
            values = values * voice.scale * rng.lognormal(0, _SLOPPINESS, len(values))
        elif name in ("voicing", "aspiration", "frication"):
            values = values * rng.lognormal(0, 0.2, len(values))
        weights = np.hanning(_COARTICULATION + 2)[1:-1] if name in ("f1", "f2", "f3") else np.array([1, 6, 1])
        padded = np.pad(np.repeat(values, lengths), len(weights) // 2, "edge")
        tracks.append(np.convolve(padded, weights / weights.sum(), "valid").astype(np.float32)[:, None])
    return tracks


def _resonance(frequency: Array, bandwidth: Array | float) -> Array:
    """The power response of one pole pair, which is 1 at 0 Hz."""
    squared = frequency**2
    return squared**2 / ((squared - _HERTZ**2) ** 2 + (bandwidth * _HERTZ) ** 2)


def _tract(formants: list[F32], nasality: F32, voice: Voice) -> Array:
    """Power responses (frames x bins): three moving formants, then those of a uniform tube."""
    fixed = voice.scale * np.arange(3500, 200_000, 1000.0)[:, None]
    response = _resonance(fixed, np.minimum(0.08 * fixed, 900)).prod(axis=0).astype(np.float32)
    for formant, bandwidth in zip(formants, _BANDWIDTHS):
        response = response * _resonance(formant, bandwidth * (1 + nasality))
    # The nose passes the low murmur and damps the rest.
    return response / (1 + nasality * (_HERTZ / 600) ** 2)


def _unit(power: Array) -> Array:
    return power / power.mean(axis=-1, keepdims=True)


def _pulses(frames: int, voice: Voice, rng: np.random.Generator) -> F32:
    """Glottal pulses of unit power, whose pitch wanders and falls over the sentence."""
    knots = frames // 25 + 2
    contour = voice.pitch * rng.lognormal(0, 0.06, knots) * np.linspace(1.1, 0.9, knots)
    edges = _HOP * np.arange(frames + 3)
    pitch = np.interp(edges, np.linspace(0, edges[-1], knots), contour)
    cycles = np.cumsum(pitch * _HOP / RATE)
    times = np.interp(np.arange(np.ceil(cycles[0]), cycles[-1]), cycles, edges)
    pulses = np.zeros(edges[-1], np.float32)
    pulses[np.minimum(times.astype(int), len(pulses) - 1)] = np.sqrt(RATE / np.interp(times, edges, pitch))
    return pulses - pulses.mean()


def _spectra(signal: F32) -> Array:
    return fft.rfft(np.lib.stride_tricks.sliding_window_view(signal, _SIZE)[::_HOP] * _WINDOW)
