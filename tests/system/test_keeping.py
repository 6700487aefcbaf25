"""Reruns of the commands that people use most, their profiles, and systems in other processes."""

import multiprocessing
import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from commands import refusal, spk

import spkadapt
from spkadapt import System, read_data_dir, read_profiles, write_profiles
from spkadapt.system.enrol.profiles import update_profiles


@pytest.fixture
def takes(studio):
    """Two recordings in `takes`, with their transcripts. Returns their utterances."""
    utterances = read_data_dir("data/test").utterances[:2]
    Path("takes").mkdir()
    for name, utterance in zip("ab", utterances):
        shutil.copy(utterance.audio, f"takes/{name}.wav")
        Path(f"takes/{name}.txt").write_text(" ".join(utterance.words))
    return utterances


def names(folder):
    return sorted(path.name for path in Path(folder).glob("[!.]*"))


def test_a_folder_of_recordings_gains_subtitles(takes, monkeypatch):
    monkeypatch.chdir("takes")
    for name in "ab":
        spk(f"transcribe --self-adaptation=none --format=srt --output-dir=. ../system {name}.wav")
    assert names(".") == ["a.srt", "a.txt", "a.wav", "b.srt", "b.txt", "b.wav"]


def test_aligning_again_keeps_a_correction(takes):
    spk("align --method=si system takes out")
    aligned = Path("out/a.TextGrid").read_text()
    Path("out/a.TextGrid").write_text("corrected")
    assert "a~new.TextGrid" in spk("align --method=si system takes out").err
    assert [Path("out", name).read_text() for name in names("out")[:2]] == ["corrected", aligned]


def test_recordings_and_the_system_are_no_outputs(takes):
    assert "recording" in refusal("transcribe --lattices=ark:takes/a.wav system takes/a.wav")
    assert "recording" in refusal("align --format=json system takes/a.wav takes/a.txt takes/b.wav")
    assert "input" in refusal("align --format=json system takes/a.wav takes/a.txt system/HCLG.fst")
    assert "input" in refusal("export-model system system/final.mdl")
    assert "cannot write" in refusal("align system takes/a.wav takes/a.txt absent/a.json")


def test_a_system_is_remade_in_place_with_the_users_notes(studio):
    Path("system/notes").write_text("mine")
    bases = names("system/bases")
    assert "warning" not in spk("make-system system data/lm.arpa system").err
    assert names("system/bases") == bases and Path("system/notes").read_text() == "mine"


def test_profiles_of_another_system_and_better_ones_are_kept(takes):
    spk("enrol --speaker=ann system takes me.profiles")
    ann, system = read_profiles("me.profiles")["ann"], System("system")
    assert update_profiles("me.profiles", {"ann": replace(ann, seconds=0.5)}, system) == {}
    assert read_profiles("me.profiles")["ann"].seconds == ann.seconds
    assert list(update_profiles("me.profiles", {"ann": replace(ann, seconds=99.0)}, system)) == ["ann"]
    assert (
        "replaced its profile of ann, from 99.0 s" in spk("enrol --speaker=ann system takes me.profiles").err
    )
    assert read_profiles("me.profiles")["ann"].seconds == ann.seconds
    copies = {"bob": "me~old.profiles", "eve": "me~old2.profiles"}
    for speaker, copy in copies.items():
        write_profiles("me.profiles", {speaker: replace(ann, system="another")})
        assert copy in spk("enrol --speaker=ann system takes me.profiles").err
    assert all(list(read_profiles(copy)) == [speaker] for speaker, copy in copies.items())


def timed_words(system, audio, profiles):
    return list(spkadapt.transcribe(system, [audio], profiles, times=True))


def test_systems_profiles_and_results_pass_between_processes(takes):
    system = System("system")
    profiles = spkadapt.enrol(system, ["takes/a.wav"])
    word, pronunciation = takes[1].words[0], Path("data/lexicon.txt").read_text().splitlines()
    phones = next(line for line in pronunciation if line.split()[0] == word).split(None, 1)[1]
    Path("extra").write_text(f"zzz {phones}\n")
    phrase = " ".join(["zzz", *takes[1].words[1:]])
    custom = spkadapt.with_language(system, phrases=[phrase], lexicon="extra")
    Path("extra").unlink()
    systems = system, custom, spkadapt.with_language(system, lm="data/lm.arpa")
    calls = [(one, "takes/b.wav", profiles) for one in systems]
    expected = [timed_words(*call)[0].timed for call in calls]
    assert expected[1][0].text.lower() == "zzz" and len(pickle.dumps(system)) < 5000
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert [results[0].timed for results in pool.starmap(timed_words, calls)] == expected
