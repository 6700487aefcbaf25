"""Kaldi's own scripts, unchanged, on our launchers and an exported system of synthetic speech."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import stock
from commands import refusal, spk

from spkadapt import System, read_data_dir, read_profiles
from spkadapt.io.audio.recording import read_audio
from spkadapt.io.store.container import save
from spkadapt.model.files import read_model
from spkadapt.model.scoring import GmmScorer

SCORING = "--min-lmwt 12 --max-lmwt 12 --word-ins-penalty 0.0"


def recipe(name, shared, programs):
    """A directory with the exported system, two test speakers, and the scripts."""
    folder = Path(name).absolute()
    spk(f"export-kaldi system {folder}")
    (folder / "data").mkdir()
    for part in ("train", "test"):
        spk(f"subset-data-dir --per-speaker=3 data/{part} {folder}/data/{part}")
    with open(folder / "conf/mfcc.conf", "a") as config:
        config.write("--dither=0\n")
    stock.lay_out(folder, shared / "kaldi-scripts", programs, SCORING)
    return folder


def test_the_stock_scripts_run_on_our_launchers(studio, shared):
    spk("link-kaldi bin")
    ours = recipe("ours", shared, studio / "bin")
    assert "job failed" not in stock.run(ours, stock.EVERY_SCRIPT)
    wers = [stock.best_wer(ours / "exp" / name) for name in stock.DECODES]
    assert max(wers) < 40 and wers[-1] <= wers[0]
    said = [word for utterance in read_data_dir(ours / "data/train").utterances for word in utterance.words]
    assert [line.split()[4] for line in (ours / "exp_ali/ctm").read_text().splitlines()] == said
    assert len((ours / "exp/decode_fmllr/score_12/test.ctm").read_text().splitlines()) > 20
    if stock.kaldi_path():
        one_word = 101 / sum(map(len, read_data_dir(ours / "data/test").transcripts().values()))
        theirs = recipe("theirs", shared, stock.kaldi_path())
        stock.run(theirs, stock.EVERY_SCRIPT)
        assert wers == pytest.approx(
            [stock.best_wer(theirs / "exp" / name) for name in stock.DECODES], abs=one_word
        )


def test_our_script_stands_in_for_decode_fmllr(studio, shared):
    spk("link-kaldi bin")
    ours = recipe("ours", shared, studio / "bin")
    stock.run(ours, "decode_spkadapt.sh --nj 2 --train-data data/train exp/graph data/test exp/decode")
    decode = ours / "exp/decode"
    assert (decode / "num_jobs").read_text() == "2\n" and (decode / "lat.2.gz").exists()
    assert all("eigenvoice" in profile.method for profile in read_profiles(decode / "profiles.1").values())
    assert stock.best_wer(decode) < 25
    stock.run(ours, "steps/get_ctm.sh --min-lmwt 12 --max-lmwt 12 data/test exp/graph exp/decode")
    assert len((decode / "score_12/test.ctm").read_text().splitlines()) > 20


@pytest.mark.parametrize("method", ["si", "sat"])
def test_an_export_comes_back_with_the_same_scores(studio, method):
    spk(f"learn-bases --method={method} data/train system")
    spk(f"export-kaldi --method={method} system out")
    spk("import-kaldi out/exp out/exp/graph out/exp/graph back")
    before, after = System("system"), System("back")
    audio = read_audio(read_data_dir("data/test").utterances[0].audio)
    start = before.chain(method).start()
    expected = GmmScorer(start.model, exact=True).log_likelihoods(
        start.features(before.acoustics.front_end.features(audio))
    )
    scores = GmmScorer(after.acoustics.model, exact=True).log_likelihoods(
        after.acoustics.front_end.features(audio)
    )
    near = expected > expected.max(axis=1, keepdims=True) - 50
    np.testing.assert_allclose(scores[near], expected[near], atol=0.05)
    assert after.lang.words.ids == before.lang.words.ids and not after.acoustics.model.is_shared
    word, silence = (
        before.lang.words.ids[read_data_dir("data/test").utterances[0].words[0]],
        before.lang.optional_silence,
    )
    assert after.lang.lexicon.pronunciations(word, silence) == before.lang.lexicon.pronunciations(
        word, silence
    )


def test_a_kaldi_sat_experiment_goes_back_whole(studio):
    spk("export-kaldi system out")
    shutil.copy("out/exp/final.mdl", "out/exp/final.alimdl")
    spk("gmm-boost-silence 1 out/exp/final.alimdl out/exp/final.mdl")
    spk("import-kaldi out/exp out/lang out/exp/graph back")
    spk("export-kaldi back again")
    models = [
        read_model(f"{folder}/exp/final.{kind}") for kind in ("mdl", "alimdl") for folder in ("out", "again")
    ]
    assert [np.allclose(one.weights, models[0].weights) for one in models] == [True, True, False, False]


def test_what_kaldi_cannot_compute_is_refused(studio):
    system = System("system")
    front_end = system.acoustics.front_end
    source = replace(front_end.source, bands=replace(front_end.source.bands, power_mean=0.3))
    save("system/front-end", replace(front_end, source=source))
    shutil.rmtree("system/bases")
    assert "--power-mean" in refusal("export-kaldi system out")
    assert "not a launchers directory" in refusal("link-kaldi system")
