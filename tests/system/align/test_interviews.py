"""Aligning recordings whose transcripts have times and speakers, and folders of them."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from commands import attempt, refusal, spk
from praatio import textgrid
from readings import RATE, join, sentences, typed

import spkadapt
from spkadapt.evaluate.subtitles import format_srt, format_vtt
from spkadapt.evaluate.timed import Timed, format_textgrid
from spkadapt.io.audio.recording import Audio, encode_wave, read_audio


def said(utterance, start, end):
    return Timed(" ".join(utterance.words), start, end)


def tiers_of(path):
    grid = textgrid.openTextgrid(str(path), includeEmptyIntervals=False)
    return {name: grid.getTier(name).entries for name in grid.tierNames}


def assert_says(words, turns):
    """The tier has the words of these turns, each inside its own."""
    expected = [(word, turn) for turn in turns for word in turn.text.split()]
    assert [word.label for word in words] == [word for word, _ in expected]
    assert all(
        turn.start <= word.start < word.end <= turn.end + 1e-3 for word, (_, turn) in zip(words, expected)
    )


@pytest.fixture
def interview(studio):
    """Ann and Bob in turn, in talk.wav and talk.TextGrid. Returns each one's turns."""
    read = [sentences(speaker=turn % 2)[turn] for turn in range(4)]
    spans = join("talk.wav", [*read, 0.0123])
    turns = [said(utterance, round(a, 3), round(b, 3)) for utterance, (a, b) in zip(read, spans)]
    tiers = {"Ann Stone": turns[::2], "Bob": turns[1::2]}
    Path("talk.TextGrid").write_text(
        format_textgrid(tiers | {"notes": [Timed("a door", 1, 2)]}, spans[-1][1])
    )
    return tiers


def test_each_speaker_gets_tiers_on_the_time_line_of_the_recording(interview):
    assert "warning" not in spk("align system talk.wav talk.TextGrid out.TextGrid").err
    tiers = tiers_of("out.TextGrid")
    assert list(tiers) == ["Ann Stone - words", "Ann Stone - phones", "Bob - words", "Bob - phones"]
    for speaker, turns in interview.items():
        assert_says(tiers[f"{speaker} - words"], turns)
        assert tiers[f"{speaker} - phones"][-1].end == tiers[f"{speaker} - words"][-1].end
    spk("align system talk.wav out.TextGrid again.TextGrid")
    for name, entries in tiers_of("again.TextGrid").items():
        assert np.abs([a.start - b.start for a, b in zip(entries, tiers[name], strict=True)]).mean() < 0.01
    (document,) = json.loads(spk("align --format=json system talk.wav talk.TextGrid -").out)["utterances"]
    assert [word["speaker"] for word in document["words"][::7]] == 2 * list(interview)
    assert [word["index"] for word in document["words"]] == list(range(28))
    assert "<v Bob>" in spk("align --format=vtt system talk.wav talk.TextGrid -").out
    spk("align --speaker=Bob system talk.wav talk.TextGrid bob.TextGrid")
    assert_says(tiers_of("bob.TextGrid")["words"], interview["Bob"])


def test_a_textgrid_ends_where_its_audio_does(interview):
    Path("all.txt").write_text(" ".join(t.text for pair in zip(*interview.values()) for t in pair))
    for line in (
        "align system talk.wav talk.TextGrid -",
        "align system talk.wav all.txt -",
        "transcribe system talk.wav",
    ):
        Path("out.TextGrid").write_text(spk(line.replace(" ", " --format=textgrid ", 1)).out)
        end = textgrid.openTextgrid("out.TextGrid", False).maxTimestamp
        assert end == pytest.approx(read_audio("talk.wav").seconds, abs=1e-6)


def test_each_speaker_is_aligned_with_their_own_profile(interview, monkeypatch):
    for name, number in (("Ann Stone", 0), ("Bob", 1)):
        spk(f"enrol --speaker='{name}' system {sentences(speaker=number)[4].audio} profiles")
    used, real = [], spkadapt.Profile.adapted
    monkeypatch.setattr(
        spkadapt.Profile, "adapted", lambda self, system: used.append(self) or real(self, system)
    )
    profiles = spkadapt.read_profiles("profiles")
    (alignment,) = spkadapt.align("system", "talk.wav", "talk.TextGrid", profiles)
    assert [id(one) for one in used] == [id(profiles["Ann Stone"]), id(profiles["Bob"])]
    assert len(alignment.words) == 28 and not alignment.doubtful


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_speakers_who_talk_at_once_are_found_on_their_channels(studio, order):
    read = [sentences(speaker=number)[number] for number in (0, 1)]
    sounds = [read_audio(utterance.audio).channel(0) for utterance in read]
    voices = np.stack([np.pad(sound, (0, 4 * RATE - len(sound))) for sound in sounds], axis=1)
    Path("call.wav").write_bytes(encode_wave(Audio((voices + 0.03 * voices[:, ::-1])[:, order], RATE)))
    tiers = {name: [said(utterance, 0, 4)] for name, utterance in zip(("Ann", "Bob"), read)}
    Path("call.TextGrid").write_text(format_textgrid(tiers, 4))
    assert f"Ann is on channel {order[0]}" in spk("align system call.wav call.TextGrid out.TextGrid").err
    for name, utterance in zip(tiers, read):
        (alone,) = spkadapt.align("system", utterance.audio, " ".join(utterance.words))
        starts = [word.start for word in tiers_of("out.TextGrid")[f"{name} - words"]]
        assert starts == pytest.approx([word.start for word in alone.words], abs=0.05)


def test_a_turn_that_fails_spoils_no_other(interview):
    late = Timed("PACK TWO", 100, 101)
    Path("odd.TextGrid").write_text(format_textgrid(interview | {"Cy": [late]}, 101))
    outcome = spk("align --format=json system talk.wav odd.TextGrid -")
    (document,) = json.loads(outcome.out)["utterances"]
    assert len(document["words"]) == 28 and "after the end of its recording" in outcome.err
    assert document["skipped"] == [{"text": "PACK TWO", "time": 100, "speaker": "Cy"}]
    assert "no speaker 'Di'" in refusal("align --speaker=Di system talk.wav talk.TextGrid out.json")


def test_segments_are_joined_for_textgrids_and_on_request(interview):
    turns = {f"u{t.start:05.2f}": (name[:3], t) for name, some in interview.items() for t in some}
    Path("corpus").mkdir()
    Path("corpus/wav.scp").write_text(f"meeting {Path('talk.wav').absolute()}\n")
    for file, field in {
        "segments": "meeting {1.start} {1.end}",
        "text": "{1.text}",
        "utt2spk": "{0}",
    }.items():
        Path("corpus", file).write_text(
            "".join(f"{k} {field.format(*v)}\n" for k, v in sorted(turns.items()))
        )
    spk("align system corpus out")
    assert_says(tiers_of("out/meeting.TextGrid")["Bob - words"], interview["Bob"])
    for key, (_, turn) in turns.items():  # Scripts have always had these.
        assert_says(tiers_of(f"out/{key}.TextGrid")["words"], [Timed(turn.text, 0, turn.end - turn.start)])
    spk("align --join-segments=true system corpus joined")
    assert [path.name for path in Path("joined").glob("*.TextGrid")] == ["meeting.TextGrid"]
    spk("align --format=ctm system corpus out")
    assert sorted(path.stem for path in Path("out").glob("*.ctm")) == sorted(turns)
    assert [len(one.words) for one in spkadapt.align("system", "corpus", join_segments=True)] == [28]
    Path("corpus/utt2spk").unlink()
    spk("align --mirror=true system corpus out")
    assert list(tiers_of("out/talk.TextGrid")) == ["words", "phones"]


@pytest.mark.parametrize("subtitles", [format_srt, format_vtt])
def test_cues_say_which_of_two_readings_is_meant_though_they_lag(studio, subtitles):
    first, second = sentences()[:2]
    spans = join("talk.wav", [first, 2, first, second])
    cues = [said(u, start + 0.6, end + 0.4) for u, (start, end) in zip((first, second), spans[1:])]
    Path("talk.srt").write_text(subtitles(cues))
    (alignment,) = spkadapt.align("system", "talk.wav", "talk.srt")
    assert len(alignment.words) == 14 and spans[1][0] < alignment.words[0].start < cues[0].start


def test_times_that_do_not_fit_are_ignored(studio):
    read = sentences()[:2]
    spans = join("talk.wav", [8, *read])
    Path("talk.srt").write_text(format_srt([said(u, a - 8, b - 8) for u, (a, b) in zip(read, spans)]))
    assert "do not fit the speech" in spk("align system talk.wav talk.srt out.TextGrid").err
    assert_says(tiers_of("out.TextGrid")["words"], [said(u, *span) for u, span in zip(read, spans)])


def test_a_folder_is_mirrored_with_the_most_doubtful_first_in_its_table(studio):
    read, names = sentences(), ["ann/day 1/a", "ann/b", "bob/b", "bob/c.v2"]
    other = next(word for word in sentences(speaker=1)[0].words[3:] if word not in read[1].words)
    texts = [typed(read[:1]), " ".join([*read[1].words[:2], other, *read[1].words[3:]]), typed(read[2:3]), ""]
    for name, utterance, text in zip(names, read, texts):
        Path("in", name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(utterance.audio, f"in/{name}.wav")
        Path(f"in/{name}.lab").write_text(text)
    Path("in/bob/b.lab").unlink()
    Path("in/bob/b.vtt").write_text(format_vtt([said(read[2], 0, 3)]))
    for run in range(2):
        assert attempt("align --mirror=true system in out").status
        results = {str(path.relative_to("out")) for path in Path("out").rglob("*.TextGrid")}
        assert results == {f"{name}.TextGrid" for name in [*names[:3], *["bob/b~new"][:run]]}
        Path("out/bob/b.TextGrid").write_text("corrected")
    with open("out/scores.tsv") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    assert [row["file"] for row in rows[:2]] == ["bob/c.v2", "ann/b.TextGrid"] and len(rows) == 4
    assert "no text" in rows[0]["remark"] and other in rows[1]["remark"] and float(rows[2]["doubt"]) == 0
    assert "--mirror" in refusal("align --mirror=true system in/ann/b.wav in/ann/b.lab out.json")
