"""Live audio with several channels, from two synthetic speakers."""

import json
from pathlib import Path

import numpy as np
import pytest
from commands import shell

import spkadapt
from spkadapt import Listener
from spkadapt.io.audio.recording import Audio, encode_wave, read_audio

RATE = 16000


@pytest.fixture
def call(studio):
    """Two speakers who take turns, each on a channel; and the channel and words of each turn."""
    speakers = list(spkadapt.read_data_dir("data/test").by_speaker().values())[:2]
    turns = [(channel, speakers[channel][turn]) for turn in range(3) for channel in (0, 1)]
    parts = [
        np.outer(np.append(read_audio(one.audio).channel(0), np.zeros(RATE)), np.eye(2)[channel])
        for channel, one in turns
    ]
    return np.concatenate(parts), [(channel, one.words) for channel, one in turns]


def listen(samples, **options):
    noisy = samples + np.random.default_rng(0).normal(0, 20, samples.shape)
    listener = Listener("system", channels=samples.shape[1], **options)
    return [one for one in listener.feed(noisy / 32768) + listener.finish() if one.is_final and one.words]


def assert_are(results, turns):
    assert [result.channel for result in results] == [channel for channel, _ in turns]
    said, recognised = dict(enumerate(words for _, words in turns)), dict(enumerate(r.words for r in results))
    assert spkadapt.count_errors(said, recognised).wer < 30


@pytest.mark.parametrize("leak", [0, 0.2])
def test_each_speaker_is_recognised_once_and_in_order(call, leak):
    samples, turns = call
    results = listen(samples + leak * np.roll(samples[:, ::-1], 80, axis=0), partials=True)
    assert_are(results, turns)
    assert all(0 <= result.timed[0].start - result.start < 1.5 for result in results)


def test_a_short_remark_waits_for_the_utterance_that_it_interrupts(call):
    samples, _ = call
    first, second = (channel[channel != 0] for channel in samples.T)
    both = np.zeros((8 * RATE, 2))
    both[: 6 * RATE, 0], both[2 * RATE : 3 * RATE, 1] = first[: 6 * RATE], second[:RATE]
    results = listen(both, pause=1.5)
    assert [result.channel for result in results] == [0, 1] and results[1].end < results[0].end


@pytest.mark.parametrize(("gain", "delay"), [(1, 0), (-1, 0), (0.2, 0), (0.5, 4000)])
def test_copies_stay_one_speaker(call, gain, delay):
    samples, turns = call
    results = listen(np.c_[samples[:, 0], gain * np.roll(samples[:, 0], delay)])
    assert_are(results, [(results[0].channel, words) for _, words in turns[::2]])


def test_speech_is_taken_beside_a_louder_hum(call):
    samples, turns = call
    hum = 20000 * np.sin(np.arange(len(samples)) * 2 * np.pi * 100 / RATE)
    assert_are(listen(np.c_[hum, samples[:, 1]]), turns[1::2])


def test_one_channel_may_be_chosen(call):
    samples, turns = call
    assert_are(listen(samples, channel=1), [(None, words) for _, words in turns[1::2]])


def test_each_channel_has_its_profile(call):
    Path("call.wav").write_bytes(encode_wave(Audio(call[0], RATE)))
    outcome = shell("spkadapt listen --format=json --speaker=us --save-profiles=p system < call.wav")
    lines = [json.loads(line) for line in outcome.out.splitlines()]
    assert [line["channel"] for line in lines if line["final"]] == [0, 1] * 3
    assert list(spkadapt.read_profiles("p")) == ["us-channel0", "us-channel1"]
    again = shell("spkadapt listen --profiles=p system < call.wav")
    assert again.status == 0 and "warning" not in again.err
