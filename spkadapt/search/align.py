"""Forced alignment."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spkadapt.core.arrays import F32, I64, Array
from spkadapt.core.blocks import Ragged
from spkadapt.core.errors import UtteranceError
from spkadapt.core.options import Options, option
from spkadapt.io.fst.blocks import Graphs
from spkadapt.io.fst.transducer import Fst
from spkadapt.model.scoring import Scorer
from spkadapt.model.transitions import Transitions
from spkadapt.search.layout import SearchGraph
from spkadapt.search.paths import BestPath
from spkadapt.search.viterbi import best_paths

BLOCK_FRAMES = 8192  # Enough to make Python's share small, while the tokens stay in the cache.
Outcome = BestPath | UtteranceError


@dataclass(frozen=True)
class AlignOptions(Options):
    """The scales and beams of alignment. Names and defaults are those of Kaldi's gmm-align-compiled."""

    acoustic_scale: float = option(1.0, "Scale of the acoustic log-likelihoods.", low=1e-6, high=1e3)
    transition_scale: float = option(1.0, "Scale of the transition probabilities.", low=0, high=1e3)
    self_loop_scale: float = option(1.0, "Scale of self-loops against leaving a state.", low=0, high=1e3)
    beam: float = option(200.0, "Beam width.", low=1e-3)
    retry_beam: float = option(0.0, "Beam of a second try, if the first reaches no end; 0 for none.", low=0)


# Kaldi's training scales. A beam wider than its 10 costs little here, and loses fewer best paths.
RECIPE_ALIGNMENT = AlignOptions(acoustic_scale=0.1, self_loop_scale=0.1, beam=30.0, retry_beam=300.0)


def with_dead_end(graph: Fst) -> Fst:
    """The graph followed by a copy of it with no final state, as in Kaldi's careful alignment.

    Speech that goes on after the transcript draws the search into the copy, so that it fails instead of
    stretching the last silence over that speech.
    """
    count, ends = len(graph.finals), np.flatnonzero(np.isfinite(graph.finals))
    if not count:
        return graph
    sources, zeros = graph.sources, np.zeros_like(ends)
    first = sources, graph.targets, graph.ilabels, graph.olabels, graph.weights
    second = sources + count, graph.targets + count, *first[2:]
    bridges: tuple[Array, ...] = ends, zeros + graph.start + count, zeros, zeros, graph.finals[ends]
    finals = np.append(graph.finals, np.full(count, np.inf))
    return Fst.from_arcs(graph.start, finals, *(np.hstack(parts) for parts in zip(first, second, bridges)))


def align(graph: SearchGraph, scorer: Scorer, features: F32, options: AlignOptions) -> BestPath:
    """The best complete path for features (frames x dim). Raises UtteranceError if neither beam finds one."""
    if not features.size:
        raise UtteranceError("it has no frames")
    outcome = _outcomes(graph, np.array([graph.start]), scorer, Ragged.of([features]), [0], options)[0]
    if isinstance(outcome, UtteranceError):
        raise outcome
    return outcome


def align_block(
    graphs: Sequence[Fst],
    transitions: Transitions,
    scorer: Scorer,
    features: Sequence[F32],
    options: AlignOptions,
) -> list[Outcome]:
    """`align` for many utterances at once: each one's path, or why it has none.

    The graphs get the costs of `transitions`. The scorer must not depend on which utterance it scores.
    """
    graphs, features = Graphs.of(graphs), Ragged.of(features)
    sizes = features.sizes
    outcomes: list[Outcome] = [
        UtteranceError("its graph is empty" if size else "it has no frames") for size in sizes
    ]
    if usable := np.flatnonzero(np.diff(graphs.bounds) * sizes).tolist():
        costs = transitions.costs(options.transition_scale, options.self_loop_scale)
        graph = SearchGraph(graphs.fst, transitions, costs)
        for i, outcome in _outcomes(graph, graphs.starts, scorer, features, usable, options).items():
            outcomes[i] = outcome
    return outcomes


def _outcomes(
    graph: SearchGraph,
    starts: I64,
    scorer: Scorer,
    features: Ragged,
    waiting: list[int],
    options: AlignOptions,
) -> dict[int, Outcome]:
    outcomes: dict[int, Outcome] = {}
    for beam in sorted({options.beam, max(options.beam, options.retry_beam)}):
        block = features if len(waiting) == len(features) else Ragged.of([features[i] for i in waiting])
        frames, scale = block.values.astype(np.float32, copy=False), options.acoustic_scale
        for i, path in zip(
            waiting, best_paths(graph, starts[waiting], scorer, frames, block.bounds, scale, beam)
        ):
            if path is None:
                outcomes[i] = UtteranceError("no path through the graph is as long as the utterance")
            elif path.complete:
                outcomes[i] = path
            else:
                cause = f"its {len(features[i])} frames cannot be aligned to its transcript at beam {beam:g}"
                outcomes[i] = UtteranceError(cause)
        if not (waiting := [i for i in waiting if isinstance(outcomes[i], UtteranceError)]):
            break
    return outcomes
