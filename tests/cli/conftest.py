"""Working directories for the commands: a small generated one, and Kaldi's reference files."""

import contextlib
import shutil
from pathlib import Path

import numpy as np
import pytest
import toy
from commands import spk, write_table

from spkadapt.graph.kaldi_lang import complete_for_kaldi
from spkadapt.io.audio.recording import write_audio
from spkadapt.io.files.text import write_map
from spkadapt.io.kaldi.matrix import write_matrix
from spkadapt.model.files import write_model
from spkadapt.model.tree import write_tree

TEXT = {"ann-1": "A CAB DECK", "ann-2": "DECK DECK", "bob-1": "CAB A DECK CAB", "bob-2": "DECK CAB"}
STEPS = """
compute-mfcc-feats scp:data/wav.scp ark:mfcc.ark
compute-power-spectra scp:data/wav.scp ark:power.ark
compute-cmvn-stats --spk2utt=ark:data/spk2utt ark:mfcc.ark ark:cmvn.ark
arpa-to-fst lang lm.arpa G.fst
mkgraph lang G.fst tree final.mdl HCLG.fst
compile-train-graphs --lang=lang tree final.mdl lang/L.fst ark:data/text ark:graphs.ark
gmm-align-compiled final.mdl ark:graphs.ark ark:feats.ark ark:ali.ark
ali-to-post ark:ali.ark ark:post.ark
gmm-acc-stats-ali final.mdl ark:feats.ark ark:ali.ark sum.acc
gmm-est --write-occs=final.occs final.mdl sum.acc /dev/null
gmm-latgen-faster final.mdl HCLG.fst ark:feats.ark ark:lat.ark
lattice-1best ark:lat.ark ark:one-path.ark
lattice-align-words lang/phones/word_boundary.int final.mdl ark:one-path.ark ark:aligned-best.ark
gmm-post-to-gpost final.mdl ark:feats.ark ark:post.ark ark:gpost.ark
gmm-basis-fmllr-accs final.mdl ark:feats.ark ark:post.ark basis.acc
gmm-basis-fmllr-training final.mdl fmllr.basis basis.acc
"""


@pytest.fixture(scope="session")
def example_files(tmp_path_factory):
    """The files that the examples in the help name, for two speakers of a toy language."""
    folder, rng = tmp_path_factory.mktemp("examples"), np.random.default_rng(0)
    lang = toy.lang(folder)
    complete_for_kaldi(lang)
    tree, model = toy.system(rng, lang)
    with contextlib.chdir(folder):
        data = Path("data")
        data.mkdir()
        for key in TEXT:
            write_audio(data / f"{key}.wav", 1000 * rng.standard_normal(8000), 16000)
        write_map(data / "wav.scp", {key: f"data/{key}.wav" for key in TEXT})
        write_map(data / "segments", {"early": "ann-1 0 0.25", "late": "ann-1 0.25 -1"})
        write_map(data / "utt2spk", {key: key[:3] for key in TEXT})
        write_map(data / "spk2utt", {name: [f"{name}-1", f"{name}-2"] for name in ("ann", "bob")})
        write_map(data / "text", TEXT)
        write_map("hyp.txt", TEXT | {"ann-2": "DECK"})
        write_tree("tree", tree)
        write_model("final.mdl", model)
        write_model("pool.mdl", toy.model(rng, pool=20, transitions=model.transitions))
        write_matrix("final.mat", rng.standard_normal((5, 13), np.float32))
        toy.write_arpa(Path("lm.arpa"), rng)
        write_table(
            "feats.ark", {k: toy.speak(rng, lang, tree, model, v.split())[0] for k, v in TEXT.items()}
        )
        near_identity = np.eye(5, 6, dtype=np.float32) + rng.standard_normal((2, 5, 6), np.float32) / 50
        write_table("fmllr.ark", dict(zip(("ann", "bob"), near_identity)))
        for step in STEPS.strip().splitlines():
            spk(step)
        for original, copy in (("sum.acc", "1.acc"), ("sum.acc", "2.acc"), ("G.fst", "lang/G.fst")):
            shutil.copy(original, copy)
        Path("text.int").write_text(spk("sym2int -f 2- lang/words.txt data/text").out)
    return folder


@pytest.fixture
def workspace(example_files, tmp_path, monkeypatch):
    """Work in a copy of the example files."""
    shutil.copytree(example_files, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def kaldi(reference, tmp_path, monkeypatch):
    """Work where `ref` is Kaldi's reference files, and `corpora` is as their wav.scp expects."""
    for name, target in (("ref", reference), ("corpora", reference.parent / "corpora")):
        (tmp_path / name).symlink_to(target)
    monkeypatch.chdir(tmp_path)
    return tmp_path
