"""The examples in the help of the commands that work on single files run as written."""

import re

import pytest
from commands import attempt, shell

from spkadapt.cli.framework import catalogue

FAMILIES = (
    *("archives", "waves", "features", "transforms", "graphs", "symbols", "alignments", "times"),
    *("models", "estimation", "search", "lattices", "confidences", "scoring"),
    *("word_times", "kaldi_basis", "pitch", "launchers"),
)


@pytest.mark.parametrize(
    "name", [name for name, entry in catalogue.index().items() if entry.family in FAMILIES]
)
def test_example(workspace, name):
    example = catalogue.load(name).example
    needs_shell = re.search(r"[|>$]", example)
    outcome = shell(example) if needs_shell else attempt(example.replace("\\\n", "").removeprefix("spkadapt"))
    assert outcome.status == 0, outcome.err
    assert re.search(rf"^spkadapt {name}: done [1-9].*, skipped 0", outcome.err, re.MULTILINE)
