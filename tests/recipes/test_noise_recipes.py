"""The noise recipes: their plans, and Aurora4's end to end on a miniature synthetic corpus."""

import re
import sys
from pathlib import Path

import pytest
from commands import shell
from making import SMALL, attempt_make, make, results

from spkadapt.experiment.rows import read_rows

MINIATURE = Path(__file__).parents[1] / "miniature.py"
TINY = (
    f"{SMALL} MULTI_LDA_OPTIONS='$(LDA_OPTIONS)' MULTI_POOL_OPTIONS='$(POOL_OPTIONS)' "
    "WEIGHT_OPTIONS='--num-clusters=8 --num-iters=1' TUCKER_OPTIONS=--num-iters=5 NAT_OPTIONS=--num-iters=1 "
    "NETWORK_OPTIONS='--hidden=16 --num-iters=20 --max-frames=5000' VTS_OPTIONS=--num-gaussians=16"
)


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def mixing(plan):
    return [line for line in plan.replace("\\\n", "").splitlines() if " add-noise " in line]


def test_an4_noisy_keeps_training_and_test_noise_apart():
    plan = make("an4-noisy -n SPKADAPT_DATA=")
    assert "download-corpus an4" in plan and "download-corpus noise" in plan
    for line in mixing(plan):
        half = "train" if line.endswith("noisy/multi") else "test"
        assert set(re.findall(r"/noise/(\w+)/", line)) == {half} and f"data/{half}'" in line
    assert len(mixing(plan)) == 12


def test_no_system_is_trained_twice():
    plan = make("an4-noisy -n CORPUS=an4 NOISE_CORPUS=noises")
    stages = re.findall(r"train-front-end (.*) \S+ \S+\n", plan)
    assert len({" ".join(stage.split()) for stage in stages}) == len(stages) > 10
    assert re.search(r"--label=pheq-rangachari,0,rain .*systems/pheq ", plan)


def test_tuning_touches_no_test_speech_or_noise():
    plan = make("an4-noisy -n TUNE=1 CORPUS=an4 NOISE_CORPUS=noises")
    assert "data/test" not in plan and "noise/test" not in plan and "download-corpus" not in plan
    assert all(("--part=0,0.6" if "train_fit" in line else "--part=0.6,1") in line for line in mixing(plan))


def test_librispeech_noisy_has_the_thesis_tables_and_is_tuned_apart():
    plan = make("librispeech-noisy -n CORPUS=libri NOISE_CORPUS=noises")
    assert len(mixing(plan)) == 8 and "data/eval" in plan and "data/dev" not in plan
    bases = set(re.findall(r"noise-weights-train .* \S+/systems/(\S+) ", plan))
    assert bases == {"multi+power-mean", "multi-thesis"}
    assert re.search(r"train-lda-mllt .*high-snr' \S+multi-thesis/tri", plan)
    for line in re.findall(r"spkadapt .*noisy/multi' .*", plan.replace("\\\n", "")):
        assert ("--align-clean" in line) == ("multi-thesis" in line)
    assert re.search(r"--known-noise=rain \S+type-gaussians (\S+)\n(.*\n)*.*\1 '\S+noisy/rain'", plan)
    assert "--compare=0/multi+power-mean+em,0/multi+power-mean+weights-oracle" in plan
    tuning = make("librispeech-noisy -n TUNE=1 CORPUS=libri NOISE_CORPUS=noises")
    assert "data/eval" not in tuning and "noise/test" not in tuning


def test_only_pairs_that_have_both_rows_are_compared():
    plan = make("an4-noisy -n CORPUS=an4 NOISE_CORPUS=noises 'TABLE=0/si 0/pheq 0/multi+em' CURVES=")
    assert re.findall(r"--compare=(\S+)", plan) == ["0/si,0/pheq"]


def test_each_seed_retrains_its_systems_and_the_report_pools_them():
    plan = make("an4-noisy -n CORPUS=an4 NOISE_CORPUS=noises 'SEEDS=3 4' NOISES=rain seeds")
    for seed in "34":
        stages = re.findall(rf"spkadapt train-(?:mono|deltas|lda-mllt|front-end) (.*/seeds/{seed}/.*)", plan)
        assert len(stages) == 5 and all(f"--seed={seed} " in stage for stage in stages)
        assert f"--label=pheq,0,rain@{seed} " in plan
    assert "--pool=clean=test@3,test@4 --pool=noisy=rain@3,rain@4" in plan


def test_a_new_row_trains_its_system_on_the_data_that_its_name_says():
    plan = make("an4-noisy -n CORPUS=an4 NOISE_CORPUS=noises ROWS=rain/all/multi+ss+sat+fmllr rows")
    front_end, lda, pool, system, sat, evaluate = re.findall(r"spkadapt .*/multi\+ss.*", plan)
    assert "train-front-end" in front_end and "--denoise=ss" in front_end
    assert all("noisy/multi'" in line for line in (front_end, lda, pool, sat)) and "make-system" in system
    assert "--enrol=all exp/an4-noisy/systems/multi+ss 'exp/an4-noisy/noisy/rain'" in evaluate
    assert "pheq-train" not in plan


def test_aurora4_asks_for_its_corpus_and_can_mix_its_own_noise():
    assert "Give CORPUS=" in attempt_make("aurora4 -n").stderr
    plan = make("aurora4 -n CORPUS=discs CMUDICT=dict NOISE_CORPUS=ntt")
    assert len(mixing(plan)) == 2 and "noise-type-train" in plan
    for name, has_bands in ("multi\\+pheq", True), ("multi\\+pheq-cepstra", False):
        stages = re.findall(rf"train-(?:front-end|lda-mllt) (.*) \S+/{name}/\S+\n", plan)
        assert ["fbank" in stages[0], "mida" in stages[1]] == [has_bands] * 2
    assert re.search(r"--label=best,all,test01 \S+ \S+/best ", plan)
    assert len(set(re.findall(r"--label=si,0,(test\d\d)", plan))) == 14
    assert re.search(r"data/test12 \S+data/test08", plan) and re.search(r"data/test05 \S+data/test01", plan)


@pytest.mark.slow
def test_aurora4_on_a_miniature():
    assert shell(f"{sys.executable} {MINIATURE} aurora4 discs").status == 0
    line = f"aurora4 EXP=exp CORPUS=discs CMUDICT=discs/cmudict.dict {TINY}"
    make(f"{line} 'CONDITIONS=01 03 10'")
    rates = results("exp")
    assert rates["si", "0", "test01"] < rates["si", "0", "test03"]
    for method, enrol in (("vts", "0"), ("multi", "0"), ("pheq-thesis-oracle", "0"), ("default", "all")):
        assert rates[method, enrol, "all"] < rates["si", "0", "all"]
    assert ("multi+power-mean+weights-oracle", "0", "test10") in rates
    assert "Before and after pheq" in Path("exp/report.html").read_text()
    baselines = [f"exp/rows/test{number:02d}/0/si/1of1.json" for number in range(1, 15)]
    make(f"{line} {' '.join(baselines)}")
    assert len({len(row.utterances) for row in read_rows(baselines)}) == 1
    assert len(list(Path("exp/noisy").glob("test*/noise.scp"))) == 12
