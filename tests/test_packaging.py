"""Installing outside the checkout, as users do. It needs the package index."""

import subprocess
import sys
from pathlib import Path

import pytest
from making import custom

import spkadapt

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installation_runs_the_demo_and_a_recipe(tmp_path, source):
    def run(script):
        path = f"{tmp_path}/venv/bin:/usr/bin:/bin"
        done = subprocess.run(
            ["bash", "-ec", f"PATH={path}; {script}"], cwd=tmp_path, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    run(f"{sys.executable} -m venv venv")
    if source == "wheel":
        run(f"pip wheel --no-deps '{ROOT}'; pip install spkadapt-*.whl")
    else:
        run(f"pip install 'git+file://{ROOT}'")
    assert run("spkadapt --version").split() == ["spkadapt", spkadapt.__version__]
    assert list(tmp_path.glob("venv/lib/*/site-packages/spkadapt/py.typed"))
    assert "synthetic" in run("spkadapt demo --train-speakers=16 --train-utterances=6 --test-speakers=4 demo")
    arguments = custom("PLAN=nmf").removeprefix("custom")
    assert "default" in run(
        f"spkadapt copy-recipes recipes; ln -s demo/data .; make -f recipes/custom/Makefile {arguments}"
    )
