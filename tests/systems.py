"""One small trained system on synthetic speech, which many tests share."""

import functools
import shutil

import numpy as np
import pytest

from spkadapt import System, Tally, read_data_dir, read_profiles
from spkadapt.corpora.synthetic import SyntheticOptions
from spkadapt.experiment.demo import run_demo
from spkadapt.system.prepare.preparation import Preparation
from spkadapt.system.recognise.recogniser import Recogniser


@functools.cache
def _train(folder):
    corpus = SyntheticOptions(train_speakers=24, train_utterances=6, test_speakers=6, test_utterances=5)
    for row in run_demo(folder, corpus, threads=2):
        row.write(folder / f"{row.method}-{row.enrol}.json")
    return folder


@pytest.fixture
def trained(tmp_path_factory):
    """The demo's folder, with `data`, `lang`, `system` and its rows. Read only."""
    return _train(tmp_path_factory.getbasetemp() / "trained")


@pytest.fixture
def studio(trained, tmp_path, monkeypatch):
    """Work beside a copy of that system, as `system`, and its `data` and `lang`."""
    shutil.copytree(trained / "system", tmp_path / "system")
    for name in ("data", "lang"):
        (tmp_path / name).symlink_to(trained / name)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def aligned_likelihood(directory, data, profiles=None):
    """The log-likelihood a frame of speech under its transcripts, with the Jacobian of any transform."""
    system, total, frames = System(directory), 0.0, 0
    for speaker, utterances in read_data_dir(data).by_speaker().items():
        adapted = read_profiles(profiles)[speaker].adapted(system) if profiles else system.unadapted
        speech = Preparation.of(system).to_enrol(utterances, True, Tally())
        jacobian = np.linalg.slogdet(adapted.affine()[:, :-1])[1]
        for hypothesis in Recogniser(system).listen(speech, adapted, Tally(), supervised=True).values():
            total += hypothesis.path.log_likelihood + jacobian * len(hypothesis.path.alignment)
            frames += len(hypothesis.path.alignment)
    return total / frames
