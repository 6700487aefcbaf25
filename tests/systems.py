"""One small trained system on synthetic speech, which many tests share."""

import functools
import shutil

import pytest

from spkadapt.corpora.synthetic import SyntheticOptions
from spkadapt.experiment.demo import run_demo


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
