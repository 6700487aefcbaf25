"""Rescoring in a system directory, and packed systems, with the demo's words in PocketSphinx's place."""

import contextlib
import os
import pty
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pocketsphinx_stand_in
import pytest
from commands import PROGRAM, refusal, spk, table

from spkadapt import System, count_errors, read_data_dir, read_profiles
from spkadapt.corpora.ngram import kneser_ney, write_arpa
from spkadapt.io.fst.lattice import LATTICE
from spkadapt.search.paths import arc_costs, lattice_best_path
from spkadapt.system.directory import packed

SPEAKER = "data/test_enrol5"


@pytest.fixture
def english(studio, monkeypatch):
    """The demo's system as the packaged one. Returns the folder of the dictionary and the trigram."""
    data = pocketsphinx_stand_in.install(monkeypatch, studio, "data/lexicon.txt", "data/lm.arpa")
    monkeypatch.setattr(packed, "PACKAGED", studio / "packaged")
    spk("pack-system --max-ngrams=20 system data/lexicon.txt packaged/english")
    return data


def words(line):
    return {key: rest for key, *rest in map(str.split, spk(line).out.splitlines())}


def cached(kind):
    return sorted(Path("cache").glob(f"english-{kind}-*/contents"))


def test_the_whole_model_decides_words_times_lattices_and_self_adaptation(studio):
    """The whole model has one word of the first utterance wrong, and forbids the right one in its place."""
    first = read_data_dir("data/train").utterances[0]  # Which the unadapted model gets right.
    vocabulary = [line.split()[0] for line in Path("data/lexicon.txt").read_text().splitlines()]
    others = read_data_dir("data/train").transcripts().values()
    write_arpa("lm.arpa", kneser_ney([*others, first.words], vocabulary, 3))
    lines = [line.split("\t") for line in Path("lm.arpa").read_text().splitlines()]
    forbidden = " ".join(first.words[2:5])
    Path("lm.arpa").write_text(
        "".join("\t".join(["-40", x[1]] if x[1:2] == [forbidden] else x) + "\n" for x in lines)
    )
    search = "--max-ngrams=60 --lattice-beam=25 --beam=30"
    spk(f"make-system {search} --rescore=true system lm.arpa rescored")
    spk(f"make-system {search} rescored lm.arpa pruned")
    assert forbidden in " ".join(*words(f"transcribe pruned {first.audio}").values())
    (spoken,) = words(f"transcribe rescored {first.audio}").values()
    assert len(spoken) >= 6 and forbidden not in " ".join(spoken)
    timed = spk(f"transcribe --format=ctm --lattices=ark:lat rescored {first.audio}").out.splitlines()
    assert [line.split()[4] for line in timed] == spoken
    (lattice,) = table("lat", LATTICE).values()
    best = lattice_best_path(lattice, arc_costs(lattice, System("rescored").settings.search.acoustic_scale))
    assert System("rescored").lang.words.spell(best.words.tolist()) == spoken
    profiles = []
    for name, flag in (("rescored", f"--text='{' '.join(spoken)}'"), ("rescored", ""), ("pruned", "")):
        spk(f"enrol --speaker=me --lattice-posteriors=false {flag} {name} {first.audio} me")
        profiles.append(np.hstack(read_profiles("me")["me"].parameters))
    assert np.abs(profiles[1] - profiles[0]).sum() < 0.5 * np.abs(profiles[2] - profiles[0]).sum()
    assert "--rescore needs --max-ngrams" in refusal("make-system --rescore=true system lm.arpa out")


def test_english_is_built_once_and_recognises_as_its_source_does(english):
    outcome = spk(f"transcribe english {SPEAKER}")
    assert "building the graph" in outcome.err
    again = spk(f"transcribe english {SPEAKER}")
    assert again.out == outcome.out and "building" not in again.err
    assert count_errors(words(f"transcribe system {SPEAKER}"), words(f"transcribe english {SPEAKER}")).wer < 4
    assert System.load("english").directory == cached("system")[0].absolute()
    sizes = [Path(name, "final.mdl").stat().st_size for name in ("packaged/english", "system")]
    assert sizes[0] < 0.6 * sizes[1] and not Path("packaged/english/bases/nmf").exists()


def test_enrolling_with_text_needs_no_graph_and_helps(english):
    spk("enrol english data/test_enrol5 profiles")
    assert cached("system") and not cached("graph")
    said = read_data_dir("data/test").transcripts()
    before, after = (words(f"transcribe {flag} english data/test") for flag in ("", "--profiles=profiles"))
    assert count_errors(said, after).wer < 0.7 * count_errors(said, before).wer


def test_a_wrong_transcript_is_noticed(english):
    first = read_data_dir(SPEAKER).utterances[0]
    text = " ".join(["GOLD", "SHEEP"] * 4)
    assert "so it is decoded instead" in spk(f"enrol --text='{text}' english {first.audio} profiles").err


def test_new_data_or_a_new_model_is_rebuilt(english):
    spk(f"transcribe english {SPEAKER}")
    with open(english / "en-us.lm.bin", "a") as file:
        file.write("\n")
    spk(f"transcribe english {SPEAKER}")
    assert (len(cached("system")), len(cached("graph"))) == (1, 2)
    with open(english / "cmudict-en-us.dict", "a") as file:
        file.write("A " + Path("data/lexicon.txt").read_text().split(maxsplit=1)[1].splitlines()[0] + "\n")
    assert System("english").lang.find_word("A") and len(cached("system")) == 2
    spk("configure-system --beam=9 system")
    System("system").settings.write(Path("packaged/english/system.json"))
    assert System("english").settings.search.beam == 9


@pytest.mark.parametrize("name", ["graph", "rescoring"])
def test_a_damaged_cache_is_built_again(english, name):
    expected, path = words(f"transcribe english {SPEAKER}"), cached("graph")[0] / name
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 0x40
    path.write_bytes(data)
    assert "the cache is damaged" in spk(f"transcribe english {SPEAKER}").err
    assert words(f"transcribe english {SPEAKER}") == expected


def test_a_folder_of_the_name_wins(english):
    Path("english").mkdir()
    assert "hides the packaged system" in refusal(f"transcribe english {SPEAKER}")
    shutil.copytree("system", "english", dirs_exist_ok=True)
    assert System.load("english").directory == Path("english") and not Path("cache").exists()


def test_without_the_dictionary_the_error_says_how_to_install_it(english, monkeypatch):
    (english / "cmudict-en-us.dict").unlink()
    monkeypatch.setitem(sys.modules, "pocketsphinx", None)
    message = refusal("transcribe english a.wav")
    assert "lacks cmudict-en-us.dict" in message and "pip install '.[english]'" in message


def test_only_a_copy_can_be_changed(english):
    for line in ("configure-system --beam=9 english", "learn-bases --method=nmf data/train english"):
        assert "copy-system english" in refusal(line)
    assert "copy-system english" in refusal(f"enrol --method=nmf english {SPEAKER} profiles")
    spk(f"enrol english {SPEAKER} profiles")
    spk("copy-system english mine")
    expected = words("transcribe --profiles=profiles english data/test")
    shutil.rmtree("cache")
    assert words("transcribe --profiles=profiles mine data/test") == expected
    assert System("mine").search_graph.rescoring and not Path("cache").exists()
    spk("configure-system --beam=9 mine")


def test_a_packed_lexicon_keeps_what_training_changed(english):
    word, *phones = Path("data/lexicon.txt").read_text().splitlines()[0].split()
    lexicon = Path("data/lexicon.txt").read_text() + f"{word} {' '.join(phones[::-1] * 2)}\n"
    Path("lexicon.txt").write_text(lexicon)
    spk("prepare-lang lexicon.txt more")
    spk("make-system --lang=more system data/lm.arpa wider")
    assert "pauses follow 0." in spk("train-lexicon data/test wider lexiconp.txt").err
    spk("pack-system wider lexiconp.txt packed")
    kept = [line.split() for line in Path("packed/lexicon.txt").read_text().splitlines()]
    shares = {tuple(fields[2:]): float(fields[1]) for fields in kept if fields[0] == word}
    said = sum(spoken.count(word) for spoken in read_data_dir("data/test").transcripts().values())
    assert said and shares == {tuple(phones): 1, tuple(phones[::-1] * 2): pytest.approx(1 / (said + 1), 0.01)}
    lang = System("packed").lang
    assert len(lang.lexicon.pronunciations(lang.find_word(word), lang.optional_silence)) == 2
    Path("fewer.txt").write_text("".join(lexicon.splitlines(keepends=True)[1:-1]))
    assert "lacks some of its words" in refusal("pack-system system fewer.txt packed")


def test_a_terminal_shows_the_build(english):
    controller, terminal = pty.openpty()

    def take_terminal():
        os.login_tty(terminal)

    line = [*PROGRAM, "transcribe", "packaged/english", SPEAKER]
    shown = b""
    with subprocess.Popen(line, preexec_fn=take_terminal, env=os.environ | {"TERM": "xterm"}) as process:
        os.close(terminal)
        with contextlib.suppress(OSError):
            while block := os.read(controller, 4096):
                shown += block
    os.close(controller)
    assert process.returncode == 0 and b"0/5" in shown and b"4/5" in shown
