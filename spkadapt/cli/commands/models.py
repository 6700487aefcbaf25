"""Commands that copy and describe models and trees."""

from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import BINARY, flag
from spkadapt.cli.framework.job import Job
from spkadapt.model.files import read_model, write_model
from spkadapt.model.tree import read_tree, write_tree

STAGE = "training"


@command("gmm-copy MODEL NEW-MODEL", "spkadapt gmm-copy --binary=false final.mdl final.mdl.txt", unit=None)
@flag(
    "kaldi",
    False,
    "Write each state's Gaussians out, so that Kaldi can read a shared pool; text always does.",
)
@BINARY
def gmm_copy(job: Job, source: str, target: str, kaldi: bool, binary: bool) -> None:
    """Copy a model, or export a shared pool to Kaldi."""
    job.save(write_model, target, read_model(source), binary, kaldi)


@command("gmm-info MODEL", "spkadapt gmm-info final.mdl", unit=None)
def gmm_info(job: Job, source: str) -> None:
    """Print the sizes of a model."""
    model = read_model(source)
    transitions = model.transitions
    lines = [
        f"number of phones {transitions.triples[:, 0].max()}",
        f"number of pdfs {model.num_pdfs}",
        f"number of transition-ids {transitions.num_ids - 1}",
        f"number of transition-states {len(transitions.triples)}",
        f"feature dimension {model.dim}",
        f"number of gaussians {model.num_gaussians}",
    ]
    job.write_lines("-", lines + [f"number of weights {len(model.weights)}"] * model.is_shared)


@command("copy-tree TREE NEW-TREE", "spkadapt copy-tree --binary=false tree tree.txt", unit=None)
@BINARY
def copy_tree(job: Job, source: str, target: str, binary: bool) -> None:
    """Copy a decision tree."""
    job.save(write_tree, target, read_tree(source), binary)


@command("tree-info TREE", "spkadapt tree-info tree", unit=None)
def tree_info(job: Job, source: str) -> None:
    """Print the sizes of a decision tree."""
    tree = read_tree(source)
    lines = f"num-pdfs {tree.num_pdfs}", f"context-width {tree.width}", f"central-position {tree.centre}"
    job.write_lines("-", lines)
