"""Each twin, given Kaldi's inputs and options, writes what Kaldi wrote."""

import re
from pathlib import Path

import numpy as np
import pytest
from commands import spk, table, write_table

from spkadapt.io.fst.lattice import LATTICE
from spkadapt.io.kaldi.codecs import INTEGERS, MATRIX, POSTERIOR
from spkadapt.io.kaldi.tables import read_table

pytestmark = pytest.mark.usefixtures("kaldi")
MODEL, FEATS, ALI = "ref/model/final.mdl", "ark:ref/speaker/feats.ark", "ark:ref/speaker/ali.ark"
LATTICES, FIRST = "ark:ref/speaker/lattices.ark", "fcaw-an406"
UTT2SPK = "--utt2spk=ark:ref/speaker/utt2spk"


def assert_close(ours, kaldis, tolerance):
    ours, kaldis = table(ours), table(f"ref/{kaldis}")
    assert kaldis
    for key, matrix in kaldis.items():
        np.testing.assert_allclose(ours[key], matrix, atol=tolerance, rtol=0)


def assert_same_bytes(ours, kaldis):
    assert Path(ours).read_bytes() == Path("ref", kaldis).read_bytes()


def assert_kaldis_words(numbered):
    Path("hyp").write_text(spk(f"int2sym -f 2- ref/lang/words.txt {numbered}").out)
    assert spk("compute-wer --equivalent=O=OH ark:ref/speaker/hyp.txt ark:hyp").out.startswith("%WER 0.00 ")


def per_frame(outcome, what):
    return float(re.search(rf"{what} (\S+) a frame", outcome.err.splitlines()[-1])[1])


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("compute-mfcc-feats --use-energy=false", "mfcc.ark"),
        ("compute-mfcc-feats --use-energy=false --vtln-warp=0.9", "mfcc-warp0.9-first.ark"),
        (f"compute-mfcc-feats --use-energy=false --vtln-map=ark:warps {UTT2SPK}", "mfcc-warp0.9-first.ark"),
        ("compute-fbank-feats --num-threads=2", "fbank-first.ark"),
    ],
)
def test_features(line, expected):
    Path("warps").write_text("fcaw 0.9\n")
    spk(f"{line} --dither=0 scp:ref/speaker/wav.scp ark:out")
    assert_close("out", f"speaker/{expected}", 0.01)


def test_features_by_way_of_spectra():
    spk("compute-power-spectra --dither=0 scp:ref/speaker/wav.scp ark:power")
    spk("spectra-to-mfcc --use-energy=false ark:power ark:mfcc")
    spk("spectra-to-fbank ark:power ark:fbank")
    assert_close("mfcc", "speaker/mfcc.ark", 0.01)
    assert_close("fbank", "speaker/fbank-first.ark", 0.01)


def test_normalisation_deltas_and_projection():
    spk("compute-cmvn-stats --spk2utt=ark:ref/speaker/spk2utt ark:ref/speaker/mfcc.ark ark:cmvn")
    np.testing.assert_allclose(table("cmvn")["fcaw"], table("ref/speaker/cmvn.ark")["fcaw"], rtol=1e-5)
    spk(f"apply-cmvn {UTT2SPK} ark:cmvn ark:ref/speaker/mfcc.ark ark:normal")
    spk("add-deltas ark:normal ark:deltas")
    spk("splice-feats ark:normal ark:spliced")
    spk("transform-feats ref/model/final.mat ark:spliced ark:feats")
    assert_close("deltas", "speaker/deltas-first.ark", 1e-3)
    assert_close("feats", "speaker/feats.ark", 1e-3)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("copy-feats ark:ref/archives/float.ark ark,t:out", "archives/text.ark"),
        ("copy-feats scp:ref/archives/float.scp ark:out", "archives/float.ark"),
        ("copy-feats scp:ref/archives/ranges.scp ark,t:out", "archives/ranges.decoded.txt"),
        ("copy-matrix ref/model/final.mat out", "model/final.mat"),
        (f"copy-int-vector {ALI} ark,t:out", "archives/ali.txt"),
        ("copy-int-vector ark:ref/archives/ali.txt ark:out", "speaker/ali.ark"),
        ("copy-post ark:ref/speaker/post.ark ark,t:out", "archives/post.txt"),
        ("copy-tree ref/model/tree.txt out", "model/tree"),
        ("copy-tree --binary=false ref/model/tree out", "model/tree.txt"),
        (f"ali-to-pdf {MODEL} {ALI} ark,t:out", "speaker/pdf.txt"),
        (f"ali-to-phones --ctm-output {MODEL} {ALI} out", "speaker/phones.ctm"),
    ],
)
def test_same_bytes(line, expected):
    spk(line)
    assert_same_bytes("out", expected)


@pytest.mark.parametrize("method", [2, 3, 5])
def test_compression(method):
    spk(f"copy-feats --compress --compression-method={method} ark:ref/archives/float.ark ark:out")
    assert Path("out").stat().st_size == Path(f"ref/archives/compressed{method}.ark").stat().st_size
    assert_close("out", f"archives/compressed{method}.decoded.ark", 0.01)


def test_htk_files():
    spk("copy-feats-to-htk --output-dir=htk ark:ref/archives/float.ark")
    assert_same_bytes(f"htk/{FIRST}.fea", f"archives/htk/{FIRST}.fea")
    Path("htk.scp").write_text("".join(f"{path.stem} {path}\n" for path in sorted(Path("htk").iterdir())))
    spk("copy-feats --htk-in scp:htk.scp ark:out")
    assert_same_bytes("out", "archives/float.ark")


def test_likelihoods_from_a_text_copy_of_the_model():
    write_table("first", {FIRST: table("ref/speaker/feats.ark")[FIRST]})
    spk(f"gmm-copy --binary=false {MODEL} model.txt")
    spk("gmm-compute-likes model.txt ark:first ark:likes")
    assert_close("likes", "speaker/likes-first.ark", 0.01)


def test_sizes():
    lines = spk(f"gmm-info {MODEL}").out.splitlines()
    assert {"number of pdfs 640", "feature dimension 40", "number of gaussians 9068"} < set(lines)
    assert spk("tree-info ref/model/tree").out == "num-pdfs 640\ncontext-width 3\ncentral-position 1\n"
    assert spk(f"feat-to-dim {FEATS} -").out == "40\n"
    assert sum(map(int, spk(f"feat-to-len {FEATS} ark,t:-").out.split()[1::2])) == 4134


def test_alignment():
    Path("text").write_text(spk("sym2int -f 2- ref/lang/words.txt ref/speaker/text").out)
    spk(f"compile-train-graphs ref/model/tree {MODEL} ref/lang/L.fst ark:text ark:graphs")
    done = spk(
        f"gmm-align-compiled --acoustic-scale=0.1 --self-loop-scale=0.1 {MODEL} ark:graphs {FEATS} ark:ali"
    )
    assert per_frame(done, "4134 frames, log-likelihood") == pytest.approx(-61.0782, abs=0.002)
    spk(f"ali-to-pdf {MODEL} ark:ali ark:pdfs")
    ours, kaldis = (
        np.concatenate([*table(name, INTEGERS).values()]) for name in ("pdfs", "ref/speaker/pdf.txt")
    )
    assert np.mean(ours == kaldis) >= 0.99


def test_posteriors_without_silence():
    silence = Path("ref/lang/phones/silence.csl").read_text().strip()
    spk(f"ali-to-post {ALI} ark:post")
    spk(f"weight-silence-post 0.0 {silence} {MODEL} ark:post ark:out")
    assert_same_bytes("out", "speaker/post.ark")


def test_word_times_lie_on_kaldis_phone_boundaries():
    rows = [
        line.split()
        for line in spk(f"ali-to-ctm ref/lang {MODEL} {ALI} ark:ref/speaker/text -").out.splitlines()
    ]
    places = dict(line.split() for line in Path("ref/lang/phones/word_boundary.int").read_text().splitlines())
    phones = [line.split() for line in Path("ref/speaker/phones.ctm").read_text().splitlines()]
    assert [row[:3] for row in rows] == [
        row[:3] for row in phones if places[row[4]] in ("begin", "singleton")
    ]
    assert " ".join(row[4] for row in rows[:7]) == "RUBOUT G M E F THREE NINE"


def test_decoding_with_kaldis_graph():
    options = f"--beam=20 --acoustic-scale=0.0625 {MODEL} ref/model/HCLG.fst {FEATS}"
    spk(f"gmm-decode-faster {options} ark,t:best")
    spk(f"gmm-latgen-faster --lattice-beam=6 {options} ark:lattices ark,t:words")
    spk("lattice-best-path --acoustic-scale=0.0625 ark:lattices ark,t:again")
    for numbered in ("best", "words", "again"):
        assert_kaldis_words(numbered)


def test_decoding_with_our_graph():
    spk(f"mkgraph ref/lang ref/lang/G.fst ref/model/tree {MODEL} HCLG.fst")
    spk(f"gmm-decode-faster --beam=20 --acoustic-scale=0.0625 {MODEL} HCLG.fst {FEATS} ark,t:best")
    assert_kaldis_words("best")


def test_kaldis_lattices():
    spk(f"lattice-copy {LATTICES} ark,t:text")
    ours, kaldis = table("text", LATTICE), table("ref/archives/lattices.txt", LATTICE)
    assert all(sorted(ours[key].words) == sorted(kaldis[key].words) for key in kaldis)
    spk("lattice-scale --inv-acoustic-scale=16 ark:text ark:scaled")
    spk("lattice-best-path ark:scaled ark,t:best")
    assert_kaldis_words("best")
    spk("lattice-to-post ark:scaled ark:post")
    for (_, posterior), (_, features) in zip(
        read_table("ark:post", POSTERIOR), read_table(FEATS, MATRIX), strict=True
    ):
        np.testing.assert_allclose(
            np.bincount(posterior.frames, posterior.weights), np.ones(len(features)), 1e-5
        )


def test_error_rate():
    lines = spk(
        "compute-wer --text --mode=present ark:ref/speaker/text ark,p:ref/speaker/hyp.txt"
    ).out.splitlines()
    assert lines[0] == "%WER 17.57 [ 13 / 74, 5 ins, 0 del, 8 sub ]"
    assert lines[2] == "Scored 13 sentences, 0 not present in hyp."


def test_reestimation_raises_the_likelihood_by_at_least_its_gain():
    before = per_frame(spk(f"gmm-acc-stats-ali {MODEL} {FEATS} {ALI} acc"), "log-likelihood")
    gain = per_frame(spk(f"gmm-est --remove-low-count-gaussians=false {MODEL} acc new.mdl"), "gain")
    after = per_frame(spk(f"gmm-acc-stats-ali new.mdl {FEATS} {ALI} acc"), "log-likelihood")
    assert after - before >= gain > 1
