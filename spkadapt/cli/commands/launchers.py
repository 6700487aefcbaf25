"""The command that lets Kaldi's scripts run our commands in place of Kaldi's programs."""

import shlex
import shutil
import sys
from pathlib import Path

from spkadapt.cli.framework import catalogue
from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.job import Job
from spkadapt.io.files.directories import new_directory

STAGE = "systems"
SCRIPT = Path(__file__).with_name("decode_spkadapt.sh")
# A command with one of these prefixes has a twin in Kaldi, unless it is listed below.
_TWIN_STARTS = (
    *("add-deltas", "ali-to-", "align-text", "am-info", "apply-cmvn", "compile-train-graphs", "compose-"),
    *("compute-", "copy-", "extract-segments", "feat-to-", "gmm-", "lattice-", "linear-to-nbest", "modify-"),
    *("nbest-to-ctm", "process-kaldi-pitch-feats", "splice-feats", "transform-feats", "tree-info"),
    *("wav-copy", "weight-silence-post"),
)
_OURS = {
    *("ali-to-ctm", "ali-to-textgrid", "compute-power-spectra", "copy-recipes", "copy-system"),
    *("compute-encoder-feats", "lattice-to-confident-post"),
}
# Options for where our defaults differ: Kaldi's programs succeed as long as one item does.
_AS_KALDI = {
    "compute-wer": " --ignore-case=false --interval=false",
    "lattice-to-ctm-conf": " --exact-times=false",
}
_ANY_SKIPPED = "--max-skipped=100%"


def twins() -> list[str]:
    """The commands that have the name of one of Kaldi's programs."""
    return [name for name in catalogue.index() if name.startswith(_TWIN_STARTS) and name not in _OURS]


@command("link-kaldi DIR", "kaldi-bin", unit="launchers")
def link_kaldi(job: Job, directory: str) -> None:
    """Fill a directory with launchers under the names of Kaldi's programs.

    With it on PATH, Kaldi's scripts for GMMs decode, align and score. It also gets spkadapt itself, and
    decode_spkadapt.sh, which stands in for steps/decode_fmllr.sh. The launchers name this Python, so
    make them again if it moves.
    """
    folder = job.writing(new_directory(Path(directory), "launchers"))
    commands = {name: f"{name} {_ANY_SKIPPED}{_AS_KALDI.get(name, '')} " for name in twins()}
    for name, start in (commands | {"spkadapt": ""}).items():
        line = f'exec {shlex.quote(sys.executable)} -P -m spkadapt {start}"$@"'
        (folder / name).write_text(f"#!/bin/sh\n{line}\n", "utf-8", "surrogateescape")
    shutil.copyfile(SCRIPT, folder / SCRIPT.name)
    for name in (*commands, "spkadapt", SCRIPT.name):
        (folder / name).chmod(0o755)
    job.tally.succeed(len(commands))
