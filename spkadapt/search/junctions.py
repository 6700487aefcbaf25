"""Where words meet in the unigram part of a finished decoding graph, to which every history can back off."""

from typing import NamedTuple

import numpy as np

from spkadapt.core.arrays import F32, I32, I64, Array, spans
from spkadapt.io.fst.transducer import Fst
from spkadapt.model.transitions import Transitions
from spkadapt.search.garbage import path_through

_COVERAGE = 0.9  # Of the phones that start words, the share that must follow a word's end.
_MOST_STEPS = 8  # Through one phone, with epsilons.


class Pause(NamedTuple):
    """The states at which a pause starts, and the one at which it has ended."""

    entries: Array
    exit: int


class Junctions(NamedTuple):
    """At `states`, a word's `last` phone is over and the next word's `first` may start.

    Determinisation has by then charged a part of that next word's cost, which is `paid`.
    """

    states: I64
    last: I64
    first: I64
    paid: F32


def unigram_pause(graph: Fst, transitions: Transitions, silence: int) -> Pause:
    """Of all pauses, most can follow it, and it cannot back off. Without any, words go between sentences."""
    table = transitions.table
    arcs = np.flatnonzero(((table.phone == silence) | (np.arange(len(table.phone)) == 0))[graph.ilabels])
    sources, targets, ids = (
        graph.offsets.searchsorted(arcs, "right") - 1,
        graph.targets[arcs],
        graph.ilabels[arcs],
    )

    def following(label: int) -> I32:
        """Each state's target with this label, or -1. A spare last entry keeps -1 where it is."""
        result = np.full(len(graph.finals) + 1, -1, np.int32)
        result[sources[ids == label]] = targets[ids == label]
        return result

    first, *rest = (label for label in path_through(transitions, silence)[0] if not table.is_self_loop[label])
    entries, states, bridges = sources[ids == first], targets[ids == first], following(0)
    for step in map(following, rest):
        states = np.where(step[states] < 0, step[bridges[states]], step[states])
    entries, exits = entries[states >= 0], states[states >= 0]
    if not len(exits):
        return Pause(np.flatnonzero(np.isfinite(graph.finals)), graph.start)
    sizes: I64 = np.append(np.diff(graph.offsets), 0)
    exit = exits[np.lexsort((bridges[entries] < 0, sizes[exits] + sizes[bridges[exits]]))[-1]]
    return Pause(entries[exits == exit], int(exit))


def unigram_junctions(graph: Fst, transitions: Transitions, pause: Pause, silence: int) -> Junctions:
    """Of a triphone graph, which backs off just before a word's last phone.

    So the unigrams start where an epsilon arc ends and none leaves, if nearly any word can come next.
    """
    table, epsilons = transitions.table, np.flatnonzero(graph.ilabels == 0)
    is_root = np.zeros(len(graph.finals), bool)
    is_root[graph.targets[epsilons]] = True
    is_root[graph.offsets.searchsorted(epsilons, "right") - 1] = False
    roots, arcs = _arcs_from(graph, transitions, np.flatnonzero(is_root))
    ids = graph.ilabels[arcs]
    starts = (table.hmm_state[ids] == 0) & (table.phone[ids] != silence)
    roots, arcs = roots[starts], arcs[starts]
    # Most roots soon join the paths of others, so each path is followed once.
    keys = graph.targets[arcs].astype(np.int64) << 32 | graph.ilabels[arcs]
    _, firsts, kinds = np.unique(keys, return_index=True, return_inverse=True)
    paths, states = _through_phone(graph, transitions, arcs[firsts])
    states, ends = np.unique(states, return_inverse=True)
    costs = _phone_costs(graph, transitions, np.append(states, pause.exit))
    costs[:, silence] = np.inf
    follows = np.packbits(np.isfinite(costs), axis=1)
    of_paths, of_roots = (np.zeros((n, follows.shape[1]), np.uint8) for n in (len(firsts), len(is_root)))
    np.bitwise_or.at(of_paths, paths, follows[ends])
    np.bitwise_or.at(of_roots, roots, of_paths[kinds])
    counts = np.unpackbits(of_roots[roots] & follows[-1], axis=1).sum(axis=1)
    kept = np.isin(paths, kinds[counts >= _COVERAGE * np.isfinite(costs[-1]).sum()])
    ends, last = np.unique([ends[kept], table.phone[graph.ilabels[arcs[firsts[paths[kept]]]]]], axis=1)
    rows, first = np.nonzero(np.isfinite(costs[ends] + costs[-1]))
    return Junctions(states[ends[rows]], last[rows], first, costs[-1, first] - costs[ends[rows], first])


def _arcs_from(graph: Fst, transitions: Transitions, states: Array) -> tuple[I64, I64]:
    """The place of each one's state, and the arcs that leave these states, without self-loops."""
    sizes = graph.offsets[states + 1] - graph.offsets[states]
    places, arcs = np.repeat(np.arange(len(states)), sizes), spans(graph.offsets[states], sizes)
    onward = ~transitions.table.is_self_loop[graph.ilabels[arcs]] | (graph.ilabels[arcs] == 0)
    return places[onward], arcs[onward]


def _through_phone(graph: Fst, transitions: Transitions, arcs: I64) -> tuple[Array, Array]:
    """For each path from these arcs to the end of their phone, its first arc's place and its last state."""
    origins, endings = np.arange(len(arcs)), []
    for _ in range(_MOST_STEPS):
        ids, states = graph.ilabels[arcs], graph.targets[arcs]
        is_over = transitions.table.ends_phone[ids] & (ids > 0)
        endings.append((origins[is_over], states[is_over].astype(np.int64)))
        places, arcs = _arcs_from(graph, transitions, states[~is_over])
        origins = origins[~is_over][places]
    origins, states = map(np.concatenate, zip(*endings))
    places, arcs = _arcs_from(graph, transitions, states)
    is_plain = (graph.ilabels[arcs] == 0) & (graph.olabels[arcs] == 0) & (graph.weights[arcs] == 0)
    is_bridge = is_plain & (np.bincount(places)[places] == 1)  # Many twins share the state behind it.
    states[places[is_bridge]] = graph.targets[arcs[is_bridge]]
    return origins, states


def _phone_costs(graph: Fst, transitions: Transitions, states: Array) -> F32:
    """The cost of starting each phone at each of these states, after any epsilons (states x phones)."""
    chances = np.zeros((len(states), transitions.table.phone.max() + 1), np.float32)
    origins, costs = np.arange(len(states)), np.zeros(len(states), np.float32)
    for _ in range(_MOST_STEPS):
        places, arcs = _arcs_from(graph, transitions, states)
        origins, costs, ids = origins[places], costs[places] + graph.weights[arcs], graph.ilabels[arcs]
        sounds = ids > 0
        np.add.at(chances, (origins[sounds], transitions.table.phone[ids[sounds]]), np.exp(-costs[sounds]))
        origins, costs, states = origins[~sounds], costs[~sounds], graph.targets[arcs[~sounds]]
    with np.errstate(divide="ignore"):
        return -np.log(chances)
