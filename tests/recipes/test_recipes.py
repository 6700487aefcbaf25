"""The recipes end to end, on miniature synthetic corpora."""

import re
import shutil
import sys
from pathlib import Path

import pocketsphinx_stand_in
import pytest
import soundfile
from commands import shell
from encoders import STAND_IN
from making import RECIPES, SMALL, custom, make, results

import spkadapt
from spkadapt import read_data_dir
from spkadapt.corpora.enrolment import SPLIT_SETS
from spkadapt.frontend.encoder import pretrained

MINIATURE = Path(__file__).parents[1] / "miniature.py"


def split_corpus(studio, monkeypatch):
    """Synthetic speech in LibriSpeech's sets. Returns the variables that make a recipe take it."""
    pocketsphinx_stand_in.install(monkeypatch, studio, "data/lexicon.txt", "data/lm.arpa")
    for name in SPLIT_SETS:
        shutil.copytree(Path("data", re.sub("dev|eval", "test", name)), Path("corpus", name))
    return f"CORPUS=corpus SETS=dev MAX_NGRAMS=20 {SMALL}"


def test_custom_runs_from_copied_recipes_and_resumes(studio):
    assert shell("spkadapt copy-recipes recipes").status == 0
    line = f"{custom('PLAN=nmf')} -j2"
    make(line, "recipes")
    before = results("exp/custom")
    assert list(before) == [("si", "0", "test"), ("default", "all", "test"), ("default", "1", "test")]
    assert before["default", "1", "test"] < 50
    assert "spkadapt " not in make(line, "recipes")
    Path("exp/custom/rows/test/1/default/1of1.json").unlink()
    assert [line.split()[1] for line in make(line, "recipes").splitlines() if "spkadapt " in line] == [
        "evaluate",
        "report",
    ]
    assert results("exp/custom") == before


@pytest.mark.parametrize("name", ["an4", "speechocean", "librispeech"])
def test_a_dry_run_names_the_corpus_from_each_source(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    folder = tmp_path / "corpora" / {"speechocean": "speechocean762"}.get(name, name)
    folder.mkdir(parents=True)
    assert f"{name} '{folder}'" in make(f"{name} -n SPKADAPT_DATA={tmp_path}")
    assert f"{name} 'my corpus'" in make(f"{name} -n SPKADAPT_DATA={tmp_path} 'CORPUS=my corpus'")
    assert f"download-corpus {name}" in make(f"{name} -n SPKADAPT_DATA=")


def test_each_stage_adds_its_own_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stages = {
        "data": "prepare-corpus",
        "lang": "prepare-lang",
        "mono": "train-mono",
        "tri": "train-deltas",
        "lda-mllt": "train-lda-mllt",
        "pool": "train-pool",
        "graph": "make-system",
        "system": "learn-bases",
    }
    for count, stage in enumerate(stages, 1):
        plan = make(f"an4 -n CORPUS=an4 {stage}")
        assert re.findall(r"spkadapt (\S+)", plan) == list(stages.values())[:count]


@pytest.mark.parametrize(
    ("row", "options", "chain"),
    [
        ("test/0/pool", "--method=si exp/an4/stages/pool", None),
        ("test/0/mida", "--method=si exp/an4/stages/mida", None),
        ("test/0/sat", "--method=sat exp/an4/system", "sat"),
        ("test/5/map", "--method=map --enrol='exp/an4/data/test_enrol5' exp", "map"),
        ("test/5/map/0.5s2", "--enrol='exp/an4/data/test_enrol5' --seconds=0.5 --draw=2", "map"),
        ("test/all/mllr", "--method=mllr --enrol=all --first-pass=ark:exp/an4/first-pass/test.lat", "mllr"),
        ("test/all/mllr+drop30", "--method=mllr --drop-words=0.3", "mllr"),
        ("test/all/mllr+incremental", "--method=mllr --enrol=incremental", "mllr"),
    ],
)
def test_a_row_added_to_a_copied_recipe_gets_its_commands(tmp_path, monkeypatch, row, options, chain):
    monkeypatch.chdir(tmp_path)
    recipe = Path(shutil.copytree(RECIPES, "recipes"), "an4/Makefile")
    recipe.write_text(recipe.read_text().replace("\ninclude ", f"\nROWS += {row}\ninclude "))
    plan = make(f"an4 -n CORPUS=an4 JOBS=3 exp/an4/rows/{row}/2of3.json", "recipes")
    *earlier, evaluate = (" ".join(line.split()) for line in plan.replace("\\\n", "").splitlines())
    name, enrol, method = row.split("/")[:3]
    assert f"--equivalent=O=OH --label={method},{enrol},{name} --shard=2/3" in evaluate
    assert options in evaluate
    assert any("learn-bases" in line and f"--method={chain} " in line for line in earlier) == bool(chain)


def write_noises(rng):
    Path("noises").mkdir()
    for name in ("babble", "rain", "restaurant", "street", "train", "wind"):
        soundfile.write(f"noises/{name}.flac", rng.normal(0, 0.1, 64000), 16000)


@pytest.mark.slow
def test_librispeech(studio, monkeypatch):
    make(f"librispeech {split_corpus(studio, monkeypatch)}")
    rates = results("exp/librispeech")
    rows = [row[:2] for row in rates]
    assert rows[:4] == [("si", "0"), ("default", "1"), ("default", "5"), ("default", "all")]
    assert {("sat", "0"), ("sat+nmf", "1")} <= set(rows)
    assert rates["default", "5", "dev"] < rates["si", "0", "dev"] < 60


@pytest.mark.slow
def test_papers_compares_each_pair_on_each_set_and_on_both(studio, monkeypatch):
    variables = split_corpus(studio, monkeypatch)
    make(f"papers {variables} 'SETS=dev eval'")
    rates = results("exp/papers")
    lines = [line.split("\t") for line in Path("exp/papers/comparisons.tsv").read_text().splitlines()[1:]]
    assert {name for before, after, name, *_ in lines if (before, after) == ("0/sat", "1/sat+nmf")} == {
        "dev",
        "eval",
        "both",
        "both_early",
        "both_late",
    }
    for before, after, name, *figures in lines:
        expected = [rates[*reversed(row.split("/")), name] for row in (before, after)]
        assert list(map(float, figures[:2])) == expected
    assert rates["sat+eigenvoice+nmf", "1", "dev"] < rates["sat", "0", "dev"] < 60


@pytest.mark.slow
def test_librispeech_noisy(studio, monkeypatch, rng):
    variables = split_corpus(studio, monkeypatch).replace("SETS=dev", "")
    write_noises(rng)
    small = " ".join(f"MULTI_{stage}_OPTIONS='$({stage}_OPTIONS)'" for stage in ("TRI", "LDA", "POOL"))
    weights = "WEIGHT_OPTIONS='--num-clusters=8 --num-iters=1' NETWORK_OPTIONS='--hidden=16 --num-iters=20'"
    task = "NOISE_CORPUS=noises NOISES=rain TUNE=1 TRAINED_ON=5 EXP=exp"
    make(f"librispeech-noisy {variables} {small} {weights} {task}")
    rates = results("exp")
    assert rates["default", "all", "noisy"] < rates["si", "0", "noisy"] > rates["si", "0", "test"]
    assert "0/multi+power-mean+weights-network" in Path("exp/comparisons.tsv").read_text()


def mixed_corpora(studio, monkeypatch, rng):
    """What the packaged systems are trained on. Returns the variables that name it."""
    variables = split_corpus(studio, monkeypatch)
    shutil.copytree("corpus", "learners", ignore=shutil.ignore_patterns("train"))
    shutil.copytree("data/test_enrol5", "learners/train")
    for name in ("lexicon.txt", "lm.arpa"):
        shutil.copy(f"data/{name}", "learners")
    write_noises(rng)
    return f"{variables} SPEECHOCEAN_CORPUS=learners NOISE_CORPUS=noises"


@pytest.mark.slow
def test_english_trains_on_a_mixture_and_replaces_the_packaged_model(studio, monkeypatch, rng):
    variables = mixed_corpora(studio, monkeypatch, rng)
    Path("packaged").mkdir()
    Path("packaged/README.md").write_text("The model card")
    make(f"english {variables} PACKAGED=packaged")
    sizes = [
        len(read_data_dir(name).utterances)
        for name in ("exp/english/mixture", "data/train", "learners/train")
    ]
    assert sizes[0] == 3 * sizes[1] + sizes[2]
    assert shell("spkadapt transcribe packaged corpus/dev_enrol1").out.count("\n") == 6
    assert Path("packaged/README.md").exists()


@pytest.mark.slow
def test_english_neural_trains_on_distorted_copies_and_resumes(studio, stand_in, monkeypatch, rng):
    variables = mixed_corpora(studio, monkeypatch, rng)
    # Its commands are processes of their own, which know only the published encoders.
    release = pretrained.RELEASES["whisper-tiny"]
    Path("stand_in.py").write_text(
        "from spkadapt.cli.main import main\n"
        "from spkadapt.frontend.encoder.pretrained import RELEASES, Release\n"
        f"RELEASES['whisper-tiny'] = {release!r}\n"
        "raise SystemExit(main())\n"
    )
    Path("exp/an4/train").mkdir(parents=True)
    for name in ("text", "utt2spk", "wav.scp"):
        table = Path("data/test_enrol1", name).read_text()
        Path("exp/an4/train", name).write_text(re.sub(r"(?m)(^| )test(?=\d)", r"\1an", table))
    Path("exp/an4/lexicon.txt").touch()
    line = (
        f"english-neural {variables} EXP=exp AN4_CORPUS=none ALIGNER=system PACKAGED=packaged "
        f"SPKADAPT='{sys.executable} stand_in.py' TUNING_OPTIONS='{STAND_IN} --dim=20 --rank=4 --epochs=1' "
        "MMI_OPTIONS=--num-iters=1"
    )
    assert "train-encoder" in make(line) and "stand_in.py" not in make(line)
    assert next(spkadapt.transcribe("packaged", "corpus/dev_enrol1")).words
    assert {each.method for each in spkadapt.enrol("packaged", "corpus/dev_enrol1").values()} == {
        "encoder-subspace+phone-shift"
    }


@pytest.mark.slow
@pytest.mark.parametrize("training", ["si284", "si84"])
def test_wsj_on_a_miniature(tmp_path, monkeypatch, training):
    monkeypatch.chdir(tmp_path)
    assert shell(f"{sys.executable} {MINIATURE} wsj discs").status == 0
    fewer = "SETS='dev eval' AMOUNTS=1 TABLE_2=nmf" if training == "si84" else "SETS=eval AMOUNTS='1 100'"
    fewer += " CURVE_SECONDS=0.5"
    make(f"wsj -j2 EXP=exp CORPUS=discs CMUDICT=discs/cmudict.dict TRAINING={training} {fewer} {SMALL}")
    rates = results("exp")
    assert rates["default", "1", "eval"] < rates["si", "0", "eval"] < 60
    assert rates["best", "1", "eval"] < rates["si", "0", "eval"]
    assert ("vtln+sat+nmf+drop30", "all", "eval") in rates


def test_wsj_has_the_papers_system_unless_it_was_trained_on_cepstra(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    line = "wsj -n EXP=exp CORPUS=discs CMUDICT=dict"
    plan = make(line)
    assert (
        re.search(r"train-pool .* \S*exp/bands-mida ", plan) and "--label=vtln+sat-paper+nmf,1,eval" in plan
    )
    assert re.search(r"--context=deltas --dim=39 --criterion=mida .*exp/bands ", plan)
    assert re.search(r"train-pool .* \S*exp/lda-mllt exp/best-pool", plan) and "--label=best,100,eval" in plan
    assert "bands" not in make(f"{line} PAPERS_FRONT_END=")
    Path("exp/pool").mkdir(parents=True)
    assert "bands" not in make(line)
