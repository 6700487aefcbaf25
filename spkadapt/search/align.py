"""Forced alignment."""

import functools
from dataclasses import dataclass

import numpy as np

from spkadapt.core.arrays import F32, I32, Array
from spkadapt.core.errors import UtteranceError
from spkadapt.core.options import Options, option
from spkadapt.io.fst.transducer import Fst
from spkadapt.model.kernels import OnDemand
from spkadapt.model.scoring import Scorer
from spkadapt.search.decoder import SearchOptions, best_path
from spkadapt.search.layout import SearchGraph
from spkadapt.search.paths import BestPath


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


_search_options = functools.cache(SearchOptions)


class _CachedScorer(Scorer):
    """Keeps the first chunk's scores, so that retrying a short utterance does not score it twice."""

    def __init__(self, scorer: Scorer) -> None:
        self._scorer, self.num_pdfs = scorer, scorer.num_pdfs
        self._opening: F32 | None = None

    def log_likelihoods(self, features: F32, pdfs: I32 | None = None, first_frame: int = 0) -> F32:
        if first_frame:
            return self._scorer.log_likelihoods(features, pdfs, first_frame)
        if self._opening is None:
            self._opening = self._scorer.log_likelihoods(features, pdfs)
        return self._opening

    def on_demand(self, features: F32, pdfs: I32 | None, few_active: bool) -> OnDemand | None:
        return self._scorer.on_demand(features, pdfs, few_active)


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
    scorer = _CachedScorer(scorer)
    for beam in sorted({options.beam, max(options.beam, options.retry_beam)}):
        path = best_path(
            graph, scorer, features, _search_options(options.acoustic_scale, beam), few_active=True
        )
        if path.complete:
            return path
    raise UtteranceError(f"its {len(features)} frames cannot be aligned to its transcript at beam {beam:g}")
