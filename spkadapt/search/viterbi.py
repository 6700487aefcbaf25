"""The Viterbi search of forced alignment, over a block of utterances at once.

A transcript's graph keeps only tens of states active, so a frame costs little more than its states' scores.
The utterances' graphs lie side by side in one, and their frames end to end. Each utterance's first token
follows the best last token of the one before, so a single traceback gives all their paths.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from spkadapt.core.arrays import F32, I32, I64, Array
from spkadapt.core.errors import require
from spkadapt.core.native import simd
from spkadapt.core.native.jit import helper, kernel
from spkadapt.io.fst.transducer import TARGET, WEIGHT
from spkadapt.model.gaussians import BLOCK, span
from spkadapt.model.kernels import NOTHING_ON_DEMAND, OnDemand, open_block, score_column
from spkadapt.model.scoring import Scorer
from spkadapt.search import tracing
from spkadapt.search.kernels import ARC, COST, ENDLESS, PREVIOUS, STATE, UNREACHED, Graph
from spkadapt.search.layout import COLUMN, WORD, SearchGraph
from spkadapt.search.paths import BestPath

NO_OFFER: Any = np.float32(1e37)
_LEAST_ACTIVE = 20  # Whatever the beam, as in Kaldi.
_WIDENING = 1.25
_CHUNK_FRAMES = 2048  # For a scorer that cannot score on demand.
_SPARE_TOKENS = 1 << 18
_OPENING = -1  # In place of the arc of an utterance's first token.
# The search's progress: the next frame and utterance, the active tokens, and the last finished path's token.
FRAME, UTTERANCE, FIRST, COUNT, ANCHOR = range(5)


class _Utterances(NamedTuple):
    """Each one's start state and first frame. The search fills in `end_costs`, or NaN where paths ran out."""

    starts: I64
    bounds: I64
    finals: F32
    end_costs: F32


class _Tokens(NamedTuple):
    """Tokens as in `kernels.py`, each with the log-likelihood of its frame."""

    rows: I32
    costs: F32
    scores: F32


class _Scratch(NamedTuple):
    """By state: its best offer with the token and arc that made it, and its latest token. Then two lists."""

    offers: F32
    sources: I32
    arcs: I32
    slots: I32
    states: I32
    costs: F32


class _Scores(NamedTuple):
    """Likelihoods from `first_frame` on; or with none, each column's in the last of `blocks` to need it."""

    likelihoods: F32
    first_frame: int
    table: F32
    blocks: I32


def best_paths(
    graph: SearchGraph, starts: I64, scorer: Scorer, features: F32, bounds: I64, scale: float, beam: float
) -> list[BestPath | None]:
    """The path from each start state through features[bounds[i]:bounds[i + 1]], or None if none is as long.

    A path that reaches no final state is not `complete`, and is empty.
    """
    require(scorer.num_pdfs >= graph.num_pdfs, "the graph was made for a model with more pdfs")
    states, columns = len(graph.finals), graph.num_columns
    utterances = _Utterances(starts, bounds, graph.finals, np.zeros(len(starts), np.float32))
    offers, lists = np.full((2, states + 1), NO_OFFER), np.zeros((4, states + 1), np.int32)
    scratch = _Scratch(offers[0], lists[0], lists[1], lists[2], lists[3], offers[1])
    tokens, progress = _with_room(np.array([[0, 0, -1, -1]]), np.zeros(1), states), np.array([0, 0, 1, 1, 0])
    demand, layout = (
        scorer.on_demand(features, graph.pdfs, True),
        Graph(graph.bounds, graph.arcs, graph.weights),
    )
    table, blocks = simd.aligned_zeros(columns, BLOCK), np.full(columns, -1, np.int32)
    scores, width = _Scores(np.zeros((0, 0), np.float32), 0, table, blocks), np.zeros(1, np.float32)
    while (frame := progress[FRAME]) < len(features):
        if not demand and frame == scores.first_frame + len(scores.likelihoods):
            chunk = scorer.log_likelihoods(features[frame : frame + _CHUNK_FRAMES], graph.pdfs, int(frame))
            scores = _Scores(chunk, frame, table, blocks)
        if not _has_room(tokens, progress[COUNT], states):
            tokens = _thinned(tokens, progress, states)
        scoring = demand or NOTHING_ON_DEMAND, scores
        require(
            _advance(layout, utterances, *scoring, scale, beam, tokens, scratch, width, progress), ENDLESS
        )
    path = _ancestors(tokens, progress[ANCHOR:], progress[COUNT])[::-1]
    return _split(graph, tokens.rows[path, ARC], tokens.scores[path], utterances.end_costs)


def _with_room(rows: Array, scores: Array, states: int) -> _Tokens:
    size = 2 * (len(rows) + states) + _SPARE_TOKENS + 4
    tokens = _Tokens(
        cells := np.empty((size, 4), np.int32), cells.view(np.float32), np.empty(size, np.float32)
    )
    tokens.rows[: len(rows)], tokens.scores[: len(rows)] = rows, scores
    return tokens


def _ancestors(tokens: _Tokens, ends: I64, count: int) -> I32:
    """These tokens and all before them, but for token 0. One path comes from its end."""
    traced = np.empty(count, np.int32)
    return traced[: tracing.trace_tokens(tokens.rows, ends, np.full(count, UNREACHED), traced)]


def _thinned(tokens: _Tokens, progress: I64, states: int) -> _Tokens:
    """Only the tokens that paths still need, in their order, so that memory stays small."""
    ends = np.append(np.arange(progress[FIRST], progress[COUNT]), progress[ANCHOR])
    kept = np.append(0, np.sort(_ancestors(tokens, ends, progress[COUNT])))
    rows = tokens.rows[kept]
    rows[1:, PREVIOUS] = kept.searchsorted(rows[1:, PREVIOUS])
    progress[FIRST:] = kept.searchsorted(progress[FIRST:])
    return _with_room(rows, tokens.scores[kept], states)


def _split(graph: SearchGraph, arcs: I32, scores: F32, end_costs: F32) -> list[BestPath | None]:
    """The utterances' paths, from the one that runs through all that reached an end."""
    ids, rows = graph.transition_ids.take(arcs), graph.arcs.take(arcs, axis=0)
    weights, openings = rows.view(np.float32)[:, WEIGHT], np.flatnonzero(arcs == _OPENING).tolist()
    require(len(openings) == np.isfinite(end_costs).sum(), ENDLESS)  # Rounding can make a free cycle pay.
    parts = (slice(first + 1, end) for first, end in itertools.pairwise([*openings, len(arcs)]))

    def path(end_cost: float) -> BestPath | None:
        if not end_cost < np.inf:
            return None if np.isnan(end_cost) else BestPath(ids[:0], ids[:0], 0.0, end_cost, False)
        part = next(parts)
        frames, words = ids[part], rows[part, WORD]
        likelihood, cost = (float(column[part].sum(dtype=np.float64)) for column in (scores, weights))
        return BestPath(frames[frames > 0], words[words > 0], likelihood, cost + end_cost, True)

    return list(map(path, end_costs.tolist()))


@helper
def _has_room(tokens: _Tokens, count: Any, states: int) -> bool:
    return count + states + 1 < len(tokens.rows)


@helper
def _write(tokens: _Tokens, token: Any, state: Any, cost: Any, previous: Any, arc: Any, score: Any) -> None:
    row = np.uint32(token)
    tokens.rows[row, STATE], tokens.costs[row, COST], tokens.scores[row] = state, cost, score
    tokens.rows[row, PREVIOUS], tokens.rows[row, ARC] = previous, arc


@helper
def _score(scores: _Scores, frame: int, column: Any) -> Any:
    if len(scores.likelihoods):
        return scores.likelihoods[np.uint32(frame - scores.first_frame), np.uint32(column)]
    return scores.table[np.uint32(column), np.uint32(frame % BLOCK)]


@helper
def _make_offers(
    graph: Graph, demand: OnDemand, scores: _Scores, scale: Any, tokens: _Tokens, scratch: _Scratch, at: I64
) -> int:
    """Take the active tokens through one frame. Lists the states that they reach, and counts them."""
    frame, reached = at[FRAME], np.uint32(0)
    for token in range(at[FIRST], at[COUNT]):
        state, before = np.uint32(tokens.rows[np.uint32(token), STATE]), tokens.costs[np.uint32(token), COST]
        for signed_arc in range(graph.bounds[2 * state], graph.bounds[2 * state + 1]):
            arc = np.uint32(signed_arc)
            column, target = np.uint32(graph.arcs[arc, COLUMN]), np.uint32(graph.arcs[arc, TARGET])
            if not len(scores.likelihoods) and scores.blocks[column] != frame // span():
                score_column(demand, column, column, frame, scores.table[column])
                scores.blocks[column] = frame // span()
            cost = before + graph.weights[arc, WEIGHT] - scale * _score(scores, frame, column)
            held = scratch.offers[target]
            wins, scratch.states[reached] = cost < held, target
            reached = np.uint32(reached + (wins & (held == NO_OFFER)))
            # A loser writes to the spare last place, which is faster than a branch.
            place = target if wins else np.uint32(len(scratch.offers) - 1)
            scratch.offers[place], scratch.sources[place], scratch.arcs[place] = cost, token, arc
    return int(reached)


@helper
def _take_offers(scratch: _Scratch, costs: F32) -> None:
    """Write the costs of the listed states, relative to the best, and withdraw their offers."""
    lowest = NO_OFFER
    for i in range(len(costs)):
        state = np.uint32(scratch.states[i])
        costs[i], scratch.offers[state] = scratch.offers[state], NO_OFFER
        lowest = costs[i] if costs[i] < lowest else lowest
    for i in range(len(costs)):
        costs[i] -= lowest


@helper
def _keep(
    graph: Graph,
    scores: _Scores,
    frame: int,
    tokens: _Tokens,
    scratch: _Scratch,
    costs: F32,
    count: int,
    limit: Any,
) -> int:
    """Add tokens for the listed states within the limit, and return the new count."""
    for i in range(len(costs)):
        state = np.uint32(scratch.states[i])
        arc = np.uint32(scratch.arcs[state])
        score = _score(scores, frame, graph.arcs[arc, COLUMN])
        _write(tokens, count, state, costs[i], scratch.sources[state], arc, score)
        scratch.slots[state] = count
        count += costs[i] <= limit
    return count


@helper
def _width(costs: F32, beam: Any, width: Any) -> Any:
    """The beam, or as much more as keeps enough states. The last frame's `width` is the first guess."""
    width = max(beam, width / np.float32(_WIDENING))
    while width < NO_OFFER:
        kept = np.int32(0)
        for cost in costs:
            kept += cost <= width
        if kept >= min(_LEAST_ACTIVE, len(costs)):
            break
        width *= np.float32(_WIDENING)
    return width


@helper
def _follow_epsilons(graph: Graph, tokens: _Tokens, slots: I32, first: int, count: int, limit: Any) -> int:
    """Follow epsilon arcs from the tokens `first` to `count`. Returns the new count, or -1 if endless."""
    token, steps = first, 0
    while token < count:
        state, following = np.uint32(tokens.rows[np.uint32(token), STATE]), token + 1
        for arc in range(graph.bounds[2 * state + 1], graph.bounds[2 * state + 2]):
            cost, target = tokens.costs[token, COST] + graph.weights[arc, WEIGHT], graph.arcs[arc, TARGET]
            slot = slots[target]
            is_active = first <= slot < count and tokens.rows[slot, STATE] == target
            if cost < (tokens.costs[slot, COST] if is_active else limit):
                slots[target] = slot = slot if is_active else count
                _write(tokens, slot, target, cost, token, arc, 0.0)
                count, following, steps = max(count, slot + 1), min(following, slot), steps + 1
        if steps > 1000 * (count - first):
            return -1
        token = following
    return count


@helper
def _finish(utterances: _Utterances, tokens: _Tokens, at: I64) -> None:
    best, end_cost = np.inf, np.inf if at[COUNT] > at[FIRST] else np.nan
    for token in range(at[FIRST], at[COUNT]):
        final = utterances.finals[tokens.rows[token, STATE]]
        if tokens.costs[token, COST] + final < best:
            best, end_cost, at[ANCHOR] = tokens.costs[token, COST] + final, final, token
    utterances.end_costs[at[UTTERANCE] - 1] = end_cost


@kernel
def _advance(
    graph: Graph,
    utterances: _Utterances,
    demand: OnDemand,
    scores: _Scores,
    scale: float,
    beam: float,
    tokens: _Tokens,
    scratch: _Scratch,
    width: F32,
    at: I64,
) -> bool:
    """Go on while there are scores and room. Returns False for a cycle of epsilons with a negative cost."""
    simd.assume((graph.arcs.shape[1] == 4) & (graph.weights.shape[1] == 4) & (scores.table.shape[1] == BLOCK))
    simd.assume((tokens.rows.shape[1] == 4) & (tokens.costs.shape[1] == 4))
    end = scores.first_frame + len(scores.likelihoods) + len(demand.features)
    while at[FRAME] < end and _has_room(tokens, at[COUNT], len(utterances.finals)):
        first, count, limit = at[COUNT], at[COUNT] + 1, NO_OFFER
        opens = at[FRAME] == utterances.bounds[at[UTTERANCE]]
        if opens:
            start = utterances.starts[at[UTTERANCE]]
            _write(tokens, first, start, 0.0, at[ANCHOR], _OPENING, 0.0)
            scratch.slots[start], width[0] = first, beam
            at[UTTERANCE] += 1
        else:
            if len(demand.features) and at[FRAME] % BLOCK == 0:
                open_block(demand, at[FRAME])
            reached = _make_offers(graph, demand, scores, np.float32(scale), tokens, scratch, at)
            costs = scratch.costs[:reached]
            _take_offers(scratch, costs)
            if (
                at[FRAME] + 1 < utterances.bounds[at[UTTERANCE]]
            ):  # At the end, any state may be the final one.
                limit = width[0] = _width(costs, np.float32(beam), width[0])
            count = _keep(graph, scores, at[FRAME], tokens, scratch, costs, first, limit)
            at[FRAME] += 1
        at[FIRST], at[COUNT] = first, _follow_epsilons(graph, tokens, scratch.slots, first, count, limit)
        if at[COUNT] < 0:
            return False
        if at[FRAME] == utterances.bounds[at[UTTERANCE]]:
            _finish(utterances, tokens, at)
    return True
