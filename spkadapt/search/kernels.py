"""Token passing. The kernels trust their graph: `decoder.py` checks it.

A token is a row of state, cost, previous token and the arc from it; its cost is a float32 that is
read through a second view of the same memory. Each frame's costs are relative to the best of the
frame before. For lattices, an arc that loses against a token by less than the lattice beam
is kept as a rival.
"""

from typing import Any

import numpy as np

from spkadapt.core import simd
from spkadapt.core.arrays import F32, F64, I32, I64
from spkadapt.core.jit import helper, kernel

STATE, COST, PREVIOUS, ARC = range(4)  # A rival has the token that it lost against in place of STATE.
COLUMN, WORD, WEIGHT, TARGET = range(4)
BINS = 128
UNREACHED: Any = np.float32(1e30)
ENDLESS_EPSILONS = -1


@helper
def _cutoff(
    costs: F32, first: int, end: int, best: float, limits: F64, histogram: I32
) -> tuple[float, float]:
    """The width that keeps between the least and the most tokens, and the beam for the next frame."""
    beam, most, least, slack = limits[0], limits[1], limits[2], limits[3]
    if end - first <= least:
        return UNREACHED, UNREACHED
    width = min(beam, 1e20)
    for _ in range(40):
        histogram[:] = 0
        scale = np.float32(BINS / width)
        for i in range(first, end):
            place = (costs[i, COST] - np.float32(best)) * scale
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


@kernel
def advance(
    bounds: I32,
    arcs: I32,
    weights: F32,
    likelihoods: F32,
    limits: F64,
    slots: I32,
    tokens: I32,
    costs: F32,
    rivals: I32,
    rival_costs: F32,
    pending: I32,
    histogram: I32,
    marks: I64,
    starting: bool,
) -> int:
    """Pass tokens through as many frames as there is room for, and return how many.

    Row t of `marks` gets where frame t's tokens and rivals start; frame 0 is the one already there.
    The arcs of state s that take a frame are bounds[2s] to bounds[2s + 1]; epsilons follow.
    """
    scale, lattice_beam = np.float32(limits[4]), np.float32(limits[5])
    lattice = lattice_beam > 0
    first, count, rival_count = 0, marks[1, 0], 0

    def note_loser(row: int, token: Any, cost: Any, previous: Any, arc: Any) -> int:
        """At a second arrival. Numba inlines a closure, so the arrays' references are not counted."""
        held = costs[token, COST]
        wins = cost < held
        rivals[row, STATE], rival_costs[row, COST] = token, max(cost, held)
        rivals[row, PREVIOUS] = tokens[token, PREVIOUS] if wins else np.int32(previous)
        rivals[row, ARC] = tokens[token, ARC] if wins else np.int32(arc)
        return row + ((abs(cost - held) <= lattice_beam) & (row + 1 < len(rivals)))

    limit = UNREACHED  # The start state's epsilons may all cost more than the beam.
    for frame in range(len(likelihoods) + 1):
        if frame > 0:
            if count + len(slots) > len(tokens) or 2 * rival_count > len(rivals):
                return frame - 1
            row, end = likelihoods[frame - 1], count
            best, best_token = UNREACHED, first
            for i in range(first, end):
                if costs[i, COST] < best:
                    best, best_token = costs[i, COST], i
            width, next_beam = _cutoff(costs, first, end, best, limits, histogram)
            beam, limit = np.float32(next_beam), UNREACHED
            if end > first:
                state = tokens[best_token, STATE]
                for a in range(bounds[2 * state], bounds[2 * state + 1]):
                    limit = min(limit, weights[a, WEIGHT] - scale * row[arcs[a, COLUMN]] + beam)
            survivors = 0
            for i in range(first, end):
                pending[np.uint32(survivors)] = i
                survivors += costs[np.uint32(i), COST] - best <= np.float32(width)
            for survivor in range(survivors):
                token = np.uint32(pending[np.uint32(survivor)])
                later = np.uint32(pending[np.uint32(min(survivor + 12, survivors - 1))])
                simd.prefetch(arcs, 4 * bounds[2 * np.uint32(tokens[later, STATE])])
                source, before = np.uint32(tokens[token, STATE]), costs[token, COST] - best
                for signed_arc in range(bounds[2 * source], bounds[2 * source + 1]):
                    a = np.uint32(signed_arc)  # type: ignore[assignment]
                    cost = before + weights[a, WEIGHT] - scale * row[np.uint32(arcs[a, COLUMN])]
                    if not cost < limit:
                        continue
                    limit = min(limit, cost + beam)
                    target = np.uint32(arcs[a, TARGET])
                    j = np.uint32(slots[target])
                    if end <= j < count and tokens[j, STATE] == target:
                        if lattice:
                            rival_count = note_loser(rival_count, j, cost, token, a)
                        if not cost < costs[j, COST]:
                            continue
                    else:
                        j = np.uint32(count)
                        slots[target], tokens[j, STATE] = count, target
                        simd.prefetch(bounds, 2 * target)
                        count += 1
                    costs[j, COST], tokens[j, PREVIOUS], tokens[j, ARC] = cost, token, a
            first = end
        elif not starting:
            continue
        waiting = steps = 0
        for i in range(count - 1, first - 1, -1):
            state = np.uint32(tokens[np.uint32(i), STATE])
            pending[np.uint32(waiting)] = i
            waiting += bounds[2 * state + 1] < bounds[2 * state + 2]
        while waiting:
            waiting -= 1
            steps += 1
            i = pending[waiting]
            state = tokens[i, STATE]
            for a in range(bounds[2 * state + 1], bounds[2 * state + 2]):
                cost, target = costs[i, COST] + weights[a, WEIGHT], arcs[a, TARGET]
                if not cost < limit:
                    continue
                j = slots[target]
                if first <= j < count and tokens[j, STATE] == target:
                    if lattice and not (tokens[j, PREVIOUS] == i and tokens[j, ARC] == a):
                        rival_count = note_loser(rival_count, j, cost, i, a)
                    if not cost < costs[j, COST]:
                        continue
                else:
                    j = count
                    slots[target], tokens[j, STATE] = count, target
                    count += 1
                costs[j, COST], tokens[j, PREVIOUS], tokens[j, ARC] = cost, i, a
                if waiting == len(pending) or steps > 1000 * (count - first):
                    return ENDLESS_EPSILONS
                pending[waiting] = j
                waiting += bounds[2 * target + 1] < bounds[2 * target + 2]
        marks[frame + 1, 0], marks[frame + 1, 1] = count, rival_count
    return len(likelihoods)


@kernel
def trace_tokens(tokens: I32, ends: I64, reached: F32, found: I32) -> int:
    """List in `found` the tokens on the winning paths into the tokens `ends`, and count them.

    `reached` is scratch space, all UNREACHED, and is left so.
    """
    size = 0
    for token in ends:
        while token >= 0 and reached[token] != 0:
            reached[token], found[size] = 0, token
            size += 1
            token = tokens[token, PREVIOUS]
    for token in found[:size]:
        reached[token] = UNREACHED
    return size


@kernel
def prune_tokens(
    tokens: I32, costs: F32, rivals: I32, rival_costs: F32, marks: I64, beam: float, excess: F32, kept: I32
) -> int:
    """Spread `excess`, a path's cost above the best, from the last frame back to all within the beam.

    The rivals within the beam are listed in `kept`, and their count is returned.
    """
    count = 0
    for frame in range(len(marks) - 2, -1, -1):
        first, changed, settled = marks[frame, 0], True, count
        while changed:  # Again only when an epsilon arc lowered a token of this same frame.
            changed, count = False, settled
            for i in range(marks[frame + 1, 0] - 1, first - 1, -1):
                if excess[i] < UNREACHED:
                    previous = tokens[i, PREVIOUS]
                    if previous >= 0 and excess[i] < excess[previous]:
                        excess[previous] = excess[i]
                        changed |= previous > i
            for r in range(marks[frame, 1], marks[frame + 1, 1]):
                token, previous = rivals[r, STATE], rivals[r, PREVIOUS]
                if excess[token] == UNREACHED or previous < 0:
                    continue
                total = excess[token] + max(rival_costs[r, COST] - costs[token, COST], np.float32(0))
                if total <= beam:
                    kept[count] = r
                    count += 1
                    if total < excess[previous]:
                        excess[previous] = total
                        changed |= previous >= first
    return count


def follow(following: I64, starts: I64) -> tuple[I64, I64]:
    """Walk from each start through `following` until -1: the items visited, and where each walk starts."""
    visited, offsets = np.empty(len(following), np.int64), np.zeros(len(starts) + 1, np.int64)
    _walk(following, starts, visited, offsets)
    return visited[: offsets[-1]], offsets


@kernel
def _walk(following: I64, starts: I64, visited: I64, offsets: I64) -> None:
    size = 0
    for walk, item in enumerate(starts):
        while item >= 0 and size < len(visited):
            visited[size] = item
            size += 1
            item = following[item]
        offsets[walk + 1] = size
