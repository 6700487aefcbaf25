import re
from pathlib import Path

import numpy as np
import pytest
from commands import refusal, spk, table
from systems import aligned_likelihood

from spkadapt.cli.framework import catalogue

FRAMES = "--spk2utt=ark:data/spk2utt final.mdl ark:feats.ark ark:post.ark"
BASES = {
    "nmf": "nmf",
    "eigenvoice": "eigenvoice",
    "kev": "references",
    "ekev": "references",
    "rsw": "references",
}


def example(name):
    return spk(catalogue.load(name).example.removeprefix("spkadapt"))


def likelihood(options="", model="final.mdl"):
    outcome = spk(
        f"gmm-acc-stats-ali {options} --utt2spk=data/utt2spk {model} ark:feats.ark ark:ali.ark x.acc"
    )
    return float(re.search(r"log-likelihood (\S+)", outcome.err)[1])


@pytest.fixture
def bases(workspace):
    for name in (
        "acc-speaker-stats",
        "nmf-train",
        "eigenvoice-train",
        "kev-train",
        "mllr-train",
        "basis-fmllr-train",
    ):
        example(name)


@pytest.mark.parametrize("name", [*BASES, "mllr", "map"])
def test_each_estimators_example_gives_a_table_that_raises_the_likelihood(bases, name):
    assert re.search(r"done \d+ \w+, skipped 0; \d+ frames, gain", example(f"{name}-est").err)
    basis = f"{BASES[name]}.basis," if name in BASES else ""
    options = f"--adapt={name},{basis}ark:{name}.ark"
    if name == "kev":
        spk("gmm-compute-likes final.mdl ark:feats.ark ark:plain.ark")
        spk(f"gmm-compute-likes {options} --utt2spk=data/utt2spk final.mdl ark:feats.ark ark:adapted.ark")
        best = [
            sum(x.max(axis=1).sum() for x in table(file).values()) for file in ("plain.ark", "adapted.ark")
        ]
        assert best[1] > best[0]
        assert "use a method that moves means" in refusal(f"apply-adaptation {options} final.mdl ann ann.mdl")
    else:
        assert likelihood(options) > likelihood()


def test_tables_stack_and_the_written_model_scores_alike(bases):
    spk(f"gmm-est-fmllr --fmllr-update-type=diag --fmllr-min-count=20 {FRAMES} ark:diag.ark")
    options = "--adapt=fmllr,ark:diag.ark"
    for name, basis in (("mllr", "--tree=regression-tree.basis"), ("map", "")):
        spk(f"acc-speaker-stats {options} {FRAMES} ark:stats.ark")
        spk(f"{name}-est {basis} {options} final.mdl ark:stats.ark ark:{name}.ark")
        before, options = (
            likelihood(options),
            f"{options} --adapt={name},{'regression-tree.basis,' * bool(basis)}ark:{name}.ark",
        )
        assert likelihood(options) > before
    spk(f"apply-adaptation {options} final.mdl ann ann.mdl")
    spk(f"gmm-compute-likes {options} --utt2spk=data/utt2spk final.mdl ark:feats.ark ark:adapted.ark")
    spk("gmm-compute-likes ann.mdl ark:feats.ark ark:plain.ark")
    jacobian = np.log(table("diag.ark")["ann"].diagonal()).sum()
    np.testing.assert_allclose(
        table("plain.ark")["ann-1"], table("adapted.ark")["ann-1"] + jacobian, atol=0.01
    )


def test_transforms_by_utterance_back_off_and_say_so(bases):
    outcome = spk("gmm-est-fmllr --back-off=true final.mdl ark:feats.ark ark:post.ark ark:own.ark")
    assert len(table("own.ark")) == 4 and "backed off" in outcome.err
    example("basis-fmllr-est")
    spk("transform-feats --utt2spk=data/utt2spk ark:basis-fmllr.ark ark:feats.ark ark:moved.ark")
    assert table("moved.ark").keys() == table("feats.ark").keys()


def test_wrong_tables_and_bases_are_refused(bases):
    example("nmf-est")
    assert "needs its basis" in refusal("apply-adaptation --adapt=nmf,ark:nmf.ark final.mdl ann x.mdl")
    assert "expected spkadapt's 'latent-weights', found 'eigenvoices'" in refusal(
        "nmf-est final.mdl eigenvoice.basis ark:stats.ark ark:x.ark"
    )
    assert "coefficients" in refusal(
        "apply-adaptation --adapt=eigenvoice,eigenvoice.basis,ark:nmf.ark final.mdl ann x.mdl"
    )
    assert "feats.ark" in refusal("nmf-est final.mdl nmf.basis ark:feats.ark ark:x.ark")
    assert not list(Path().glob("x.*"))


@pytest.mark.parametrize(("options", "gain"), [("", 7.71574), ("--fmllr-update-type=diag", 2.25596)])
def test_gmm_est_fmllr_reports_kaldis_gain(kaldi, options, gain):
    tables = "ref/model/final.mdl ark:ref/speaker/feats.ark ark:ref/speaker/post.ark"
    outcome = spk(f"gmm-est-fmllr {options} --spk2utt=ark:ref/speaker/spk2utt {tables} ark:ours.ark")
    assert float(re.search(r"3074 frames, gain (\S+)", outcome.err)[1]) == pytest.approx(gain, rel=0.01)


def test_warps_and_adaptively_trained_models_leave_the_system(studio):
    spk("vtln-est system data/test_enrol5 ark,t:spk2warp")
    assert len({line.split()[1] for line in Path("spk2warp").read_text().splitlines()}) > 2
    spk("train-mllr-sat --vtln data/test system")
    assert "exists" in refusal("train-vtln data/train system")
    spk("export-model --method=vtln+mllr-sat --kaldi system sat.mdl")
    assert Path("sat.mdl").read_bytes().startswith(b"\0B<TransitionModel>")


@pytest.mark.parametrize("options", ["--num-jobs=2 --run=env --regrow=false", ""])
def test_sat_with_mllr_fits_its_speakers_better_than_mllr_alone(studio, options):
    def fit(method):
        spk(f"enrol --method={method} system few {method}.profiles")
        return aligned_likelihood("system", "few", f"{method}.profiles")

    spk("subset-data-dir --shard=1/3 data/train few")
    spk(f"train-mllr-sat --num-iters=2 {options} few system")
    assert fit("mllr-sat+mllr") > fit("mllr") + 0.3
