"""Fixtures for every test."""

import os

# Before NumPy loads its BLAS, and inherited by the commands that tests start.
for _variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_variable] = "1"

import signal  # noqa: E402
import zlib  # noqa: E402
from pathlib import Path  # noqa: E402

import numpy as np  # noqa: E402
import pytest  # noqa: E402

# Resolved now, because tests change directory.
_DATA = Path(os.environ["SPKADAPT_DATA"]).resolve() if os.environ.get("SPKADAPT_DATA") else None
_NO_ENCODER = "encoder cannot be fetched"
_NO_DATA = "SPKADAPT_DATA is not set"
# A script's background job ignores Ctrl-C, and so would the commands that tests start and then interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_unconfigure(config):
    """Say what was left out. This hook runs after pytest's own last line."""
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    skipped = reporter.stats.get("skipped", []) if reporter else []
    if count := sum(_NO_DATA in str(report.longrepr) for report in skipped):
        reporter.write_line(
            f"{count} test{'s' * (count > 1)} on real speech and Kaldi's files did not run, as {_NO_DATA}. "
            "To run them: make test SPKADAPT_DATA=FOLDER, where FOLDER holds corpora/ and kaldi-reference/.",
            yellow=True,
        )
    if count := sum(_NO_ENCODER in str(report.longrepr) for report in skipped):
        reporter.write_line(
            f"{count} test(s) of english-neural did not run, as its {_NO_ENCODER}.", yellow=True
        )


@pytest.fixture(scope="session")
def shared():
    """The folder of corpora and reference files."""
    if _DATA is None:
        pytest.skip(_NO_DATA)
    return _DATA


@pytest.fixture(scope="session")
def reference(shared):
    """Files that Kaldi wrote."""
    if not (shared / "kaldi-reference").is_dir():
        pytest.skip("SPKADAPT_DATA has no kaldi-reference folder")
    return shared / "kaldi-reference"


@pytest.fixture
def english(tmp_path_factory, tmp_path, monkeypatch):
    """An empty working directory, and a cache for the packaged system that all tests share."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SPKADAPT_CACHE", str(tmp_path_factory.getbasetemp() / "english-cache"))


@pytest.fixture
def reading(shared):
    """One reader's enrolment sentence, and a longer one with no word outside the English dictionary."""
    from spkadapt import read_data_dir

    corpus = shared / "corpora/librispeech"
    (talk,) = (each for each in read_data_dir(corpus / "dev").utterances if each.key == "1188-133604-0003")
    return read_data_dir(corpus / "dev_enrol1").by_speaker()[talk.speaker][0], talk


@pytest.fixture
def rng(request):
    """A generator seeded by the test's name, so that a test draws the same numbers in any order of tests."""
    return np.random.default_rng(zlib.crc32(request.node.name.encode()))


from encoders import neural, stand_in  # noqa: E402, F401
from systems import studio, trained  # noqa: E402, F401
