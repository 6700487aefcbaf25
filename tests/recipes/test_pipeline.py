"""recipes/pipeline/run.sh, on a small synthetic corpus."""

import re
from pathlib import Path

import pytest
from commands import shell, spk, table

from spkadapt import read_data_dir

README = Path(__file__).parents[2] / "README.md"
SMALL = "--train-speakers=16 --train-utterances=5 --test-speakers=6 --test-utterances=8"


@pytest.fixture(autouse=True)
def copied_recipes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    spk("copy-recipes 'my recipes'")


def run_script(corpus=""):
    variables = {"CORPUS": corpus, "SPKADAPT_DATA": "", "EXP": "my exp", "SYNTHESIS": SMALL}
    return shell("'my recipes/pipeline/run.sh'", **variables)


def test_adaptation_gains_on_unseen_speakers():
    outcome = run_script()
    assert outcome.status == 0, outcome.err
    rows = re.findall(r"^(\S+) +%WER (\S+) \[ \d+ / (\d+),", outcome.out, re.MULTILINE)
    wer = {name: float(rate) for name, rate, _ in rows}
    assert list(wer) == ["unadapted", "sat+fmllr", "sat+fmllr+eigenvoice+nmf"]
    assert wer["sat+fmllr"] < wer["unadapted"] < 25
    assert wer["sat+fmllr+eigenvoice+nmf"] < 0.85 * wer["unadapted"]

    test = read_data_dir("my exp/data/test")
    assert {int(words) for _, _, words in rows} == {sum(len(one.words) for one in test.utterances)}
    trained, adapted = table("my exp/train.fmllr").keys(), table("my exp/test.fmllr").keys()
    assert len(trained) == 16 and adapted == test.by_speaker().keys() and not trained & adapted

    (readme_lines,) = re.findall(r"```bash\n(.*?)```", README.read_text(), re.DOTALL)
    by_hand = shell(f"set -e\ncd 'my exp'\n{readme_lines}")
    assert by_hand.status == 0, by_hand.err
    assert float(re.search(r"%WER (\S+)", by_hand.out)[1]) < wer["unadapted"]


def test_a_wrong_corpus_stops_the_script():
    outcome = run_script("nowhere")
    assert outcome.status == 1 and outcome.err.count("error") == 1 and "nowhere" in outcome.err
    assert not Path("my exp/data").exists()


@pytest.mark.slow
def test_a_second_run_in_the_same_folder_gives_the_same():
    first, second = run_script(), run_script()
    assert second.status == 0 and "%WER" in second.out and second.out == first.out, second.err
