"""What the Makefile and the program do on a machine that is not ready for them. pip is a stand-in."""

import shlex
import shutil
import sys
import venv
from pathlib import Path

import pytest
from commands import shell, spk

ROOT = Path(__file__).parents[1]
MAKE = "env -u MAKEFLAGS -u MAKELEVEL -u PYTHONPATH make -s"
OLD_MAKE = f"{MAKE} .FEATURES=order-only MAKE_VERSION=3.81"
STAND_IN_PIP = """
import pathlib, sys

if __name__ == "__main__":
    print("installing", file=sys.stderr)
    pathlib.Path(__file__).with_name("spkadapt.pth").write_text(str(pathlib.Path.cwd()))
    program = pathlib.Path(sys.executable).with_name("spkadapt")
    program.write_text('#!/bin/sh\\nprintf "%s\\\\n" "$@"\\n')
    program.chmod(0o755)
"""


def write_script(path, line):
    path.unlink(missing_ok=True)
    path.write_text(f"#!/bin/sh\n{line}\n")
    path.chmod(0o755)


def write_old_python(path):
    write_script(path, f"exec '{sys.executable}' -c \"import sys; sys.version_info = (3, 9, 6); $2\"")


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    """The working directory: as much of a checkout as make needs, with an empty .venv."""
    folder = tmp_path / "my checkout"
    for name in ("recipes", "tools"):
        shutil.copytree(ROOT / name, folder / name)
    (folder / "spkadapt").mkdir()
    for name in ("Makefile", "pyproject.toml", "spkadapt/__init__.py"):
        shutil.copyfile(ROOT / name, folder / name)
    venv.create(folder / ".venv", symlinks=True)
    (site,) = folder.glob(".venv/lib/*/site-packages")
    (site / "pip.py").write_text(STAND_IN_PIP)
    monkeypatch.chdir(folder)
    return folder


def refused(script):
    outcome = shell(script)
    assert outcome.status == 2 and not outcome.out, outcome
    return outcome.err


def test_make_transcribe_hands_any_file_name_to_the_command(checkout):
    audio = checkout / "it's $HOME & `more`.m4a"
    audio.touch()
    Path("tools/choose_english.py").write_text("print('chosen')")
    outcome = shell(f"{MAKE} transcribe OPTIONS=--format=ctm {shlex.quote(f'AUDIO={audio}')}")
    assert outcome.out.splitlines() == ["transcribe", "--format=ctm", "chosen", str(audio)], outcome.err
    assert "AUDIO=FILE" in refused(f"{MAKE} transcribe")
    assert "does not exist" in refused(f"{MAKE} transcribe AUDIO=nothing")


@pytest.mark.parametrize("change", ["mv . ../new", "cp -a . ../new", "rm .venv/bin/spkadapt"])
def test_a_stale_environment_is_installed_again_once(checkout, change):
    assert [shell(f"{MAKE} install").err for _ in range(2)] == ["installing\n", ""]
    assert shell(change.replace(" . ", f" '{checkout}' ")).status == 0
    folder = "../new" if "new" in change else "."
    assert [shell(f"{MAKE} -C {folder} install").err for _ in range(2)] == ["installing\n", ""]


def test_a_python_that_will_not_do_is_refused_before_anything_is_made(checkout):
    write_old_python(checkout / "old")
    assert "3.9, which is too old; install Python 3.11" in refused(f"{MAKE} install VENV=new PYTHON=./old")
    assert "./absent does not run" in refused(f"{MAKE} install VENV=new PYTHON=./absent")
    assert not Path("new").exists()


def test_an_environment_that_will_not_do_is_refused_and_kept(checkout):
    write_script(checkout / "other", "case $2 in *print*) echo 3.99; esac")
    assert "not 3.99; remove that folder" in refused(f"{MAKE} install PYTHON=./other")
    python = checkout / ".venv/bin/python"
    write_old_python(python)
    assert ".venv has Python 3.9, which is too old; remove" in refused(f"{MAKE} install")
    python.unlink()
    python.symlink_to("uninstalled")
    assert "the Python of .venv no longer runs; remove" in refused(f"{MAKE} install")
    assert list(checkout.glob(".venv/lib/*/site-packages/pip.py"))


def test_a_make_without_grouped_targets_is_refused_everywhere(checkout):
    spk("copy-recipes copied")
    recipes = sorted(Path("copied").glob("*/Makefile"))
    assert len(recipes) > 10
    variables = "CORPUS=a CMUDICT=a TRAIN=a TEST=a LEXICON=a LM=a"
    for makefile in ["Makefile", *recipes]:
        message = refused(f"{OLD_MAKE} -f {makefile} {variables}")
        assert "GNU Make 3.81" in message and "brew install make" in message


@pytest.mark.parametrize(
    "start",
    ["from spkadapt.cli.main import main", "runpy.run_module('spkadapt')", "from spkadapt import transcribe"],
)
def test_windows_is_sent_to_wsl(start):
    windows = "import runpy, signal, sys; sys.platform = 'win32'; del signal.SIGHUP, signal.SIGPIPE"
    outcome = shell(shlex.join([sys.executable, "-c", f"{windows}; {start}"]))
    assert outcome.status == 1 and "use WSL" in outcome.err and len(outcome.err.splitlines()) == 1
