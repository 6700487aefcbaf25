"""Lattice generation: word lattices from the links that a search kept."""

import copy
from dataclasses import replace

import numpy as np

from spkadapt.core.arrays import F32, Array
from spkadapt.io.fst.lattice import END, Lattice
from spkadapt.io.fst.transducer import WEIGHT
from spkadapt.model.scoring import Scorer
from spkadapt.model.transitions import Transitions
from spkadapt.search.decoder import SearchOptions, Trellis, best_path, link_into, search
from spkadapt.search.determinise import determinised
from spkadapt.search.layout import WORD, SearchGraph
from spkadapt.search.paths import BestPath, arc_costs, lattice_best_path
from spkadapt.search.tracing import follow


def decode_lattice(
    graph: SearchGraph, scorer: Scorer, features: F32, options: SearchOptions, determinise: bool = True
) -> Lattice:
    """The paths for frames x dim within the lattice beam; `determinise` leaves one for each word sequence."""
    lattice = _join_links(graph, search(graph, scorer, features, options, lattice=True))
    if graph.rescoring:
        lattice = graph.rescoring.apply(lattice, options.acoustic_scale, options.lattice_beam)
    return determinised(lattice, options.acoustic_scale, options.lattice_beam) if determinise else lattice


def decode_path(graph: SearchGraph, scorer: Scorer, features: F32, options: SearchOptions) -> BestPath:
    """The best path for features (frames x dim), after lattice rescoring if the graph has that."""
    if not graph.rescoring:
        return best_path(graph, scorer, features, options)
    lattice = _join_links(graph, search(graph, scorer, features, options, lattice=True))
    lattice = graph.rescoring.apply(lattice, options.acoustic_scale, 0.0)
    return lattice_best_path(lattice, arc_costs(lattice, options.acoustic_scale))


class PhoneLabels:
    """A graph whose words are pairs of a word and a phone, so that lattices keep each pronunciation."""

    def __init__(self, graph: SearchGraph, transitions: Transitions) -> None:
        table, ids = transitions.table, graph.transition_ids
        phones = np.where((table.hmm_state == 0) & ~table.is_self_loop, table.phone, 0)[ids] * (ids > 0)
        pairs = np.append(0, graph.arcs[:, WORD].astype(np.int64) << 32 | phones)
        distinct, labels = np.unique(pairs, return_inverse=True)
        self.graph, self._words = copy.copy(graph), (distinct >> 32).astype(np.int32)
        self.graph.arcs = graph.arcs.copy()
        self.graph.arcs[:, WORD] = labels[1:]

    def with_words(self, lattice: Lattice) -> Lattice:
        """A lattice of that graph, with its labels turned back into words."""
        return replace(lattice, words=self._words[lattice.words])


def _join_links(graph: SearchGraph, trellis: Trellis) -> Lattice:
    """Make one arc of each run of links that has no branch and no second word."""
    words = graph.arcs[trellis.arcs, WORD]
    sparse = np.concatenate([trellis.sources, trellis.targets, trellis.ends])
    nodes, numbers = np.unique(sparse, return_inverse=True)
    sources, targets, ends = np.split(numbers, [len(words), 2 * len(words)])
    leaving, entering = (np.bincount(side, minlength=len(nodes)) for side in (sources, targets))
    junction = (leaving != 1) | (entering != 1)
    junction[sources[words > 0]] = junction[ends] = True
    starts = np.flatnonzero(junction[sources])
    links, offsets = follow(np.where(junction[targets], -1, link_into(sources, targets)), starts)
    arcs = trellis.arcs[links]
    ids = graph.transition_ids[arcs]
    cuts = np.append(0, np.cumsum(ids > 0))[offsets]
    graph_costs = np.add.reduceat(graph.weights[arcs, WEIGHT], offsets[:-1], dtype=np.float64)
    acoustic_costs = -np.add.reduceat(trellis.log_likelihoods[links], offsets[:-1], dtype=np.float64)
    inner = sources[starts], targets[links[offsets[1:] - 1]], words[starts], graph_costs, acoustic_costs
    none = np.zeros_like(ends)
    final: tuple[Array, ...] = ends, none + END, none, trellis.end_costs, none
    columns = [np.append(*pair) for pair in zip(inner, final)]
    return Lattice.from_arcs(0, columns, np.append(cuts, none + cuts[-1]), ids[ids > 0])
