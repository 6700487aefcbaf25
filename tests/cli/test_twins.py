"""What the twins of Kaldi's programs do, by properties that need no Kaldi."""

import itertools
import unicodedata
from pathlib import Path

import numpy as np
import pytest
from commands import attempt, refusal, shell, spk, table, write_table

from spkadapt.adapt.affine import FmllrStats
from spkadapt.evaluate.wer import count_errors, paired_words
from spkadapt.graph.lang import Lang
from spkadapt.io.fst.lattice import END, LATTICE, Lattice
from spkadapt.io.kaldi.codecs import INTEGERS, NUMBER, VECTOR
from spkadapt.io.kaldi.gaussian_posteriors import GAUSS_POST
from spkadapt.methods.speaker.basis_fmllr.kaldi import Ascent, read_basis, read_scatter
from spkadapt.model.files import read_model, write_model
from spkadapt.search.confidence import sausage
from spkadapt.search.paths import arc_costs

WIDE = "--acoustic-scale=0.01 --lattice-beam=3 final.mdl HCLG.fst ark:feats.ark"


def paths(lattice):
    """Each whole path as its arcs."""
    ending = [[()] if state == 0 else [] for state in range(lattice.num_states)]
    for row in lattice.rows():
        ending[row[1]] += [(*path, row) for path in ending[row[0]]]
    return ending[-1]


def words_of(path):
    return tuple(row[2] for row in path if row[2])


def summary(name):
    """The words, frames and cost of every path in a table of lattices."""
    return {
        key: sorted(
            (words_of(p), b"".join(r[5] for r in p), round(sum(r[3] + r[4] for r in p), -1))
            for p in paths(one)
        )
        for key, one in table(name, LATTICE).items()
    }


@pytest.mark.parametrize("form", ["ark", "ark,t"])
@pytest.mark.parametrize("compact", ["true", "false"])
def test_every_form_of_a_lattice_has_the_same_paths(workspace, form, compact):
    spk(f"gmm-latgen-faster {WIDE} ark:wide")
    spk(f"lattice-copy --write-compact={compact} ark:wide {form}:copy")
    assert summary("copy") == summary("wide") and max(map(len, summary("wide").values())) > 1
    longest = max(np.diff(one.offsets).max() for one in table("copy", LATTICE).values())
    assert (longest == 1) == (compact == "false")


def test_a_state_may_end_in_two_ways(workspace):
    write_table(
        "two",
        {"a": Lattice.from_rows(0, [(0, END, 0, 10.0, 0.0, b""), (0, END, 0, 20.0, 0.0, b"")])},
        LATTICE,
    )
    assert summary("two") == {"a": [((), b"", 10), ((), b"", 20)]}


def test_copying_some_lattices(workspace):
    Path("keys").write_text("bob-1 and more\nnobody\n")
    for option, kept in (("include", ["bob-1"]), ("exclude", ["ann-1", "ann-2", "bob-2"])):
        spk(f"lattice-copy --{option}=keys ark:lat.ark ark:some")
        assert list(table("some", LATTICE)) == kept
    assert "no utterances" in refusal("lattice-copy --include=lang/oov.txt ark:lat.ark ark:none")
    spk("lattice-copy --include=lang/oov.txt --ignore-missing ark:lat.ark ark:none")
    assert Path("none").read_bytes() == b""


@pytest.mark.parametrize(
    "aligner", ["words lang/phones/word_boundary", "words-lexicon lang/phones/align_lexicon"]
)
def test_aligned_arcs_are_whole_words(workspace, aligner):
    spk(f"gmm-latgen-faster {WIDE} ark:wide")
    spk(f"lattice-align-{aligner}.int final.mdl ark:wide ark:aligned")
    assert summary("aligned") == summary("wide")
    lang, transitions = Lang("lang"), read_model("final.mdl").transitions
    for _, target, word, *_, ids in itertools.chain(
        *(one.rows() for one in table("aligned", LATTICE).values())
    ):
        phones = tuple(transitions.split_phones(np.frombuffer(ids, np.int32))[0].tolist())
        pause = [()] if target == END else [(lang.optional_silence,)]
        assert phones in (lang.lexicon.pronunciations(word, lang.optional_silence) if word else pause)


def test_the_scripts_way_to_a_ctm_agrees_with_ours_and_survives_a_cut(workspace):
    chain = (
        "spkadapt linear-to-nbest ark:ALI ark:text.int '' '' ark:- | "
        "spkadapt lattice-align-words lang/phones/word_boundary.int final.mdl ark:- ark:- | "
        "spkadapt nbest-to-ctm ark:- - | spkadapt int2sym -f 5 lang/words.txt"
    )
    ours = spk("ali-to-ctm lang final.mdl ark:ali.ark ark:data/text -").out
    assert shell(chain.replace("ALI", "ali.ark")).out == ours
    *_, start, _, _ = ours.splitlines()[-1].split()
    write_table(
        "cut", {"bob-2": table("ali.ark", INTEGERS)["bob-2"][: round(100 * float(start)) + 2]}, INTEGERS
    )
    outcome = shell(chain.replace("ALI", "cut"))
    assert outcome.out.split()[-3:] == [start, "0.020", "CAB"] and "cut short" in outcome.err


def test_pruning_and_limits_keep_the_best_path(workspace):
    spk(f"gmm-latgen-faster --determinize-lattice=false {WIDE} ark:raw")
    sizes = []
    for line in (
        "determinize-pruned --beam=3",
        "determinize-pruned --max-mem=1",
        "prune --beam=0.001",
        "1best",
    ):
        spk(f"lattice-{line} --acoustic-scale=0.01 ark:raw ark:less")
        sizes.append(sum(map(len, summary("less").values())))
        best = (
            spk(f"lattice-best-path --acoustic-scale=0.01 ark:{name} ark,t:-").out for name in ("raw", "less")
        )
        assert next(best) == next(best)
    assert sizes[0] > sizes[1] >= sizes[3] == 4


def test_without_determinising_on_words_each_sequence_of_phones_stays(workspace):
    spk(f"gmm-latgen-faster {WIDE} --lattice-beam=2 ark:by-words")
    spk(f"gmm-latgen-faster --word-determinize=false {WIDE} ark:by-phones")
    split, counts = read_model("final.mdl").transitions.split_phones, np.zeros(2)
    for key, listed in summary("by-phones").items():
        said = [(words, split(np.frombuffer(ids, np.int32))[0].tobytes()) for words, ids, _ in listed]
        assert len(set(said)) == len(said)
        assert {words for words, _ in said} >= {path[0] for path in summary("by-words")[key]}
        counts += len(said), len({words for words, _ in said})
    assert counts[0] > counts[1]


def test_an_option_that_we_cannot_follow_is_refused(workspace):
    assert "only false is supported" in refusal("lattice-determinize-pruned --minimize ark:lat.ark ark:x")
    spk("lattice-determinize-pruned --minimize=false ark:lat.ark ark:x")


@pytest.mark.parametrize(
    ("line", "option"),
    [
        ("gmm-post-to-gpost final.mdl ark:feats.ark ark:post.ark ark:x", "--binary=false"),
        ("lattice-determinize-pruned-parallel ark:lat.ark ark:x", "--num-threads-total=8"),
        ("gmm-latgen-faster-parallel final.mdl HCLG.fst ark:feats.ark ark:x", "--num-threads-total=8"),
        ("gmm-copy final.mdl x", "--copy-tm=true"),
    ],
)
def test_an_option_that_changes_nothing_in_kaldi_changes_nothing_here(workspace, line, option):
    spk(line)
    without = Path("x").read_bytes()
    spk(f"{line} {option}")
    assert Path("x").read_bytes() == without


@pytest.mark.parametrize(
    "line",
    [
        "gmm-post-to-gpost --rand-prune=0.1",
        "gmm-est --mix-down=10",
        "gmm-acc-stats --update-flags=m",
        "gmm-copy --copy-tm=false",
        "compute-mfcc-feats --debug-mel=true",
        "lattice-align-words-lexicon --test=true --allow-duplicate-paths",
    ],
)
def test_a_setting_that_we_lack_is_refused_by_name(line):
    message = refusal(line)
    assert line.split()[1].partition("=")[0] in message and "is supported: " in message


@pytest.mark.parametrize(
    ("options", "decimals"),
    [
        ("", [3, 3, 2]),
        ("--exact-times=false", [2] * 3),
        ("--exact-times=false --confidence-digits=4", [4] * 3),
    ],
)
def test_kaldis_ctm_has_one_number_of_decimals(workspace, options, decimals):
    _, _, start, length, _, confidence = spk(f"lattice-to-ctm-conf {options} ark:lat.ark -").out.split()[:6]
    assert [len(number.partition(".")[2]) for number in (start, length, confidence)] == decimals


def test_a_launcher_gives_times_kaldis_two_decimals(workspace):
    spk("link-kaldi launchers")
    assert "--exact-times=false" in Path("launchers/lattice-to-ctm-conf").read_text()


def test_minimum_bayes_risk_is_not_always_the_best_path():
    sentences = {(1, 2): 0.4, (3, 4): 0.3, (3, 5): 0.3}
    rows = []
    for state, ((first, second), share) in enumerate(sentences.items(), 2):
        rows += [(0, state, first, -np.log(share), 0.0, bytes(40)), (state, 1, second, 0.0, 0.0, bytes(80))]
    lattice = Lattice.from_rows(0, [*rows, (1, END, 0, 0.0, 0.0, b"")])
    result = sausage(lattice, arc_costs(lattice, 1))
    np.testing.assert_allclose(
        [one for one in result.chosen if one.word], [(3, 0.6, 0, 10), (2, 0.4, 10, 30)]
    )
    assert result.risk == pytest.approx(0.4 + 0.6, abs=1e-3)
    assert sausage(lattice, arc_costs(lattice, 1), decode_mbr=False).risk == pytest.approx(1.2, abs=1e-3)


def test_rescoring_with_the_same_model_changes_nothing(workspace):
    spk("gmm-rescore-lattice --old-acoustic-scale=1 final.mdl ark:lat.ark ark:feats.ark ark:twice")
    for old, new in zip(table("lat.ark", LATTICE).values(), table("twice", LATTICE).values()):
        costs = ([sum(row[4] for row in path) for path in paths(one)] for one in (old, new))
        np.testing.assert_allclose(2 * np.array(next(costs)), next(costs), rtol=1e-4)
    write_table("short", {key: frames[:5] for key, frames in table("feats.ark").items()})
    assert "but its lattice has" in attempt("gmm-rescore-lattice final.mdl ark:lat.ark ark:short ark:x").err


def test_careful_alignment_fails_where_speech_goes_on(workspace):
    write_table("twice", {key: np.tile(frames, (2, 1)) for key, frames in table("feats.ark").items()})
    line = "gmm-align-compiled --beam=100 final.mdl ark:graphs.ark ark:{} ark:new"
    spk(line.format("feats.ark") + " ark:scores --careful --write-per-frame-acoustic-loglikes=ark:likes")
    assert Path("new").read_bytes() == Path("ali.ark").read_bytes()
    for likes, score in zip(table("likes", VECTOR).values(), table("scores", NUMBER).values()):
        assert 0 < likes.sum() - score < 2 * len(likes)  # The graph's cost.
    assert "all 4 were skipped" in refusal(line.format("twice") + " --careful")


@pytest.mark.parametrize("form", ["ark", "ark,t"])
def test_posteriors_of_gaussians_give_the_same_transform(workspace, form):
    spk(f"gmm-post-to-gpost final.mdl ark:feats.ark ark:post.ark {form}:gpost")
    assert all(
        one.weights.sum() == pytest.approx(one.num_frames, 1e-4)
        for one in table("gpost", GAUSS_POST).values()
    )
    Path("spk2utt").write_text("ann ann-1 ann-2\nmute nothing\n")
    options = "--fmllr-min-count=20 --max-skipped=1 --spk2utt=spk2utt final.mdl ark:feats.ark"
    spk(f"gmm-est-fmllr {options} ark:post.ark ark:direct")
    spk(f"gmm-est-fmllr-gpost {options} ark:gpost ark:passed")
    np.testing.assert_allclose(table("passed")["ann"], table("direct")["ann"], atol=1e-3)
    assert not np.allclose(table("passed")["ann"], np.eye(5, 6), atol=0.01)
    assert np.array_equal(table("passed")["mute"], np.eye(5, 6))
    model = read_model("final.mdl")
    write_model("other.mdl", model.keeping(np.arange(len(model.weights)) % 2 == 0))
    assert "other numbers of Gaussians" in refusal(
        "gmm-est-fmllr-gpost other.mdl ark:feats.ark ark:gpost ark:x"
    )


def test_too_little_speech_gets_the_identity_unless_told_to_back_off(workspace):
    for option, is_identity in (("", True), ("--back-off", False)):
        spk(f"gmm-est-fmllr {option} final.mdl ark:feats.ark ark:post.ark ark:few")
        assert all(np.array_equal(one, np.eye(5, 6)) == is_identity for one in table("few").values())


def test_ascent_in_a_whole_basis_reaches_the_maximum(workspace, rng):
    spk("gmm-basis-fmllr-accs-gpost --binary=false final.mdl ark:feats.ark ark:gpost.ark text.acc")
    np.testing.assert_allclose(read_scatter("text.acc"), read_scatter("basis.acc"), rtol=1e-3, atol=1e-3)
    basis, points = (
        read_basis("fmllr.basis", 5),
        np.c_[rng.normal(0.2, 1.2, (500, 5)), np.ones(500)],
    )
    stats = FmllrStats(500, (0.3 * points[:, :5]).T @ points, np.array([points.T @ points] * 5))
    fits = [Ascent(num_iters=count).transform(stats, basis) for count in (0, 1, 3, 300)]
    assert np.all(np.diff([stats.objective(matrix) for matrix, _ in fits]) > 0)
    matrix, coefficients = fits[-1]
    assert np.abs(stats.gradient(matrix)).max() < 2
    np.testing.assert_allclose(matrix, basis.transform(coefficients), atol=1e-3)


def test_boosting_silence(workspace):
    spk("gmm-boost-silence --boost=2 1 final.mdl boosted.mdl")
    model = read_model("boosted.mdl")
    np.testing.assert_allclose(
        model.state_sums(model.weights), 1 + model.transitions.pdfs_of_phones([1]), 1e-5
    )


def test_pairs_of_words_have_the_least_errors(rng):
    for _ in range(100):
        first, second = (list(rng.choice(list("abc"), rng.integers(6))) for _ in range(2))
        pairs = paired_words(first, second, "")
        assert [[pair[side] for pair in pairs if pair[side]] for side in range(2)] == [first, second]
        assert sum(a != b for a, b in pairs) == count_errors({"": first}, {"": second}).errors


def test_scoring(workspace):
    assert (
        "ann-2 DECK * ; DECK DECK"
        in spk("align-text --special-symbol=* ark:data/text ark:hyp.txt ark,t:-").out
    )
    first, second, chance = spk("compute-wer-bootci ark:data/text ark:hyp.txt ark:data/text").out.splitlines()
    assert float(first.split()[2]) == pytest.approx(100 / 11, abs=1) and second.startswith("Set2: %WER 0.00")
    assert float(chance.split()[-1]) == pytest.approx(100 * (1 - 0.75**4), abs=2)
    assert spk("compute-wer '--equivalent=DECK=<eps>' ark:data/text ark:hyp.txt").out.startswith(
        "%WER 0.00 [ 0 / 6,"
    )


def test_weights_and_neutral_dimensions_of_cmvn(workspace):
    features = table("mfcc.ark")
    write_table("weights", {key: (np.arange(len(x)) < 9).astype("f4") for key, x in features.items()}, VECTOR)
    spk("compute-cmvn-stats --weights=ark:weights ark:mfcc.ark ark:stats")
    spk("modify-cmvn-stats 0:2 ark:stats ark:partial")
    spk("apply-cmvn --norm-vars ark:partial ark:mfcc.ark ark:out")
    for key, normalised in table("out").items():
        np.testing.assert_allclose(normalised[:, [0, 2]], features[key][:, [0, 2]])
        assert normalised[:9, 1].mean() == pytest.approx(0, abs=1e-4)


COMPOSED, DECOMPOSED = (unicodedata.normalize(form, "café").encode() for form in ("NFC", "NFD"))


@pytest.mark.parametrize(
    "names",
    [
        [COMPOSED, DECOMPOSED, b"Caf", b"CAF"],
        ["a\u00a0b".encode(), "\u3000".encode(), "x\u200by".encode(), b"xy", "p\u2028q".encode()],
        ["café".encode("latin-1"), "中文".encode("gbk")],
    ],
)
def test_symbols_are_bytes(workspace, names):
    Path("table").write_bytes(b"".join(b"%s %d\n" % (name, number) for number, name in enumerate(names, 1)))
    Path("line").write_bytes(b" ".join([DECOMPOSED + b"-key", *names]) + b"\n")
    assert spk("sym2int -f 2- table line").out.split()[1:] == [str(n + 1) for n in range(len(names))]
    assert shell("spkadapt sym2int -f 2- table line | spkadapt int2sym -f 2- table | cmp - line").status == 0


def test_looser_rules_follow_and_keys_keep_their_bytes(workspace):
    Path("table").write_bytes(DECOMPOSED + b" 1\nb\xc2\xa02\n")
    Path("line").write_bytes(COMPOSED + b"\xc2\xa0B\n")
    assert spk("sym2int table line").out == "1 2\n"
    Path("line").write_bytes("café\n".encode("latin-1"))
    assert "--encoding" in refusal("sym2int --map-oov=2 table line")
    Path("text.ark").write_bytes(DECOMPOSED + b" [ 1 2 ]\ncaff [ 3 4 ]\n")
    spk("compute-cmvn-stats ark:text.ark ark,scp:stats,stats.scp")
    spk("apply-cmvn ark,s,cs:stats ark:text.ark ark,t:out")
    assert Path("out").read_bytes().startswith(DECOMPOSED) and Path("stats.scp").read_bytes().startswith(
        DECOMPOSED
    )


def test_prepare_lang_writes_the_trees_roots_and_questions(workspace):
    Path("lexicon").write_text("A a\nB b a\n")
    spk("prepare-lang lexicon new")
    roots = Path("new/phones/roots.txt").read_text().splitlines()
    assert roots[1:] == ["shared split a_B a_E a_I a_S", "shared split b_B b_E b_I b_S"]
    assert {"a_B b_B", "SIL", "SIL_E"} < set(Path("new/phones/extra_questions.txt").read_text().splitlines())
    assert {"<eps> <eps> SIL", "B B b_B a_E"} < set(
        Path("new/phones/align_lexicon.txt").read_text().splitlines()
    )
