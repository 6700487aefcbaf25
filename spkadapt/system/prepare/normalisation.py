"""Cepstral mean normalisation (CMN) that is robust to the amount of silence and to short speech.

Training subtracts the mean of all of a speaker's frames. Here speech and pauses are averaged apart, and
joined in the proportion that training had. Using the pauses matters in noise: it is what puts the noise
near the model's silence. An utterance's mean of speech is drawn towards that of the profile and of
neighbouring utterances, as far as they seem to come through the same microphone.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spkadapt.core.arrays import F32, F64, Array, Mask
from spkadapt.frontend.activity import peak_of
from spkadapt.system.directory.reference import Reference

_PRIOR_FRAMES = 200.0  # What other speech of the same speaker is worth, against an utterance's own.
_PAUSE_PRIOR_FRAMES = 2.0  # What training's contrast of pauses to speech is worth.
_NEIGHBOURS = 20  # On each side.
_FRAMES_A_SOUND = 12.0  # Frames are far from independent.
_ALIKE = 2.5  # The mean square of two means' difference, in its deviations, at which they may be one.
_QUIETEST_DB = 12.0  # Below training's pauses. A quieter frame is like nothing that the model knows.
_WORD_FRAMES = 150  # Longer speech has weak sounds of its own.
_PEAK_FRAMES, _PEAK_DEVIATIONS = 8, 1.3  # A word's vowel lies so far above the mean level of all speech.


class SpeechMean(NamedTuple):
    """The mean statics of some frames of speech, and their number."""

    mean: Array
    frames: float


def speech_mean(statics: Sequence[F32], speech: Sequence[Mask]) -> SpeechMean:
    """Over the frames of these utterances that `speech` marks."""
    frames = np.concatenate([part[mask] for part, mask in zip(statics, speech)])
    return SpeechMean(frames.sum(axis=0, dtype=np.float64) / max(len(frames), 1), len(frames))


def pause_weights(speech: Mask, share: float) -> F64:
    """Weights of frames, whose mean is 1, that give pauses this share."""
    pauses = np.count_nonzero(~speech)
    if pauses in (0, len(speech)):
        return np.ones(len(speech))
    return np.where(speech, (1 - share) / (len(speech) - pauses), share / pauses) * len(speech)


def normalised(
    statics: Sequence[F32],
    speech: Sequence[Mask],
    reference: Reference,
    scale: Array | float = 1.0,
    prior: SpeechMean | None = None,
) -> list[F32]:
    """One speaker's statics (frames x dim), as the model expects them.

    They are divided by `scale`, for a front end that normalises variances.
    """
    means = [speech_mean([part], [mask]) for part, mask in zip(statics, speech)]
    contrast, results = (reference.pause - reference.speech) * scale, []
    for place, (part, mask) in enumerate(zip(statics, speech)):
        others = [*means[max(place - _NEIGHBOURS, 0) : place + _NEIGHBOURS + 1], *filter(None, [prior])]
        mean = _steadied(means[place], others, reference, scale)
        if len(mask) < _WORD_FRAMES and mask.all():
            mean = mean - _excess_level(part, mean, reference, scale) * reference.louder
        typical = (mean + contrast).astype(np.float32)
        part = np.where(((part - typical) @ reference.decibels < -_QUIETEST_DB)[:, None], typical, part)
        pauses = part[~mask]
        pause = (pauses.sum(axis=0) + _PAUSE_PRIOR_FRAMES * typical) / (len(pauses) + _PAUSE_PRIOR_FRAMES)
        centre = reference.pause_share * pause + (1 - reference.pause_share) * mean
        results.append(((part - centre) / scale).astype(np.float32))
    return results


def _excess_level(statics: F32, mean: F64, reference: Reference, scale: Array | float) -> float:
    """In dB, how far the mean of closely trimmed speech is too loud, for lack of its weak sounds.

    With that mean subtracted, a word would be faint enough to pass for silence.
    """
    deviation = np.nan_to_num(reference.spread * scale, posinf=0) @ np.abs(reference.decibels)
    peak = peak_of((statics - mean) @ reference.decibels, _PEAK_FRAMES)
    return max(float(_PEAK_DEVIATIONS * deviation) - peak, 0.0)


def _steadied(
    utterance: SpeechMean, others: list[SpeechMean], reference: Reference, scale: Array | float
) -> F64:
    """The utterance's mean, drawn towards those like it. They are first brought to its level."""
    spread, frames = reference.spread * scale, np.array([other.frames for other in others]) + 1e-6
    gaps, louder = (
        (np.array([other.mean for other in others]) - utterance.mean) / spread,
        reference.louder / spread,
    )
    gaps -= np.outer(gaps @ louder / max(louder @ louder, 1e-30), louder)
    variances = _FRAMES_A_SOUND * (1 / frames + 1 / max(utterance.frames, 1))
    distances = np.square(gaps).sum(axis=1) / np.count_nonzero(np.isfinite(spread)) / variances
    weights = frames / (1 + (distances / _ALIKE) ** 4)
    trust = _PRIOR_FRAMES / (_PRIOR_FRAMES + utterance.frames)
    return utterance.mean + trust * np.nan_to_num(spread, posinf=0) * (weights @ gaps / weights.sum())
