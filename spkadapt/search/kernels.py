"""Token passing. The kernels trust their graph: `layout.py` checks it.

A token is a row of state, cost, previous token and the arc from it. Its cost is a float32 that is read
through a second view of the same memory, and a third view has the row as two 64-bit halves. Each frame's
costs are relative to its best arc. For lattices, an arc that loses against a token by less than the lattice
beam is kept as a rival.

Whether an arc is within the beam, or its target already has a token, defeats branch prediction.
So the loops over arcs are branchless: they write every result, and arithmetic decides which are kept.
Costs that are not negative have the order of their bits, so a minimum of integers finds the best arc too.
Indices are unsigned where it matters, which spares the test for a negative one.
"""

from typing import Any, NamedTuple

import numpy as np

from spkadapt.core.arrays import F32, I32, I64
from spkadapt.core.native import simd
from spkadapt.core.native.jit import helper, kernel
from spkadapt.core.native.simd import LANES
from spkadapt.io.fst.transducer import TARGET, WEIGHT
from spkadapt.model.gaussians import span
from spkadapt.model.kernels import OnDemand, score_columns
from spkadapt.search.layout import COLUMN

STATE, COST, PREVIOUS, ARC = range(4)  # A rival has the token that it lost against in place of STATE.
BINS = 128
UNREACHED: Any = np.float32(1e30)
NO_OFFER = np.iinfo(np.int64).max
_LOW = 0xFFFFFFFF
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
    halves: I64
    rivals: I32
    rival_costs: F32
    rival_halves: I64


class Scratch(NamedTuple):
    """`openings` (all zeros) and `offers` (NO_OFFER for each state) are left as they were found.

    A move is a frame's use of an arc: arc << 32 | token, with a cost, whose `bits` are a second view. An
    offer is those bits << 32 | the move's number. From `openings` on, they have room for every arc and more.
    """

    pending: I32
    histogram: I32
    offers: I64
    openings: I64
    moves: I64
    costs: F32
    bits: I32
    kept: I32
    losers: I64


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
            place = (costs[np.uint64(i), COST] - np.float32(best)) * scale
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
def _number_arcs(graph: Graph, rows: I32, survivors: I32, openings: I64) -> int:
    """Number the survivors' arcs in one run, and count them. `openings` gets the jumps between moves."""
    total = following = 0
    for token in survivors:
        state = np.uint32(rows[np.uint32(token), STATE])
        first, end = int(np.int64(graph.bounds[2 * state])), int(np.int64(graph.bounds[2 * state + 1]))
        simd.prefetch(graph.arcs, 4 * first)
        simd.prefetch(graph.arcs, 4 * end - 1)
        openings[np.uint64(total)] += (first << 32 | token) - following
        total, following = total + end - first, end << 32 | token
    openings[total] = 0
    return total


@helper
def _list_unscored(arcs: I32, openings: I64, block: int, requests: Requests) -> int:
    """List the numbered arcs' columns that are not yet scored for this block of frames, and count them."""
    move = count = 0
    for opening in openings:
        move += opening
        column = np.uint32(arcs[np.uint64(move >> 32), COLUMN])
        if requests.blocks[column] != block:
            requests.blocks[column], requests.columns[count] = block, column
            count += 1
        move += 1 << 32
    return count


@helper
def _price_moves(graph: Graph, tokens: Tokens, scratch: Scratch, total: int, row: F32, scale: Any) -> None:
    """Write the numbered moves, with their costs above the best."""
    move = 0
    lowest: Any = simd.spread(UNREACHED)
    for k in range(total):
        move += scratch.openings[np.uint64(k)]
        arc, token = np.uint32(move >> 32), np.uint32(move & _LOW)
        cost = tokens.costs[token, COST] + graph.weights[arc, WEIGHT]
        scratch.costs[np.uint64(k)] = cost - scale * row[np.uint32(graph.arcs[arc, COLUMN])]
        scratch.moves[np.uint64(k)], move = move, move + (1 << 32)
    scratch.openings[:total] = 0
    simd.store(scratch.costs, total, lowest)
    for k in range(0, total, LANES):
        lowest = simd.minimum(simd.load(scratch.costs, k), lowest)
    best = simd.spread(-simd.largest(simd.subtract(simd.spread(0), lowest)))
    for k in range(0, total, LANES):
        simd.store(scratch.costs, k, simd.subtract(simd.load(scratch.costs, k), best))


@helper
def _make_offers(graph: Graph, scratch: Scratch, total: int, beam: Any) -> tuple[int, int]:
    """Offer the moves within the beam. Lists and counts the states, in `pending`, and the `losers`."""
    kept = reached = 0
    for k in range(total):
        scratch.kept[np.uint64(kept)] = k
        kept += scratch.costs[np.uint64(k)] < beam
    for i in range(
        kept
    ):  # No store's place depends on an offer, or the processor would wait for each in turn.
        number = np.uint32(scratch.kept[np.uint64(i)])
        state = np.uint32(graph.arcs[np.uint32(scratch.moves[number] >> 32), TARGET])
        offer, held = np.int64(scratch.bits[number]) << 32 | np.int64(number), scratch.offers[state]
        scratch.offers[state], scratch.losers[np.uint64(i)] = min(offer, held), max(offer, held)
        scratch.kept[np.uint64(i)] = state
    for i in range(kept):
        state, loser = scratch.kept[np.uint64(i)], scratch.losers[np.uint64(i)]
        scratch.pending[np.uint64(reached)], scratch.losers[np.uint64(i - reached)] = state, loser
        reached += loser == NO_OFFER
    return reached, kept - reached


@helper
def _keep_winners(graph: Graph, tokens: Tokens, scratch: Scratch, reached: int, first: int) -> None:
    """Make the best offer to each state a token, from `first` on."""
    for i in range(reached):
        state, token = np.uint32(scratch.pending[np.uint64(i)]), np.uint64(first + i)
        simd.prefetch(graph.bounds, 2 * state)
        offer, scratch.offers[state], tokens.slots[state] = scratch.offers[state], NO_OFFER, token
        tokens.halves[token, 0] = offer & ~_LOW | np.int64(state)
        tokens.halves[token, 1] = scratch.moves[np.uint32(offer & _LOW)]


@helper
def _keep_rivals(graph: Graph, tokens: Tokens, scratch: Scratch, lost: int, count: int, beam: Any) -> int:
    """Add the moves that lost by less than the beam to the `count` rivals, and return how many there are."""
    for offer in scratch.losers[: min(lost, len(tokens.rivals) - 1 - count)]:
        number, row = np.uint32(offer & _LOW), np.uint64(count)
        move = scratch.moves[number]
        token = np.uint32(tokens.slots[np.uint32(graph.arcs[np.uint32(move >> 32), TARGET])])
        tokens.rival_halves[row, 0], tokens.rival_halves[row, 1] = offer & ~_LOW | np.int64(token), move
        count += scratch.costs[number] - tokens.costs[token, COST] <= beam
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
        state = np.uint32(rows[np.uint64(i), STATE])
        simd.prefetch(arcs, 4 * bounds[2 * state + 1])
        pending[np.uint64(waiting)] = i
        waiting += bounds[2 * state + 1] < bounds[2 * state + 2]
    while waiting:
        waiting -= 1
        steps += 1
        token = np.uint32(pending[np.uint64(waiting)])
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
            pending[np.uint64(waiting)] = j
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
    for table in (graph.arcs, tokens.rows, tokens.rivals):
        simd.assume(table.shape[1] == 4)
    for reals in (graph.weights, tokens.costs, tokens.rival_costs):
        simd.assume(reals.shape[1] == 4)
    simd.assume((tokens.halves.shape[1] == 2) & (tokens.rival_halves.shape[1] == 2))
    scale, lattice_beam = np.float32(limits.acoustic_scale), np.float32(limits.lattice_beam)
    costs, pending = tokens.costs, scratch.pending
    first, count, rivals = 0, marks[1, 0], 0
    limit = UNREACHED  # The start state's epsilons may all cost more than the beam.
    for frame in range(len(likelihoods) + 1):
        if frame > 0 and count > first:
            if count + len(tokens.slots) >= len(costs) or 2 * rivals > len(tokens.rivals):
                return frame - 1
            lowest = UNREACHED
            for i in range(first, count):
                lowest = costs[np.uint64(i), COST] if costs[np.uint64(i), COST] < lowest else lowest
            width, beam = _cutoff(costs, first, count, lowest, limits, scratch.histogram)
            survivors = 0
            for i in range(first, count):
                pending[np.uint64(survivors)] = i
                survivors += costs[np.uint64(i), COST] - lowest <= np.float32(width)
            total = _number_arcs(graph, tokens.rows, pending[:survivors], scratch.openings)
            if len(requests.blocks):
                needed = _list_unscored(graph.arcs, scratch.openings[:total], (frame - 1) // span(), requests)
                score_columns(demand, frame - 1, requests.columns[:needed], likelihoods)
            _price_moves(graph, tokens, scratch, total, likelihoods[frame - 1], scale)
            first, limit = count, np.float32(beam)
            reached, lost = _make_offers(graph, scratch, total, limit)
            _keep_winners(graph, tokens, scratch, reached, first)
            count += reached
            if lattice_beam > 0:
                rivals = _keep_rivals(graph, tokens, scratch, lost, rivals, lattice_beam)
        if frame > 0 or starting:
            count, rivals = _follow_epsilons(
                graph, tokens, pending, first, count, rivals, limit, lattice_beam
            )
            if count == ENDLESS_EPSILONS:
                return ENDLESS_EPSILONS
        marks[frame + 1, 0], marks[frame + 1, 1] = count, rivals
    return len(likelihoods)
