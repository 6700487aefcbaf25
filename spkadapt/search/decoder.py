"""Viterbi beam search by token passing, over any WFST whose input labels are transition-ids."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spkadapt.core.arrays import F32, I32, I64, Array
from spkadapt.core.errors import UtteranceError, require
from spkadapt.core.native.simd import LANES
from spkadapt.core.options import Options, option
from spkadapt.core.parallel import PerThread
from spkadapt.io.fst.transducer import WEIGHT
from spkadapt.io.store.container import stored
from spkadapt.model.kernels import NOTHING_ON_DEMAND
from spkadapt.model.scoring import Scorer
from spkadapt.search import kernels, tracing
from spkadapt.search.kernels import ARC, COST, PREVIOUS, STATE, UNREACHED
from spkadapt.search.layout import WORD, SearchGraph
from spkadapt.search.paths import BestPath
from spkadapt.search.thinning import needed_links

_CHUNK_FRAMES = 2048  # Tokens are thinned to the surviving paths after each chunk, so memory stays small.
_SPARE_TOKENS = 1 << 23


@stored("search-options")
@dataclass(frozen=True)
class SearchOptions(Options):
    """The scales and pruning of a search. Names and defaults are Kaldi's."""

    acoustic_scale: float = option(0.1, "Scale of the acoustic log-likelihoods.", low=1e-6, high=1e3)
    beam: float = option(16.0, "Beam width; wider is slower and more accurate.", low=1e-3)
    max_active: int = option(2**31 - 1, "Most states kept in a frame, roughly.", low=2)
    min_active: int = option(20, "Fewest states kept in a frame, whatever the beam.", low=0)
    beam_delta: float = option(0.5, "Slack on the beam when --max-active narrows it.", low=0)
    lattice_beam: float = option(10.0, "Beam of lattices.", low=1e-3, high=1e6)
    word_ins_penalty: float = option(0.0, "Cost added for each word.", low=-1e3, high=1e3)
    allow_partial: bool = option(True, "Give the best path even if it reaches no final state.")


@dataclass(frozen=True, eq=False)
class Trellis:
    """The links that a search kept. Nodes are numbered sparsely, and node 0 is the start."""

    sources: I64
    targets: I64
    arcs: I32
    log_likelihoods: F32
    ends: I64
    end_costs: F32
    complete: bool
    chunks: int


class _Workspace:
    """A thread's token arrays. Pages that a search never reaches are never given memory."""

    def __init__(self) -> None:
        self.slots, self.openings = np.zeros(0, np.int32), np.zeros(0, np.int64)

    def fit(self, graph: SearchGraph) -> tuple[kernels.Tokens, kernels.Scratch]:
        states = len(graph.finals)
        if states > len(self.slots):
            self.slots = np.zeros(max(states, 1 << 16), np.int32)
            self.offers = np.full(len(self.slots), kernels.NO_OFFER)
            size = 2 * len(self.slots) + _SPARE_TOKENS
            self.tokens, self.rivals = np.empty((size, 4), np.int32), np.empty((_SPARE_TOKENS, 4), np.int32)
            self.costs, self.rival_costs = self.tokens.view(np.float32), self.rivals.view(np.float32)
            self.pending = np.empty(size, np.int32)
            self.excess = np.zeros(0, np.float32)
        if len(graph.arcs) + LANES > len(self.openings):
            self.openings = np.zeros(max(len(graph.arcs) + LANES, 1 << 16), np.int64)
            (moves, losers), (bits, kept) = (np.empty((2, len(self.openings)), kind) for kind in ("i8", "i4"))
            self.by_move: Any = self.openings, moves, bits.view(np.float32), bits, kept, losers
        views: Any = (
            rows.view(kind)
            for rows in (self.tokens, self.rivals)
            for kind in (np.int32, np.float32, np.int64)
        )
        histogram = np.empty(kernels.BINS + 1, np.int32)
        scratch = kernels.Scratch(self.pending, histogram, self.offers, *self.by_move)
        return kernels.Tokens(self.slots[:states], *views), scratch

    def unreached(self, count: int) -> F32:
        if count > len(self.excess):
            self.excess = np.full(2 * count, UNREACHED)
        return self.excess[:count]


_workspaces = PerThread(_Workspace)
_ALL_SCORED = NOTHING_ON_DEMAND, kernels.Requests(*np.zeros((2, 0), np.int32))


def _limits(graph: SearchGraph, options: SearchOptions, lattice_beam: float) -> kernels.Limits:
    most = min(options.max_active, len(graph.finals))
    least, scale = min(options.min_active, most), options.acoustic_scale
    return kernels.Limits(options.beam, most, least, options.beam_delta, scale, lattice_beam)


def search(
    graph: SearchGraph,
    scorer: Scorer,
    features: F32,
    options: SearchOptions,
    lattice: bool = False,
    few_active: bool = False,
) -> Trellis:
    """Search features (frames x dim). It keeps the best path, or for a `lattice` all paths near it."""
    if not features.size:
        raise UtteranceError("it has no frames")
    require(scorer.num_pdfs >= graph.num_pdfs, "the graph was made for a model with more pdfs")
    work = _workspaces.get()
    space = work.fit(graph)
    lattice_beam = options.lattice_beam if lattice else 0.0
    limits = _limits(graph, options, lattice_beam)
    work.tokens[0], work.slots[graph.start] = (graph.start, 0, -1, -1), 0
    layout = kernels.Graph(graph.bounds, graph.arcs, graph.weights)
    pieces, done, active, first_node = [], 0, 1, 0
    likelihoods, scoring = np.zeros((0, 0), np.float32), _ALL_SCORED
    while True:
        chunk = features[done : done + _CHUNK_FRAMES]
        if demand := scorer.on_demand(chunk, graph.pdfs, few_active):
            likelihoods = np.empty((len(chunk), graph.num_columns), np.float32)
            scoring = demand, kernels.Requests(*np.full((2, graph.num_columns), -1, np.int32))
        elif not len(likelihoods):
            likelihoods = scorer.log_likelihoods(chunk, graph.pdfs, done)
        marks = np.zeros((len(likelihoods) + 2, 2), np.int64)
        marks[1, 0] = active
        frames = kernels.advance(layout, likelihoods, *scoring, limits, *space, marks, not done)
        require(frames != kernels.ENDLESS_EPSILONS, kernels.ENDLESS)
        marks, done = marks[: frames + 2], done + frames
        first, end = marks[-2:, 0].tolist()
        if first == end:
            raise UtteranceError("no path through the graph is as long as the utterance")
        last = np.arange(first, end)
        excess = np.zeros(len(last), np.float32)
        if done == len(features):
            end_costs = graph.finals[work.tokens[first:end, STATE]]
            complete = bool(np.isfinite(end_costs).any())
            if not complete and not options.allow_partial:
                raise UtteranceError("the search reached no final state; try a wider beam")
            end_costs = end_costs if complete else excess
            excess = work.costs[first:end, COST] + end_costs
            excess -= excess.min()
            keep = np.flatnonzero(excess <= lattice_beam) if lattice else [excess.argmin()]
            last, excess, end_costs = last[keep], excess[keep], end_costs[keep]
        if lattice:
            previous, token, arcs = _close_links(graph, work, marks, last, excess, lattice_beam)
        else:
            previous, token, arcs = _winning_links(work, end, last)
        scores = np.zeros(len(arcs), np.float32)
        tracing.score_links(graph.transition_ids, graph.arcs, likelihoods, marks, token, arcs, scores)
        pieces.append((previous + first_node, token + first_node, arcs, scores))
        if done == len(features):
            sources, targets, arcs, scores = (np.concatenate(column) for column in zip(*pieces))
            ends = last + first_node
            return Trellis(sources, targets, arcs, scores, ends, end_costs, complete, len(pieces))
        active, first_node, likelihoods = end - first, first_node + first, likelihoods[frames:]
        work.tokens[:active] = work.tokens[first:end]
        work.tokens[:active, PREVIOUS] = -1


def _winning_links(work: _Workspace, end: int, last: I64) -> tuple[Array, ...]:
    """Previous token, token and arc of the best paths into the tokens `last`."""
    count = tracing.trace_tokens(work.tokens, last, work.unreached(end), work.pending)
    token = work.pending[:count].astype(np.int64)
    rows = work.tokens.take(token, axis=0)
    return rows[:, PREVIOUS].astype(np.int64), token, rows[:, ARC]


def _close_links(
    graph: SearchGraph, work: _Workspace, marks: I64, last: I64, last_excess: F32, beam: float
) -> tuple[Array, ...]:
    """Like `_winning_links`, for the best path of each word sequence within the beam."""
    excess = work.unreached(int(marks[-1, 0]) + LANES)
    excess[last] = last_excess
    count = tracing.prune_tokens(
        work.tokens, work.costs, work.rivals, work.rival_costs, marks, beam, excess, work.pending
    )
    nodes, rivals = np.flatnonzero(excess < UNREACHED), work.rivals.take(work.pending[:count], axis=0)
    node_excess, held = excess.take(nodes), work.tokens.take(nodes, axis=0)
    excess[nodes] = UNREACHED
    number, ends = work.pending, np.full(len(nodes), UNREACHED)
    number[nodes] = np.arange(len(nodes))
    ends[number[last]] = last_excess
    winners = np.flatnonzero(held[:, PREVIOUS] >= 0)
    targets: Array = np.append(winners, number.take(rivals[:, STATE]))
    rows = np.vstack([held.take(winners, axis=0), rivals])
    slacks = np.subtract(rows.view(np.float32)[:, COST], held.view(np.float32)[:, COST].take(targets))
    words = graph.arcs.take(rows[:, ARC], axis=0)[:, WORD]
    links = number.take(rows[:, PREVIOUS]), targets, words, slacks
    needed = needed_links(*links, node_excess, ends, beam)
    token, rows = nodes.take(targets[needed]), rows.compress(needed, axis=0)
    return rows[:, PREVIOUS].astype(np.int64), token, rows[:, ARC]


class StreamingSearch:
    """A streaming search, which takes frames as they arrive and gives partial results."""

    def __init__(self, graph: SearchGraph, options: SearchOptions) -> None:
        self._graph, self._limits = graph, _limits(graph, options, 0.0)
        self._active = np.array([[graph.start, 0, -1, -1]], np.int32)
        self._chunks: list[tuple[I32, int]] = []  # Tokens' links back, and where the last frame's start.

    def advance(self, scorer: Scorer, features: F32) -> None:
        """Decode the next frames (frames x dim)."""
        graph, work = self._graph, _workspaces.get()
        space, likelihoods = work.fit(graph), scorer.log_likelihoods(features, graph.pdfs)
        layout = kernels.Graph(graph.bounds, graph.arcs, graph.weights)
        while len(likelihoods) and (count := len(self._active)):
            marks = np.zeros((len(likelihoods) + 2, 2), np.int64)
            marks[1, 0], work.tokens[:count], work.slots[graph.start] = count, self._active, 0
            frames = kernels.advance(
                layout, likelihoods, *_ALL_SCORED, self._limits, *space, marks, not self._chunks
            )
            require(frames != kernels.ENDLESS_EPSILONS, kernels.ENDLESS)
            (first, end), likelihoods = marks[frames : frames + 2, 0].tolist(), likelihoods[frames:]
            self._chunks.append((work.tokens[:end, PREVIOUS:].copy(), first))
            self._active = work.tokens[first:end].copy()
            self._active[:, PREVIOUS] = -1

    def words(self) -> list[int]:
        """The words of the best path so far."""
        if not len(self._active):
            return []
        token, arcs = int(self._active.view(np.float32)[:, COST].argmin()), []
        for links, first in reversed(self._chunks):
            token += first
            while (link := links[token].tolist())[0] >= 0:
                token = link[0]
                arcs.append(link[1])
        return [word for word in self._graph.arcs[arcs[::-1], WORD].tolist() if word]


def link_into(targets: I64, nodes: I64) -> I64:
    """For each node, a link that has it as target, or -1."""
    if not len(targets):
        return np.full(len(nodes), -1)
    order = np.argsort(targets, kind="stable")
    links = order[np.minimum(targets.searchsorted(nodes, sorter=order), len(order) - 1)]
    return np.where(targets[links] == nodes, links, -1)


def best_path(
    graph: SearchGraph, scorer: Scorer, features: F32, options: SearchOptions, few_active: bool = False
) -> BestPath:
    """The Viterbi path for features (frames x dim). `few_active` suits the graph of a transcript."""
    trellis = search(graph, scorer, features, options, few_active=few_active)
    links: Array | slice = slice(None, None, -1)  # One chunk leaves just the path, from its end.
    if trellis.chunks > 1:
        earlier = link_into(trellis.targets, np.append(trellis.sources, trellis.ends))
        links = tracing.follow(earlier[:-1], earlier[-1:])[0][::-1]
    arcs = trellis.arcs[links]
    ids, rows = graph.transition_ids.take(arcs), graph.arcs.take(arcs, axis=0)
    words, weights = rows[:, WORD], rows.view(np.float32)[:, WEIGHT]
    graph_cost = float(weights.sum(dtype=np.float64) + trellis.end_costs[0])
    log_likelihood = float(trellis.log_likelihoods[links].sum(dtype=np.float64))
    return BestPath(ids[ids > 0], words[words > 0], log_likelihood, graph_cost, trellis.complete)
