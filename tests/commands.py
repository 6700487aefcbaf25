"""Running commands from tests, and reading what they wrote."""

import io
import os
import shlex
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple

from spkadapt.cli.main import run
from spkadapt.io.kaldi.codecs import MATRIX
from spkadapt.io.kaldi.tables import TableWriter, read_table

PROGRAM = [sys.executable, "-m", "spkadapt"]


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def attempt(line):
    """Run a command line, without the word `spkadapt`, in this process."""
    out, err = io.TextIOWrapper(io.BytesIO(), "utf-8"), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err):
        status = run(shlex.split(line))
    out.flush()
    return Outcome(status, out.buffer.getvalue().decode(errors="replace"), err.getvalue())


def spk(line):
    """Run a command line that must succeed."""
    outcome = attempt(line)
    assert outcome.status == 0, outcome.err
    return outcome


def refusal(line):
    """The one error message of a command line that must fail."""
    outcome = attempt(line)
    assert outcome.status != 0, outcome.err
    assert outcome.err.count(": error: ") == 1 and ": error: " in outcome.err.splitlines()[-1], outcome.err
    return outcome.err.splitlines()[-1]


def environment(**variables):
    """The environment in which a shell finds `spkadapt`."""
    return os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"} | variables


def shell(script, **variables):
    arguments = ["bash", "-o", "pipefail", "-c", script]
    done = subprocess.run(
        arguments, env=environment(**variables), capture_output=True, text=True, timeout=300
    )
    return Outcome(done.returncode, done.stdout, done.stderr)


def table(path, codec=MATRIX):
    return dict(read_table(f"ark:{path}", codec))


def write_table(path, entries, codec=MATRIX):
    with TableWriter(f"ark:{path}", codec) as writer:
        for key, value in entries.items():
            writer.write(key, value)
