"""Fit the two regressions of spkadapt.frontend.music, and print them as source.

python benchmarks/music_fit.py CORPORA

CORPORA holds librispeech, speechocean762, an4 and noise, of which only the training sets and the first half
of each noise are read. All the music is synthetic. Speech lies between music, over it, in noise or alone,
and each regression starts empty and takes the term that helps most until it has enough.
"""

import dataclasses
import sys
from pathlib import Path

import numpy as np
from scipy.fft import next_fast_len
from scipy.ndimage import binary_closing, binary_dilation, gaussian_filter1d
from scipy.signal import butter, fftconvolve, istft, sosfilt, stft
from scipy.special import expit

from spkadapt.corpora.synthesiser import speak
from spkadapt.corpora.task import PHONES_OF, draw_sentences
from spkadapt.corpora.voices import draw_voice
from spkadapt.frontend.activity import runs
from spkadapt.frontend.music import greater_side, lesser_side
from spkadapt.frontend.music_cues import Cues, measure_cues, smoothed
from spkadapt.io.audio.recording import read_audio, resample

RATE, STEP = 16000, 320
SCENES, PIECES, UTTERANCES = 800, 240, 150  # The last is of each source of speech.
KINDS = ("show", "word", "bed", "show", "noise", "clean", "loop", "music")
MUSIC, SPEECH, PAUSE, UNSURE = range(4)
SPEECH_WEIGHT, WORD_WEIGHT, RIDGE = 2, 8, 30  # To lose speech is worse than to give a word for a tune.
SUMMARIES = [(smoothed, reach) for reach in (1, 5, 15, 50)]
SUMMARIES += [(side, reach) for side in (lesser_side, greater_side) for reach in (6, 20)]
TERMS = [(cue, *summary) for cue in Cues._fields for summary in SUMMARIES]
TELEPHONE = butter(4, [300, 3400], "band", fs=RATE, output="sos")
SCALES = (0, 2, 4, 5, 7, 9, 11), (0, 2, 3, 5, 7, 8, 10), (0, 3, 5, 7, 10)
# Ranges of the attack in seconds, of the decay in 1/s, and of the fall of the partials as a power.
TIMBRES = {
    "plucked": ((0.002, 0.01), (2, 12), (0.5, 2)),
    "struck": ((0.002, 0.01), (1, 7), (1, 2.5)),
    "bowed": ((0.04, 0.3), (0.01, 0.5), (0.7, 1.8)),
    "organ": ((0.01, 0.05), (0.01, 0.1), (0.5, 2.5)),
    "synthesiser": ((0.002, 0.05), (0.1, 15), (0.3, 1.5)),
}


def between(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def levelled(samples, decibels=0):
    return (samples * 2000 * 10 ** (decibels / 20) / (samples.std() + 1e-9)).astype(np.float32)


def reverberant(rng, samples, seconds, wet):
    tail = rng.normal(size=round(seconds * RATE)) * np.logspace(0, -3, round(seconds * RATE))
    return samples + wet * fftconvolve(samples, tail / np.linalg.norm(tail))[: len(samples)]


def coloured(rng, samples):
    """Through a random equaliser, so that no fit can lean on the balance of one source."""
    spectrum = np.fft.rfft(samples, size := next_fast_len(len(samples), real=True))
    octaves = np.log2(np.fft.rfftfreq(size, 1 / RATE) / 60 + 1)
    decibels = np.interp(octaves, np.arange(8), rng.normal(0, 5, 8).cumsum())
    return np.fft.irfft(spectrum * 10 ** (decibels / 20), size)[: len(samples)]


def instrument(rng):
    """A random timbre, as a function from a MIDI pitch and a length in seconds to samples."""
    family = rng.choice(list(TIMBRES))
    attack, decay, tilt = (between(rng, *limits) for limits in TIMBRES[family])
    ratios = np.arange(1, 25, rng.choice([1, 1, 1, 2])) ** rng.choice(
        [1, 1.01, 1.4] if family == "struck" else [1]
    )
    gains = ratios**-tilt * rng.lognormal(0, 0.6, len(ratios))
    damping = decay * (1 + ratios * rng.uniform(0, 0.4))
    vibrato = rng.choice([0, between(rng, 0.002, 0.02)]) if family in ("bowed", "synthesiser") else 0
    glide, detuning = rng.choice([0, 0, 0, 0, 0.1]), rng.choice([0, 0, between(rng, 0.002, 0.012)])
    release, breath = between(rng, 0.01, 0.2), between(rng, 0.005, 0.15)

    def note(pitch, seconds):
        time, hertz = np.arange((seconds + 3 * release) * RATE) / RATE, 440 * 2 ** ((pitch - 69) / 12)
        bend = vibrato * np.sin(rng.uniform(28, 42) * time) + rng.normal(0, glide) * np.exp(-20 * time)
        kept = ratios * hertz < 0.45 * RATE
        angles = np.outer(ratios[kept], 2 * np.pi * hertz * (1 + bend).cumsum() / RATE).astype(np.float32)
        partials = np.sin(angles) + np.sin(angles * np.float32(1 + detuning) + 1)
        sound = gains[kept] @ (partials * np.exp(-np.outer(damping[kept], time).astype(np.float32)))
        sound += breath * rng.normal(size=len(time)) * np.exp(-3 * decay * time)
        return sound * np.minimum(time / attack, 1) * np.exp(-np.maximum(time - seconds, 0) / release)

    return note


def drum(rng, number):
    """A kick, a snare, a cymbal or a tom."""
    time = np.arange(RATE // 2) / RATE
    hertz, noise, cutoff = ((55, 0.03, 100), (190, 1.5, 400), (900, 4, 2500), (140, 0.2, 200))[number]
    tone = np.sin(2 * np.pi * hertz * between(rng, 0.7, 1.5) * (1 + np.exp(-40 * time)).cumsum() / RATE)
    hiss = sosfilt(butter(1, cutoff, "high", fs=RATE, output="sos"), rng.normal(size=len(time)))
    return (tone * (number != 2) + noise * hiss) * np.exp(-between(rng, 8, 50) * time)


def compose(rng, count):
    """So many samples of some of: chords, a bass line, an arpeggio, a melody and four drums."""
    tick, looseness = 15 / between(rng, 60, 180), rng.choice([0, 0, 0.005, 0.02])  # A tick is a semiquaver.
    ticks, scale, key = int(count / RATE / tick) + 16, SCALES[rng.integers(3)], rng.uniform(-6, 6)
    roots = rng.integers(len(scale), size=ticks).repeat(rng.choice([8, 16, 32]))

    def track(sounds):
        samples = np.zeros(round((ticks * tick + 8) * RATE), np.float32)
        for place, sound in sounds:
            start = round((place * tick + abs(rng.normal(0, looseness))) * RATE)
            samples[start : start + len(sound)] += sound * rng.uniform(0.6, 1)
        return levelled(samples[round(16 * tick * RATE) - RATE // 4 :][:count], rng.uniform(-10, 0))

    def part(register, lengths, degrees, repeats):
        note, played, length, legato = instrument(rng), {}, rng.choice(lengths), between(rng, 0.4, 1.6)
        bar = length * rng.choice([1, 1, 1, 2], 16 if repeats else ticks)
        figure, rests = degrees(len(bar)), rng.random(len(bar)) < rng.choice([0, 0.15, 0.3])
        rests[:4] = False
        for number, place in enumerate(np.cumsum(np.resize(bar, ticks)) - bar[0]):
            if place >= ticks or rests[number % len(bar)]:
                continue
            for degree in figure[number % len(bar)] + roots[place]:
                octave, step = divmod(degree, len(scale))
                pitch = register + key + 12 * octave + scale[step]
                tone = pitch, min(bar[number % len(bar)] * tick * legato, 4)
                if tone not in played:
                    played[tone] = note(*tone)
                yield place, played[tone]

    parts = (
        (48, [2, 4, 8, 16], lambda n: np.tile([0, 2, 4, rng.integers(6, 9)], (n, 1)), True),
        (32, [1, 2, 4, 8], lambda n: rng.choice([0, 0, 0, 4, 7], (n, 1)), True),
        (54, [1, 1, 2], lambda n: rng.choice([0, 2, 4, 7], (n, 1)), True),
        (rng.integers(54, 72), [1, 2, 4], lambda n: rng.integers(-2, 3, (n, 1)).cumsum(0) % 7, False),
    )
    tracks = [
        track(part(*parts[i])) for i in rng.permutation(4)[: rng.choice([0, 1, 1, 1, 2, 2, 2, 3, 3, 4])]
    ]
    if not tracks or rng.random() < 0.45:
        gain = between(rng, 0.15, 1)
        for number, (period, first) in enumerate([(8, 0), (8, 4), (2, 0), (16, 14)]):
            sound, bar = drum(rng, number), (np.arange(16) % period == first) | (rng.random(16) < 0.15)
            tracks.append(gain * track((place, sound) for place in np.flatnonzero(np.resize(bar, ticks))))
    samples = sum(tracks)
    if rng.random() < 0.2:
        samples = np.tanh(levelled(samples) / between(rng, 700, 4000))
    samples = reverberant(rng, samples, between(rng, 0.3, 2.5), between(rng, 0.03, 1))
    return sosfilt(TELEPHONE, samples) if rng.random() < 0.15 else samples


def excerpt(rng, pieces, count):
    """A piece whose speed and level waver, with some hiss: recorded music is less exact."""
    piece, knots = pieces[rng.integers(PIECES)], 10 * count // RATE
    wavering = rng.normal(1, between(rng, 0.0005, 0.012), knots)
    speeds = between(rng, 0.8, 1.25) * np.interp(np.linspace(0, knots, count), np.arange(knots), wavering)
    samples = np.interp(speeds.cumsum() % len(piece), np.arange(len(piece)), piece)
    swells = np.interp(np.linspace(0, 7, count), np.arange(8), rng.lognormal(0, rng.uniform(0, 0.6), 8))
    return levelled(coloured(rng, samples * swells)) + rng.normal(0, between(rng, 0.5, 100), count)


def monotone(rng, samples):
    """Speech through a vocoder, slower and on about one pitch, as a machine's voice may be."""
    powers = np.square(np.abs(stft(samples, nperseg=256)[2]))
    frames = np.arange(0, powers.shape[1], rng.uniform(0.55, 1)).astype(int)
    powers, count = gaussian_filter1d(powers, 2, axis=0)[:, frames], (len(frames) - 1) * 128
    pitch = between(rng, 80, 280) * np.linspace(1, 1 - rng.choice([0, 0, 0.1]), count)
    pulses = np.exp(300 * (np.cos(2 * np.pi * pitch.cumsum() / RATE) - 1))
    buzz, hiss = (stft(sound, nperseg=256)[2] for sound in (pulses - pulses.mean(), rng.normal(size=count)))
    source = np.where(powers[:40].sum(axis=0) > powers[40:].sum(axis=0), buzz, hiss)
    flat = source / np.sqrt(gaussian_filter1d(np.square(np.abs(source)), 4, axis=0) + 1e-9)
    return levelled(istft(flat * np.sqrt(powers), nperseg=256)[1])[: 6 * RATE]


def read_speech(rng, corpora):
    """Lists of utterances, one for each source. Children count twice, as they are the most like music."""
    lists = [sorted((corpora / "an4/wav/an4_clstk").glob("*/*.flac"))]
    for root in (corpora / name for name in ("librispeech", "speechocean762", "speechocean762")):
        lists.append([root / line.split()[1] for line in (root / "train/wav.scp").read_text().splitlines()])
    sources = [
        [read_audio(str(path)).channel(0)[: 6 * RATE] for path in rng.choice(paths, UTTERANCES)]
        for paths in lists
    ]
    synthetic = []
    for number, words in enumerate(draw_sentences(rng, UTTERANCES)):
        voice = dataclasses.replace(draw_voice(rng, number), pace=between(rng, 0.45, 1.1))
        synthetic.append(speak([PHONES_OF[word] for word in words], voice, rng))
    return [*sources, synthetic]


def closed(mask, steps):
    return binary_closing(np.pad(mask, steps), np.ones(steps))[steps:-steps]


def utterance(rng, sources, one_word=False):
    """Samples, and a label for each step."""
    samples = sources[rng.integers(len(sources))][rng.integers(UTTERANCES)]
    frames = samples[: len(samples) // STEP * STEP].reshape(-1, STEP)
    levels = 10 * np.log10(np.square(frames).mean(axis=1) + 1)
    low, high = np.quantile(levels, [0.1, 0.97])
    active = levels > max(high - 25, min(low + 6, levels.max() - 10))
    (start, end), margin = np.flatnonzero(active)[[0, -1]], rng.choice([2, 8, 25])
    if one_word:
        words = [run for run in runs(closed(active, 6)) if 14 < run[1] - run[0] < 50]
        if not words:
            return utterance(rng, sources, one_word)
        (start, end), margin = rng.choice(words), 3
    kept = slice(max(start - margin, 0), end + margin)
    samples, chance = frames[kept].ravel(), rng.random()
    if chance < 0.15:
        samples = reverberant(rng, samples, rng.uniform(0.3, 0.8), 1)
    elif chance < 0.3:
        samples = sosfilt(TELEPHONE, samples)
    elif chance < 0.6:
        samples = coloured(rng, samples)
    return levelled(samples), np.where(closed(active[kept], 12), SPEECH, PAUSE)


def scene(rng, kind, sources, pieces, noises):
    """Samples, and a label for each step."""

    def gap(*choices):
        steps = rng.choice(choices)
        return rng.normal(0, rng.choice([0, 3, 20]), steps * STEP), np.full(steps, PAUSE)

    def music():
        steps = rng.integers(120, 300)
        return levelled(excerpt(rng, pieces, steps * STEP), rng.uniform(-12, 8)), np.full(steps, MUSIC)

    if kind in ("show", "word"):
        parts = [music()]
        for pause in (gap(0, 0, 10, 40) for _ in range(2)):
            parts += [pause, utterance(rng, sources, kind == "word"), pause, music()]
    elif kind == "music":
        parts = [(excerpt(rng, pieces, 700 * STEP), np.full(700, MUSIC))]
    elif kind == "loop":
        parts = [utterance(rng, sources, one_word=True), gap(5, 15, 30)] * 6
    else:
        parts, speaker = [gap(0, 150)], [sources[rng.integers(len(sources))]]
        for one_word in (False, False, True, False):
            parts += [utterance(rng, speaker, one_word), gap(0, 10, 30, 100)]
    samples, labels = map(np.concatenate, zip(*parts))
    if kind == "bed":
        samples += levelled(excerpt(rng, pieces, len(samples)), -rng.uniform(6, 20))
        labels = np.select(
            [labels == SPEECH, binary_dilation(labels == SPEECH, np.ones(41))], [SPEECH, UNSURE], MUSIC
        )
    elif kind == "noise":
        noise = np.roll(noises[rng.integers(len(noises))], rng.integers(30 * RATE))
        samples += levelled(np.resize(noise, len(samples)), -rng.uniform(0, 15))
    return samples.astype(np.float32), labels


def measured_scenes(corpora):
    """The kind, cues and labels of each scene. Every other one is measured at 8 kHz."""
    sources = read_speech(np.random.default_rng(0), corpora)
    for number, source in enumerate(sources[::2]):
        rng = np.random.default_rng([3, number])
        sources.append([monotone(rng, samples) for samples in source])
    pieces = [compose(np.random.default_rng([2, number]), 7 * RATE) for number in range(PIECES)]
    noises = [read_audio(str(path)).channel(0) for path in sorted((corpora / "noise").glob("*.flac"))]
    hum = sum(np.sin(2 * np.pi * 100 * k * np.arange(RATE) / RATE + k * k) / k for k in range(1, 20))
    noises = [*(noise[: len(noise) // 2] for noise in noises), hum]
    for number in range(SCENES):
        rng, kind = np.random.default_rng([1, number]), KINDS[number % len(KINDS)]
        samples, labels = scene(rng, kind, sources, pieces, noises)
        rate = int(rng.choice([8000, RATE]))
        yield kind, measure_cues(resample(samples, RATE, rate), rate, STEP * rate // RATE), labels


def fit(values, is_music, weights, count):
    """A bias, and a weight for each chosen term: forward selection by the score test, and Newton's method."""
    means, spreads = values.mean(axis=0), values.std(axis=0)
    values, chosen, solution = (values - means) / spreads, [], np.zeros(1)
    while True:
        design = np.column_stack([np.ones(len(values)), values[:, chosen]])
        for _ in range(6):
            chances = expit(design @ solution)
            errors, curvatures = weights * (is_music - chances), weights * chances * (1 - chances)
            hessian = (design.T * curvatures) @ design + RIDGE * np.eye(len(solution))
            solution += np.linalg.solve(hessian, errors @ design - RIDGE * solution)
        if len(chosen) == count:
            slopes = solution[1:] / spreads[chosen]
            return solution[0] - slopes @ means[chosen], dict(zip(chosen, slopes))
        shared = (design.T * curvatures) @ values
        unexplained = curvatures @ np.square(values) - (shared * np.linalg.solve(hessian, shared)).sum(axis=0)
        gains = np.square(errors @ values) / (unexplained + RIDGE)
        gains[chosen] = 0
        chosen.append(int(gains.argmax()))
        solution = np.append(solution, 0)


def print_regressions(scenes):
    values, labels, weights = [], [], []
    for kind, cues, steps in scenes:
        terms = [summary(getattr(cues, cue), reach)[: len(steps) : 7] for cue, summary, reach in TERMS]
        values.append(np.column_stack(terms))
        labels.append(steps[::7])
        weights.append(np.where(steps[::7] == SPEECH, WORD_WEIGHT if kind == "word" else SPEECH_WEIGHT, 1))
    values, labels, weights = map(np.concatenate, (values, labels, weights))
    for name, rival, count in (("_AGAINST_SPEECH", SPEECH, 20), ("_AGAINST_PAUSE", PAUSE, 8)):
        rows = np.isin(labels, [MUSIC, rival])
        bias, slopes = fit(values[rows].astype(float), labels[rows] == MUSIC, weights[rows], count)
        print(f"{name} = _Regression(\n    {bias:.2f},\n    [")
        for index, slope in sorted(slopes.items()):
            cue, summary, reach = TERMS[index]
            print(f'        ("{cue}", {summary.__name__}, {reach}, {slope:.2f}),')
        print("    ],\n)")


if __name__ == "__main__":
    print_regressions(measured_scenes(Path(sys.argv[1])))
