"""Timed transcripts from the command line and from Python."""

import json
from pathlib import Path

import pytest
from commands import refusal, spk
from readings import join, sentences

import spkadapt
from spkadapt.io.data.transcript_files import read_transcript


def test_json_and_subtitles_hold_what_the_ctm_does(studio):
    read = sentences()
    spans = join("talk.wav", [read[0], 3, read[1]])
    ctm = [line.split() for line in spk("transcribe --format=ctm system talk.wav").out.splitlines()]
    document = json.loads(spk("transcribe --format=json system talk.wav").out)
    (utterance,) = document["utterances"]
    assert document["version"] == 1 and utterance["text"].split() == [row[4] for row in ctm]
    for word, row in zip(utterance["words"], ctm, strict=True):
        numbers = word["start"], word["end"] - word["start"], word["confidence"]
        assert numbers == pytest.approx([float(row[column]) for column in (2, 3, 5)], abs=0.006)
    for name in ("srt", "vtt"):
        Path("cues").write_text(text := spk(f"transcribe --format={name} system talk.wav").out)
        assert read_transcript("cues") == utterance["text"].split() and text.count("-->") == len(spans)


def test_several_recordings(studio):
    first, second = sentences()[:2]
    files = f"system {first.audio} {second.audio}"
    document = json.loads(spk(f"transcribe --format=json {files}").out)
    assert [utterance["key"] for utterance in document["utterances"]] == [first.key, second.key]
    assert "--output-dir" in refusal(f"transcribe --format=srt {files}")
    assert not spk(f"transcribe --format=vtt --output-dir=cues {files}").out
    for utterance in document["utterances"]:
        assert read_transcript(f"cues/{utterance['key']}.vtt") == utterance["text"].split()


def test_python_takes_paths_and_gives_what_the_commands_do(studio):
    first, second = sentences()[:2]
    profiles = spkadapt.enrol("system", Path(first.audio), text=" ".join(first.words), speaker="me")
    spkadapt.write_profiles("me.profiles", profiles)
    expected = spk(f"transcribe --profiles=me.profiles --format=srt system {second.audio}").out
    for given in (profiles, "me.profiles"):
        spkadapt.write_results("out.srt", spkadapt.transcribe("system", [second.audio], given, times=True))
        assert Path("out.srt").read_text() == expected
    with pytest.raises(spkadapt.InputError, match="times=True"):
        spkadapt.write_results("out.srt", spkadapt.transcribe("system", second.audio))
    with pytest.raises(spkadapt.InputError, match="give the format"):
        spkadapt.write_results("out.doc", [])
