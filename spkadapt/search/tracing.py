"""Traceback through the tokens that a search left, for its best path or its lattice."""

import numpy as np

from spkadapt.core.arrays import F32, I32, I64, first_at_least
from spkadapt.core.native import simd
from spkadapt.core.native.jit import kernel
from spkadapt.core.native.simd import LANES
from spkadapt.search.kernels import COST, PREVIOUS, STATE, UNREACHED
from spkadapt.search.layout import COLUMN


@kernel
def trace_tokens(tokens: I32, ends: I64, reached: F32, traced: I32) -> int:
    """List in `traced` the tokens that the winning paths into the tokens `ends` lead to, and count them.

    `reached` is scratch space, all UNREACHED, and is left so.
    """
    size = 0
    for token in ends:
        while tokens[token, PREVIOUS] >= 0 and reached[token] != 0:
            reached[token], traced[size] = 0, token
            size += 1
            token = tokens[token, PREVIOUS]
    for token in traced[:size]:
        reached[token] = UNREACHED
    return size


@kernel
def score_links(
    transition_ids: I32, arcs: I32, likelihoods: F32, marks: I64, tokens: I64, links: I32, scores: F32
) -> None:
    """The log-likelihood of each arc of `links` that takes a frame, in the frame of its token."""
    for item, token in enumerate(tokens):
        frame = first_at_least(marks[:, 0], token + 1) - 1
        if transition_ids[links[item]]:
            scores[item] = likelihoods[frame - 1, arcs[links[item], COLUMN]]


@kernel
def prune_tokens(
    tokens: I32, costs: F32, rivals: I32, rival_costs: F32, marks: I64, beam: float, excess: F32, kept: I32
) -> int:
    """Spread `excess`, a path's cost above the best, from the last frame back to all within the beam.

    The rivals within the beam are listed in `kept`, and their count is returned. `excess` has room for a
    vector more.
    """
    simd.assume((tokens.shape[1] == 4) & (costs.shape[1] == 4) & (rivals.shape[1] == 4))
    count = 0
    for frame in range(len(marks) - 2, -1, -1):
        first, changed, settled = marks[frame, 0], True, count
        while changed:  # Again only when an epsilon arc lowered a token of this same frame.
            changed, count = False, settled
            for end in range(marks[frame + 1, 0], first, -LANES):
                start = max(end - LANES, first)
                if not simd.positive(simd.subtract(simd.spread(UNREACHED), simd.load(excess, start))):
                    continue
                for i in range(end - 1, start - 1, -1):
                    previous = tokens[np.uint64(i), PREVIOUS] if excess[np.uint64(i)] < UNREACHED else -1
                    if previous >= 0 and excess[i] < excess[previous]:
                        excess[previous] = excess[i]
                        changed |= previous > i
            for r in range(marks[frame, 1], marks[frame + 1, 1]):
                token = np.uint32(rivals[np.uint64(r), STATE])
                if excess[token] == UNREACHED or rivals[r, PREVIOUS] < 0:
                    continue
                total = excess[token] + max(rival_costs[r, COST] - costs[token, COST], np.float32(0))
                if total <= beam:
                    kept[count], previous = r, rivals[r, PREVIOUS]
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
