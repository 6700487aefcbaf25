"""Tuning an encoder, and every kind of job on its features. The encoder is a small random one."""

import re
from pathlib import Path

import numpy as np
import pytest
from commands import refusal, spk, table
from encoders import STAND_IN
from scipy import special

import spkadapt
from spkadapt.io.audio.recording import read_audio
from spkadapt.train.adam import Adam
from spkadapt.train.encoder import cross_entropy
from spkadapt.train.examples import Example, batches

SIZES = "--num-leaves=120 --num-gaussians=300 --num-iters=4"


def test_the_cross_entropy_and_its_gradient(rng):
    scores, pdfs = rng.normal(0, 3, (9, 5)).astype(np.float32), rng.integers(5, size=9)
    loss = cross_entropy(gradient := scores.copy(), pdfs)
    assert loss.entropy == pytest.approx(-special.log_softmax(scores, 1)[np.arange(9), pdfs].sum(), rel=1e-5)
    assert loss.right == (scores.argmax(1) == pdfs).sum()
    np.testing.assert_allclose(gradient, special.softmax(scores, 1) - np.eye(5)[pdfs], atol=1e-6)


def test_adam_finds_the_least_of_a_badly_scaled_bowl():
    adam, point, curvatures = Adam(), np.ones(3, np.float32), np.array([1e-4, 1, 1e4], np.float32)
    for rate in np.linspace(0.05, 0, 200):
        point -= rate * adam.directions({"x": curvatures * point})["x"]
    np.testing.assert_allclose(point, 0, atol=0.01)


def test_batches_are_even_and_lose_no_frame(rng):
    numbers = np.split(np.arange(100_000), np.cumsum(rng.integers(30, 2500, 60)))
    stream = batches((Example(part[:, None], part) for part in numbers), 3, rng)
    taken = [next(stream) for _ in range(10)]
    frames = np.concatenate([example.pdfs for batch in taken for share in batch for example in share])
    np.testing.assert_array_equal(frames, np.arange(len(frames)))
    assert all(np.ptp([sum(map(len, share)) for share in batch]) < 200 for batch in taken)


def test_a_perturbed_example_keeps_its_labels_on_their_sounds(rng):
    pdfs = np.repeat([0, 1, 0], [150, 40, 60])
    example = Example((rng.normal(0, 10, (250, 160)) * (1 + 100 * pdfs[:, None])).astype(np.float32), pdfs)
    for _ in range(8):
        spectrogram, labels = example.perturbed(rng)
        levels = spectrogram.mean(axis=1)
        is_loud = levels > (levels.min() + levels.max()) / 2
        assert np.count_nonzero(is_loud != labels) <= 6 and 30 < labels.sum() < 50


def error_rate(system, options=""):
    lines = (line.split() for line in spk(f"transcribe {options} {system} data/test").out.splitlines())
    references = spkadapt.read_data_dir("data/test").transcripts()
    return spkadapt.count_errors(references, {key: words for key, *words in lines}).wer


def test_the_same_seed_gives_the_same_tuning_on_any_threads(studio, stand_in):
    for threads in (1, 2):
        spk(f"train-encoder {STAND_IN} --epochs=3 --num-threads={threads} data/test_enrol1 system {threads}")
    assert Path("1").read_bytes() == Path("2").read_bytes()


def test_a_tuned_encoder_makes_a_system_that_does_every_job(studio, stand_in):
    tune = f"train-encoder {STAND_IN} --dim=20 --rank=4 --learning-rate=0.004 data/train system tuning"
    before, after = (
        float(re.search(r"entropy (\S+),", spk(f"{tune} --epochs={n}").err)[1]) for n in (0.1, 5)
    )
    assert after < 0.7 * before
    spk(f"train-front-end {SIZES} --tuning=tuning --cmvn=none --delta-order=0 data/train system tandem")
    spk("make-system --acoustic-scale=0.1 tandem data/lm.arpa neural")
    assert (unadapted := error_rate("neural")) < 40

    for name in ("tuning", "neural"):
        spk(f"compute-encoder-feats --tuning={name} scp:data/test_enrol1/wav.scp ark:{name}.ark")
    assert Path("tuning.ark").read_bytes() == Path("neural.ark").read_bytes()
    assert {part.shape[1] for part in table("tuning.ark").values()} == {20}

    spk("learn-bases --method=encoder-subspace+fmllr --method=nmf --learn=nmf.rank=3 data/train neural")
    for chain in ("encoder-subspace", "encoder-subspace+fmllr", "vtln", "nmf"):
        spk(f"enrol --method={chain} neural data/test_enrol5 {chain}")
        assert error_rate("neural", f"--profiles={chain}") < unadapted + 5, chain
    plain, fitted = (
        spk(f"transcribe --format=ctm {option} neural data/test").out
        for option in ("", "--profiles=encoder-subspace")
    )
    assert plain != fitted
    assert error_rate("neural", "--self-adaptation=incremental --method=encoder-subspace") < unadapted + 5
    assert "needs an encoder" in refusal("enrol --method=encoder-subspace system data/test_enrol5 other")
    assert "needs power spectra" in refusal("vts-train data/train neural vts")

    listener = spkadapt.Listener("neural", partials=True, method="encoder-subspace")
    utterance = spkadapt.read_data_dir("data/test").utterances[0]
    *partials, final = (
        listener.feed(read_audio(utterance.audio).channel(0).astype(np.int16)) + listener.finish()
    )
    assert partials and not partials[0].is_final and len(set(final.words) & set(utterance.words)) > 1
    assert listener.profile.method == "encoder-subspace"


def test_an_untuned_encoder_trains_from_a_flat_start(studio, stand_in):
    spk(f"train-mono {STAND_IN} --num-gaussians=200 --num-iters=8 --delta-order=1 data/train lang mono")
    assert spkadapt.System("mono").acoustics.front_end.dim == 80
    spk("make-system --acoustic-scale=0.05 mono data/lm.arpa flat")
    assert error_rate("flat") < 60
    assert "needs power spectra" in refusal(f"train-mono {STAND_IN} --denoise=logmmse data/train lang other")
    assert "no use for an encoder" in refusal(f"train-mono {STAND_IN} --features=mfcc data/train lang other")
