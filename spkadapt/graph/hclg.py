"""The WFST decoding graph HCLG, built by Kaldi's recipe."""

import itertools
from collections.abc import Callable

import numpy as np

from spkadapt.core.arrays import I32, I64, check_indices, offsets_of
from spkadapt.core.errors import InputError, require
from spkadapt.graph.composition import composed, trimmed
from spkadapt.graph.context import FROM, INPUT, TO, WINDOW, WORD, ContextWalker
from spkadapt.graph.determinisation import determinised
from spkadapt.graph.hmm import HmmMaker
from spkadapt.graph.lang import Lang
from spkadapt.graph.loops import add_self_loops
from spkadapt.graph.minimisation import minimised
from spkadapt.io.fst.transducer import ILABEL, Fst
from spkadapt.model.transitions import Transitions
from spkadapt.model.tree import Tree

STEPS = 3
_HOPELESS = 1e6  # A cost that no path survives; sums of much larger ones could overflow.


def _without_hopeless_arcs(fst: Fst, what: str) -> Fst:
    require(len(fst.finals), f"the {what} is empty")
    require(min(fst.weights.min(initial=0), fst.finals.min()) > -_HOPELESS, f"the {what} has invalid weights")
    keep, finals = fst.weights < _HOPELESS, np.where(fst.finals < _HOPELESS, fst.finals, np.inf)
    return Fst(fst.start, finals, offsets_of(keep)[fst.offsets], fst.arcs[keep])


def _compose_and_optimise(left: Fst, right: Fst) -> Fst:
    graph = trimmed(composed(left, right))
    require(
        len(graph.finals), "the graph is empty: the lexicon and the language model have no sentence in common"
    )
    deterministic = determinised(graph)
    if deterministic is None:
        raise InputError(
            "the graph cannot be determinised; the lexicon or grammar lacks disambiguation symbols"
        )
    del graph
    return minimised(deterministic)


def _distinct_rows(rows: I32) -> tuple[I32, I64]:
    """The different rows, and the place of each row among them."""
    places = np.zeros(len(rows), np.int64)
    for column in rows.T:  # Much faster than sorting whole rows.
        places = np.unique(places << 32 | column, return_inverse=True)[1]
    examples = np.zeros(places.max(initial=-1) + 1, np.int64)
    examples[places] = np.arange(len(rows))
    return rows[examples], places


def _in_context(graph: Fst, hmms: HmmMaker, marks: list[int]) -> tuple[Fst, Fst]:
    """H without self-loops, and CLG, in which windows that have the same HMM have the same label.

    Disambiguation symbols get input labels of H above the transition-ids. So does a first phone, which has no
    window yet; as an epsilon, it could change places with a disambiguation symbol.
    """
    walk = ContextWalker(graph, hmms.tree, marks, by_word=False).walk(np.zeros(1, np.int64))
    moves, (windows, places) = walk.moves, _distinct_rows(walk.moves[:, WINDOW:])
    offsets, ids = hmms.transition_ids(windows)
    first_with: dict[bytes, int] = {}
    bounds = itertools.pairwise(offsets.tolist())
    merged = np.array(
        [first_with.setdefault(ids[a:b].tobytes(), n) for n, (a, b) in enumerate(bounds)], np.int32
    )
    mute = np.flatnonzero(moves[:, WINDOW + hmms.tree.centre] == 0)
    inputs, first_window = moves[mute, INPUT], len(marks) + 2
    labels = merged.take(places) + np.int32(first_window)
    labels[mute] = np.where(np.isin(inputs, marks), np.searchsorted(marks, inputs) + 2, inputs > 0)
    arcs = np.column_stack([labels, moves[:, WORD], walk.costs.view(np.int32), moves[:, TO]])
    contexts = Fst(0, walk.finals, offsets_of(np.bincount(moves[:, FROM], minlength=len(walk.finals))), arcs)
    kept = np.array([first for first in first_with.values() if windows[first, hmms.tree.centre]], np.int32)
    outputs = np.append(np.arange(1, first_window), kept + first_window).astype(np.int32)
    rows = np.pad(windows[kept], ((first_window - 1, 0), (0, 0)))
    loops, costs = np.outer(outputs, [0, 0, 1]), np.zeros(len(outputs), np.float32)
    transducer = hmms.expand(np.zeros(1, np.float32), loops, costs, rows, outputs + hmms.transitions.num_ids)
    return transducer, contexts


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
    graph = _compose_and_optimise(lexicon, grammar)
    on_step()
    transducer, graph = _in_context(graph, hmms, marks)
    on_step()
    graph = _compose_and_optimise(transducer, graph)
    on_step()
    graph.arcs[graph.ilabels >= transitions.num_ids, ILABEL] = 0
    costs = transitions.costs(transition_scale, self_loop_scale)
    return add_self_loops(_bypass_epsilons(graph), transitions, costs)
