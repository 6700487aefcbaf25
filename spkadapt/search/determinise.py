"""Pruned determinisation of a word lattice, which leaves the best path of each word sequence."""

import heapq
from dataclasses import dataclass

from spkadapt.core.options import Options, option
from spkadapt.io.fst.lattice import END, Lattice, Row
from spkadapt.search.paths import costs_to_end

_STATES_PER_ARC = 10  # Determinisation can blow up; beyond this, the least likely paths are dropped.
_REMAINDER_BYTES = 16
# A state of the input that a word sequence may have reached, with the graph cost, acoustic cost and
# transition-ids that the output has not yet accounted for.
Remainder = tuple[int, float, float, bytes]


@dataclass(frozen=True)
class Limits(Options):
    """Past any limit, the less likely paths are dropped. Names and defaults are Kaldi's."""

    max_mem: int = option(50_000_000, "Rough limit on the bytes that determinisation holds; 0 for no limit.")
    max_states: int = option(-1, "Rough limit on the states of a determinised lattice; -1 for no limit.")
    max_arcs: int = option(-1, "Rough limit on the arcs of a determinised lattice; -1 for no limit.")
    delta: float = option(2**-10, "Costs that differ by less than this count as equal.", low=1e-9)

    def are_passed(self, memory: int, states: int, arcs: int) -> bool:
        """Whether a determinisation of this size should stop."""
        return 0 < self.max_mem < memory or 0 < self.max_states < states or 0 < self.max_arcs < arcs


USUAL_LIMITS = Limits()


def determinised(
    lattice: Lattice, acoustic_scale: float, beam: float, limits: Limits = USUAL_LIMITS
) -> Lattice:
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
    memory, has_best, grain = 0, False, 1 / limits.delta
    while agenda and len(expanded) < _STATES_PER_ARC * (len(lattice.words) + 100):
        if has_best and limits.are_passed(memory, len(subsets), len(rows)):
            break
        _, negated, so_far = heapq.heappop(agenda)
        if (number := -negated) in expanded:
            continue
        expanded.add(number)
        by_word: dict[int, list[Remainder]] = {}
        for state, graph, acoustic, ids in subsets[number]:
            if state == last and last:
                rows.append((number, END, 0, graph, acoustic, ids))
                has_best |= so_far + graph + acoustic_scale * acoustic < to_end[0] + 0.01
            for row in spoken[state]:
                remainder = row[1], graph + row[3], acoustic + row[4], ids + row[5]
                by_word.setdefault(row[2], []).append(remainder)
        for word, seeds in by_word.items():
            if not (subset := closure(seeds, limit - so_far)):
                continue
            total, graph, acoustic = min((g + acoustic_scale * a + to_end[s], g, a) for s, g, a, _ in subset)
            shared = _common_start([ids for *_, ids in subset])
            subset = [(s, g - graph, a - acoustic, ids[len(shared) :]) for s, g, a, ids in subset]
            key = tuple(
                (s, round(g * grain), round(a * acoustic_scale * grain), ids) for s, g, a, ids in subset
            )
            target = numbers.setdefault(key, len(subsets))
            if target == len(subsets):
                subsets.append(subset)
                memory += sum(_REMAINDER_BYTES + len(ids) for *_, ids in subset)
            rows.append((number, target, word, graph, acoustic, shared))
            to_target = so_far + graph + acoustic_scale * acoustic
            heapq.heappush(agenda, (round(so_far + total, 4), -target, to_target))
    return Lattice.from_rows(0, rows)


def _common_start(strings: list[bytes]) -> bytes:
    low, high = min(strings), max(strings)
    size = min(len(low), len(high))
    difference = int.from_bytes(low[:size]) ^ int.from_bytes(high[:size])
    return low[: (size - (difference.bit_length() + 7) // 8) // 4 * 4]
