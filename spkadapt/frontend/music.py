"""Silencing music that has no speech over it. It needs no acoustic model, and the level does not matter.

Two logistic regressions over the cues give each step's odds of being music: against speech, and against a
pause or noise. benchmarks/music_fit.py chose their terms and fitted their weights, on synthetic music,
synthetic speech, noise and training speakers of LibriSpeech, speechocean762 and AN4. Speech counted for more,
since to lose it is worse than to give a word for a tune. A change to a cue needs a new fit. No weight is
fitted on recorded music, though trials with Debian's guided the choice of the cues and of the thresholds.
"""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spkadapt.core.arrays import F32, Mask
from spkadapt.frontend.activity import runs
from spkadapt.frontend.music_cues import STEP_SECONDS, Cues, may_hold_music, measure_cues, smoothed
from spkadapt.io.audio.recording import Audio

log = logging.getLogger("spkadapt")
_JUDGED_SECONDS, _CONTEXT_SECONDS = 30, 4  # So much is judged at a time, with so much on each side.

# Lengths are in steps, and scores in log odds.
_SHORTEST = 50  # Of audio that is judged at all.
_SCORES = -12.0, 3.0  # A step can say more for speech than for music.
_VOICED, _VETO = 0.15, 100.0  # Clear pitch speaks for a voice unlike any in the fit, too.
_SWITCH = 20.0  # The cost of a start or an end of music.
_PROOF = 35.0  # The least sum of held partials or rhythm in a stretch of music.
_GAP, _WORD = 100, 0.5  # A shorter gap in music or at its edge is part of it, unless it has so much pitch.
_BLUR = 2  # A frame reaches so far, so an edge is no surer.
_BEHIND, _MARGIN = 0.35, 15  # Chords that go on behind speech hide so much of its weak sound.


class _Regression(NamedTuple):
    bias: float
    terms: list[tuple[str, Callable[[F32, int], F32], int, float]]  # A cue, its summary and reach, a weight.

    def log_odds(self, cues: Cues) -> F32:
        terms = [weight * summary(getattr(cues, cue), reach) for cue, summary, reach, weight in self.terms]
        return self.bias + np.sum(terms, axis=0)


def _sides(values: F32, reach: int) -> F32:
    """The means before and after each step. Apart, they keep an edge sharp."""
    return smoothed(values, reach).take(np.add.outer([-reach, reach], np.arange(len(values))), mode="clip")


def lesser_side(values: F32, reach: int) -> F32:
    """The lesser of the means before and after each step."""
    return _sides(values, reach).min(axis=0)


def greater_side(values: F32, reach: int) -> F32:
    """The greater of the means before and after each step."""
    return _sides(values, reach).max(axis=0)


_AGAINST_SPEECH = _Regression(
    -5.19,
    [
        ("held", smoothed, 50, -8.00),
        ("chord", lesser_side, 20, 7.64),
        ("chord", greater_side, 20, 8.70),
        ("rhythm", greater_side, 6, 0.05),
        ("rhythm", greater_side, 20, 3.07),
        ("repetition", lesser_side, 20, -2.14),
        ("repetition", greater_side, 6, 3.44),
        ("pitch", smoothed, 50, -14.72),
        ("pitch", greater_side, 6, -10.36),
        ("overtones", lesser_side, 20, 16.91),
        ("steadiness", lesser_side, 6, 5.18),
        ("steadiness", greater_side, 20, 5.37),
        ("articulation", smoothed, 15, -4.64),
        ("change", smoothed, 15, -4.25),
        ("change", smoothed, 50, -2.97),
        ("attack", lesser_side, 6, 1.38),
        ("attack", greater_side, 20, 2.97),
        ("treble", lesser_side, 20, 5.76),
        ("dip", lesser_side, 20, -0.53),
        ("stress", greater_side, 6, -4.28),
    ],
)
_AGAINST_PAUSE = _Regression(
    -9.81,
    [
        ("chord", smoothed, 50, 9.14),
        ("chord", greater_side, 6, 4.12),
        ("rhythm", smoothed, 50, 2.87),
        ("pitch", greater_side, 20, -8.19),
        ("overtones", lesser_side, 6, 14.36),
        ("change", lesser_side, 6, 3.32),
        ("treble", smoothed, 50, 4.17),
        ("stress", smoothed, 1, 3.97),
    ],
)


def without_music(blocks: Iterable[Audio], name: str, channel: int = -1) -> Iterator[Audio]:
    """The audio with zeros for its music, and then a note of the times.

    It is `channel` that is judged if there is such a one, and otherwise the loudest.
    """
    position, stretches = 0, list[tuple[float, float]]()
    try:
        for window, part in _windows(blocks):
            index = channel if 0 <= channel < window.samples.shape[1] else window.loudest_channel()
            music, samples = music_mask(window.channel(index), window.rate)[part], window.samples[part]
            for start, end in ((position + runs(music)) / window.rate).tolist():
                goes_on = stretches and stretches[-1][1] == start
                stretches.append((stretches.pop()[0] if goes_on else start, end))
            position += len(samples)
            kept = np.where(music[:, None], np.float32(0), samples) if music.any() else samples
            yield from Audio(kept, window.rate).blocks()
    finally:  # The reader may stop early.
        note_music(name, stretches)


def note_music(name: str, stretches: Sequence[Sequence[float]]) -> None:
    """Tell the user what was left out, if anything: the start and end of each stretch in seconds."""
    if stretches:
        times = ", ".join(f"{start:.1f}-{end:.1f} s" for start, end in stretches)
        log.info("%s: left out as music: %s", name, times)


def _windows(blocks: Iterable[Audio]) -> Iterator[tuple[Audio, slice]]:
    """Overlapping stretches of the audio, each with the part that is not just context."""
    waiting, start, rate = list[F32](), 0, 0
    for block in blocks:
        waiting.append(block.samples)
        rate, context = block.rate, _CONTEXT_SECONDS * block.rate
        while sum(map(len, waiting)) > (end := start + _JUDGED_SECONDS * rate) + 2 * context:
            samples = np.concatenate(waiting)
            yield Audio(samples[: end + context], rate), slice(start, end)
            waiting, start = [samples[end - context :]], context
    if waiting:
        yield Audio(np.concatenate(waiting), rate), slice(start, None)


def music_mask(samples: F32, rate: int) -> Mask:
    """Which samples of one channel are music without speech."""
    step = max(round(STEP_SECONDS * rate), 1)
    if len(samples) < _SHORTEST * step or not may_hold_music(samples, rate, step):
        return np.zeros(len(samples), bool)
    music = _music(measure_cues(samples, rate, step))
    return np.append(music, music[-1]).repeat(step)[step // 2 :][: len(samples)]


def _music(cues: Cues) -> Mask:
    scores = np.minimum(_AGAINST_SPEECH.log_odds(cues), _AGAINST_PAUSE.log_odds(cues) + 1)
    scores -= _VETO * np.maximum(smoothed(cues.pitch, 5) - _VOICED, 0)
    music = _best_path(np.clip(scores, *_SCORES))
    proof = np.maximum(cues.held, 0.45 * cues.rhythm) - 0.15
    for start, end in runs(music):
        if proof[start:end].sum() < _PROOF:
            music[start:end] = False
    for start, end in runs(~music):
        if end - start < _GAP and music.any() and cues.pitch[start:end].sum() < _WORD:
            music[start:end] = True
    for start, end in runs(music):
        if start:
            music[start : start + _margin(cues.chord[max(start - 2 * _MARGIN, 0) : start])] = False
        if end < len(music):
            music[end - _margin(cues.chord[end : end + 2 * _MARGIN]) : end] = False
    return music


def _margin(chord: F32) -> int:
    """How many steps of music are left to the speech beside it, which has these chords."""
    return _MARGIN if chord.mean() > _BEHIND else _BLUR


def _best_path(scores: F32) -> Mask:
    """The stretches with the greatest sum of scores, less the cost of their ends: Viterbi in two states."""
    leads, lead = [], -_SWITCH  # Of the best path that ends in music, over the best that does not.
    for score in scores.tolist():
        lead = min(max(lead, -_SWITCH), _SWITCH) + score
        leads.append(lead)
    path, is_music = [], False
    for lead in reversed(leads):
        is_music = lead > (-_SWITCH if is_music else _SWITCH)
        path.append(is_music)
    return np.array(path[::-1])
