"""Forced alignment of blocks of utterances, against the decoder without pruning."""

import numpy as np
import pytest
import toy

from spkadapt.core.errors import InputError, UtteranceError
from spkadapt.io.fst.transducer import Fst
from spkadapt.model.scoring import GmmScorer, Scorer
from spkadapt.search import viterbi
from spkadapt.search.align import AlignOptions, align, align_block
from spkadapt.search.decoder import SearchOptions, best_path
from spkadapt.search.layout import SearchGraph

UNPRUNED = AlignOptions(acoustic_scale=0.5, beam=1e6)


def random_graph(rng, transitions, states=7, count=25):
    """Its epsilon arcs have no cycle, but lead both up and down the states' numbers."""
    sources, targets = rng.integers(states, size=(2, count))
    rank = rng.permutation(states)
    is_epsilon = (rank[targets] > rank[sources]) & (rng.random(count) < 0.5)
    ilabels, olabels = rng.integers(1, transitions.num_ids, count) * ~is_epsilon, rng.integers(4, size=count)
    finals = np.where(rng.random(states) < 0.3, rng.random(states), np.inf)
    return Fst.from_arcs(
        rng.integers(states), finals, sources, targets, ilabels, olabels, rng.normal(1, 1, count)
    )


class Unhurried(Scorer):
    """It cannot score on demand."""

    def __init__(self, model):
        self.num_pdfs, self._gmm = model.num_pdfs, GmmScorer(model)

    def log_likelihoods(self, features, pdfs=None, first_frame=0):
        return self._gmm.log_likelihoods(features, pdfs)


@pytest.mark.parametrize("spare_tokens", [1 << 18, 0])
@pytest.mark.parametrize("make_scorer", [GmmScorer, Unhurried])
def test_each_utterance_of_a_block_gets_its_own_best_path(rng, monkeypatch, make_scorer, spare_tokens):
    monkeypatch.setattr(viterbi, "_SPARE_TOKENS", spare_tokens)
    monkeypatch.setattr(viterbi, "_CHUNK_FRAMES", 50)
    model = toy.model(rng, spread=0.7)
    transitions, scorer = model.transitions, make_scorer(model)
    graphs = [random_graph(rng, transitions) for _ in range(60)]
    features = [toy.sample(rng, model, rng.integers(1, 70))[0] for _ in graphs]
    paths = align_block(graphs, transitions, scorer, features, UNPRUNED)
    assert 3 < sum(isinstance(path, UtteranceError) for path in paths) < 30
    for fst, frames, path in zip(graphs, features, paths):
        graph = SearchGraph(fst, transitions, transitions.costs(1, 1))
        search = graph, scorer, frames, SearchOptions(0.5, 1e6, allow_partial=False)
        if isinstance(path, UtteranceError):
            with pytest.raises(UtteranceError):
                best_path(*search)
            continue
        expected = best_path(*search)
        assert (path.alignment.tolist(), path.words.tolist()) == (
            expected.alignment.tolist(),
            expected.words.tolist(),
        )
        assert (path.log_likelihood, path.graph_cost) == pytest.approx(
            (expected.log_likelihood, expected.graph_cost), abs=1e-2
        )


def test_each_failure_in_a_block_has_its_own_cause(rng):
    model = toy.model(rng)
    loop, one_step = Fst.from_rows(0, {0: 0}, [(0, 0, 1, 4, 0)]), Fst.from_rows(0, {1: 0}, [(0, 1, 1, 0, 0)])
    no_end = Fst.from_rows(0, {1: 0}, [(0, 0, 1, 0, 0)])
    empty = Fst(-1, np.zeros(0, np.float32), np.zeros(1, np.int64), np.zeros((0, 4), np.int32))
    frames = [model.means[:count] for count in (3, 3, 3, 0, 2)]
    *failures, last = align_block(
        [one_step, no_end, empty, loop, loop], model.transitions, GmmScorer(model), frames, UNPRUNED
    )
    for failure, cause in zip(failures, ["no path", "3 frames cannot", "graph is empty", "no frames"]):
        assert cause in str(failure)
    assert last.words.tolist() == [4, 4]


def test_a_cycle_of_epsilons_that_pays_is_refused(rng):
    model, rows = toy.model(rng), [(0, 1, 0, 0, -1), (1, 0, 0, 0, -1), (0, 0, 1, 0, 0)]
    graph = SearchGraph(Fst.from_rows(0, {0: 0}, rows), model.transitions)
    with pytest.raises(InputError, match="cycle of epsilon"):
        align(graph, GmmScorer(model), model.means[:3], UNPRUNED)
