import shutil
from pathlib import Path

import numpy as np
import pytest
from commands import refusal, spk, table

import spkadapt
from spkadapt.corpora import an4
from spkadapt.frontend.speech import Speech
from spkadapt.io.audio.recording import read_audio, resample, write_audio
from spkadapt.model.files import read_model, write_model

IMPORT = "import-kaldi exp/tri lang exp/tri system --beam=20"


@pytest.fixture
def experiment(reference, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for source, target in (("model", "exp/tri"), ("lang", "lang")):
        shutil.copytree(reference / source, target, copy_function=shutil.copyfile)
        Path(target).chmod(0o755)
    Path("conf").mkdir()
    Path("conf/mfcc.conf").write_bytes(b"--use-energy=false   # only non-default option.\r\n--dither = 0\r\n")
    return reference / "speaker"


def errors(references, text):
    heard = {line.split()[0]: line.split()[1:] for line in text.splitlines()}
    return spkadapt.count_errors(references, heard, {"OH": "O"}).errors


def test_the_imported_system_gives_kaldis_features_and_words(experiment):
    spk(IMPORT)
    data, system = spkadapt.read_data_dir(experiment), spkadapt.System.load("system")
    ours = Speech(system.acoustics.front_end, data.utterances, spkadapt.Tally()).features()
    assert (
        max(np.abs(ours[key] - theirs).max() for key, theirs in table(experiment / "feats.ark").items())
        < 0.01
    )
    kaldis = {line.split()[0]: line.split()[1:] for line in (experiment / "hyp.txt").read_text().splitlines()}
    assert errors(kaldis, spk(f"transcribe --condition-audio=false system {experiment}").out) == 0


@pytest.mark.parametrize(
    ("change", "rate", "bound"),
    [
        (lambda x, rng: x, 16000, 1.35),
        (lambda x, rng: np.pad(x, 32000), 16000, 1.35),
        (lambda x, rng: np.concatenate([rng.normal(0, 50, 32000), x, rng.normal(0, 3, 48000)]), 16000, 1.35),
        (lambda x, rng: resample(x, 16000, 8000), 8000, 2),
    ],
    ids=["clean", "zeros", "hiss", "8 kHz"],
)
def test_real_speech_in_everyday_forms_does_as_well_as_in_kaldi(experiment, rng, change, rate, bound):
    spk(IMPORT)
    data = spkadapt.read_data_dir(experiment)
    for utterance in data.utterances:
        write_audio(f"{utterance.key}.wav", change(read_audio(utterance.audio).channel(0), rng), rate)
    ours = errors(
        data.transcripts(), spk(f"transcribe system {' '.join(map('{}.wav'.format, data.transcripts()))}").out
    )
    assert ours <= bound * errors(data.transcripts(), (experiment / "hyp.txt").read_text())


@pytest.mark.parametrize("sat", [False, True])
def test_one_more_command_makes_it_adapt(experiment, shared, sat):
    if sat:
        shutil.copy("exp/tri/final.mdl", "exp/tri/final.alimdl")
    spk(IMPORT)
    an4.prepare(shared / "corpora/an4", Path("an4"))
    spk(f"subset-data-dir --shard=1/{6 if sat else 2} an4/train some")
    spk("learn-bases --num-threads=2 some system")
    spk(f"enrol system {experiment} profiles")
    references = spkadapt.read_data_dir(experiment).transcripts()
    assert ("sat" in spkadapt.read_profiles("profiles")["fcaw"].method.split("+")[0]) == sat
    assert errors(references, spk(f"transcribe --profiles=profiles system {experiment}").out) < 13


def test_a_delta_system(experiment):
    from spkadapt.graph.lang import Lang
    from spkadapt.model.tree import Tree, write_tree

    lang = Lang("lang")
    Path("exp/mono").mkdir()
    write_model("exp/mono/final.mdl", read_model("exp/tri/mono.mdl"))
    write_tree("exp/mono/tree", Tree.monophone(lang.topology, lang.phone_sets))
    Path("exp/mono/cmvn_opts").write_text("\n")
    spk("mkgraph lang lang/G.fst exp/mono/tree exp/mono/final.mdl exp/mono/HCLG.fst")
    spk("import-kaldi exp/mono lang exp/mono system")
    assert (
        errors(spkadapt.read_data_dir(experiment).transcripts(), spk(f"transcribe system {experiment}").out)
        < 25
    )


def test_a_mismatch_is_named_and_nothing_is_written(experiment):
    Path("exp/tri/splice_opts").write_text("--left-context=3 --right-context=3\n")
    assert "dimensions" in refusal(IMPORT)
    Path("exp/tri/splice_opts").unlink()
    Path("conf/mfcc.conf").write_text("--add-pitch=true\n")
    assert "add_pitch" in refusal(IMPORT) and not Path("system").exists()
