"""Paths through a lattice: the best one, and the posteriors of arcs and frames."""

from dataclasses import dataclass

import numpy as np

from spkadapt.core.arrays import F64, I32, I64, spans
from spkadapt.core.errors import UtteranceError
from spkadapt.core.native.jit import kernel
from spkadapt.io.fst.lattice import Lattice
from spkadapt.io.kaldi.codecs import Posterior

_LEAST_POSTERIOR = 1e-3


@dataclass(frozen=True, eq=False)
class BestPath:
    """One path: a transition-id for each frame, its words' ids, and its unscaled scores."""

    alignment: I32
    words: I32
    log_likelihood: float
    graph_cost: float
    complete: bool = True


def _sweep(sources: I32, targets: I32, costs: F64, states: int, first: int, summing: bool) -> F64:
    """Each state's least cost from `first`, or that of all paths summed. Arcs are in topological order."""
    totals = np.full(states, np.inf)
    totals[first] = 0
    _relax(sources, targets, costs, summing, totals)
    return totals


@kernel
def _relax(sources: I32, targets: I32, costs: F64, summing: bool, totals: F64) -> None:
    for arc in range(len(costs)):
        new, old = totals[sources[arc]] + costs[arc], totals[targets[arc]]
        least = min(new, old)
        if summing and old < np.inf:
            least -= np.log1p(np.exp(least - max(new, old)))
        totals[targets[arc]] = least


def costs_from_start(lattice: Lattice, costs: F64, summing: bool = False) -> F64:
    """Each state's least cost from the start, or with `summing` that of all paths together."""
    return _sweep(lattice.sources, lattice.targets, costs, lattice.num_states, 0, summing)


def costs_to_end(lattice: Lattice, costs: F64, summing: bool = False) -> F64:
    """Each state's least cost to the end, or with `summing` that of all paths together."""
    states = lattice.num_states
    return _sweep(lattice.targets[::-1], lattice.sources[::-1], costs[::-1], states, states - 1, summing)


def arc_costs(
    lattice: Lattice, acoustic_scale: float, lm_scale: float = 1.0, word_penalty: float = 0.0
) -> F64:
    """One cost for each arc: its scaled graph and acoustic costs, and the penalty if it has a word."""
    if not len(lattice.words):
        raise UtteranceError("its lattice is empty")
    costs = lm_scale * lattice.graph_costs + acoustic_scale * lattice.acoustic_costs
    return costs + word_penalty * (lattice.words > 0)


def best_arcs(lattice: Lattice, costs: F64) -> I64:
    """The arcs of the cheapest path, in order."""
    through = costs + costs_to_end(lattice, costs)[lattice.targets]
    bounds = lattice.sources.searchsorted(np.arange(lattice.num_states, dtype=np.int32)).tolist()
    arcs, state = [], 0
    while state < len(bounds) - 1:
        arcs.append(bounds[state] + int(through[bounds[state] : bounds[state + 1]].argmin()))
        state = int(lattice.targets[arcs[-1]])
    return np.array(arcs)


def lattice_best_path(lattice: Lattice, costs: F64) -> BestPath:
    """The cheapest path's alignment, words and unscaled scores."""
    arcs = best_arcs(lattice, costs)
    alignment = lattice.transition_ids[spans(lattice.offsets[arcs], np.diff(lattice.offsets)[arcs])]
    words = lattice.words[arcs]
    scores = float(-lattice.acoustic_costs[arcs].sum()), float(lattice.graph_costs[arcs].sum())
    return BestPath(alignment, words[words > 0], *scores)


def pruned(lattice: Lattice, costs: F64, beam: float) -> Lattice:
    """The arcs that lie on a path within `beam` of the best."""
    before, after = costs_from_start(lattice, costs), costs_to_end(lattice, costs)
    through = before[lattice.sources] + costs + after[lattice.targets]
    return lattice.keeping(through <= after[0] + beam + 1e-9 * abs(after[0]))


def arc_posteriors(lattice: Lattice, costs: F64) -> F64:
    """The posterior of each arc, by the forward-backward algorithm."""
    before, after = costs_from_start(lattice, costs, summing=True), costs_to_end(lattice, costs, summing=True)
    return np.exp(np.minimum(after[0] - before[lattice.sources] - costs - after[lattice.targets], 0))


def state_times(lattice: Lattice) -> I64:
    """The frame at which each state lies."""
    lengths = np.diff(lattice.offsets)
    times = costs_from_start(lattice, lengths.astype(np.float64)).astype(np.int64)
    if (times[lattice.sources] + lengths != times[lattice.targets]).any():
        raise UtteranceError("the paths of its lattice differ in length")
    return times


def arc_frames(lattice: Lattice) -> I64:
    """The frame of each of the lattice's transition-ids."""
    return spans(state_times(lattice)[lattice.sources], np.diff(lattice.offsets))


def frame_posteriors(lattice: Lattice, costs: F64) -> Posterior:
    """Posteriors of transition-ids, without the negligible ones."""
    times, lengths = arc_frames(lattice), np.diff(lattice.offsets)
    keys = times << 32 | np.maximum(lattice.transition_ids, 0)
    pairs, pair_of_item = np.unique(keys, return_inverse=True)
    weights = np.bincount(pair_of_item, np.repeat(arc_posteriors(lattice, costs), lengths))
    pairs, weights = pairs[weights > _LEAST_POSTERIOR], weights[weights > _LEAST_POSTERIOR]
    frames = (pairs >> 32).astype(np.int32)
    weights = weights / np.bincount(frames, weights)[frames]
    return Posterior(
        int(times.max(initial=-1)) + 1, frames, pairs.astype(np.int32), weights.astype(np.float32)
    )
