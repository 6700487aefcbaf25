"""Writing a system as the experiment, lang and graph directories that Kaldi's scripts take."""

import logging
import shutil
from dataclasses import fields
from pathlib import Path

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.core.errors import require
from spkadapt.frontend.options import FrameOptions, MfccOptions
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.frontend.sources.mel import MelSource
from spkadapt.frontend.transforms import compose_transforms
from spkadapt.graph.kaldi_lang import complete_for_kaldi
from spkadapt.graph.lang import Lang
from spkadapt.io.files.directories import new_directory
from spkadapt.io.files.text import write_lines
from spkadapt.io.fst.transducer import write_fst
from spkadapt.io.kaldi.matrix import write_matrix
from spkadapt.methods import registry
from spkadapt.model.files import write_model
from spkadapt.model.tree import write_tree
from spkadapt.system.directory.system import System

log = logging.getLogger("spkadapt")
_NOT_KALDIS = {"seed", "power_mean", "use_log_fbank", "use_power"}


def export_kaldi(system: System, out: Path, method: str | None = None) -> None:
    """Write `exp`, `exp/graph`, `lang` and `conf`. The model is the one that the chain `method` starts from.

    By default it is the unadapted one; a SAT model that came from Kaldi goes back beside that.
    """
    front_end, unadapted = system.acoustics.front_end, system.unadapted
    _refuse_what_kaldi_lacks(system)
    has_sat = (system.directory / "bases" / registry.KALDI_SAT).exists()
    start = system.chain(method or (registry.KALDI_SAT if has_sat else "si")).start()
    is_pair = start is not unadapted and _has_same_gaussians(start, unadapted)
    start = start if method or is_pair else unadapted
    with new_directory(out, "kaldi") as new:
        experiment = new / "exp"
        experiment.mkdir()
        (new / "conf").mkdir()
        write_lines(new / "conf/mfcc.conf", _mfcc_config(front_end))
        _write_features(experiment, front_end, start)
        write_tree(experiment / "tree", system.acoustics.tree)
        write_model(experiment / "final.mdl", start.model, kaldi=True)
        if is_pair:
            write_model(experiment / "final.alimdl", unadapted.model, kaldi=True)
        system.lang.copy_to(new / "lang")
        complete_for_kaldi(Lang(new / "lang"))
        shutil.copyfile(new / "lang/phones.txt", experiment / "phones.txt")
        if system.has_graph:
            _write_graph(system, new / "lang", experiment / "graph")
        else:
            log.warning("the system has no graph, so Kaldi's scripts can align with it, but not decode")


def _refuse_what_kaldi_lacks(system: System) -> None:
    front_end = system.acoustics.front_end
    mel = MelSource.of(front_end.source, "the mfcc.conf of Kaldi's scripts")
    lacks = {
        "a noise method": system.compensation is not None,
        f"--denoise={mel.noise.denoise}": mel.noise.denoise != "none",
        "--power-mean": bool(mel.bands.power_mean),
        "features other than MFCCs": not (isinstance(mel.bands, MfccOptions) and mel.bands.use_power),
        "--cmvn=utterance": front_end.context.cmvn == "utterance",
    }
    names = " and ".join(name for name, is_used in lacks.items() if is_used)
    require(not names, f"the system has {names}, which Kaldi's scripts cannot compute")


def _has_same_gaussians(first: Adapted, second: Adapted) -> bool:
    """Whether the scripts can carry posteriors of Gaussians from one model to the other."""
    same = (
        np.array_equal(*(getattr(a.model, name) for a in (first, second))) for name in ("offsets", "members")
    )
    return all(same) and first.transform is None and not first.model.is_shared


def _mfcc_config(front_end: FrontEnd) -> list[str]:
    lines = []
    mel = MelSource.of(front_end.source, "mfcc.conf")
    for options, usual in ((mel.frames, FrameOptions()), (mel.bands, MfccOptions())):
        for name in (field.name for field in fields(options) if field.name not in _NOT_KALDIS):
            if (value := getattr(options, name)) != getattr(usual, name) or name == "sample_frequency":
                text = f"{value:.10g}" if isinstance(value, float) else str(value).lower()
                lines.append(f"--{name.replace('_', '-')}={text}")
    return lines


def _write_features(experiment: Path, front_end: FrontEnd, start: Adapted) -> None:
    """The scripts know deltas, and a matrix on spliced frames. Anything else linear becomes the latter."""
    context = front_end.context
    norms = (
        "--norm-means=false" if context.cmvn == "none" else f"--norm-vars={str(context.norm_vars).lower()}"
    )
    write_lines(experiment / "cmvn_opts", [norms])
    if context.context == "deltas" and front_end.projection is None and start.transform is None:
        usual = (context.delta_order, context.delta_window) == (2, 2)
        deltas = f"--delta-order={context.delta_order} --delta-window={context.delta_window}"
        write_lines(experiment / "delta_opts", [] if usual else [deltas])
        return
    left, right, matrix = front_end.linear_form
    if start.transform is not None:
        is_affine = matrix.shape[1] > (left + right + 1) * front_end.source.dim
        matrix = compose_transforms(
            start.transform, matrix if is_affine else np.pad(matrix, ((0, 0), (0, 1)))
        )
    write_lines(experiment / "splice_opts", [f"--left-context={left} --right-context={right}"])
    write_matrix(experiment / "final.mat", matrix)


def _write_graph(system: System, lang: Path, graph: Path) -> None:
    shutil.copytree(lang / "phones", graph / "phones")
    for name in ("words.txt", "phones.txt"):
        shutil.copyfile(lang / name, graph / name)
    write_fst(graph / "HCLG.fst", system.read_graph())
    write_lines(graph / "num_pdfs", [str(system.acoustics.model.transitions.num_pdfs)])
    if system.packed or (system.directory / "rescoring").exists():
        log.warning(
            "the graph holds a pruned language model, and Kaldi's scripts do not rescore as the system does"
        )
