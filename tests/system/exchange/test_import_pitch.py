"""Importing models whose features include pitch, from the Montreal Forced Aligner and from Kaldi."""

import json
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
import stock
import toy
from commands import refusal, spk, table
from samples import sound

from spkadapt import System, Tally, read_data_dir
from spkadapt.frontend.speech import Speech
from spkadapt.io.audio.recording import read_audio, write_audio
from spkadapt.io.kaldi.matrix import write_matrix
from spkadapt.model.files import write_model
from spkadapt.model.tree import write_tree
from spkadapt.system.prepare.preparation import Preparation

MFCC = "--use-energy=false --dither=0 --high-freq=7800 --energy-floor=1"
NO_DELTA = "--add-delta-pitch=false"


@pytest.fixture
def model(tmp_path, monkeypatch, rng):
    """Writes a random model of so many features to the folder `model`. One speaker's audio is in `data`."""
    monkeypatch.chdir(tmp_path)
    lang = toy.lang(Path(), position_dependent_phones=False)
    tree, trained = toy.system(rng, lang)
    for folder in ("model", "data", "conf"):
        Path(folder).mkdir()
    for number in range(2):
        write_audio(f"data/{number}.wav", sound(number)[: 20037 + 100 * number], 16000)
    Path("data/wav.scp").write_text("a data/0.wav\nb data/1.wav\n")
    Path("data/utt2spk").write_text("a ann\nb ann\n")
    Path("data/spk2utt").write_text("ann a b\n")
    write_tree("model/tree", tree)
    lang.phones.write(Path("model/phones.txt"))
    return lambda dim: write_model("model/final.mdl", toy.model(rng, dim, transitions=trained.transitions))


def import_mfa(version, features):
    meta = {"version": version, "optional_silence_phone": "SIL", "oov_phone": "SIL"}
    Path("model/meta.json").write_text(
        json.dumps(meta | {"features": {"use_pitch": True, "dither": 0} | features})
    )
    spk("import-mfa model lang/lexicon.txt system")


def system_features():
    front_end = System("system").acoustics.front_end
    return Speech(front_end, read_data_dir("data").utterances, Tally()).features()


def pasted(*names):
    tables = [table(name) for name in names]
    return {key: np.hstack([one[key][: len(first)] for one in tables]) for key, first in tables[0].items()}


@pytest.mark.parametrize(
    ("version", "features", "columns", "options"),
    [
        ("2.0.0rc4.dev19", {"max_f0": 500, "penalty_factor": 2}, 3, "--max-f0=500 --penalty-factor=2"),
        ("2.0.6", {}, 3, "--max-f0=800"),
        ("3.0.0", {"use_voicing": True, "snip_edges": False}, 2, f"--max-f0=800 {NO_DELTA}"),
        ("3.0.0", {"use_voicing": True, "use_delta_pitch": True}, 3, "--max-f0=800"),
        ("3.1.0", {"use_voicing": False, "max_f0": 400}, 1, f"{NO_DELTA} --add-pov-feature=false"),
        (
            "3.1.0",
            {"normalize_pitch": False, "max_f0": 400, "min_f0": 70},
            2,
            f"{NO_DELTA} --add-normalized-log-pitch=false --add-raw-log-pitch --min-f0=70",
        ),
    ],
)
def test_mfa_normalises_the_cepstra_and_then_joins_pitch(model, rng, version, features, columns, options):
    model(10)
    write_matrix("model/lda.mat", lda := rng.normal(size=(10, 7 * (13 + columns))).astype("f4"))
    import_mfa(version, features)
    edges = f"--snip-edges={features.get('snip_edges', True)}"
    spk(f"compute-mfcc-feats {MFCC} {edges} scp:data/wav.scp ark:mfcc")
    spk("compute-cmvn-stats --spk2utt=ark:data/spk2utt ark:mfcc ark:cmvn")
    spk("apply-cmvn --utt2spk=ark:data/utt2spk ark:cmvn ark:mfcc ark:normalised")
    spk(f"compute-and-process-kaldi-pitch-feats {edges} {options} scp:data/wav.scp ark:pitch")
    ours = system_features()
    for key, statics in pasted("normalised", "pitch").items():
        rows = np.clip(np.arange(len(statics))[:, None] + np.arange(-3, 4), 0, len(statics) - 1)
        np.testing.assert_allclose(ours[key], statics[rows].reshape(len(rows), -1) @ lda.T, atol=0.01)


def test_conditioned_speech_keeps_mfas_pitch_from_cmvn_too(model):
    model(3 * 15)
    import_mfa("3.0.0", {"use_voicing": True})
    (batch,) = (preparation := Preparation.of(System("system"))).batches(
        read_data_dir("data").utterances, Tally()
    )
    speech = preparation.speech(batch.segments, Tally())
    for statics, features in zip(speech.statics().values(), speech.features().values(), strict=True):
        np.testing.assert_allclose(features[:, 13:15], statics[:, 13:], atol=1e-5)
        assert abs(features[:, 0] - statics[:, 0]).min() > 10


KALPY = """
import sys, numpy
from kalpy.data import Segment
from kalpy.models import AcousticModel
numpy.save("kalpy", AcousticModel("model").generate_features(Segment("data/0.wav")).numpy())
"""


@pytest.mark.parametrize(("version", "columns"), [("2.0.0", 3), ("3.0.0", 2)])
def test_the_features_are_those_of_mfas_own_library(model, version, columns):
    python = Path(os.environ.get("KALDI_ROOT", ""), "bin/python")
    if not (stock.kaldi_path() and any(python.parent.parent.glob("lib/python*/site-packages/kalpy"))):
        pytest.skip("KALDI_ROOT names no installation with kalpy")
    model(3 * (13 + columns))
    import_mfa(version, {"snip_edges": columns == 3})
    subprocess.run([python, "-I", "-c", KALPY], check=True)
    ours = System("system").acoustics.front_end.features(read_audio("data/0.wav"))
    errors = abs(ours - np.load("kalpy.npy")).reshape(-1, 3, 13 + columns)
    assert errors[:, :, :15].max() < 0.02
    assert errors[:, 0, 15:].max(initial=0) < 0.3  # Each draws its own noise.


@pytest.fixture
def experiment(model):
    Path("conf/mfcc.conf").write_text(MFCC.replace(" ", "\n"))
    Path("conf/pitch.conf").write_text("--sample-frequency=16000\n--max-f0=700\n")
    Path("lm").write_text("\\data\\\nngram 1=3\n\\1-grams:\n-1 <s>\n-1 </s>\n-1 A\n\\end\\\n")
    model(48)
    spk("arpa-to-fst lang lm G.fst")
    spk("mkgraph lang G.fst model/tree model/final.mdl model/HCLG.fst")
    return "import-kaldi model lang model system"


def test_kaldi_joins_pitch_and_then_normalises(experiment, model):
    spk(experiment)
    spk("compute-mfcc-feats --config=conf/mfcc.conf scp:data/wav.scp ark:mfcc")
    spk("compute-and-process-kaldi-pitch-feats --config=conf/pitch.conf scp:data/wav.scp ark:pitch")
    statics = np.vstack(list(pasted("mfcc", "pitch").values()))
    ours = np.vstack(list(system_features().values()))
    np.testing.assert_allclose(ours[:, :16], statics - statics.mean(axis=0), atol=0.002)
    model(39)
    spk(experiment)
    assert System("system").acoustics.front_end.source.dim == 13


def test_kaldis_other_pitch_settings(experiment, model):
    Path("conf/pitch.conf").write_text("--frame-shift=5\n")
    assert "other frames than the MFCCs" in refusal(experiment)
    model(51)
    assert "any --pitch-config" in refusal(experiment)
    Path("processing").write_text("--add-raw-log-pitch=true\n")
    Path("tracking").write_text("--min-f0=60\n")
    spk(f"{experiment} --pitch-config=tracking --pitch-postprocess-config=processing")
    assert System("system").acoustics.front_end.source.parts[1].tracking.min_f0 == 60
