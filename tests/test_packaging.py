"""Installing outside the checkout, as users do. It needs the package index."""

import functools
import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from making import custom

import spkadapt

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]
NO_NETWORK = """
import sys

def refuse(event, arguments):
    if event.startswith("socket."):
        raise RuntimeError("there is no network")

sys.addaudithook(refuse)
"""


def requirement(folder, source, extras):
    checkout = f"git+file://localhost{ROOT}"  # An older pip refuses a URL without a host.
    location = next(folder.glob("spkadapt-*.whl")).as_uri() if source == "wheel" else checkout
    return f"spkadapt{extras} @ {location}"


def installed(folder, source, extras=""):
    """A function that runs a script with a new installation, and returns its output."""

    def run(script, **variables):
        outside = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        words = ["bash", "-ec", f"PATH={folder}/venv/bin:/usr/bin:/bin; {script}"]
        done = subprocess.run(words, cwd=folder, env=outside | variables, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    run(f"{sys.executable} -m venv venv")
    if source == "wheel":
        run(f"pip wheel --no-deps '{ROOT}'")
    run(f"pip install '{requirement(folder, source, extras)}'")
    return run


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installation_runs_the_demo_and_a_recipe(tmp_path, source):
    run = installed(tmp_path, source)
    assert run("spkadapt --version").split() == ["spkadapt", spkadapt.__version__]
    assert list(tmp_path.glob("venv/lib/*/site-packages/spkadapt/py.typed"))
    assert "synthetic" in run("spkadapt demo --train-speakers=16 --train-utterances=6 --test-speakers=4 demo")
    arguments = custom("PLAN=nmf").removeprefix("custom")
    assert "default" in run(
        f"spkadapt copy-recipes recipes; ln -s demo/data .; make -f recipes/custom/Makefile {arguments}"
    )


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installation_recognises_english_without_a_network(tmp_path, source, reading):
    sentence, talk = reading
    run = functools.partial(installed(tmp_path, source), SPKADAPT_CACHE=str(tmp_path / "cache"))
    (site,) = tmp_path.glob("venv/lib/*/site-packages")
    (site / "sitecustomize.py").write_text(NO_NETWORK)
    model = site / "spkadapt/packaged/english"
    assert (model / "README.md").exists()
    assert sum(path.stat().st_size for path in model.rglob("*")) <= 16_000_000
    run(f"spkadapt enrol --text={shlex.quote(' '.join(sentence.words))} english {sentence.audio} me.profiles")
    for options in ("", "--profiles=me.profiles"):
        words = run(f"spkadapt transcribe {options} english {talk.audio}").split()[1:]
        assert spkadapt.count_errors({"talk": talk.words}, {"talk": words}).wer < 40


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installation_needs_the_network_only_to_fetch_the_encoder(tmp_path, source, neural, reading):
    run, talk = installed(tmp_path, source, "[neural]"), reading[1]
    run("spkadapt fetch-encoder --tuning=english-neural")
    (site,) = tmp_path.glob("venv/lib/*/site-packages")
    (site / "sitecustomize.py").write_text(NO_NETWORK)
    words = run(f"spkadapt transcribe english-neural {talk.audio}").split()[1:]
    assert spkadapt.count_errors({"talk": talk.words}, {"talk": words}).wer < 15
