"""Silencing music that has no speech over it. It needs no model, and the level does not matter.

Music holds its partials at one frequency, or keeps a beat. A voice stands out from whatever is held, as a
series of harmonics that glides, and that comes and goes with the syllables. A sign of a voice outweighs much
music, since to lose speech is worse than to give a word for a tune.
"""

import logging
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from spkadapt.core.arrays import F32, Mask
from spkadapt.frontend.activity import runs
from spkadapt.io.audio.recording import Audio

log = logging.getLogger("spkadapt")
_JUDGED_SECONDS, _CONTEXT_SECONDS = 30, 4  # So much is judged at a time, with so much on each side.

# The analysis has frames of its own, long enough to part the notes of a chord. Lengths below are in steps.
_STEP_SECONDS, _WINDOW_SECONDS = 0.02, 0.064
_BIN_HERTZ, _LOWEST_BIN, _BINS = 0.5 / _WINDOW_SECONDS, 6, 450  # Up to 3.5 kHz, which a telephone has too.
_PARTIAL_BINS, _ENVELOPE_BINS = 6, 16  # To each side: the width of one partial, and of a few harmonics.
_NOTE, _SYLLABLE = 8, 13  # A note lasts the first at least, and a syllable's harmonic the second at most.
_SHORTEST = 50  # Of audio that is judged at all.
_PITCHES = 70.0, 400.0
_GLIDE_RATIO, _GLIDES = 1.007, range(2, 16)  # In two steps, a voice's pitch moves by a power of this ratio.
_BEATS, _BAR = np.arange(20, 71), 200  # The periods of a rhythm, and the time in which it must repeat.

# Each pair is a range through which a cue goes from counting for nothing to counting in full.
_HELD, _RHYTHMIC, _PITCHED, _VOICED = (0.26, 0.53), (0.25, 0.35), (0.32, 0.5), (0.02, 0.4)
_RHYTHM_WEIGHT = 0.45  # Beside held partials, which score 1 a step.
_GLIDING, _GLIDE_WEIGHT = 0.005, 57.0  # Above these thresholds, the signs of a voice take from the score.
_HARMONIC, _HARMONIC_WEIGHT = 0.43, 12.0
_DOUBT, _DOUBT_NEAR_VOICE, _NEAR = 0.15, 0.12, 25
_SWITCH, _PROOF = 9.0, 28.0  # The cost of a start or an end of music, and the least sum of its scores.
_GAP = 100  # A shorter one, in music or at its edge, is part of it unless it has a voice.
_BEHIND, _MARGIN = 0.45, 15  # Music that goes on behind speech with this score hides so much weak sound.


class _Cues(NamedTuple):
    """For each step, two signs of music and two of a voice."""

    held: F32
    rhythm: F32
    glide: F32
    harmonicity: F32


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
    step = max(round(_STEP_SECONDS * rate), 1)
    if len(samples) < _SHORTEST * step:
        return np.zeros(len(samples), bool)
    music = _music(_cues(_magnitudes(samples, rate, step)))
    return np.append(music, music[-1]).repeat(step)[step // 2 :][: len(samples)]


def _magnitudes(samples: F32, rate: int, step: int) -> F32:
    """Spectra (steps x bins) that are alike at any rate."""
    unit = 1 << max(round(_WINDOW_SECONDS * rate).bit_length() - 5, 0)  # A round size has a fast FFT.
    size = max(round(_WINDOW_SECONDS * rate / unit), 1) * unit
    frames = sliding_window_view(np.pad(samples, size // 2), size)[::step]
    window, bins = np.hanning(size).astype(np.float32), min(_BINS, size + 1)
    magnitudes = np.zeros((len(frames), _BINS), np.float32)
    for start in range(0, len(frames), 64):
        part = slice(start, start + 64)
        magnitudes[part, :bins] = np.abs(np.fft.rfft(frames[part] * window, 2 * size)[:, :bins])
    magnitudes[:, :_LOWEST_BIN] = magnitudes[:, _LOWEST_BIN, None]  # An offset or a rumble is no partial.
    return magnitudes


def _cues(magnitudes: F32) -> _Cues:
    floor = 0.1 * _mean(magnitudes.T, _ENVELOPE_BINS).T
    passing = np.maximum(magnitudes - 1.5 * _lasting(magnitudes, _SYLLABLE), 0)
    ripple = _ripple(np.sqrt(passing + floor), _ENVELOPE_BINS)
    return _Cues(_held(magnitudes, floor), _rhythm(magnitudes), _glide(ripple), _harmonicity(ripple))


def _held(magnitudes: F32, floor: F32) -> F32:
    """How like each step's partials are to those a note earlier or later. An echo's die away too fast."""
    hum = np.sort(magnitudes[::4], axis=0)[len(magnitudes) // 20]
    roots = np.sqrt(np.maximum(magnitudes - 1.5 * hum, 0) + floor) - np.sqrt(floor)
    partials = _ripple(_ripple(roots, _PARTIAL_BINS), _PARTIAL_BINS)  # Once would leave the formants.
    power = np.vecdot(partials, partials) + 0.01 * floor.sum(axis=1) + 1e-20
    alike = np.vecdot(partials[:-_NOTE], partials[_NOTE:]) / np.maximum(power[:-_NOTE], power[_NOTE:])
    return np.maximum(np.pad(alike, (_NOTE, 0)), np.pad(alike, (0, _NOTE)))


def _rhythm(magnitudes: F32) -> F32:
    """How exactly the rises and falls of the bands repeat, in the most regular bar that each step lies in."""
    best = np.zeros(len(magnitudes), np.float32)
    if len(best) < _BAR:
        return best
    bands = np.sqrt(np.add.reduceat(magnitudes, [0, 16, 32, 64, 128, 200, 300], axis=1))
    starts = np.arange(0, len(best) - _BAR + 1, 10)
    changes = _mean(np.diff(bands, axis=0, prepend=bands[:1]), 1)
    bars = sliding_window_view(changes, _BAR, axis=0)[starts]
    products = np.fft.irfft(np.square(np.abs(np.fft.rfft(bars, 2 * _BAR))).sum(axis=1))[:, :_BAR]
    correlations = products / (1 - np.arange(_BAR) / _BAR) / (products[:, :1] + 1e-20)
    regularity = (correlations[:, _BEATS] + correlations[:, 2 * _BEATS]).max(axis=1) / 2
    motion = _mean(np.vecdot(changes, changes), _BEATS[0])
    for start, value in zip(starts, regularity):
        bar = slice(start, start + _BAR)
        takes_part = motion[bar] > 0.25 * motion[bar].mean()  # A lull beside a rhythm does not.
        best[bar] = np.maximum(best[bar], np.where(takes_part, value, 0))
    return best


def _harmonicity(ripple: F32) -> F32:
    """How well each step's ripple below 2 kHz fits the harmonics of one pitch that a voice can have."""
    hertz = np.arange(round(2000 / _BIN_HERTZ), dtype=np.float32) * _BIN_HERTZ
    periods = np.arange(1 / _PITCHES[1], 1 / _PITCHES[0], 1 / 8000, dtype=np.float32)
    combs = _unit(np.cos(2 * np.pi * np.outer(periods, hertz)))
    return (_unit(ripple[:, : len(hertz)]) @ combs.T).max(axis=1)


def _glide(ripple: F32) -> F32:
    """How much better the ripple matches that of two steps later when all its frequencies are scaled."""
    places = 150 / _BIN_HERTZ * _GLIDE_RATIO ** np.arange(420, dtype=np.float32)
    below, share = places.astype(int), places % 1
    on_log_axis = ripple.take(below, 1) * (1 - share) + ripple.take(below + 1, 1) * share
    unit = _unit(on_log_axis * np.sqrt(places))
    early, late, by_chance = unit[:-2], unit[2:], 0.3
    scaled = [
        np.vecdot(lower[:, :-shift], higher[:, shift:])
        for shift in _GLIDES
        for lower, higher in ((early, late), (late, early))
    ]
    return np.pad(np.max(scaled, axis=0) - np.maximum(np.vecdot(early, late), by_chance), 1)


def _music(cues: _Cues) -> Mask:
    gliding = _mean(np.maximum(cues.glide, 0) * _ramp(cues.harmonicity, _PITCHED), 1)
    voice = _GLIDE_WEIGHT * np.maximum(gliding - _GLIDING, 0)
    voice += _HARMONIC_WEIGHT * np.maximum(_mean(cues.harmonicity, 1) - _HARMONIC, 0)
    # Near a voice more proof is needed, and a beat is none, since words can be said in time too.
    near = _ramp(_mean(voice, _NEAR), _VOICED)
    musical = np.maximum(_ramp(cues.held, _HELD), _RHYTHM_WEIGHT * _ramp(cues.rhythm, _RHYTHMIC) * (1 - near))
    scores = musical - voice - _DOUBT - _DOUBT_NEAR_VOICE * near
    music = _best_path(scores)
    for start, end in runs(music):
        if scores[start:end].sum() < _PROOF:
            music[start:end] = False
    pitch = _mean(cues.harmonicity, 2)
    for start, end in runs(~music):
        gap = slice(start, end)
        # A bent note looks like a word, but has less pitch and keeps the beat.
        is_note = cues.rhythm[gap].mean() > _RHYTHMIC[1] and pitch[gap].max() < _PITCHED[1]
        if end - start < _GAP and music.any() and (is_note or voice[gap].sum() < 1):
            music[gap] = True
    for start, end in runs(music):
        if start and musical[max(start - 2 * _MARGIN, 0) : start].mean() > _BEHIND:
            music[start : start + _MARGIN] = False
        if end < len(music) and musical[end : end + 2 * _MARGIN].mean() > _BEHIND:
            music[end - _MARGIN : end] = False
    return music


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


def _lasting(spectra: F32, steps: int) -> F32:
    """What is left without the peaks that are shorter than an odd number of steps: their opening."""
    for extreme in (np.minimum, np.maximum):
        spectra, covered = np.pad(spectra, ((steps // 2, steps // 2), (0, 0)), "edge"), 1
        while more := min(covered, steps - covered):
            spectra, covered = extreme(spectra[:-more], spectra[more:]), covered + more
    return spectra


def _ripple(spectra: F32, reach: int) -> F32:
    return spectra - _mean(spectra.T, reach).T


def _mean(values: F32, reach: int) -> F32:
    """Along the first axis, over `reach` places to each side."""
    width = 2 * reach + 1
    sums = values.take(np.arange(-reach - 1, len(values) + reach), 0, mode="clip").cumsum(0)
    return (sums[width:] - sums[:-width]) / width


def _unit(rows: F32) -> F32:
    return rows / np.sqrt(np.vecdot(rows, rows) + 1e-20)[:, None]


def _ramp(values: F32, ends: tuple[float, float]) -> F32:
    return np.clip((values - ends[0]) / (ends[1] - ends[0]), 0, 1)
