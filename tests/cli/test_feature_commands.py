"""The options of the table, audio and feature commands that Kaldi's reference files do not cover."""

import struct
from pathlib import Path

import numpy as np
import pytest
from commands import attempt, refusal, spk, table, write_table
from numpy.testing import assert_allclose, assert_array_equal

from spkadapt.cli.framework.objects import INTEGER
from spkadapt.frontend.pheq import estimate_target
from spkadapt.io.audio.recording import WAVE, read_audio, write_audio
from spkadapt.io.kaldi.codecs import NUMBER, POSTERIOR, VECTOR
from spkadapt.io.kaldi.htk import htk_features
from spkadapt.io.kaldi.matrix import read_matrix, write_matrix
from spkadapt.io.store.container import save

pytestmark = pytest.mark.usefixtures("workspace")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--scale=2", [2, 8]),
        ("--apply-log", np.log([1, 4])),
        ("--scale=-1 --apply-exp", np.exp([-1, -4])),
        ("--apply-power=0.5", [1, 2]),
        ("--apply-softmax-per-row", np.exp([1, 4]) / np.exp([1, 4]).sum()),
    ],
)
def test_copy_matrix(options, expected):
    Path("in").write_text("[ 1 4 ]")
    spk(f"copy-matrix {options} in out")
    assert_allclose(read_matrix("out"), [expected], rtol=1e-6)


def test_copy_vector_and_posteriors():
    Path("in").write_text("a [ 1 2 3 ]\nb [ 4 ]\n")
    spk("copy-vector --scale=2 --change_dim=2 ark:in ark:out")
    assert_array_equal([*table("out", VECTOR).values()], [[2, 4], [8, 0]])
    spk("copy-post --scale=0.5 ark:post.ark ark:out")
    assert set(table("out", POSTERIOR)["ann-1"].weights) == {0.5}


def test_copy_feats_counts_frames_and_cuts_one_matrix():
    spk("copy-feats --write-num-frames=ark:lengths ark:mfcc.ark ark,scp:out,out.scp")
    assert set(table("lengths", INTEGER).values()) == {48}
    spk(f"copy-feats {Path('out.scp').read_text().split()[1]}[2:3] one")
    assert_array_equal(read_matrix("one"), table("mfcc.ark")["ann-1"][2:4])


def test_keys_cannot_name_files_elsewhere():
    write_table("in", {"../away": np.ones((1, 1), np.float32)})
    spk("copy-feats-to-htk --output-dir=htk ark:in")
    assert len(list(Path("htk").iterdir())) == 1 and not Path("away.fea").exists()


def test_segments_from_a_list_an_archive_and_the_feature_option():
    spk("wav-copy scp:data/wav.scp ark:wav.ark")
    spk("extract-segments scp:data/wav.scp data/segments ark:cut.ark")
    spk("extract-segments --num-threads=2 ark:wav.ark data/segments ark:again.ark")
    assert Path("cut.ark").read_bytes() == Path("again.ark").read_bytes()
    assert_array_equal(table("cut.ark", WAVE)["late"].samples, read_audio("data/ann-1.wav").samples[4000:])
    spk("compute-mfcc-feats ark:cut.ark ark:first")
    spk("compute-mfcc-feats --segments=data/segments --write-utt2dur=ark,t:dur scp:data/wav.scp ark:second")
    assert Path("first").read_bytes() == Path("second").read_bytes()
    assert table("dur", NUMBER) == {"early": 0.25, "late": 0.25}


def test_bad_segments_are_skipped():
    Path("in").write_text(
        "good ann-1 0 0.9\nlong ann-1 0 1.1\nshort ann-1 0 0.05\nlost eve-1 0 1\nside ann-1 0 0.3 1\n"
    )
    assert "done 1 utterance, skipped 4" in attempt("extract-segments scp:data/wav.scp in ark:out").err
    assert table("out", WAVE)["good"].seconds == 0.5


def test_another_sample_rate_is_resampled_on_request():
    write_audio("data/bob-2.wav", np.zeros(4000), 8000)
    assert (
        "8000 Hz but the features are for 16000"
        in attempt("compute-fbank-feats scp:data/wav.scp ark:out").err
    )
    spk("compute-fbank-feats --allow-upsample scp:data/wav.scp ark:out")
    assert table("out")["bob-2"].shape == (48, 23)


def test_htk_output_and_mean_subtraction():
    spk("compute-mfcc-feats --output-format=htk --subtract-mean scp:data/wav.scp ark:out")
    assert struct.unpack_from(">iihH", Path("out").read_bytes(), 6) == (48, 100_000, 52, 6 | 0o100)
    plain = table("mfcc.ark")["ann-1"]
    assert_allclose(table("out", htk_features())["ann-1"], plain - plain.mean(axis=0), atol=1e-4)


@pytest.mark.parametrize("framing", ["", "--round-to-power-of-two=false --frame-length=25.07"])
def test_energy_from_spectra_is_the_windowed_frames(framing):
    spk(f"compute-mfcc-feats {framing} --raw-energy=false scp:data/wav.scp ark:direct")
    spk(f"compute-power-spectra {framing} scp:data/wav.scp ark:power")
    spk(f"spectra-to-mfcc {framing} ark:power ark:out")
    assert_allclose(table("out")["bob-1"], table("direct")["bob-1"], atol=1e-3)


def test_the_oracle_subtracts_the_true_noise():
    common = "compute-fbank-feats --dither=0 --segments=data/segments"
    spk(f"{common} scp:data/wav.scp ark:plain")
    spk(f"{common} --denoise=ss --tracker=oracle --noise-scp=data/wav.scp scp:data/wav.scp ark:out")
    assert_allclose(table("out")["late"] - table("plain")["late"], np.log(10**-1.5), atol=1e-3)
    assert "--noise-scp" in refusal(f"{common} --denoise=ss --tracker=oracle scp:data/wav.scp ark:out")


def test_deltas_of_the_original_after_equalisation():
    save("clean", estimate_target(100 * power for power in table("power.ark").values()))
    spk(
        "compute-mfcc-feats --denoise=pheq --pheq-target=clean --deltas-from=original "
        "scp:data/wav.scp ark:both"
    )
    spk("add-deltas --deltas-from=original ark:both ark:out")
    spk("add-deltas ark:mfcc.ark ark:plain")
    found, plain = table("out")["ann-1"], table("plain")["ann-1"]
    assert_allclose(found[:, 13:], plain[:, 13:], atol=1e-4)
    assert np.abs(found[:, 0] - plain[:, 0]).mean() > 0.5
    assert "--pheq-target" in refusal("compute-mfcc-feats --denoise=pheq scp:data/wav.scp ark:out")


def test_global_normalisation_and_its_reverse():
    spk("compute-cmvn-stats ark:mfcc.ark stats")
    spk("apply-cmvn --norm-vars --skip-dims=0:2 stats ark:mfcc.ark ark:out")
    spk("apply-cmvn --norm-vars --skip-dims=0:2 --reverse stats ark:out ark:back")
    before, after, back = (np.vstack([*table(name).values()]) for name in ("mfcc.ark", "out", "back"))
    assert_array_equal(after[:, [0, 2]], before[:, [0, 2]])
    assert_allclose([after[:, 3:].mean(axis=0), after[:, 3:].std(axis=0) - 1], 0, atol=1e-4)
    assert_allclose(back, before, atol=1e-4)


def test_empty_and_invalid_features_are_skipped():
    write_table("in", table("mfcc.ark") | {"ann-1": np.zeros((0, 0)), "bob-1": np.full((3, 13), np.nan)})
    done = spk("compute-cmvn-stats --max-skipped=2 --spk2utt=data/spk2utt ark:in ark:out")
    assert "skipped 2" in done.err and [stats[0, -1] for stats in table("out").values()] == [48, 48]


def test_truncated_deltas():
    spk("add-deltas --truncate=2 --delta-order=1 --delta-window=1 ark:mfcc.ark ark:out")
    plain = table("mfcc.ark")["ann-1"][:, :2]
    assert_allclose(
        table("out")["ann-1"][1:-1], np.hstack([plain[1:-1], (plain[2:] - plain[:-2]) / 2]), atol=1e-5
    )


@pytest.mark.parametrize(("outer_columns", "inner_columns"), [(4, 5), (5, 5), (4, 6), (5, 6)])
def test_composed_transforms_equal_one_after_the_other(rng, outer_columns, inner_columns):
    write_matrix("a", rng.standard_normal((3, outer_columns), np.float32))
    write_table("b", {name: rng.standard_normal((4, inner_columns), np.float32) for name in ("ann", "bob")})
    spk(f"compose-transforms --b-is-affine={inner_columns == 6} a ark:b ark:c")
    spk("transform-feats --utt2spk=data/utt2spk ark:c ark:feats.ark ark:once")
    spk("transform-feats --utt2spk=data/utt2spk ark:b ark:feats.ark ark:half")
    spk("transform-feats a ark:half ark:twice")
    assert_allclose(table("once")["bob-1"], table("twice")["bob-1"], atol=1e-4)


def test_threads_ask_a_sorted_pipe_in_order():
    keys = [f"{number:04}" for number in range(1500)]
    write_table("in", {key: np.ones((1, 1), np.float32) for key in keys})
    write_table("scales", {key: np.full((1, 1), int(key), np.float32) for key in keys})
    spk("transform-feats --num-threads=8 'ark,s,cs:cat scales |' ark:in ark:out")
    assert [matrix.item() for matrix in table("out").values()] == list(range(1500))
