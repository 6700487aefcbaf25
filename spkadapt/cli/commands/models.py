"""Commands that copy and describe models and trees."""

import numpy as np

from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import BINARY, fixed, flag
from spkadapt.cli.framework.job import Job
from spkadapt.cli.framework.objects import integer_list
from spkadapt.model.files import read_model, read_transitions, write_model
from spkadapt.model.transitions import Transitions
from spkadapt.model.tree import read_tree, write_tree

STAGE = "training"


@command("gmm-copy MODEL NEW-MODEL", "--binary=false final.mdl final.mdl.txt", unit=None)
@flag(
    "kaldi",
    False,
    "Write each state's Gaussians out, so that Kaldi can read a shared pool; text always does.",
)
@fixed("copy-am", True, "a model is copied whole")
@fixed("copy-tm", True, "a model is copied whole")
@BINARY
def gmm_copy(job: Job, source: str, target: str, kaldi: bool, binary: bool) -> None:
    """Copy a model, or export a tied-mixture model (a shared pool) to Kaldi."""
    job.save(write_model, target, read_model(source), binary, kaldi)


@command(
    "gmm-boost-silence SILENCE-PHONES MODEL NEW-MODEL",
    '--boost=1.25 "$(cat lang/phones/optional_silence.csl)" final.mdl boosted.mdl',
    unit=None,
)
@flag("boost", 1.5, "Factor on the weights.", low=1e-3, high=999)
@BINARY
def gmm_boost_silence(job: Job, phones: str, source: str, target: str, boost: float, binary: bool) -> None:
    """Scale the mixture weights of some phones, whose ids are joined by colons."""
    model = read_model(source)
    factors = np.where(model.entries_of_phones(integer_list(phones, "SILENCE-PHONES")), boost, 1)
    job.save(write_model, target, model.changed(weights=model.weights * factors), binary)


def _sizes(transitions: Transitions, num_pdfs: int) -> list[str]:
    return [
        f"number of phones {len(transitions.topology.hmm_of)}",
        f"number of pdfs {num_pdfs}",
        f"number of transition-ids {transitions.num_ids - 1}",
        f"number of transition-states {len(transitions.triples)}",
    ]


@command("am-info MODEL", "final.mdl", unit=None)
def am_info(job: Job, source: str) -> None:
    """Print the sizes of a model's transitions."""
    transitions = read_transitions(source)
    job.write_lines("-", _sizes(transitions, transitions.num_pdfs))


@command("gmm-info MODEL", "final.mdl", unit=None)
def gmm_info(job: Job, source: str) -> None:
    """Print the sizes of a model."""
    model = read_model(source)
    lines = _sizes(model.transitions, model.num_pdfs)
    lines += f"feature dimension {model.dim}", f"number of gaussians {model.num_gaussians}"
    job.write_lines("-", [*lines, f"number of weights {len(model.weights)}"] if model.is_shared else lines)


@command("copy-tree TREE NEW-TREE", "--binary=false tree tree.txt", unit=None)
@BINARY
def copy_tree(job: Job, source: str, target: str, binary: bool) -> None:
    """Copy a decision tree."""
    job.save(write_tree, target, read_tree(source), binary)


@command("tree-info TREE", "tree", unit=None)
def tree_info(job: Job, source: str) -> None:
    """Print the sizes of a decision tree."""
    tree = read_tree(source)
    lines = f"num-pdfs {tree.num_pdfs}", f"context-width {tree.width}", f"central-position {tree.centre}"
    job.write_lines("-", lines)
