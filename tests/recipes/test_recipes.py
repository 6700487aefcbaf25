"""The recipes end to end, on miniature synthetic corpora."""

import sys
from pathlib import Path

import pytest
from commands import shell
from making import SMALL, custom, make, results

MINIATURE = Path(__file__).parents[1] / "miniature.py"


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


@pytest.mark.parametrize("name", ["an4", "speechocean"])
def test_a_dry_run_names_the_corpus_from_each_source(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    folder = tmp_path / "corpora" / {"an4": "an4", "speechocean": "speechocean762"}[name]
    folder.mkdir(parents=True)
    assert f"{name} '{folder}'" in make(f"{name} -n SPKADAPT_DATA={tmp_path}")
    assert f"{name} 'my corpus'" in make(f"{name} -n SPKADAPT_DATA={tmp_path} 'CORPUS=my corpus'")
    assert f"download-corpus {name}" in make(f"{name} -n SPKADAPT_DATA=")


@pytest.mark.slow
@pytest.mark.parametrize("training", ["si284", "si84"])
def test_wsj_on_a_miniature(tmp_path, monkeypatch, training):
    monkeypatch.chdir(tmp_path)
    assert shell(f"{sys.executable} {MINIATURE} wsj discs").status == 0
    fewer = "SETS='dev eval' AMOUNTS=1 TABLE_2=nmf" if training == "si84" else "SETS=eval AMOUNTS='1 100'"
    make(f"wsj -j2 EXP=exp CORPUS=discs CMUDICT=discs/cmudict.dict TRAINING={training} {fewer} {SMALL}")
    rates = results("exp")
    assert rates["default", "1", "eval"] < rates["si", "0", "eval"] < 60
    assert ("vtln+sat+nmf+drop30", "all", "eval") in rates
