"""Token passing. The kernels trust their graph: `layout.py` checks it.

A token is a row of state, cost, previous token and the arc from it; its cost is a float32 that is
read through a second view of the same memory. Each frame's costs are relative to the best of the
frame before. For lattices, an arc that loses against a token by less than the lattice beam
is kept as a rival.

Whether an arc is within the beam, or its target already has a token, defeats branch prediction.
So the loops over arcs are branchless: they write every result, and arithmetic decides which are kept.
Indices are unsigned where it matters, which spares the test for a negative one.
"""

from typing import Any, NamedTuple

import numpy as np

from spkadapt.core.arrays import F32, I32, I64
from spkadapt.core.native import simd
from spkadapt.core.native.jit import helper, kernel
from spkadapt.io.fst.transducer import TARGET, WEIGHT
from spkadapt.model.gaussians import BLOCK
from spkadapt.model.kernels import OnDemand, score_columns
from spkadapt.search.layout import COLUMN

STATE, COST, PREVIOUS, ARC = range(4)  # A rival has the token that it lost against in place of STATE.
BINS = 128
UNREACHED: Any = np.float32(1e30)
NO_OFFER: Any = np.float32(1e37)
ENDLESS_EPSILONS = -1
ENDLESS = "the graph has a cycle of epsilon arcs with a negative cost"


class Graph(NamedTuple):
    """The arrays of a SearchGraph."""

    bounds: I32
    arcs: I32
    weights: F32


class Limits(NamedTuple):
    """The pruning of a search. `most` and `least` count tokens in a frame."""

    beam: float
    most: int
    least: int
    slack: float
    acoustic_scale: float
    lattice_beam: float  # 0 for no lattice.


class Tokens(NamedTuple):
    """The tokens and rivals of a search. `slots` has each state's latest token, and may be stale."""

    slots: I32
    rows: I32
    costs: F32
    rivals: I32
    rival_costs: F32


class Scratch(NamedTuple):
    """`openings` (all zeros) and `offers` (NO_OFFER for each state) are left as they were found.

    `openings` and `moves` have room for every arc, and one more.
    """

    pending: I32
    histogram: I32
    openings: I32
    offers: F32
    moves: I32
    move_costs: F32


class Requests(NamedTuple):
    """For scoring on demand: the last block of frames that each column was scored for, and room for a list.

    Both are empty if all the likelihoods are there already.
    """

    blocks: I32
    columns: I32


@helper
def _cutoff(
    costs: F32, first: int, end: int, best: float, limits: Limits, histogram: I32
) -> tuple[float, float]:
    """The width that keeps between the least and the most tokens, and the beam for the next frame."""
    beam, most, least, slack = limits[:4]
    if end - first <= least:
        return UNREACHED, UNREACHED
    width = min(beam, 1e20)
    for _ in range(40):
        histogram[:] = 0
        scale = np.float32(BINS / width)
        for i in range(first, end):
            place = (costs[np.uint32(i), COST] - np.float32(best)) * scale
            histogram[np.uint32(place if place < BINS else BINS)] += 1
        kept = 0
        for b in range(BINS):
            kept += histogram[b]
            if kept > most or (width > beam and kept >= least):
                if b == 0 and kept > most and kept > 1.5 * most and width > 1e-3:
                    break
                width *= (b + 1) / BINS
                return width, width + slack
        if kept > most:
            width /= BINS / 2
        elif kept >= least:
            return width, width
        else:
            width *= 4
    return width, width


@helper
def _number_arcs(graph: Graph, rows: I32, survivors: I32, openings: I32) -> int:
    """Number the survivors' arcs in one run, and count them.

    At the place where a token's arcs open, `openings` gets the jump in arc and the jump in token.
    """
    total, next_arc, last_token = np.uint32(0), np.int32(0), np.int32(0)
    for token in survivors:
        state = np.uint32(rows[np.uint32(token), STATE])
        first, end = graph.bounds[2 * state], graph.bounds[2 * state + 1]
        simd.prefetch(graph.arcs, 4 * first)
        simd.prefetch(graph.arcs, 4 * end - 1)
        openings[total, 0] += first - next_arc
        openings[total, 1] += token - last_token
        total, next_arc, last_token = np.uint32(total + (end - first)), end, token
    openings[total, 0] = openings[total, 1] = 0
    return int(total)


@helper
def _list_unscored(arcs: I32, openings: I32, block: int, requests: Requests) -> int:
    """List the numbered arcs' columns that are not yet scored for this block of frames, and count them."""
    arc, count = np.uint32(0), np.uint32(0)
    for k in range(len(openings)):
        arc = np.uint32(arc + openings[k, 0])
        column = np.uint32(arcs[arc, COLUMN])
        if requests.blocks[column] != block:
            requests.blocks[column], requests.columns[count] = block, column
            count = np.uint32(count + 1)
        arc = np.uint32(arc + 1)
    return int(count)


@helper
def _list_moves(
    graph: Graph, tokens: Tokens, scratch: Scratch, total: int, row: F32, scale: Any, beam: Any, best: int
) -> tuple[int, Any]:
    """List the numbered arcs that are within the beam of the best so far. Returns the count and the limit."""
    (bounds, arcs, weights), openings, moves = graph, scratch.openings, scratch.moves
    origin, limit = tokens.costs[best, COST], UNREACHED
    for a in range(bounds[2 * tokens.rows[best, STATE]], bounds[2 * tokens.rows[best, STATE] + 1]):
        limit = min(limit, weights[a, WEIGHT] - scale * row[arcs[a, COLUMN]] + beam)
    count, arc, source = np.uint32(0), np.uint32(0), np.uint32(0)
    for k in range(total):
        arc, source = np.uint32(arc + openings[k, 0]), np.uint32(source + openings[k, 1])
        openings[k, 0] = openings[k, 1] = 0
        before = tokens.costs[source, COST] - origin
        cost = before + weights[arc, WEIGHT] - scale * row[np.uint32(arcs[arc, COLUMN])]
        moves[count, STATE], scratch.move_costs[count, COST] = arcs[arc, TARGET], cost
        moves[count, PREVIOUS], moves[count, ARC] = source, arc
        count, arc = np.uint32(count + (cost < limit)), np.uint32(arc + 1)
        limit = cost + beam if cost + beam < limit else limit
    return int(count), limit


@helper
def _keep_winners(graph: Graph, tokens: Tokens, scratch: Scratch, moves: int, first: int) -> int:
    """Make the best move into each state a token, from `first` on, and return where they end."""
    offers, count = scratch.offers, np.uint32(first)
    for m in range(moves):
        state, cost = np.uint32(scratch.moves[m, STATE]), scratch.move_costs[m, COST]
        offers[state] = cost if cost < offers[state] else offers[state]
    for m in range(moves):
        state = np.uint32(scratch.moves[m, STATE])
        simd.prefetch(graph.bounds, 2 * state)
        simd.prefetch(tokens.slots, state)
        wins = scratch.move_costs[m, COST] == offers[state]
        offers[state] += np.float32(wins) * NO_OFFER  # So that an equal move does not win too.
        for field in range(4):
            tokens.rows[count, field] = scratch.moves[m, field]
        count = np.uint32(count + wins)
    for token in range(first, count):
        state = np.uint32(tokens.rows[np.uint32(token), STATE])
        tokens.slots[state], offers[state] = token, NO_OFFER
    return int(count)


@helper
def _keep_rivals(tokens: Tokens, scratch: Scratch, moves: int, count: int, beam: Any) -> int:
    """Add the moves that lost by less than the beam to the `count` rivals, and return how many there are."""
    for m in range(moves):
        token, cost = np.uint32(tokens.slots[np.uint32(scratch.moves[m, STATE])]), scratch.move_costs[m, COST]
        arc, row = scratch.moves[m, ARC], np.uint32(count)
        tokens.rivals[row, STATE], tokens.rival_costs[row, COST] = token, cost
        tokens.rivals[row, PREVIOUS], tokens.rivals[row, ARC] = scratch.moves[m, PREVIOUS], arc
        close = (arc != tokens.rows[token, ARC]) & (cost - tokens.costs[token, COST] <= beam)
        count += close & (count + 1 < len(tokens.rivals))
    return count


@helper
def _note_loser(tokens: Tokens, row: int, token: Any, cost: Any, previous: Any, arc: Any, beam: Any) -> Any:
    """Write a rival for a second arrival at `token`, and say whether to keep it."""
    held = tokens.costs[token, COST]
    tokens.rivals[row, STATE], tokens.rival_costs[row, COST] = token, max(cost, held)
    tokens.rivals[row, PREVIOUS] = tokens.rows[token, PREVIOUS] if cost < held else np.int32(previous)
    tokens.rivals[row, ARC] = tokens.rows[token, ARC] if cost < held else np.int32(arc)
    return (abs(cost - held) <= beam) & (row + 1 < len(tokens.rivals))


@helper
def _follow_epsilons(
    graph: Graph, tokens: Tokens, pending: I32, first: int, count: int, rivals: int, limit: Any, beam: Any
) -> tuple[int, int]:
    """Follow epsilon arcs from the tokens `first` to `count`. Returns the counts of tokens and rivals."""
    (bounds, arcs, weights), slots, rows, costs = graph, tokens.slots, tokens.rows, tokens.costs
    waiting = steps = 0
    for i in range(count - 1, first - 1, -1):
        state = np.uint32(rows[np.uint32(i), STATE])
        simd.prefetch(arcs, 4 * bounds[2 * state + 1])
        pending[np.uint32(waiting)] = i
        waiting += bounds[2 * state + 1] < bounds[2 * state + 2]
    while waiting:
        waiting -= 1
        steps += 1
        token = np.uint32(pending[np.uint32(waiting)])
        state = np.uint32(rows[token, STATE])
        for signed_arc in range(bounds[2 * state + 1], bounds[2 * state + 2]):
            a = np.uint32(signed_arc)
            cost, target = costs[token, COST] + weights[a, WEIGHT], np.uint32(arcs[a, TARGET])
            if not cost < limit:
                continue
            j = np.uint32(slots[target])
            if first <= j < count and rows[j, STATE] == target:
                if beam > 0 and not (rows[j, PREVIOUS] == token and rows[j, ARC] == a):
                    rivals += _note_loser(tokens, rivals, j, cost, token, a, beam)
                if not cost < costs[j, COST]:
                    continue
            else:
                j = np.uint32(count)
                slots[target], rows[j, STATE] = count, target
                count += 1
            costs[j, COST], rows[j, PREVIOUS], rows[j, ARC] = cost, token, a
            if waiting == len(pending) or steps > 1000 * (count - first):
                return ENDLESS_EPSILONS, rivals
            pending[np.uint32(waiting)] = j
            waiting += bounds[2 * target + 1] < bounds[2 * target + 2]
    return count, rivals


@kernel
def advance(
    graph: Graph,
    likelihoods: F32,
    demand: OnDemand,
    requests: Requests,
    limits: Limits,
    tokens: Tokens,
    scratch: Scratch,
    marks: I64,
    starting: bool,
) -> int:
    """Pass tokens through as many frames as there is room for, and return how many.

    Row t of `marks` gets where frame t's tokens and rivals start; frame 0 is the one already there.
    """
    for table in (graph.arcs, tokens.rows, tokens.rivals, scratch.moves):
        simd.assume(table.shape[1] == 4)
    for reals in (graph.weights, tokens.costs, tokens.rival_costs, scratch.move_costs):
        simd.assume(reals.shape[1] == 4)
    simd.assume(scratch.openings.shape[1] == 2)
    scale, lattice_beam = np.float32(limits.acoustic_scale), np.float32(limits.lattice_beam)
    costs, pending = tokens.costs, scratch.pending
    first, count, rivals = 0, marks[1, 0], 0
    limit = UNREACHED  # The start state's epsilons may all cost more than the beam.
    for frame in range(len(likelihoods) + 1):
        if frame > 0 and count > first:
            if count + len(tokens.slots) >= len(costs) or 2 * rivals > len(tokens.rivals):
                return frame - 1
            lowest, best = UNREACHED, first
            for i in range(first, count):
                if costs[np.uint32(i), COST] < lowest:
                    lowest, best = costs[np.uint32(i), COST], i
            width, beam = _cutoff(costs, first, count, lowest, limits, scratch.histogram)
            survivors = 0
            for i in range(first, count):
                pending[np.uint32(survivors)] = i
                survivors += costs[np.uint32(i), COST] - lowest <= np.float32(width)
            total = _number_arcs(graph, tokens.rows, pending[:survivors], scratch.openings)
            if len(requests.blocks):
                needed = _list_unscored(graph.arcs, scratch.openings[:total], (frame - 1) // BLOCK, requests)
                score_columns(demand, frame - 1, requests.columns[:needed], likelihoods)
            row, first = likelihoods[frame - 1], count
            moves, limit = _list_moves(graph, tokens, scratch, total, row, scale, np.float32(beam), best)
            count = _keep_winners(graph, tokens, scratch, moves, first)
            if lattice_beam > 0:
                rivals = _keep_rivals(tokens, scratch, moves, rivals, lattice_beam)
        if frame > 0 or starting:
            count, rivals = _follow_epsilons(
                graph, tokens, pending, first, count, rivals, limit, lattice_beam
            )
            if count == ENDLESS_EPSILONS:
                return ENDLESS_EPSILONS
        marks[frame + 1, 0], marks[frame + 1, 1] = count, rivals
    return len(likelihoods)
