"""Which commands exist, and which module holds each. Reading the index imports none of them."""

import functools
import importlib
import os
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from spkadapt.cli.framework.command import Command

STAGES = {
    "data": "Data directories, corpora, audio files and Kaldi archives",
    "features": "MFCCs, filter banks, CMVN, deltas and transforms",
    "noise": "pHEQ, speech enhancement, VTS and PMC, and adding noise",
    "lang and graphs": "Lexicons, n-gram language models and WFST decoding graphs",
    "training": "GMM-HMM acoustic models: triphones, LDA, SAT and MMI",
    "alignment": "Forced alignment of features, posteriors, CTM and TextGrid",
    "adaptation": "fMLLR (CMLLR), MLLR, MAP, VTLN, eigenvoices and NMF",
    "decoding": "Beam search, lattices, rescoring and confidences",
    "scoring": "Word error rate (WER) and its significance",
    "systems": "Whole recognisers: make, use, import and export them",
    "experiments": "Recipes, evaluation and reports",
}
_FOLDER = os.path.join(os.path.dirname(os.path.dirname(__file__)), "commands")
INDEX = os.path.join(_FOLDER, "index.tsv")


class Entry(NamedTuple):
    """A line of the index."""

    name: str
    family: str
    stage: str
    summary: str


@functools.cache
def index() -> dict[str, Entry]:
    """The commands by name, as `python -m spkadapt.cli.reference` listed them."""
    with open(INDEX, encoding="utf-8") as file:
        entries = [Entry(*line.rstrip("\n").split("\t")) for line in file if not line.startswith("#")]
    return {entry.name: entry for entry in entries}


def families(mentioning: str = "") -> list[str]:
    """The modules that declare a stage, and whose source holds the given text."""
    names = []
    for name in sorted(os.listdir(_FOLDER)):
        if name.endswith(".py"):
            with open(os.path.join(_FOLDER, name), encoding="utf-8") as file:
                source = file.read()
            if "\nSTAGE = " in source and mentioning in source:
                names.append(name.removesuffix(".py"))
    return names


def commands_of(family: str) -> "dict[str, Command]":
    """The commands that a module holds, and those that its function `commands` makes."""
    from spkadapt.cli.framework.command import Command

    module = importlib.import_module(f"spkadapt.cli.commands.{family}")
    values = [*vars(module).values(), *getattr(module, "commands", tuple)()]
    return {str(value.name): value for value in values if isinstance(value, Command)}


def load(name: str) -> "Command | None":
    """The command of this name, even if it was added or moved since the index was written."""
    entry = index().get(name)
    indexed = entry and os.path.exists(os.path.join(_FOLDER, f"{entry.family}.py"))
    if entry and indexed and (command := commands_of(entry.family).get(name)):
        return command
    for family in [*families(f'"{name}'), *families()]:
        if command := commands_of(family).get(name):
            return command
    return None
