"""The graph, alignment, training, decoding and scoring commands, on a toy language."""

import re
import struct
from pathlib import Path

import numpy as np
import pytest
from commands import attempt, refusal, shell, spk, table, write_table
from numpy.testing import assert_allclose, assert_array_equal

from spkadapt.cli.framework import job
from spkadapt.io.fst.lattice import LATTICE
from spkadapt.io.fst.transducer import read_fst
from spkadapt.io.kaldi.codecs import INTEGERS, NUMBER, POSTERIOR
from spkadapt.model.accs import read_accs
from spkadapt.model.files import read_model

pytestmark = pytest.mark.usefixtures("workspace")
DECODE = "final.mdl HCLG.fst ark:feats.ark"


def same_bytes(first, second):
    return Path(first).read_bytes() == Path(second).read_bytes()


def rows(text):
    return [line.split() for line in text.splitlines()]


def assert_right_words(line):
    assert rows(spk(line).out) == rows(Path("text.int").read_text())


def test_from_a_lexicon_and_a_piped_arpa_model_to_words():
    spk("prepare-lang lexicon.txt fresh")
    spk("mkgraph fresh 'cat lm.arpa |' tree final.mdl graph")
    assert same_bytes("graph", "HCLG.fst")
    assert_right_words("gmm-decode-faster final.mdl graph ark:feats.ark ark,t:-")
    assert "cat tree |" in refusal("mkgraph fresh 'cat tree |' tree final.mdl graph")


def test_pruning_shrinks_the_graph():
    spk("mkgraph --max-ngrams=3 lang lm.arpa tree final.mdl graph")
    assert len(read_fst("graph").arcs) < len(read_fst("HCLG.fst").arcs)
    assert "ARPA" in refusal("mkgraph --max-ngrams=3 lang G.fst tree final.mdl graph")


def test_symbols_both_ways():
    Path("in").write_text("one cab ZEBRA deck\ntwo\n")
    assert "in, line 1: 'ZEBRA'" in refusal("sym2int -f 2- lang/words.txt in")
    Path("ids").write_text(spk("sym2int --map-oov '<unk>' -f 2-3 lang/words.txt in").out)
    assert spk("int2sym --field=2-3 lang/words.txt ids").out == "one CAB <UNK> deck\ntwo\n"
    assert "-f 2-" in refusal("int2sym lang/words.txt ids")


def test_integer_transcripts_give_the_graphs_of_words():
    spk("compile-train-graphs tree final.mdl lang/L.fst ark:text.int ark:out")
    assert same_bytes("out", "graphs.ark")
    disambiguated = "--read-disambig-syms=lang/phones/disambig.int tree final.mdl lang/L_disambig.fst"
    spk(f"compile-train-graphs {disambiguated} ark:text.int ark:out")
    assert_right_words("gmm-decode-faster final.mdl ark:out ark:feats.ark ark,t:-")


def test_utterances_that_cannot_be_aligned_are_skipped():
    features = table("feats.ark")
    write_table(
        "in", {"ann-1": features["ann-1"][:3], "bob-1": features["bob-1"], "bob-2": features["bob-2"]}
    )
    done = attempt(
        "gmm-align-compiled --num-threads=2 final.mdl ark:graphs.ark 'ark,s,cs,o:cat in |' ark:out ark:s"
    )
    assert (
        done.status == 1
        and "skipping ann-1: its 3 frames" in done.err
        and "skipping ann-2: no entry" in done.err
    )
    assert list(table("out", INTEGERS)) == list(table("s", NUMBER)) == ["bob-1", "bob-2"]


def test_the_forms_of_phones_agree():
    def first(options):
        return spk(f"ali-to-phones {options} final.mdl ark:ali.ark ark,t:-").out.splitlines()[0].split()[1:]

    pairs = np.array([word for word in first("--write-lengths") if word != ";"], int).reshape(-1, 2)
    assert_array_equal(np.array(first(""), int), pairs[:, 0])
    assert_array_equal(np.array(first("--per-frame"), int), np.repeat(*pairs.T))
    spk("ali-to-phones --write-lengths final.mdl ark:ali.ark ark:out")
    expected = b"".join(struct.pack("<bi", 4, number) for number in [len(pairs), *pairs.ravel()])
    assert Path("out").read_bytes().startswith(b"ann-1 \0B" + expected + b"ann-2 ")


def test_distributed_silence_weight():
    transitions = read_model("final.mdl").transitions
    last = transitions.num_ids - 1
    Path("in").write_text(f"key [ 1 0.5 {last} 0.5 ] [ ] [ 1 1 ]\n")
    line = f"0 {transitions.table.phone[1]} final.mdl ark:in ark,t:-"
    assert spk(f"weight-silence-post {line}").out == f"key [ {last} 0.5 ] [ ] [ ] \n"
    assert spk(f"weight-silence-post --distribute {line}").out == f"key [ 1 0.25 {last} 0.25 ] [ ] [ ] \n"


def test_times_of_words_and_phones():
    inputs = "lang final.mdl ark:ali.ark"
    words = spk(f"ali-to-ctm {inputs} ark:data/text -").out
    assert spk(f"ali-to-ctm --word-ids {inputs} ark:text.int -").out == words
    phones = rows(spk(f"ali-to-ctm --tier=phones {inputs} ark:data/text -").out)
    assert [row[4] for row in phones if row[0] == "ann-2"] == ["SIL", *"dekdek", "SIL"]
    spk(f"ali-to-textgrid {inputs} ark:data/text grids")
    _, _, start, length, word = rows(words)[1]
    interval = f'xmin = {start} xmax = {float(start) + float(length):.3f} text = "{word}"'
    assert interval in " ".join(Path("grids/ann-1.TextGrid").read_text().split())


@pytest.mark.parametrize("model", ["final.mdl", "pool.mdl"])
def test_statistics_of_shards_sum_to_those_of_one_job(model):
    features = list(table("feats.ark").items())
    write_table("a", dict(features[:1]))
    write_table("b", dict(features[1:]))
    spk(f"gmm-acc-stats-ali {model} ark:a ark:ali.ark a.acc")
    spk(f"gmm-acc-stats --num-threads=2 {model} ark:b ark:post.ark b.acc")
    spk("gmm-sum-accs summed a.acc b.acc")
    spk(f"gmm-acc-stats-ali {model} ark:feats.ark ark:ali.ark whole")
    summed, whole = read_accs("summed")[0], read_accs("whole")[0]
    assert whole.transition_counts.sum() == sum(len(matrix) for _, matrix in features)
    for name in ("transition_counts", "entry_counts", "first", "second", "log_likelihood"):
        assert_allclose(getattr(summed, name), getattr(whole, name), rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("model", ["final.mdl", "pool.mdl"])
def test_statistics_depend_on_neither_batches_nor_threads(model, monkeypatch):
    spk(f"gmm-acc-stats-ali {model} ark:feats.ark ark:ali.ark whole")
    monkeypatch.setattr(job, "_MOST_FRAMES", 1)
    for threads in (1, 3):
        spk(f"gmm-acc-stats-ali --num-threads={threads} {model} ark:feats.ark ark:ali.ark {threads}.acc")
    assert Path("1.acc").read_bytes() == Path("3.acc").read_bytes()
    assert_allclose(read_accs("3.acc")[0].second, read_accs("whole")[0].second, rtol=1e-6)


def test_mixing_up_and_counts():
    keeping = "--remove-low-count-gaussians=false --min-count=1"
    spk(f"gmm-est {keeping} --mix-up=200 --write-occs=occs --binary=false final.mdl sum.acc out")
    assert read_model("out").num_gaussians > read_model("final.mdl").num_gaussians
    frames = sum(map(len, table("feats.ark").values()))
    assert sum(map(float, Path("occs").read_text().split()[1:-1])) == pytest.approx(frames, rel=1e-4)


def test_kernels_for_a_processor_without_wide_registers_give_the_same():
    line = "gmm-compute-likes pool.mdl ark:feats.ark ark:{}"
    spk(line.format("native"))
    assert (
        shell(f"spkadapt {line.format('plain')}", NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR="cache").status
        == 0
    )
    assert_allclose(table("plain")["bob-1"], table("native")["bob-1"], rtol=1e-4, atol=1e-3)


def test_an_exported_pool_scores_the_same():
    spk("gmm-copy --kaldi pool.mdl plain.mdl")
    assert Path("plain.mdl").read_bytes().startswith(b"\0B<TransitionModel>")
    assert "number of weights" in spk("gmm-info pool.mdl").out
    for name in ("pool", "plain"):
        spk(f"gmm-compute-likes {name}.mdl ark:feats.ark ark:{name}")
    assert_allclose(table("pool")["bob-1"], table("plain")["bob-1"], rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize(
    "line",
    [
        "gmm-compute-likes final.mdl ark:{} ark:{}",
        "gmm-align-compiled final.mdl ark:graphs.ark ark:{} ark:/dev/null ark:{}",
        "gmm-acc-stats-ali final.mdl ark:{} ark:ali.ark {}",
        "gmm-acc-stats final.mdl ark:{} ark:post.ark {}",
        "gmm-decode-faster final.mdl HCLG.fst ark:{} ark:/dev/null '' ark:{}",
        "gmm-latgen-faster final.mdl HCLG.fst ark:{} ark:{}",
    ],
)
def test_the_adapt_option_equals_transformed_features(line):
    spk("transform-feats --utt2spk=ark:data/utt2spk ark:fmllr.ark ark:feats.ark ark:moved")
    spk(line.format("moved", "expected"))
    spk(line.format("feats.ark", "unadapted"))
    spk(
        line.format("feats.ark", "out --adapt=fmllr,ark:fmllr.ark --utt2spk=ark:data/utt2spk --num-threads=2")
    )
    assert same_bytes("out", "expected") and not same_bytes("out", "unadapted")


def test_a_speaker_without_parameters_is_skipped():
    write_table("ann", {"ann": table("fmllr.ark")["ann"]})
    done = attempt(f"gmm-decode-faster --adapt=fmllr,ark:ann --utt2spk=data/utt2spk {DECODE} ark:out")
    assert done.status == 1 and list(table("out", INTEGERS)) == ["ann-1", "ann-2"]


def test_the_decoders_outputs_agree():
    done = spk(f"gmm-decode-faster --word-symbol-table=lang/words.txt {DECODE} ark:words ark:ali ark:linear")
    assert "ann-1 A CAB DECK" in done.err
    spk("lattice-best-path ark:linear ark:words2 ark:ali2")
    spk(f"gmm-latgen-faster --determinize-lattice=false {DECODE} ark:/dev/null ark:words3 ark:ali3")
    assert all(same_bytes(name, f"{name}{copy}") for name in ("words", "ali") for copy in (2, 3))


TWO_WAYS = "key\n0 1 2 1,10,1_1\n0 1 3 2,0,2_2\n1 2 4 0,0,3\n2 0,0,\n\n"


def test_scales_and_penalty():
    Path("in").write_text(TWO_WAYS)
    assert spk("lattice-best-path ark:in ark,t:-").out == "key 3 4 \n"
    assert spk("lattice-best-path --lm-scale=11 ark:in ark,t:-").out == "key 2 4 \n"
    spk(
        "lattice-scale --acoustic-scale=0.5 --lm-scale=2 --acoustic2lm-scale=1 --lm2acoustic-scale=3 "
        "ark:in ark:a"
    )
    spk("lattice-add-penalty --word-ins-penalty=0.25 ark:a ark:b")
    lattice = table("b", LATTICE)["key"]
    assert_allclose([lattice.graph_costs, lattice.acoustic_costs], [[12.25, 4.25, 0.25, 0], [8, 6, 0, 0]])


def test_posteriors_and_confidences():
    Path("in").write_text(TWO_WAYS)
    spk("lattice-to-post --acoustic-scale=0 ark:in ark:post ark:total")
    share = 1 / (1 + np.exp(-1))
    assert_allclose(table("post", POSTERIOR)["key"].weights, [share, 1 - share] * 2 + [1], rtol=1e-5)
    assert table("total", NUMBER)["key"] == pytest.approx(np.logaddexp(-1, -2))
    ctm = spk("lattice-to-ctm-conf --acoustic-scale=0 ark:in -").out
    assert ctm == f"key 1 0.000 0.020 2 {share:.2f}\nkey 1 0.020 0.010 4 1.00\n"


def test_rescoring_takes_a_grammar_out_and_puts_it_back():
    spk("lattice-lmrescore --lm-scale=-1 ark:lat.ark G.fst ark:bare")
    spk("lattice-lmrescore ark:bare G.fst ark:again")
    for name in ("lat.ark", "bare", "again"):
        spk(f"lattice-to-post --acoustic-scale=0.1 ark:{name} ark:/dev/null ark:{name}.total")
    before, bare, again = (
        np.array([*table(f"{n}.total", NUMBER).values()]) for n in ("lat.ark", "bare", "again")
    )
    assert (bare > before + 1).all()
    assert_allclose(again, before, atol=1e-3)


@pytest.mark.parametrize("by_speaker", [False, True])
def test_the_least_confident_words_are_dropped(by_speaker):
    spk(f"gmm-latgen-faster --acoustic-scale=0.01 {DECODE} ark:lat")
    scale = "--acoustic-scale=0.01"
    words = rows(spk(f"lattice-to-ctm-conf {scale} --lang=lang --model=final.mdl ark:lat -").out)
    speakers = "--utt2spk=data/utt2spk" * by_speaker
    spk(f"lattice-to-confident-post {scale} --drop-share=0.4 {speakers} lang final.mdl ark:lat ark:out")
    posteriors, groups, lost = table("out", POSTERIOR), {}, 0
    for key, _, start, length, _, confidence in words:
        dropped = round(100 * float(start)) not in posteriors[key].frames
        groups.setdefault(key[:3] * by_speaker, []).append((dropped, float(confidence)))
        lost += dropped * round(100 * float(length))
    assert lost == sum(posterior.num_frames - len(posterior.frames) for posterior in posteriors.values())
    for group in groups.values():
        dropped, kept = ([confidence for gone, confidence in group if gone == side] for side in (True, False))
        assert len(dropped) == round(0.4 * len(group)) and max(dropped) <= min(kept)


def test_modes_of_scoring():
    Path("hyp").write_text("ann-1 a CAB\nann-2 DECK DECK BE\nbob-2 DECK AB\nstray A\n")
    assert "'bob-1'" in refusal("compute-wer ark:data/text ark:hyp")
    assert spk("compute-wer --mode=present ark:data/text ark:hyp").out.splitlines()[:3] == [
        "%WER 42.86 [ 3 / 7, 1 ins, 1 del, 1 sub ] [PARTIAL]",
        "%SER 100.00 [ 3 / 3 ]",
        "Scored 3 sentences, 1 not present in hyp.",
    ]
    assert "[ 7 / 11," in spk("compute-wer --mode=all data/text hyp").out
    assert "[ 8 / 11," in spk("compute-wer --mode=all --ignore-case=false data/text hyp").out
    assert "[ 6 / 11," in spk("compute-wer --mode=all --equivalent=CAB=X --equivalent=AB=X data/text hyp").out


def test_the_interval_over_speakers():
    last = spk("compute-wer --utt2spk=ark:data/utt2spk ark:data/text ark:hyp.txt").out.splitlines()[-1]
    assert last == "95% interval 0.00 to 20.00, by bootstrap over 2 speakers."


@pytest.mark.parametrize("source", ["ark:damaged.ark", "'ark:cat damaged.ark |'"])
@pytest.mark.parametrize(
    ("damage", "cause"),
    [(lambda x: x * np.nan, "NaN"), (lambda x: x[:0], "no frames"), (lambda x: x[:2], "frames|as long as")],
)
def test_a_bad_utterance_leaves_the_rest_of_its_block_as_it_would_be(source, damage, cause):
    features = table("feats.ark")
    write_table("damaged.ark", features | {"ann-2": damage(features["ann-2"])})
    write_table("fewer.ark", {key: frames for key, frames in features.items() if key != "ann-2"})
    for name, frames in ("damaged", source), ("fewer", "ark:fewer.ark"):
        logs = [
            spk(f"gmm-acc-stats-ali --max-skipped=1 final.mdl {frames} ark:ali.ark {name}.acc").err,
            spk(f"gmm-align-compiled --max-skipped=1 final.mdl ark:graphs.ark {frames} ark:{name}.ali").err,
        ]
        assert all("done 3 utterances" in log for log in logs)
        assert name == "fewer" or all(re.search(f"skipping ann-2: .*({cause})", log) for log in logs)
    assert same_bytes("damaged.ali", "fewer.ali")
    assert_allclose(read_accs("damaged.acc")[0].second, read_accs("fewer.acc")[0].second, rtol=1e-5)


def test_lengths_that_make_up_for_each_other_are_still_noticed():
    features = table("feats.ark")
    longer = np.vstack([features["ann-2"], features["ann-1"][:1]])
    write_table("shifted.ark", features | {"ann-1": features["ann-1"][1:], "ann-2": longer})
    log = spk("gmm-acc-stats-ali --max-skipped=2 final.mdl ark:shifted.ark ark:ali.ark some.acc").err
    assert "skipping ann-1" in log and "skipping ann-2" in log and "done 2 utterances" in log
