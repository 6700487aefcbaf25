"""Recordings with several channels: no speaker is lost, and none is recognised twice."""

import json
import logging
import re
from pathlib import Path

import av
import numpy as np
import pytest
from commands import attempt, spk, table
from scipy.signal import fftconvolve

import spkadapt
from spkadapt.io.audio.recording import Audio, encode_wave, read_audio
from spkadapt.io.data.transcript_files import read_transcript
from spkadapt.io.files.streams import write_bytes
from spkadapt.io.fst.lattice import LATTICE

RATE = 16000
MOST_WER = 35  # The unadapted system gets about a fifth wrong. A lost or misplaced speaker costs half.


class Call:
    """Two synthetic voices that take turns, each alone in its row of `voices`."""

    def __init__(self, trained):
        self.system = spkadapt.System.load(trained / "system")
        speakers = list(spkadapt.read_data_dir(trained / "data/test").by_speaker().values())
        self.turns = [speakers[turn % 2][turn] for turn in range(4)]
        sounds = [read_audio(turn.audio).channel(0) for turn in self.turns]
        self.starts = np.cumsum([0, *(len(sound) + RATE // 4 for sound in sounds)])
        self.voices = np.zeros((2, self.starts[-1]), np.float32)
        for turn, sound in enumerate(sounds):
            self.voices[turn % 2, self.starts[turn] : self.starts[turn] + len(sound)] = sound

    def errors(self, words, turns=slice(None)):
        said = [word for turn in self.turns[turns] for word in turn.words]
        return spkadapt.count_errors({"call": said}, {"call": words}).wer

    def transcript(self, *channels, **options):
        (transcript,) = spkadapt.transcribe(self.system, (np.stack(channels, 1), RATE), **options)
        return transcript

    def save(self, path, *channels):
        write_bytes(path, encode_wave(Audio(np.stack(channels or self.voices, 1), RATE)))
        return path


@pytest.fixture
def call(trained):
    return Call(trained)


def delayed(samples, seconds):
    return np.pad(samples, (round(seconds * RATE), 0))[: len(samples)]


def in_a_room(samples, rng):
    response = rng.standard_normal(6000) * 10 ** (-np.arange(6000) / 2000)
    response[0] = np.linalg.norm(response)
    return fftconvolve(samples, response / np.linalg.norm(response))[: len(samples)]


TWO_SPEAKERS = {
    "apart": lambda a, b, _: (a, b),
    "one quiet": lambda a, b, _: (a, b / 10),
    "crosstalk": lambda a, b, rng: (a + in_a_room(b, rng) / 8, b + in_a_room(a, rng) / 8),
    "crosstalk and unequal gains": lambda a, b, _: (a + b / 6, (b + a / 6) / 8),
    "a line's echo": lambda a, b, _: (a + delayed(b, 0.2) / 10, b + delayed(a, 0.15) / 10),
    "with a copy and an empty channel": lambda a, b, _: (a, b, a / 2, 0 * a),
}


@pytest.mark.parametrize("mixing", TWO_SPEAKERS)
def test_both_speakers_come_in_order_of_time(call, rng, mixing):
    transcript = call.transcript(*TWO_SPEAKERS[mixing](*call.voices, rng), times=True)
    assert call.errors(transcript.words) < MOST_WER and list(transcript.channels) == [0, 1]
    assert [word.text for word in transcript.timed] == transcript.words
    turns = (
        np.searchsorted(call.starts / RATE, [(word.start + word.end) / 2 for word in transcript.timed]) - 1
    )
    assert (np.diff(turns) >= 0).all() and (turns % 2).tolist() == [word.channel for word in transcript.timed]


def test_speakers_who_talk_at_once_keep_their_sentences_whole(call):
    a, b = call.voices[0, : call.starts[1]], call.voices[1, call.starts[1] : call.starts[2]]
    length = len(a) + len(b)
    transcript = call.transcript(np.pad(a, (0, length - len(a))), delayed(np.pad(b, (0, len(a))), 0.3))
    assert call.errors(transcript.words, slice(2)) < MOST_WER and not transcript.timed


ONE_SIGNAL = {
    "equal": lambda x, _: x,
    "inverted and quiet": lambda x, _: -x / 10,
    "delayed": lambda x, _: delayed(x, 0.25) / 2,
    "far away": lambda x, rng: in_a_room(x, rng) + rng.normal(0, x.std() / 5, len(x)),
    "empty": lambda x, _: 0 * x,
    "loud hum": lambda x, _: 5 * x.std() * np.sin(np.arange(len(x)) * 2 * np.pi * 100 / RATE),
    "loud hiss": lambda x, rng: rng.normal(0, 2 * x.std(), len(x)),
}


@pytest.mark.parametrize("other", ONE_SIGNAL)
def test_a_channel_without_speech_of_its_own_changes_nothing(call, rng, other):
    speech = call.voices[0]
    transcript = call.transcript(ONE_SIGNAL[other](speech, rng), speech, times=True)
    assert transcript.timed == call.transcript(speech, times=True).timed and not transcript.channels


@pytest.mark.parametrize("name", ["street", "babble", "restaurant", "wind"])
def test_speech_is_chosen_beside_louder_real_noise(call, shared, name):
    speech = call.voices[0]
    noise = np.resize(read_audio(shared / f"corpora/noise/{name}.flac").channel(0), len(speech))
    transcript = call.transcript(noise * 3 * speech.std() / noise.std(), speech)
    assert transcript.words == call.transcript(speech).words


def test_a_channel_can_be_chosen(call):
    assert call.transcript(*call.voices, channel=1).words == call.transcript(call.voices[1]).words
    tally = spkadapt.Tally()
    assert not list(spkadapt.transcribe(call.system, (call.voices, RATE), channel=2, tally=tally))
    assert "has 2 channel(s), so there is no channel 2" in tally.skipped["audio"]


def test_calls_keep_their_places_among_other_files_and_may_come_from_a_command(call, tmp_path):
    both, one = call.save(tmp_path / "both.wav"), call.save(tmp_path / "one.wav", call.voices[0])
    sources = {"a": both, "b": one, "c": f"cat {both} |", "d": one, "e": both}
    data = spkadapt.DataDir([spkadapt.Utterance(key, "s", str(audio)) for key, audio in sources.items()])
    tally = spkadapt.Tally()
    transcripts = list(spkadapt.transcribe(call.system, data, threads=2, tally=tally))
    assert [(one.key, len(one.channels)) for one in transcripts] == list(zip("abcde", [2, 0, 2, 0, 2]))
    assert tally.done == 5 and all(call.errors(one.words) < MOST_WER for one in transcripts[::2])


def test_each_channel_is_enrolled_and_then_decoded_with_its_own_profile(call, tmp_path, caplog):
    path = call.save(tmp_path / "call.wav")
    profiles = spkadapt.enrol(call.system, path, speaker="us")
    assert list(profiles) == ["us-channel0", "us-channel1"] and "--channel takes only one" in caplog.text
    caplog.clear()
    (transcript,) = spkadapt.transcribe(call.system, path, profiles)
    assert call.errors(transcript.words) < MOST_WER and "no profile" not in caplog.text
    alone = spkadapt.enrol(call.system, path, speaker="us", channel=1)
    assert list(alone) == ["us"] and alone["us"].seconds == pytest.approx(
        profiles["us-channel1"].seconds, 0.1
    )


def test_a_text_is_aligned_to_both_speakers(call, tmp_path, caplog):
    caplog.set_level(logging.INFO, "spkadapt")
    path = call.save(tmp_path / "call.wav", call.voices[0], call.voices[1] / 10)
    turns = [number for number, turn in enumerate(call.turns) for _ in turn.words]
    (alignment,) = spkadapt.align(call.system, path, " ".join(w for turn in call.turns for w in turn.words))
    assert (np.searchsorted(call.starts / RATE, [word.end for word in alignment.words]) - 1).tolist() == turns
    assert "hold different speech" in caplog.text


def test_every_format_keeps_the_speakers_apart(call, studio):
    call.save("call.wav")
    words = json.loads(spk("transcribe --format=json system call.wav").out)["utterances"][0]["words"]
    ctm = [line.split() for line in spk("transcribe --format=ctm system call.wav").out.splitlines()]
    assert [(line[4], int(line[1]) - 1) for line in ctm] == [(w["word"], w["channel"]) for w in words]
    sides = [[word["word"] for word in words if word["channel"] == channel] for channel in (0, 1)]
    grid = spk("transcribe --format=textgrid --lattices=ark:lat system call.wav").out
    tiers = re.split(r'name = "channel[01] - words"', grid)[1:]
    assert [re.findall(r'text = "(\w+)"', tier) for tier in tiers] == sides
    assert list(table("lat", LATTICE)) == ["call-channel0", "call-channel1"]
    Path("call.srt").write_text(spk("transcribe --format=srt system call.wav").out)
    assert read_transcript("call.srt") == [word["word"] for word in words]


@pytest.mark.parametrize(("option", "file"), [("--channel=1", "call.wav"), ("--track=1", "film.mka")])
def test_commands_take_the_channel_or_sound_track_that_is_named(call, studio, option, file):
    call.save("call.wav")
    with av.open("film.mka", "w") as film:
        tracks = [film.add_stream("pcm_s16le", RATE, layout="mono") for _ in call.voices]
        for track, voice in zip(tracks, call.voices):
            frame = av.AudioFrame.from_ndarray(voice.astype("<i2")[None], "s16", "mono")
            frame.rate, frame.pts = RATE, 0
            film.mux([*track.encode(frame), *track.encode()])
    said = [word for turn in call.turns[1::2] for word in turn.words]
    Path("said.txt").write_text(" ".join(said))
    assert "does not seem" not in spk(f"enrol {option} --text=said.txt system {file} me").err
    words = spk(f"transcribe {option} --profiles=me system {file}").out.split()[1:]
    assert call.errors(words, slice(1, None, 2)) < MOST_WER
    aligned = spk(f"align {option} --format=ctm system {file} said.txt -")
    assert aligned.out.split()[4::5] == said and "not in the text" not in aligned.err
    assert re.search("no (channel|sound track) 2", attempt(f"transcribe {option[:-1]}2 system {file}").err)
