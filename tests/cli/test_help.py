"""The first screen of help, and the ways from it to every command."""

import re

import pytest
from commands import attempt, refusal, shell, spk

from spkadapt import __version__
from spkadapt.cli.framework import catalogue


def listed(text):
    return re.findall(r"^  ([a-z][a-z\d-]*)(?:  |$)", text, re.MULTILINE)


def overview():
    """The commands and the families on the first screen."""
    _, commands, families, _ = spk("--help").out.split("\n\n")
    return listed(commands), listed(families)


def test_the_overview_is_one_screen_that_starts_with_transcribe():
    text = spk("--help").out
    assert len(text.splitlines()) <= 24 and max(map(len, text.splitlines())) < 80
    assert text == spk("-h").out == spk("help").out == attempt("").err
    commands, _ = overview()
    assert commands[0] == "transcribe" and set(commands) <= catalogue.index().keys()
    for term in ("speech recognition", "ASR", "streaming", "forced alignment", "WFST", "CMLLR"):
        assert term.lower() in text.lower()


def test_each_command_is_in_one_family_of_the_overview():
    members = {family: listed(spk(f"help {family}").out) for family in overview()[1]}
    assert [name for names in members.values() for name in names] == list(catalogue.index())
    assert "nmf-train" in members["adaptation"] and "mkgraph" in members["graphs"]
    assert not members.keys() & catalogue.index().keys()


def test_help_all_has_every_command_the_version_and_completion():
    text = spk("help all").out
    assert listed(text) == list(catalogue.index())
    assert "_SPKADAPT_COMPLETE=bash_source" in text and "--version" in text
    assert spk("--version").out == f"spkadapt {__version__}\n"


def test_help_explains_a_command():
    assert spk("help add-deltas").out == spk("add-deltas --help").out


@pytest.mark.parametrize(
    ("line", "meant"),
    [
        ("add-delta", "add-deltas"),
        ("help add-delta", "add-deltas"),
        ("help adaption", "'help adaptation'"),
        ("help Noise", "'help noise'"),
        ("decoding", "'help decoding'"),
        ("help wfst", "'help graphs'"),
        ("hlep", "help"),
    ],
)
def test_a_mistyped_name_gets_a_suggestion(line, meant):
    assert f"did you mean {meant}" in refusal(line)


@pytest.mark.parametrize(("words", "offered"), [("he", "help"), ("help ada", "adaptation")])
def test_completion(words, offered):
    variables = {"COMP_WORDS": f"spkadapt {words}", "COMP_CWORD": str(len(words.split()))}
    assert shell("spkadapt", _SPKADAPT_COMPLETE="bash_complete", **variables).out == f"plain,{offered}\n"
