"""Training, adapting, transcribing and aligning on a data directory's feats.scp, and on filter banks."""

import functools
import shutil
from pathlib import Path

import numpy as np
import pytest
from commands import attempt, refusal, spk, table, write_table

import spkadapt
from spkadapt.io.data.datadir import write_data_dir
from spkadapt.io.files.text import read_lists

SMALL = "--num-leaves=80 --num-gaussians=300 --num-iters=4 --realign-every=2"
LEARN = "--learn=eigenvoice.num-voices=4 --learn=nmf.rank=3 --learn=basis-fmllr.size=10"


@functools.cache
def _train(folder, trained):
    for name in ("train", "test", "test_enrol5"):
        data = folder / name
        data.mkdir(parents=True)
        for file in ("text", "utt2spk"):
            shutil.copy(trained / "data" / name / file, data)
        wav, out = trained / "data" / name / "wav.scp", f"ark,scp:{data}/feats.ark,{data}/feats.scp"
        spk(f"compute-mfcc-feats --use-energy=false scp:{wav} {out}")
    data = folder / "train"
    spk(f"train-mono --num-gaussians=200 --num-iters=8 {data} {trained}/lang {folder}/mono")
    spk(f"train-deltas {SMALL} {data} {folder}/mono {folder}/tri")
    spk(f"train-lda-mllt {SMALL} --dim=24 {data} {folder}/tri {folder}/lda")
    spk(f"train-pool --gaussians-per-state=8 --num-iters=2 {data} {folder}/lda {folder}/pool")
    spk(f"make-system {folder}/pool {trained}/data/lm.arpa {folder}/system")
    spk(f"learn-bases {LEARN} {data} {folder}/system")
    return folder


@pytest.fixture
def stored(studio, trained, tmp_path_factory):
    """Beside the studio's `system` and `data`, `own` has data without audio and what was trained on it."""
    Path("own").symlink_to(_train(tmp_path_factory.getbasetemp() / "stored", trained))


def wer(line):
    hypotheses = {key: words for key, *words in map(str.split, spk(line).out.splitlines())}
    return spkadapt.count_errors(read_lists("data/test/text"), hypotheses).wer


def both(name):
    shutil.copytree(f"own/{name}", "both")
    write_data_dir(Path("both"), spkadapt.read_data_dir(f"data/{name}"))
    return "both"


def test_the_default_adapts_without_a_warp(stored):
    assert "by sat+" in spk("enrol own/system own/test_enrol5 profiles").err
    unadapted = wer("transcribe own/system own/test")
    assert wer("transcribe --profiles=profiles own/system own/test") < unadapted < 30
    assert wer("transcribe --self-adaptation=incremental own/system own/test") < unadapted


def test_stored_mfccs_train_the_model_that_their_audio_does(stored):
    spk("train-mono --num-gaussians=200 --num-iters=8 data/train lang mono")
    spk("make-system mono data/lm.arpa from-audio")
    spk("make-system own/mono data/lm.arpa from-features")
    expected = wer("transcribe --condition-audio=false from-audio data/test")
    assert wer("transcribe from-features own/test") == pytest.approx(expected, abs=5)


def test_words_get_the_times_that_their_audio_gives(stored):
    ours, theirs = (
        [word.start for alignment in spkadapt.align(system, data, method="si") for word in alignment.words]
        for system, data in (("own/system", "own/test"), ("system", "data/test"))
    )
    assert len(ours) == len(theirs) and np.median(np.abs(np.subtract(ours, theirs))) < 0.03
    lines = spk("transcribe --format=ctm --lattices=ark:lat own/system own/test").out.splitlines()
    assert len(lines) > 0.8 * len(ours)


def test_the_other_stages_run_and_jobs_get_the_features(stored):
    spk(f"train-front-end {SMALL} --cmvn=utterance --num-jobs=2 own/test_enrol5 own/tri other")
    spk("train-mmi --num-iters=1 own/test_enrol5 other mmi")
    spk("train-lexicon own/test_enrol5 mmi lexiconp.txt")
    assert spkadapt.System("mmi").acoustics.front_end.source.title == "stored features"


def test_a_directory_with_both_says_which_is_used(stored):
    data = both("test")
    of_audio, of_features = spk(f"transcribe system {data}"), spk(f"transcribe own/system {data}")
    assert "not reading feats.scp" in of_audio.err and of_audio.out == spk("transcribe system data/test").out
    assert "not the audio" in of_features.err and of_features.out == spk("transcribe own/system own/test").out
    for option, title in (("", "mel features"), ("--features=stored", "stored features")):
        assert title in spk(f"train-mono {option} --num-iters=1 {data} lang mono").err
        assert spkadapt.System("mono").acoustics.front_end.source.title == title
    Path("both/feats.scp").write_text("twice a\ntwice b\n")
    assert spk(f"transcribe system {data}").out == of_audio.out


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("enrol --method=vtln own/system own/test p", "vtln needs a warp"),
        ("vtln-est own/system own/test ark:warps", "vtln needs a warp"),
        ("learn-bases --method=vtln+sat own/train own/system", "vtln needs a warp"),
        ("train-vtln own/train own/system", "vtln needs a warp"),
        ("train-deltas --perturb=0.1 own/train own/mono out", "--perturb needs a warp"),
        ("vts-train own/train own/tri out", "vts needs power spectra"),
        ("noise-weights-train own/train own/pool out", "needs power spectra"),
        ("train-mono --denoise=logmmse own/train lang out", "--denoise needs power spectra"),
        ("train-mono --num-ceps=9 own/train lang out", "--num-ceps needs power spectra"),
        ("train-mono --features=fbank --num-ceps=9 data/train lang out", "only for --features=mfcc"),
        ("train-mono --features=stored data/train lang out", "needs a feats.scp"),
        ("train-mono --features=mfcc own/train lang out", "has only feats.scp"),
        ("transcribe --channel=0 own/system own/test", "choosing a channel"),
        ("transcribe own/system data/test", "trained on stored features"),
        ("transcribe system own/test", "has only feats.scp"),
        ("export-kaldi own/system out", "which stored features cannot give"),
    ],
)
def test_what_cannot_be_had_is_refused_by_name(stored, line, cause):
    assert cause in refusal(line)


def test_streaming_is_refused(stored):
    with pytest.raises(spkadapt.InputError, match="streaming recognition needs the audio"):
        spkadapt.Listener("own/system")


def test_bad_entries_are_named_and_a_moved_subset_still_reads(stored):
    matrices = table("own/test/feats.ark")
    first, second, third, *_ = matrices
    write_table("bad.ark", {first: matrices[first][:, :5]})
    write_table("nan.ark", {second: matrices[second] * np.nan})
    spk("subset-data-dir own/test part")
    lines = Path("part/feats.scp").read_text().splitlines()
    entries = f"bad.ark:{len(first) + 1}", f"nan.ark:{len(second) + 1}", "no.ark:1"
    lines[:3] = map(" ".join, zip(matrices, entries))
    Path("part/feats.scp").write_text("\n".join(lines))
    outcome = spk("transcribe --max-skipped=50% own/system part")
    assert len(outcome.out.splitlines()) == len(matrices) - 3
    assert all(cause in outcome.err for cause in ("has 5 features a frame", "not numbers", "no.ark"))
    assert "unusable-features" in attempt("validate-data-dir --offenders=bad part").out
    assert sorted(read_lists("bad")) == [first, second, third]
    spk("validate-data-dir own/test")


def test_the_papers_front_end_is_22_bands_with_two_derivatives_projected_to_39(stored):
    spk(f"train-front-end {SMALL} --features=fbank --num-mel-bins=22 data/train system bands")
    spk(f"train-lda-mllt {SMALL} --context=deltas --dim=39 data/train bands projected")
    spk("make-system projected data/lm.arpa papers")
    front_end = spkadapt.System("papers").acoustics.front_end
    assert (front_end.source.dim, front_end.expanded_dim, front_end.dim) == (22, 66, 39)
    assert wer("transcribe papers data/test") < 30
