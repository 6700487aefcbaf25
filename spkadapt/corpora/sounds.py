"""The phones that the synthesiser knows, as acoustic targets for an adult male voice."""

from typing import NamedTuple


class Target(NamedTuple):
    """A steady stretch of sound. Frequencies are in Hz; sources are amplitudes, 1 for a vowel."""

    seconds: float
    f1: float
    f2: float
    f3: float
    voicing: float = 0.0
    aspiration: float = 0.0  # Noise that passes through the formants.
    frication: float = 0.0  # Noise in a band of its own.
    centre: float = 3000.0
    octaves: float = 1.0
    nasality: float = 0.0


Formants = tuple[float, float, float]

VOWELS: dict[str, Formants] = {
    "IY": (280, 2270, 2950),
    "IH": (400, 1980, 2560),
    "EH": (540, 1820, 2480),
    "AE": (680, 1690, 2410),
    "AA": (730, 1130, 2440),
    "AO": (580, 860, 2410),
    "AH": (620, 1250, 2400),
    "UH": (440, 1040, 2260),
    "UW": (310, 890, 2240),
    "ER": (480, 1350, 1690),
}
DIPHTHONGS = {
    "EY": ("EH", "IY"),
    "AY": ("AA", "IH"),
    "OW": ("AO", "UW"),
    "AW": ("AA", "UH"),
    "OY": ("AO", "IH"),
}
PAUSE = Target(0.1, 500, 1500, 2500)

_LIPS: Formants = (250, 950, 2200)
_TEETH: Formants = (280, 1450, 2600)
_RIDGE: Formants = (260, 1700, 2650)
_PALATE: Formants = (280, 1950, 2600)
_VELUM: Formants = (260, 1900, 2250)


def _fricative(place: Formants, level: float, centre: float, octaves: float, voiced: bool) -> list[Target]:
    if voiced:
        return [Target(0.07, *place, 0.25, 0, 0.6 * level, centre, octaves)]
    return [Target(0.1, *place, 0, 0, level, centre, octaves)]


def _stop(place: Formants, centre: float, octaves: float, voiced: bool) -> list[Target]:
    closure = Target(0.05, *place, 0.08 * voiced, centre=centre, octaves=octaves, nasality=1)
    burst = Target(0.015, *place, 0.1 * voiced, 0, 0.25, centre, octaves)
    release = Target(0.035, 400, *place[1:], 0, 0.12, 0.04, centre, octaves)
    return [closure, burst] if voiced else [closure, burst, release]


def _obstruents() -> dict[str, list[Target]]:
    """Stops, fricatives and affricates, each unvoiced and voiced."""
    phones = {}
    for voiced in (False, True):
        phones["PB"[voiced]] = _stop(_LIPS, 900, 1.2, voiced)
        phones["TD"[voiced]] = _stop(_RIDGE, 4200, 0.6, voiced)
        phones["KG"[voiced]] = _stop(_VELUM, 2000, 0.35, voiced)
        phones["FV"[voiced]] = _fricative(_LIPS, 0.07, 3500, 1.6, voiced)
        phones["SZ"[voiced]] = _fricative(_RIDGE, 0.3, 5400, 0.35, voiced)
        phones[("TH", "DH")[voiced]] = _fricative(_TEETH, 0.06, 5000, 1.1, voiced)
        hush = phones[("SH", "ZH")[voiced]] = _fricative(_PALATE, 0.35, 3100, 0.45, voiced)
        phones[("CH", "JH")[voiced]] = [_stop(_PALATE, 3100, 0.45, voiced)[0], hush[0]._replace(seconds=0.06)]
    return phones


CONSONANTS: dict[str, list[Target]] = {
    **_obstruents(),
    "M": [Target(0.07, *_LIPS, 0.4, nasality=1)],
    "N": [Target(0.07, *_RIDGE, 0.4, nasality=1)],
    "NG": [Target(0.08, *_VELUM, 0.4, nasality=1)],
    "L": [Target(0.07, 350, 1050, 2850, 0.55)],
    "R": [Target(0.07, 340, 1100, 1450, 0.55)],
    "W": [Target(0.07, 290, 620, 2200, 0.5)],
    "Y": [Target(0.07, 260, 2150, 3000, 0.5)],
    "HH": [Target(0.07, 520, 1500, 2500, 0, 0.12)],
}
