"""Music is silenced and speech is kept, on synthetic music and voices, and on real ones if they are here."""

import logging
from pathlib import Path

import numpy as np
import pytest
from scipy.ndimage import uniform_filter1d
from scipy.signal import fftconvolve, lfilter

import spkadapt
from spkadapt.frontend import music_cues
from spkadapt.frontend.music import music_mask, without_music
from spkadapt.io.audio.recording import Audio, read_audio, resample, write_audio

RATE = 8000


def joined(*parts):
    return np.concatenate(parts).astype(np.float32)


def levelled(samples, decibels=0):
    return (samples * 2000 * 10 ** (decibels / 20) / samples.std()).astype(np.float32)


def chords(rng, seconds):
    time = np.arange(round(0.4 * RATE)) / RATE
    bars = []
    for _ in range(round(seconds / 0.4)):
        notes = 110 * 2 ** ((rng.integers(12) + np.array([0, 16, 19])) / 12)
        partials = (np.sin(2 * np.pi * k * note * time) / k for note in notes for k in range(1, 6))
        bars.append(sum(partials) * np.exp(-3 * time))
    return levelled(joined(*bars))


def drums(rng, seconds):
    time = np.arange(RATE // 4) / RATE
    kick = np.sin(2 * np.pi * 60 * time) * np.exp(-20 * time)
    hits = (
        rng.normal(size=len(time)) * np.exp(-30 * time) * (0.1, 0.1, 0.6, 0.1)[i % 4] + kick * (i % 4 == 0)
        for i in range(round(4 * seconds))
    )
    return levelled(joined(*hits))


def voice(rng, seconds, glide=0.2):
    """Syllables of a fifth of a second, each with a pitch that moves by up to `glide` and two formants."""
    syllables, size = [], RATE // 5
    for _ in range(round(4 * seconds)):
        pitch = 140 * (1 + glide * np.linspace(*rng.uniform(-1, 1, 2), size))
        sound = sum(np.cos(2 * np.pi * k * pitch.cumsum() / RATE) for k in range(1, 22))
        for formant in rng.uniform((300, 1000), (800, 2300)):
            sound = lfilter([1], [1, -1.9 * np.cos(2 * np.pi * formant / RATE), 0.9025], sound)
        syllables += [levelled(sound * np.hanning(size) ** 0.5), rng.normal(0, 50, RATE // 20)]
    return joined(*syllables)


def hum(count):
    return levelled(sum(np.sin(2 * np.pi * 100 * k * np.arange(count) / RATE) / k for k in range(1, 9)))


@pytest.mark.parametrize("decibels", [-20, 10])
@pytest.mark.parametrize("pause", [0, 1])
def test_music_around_speech_is_marked_and_the_speech_is_not(rng, decibels, pause):
    gap = rng.normal(0, 10, pause * RATE)
    music = [levelled(chords(rng, seconds), decibels) for seconds in (4, 2, 4)]
    parts = [music[0], gap, voice(rng, 3), gap, music[1], gap, voice(rng, 3), gap, music[2]]
    masks = np.split(music_mask(joined(*parts), RATE), np.cumsum([len(part) for part in parts]))
    assert max(np.count_nonzero(~masks[i]) for i in (0, 4, 8)) < 0.7 * RATE
    assert max(masks[i].mean() for i in (2, 6)) < 0.02


def test_one_word_between_stretches_of_music_is_kept(rng):
    word = np.pad(voice(rng, 0.5), RATE // 8)
    mask = music_mask(joined(chords(rng, 4), word, chords(rng, 4)), RATE)
    assert mask.mean() > 0.8
    assert not mask[4 * RATE : 4 * RATE + len(word)][word != 0].any()


def test_drums_alone_are_music(rng):
    assert music_mask(drums(rng, 10), RATE).mean() > 0.9


@pytest.mark.parametrize("rate", [4000, 11025, 16000, 44100])
def test_neither_rate_nor_level_matters(rng, rate):
    samples = joined(chords(rng, 4), voice(rng, 2))
    mask = music_mask(resample(samples, RATE, rate) * np.float32(1e-4), rate)
    assert mask.sum() / rate == pytest.approx(4, abs=0.35)
    assert not mask[round(4.05 * rate) :].any()


BACKGROUNDS = {
    "chords": lambda rng, speech: speech + levelled(chords(rng, 6), -10),
    "drums": lambda rng, speech: speech + levelled(drums(rng, 6), -6),
    "hum": lambda rng, speech: np.pad(speech, 3 * RATE) + hum(12 * RATE),
    "hiss": lambda rng, speech: np.pad(speech, 3 * RATE) + rng.normal(0, 1000, 12 * RATE),
    "an echo": lambda rng, speech: fftconvolve(speech, rng.normal(size=RATE) * np.logspace(0, -4, RATE)),
}


@pytest.mark.parametrize("background", BACKGROUNDS)
def test_speech_is_kept_whatever_is_behind_it(rng, background):
    assert not music_mask(joined(BACKGROUNDS[background](rng, voice(rng, 6))), RATE).any()


def test_a_monotone_is_speech(rng):
    assert not music_mask(voice(rng, 8, glide=0), RATE).any()


@pytest.mark.parametrize("count", [0, 1, RATE - 1, RATE, RATE + 81, 5 * RATE])
def test_silence_of_any_length_passes_unchanged(count):
    blocks = without_music(Audio(np.zeros((count, 2), np.float32), RATE).blocks(), "a")
    assert np.concatenate([block.samples for block in blocks]).shape == (count, 2)


def test_a_long_recording_keeps_its_speech_and_times_and_gets_one_note(rng, caplog):
    speech = voice(rng, 25)
    samples = joined(speech, chords(rng, 40), speech[: 5 * RATE])
    audio = Audio(np.stack([samples / 2, samples], axis=1), RATE)
    with caplog.at_level(logging.INFO, "spkadapt"):
        result = np.concatenate([block.samples for block in without_music(audio.blocks(), "talk")])
    for spoken in (slice(25 * RATE - 400), slice(65 * RATE + 400, None)):
        np.testing.assert_array_equal(result[spoken], audio.samples[spoken])
    assert not result[round(25.4 * RATE) : round(64.6 * RATE)].any()
    (note,) = caplog.messages
    times = note.removeprefix("talk: left out as music: ").removesuffix(" s").split("-")
    assert [float(time) for time in times] == pytest.approx([25, 65], abs=0.4)


def test_the_channel_that_is_asked_for_is_judged(rng):
    audio = Audio(np.stack([chords(rng, 4), voice(rng, 4) / 10], axis=1), RATE)
    (block,) = without_music([audio], "a", channel=1)
    np.testing.assert_array_equal(block.samples, audio.samples)


@pytest.fixture
def tracks():
    paths = sorted(Path("/usr/share/asterisk/moh").glob("*.wav"))
    if not paths:
        pytest.skip("it needs Debian's asterisk-moh-opsound-wav")
    return {path.name: read_audio(str(path)).cut(45, 55).channel(0) for path in paths}


def test_real_music_is_marked_and_a_voice_after_it_is_not(rng, tracks):
    for name, music in tracks.items():
        mask = music_mask(joined(levelled(music), voice(rng, 3)), RATE)
        assert mask[: len(music)].mean() > 0.85, name
        assert mask[len(music) :].mean() < 0.05, name


def test_real_music_gives_no_words(tracks, studio, tmp_path):
    paths = [str(tmp_path / name) for name in tracks]
    for path, music in zip(paths, tracks.values()):
        write_audio(path, resample(music, RATE, 16000), 16000)
    transcripts = spkadapt.transcribe("system", paths)
    assert [transcript.words for transcript in transcripts] == [[]] * len(tracks)


def test_children_who_read_slowly_are_kept(shared):
    files = sorted((shared / "corpora/speechocean762/audio/0003").glob("*.opus"))[:8]
    assert not music_mask(joined(*(read_audio(str(file)).channel(0) for file in files)), 16000).any()


@pytest.mark.parametrize(("size", "reach"), [(1, 3), (40, 0), (450, 16), (30, 100)])
def test_smoothing_is_a_mean_with_the_ends_repeated(rng, size, reach):
    values = rng.standard_normal((3, size), np.float32)
    expected = uniform_filter1d(values, 2 * reach + 1, mode="nearest")
    np.testing.assert_allclose(music_cues.smoothed(values, reach), expected, atol=1e-5)


@pytest.mark.parametrize("steps", [15, 204, 530])
def test_repetition_is_the_best_match_at_any_allowed_lag(rng, steps):
    ripple = rng.standard_normal((steps, 450), np.float32)
    unit = ripple[:, :320:2] / np.linalg.norm(ripple[:, :320:2], axis=1, keepdims=True)
    around = np.hstack([unit[:-4], unit[2:-2], unit[4:]])
    lags = np.abs(np.subtract.outer(*[np.arange(steps - 4)] * 2))
    expected = np.where((lags >= 13) & (lags <= 200), around @ around.T / 3, 0).max(axis=1)
    np.testing.assert_allclose(music_cues._repetition(ripple)[2:-2], expected, atol=1e-5)
