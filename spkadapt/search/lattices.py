"""Word lattices: making them from a search, and determinising them."""

import heapq

import numpy as np

from spkadapt.core.arrays import F32, Array
from spkadapt.io.fst import WEIGHT
from spkadapt.io.lattice import END, Lattice, Row
from spkadapt.model.scoring import Scorer
from spkadapt.search.decoder import BestPath, SearchOptions, Trellis, best_path, link_into, search
from spkadapt.search.layout import WORD, SearchGraph
from spkadapt.search.paths import arc_costs, costs_to_end, lattice_best_path
from spkadapt.search.tracing import follow

_STATES_PER_ARC = 10  # Determinisation can blow up; beyond this, the least likely paths are dropped.
# A state of the input that a word sequence may have reached, with the graph cost, acoustic cost and
# transition-ids that the output has not yet accounted for.
Remainder = tuple[int, float, float, bytes]


def decode_lattice(
    graph: SearchGraph, scorer: Scorer, features: F32, options: SearchOptions, determinise: bool = True
) -> Lattice:
    """The paths for frames x dim within the lattice beam; `determinise` leaves one for each word sequence."""
    lattice = _join_links(graph, search(graph, scorer, features, options, lattice=True))
    if graph.rescoring:
        lattice = graph.rescoring.apply(lattice, options.acoustic_scale, options.lattice_beam)
    return determinised(lattice, options.acoustic_scale, options.lattice_beam) if determinise else lattice


def decode_path(graph: SearchGraph, scorer: Scorer, features: F32, options: SearchOptions) -> BestPath:
    """The best path for features (frames x dim), which takes a lattice if the graph is to be rescored."""
    if not graph.rescoring:
        return best_path(graph, scorer, features, options)
    lattice = _join_links(graph, search(graph, scorer, features, options, lattice=True))
    lattice = graph.rescoring.apply(lattice, options.acoustic_scale, 0.0)
    return lattice_best_path(lattice, arc_costs(lattice, options.acoustic_scale))


def _join_links(graph: SearchGraph, trellis: Trellis) -> Lattice:
    """Make one arc of each run of links that has no branch and no second word."""
    words = graph.arcs[trellis.arcs, WORD]
    sparse = np.concatenate([trellis.sources, trellis.targets, trellis.ends])
    nodes, numbers = np.unique(sparse, return_inverse=True)
    sources, targets, ends = np.split(numbers, [len(words), 2 * len(words)])
    leaving, entering = (np.bincount(side, minlength=len(nodes)) for side in (sources, targets))
    junction = (leaving != 1) | (entering != 1) | (np.bincount(targets, minlength=len(nodes)) != 1)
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


def determinised(lattice: Lattice, acoustic_scale: float, beam: float) -> Lattice:
    """Keep the best path of each word sequence within the beam, with no epsilon arcs."""
    last = lattice.num_states - 1
    to_end = costs_to_end(lattice, lattice.graph_costs + acoustic_scale * lattice.acoustic_costs).tolist()
    silent: list[list[Row]] = [[] for _ in range(last + 1)]
    spoken: list[list[Row]] = [[] for _ in range(last + 1)]
    for row in lattice.rows():
        (spoken if row[2] else silent)[row[0]].append(row if row[1] != END else (row[0], last, *row[2:]))
    limit = to_end[0] + beam

    def closure(seeds: list[Remainder], budget: float) -> list[Remainder]:
        """Follow epsilons, in topological order, to the states from which words or the end follow."""
        best: dict[int, tuple[float, float, float, bytes]] = {}
        queue: list[int] = []
        remainders: list[Remainder] = []
        while True:
            for state, graph, acoustic, ids in seeds:
                cost = graph + acoustic_scale * acoustic
                if cost + to_end[state] <= budget and (state not in best or cost < best[state][0]):
                    if state not in best:
                        heapq.heappush(queue, state)
                    best[state] = cost, graph, acoustic, ids
            if not queue:
                return remainders
            state = heapq.heappop(queue)
            _, graph, acoustic, ids = best[state]
            if spoken[state] or state == last:
                remainders.append((state, graph, acoustic, ids))
            seeds = [(row[1], graph + row[3], acoustic + row[4], ids + row[5]) for row in silent[state]]

    subsets = [closure([(0, 0.0, 0.0, b"")], limit)]
    numbers: dict[tuple, int] = {}
    # Best first, so that a state is expanded once, with its lowest cost; among equals, deepest first.
    agenda = [(0.0, 0, 0.0)]
    expanded: set[int] = set()
    rows: list[Row] = []
    while agenda and len(expanded) < _STATES_PER_ARC * (len(lattice.words) + 100):
        _, negated, so_far = heapq.heappop(agenda)
        if (number := -negated) in expanded:
            continue
        expanded.add(number)
        by_word: dict[int, list[Remainder]] = {}
        for state, graph, acoustic, ids in subsets[number]:
            if state == last and last:
                rows.append((number, END, 0, graph, acoustic, ids))
            for row in spoken[state]:
                remainder = row[1], graph + row[3], acoustic + row[4], ids + row[5]
                by_word.setdefault(row[2], []).append(remainder)
        for word, seeds in by_word.items():
            if not (subset := closure(seeds, limit - so_far)):
                continue
            total, graph, acoustic = min((g + acoustic_scale * a + to_end[s], g, a) for s, g, a, _ in subset)
            shared = _common_start([ids for *_, ids in subset])
            subset = [(s, g - graph, a - acoustic, ids[len(shared) :]) for s, g, a, ids in subset]
            key = tuple((s, round(g, 3), round(a, 2), ids) for s, g, a, ids in subset)
            target = numbers.setdefault(key, len(subsets))
            if target == len(subsets):
                subsets.append(subset)
            rows.append((number, target, word, graph, acoustic, shared))
            to_target = so_far + graph + acoustic_scale * acoustic
            heapq.heappush(agenda, (round(so_far + total, 4), -target, to_target))
    return Lattice.from_rows(0, rows)


def _common_start(strings: list[bytes]) -> bytes:
    low, high = min(strings), max(strings)
    size = min(len(low), len(high))
    difference = int.from_bytes(low[:size]) ^ int.from_bytes(high[:size])
    return low[: (size - (difference.bit_length() + 7) // 8) // 4 * 4]
