"""Random voices for the synthesiser."""

from dataclasses import dataclass

import numpy as np

from spkadapt.corpora.sounds import VOWELS, Formants

# Chain shifts: each vowel moves to about where another was, so that one accent's PEN is
# another's PIN. A recogniser can only tell them apart once it knows the speaker.
ACCENTS: tuple[dict[str, str], ...] = (
    {},
    {"AE": "EH", "EH": "IH", "IH": "IY", "AA": "AO", "AO": "UH"},
    {"IY": "IH", "IH": "EH", "EH": "AE", "AE": "AA", "AA": "AO", "UH": "AH"},
    {"AA": "AE", "AE": "EH", "EH": "AH", "AH": "AO", "AO": "AA"},
)
_SHIFTS = (0.7, 1.1)
_OWN_VOWELS = 0.045  # Standard deviation of a speaker's own vowel targets, in log frequency.
_CHILDREN = 0.2


@dataclass(frozen=True)
class Voice:
    """What sets one synthetic speaker apart: vocal tract, source, pace, vowels and room."""

    gender: str
    age: int
    scale: float  # Of all resonances: the inverse of the vocal tract's relative length.
    pitch: float  # Hz.
    pace: float  # Above 1 is fast.
    tilt: float  # dB an octave of the voiced source.
    breath: float
    vowels: dict[str, Formants]
    snr: float  # dB of vowels over the room's noise.


def draw_voice(rng: np.random.Generator, number: int) -> Voice:
    """A random voice. Genders and accents take turns by `number`, so that a few speakers cover them."""
    gender, accent = "fm"[number % 2], ACCENTS[number // 2 % len(ACCENTS)]
    age = int(rng.integers(7, 14) if rng.random() < _CHILDREN else rng.integers(18, 70))
    scale, pitch = (1.16, 205.0) if gender == "f" else (1.0, 115.0)
    if age < 14:
        scale, pitch = 1.22 + 0.02 * (14 - age), 225.0 + 6 * (14 - age)
    shift = rng.uniform(*_SHIFTS)
    vowels = {}
    for name, plain in VOWELS.items():
        moved = (1 - shift) * np.log(plain) + shift * np.log(VOWELS[accent.get(name, name)])
        f1, f2, f3 = np.exp(moved + rng.normal(0, _OWN_VOWELS, 3)).tolist()
        vowels[name] = f1, f2, f3
    return Voice(
        gender,
        age,
        scale=scale * rng.lognormal(0, 0.045),
        pitch=pitch * rng.lognormal(0, 0.1),
        pace=rng.lognormal(0, 0.1),
        tilt=rng.uniform(-8, -4),
        breath=rng.uniform(0.02, 0.1),
        vowels=vowels,
        snr=rng.uniform(28, 38),
    )
