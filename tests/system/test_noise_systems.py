"""Noise-robust systems, from their commands to their transcripts, on synthetic speech."""

import contextlib
import functools
import itertools
from pathlib import Path

import numpy as np
import pytest
from commands import refusal, spk, table
from systems import aligned_likelihood

from spkadapt.core.tally import Tally
from spkadapt.experiment.rows import Row, read_rows
from spkadapt.frontend.speech import Speech
from spkadapt.io.audio.recording import write_audio
from spkadapt.io.data.datadir import read_data_dir, write_data_dir
from spkadapt.model.files import read_model
from spkadapt.model.scoring import GmmScorer
from spkadapt.system.directory.system import System
from spkadapt.system.enrol.profiles import read_profiles
from spkadapt.train.em import realign
from spkadapt.train.workers import Workers

SMALL = "--num-leaves=120 --num-gaussians=400 --num-iters=4"
STEPS = f"""
add-noise --snr=10 --keep-parallel data/test noises noisy
add-noise --snr=10 --keep-parallel --seed=2 data/test_enrol5 noises noisy_enrol
add-noise --snr=5,15 --include-clean --keep-parallel --seed=1 few noises multi
train-front-end {SMALL} data/train system tri
make-system tri data/lm.arpa clean
vts-train --num-gaussians=16 few clean vts
train-front-end {SMALL} multi system multi-tri
train-pool --gaussians-per-state=16 --num-iters=1 multi multi-tri multi-pool
make-system multi-pool data/lm.arpa pool
noise-weights-train --deviance=oracle --num-clusters=8 --num-iters=2 multi pool oracle
"""


@functools.cache
def _build(trained, folder):
    (folder / "noises").mkdir(parents=True)
    with contextlib.chdir(folder):
        for name in ("data", "system"):
            Path(name).symlink_to(trained / name)
        rng = np.random.default_rng(0)
        write_audio("noises/hiss.wav", rng.normal(0, 1000, 80000), 16000)
        write_audio("noises/roar.wav", np.convolve(rng.normal(0, 300, 80000), np.hanning(8)), 16000)
        Path("few").mkdir()
        write_data_dir(Path("few"), read_data_dir("data/train").shard(0, 2))
        for step in STEPS.strip().splitlines():
            spk(step)
    return folder


@pytest.fixture(autouse=True)
def lab(trained, tmp_path_factory, tmp_path, monkeypatch):
    """Work beside links to what STEPS made."""
    for path in _build(trained, tmp_path_factory.getbasetemp() / "noise-lab").iterdir():
        (tmp_path / path.name).symlink_to(path)
    monkeypatch.chdir(tmp_path)


def wer(system, data="noisy"):
    outcome = spk(f"evaluate --method=si --label={system},0,{data} {system} {data} {system}-{data}.json")
    assert "skipped 0" in outcome.err
    return read_rows([f"{system}-{data}.json"])[0].errors().wer


@functools.cache
def baseline(system):
    return wer(system)


@pytest.mark.parametrize(
    "options", ["", "--combination=pmc", "--combination=dpmc", "--mllr=after", "--mllr=joint"]
)
def test_compensation_repairs_a_clean_model(options):
    spk(f"configure-compensation {options} vts changed")
    assert wer("changed") < 0.7 * baseline("clean")


def test_adaptive_training_raises_the_likelihood():
    passes = [
        line for line in spk("nat-train --num-iters=2 multi vts nat").err.splitlines() if "a frame" in line
    ]
    first, second = (float(line.split("log-likelihood")[1].split()[0]) for line in passes)
    assert second > first and wer("nat") < 0.7 * baseline("clean")


def test_a_written_model_fits_its_utterance():
    spk("vts-est --supervised vts noisy ark:noise.ark")
    estimates, utterance = table("noise.ark"), read_data_dir("noisy").utterances[0]
    assert len(estimates) == len(read_data_dir("noisy").utterances) and estimates[utterance.key].shape == (
        5,
        13,
    )
    spk(f"vts-apply vts ark:noise.ark {utterance.key} noisy.mdl")
    acoustics = System("vts").acoustics
    features = next(iter(spoken(acoustics.front_end, utterance.speaker)))
    before, after = (
        GmmScorer(model).log_likelihoods(features).max(axis=1).mean()
        for model in (acoustics.model, read_model("noisy.mdl"))
    )
    assert after > before + 1
    assert "no entry" in refusal("vts-apply vts ark:noise.ark nobody other.mdl")


def spoken(front_end, speaker):
    return Speech(front_end, read_data_dir("noisy").by_speaker()[speaker], Tally()).features().values()


def enrolled_wer(system, method):
    spk(f"evaluate --method={method} --enrol=noisy_enrol {system} noisy enrolled.json")
    return read_rows(["enrolled.json"])[0].errors().wer


@pytest.mark.parametrize("options", ["", "--combination=pmc", "--mllr=joint"])
def test_enrolment_adds_to_vts_and_pmc(options):
    spk(f"configure-compensation {options} vts changed")
    spk("enrol changed noisy_enrol profiles")
    assert all(profile.method != "si" for profile in read_profiles("profiles").values())
    assert enrolled_wer("changed", "default") < 0.8 * wer("changed")


def test_bases_are_learnt_for_the_methods_that_stack_with_vts():
    spk("configure-compensation vts learnt")
    spk("learn-bases few learnt")
    spk("enrol learnt noisy_enrol profiles")
    assert {profile.method for profile in read_profiles("profiles").values()} == {
        "vtln+eigenvoice+weight-subspace"
    }
    assert enrolled_wer("learnt", "vtln+eigenvoice+nmf") < 0.85 * baseline("vts")
    assert enrolled_wer("learnt", "default") < 0.85 * baseline("vts")


@pytest.mark.parametrize("line", ["configure-compensation oracle out", "noise-type-train multi pool out"])
def test_a_speakers_weights_add_to_the_noises(line):
    spk(line)
    spk("enrol --method=map --set=map.update-flags=w out noisy profiles")
    assert aligned_likelihood("out", "noisy", "profiles") > aligned_likelihood("out", "noisy") + 0.1


def test_pheq_repairs_clean_training_and_is_plotted():
    spk("pheq-train few target")
    spk(f"train-front-end --denoise=pheq --pheq-target=target {SMALL} data/train system pheq-tri")
    spk("make-system pheq-tri data/lm.arpa pheq")
    assert wer("pheq") < baseline("clean")
    for data in ("noisy", "data/test"):
        spk(f"plot-denoising --title='A < B' pheq {data} plot.html")
        assert "A &lt; B" in Path("plot.html").read_text() and "<img" in Path("plot.html").read_text()
    assert "processes the spectra with pheq" in refusal("vts-train few pheq out")


@pytest.mark.parametrize(
    "line",
    [
        "configure-compensation --hard --smoothing=0.01 oracle out",
        "noise-weights-train --deviance=ss --num-clusters=4 --num-iters=1 --smoothing=0.1 multi pool out",
        "noise-network-train --hidden=16 --num-iters=30 --max-frames=5000 multi oracle out",
        "noise-tucker-train --speaker-rank=2 --noise-rank=3 --num-iters=5 multi oracle out",
        "noise-type-train multi pool out",
        "noise-type-train --gaussians --align-clean multi pool out",
    ],
)
def test_each_kind_of_weights_fits_new_noisy_speech_better_than_fixed_weights(line):
    spk(line)
    assert aligned_likelihood("out", "noisy") > aligned_likelihood("pool", "noisy") + 0.2
    assert wer("out") < 0.8 * baseline("clean")


def test_gaussians_are_trained_again_under_the_same_tree():
    spk("train-gaussians --align-clean --num-gaussians=400 --num-iters=4 multi tri regrown")
    for name in ("tree", "front-end"):
        assert Path("regrown", name).read_bytes() == Path("tri", name).read_bytes()
    spk("make-system regrown data/lm.arpa out")
    assert aligned_likelihood("out", "noisy") > aligned_likelihood("clean", "noisy") + 2
    assert "needs clean.scp" in refusal("train-gaussians --align-clean few tri other")


def test_noisy_copies_can_keep_the_alignment_of_their_clean_speech():
    system, data = System("tri"), read_data_dir("multi")

    def agreement(aligns_clean):
        workers = Workers(data, system.lang)
        workers.aligns_clean, copies = aligns_clean, {}
        realign(workers, system.acoustics)
        for speaker in itertools.chain.from_iterable(workers.run(list)):
            for key, span in speaker.spans.items():
                copies.setdefault(key.partition("-")[2], set()).add(speaker.state.alignment[span].tobytes())
        return np.mean([len(alignments) == 1 for alignments in copies.values()])

    assert agreement(True) > 0.8 > 0.2 > agreement(False)


def test_a_network_needs_no_clean_speech_where_its_teacher_does():
    spk("noise-network-train --hidden=4 --num-iters=2 --max-frames=500 multi oracle network")
    audio = read_data_dir("noisy").utterances[0].audio
    assert spk(f"transcribe network {audio}").out.split()[0] == Path(audio).stem
    assert "in no clean.scp" in refusal(f"transcribe oracle {audio}")


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        "nat-train --num-iters=2 multi vts",
        "noise-weights-train --num-clusters=4 --num-iters=1 multi pool",
        f"train-front-end --denoise=ss {SMALL.replace('iters=4', 'iters=1')} multi system",
    ],
)
def test_separate_jobs_train_the_same_model(line):
    spk(f"{line} here")
    spk(f"{line} apart --num-jobs=2")
    np.testing.assert_allclose(
        read_model("apart/final.mdl").means, read_model("here/final.mdl").means, atol=1e-2
    )


def test_the_table_pools_noises_and_sets_oracles_apart():
    for method, name, said in [
        ("si", "rain", "A"),
        ("si", "wind", "A B"),
        ("x-oracle", "rain", "A B C D"),
        ("x-oracle", "wind", "A B C D"),
        ("si", "snr5", "A B C"),
    ]:
        Row(method, "0", name, {"u": ["s", "A B C D", said]}).write(f"{method}{name}.row")
    spk(
        f"tabulate-noise --pool=noisy=rain,wind {' '.join(sorted(map(str, Path().glob('*.row'))))} table.html"
    )
    by_noise, by_snr = Path("table.html").read_text().split("against SNR</h2>")
    assert "<b>62.5</b>" in by_noise and "<i>0.0</i>" in by_noise and "<i>100%</i>" in by_noise
    assert "snr5" not in by_noise and "<td>25.0</td>" in by_snr


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("vts-train few system out", "projects them (LDA or MLLT)"),
        ("nat-train multi clean out", "vts-train makes a system that does"),
        ("noise-tucker-train multi vts out", "does not carry per-frame weights"),
        ("noise-weights-train --deviance=oracle few pool out", "add-noise --keep-parallel"),
        ("noise-type-train few pool out", "has no utt2noise"),
        ("configure-compensation --hard vts out", "--hard is no setting of VTS"),
        ("configure-compensation --mllr=joint --combination=pmc vts out", "needs --combination=vts"),
        ("configure-compensation --hard pool out", "carries no noise compensation"),
        ("train-front-end --denoise=pheq few system out", "goes with --pheq-target"),
        (
            "transcribe --method=fmllr-offset vts noisy",
            "VTS or PMC cannot follow fmllr-offset: the mismatch function",
        ),
        ("learn-bases --method=sat multi oracle", "counted for the unadapted model"),
        ("enrol --method=vts vts noisy out", "vts-train makes a system that carries it"),
        ("plot-denoising clean noisy out", "does no noise processing"),
    ],
)
def test_misuse_is_explained(line, cause):
    assert cause in refusal(line)
    assert not Path("out").exists()
