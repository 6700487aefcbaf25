"""Live speech, made by joining the utterances of a synthetic speaker."""

import io
import itertools
import json
import os
import pty
import signal
import struct
import subprocess
from pathlib import Path
from unittest.mock import Mock

import av
import numpy as np
import pytest
import soundfile
from commands import PROGRAM, shell, spk

import spkadapt
from spkadapt import InputError, Listener, read_profiles
from spkadapt.frontend.endpoints import LONGEST_SECONDS, Blocks
from spkadapt.io.audio.recording import Audio, encode_wave, read_audio, resample
from spkadapt.search.decoder import StreamingSearch, best_path
from spkadapt.system.transcribe.live_channel import LiveChannel

RATE = 16000
MOST_WER = 33  # The toy model mistakes a vowel in 8 or 9 of the 35 words. A lost utterance adds 20 points.


def background(seconds, seed=0, level=20):
    return np.random.default_rng(seed).normal(0, level, round(seconds * RATE))


@pytest.fixture
def talk(studio):
    """A speaker's samples with a pause after each utterance, and each one's words and seconds."""
    utterances = next(iter(spkadapt.read_data_dir("data/test").by_speaker().values()))
    parts = [np.append(read_audio(one.audio).channel(0), np.zeros(RATE)) for one in utterances]
    samples, ends = np.concatenate(parts), np.cumsum([0, *map(len, parts)]) / RATE
    samples = (samples + background(len(samples) / RATE)).astype(np.int16)
    Path("talk.wav").write_bytes(encode_wave(Audio(samples[:, None], RATE)))
    return samples, [one.words for one in utterances], list(itertools.pairwise(ends))


def run(listener, pieces):
    return [result for piece in pieces for result in listener.feed(piece)] + listener.finish()


def assert_same_words(results, others):
    """But for one, since SEND and SAND nearly tie."""
    lines = [zip(one.words, other.words, strict=True) for one, other in zip(results, others, strict=True)]
    assert sum(word != other for line in lines for word, other in line) <= 1


def wer(said, lines):
    return spkadapt.count_errors({"": list(itertools.chain(*said))}, {"": list(itertools.chain(*lines))}).wer


def test_each_utterance_comes_as_it_ends_and_teaches_the_voice(talk):
    samples, said, spans = talk
    results = run(listener := Listener("system", partials=True), [samples])
    finals = [result for result in results if result.is_final]
    assert len(finals) == len(said) and wer(said, [final.words for final in finals]) < MOST_WER
    for final, (start, end) in zip(finals, spans):
        assert start <= final.timed[0].start < final.timed[-1].end < final.reached < end
        assert final.reached - final.timed[-1].end < 0.8
        partials = [one for one in results if not one.is_final and one.start == final.start]
        assert partials and partials[0].reached < final.timed[-1].end
    unadapted = run(fixed := Listener("system", adapt=False), [samples])
    assert fixed.profile is None and listener.profile.seconds > 3
    again = run(Listener("system", listener.profile, adapt=False), [samples])
    before, during, after = (wer(said, [one.words for one in way]) for way in (unadapted, finals, again))
    assert during < before and after < 0.75 * before


@pytest.mark.parametrize("rate", [RATE, 44100])
def test_the_sizes_of_the_pieces_do_not_matter(talk, rng, rate):
    samples = np.rint(resample(talk[0][: 9 * RATE].astype("f4"), RATE, rate)).astype(np.int16)
    data, cuts = samples.tobytes(), np.sort(rng.integers(2 * len(samples), size=300)).tolist()
    ways = (
        [samples],
        np.split(samples / 32768, cuts[:150]),
        [data[a:b] for a, b in itertools.pairwise([0, *cuts, None])],
    )
    listeners = [Listener("system", rate=rate, partials=True, is_live=bool(place)) for place in range(3)]
    first, *others = map(run, listeners, ways)
    assert others == [first, first] and sum(one.is_final for one in first) > 1
    assert all(np.array_equal(one.profile.speech_mean, listeners[0].profile.speech_mean) for one in listeners)


@pytest.mark.parametrize("rate", [8000, 11025, 48000])
def test_blocks_are_the_whole_resampled(rng, rate):
    samples = rng.normal(0, [1, 100], (rate // 2 + 7, 2)).astype("f4")
    joined = np.concatenate(list(Blocks(rate, RATE, 2).feed(samples, is_last=True)))
    np.testing.assert_allclose(joined, resample(samples, rate, RATE)[: len(joined)], atol=1e-3)
    assert len(joined) == len(samples) * RATE // rate


def test_a_streaming_search_finds_the_words_of_a_whole_one(talk):
    system, audio = (
        spkadapt.System("system"),
        read_audio(spkadapt.read_data_dir("data/test").utterances[0].audio),
    )
    features, scorer = system.acoustics.front_end.features(audio), system.unadapted.scorer
    streaming = StreamingSearch(system.search_graph, system.settings.search)
    for part in np.array_split(features, 7):
        streaming.advance(scorer, part)
        whole = best_path(
            system.search_graph, scorer, features, system.settings.search
        )  # In the same workspace.
    assert streaming.words() == whole.words.tolist() != []


def test_silence_and_noise_teach_nothing(talk):
    seconds = np.arange(3 * RATE) / RATE
    bursts = background(6, level=3000) * np.repeat([0, 1] * 6, RATE // 2)
    noises = [np.zeros(RATE), background(3), bursts + background(6), 3000 * np.sin(2 * np.pi * 440 * seconds)]
    run(fresh := Listener("system"), [noise / 32768 for noise in noises])
    assert fresh.profile is None
    run(taught := Listener("system"), [talk[0]])
    run(later := Listener("system", taught.profile), [noise / 32768 for noise in noises])
    assert taught.profile and later.profile is taught.profile


def test_real_noises_give_no_words(english, shared):
    for name in ("babble", "street", "restaurant"):
        samples = read_audio(next((shared / "corpora/noise").glob(f"{name}.*"))).channel(0)[: 8 * RATE]
        assert run(listener := Listener("english"), [samples / 32768]) == [] and listener.profile is None


def test_speech_without_a_pause_is_cut_and_none_is_lost(talk):
    samples, said, _ = talk
    results = run(Listener("system", pause=10), [samples, samples])
    assert len(results) > 1 and all(one.end - one.start <= LONGEST_SECONDS for one in results)
    assert all(0 <= after.start - before.end < 1 for before, after in itertools.pairwise(results))
    assert wer(said + said, [one.words for one in results]) < 30


def test_wrong_samples_are_refused(studio):
    listener = Listener("system")
    for samples, cause in (
        (np.full(9, 3000.0), "floats within"),
        (np.full(9, np.nan), "floats"),
        (np.zeros((9, 2)), "channel"),
    ):
        with pytest.raises(InputError, match=cause):
            listener.feed(samples)
    assert listener.finish() == []
    with pytest.raises(InputError, match="finished"):
        listener.feed(b"")


def test_every_form_of_the_stream_gives_the_same_lines(talk):
    samples, said, _ = talk
    wave, half = Path("talk.wav").read_bytes(), len(samples) // 2
    wide = io.BytesIO()
    soundfile.write(wide, np.c_[0 * samples, samples], RATE, "PCM_24", format="WAVEX")
    soundfile.write(flac := io.BytesIO(), samples, RATE, format="FLAC")
    padded = (samples.astype("<i4") << 8).tobytes()  # As from arecord -f S24_LE.
    forms = {
        "flac": flac.getvalue(),
        "padded": wave[:32] + struct.pack("<HH", 4, 24) + b"data\0\0\0\x80" + padded,
        "bare": samples.tobytes(),
        "endless": wave[:40] + b"\0\0\0\x80" + wave[44:],
        "understated": wave[:40] + b"\x10\0\0\0" + wave[44:],
        "tagged": wave + b"LIST\4\0\0\0INFO",
        "joined": b"".join(
            encode_wave(Audio(part[:, None], RATE)) for part in (samples[:half], samples[half:])
        ),
        "wide": wide.getvalue(),
    }
    expected = shell("spkadapt listen system < talk.wav").out
    assert wer(said, map(str.split, expected.splitlines())) < MOST_WER
    for name, data in forms.items():
        Path(name).write_bytes(data)
        outcome = shell(f"cat {name} | spkadapt listen system")
        assert outcome.status == 0 and outcome.out == expected and "warning" not in outcome.err, name
    np.testing.assert_array_equal(read_audio("padded").channel(0), samples)


def test_wrong_streams_and_files_are_refused_at_once(talk):
    soundfile.write("talk.flac", talk[0], RATE)
    for line, cause in (
        ("< <(head -c 30 talk.flac)", "cannot be read as audio"),
        ("--track=1 < talk.wav", "only track 0"),
        ("--channel=1 < talk.wav", "no channel 1"),
        ("< /dev/null", "no audio"),
        ("< <(head -c 30 talk.wav)", "cut short"),
        ("--save-profiles=talk.flac < talk.wav", "holds no profiles"),
        ("--save-profiles=nowhere/me < talk.wav", "cannot save"),
    ):
        outcome = shell(f"spkadapt listen system {line}")
        assert outcome.status == 1 and cause in outcome.err and not outcome.out, outcome.err


def test_ctrl_c_ends_the_utterance_and_saves_the_voice(talk):
    samples, _, spans = talk
    spk("enrol --speaker=other system talk.wav me")
    words = [*PROGRAM, "listen", "--format=json", "--speaker=ann", "--save-profiles=me", "system"]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdin.write(samples[: round((spans[2][1] - 1) * RATE)].tobytes())
        process.stdin.flush()
        lines = map(json.loads, process.stdout)
        earlier = list(itertools.takewhile(lambda line: line["reached"] < spans[2][0] + 0.5, lines))
        process.send_signal(signal.SIGINT)
        *_, last = lines
        assert process.wait() == 0
    assert (
        sum(line["final"] for line in earlier) == 2
        and last["final"]
        and last["words"][0]["start"] > spans[2][0]
    )
    assert list(read_profiles("me")) == ["ann", "other"]
    outcome = shell("spkadapt listen --profiles=me system < talk.wav")
    assert outcome.status == 1 and "--speaker" in outcome.err


def test_a_stall_ends_the_utterance_and_listening_goes_on(talk):
    samples, _, spans = talk
    cut = round((spans[0][1] - 0.9) * RATE)
    whole = run(Listener("system"), [samples])
    listener = Listener("system")
    assert listener.feed(samples[:cut]) == listener.wait(0.6) == []
    results = listener.wait(3) + listener.wait(4) + run(listener, [samples[cut:]])
    assert_same_words(results, whole)
    assert results[-1].timed[0].start == pytest.approx(whole[-1].timed[0].start, abs=0.03)
    with subprocess.Popen(
        [*PROGRAM, "listen", "system"], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as process:
        process.stdin.write(samples[:cut].tobytes())
        process.stdin.flush()
        assert process.stdout.readline().decode().split() == whole[0].words


def test_level_does_not_matter(talk):
    loud, quiet = (run(Listener("system"), [talk[0] / 32768 * gain]) for gain in (1, 1e-4))
    assert_same_words(quiet, loud)
    assert len(quiet) == len(talk[1])


def test_a_quiet_voice_after_a_loud_one_is_kept_whole(talk):
    samples, said, spans = talk
    gains = np.where(np.arange(len(samples)) < spans[0][1] * RATE, 1, 0.03)
    results = run(Listener("system"), [samples * gains / 32768])
    assert len(results) == len(said) and wer(said, [one.words for one in results]) < MOST_WER


def test_a_system_is_warmed_up_once(studio, monkeypatch):
    monkeypatch.setattr(LiveChannel, "warm_up", warm_up := Mock())
    system = spkadapt.System("system")
    Listener(system), Listener(system, rate=44100, channels=2)
    assert warm_up.call_count == 1


def test_a_track_of_a_container_is_chosen(talk):
    with av.open("two.mka", "w", "matroska") as file:
        tracks = [file.add_stream("flac", RATE, layout="mono") for _ in range(2)]
        for track, samples in zip(tracks, (0 * talk[0], talk[0])):
            frame = av.AudioFrame.from_ndarray(samples[None], "s16", "mono")
            frame.sample_rate, frame.pts = RATE, 0
            file.mux([*track.encode(frame), *track.encode(None)])
    for line in (
        "spkadapt listen --track=1 system < two.mka",
        "cat two.mka | spkadapt listen --track=1 system",
    ):
        outcome = shell(line)
        assert outcome.status == 0 and wer(talk[1], map(str.split, outcome.out.splitlines())) < MOST_WER


def test_a_terminal_shows_words_early_and_only_phrases_are_taken(talk):
    _, said, _ = talk
    Path("phrases").write_text(" ".join(said[1]) + "\n")
    master, terminal = pty.openpty()
    with open("talk.wav") as audio:
        subprocess.run(
            [*PROGRAM, "listen", "--phrases=phrases", "system"], stdin=audio, stdout=terminal, check=True
        )
    shown = os.read(master, 1 << 16).decode()
    os.close(master), os.close(terminal)
    lines = [line.rpartition("\x1b[K")[2] for line in shown.split("\r\n")]
    assert list(filter(None, lines)) == [" ".join(said[1])] and shown.count("\x1b[K") > 2
