"""The WFST decoding graph HCLG, built by Kaldi's recipe with kaldifst's algorithms."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import kaldifst
import numpy as np

from spkadapt.core.arrays import check_indices, offsets_of
from spkadapt.core.errors import InputError, require
from spkadapt.graph.hmm import HmmMaker
from spkadapt.graph.lang import Lang
from spkadapt.graph.loops import add_self_loops
from spkadapt.io.fst.transducer import ILABEL, Fst, read_fst, write_fst
from spkadapt.model.transitions import Transitions
from spkadapt.model.tree import Tree

STEPS = 4
_GROWTH, _SPARE_STATES = 5, 10_000
_HOPELESS = 1e6  # A cost that no path survives; much larger ones overflow inside the library.


def _to_library(fst: Fst, sort: str) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        write_fst(Path(folder) / "fst", fst)
        converted = kaldifst.StdVectorFst.read(f"{folder}/fst")
    kaldifst.arcsort(converted, sort)
    return converted


def _from_library(fst: Any) -> Fst:
    with tempfile.TemporaryDirectory() as folder:
        fst.write(f"{folder}/fst")
        return read_fst(Path(folder) / "fst")


def _without_hopeless_arcs(fst: Fst, what: str) -> Fst:
    require(len(fst.finals), f"the {what} is empty")
    require(min(fst.weights.min(initial=0), fst.finals.min()) > -_HOPELESS, f"the {what} has invalid weights")
    keep, finals = fst.weights < _HOPELESS, np.where(fst.finals < _HOPELESS, fst.finals, np.inf)
    return Fst(fst.start, finals, offsets_of(keep)[fst.offsets], fst.arcs[keep])


def _compose_and_optimise(left: Any, right: Any) -> Any:
    composed = kaldifst.compose(left, right)
    states = composed.num_states
    require(states, "the graph is empty: the lexicon and the language model have no sentence in common")
    try:
        # Determinisation never ends where it is impossible, so the result's size is limited.
        most = min(_GROWTH * states + _SPARE_STATES, 2**31 - 1)
        kaldifst.determinize_star(composed, max_states=most, use_log=True)
    except RuntimeError:
        raise InputError(
            "the graph cannot be determinised; the lexicon or grammar lacks disambiguation symbols"
        ) from None
    kaldifst.minimize_encoded(composed)
    return composed


def _hmm_transducer(hmms: HmmMaker, windows: list[list[int]]) -> tuple[Fst, np.ndarray]:
    """H without self-loops, and for each window the first one that has the same HMM.

    Disambiguation symbols get input labels above the transition-ids.
    """
    width, merged = hmms.tree.width, np.arange(len(windows), dtype=np.int32)
    marks = [label for label, window in enumerate(windows) if len(window) == 1 and window[0] <= 0]
    phones = sorted({label for label, window in enumerate(windows) if window} - set(marks))
    rows = np.zeros((len(windows), width), np.int32)
    rows[phones] = np.array([windows[label] for label in phones], np.int32).reshape(-1, width)
    offsets, ids = hmms.transition_ids(rows)
    first_with: dict[bytes, int] = {}
    for label in phones:
        merged[label] = first_with.setdefault(ids[offsets[label] : offsets[label + 1]].tobytes(), label)
    inputs = np.zeros(len(windows), np.int32)
    inputs[marks] = hmms.transitions.num_ids + np.arange(len(marks))
    kept = np.array(sorted([*marks, *first_with.values()]), np.int32)
    loops, costs = np.outer(kept, [0, 0, 1]), np.zeros(len(kept), np.float32)
    return hmms.expand(np.zeros(1, np.float32), loops, costs, rows[kept], inputs[kept]), merged


def _bypass_epsilons(fst: Fst) -> Fst:
    """Lead arcs past states whose only arc has no label at all, and drop those states."""
    count = len(fst.finals)
    only = np.minimum(fst.offsets[:-1], len(fst.arcs) - 1)
    passing = (np.diff(fst.offsets) == 1) & np.isinf(fst.finals) & ~fst.arcs[only, :2].any(axis=1)
    passing[fst.start] = False
    targets, weights = fst.targets.copy(), fst.weights.copy()
    keep = ~passing[fst.sources]
    for _ in range(count):
        arcs = np.flatnonzero(passing[targets] & keep)
        if not len(arcs):
            break
        weights[arcs] += fst.weights[only[targets[arcs]]]
        targets[arcs] = fst.targets[only[targets[arcs]]]
    number = (np.cumsum(~passing) - 1).astype(np.int32)
    columns = number[fst.sources], number[targets], fst.ilabels, fst.olabels, weights
    return Fst.from_arcs(int(number[fst.start]), fst.finals[~passing], *(column[keep] for column in columns))


def make_hclg(
    lang: Lang,
    grammar: Fst,
    tree: Tree,
    transitions: Transitions,
    transition_scale: float = 1.0,
    self_loop_scale: float = 0.1,
    on_step: Callable[[], object] = lambda: None,
) -> Fst:
    """Build the graph from transition-ids to words. `on_step` is called after each of its first STEPS."""
    hmms = HmmMaker(tree, transitions)
    lexicon = _without_hopeless_arcs(lang.read_marked_lexicon(), "lexicon")
    grammar = _without_hopeless_arcs(grammar, "grammar")
    check_indices(lexicon.ilabels, max(lang.phones.names) + 1, "the lexicon's phone")
    marks = sorted(set(lang.disambiguators))
    require(
        set(marks) <= lang.phones.names.keys() - {0} - transitions.topology.hmm_of.keys(),
        f"{lang.directory}: phones/disambig.int must list symbols of phones.txt that have no HMM",
    )
    graph = _compose_and_optimise(_to_library(lexicon, "olabel"), _to_library(grammar, "ilabel"))
    on_step()
    graph, windows = kaldifst.compose_context(marks, tree.width, tree.centre, graph)
    on_step()
    transducer, merged = _hmm_transducer(hmms, windows)
    contexts = _from_library(graph)
    contexts.arcs[:, ILABEL] = merged[contexts.ilabels]
    graph = _to_library(contexts, "ilabel")
    del contexts
    on_step()
    graph = _from_library(_compose_and_optimise(_to_library(transducer, "olabel"), graph))
    on_step()
    graph.arcs[graph.ilabels >= transitions.num_ids, ILABEL] = 0
    costs = transitions.costs(transition_scale, self_loop_scale)
    return add_self_loops(_bypass_epsilons(graph), transitions, costs)
