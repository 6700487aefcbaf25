"""The README's own commands, in new installations at both ends of what we support.

It needs the package index. OLDEST_PYTHON and NEWEST_PYTHON name interpreters that are not on the PATH.
"""

import os
import re
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest
from encoders import failure_to_fetch
from recorder import record

import spkadapt
from spkadapt.io.audio.recording import read_audio, write_audio
from spkadapt.io.data.transcript_files import read_transcript

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
PYTHONS = [name.split()[-1] for name in PROJECT["classifiers"] if name.startswith("Programming Language")]
SENTENCE = "Any sentence that I read aloud."


def system():
    """Without its encoder, the README's commands are still tried, on the other system."""
    return "english" if failure_to_fetch() else "english-neural"


def code_blocks(language):
    blocks = re.findall(rf"```{language}\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    return [block.replace("english-neural", system()) for block in blocks]


def lowest_versions():
    extras = PROJECT["optional-dependencies"]
    requirements = PROJECT["dependencies"] + extras["plot"] + extras["neural"]
    return [line.replace(">=", "==") for line in requirements if ">=" in line]


def copy_checkout(target):
    """What a clone would have, with the changes that are not committed yet."""
    listing = ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"]
    for name in subprocess.check_output(listing, cwd=ROOT, text=True).split("\0"):
        if (ROOT / name).is_file():
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, target / name)


class User:
    """Someone with one Python, no compiler, a checkout, and recordings in `home`, away from the source."""

    def __init__(self, home, python, constraints):
        self.home, self.checkout = home, home / "my checkout"
        copy_checkout(self.checkout)
        (home / "constraints.txt").write_text("\n".join(constraints))
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "MAKE", "SPKADAPT"))}
        self.variables = inherited | {
            "PATH": f"{home}/venv/bin:{os.environ['PATH']}",
            "CC": "false",
            "CXX": "false",
            "PIP_CONSTRAINT": f"{home}/constraints.txt",
            "SPKADAPT_CACHE": f"{home}/cache",
            "NUMBA_CACHE_DIR": f"{home}/kernels",
        }
        self.run(f"'{python}' -m venv venv")

    def run(self, script, folder=None):
        """The standard output of a script that must succeed, with no warning."""
        words = ["bash", "-eo", "pipefail", "-c", script]
        done = subprocess.run(
            words, cwd=folder or self.home, env=self.variables, capture_output=True, text=True
        )
        assert done.returncode == 0, f"{script}\n{done.stderr}"
        assert not re.search(r"[wW]arning:|Traceback", done.stderr), f"{script}\n{done.stderr}"
        return done.stdout


@pytest.fixture(params=["oldest", "newest"])
def user(request, tmp_path):
    version, constraints = (PYTHONS[0], lowest_versions()) if request.param == "oldest" else (PYTHONS[-1], [])
    python = os.environ.get(f"{request.param.upper()}_PYTHON") or shutil.which(f"python{version}")
    if python is None:
        pytest.skip(f"there is no python{version}")
    user = User(tmp_path, python, constraints)
    assert user.run("python3 --version").startswith(f"Python {version}.")
    return user


def test_the_commands_work_as_written(reading, user, monkeypatch):
    monkeypatch.chdir(user.home)
    sentence, talk = reading
    typed, spoken = (" ".join(each.words).capitalize() + "." for each in (sentence, talk))
    for utterance, name in ((sentence, "sentence.wav"), (sentence, "command.wav"), (talk, "talk.m4a")):
        record(name, read_audio(utterance.audio).channel(0))
    shutil.copy("talk.m4a", user.checkout)
    Path("talk.txt").write_text(spoken)
    Path("commands.txt").write_text(f"Lights on\n{typed}\nLights off\n")
    write_audio("microphone.wav", read_audio(talk.audio).channel(0), 16000)
    Path("venv/bin/arecord").write_text("#!/bin/sh\ncat microphone.wav\n")
    Path("venv/bin/arecord").chmod(0o755)

    def is_the_talk(words):
        return spkadapt.count_errors({"": [word.lower() for word in talk.words]}, {"": words}).wer < 40

    printed = []
    for line in "".join(code_blocks("sh")).replace(SENTENCE, typed).splitlines():
        if line.startswith("pip install"):
            user.run("pip wheel --no-deps --wheel-dir=dist .", user.checkout)
            (wheel,) = user.checkout.glob("dist/*.whl")
            user.run(line.replace("'.[", f"'{wheel}["))
        elif line != "make test":  # Which would be these tests' neighbours again.
            printed.append(user.run(line, user.checkout if line.startswith("make") else user.home))
    by_make, demo, _enrol, adapted, _subtitles, phrase, _align, live = printed
    assert is_the_talk(by_make.split()[1:]) and is_the_talk(adapted.split()[1:]) and is_the_talk(live.split())
    assert "synthetic" in demo
    assert phrase.split()[1:] == [word.lower() for word in sentence.words]
    assert read_transcript("talk.srt") == by_make.split()[1:]
    assert read_transcript("talk.TextGrid") == read_transcript("talk.txt")

    Path("example.py").write_text("".join(code_blocks("python")).replace(SENTENCE, typed))
    assert user.run("python example.py").split() == adapted.split()[1:]

    # A Numba that the cache of kernels does not know would be imported, and slow down every start.
    imports = user.run(f"python -X importtime -m spkadapt transcribe {system()} talk.m4a 2>&1")
    assert re.search(r"\| +numpy$", imports, re.MULTILINE)
    assert not re.search(r"\| +numba$", imports, re.MULTILINE), "try this Numba, and widen cache._TESTED"
