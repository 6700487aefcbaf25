"""Folders, typed text, shared profiles files and other lexicons, through the commands."""

import shutil
import threading
import time
from dataclasses import replace
from pathlib import Path

import pytest
from commands import refusal, spk

import spkadapt
from spkadapt.evaluate.timed import Timed, format_textgrid
from spkadapt.io.files.text import write_map
from spkadapt.system.enrol import profiles

TRAIN = "train-mono --num-iters=1 --num-gaussians=150"


@pytest.fixture
def takes(studio):
    """Two utterances of one speaker, copied to me/a.wav and me/b.wav."""
    utterances = next(iter(spkadapt.read_data_dir("data/test").by_speaker().values()))[:2]
    Path("me").mkdir()
    for name, utterance in zip("ab", utterances):
        shutil.copy(utterance.audio, f"me/{name}.wav")
    return [" ".join(utterance.words) for utterance in utterances]


def as_typed(sentence):
    first, second, rest = sentence.capitalize().split(" ", 2)
    return f"\u201c{first}-{second}, {rest}.\u201d"


def retyped(name, change):
    """A small data directory whose transcripts are changed."""
    spk(f"subset-data-dir --shard=1/3 data/test {name}")
    texts = spkadapt.read_data_dir(name).transcripts()
    write_map(f"{name}/text", {key: change(" ".join(words)) for key, words in texts.items()})


def same_bytes(first, second):
    return Path(first).read_bytes() == Path(second).read_bytes()


def test_a_folder_is_transcribed_as_its_files_are(takes):
    Path("me/notes.pdf").touch()
    outcome, lines = spk("transcribe system me"), spk("transcribe system me/a.wav me/b.wav").out
    assert outcome.out == lines and "passed over 1 file(s) in me: notes.pdf" in outcome.err
    Path("you").mkdir()
    shutil.move("me/b.wav", "you/a.wav")
    renamed = lines.replace("a ", "me-a ", 1).replace("\nb ", "\nyou-a ")
    assert spk("transcribe system me/a.wav you/a.wav").out == renamed


def test_every_way_to_give_the_words_makes_the_same_profile(takes):
    spk(f"enrol --speaker=me --text='{takes[0]}' --text='{takes[1]}' system me/a.wav me/b.wav plain")
    Path("list.txt").write_text(f"b.wav {as_typed(takes[1])}\na.wav {as_typed(takes[0])}\n", "utf-8")
    spk("enrol --text=list.txt system me listed")
    Path("me/a.TextGrid").write_text(format_textgrid({"words": [Timed(takes[0], 0.1, 2)]}, 3))
    Path("me/b.lab").write_text("".join(f"{n}.0 {n + 1}.0 {w}\n" for n, w in enumerate(takes[1].split())))
    spk("enrol system me beside")
    assert same_bytes("plain", "listed") and same_bytes("plain", "beside")
    spk("make-data-dir me made")
    assert spkadapt.read_data_dir("made").transcripts() == {
        "me-a": takes[0].split(),
        "me-b": takes[1].split(),
    }


def test_typed_text_gives_the_same_model_language_model_and_score(studio):
    for name, change in (("plain", str), ("typed", as_typed)):
        retyped(name, change)
        assert "lexicon" not in spk(f"validate-data-dir --lang=lang {name}").out
        spk(f"make-lm {name}/text data/lexicon.txt {name}/lm.arpa")
        spk(f"{TRAIN} {name} lang {name}/mono")
        spk(f"evaluate --label=si,0,test system {name} {name}/row.json")
    for file in ("lm.arpa", "mono/final.mdl", "row.json"):
        assert same_bytes(f"plain/{file}", f"typed/{file}")


def test_training_reports_unknown_words_and_stops_at_many(studio):
    retyped("few", lambda sentence: f"{sentence} Zebra!")
    assert "(12.5%) are not in the lexicon, most often: Zebra" in spk(f"{TRAIN} few lang mono").err
    retyped("many", lambda sentence: sentence + " zebra" * 7)
    for line in (f"{TRAIN} many lang mono", "learn-bases --method=eigenvoice many system"):
        assert "(50.0%) are not in the lexicon" in (message := refusal(line)) and "--max-unknown" in message
    assert "(50.0%)" in spk(f"{TRAIN} --max-unknown=1 many lang mono").err


def test_a_profiles_file_keeps_its_other_speakers(takes):
    spk("enrol --speaker=ann system me/a.wav all")
    spk("enrol --speaker=bob system me/a.wav all")
    first = spkadapt.read_profiles("all")
    spk("enrol --speaker=bob system me all")
    second = spkadapt.read_profiles("all")
    assert list(second) == ["ann", "bob"]
    assert first["ann"].seconds == second["ann"].seconds < second["bob"].seconds
    assert "--speaker" in refusal("transcribe --profiles=all system me/a.wav")
    spkadapt.write_profiles("all", {"eve": replace(first["ann"], system="another")})
    assert "another system" in spk("enrol --speaker=ann system me/a.wav all").err
    assert list(spkadapt.read_profiles("all")) == ["ann"]


def test_other_files_are_not_overwritten_with_profiles(takes):
    spk("enrol system me whole")
    Path("cut").write_bytes(Path("whole").read_bytes()[:-9])
    for target in ("me/b.wav", "system/front-end", "cut"):
        before = Path(target).read_bytes()
        assert target in refusal(f"enrol system me/a.wav {target}")
        assert Path(target).read_bytes() == before


def test_racing_enrolments_lose_nothing(takes, monkeypatch):
    spk("enrol system me one")
    profile, system, write = (
        spkadapt.read_profiles("one")["me"],
        spkadapt.System("system"),
        profiles.write_profiles,
    )

    def write_slowly(*arguments):
        time.sleep(0.05)
        write(*arguments)

    monkeypatch.setattr(profiles, "write_profiles", write_slowly)
    racers = [
        threading.Thread(target=profiles.update_profiles, args=("all", {n: profile}, system)) for n in "abcd"
    ]
    for racer in racers:
        racer.start()
    for racer in racers:
        racer.join()
    assert list(spkadapt.read_profiles("all")) == list("abcd")


@pytest.fixture
def small(takes):
    """A lang and a language model of one sentence's words, which use only some of the phones."""
    lines = Path("data/lexicon.txt").read_text().splitlines(keepends=True)
    Path("small.txt").write_text("".join(line for line in lines if line.split()[0] in takes[0].split()))
    Path("sentence").write_text(f"a {takes[0]}\n")
    spk("prepare-lang small.txt small")
    spk("make-lm sentence small.txt small.arpa")
    assert not same_bytes("small/phones.txt", "lang/phones.txt")
    return f"a {takes[0]}\n"


def test_a_lexicon_with_some_of_the_phones_makes_a_system(small):
    spk("make-system --lang=small system small.arpa other")
    spk("enrol --text=sentence other me/a.wav profile")
    assert spk("transcribe --profiles=profile other me/a.wav").out == small


def test_mkgraph_matches_phones_by_name_or_refuses(small):
    spk("make-system --lang=small system small.arpa other")
    spk("mkgraph small small.arpa system/tree system/final.mdl in-system.fst")
    Path("exp").mkdir()
    shutil.copy("system/final.mdl", "exp")
    line = "mkgraph {} small.arpa system/tree exp/final.mdl {}.fst"
    assert "--phone-symbol-table" in refusal(line.format("small", "none"))
    spk("prepare-lang --phone-symbol-table=lang/phones.txt small.txt fitted")
    spk(line.format("fitted", "fitted"))
    shutil.copy("lang/phones.txt", "exp")
    spk(line.format("small", "in-experiment"))
    assert all(
        same_bytes("other/HCLG.fst", f"{name}.fst") for name in ("in-system", "fitted", "in-experiment")
    )
    training = (
        "compile-train-graphs --lang=small system/tree system/final.mdl small/L.fst ark:sentence ark:out"
    )
    assert "--phone-symbol-table" in refusal(training)


def test_a_phone_that_the_model_lacks_is_named(small):
    Path("small.txt").write_text(Path("small.txt").read_text() + "LOCH XX\n")
    spk("prepare-lang small.txt small")
    assert "the model knows: XX;" in refusal("make-system --lang=small system small.arpa other")
