"""Twins and Kaldi's own programs, from KALDI_ROOT, on the same files."""

import os
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import stock
from commands import spk, table

from spkadapt.cli.commands.launchers import twins
from spkadapt.cli.framework import catalogue
from spkadapt.io.audio.recording import Audio, encode_wave
from spkadapt.io.fst.lattice import END, LATTICE
from spkadapt.io.kaldi.codecs import INTEGERS, MATRIX, NUMBER, POSTERIOR, VECTOR
from spkadapt.io.kaldi.gaussian_posteriors import GAUSS_POST

pytestmark = pytest.mark.skipif(not stock.kaldi_path(), reason="KALDI_ROOT names no built Kaldi")
MODEL, FEATS, LATTICES = "ref/model/final.mdl", "ark:ref/speaker/feats.ark", "ark:ref/speaker/lattices.ark"
ZERO, OH = 58, 61  # Ids of two words that tie exactly.
BOUNDARIES, SCALE = "ref/lang/phones/word_boundary.int", "--acoustic-scale=0.0625"


def theirs(line):
    path = os.environ | {"PATH": f"{stock.kaldi_path()}:{os.environ['PATH']}"}
    done = subprocess.run(shlex.split(line), env=path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def both(line):
    """Run ours and Kaldi's, with `@` in the line standing for `a` and `b`. Returns what each printed."""
    return spk(line.replace("@", "a")).out, theirs(line.replace("@", "b"))


def pairs(name, codec):
    ours, kaldis = table(f"a{name}", codec), table(f"b{name}", codec)
    assert list(ours) == list(kaldis) and ours
    return zip(ours.values(), kaldis.values())


def paths(lattice, timed=False):
    """Each path's words, or with `timed` its words and their lengths, with its two costs."""
    ending = [{(): np.zeros(2)} if state == 0 else {} for state in range(lattice.num_states)]
    for source, target, word, graph, acoustic, ids in lattice.rows():
        step = ((word, len(ids) // 4),) * (target != END) if timed else (word,) * bool(word)
        for words, costs in ending[source].items():
            ending[target][words + step] = costs + np.array([graph, acoustic])
    return ending[-1]


def assert_same_paths(name, timed=False):
    for ours, kaldis in pairs(name, LATTICE):
        ours, kaldis = paths(ours, timed), paths(kaldis, timed)
        assert ours.keys() == kaldis.keys()
        np.testing.assert_allclose([ours[words] for words in kaldis], list(kaldis.values()), atol=0.2)


def test_the_launchers_are_the_commands_that_kaldi_has():
    assert twins() == [name for name in catalogue.index() if shutil.which(name, path=stock.kaldi_path())]


@pytest.mark.parametrize(
    "line",
    [
        f"am-info {MODEL}",
        f"gmm-info {MODEL}",
        "tree-info ref/model/tree",
        f"feat-to-len {FEATS}",
        f"feat-to-dim {FEATS} -",
        f"lattice-depth-per-frame {LATTICES} ark,t:-",
        f"ali-to-phones --write-lengths {MODEL} ark:ref/speaker/ali.ark ark,t:-",
        f"lattice-mbr-decode --acoustic-scale=0.01 {LATTICES} ark,t:-",
    ],
)
def test_the_same_text(kaldi, line):
    ours, kaldis = both(line)
    assert ours == kaldis != ""


@pytest.mark.parametrize(
    "line",
    [
        f"lattice-copy --write-compact=false {LATTICES} ark:@",
        f"lattice-copy --write-compact=false {LATTICES} ark,t:@",
        f"lattice-prune {SCALE} --beam=2.5 {LATTICES} ark:@",
        f"lattice-determinize-pruned {SCALE} --beam=20 {LATTICES} ark:@",
        f"gmm-rescore-lattice --old-acoustic-scale=0.5 {MODEL} {LATTICES} {FEATS} ark:@",
    ],
)
def test_the_same_paths(kaldi, line):
    both(line)
    theirs("lattice-copy ark:a ark:a.read")
    theirs("lattice-copy ark:b ark:b.read")
    assert_same_paths(".read")


def test_word_alignment_confidences_and_ctm(kaldi):
    both(f"lattice-align-words {BOUNDARIES} {MODEL} {LATTICES} ark:@")
    assert_same_paths("", timed=True)
    for options in ("", "--decode-mbr=false", "--print-silence"):
        texts = both(f"lattice-to-ctm-conf --acoustic-scale=0.02 --confidence-digits=3 {options} ark:b -")
        ours, kaldis = (np.array([line.split()[2:] for line in text.splitlines()], float) for text in texts)
        ours[ours == OH], kaldis[kaldis == OH] = ZERO, ZERO
        np.testing.assert_allclose(ours, kaldis, atol=0.003)
    both(
        "lattice-mbr-decode --acoustic-scale=0.02 ark:b ark:/dev/null ark:@.risk ark:@.sausage ark,t:@.times"
    )
    assert all(a == pytest.approx(b, abs=1e-3) for a, b in pairs(".risk", NUMBER))
    for ours, kaldis in pairs(".sausage", POSTERIOR):
        np.testing.assert_allclose(ours.weights, kaldis.weights, atol=1e-3)
    times = ([float(x) for x in Path(f"{who}.times").read_text().split() if x[0].isdigit()] for who in "ab")
    np.testing.assert_allclose(*times, atol=0.05)
    theirs(f"lattice-1best {SCALE} ark:b ark:best")
    ours, kaldis = both("nbest-to-ctm --print-silence ark:best -")
    assert ours == kaldis


def test_fmllr_from_posteriors_of_gaussians_and_within_a_basis(kaldi):
    both(f"gmm-boost-silence --boost=2 1:2 {MODEL} @.mdl")
    both(f"gmm-post-to-gpost @.mdl {FEATS} ark:ref/speaker/post.ark ark:@.gpost")
    for ours, kaldis in pairs(".gpost", GAUSS_POST):
        np.testing.assert_allclose(ours.weights, kaldis.weights, atol=2e-3)
    for options in ("--spk2utt=ark:ref/speaker/spk2utt", ""):  # Utterances have too little speech.
        both(f"gmm-est-fmllr-gpost {options} {MODEL} {FEATS} ark:a.gpost ark:@.mat")
        for ours, kaldis in pairs(".mat", MATRIX):
            np.testing.assert_allclose(ours, kaldis, atol=0.02)
    both(f"gmm-basis-fmllr-accs-gpost {MODEL} {FEATS} ark:a.gpost @.acc")
    spk(f"gmm-basis-fmllr-training {MODEL} a.basis b.acc")
    theirs(f"gmm-basis-fmllr-training {MODEL} b.basis a.acc")
    estimate = f"--size-scale=0.02 {MODEL} {{}}.basis {FEATS} ark:ref/speaker/post.ark ark:{{}}.mat"
    theirs(f"gmm-est-basis-fmllr {estimate.format('a', 'b')}")
    for basis, tolerance in (("a", 0.002), ("b", 0.02)):
        spk(f"gmm-est-basis-fmllr {estimate.format(basis, 'a')}")
        for ours, kaldis in pairs(".mat", MATRIX):
            np.testing.assert_allclose(ours, kaldis, atol=tolerance)


@pytest.mark.parametrize("rate", [8000, 22050, 48000])
def test_stereo_at_another_rate(tmp_path, monkeypatch, rng, rate):
    monkeypatch.chdir(tmp_path)
    Path("x.wav").write_bytes(
        encode_wave(Audio(rng.normal(0, [300, 3000], (rate // 2, 2)).astype("f4"), rate))
    )
    Path("wav.scp").write_text("x x.wav\n")
    both("compute-mfcc-feats --dither=0 --allow-downsample --allow-upsample scp:wav.scp ark:@")
    np.testing.assert_allclose(*next(pairs("", MATRIX)), atol=0.05)


def test_careful_alignment_and_each_frames_likelihood(kaldi):
    Path("text").write_text(spk("sym2int -f 2- ref/lang/words.txt ref/speaker/text").out)
    theirs(f"compile-train-graphs ref/model/tree {MODEL} ref/lang/L.fst ark:text ark:graphs")
    options = "--careful --acoustic-scale=0.1 --beam=30 --write-per-frame-acoustic-loglikes=ark:@.likes"
    both(f"gmm-align-compiled {options} {MODEL} ark:graphs {FEATS} ark:@")
    assert all(np.array_equal(*pair) for pair in pairs("", INTEGERS))
    for ours, kaldis in pairs(".likes", VECTOR):
        np.testing.assert_allclose(ours, kaldis, atol=0.01)


def test_ties_in_scoring_fall_the_same_way(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    for name in ("ref", "hyp"):
        lines = (" ".join([f"u{n:03}", *rng.choice(list("abc"), rng.integers(7))]) for n in range(300))
        Path(name).write_text("\n".join(lines) + "\n")
    ours, kaldis = both("align-text ark:ref ark:hyp ark,t:-")
    assert ours.split() == kaldis.split()
    ours, kaldis = both("compute-wer --text ark:ref ark:hyp")
    assert ours.startswith(kaldis)
