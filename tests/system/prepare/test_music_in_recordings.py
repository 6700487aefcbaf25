"""Music around synthetic speech, through transcribe and enrol."""

import logging

import numpy as np
import pytest

import spkadapt
from spkadapt.io.audio.recording import read_audio, write_audio

RATE, MUSIC_SECONDS = 16000, 4


@pytest.fixture
def sentence(studio, rng):
    """A test utterance, which show.wav has between two copies of the chords of music.wav."""
    utterance = spkadapt.read_data_dir("data/test").utterances[0]
    time = np.arange(RATE // 2) / RATE
    chords = (110 * 2 ** ((rng.integers(12) + np.array([0, 16, 19])) / 12) for _ in range(2 * MUSIC_SECONDS))
    partials = (np.outer(notes, range(1, 6)).reshape(-1, 1) for notes in chords)
    music = np.concatenate(
        [np.sin(2 * np.pi * hertz * time).sum(0) * np.exp(-3 * time) for hertz in partials]
    )
    music = (1200 * music).astype(np.float32)
    write_audio("music.wav", music, RATE)
    write_audio("show.wav", np.concatenate([music, read_audio(utterance.audio).channel(0), music]), RATE)
    return utterance


def test_speech_between_music_keeps_its_words_and_times(sentence, caplog):
    profiles = spkadapt.enrol("system", "data/test_enrol5", speaker=sentence.speaker)
    (plain,) = spkadapt.transcribe("system", sentence.audio, profiles, times=True)
    with caplog.at_level(logging.INFO, "spkadapt"):
        (show,) = spkadapt.transcribe("system", "show.wav", profiles, times=True)
    # One vowel is a tie between words, which a frame more or less of pause decides.
    tie = min(plain.timed, key=lambda word: word.confidence)
    assert len(show.words) == len(plain.words) == len(sentence.words)
    assert all(one.text == other.text for one, other in zip(plain.timed, show.timed) if one is not tie)
    starts = [word.start + MUSIC_SECONDS for word in plain.timed]
    assert [word.start for word in show.timed] == pytest.approx(starts, abs=0.1)
    assert "show: left out as music: 0.0-" in caplog.text


def test_music_alone_gives_no_words_and_a_warning(sentence, caplog):
    (transcript,) = spkadapt.transcribe("system", "music.wav")
    assert not transcript.words
    assert "music holds no speech" in caplog.text


def test_music_teaches_no_profile(sentence):
    assert spkadapt.enrol("system", "show.wav")
    assert not spkadapt.enrol("system", "music.wav")


def test_a_listener_gives_no_words_for_music(sentence, caplog):
    listener = spkadapt.Listener("system")
    with caplog.at_level(logging.INFO, "spkadapt"):
        results = listener.feed(read_audio("show.wav").channel(0).astype(np.int16)) + listener.finish()
    assert sum(len(result.words) for result in results) == len(sentence.words)
    assert "left out as music" in caplog.text
