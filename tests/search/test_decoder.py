"""The search against dynamic programming without any pruning."""

from dataclasses import replace

import numpy as np
import pytest
import toy

from spkadapt.core.errors import InputError, UtteranceError
from spkadapt.graph.arpa import grammar_fst, read_arpa
from spkadapt.graph.hclg import make_hclg
from spkadapt.graph.training import GraphCompiler
from spkadapt.io.fst.transducer import Fst
from spkadapt.model.scoring import GmmScorer, Scorer
from spkadapt.search import decoder, thinning
from spkadapt.search.align import AlignOptions, align
from spkadapt.search.decoder import SearchOptions, best_path
from spkadapt.search.lattices import decode_lattice
from spkadapt.search.layout import SearchGraph
from spkadapt.search.paths import arc_costs, lattice_best_path
from spkadapt.search.timing import word_frames

SCALE = 0.5


def random_graph(rng, transitions, states=6, count=22):
    """Any shape, but epsilon arcs lead to higher states."""
    sources, targets = rng.integers(states, size=(2, count))
    ilabels = rng.integers(1, transitions.num_ids, count) * ((targets <= sources) | (rng.random(count) < 0.6))
    olabels = rng.integers(1, 4, count) * (rng.random(count) < 0.3)
    sources[0] = targets[0] = 0
    ilabels[0] = 1
    return Fst.from_arcs(0, rng.random(states), sources, targets, ilabels, olabels, rng.normal(1, 1, count))


def full_search(fst, scorer, features):
    """The least cost of every word sequence."""
    scores = SCALE * scorer.log_likelihoods(features)[:, scorer.model.transitions.table.pdf].astype(float)
    arcs = list(zip(*(c.tolist() for c in (fst.sources, fst.targets, fst.ilabels, fst.olabels, fst.weights))))
    costs = [{(): 0.0}] + [{} for _ in fst.finals[1:]]
    for row in [None, *scores]:
        before, costs = costs, costs if row is None else [{} for _ in costs]
        for emitting in (False,) if row is None else (True, False):
            for source, target, label, word, weight in (arc for arc in arcs if bool(arc[2]) == emitting):
                for words, cost in (before if emitting else costs)[source].items():
                    longer, total = words + (word,) * (word > 0), cost + weight - (row[label] if label else 0)
                    costs[target][longer] = min(total, costs[target].get(longer, np.inf))
    ended = {}
    for final, table in zip(fst.finals.tolist(), costs):
        for words, cost in table.items():
            ended[words] = min(cost + final, ended.get(words, np.inf))
    return ended


@pytest.fixture(params=[2048, 2], ids=["whole", "in chunks"])
def cases(request, rng, monkeypatch):
    monkeypatch.setattr(decoder, "_CHUNK_FRAMES", request.param)
    model, found = toy.model(rng, spread=0.7), []
    for _ in range(30):
        fst, (features, _) = random_graph(rng, model.transitions), toy.sample(rng, model, rng.integers(1, 6))
        search = SearchGraph(fst, model.transitions), GmmScorer(model), features
        found.append((search, full_search(fst, *search[1:])))
    return found


def test_the_best_path_is_the_best(cases):
    for (graph, scorer, features), exact in cases:
        path = best_path(graph, scorer, features, SearchOptions(SCALE, 1000))
        cost = path.graph_cost - SCALE * path.log_likelihood
        assert [cost, cost] == pytest.approx([min(exact.values()), exact[tuple(path.words)]], abs=1e-3)
        pdfs = scorer.model.transitions.pdfs_of(path.alignment)
        assert path.log_likelihood == pytest.approx(
            scorer.log_likelihoods(features)[:, pdfs].trace(), abs=1e-3
        )


def test_a_lattice_has_the_likely_sequences_once_each_at_their_costs(cases):
    wanted = held = 0
    for search, exact in cases:
        lattice = decode_lattice(*search, SearchOptions(SCALE, 1000, lattice_beam=3))
        paths = [(path.words, path.cost) for path in toy.paths(lattice, SCALE)]
        found, best = dict(paths), min(exact.values())
        assert len(found) == len(paths)
        assert min(found.values()) == pytest.approx(best, abs=1e-3)
        assert all(cost > exact[words] - 1e-3 for words, cost in paths)
        likely = [words for words, cost in exact.items() if cost < best + 2.99]
        wanted += len(likely)
        held += sum(found.get(words, np.inf) < exact[words] + 0.01 for words in likely)
    assert held == wanted > 100


def test_a_lattice_that_would_not_fit_is_narrowed_but_keeps_the_best_path(cases, monkeypatch):
    options, sizes = SearchOptions(SCALE, 1000, lattice_beam=1000), []
    for spare in (thinning._SPARE_ROWS, 0):
        monkeypatch.setattr(thinning, "_SPARE_ROWS", spare)
        found = [toy.paths(decode_lattice(*search, options), SCALE) for search, _ in cases]
        assert [paths[0].cost for paths in found] == pytest.approx(
            [min(e.values()) for _, e in cases], abs=1e-3
        )
        sizes.append(sum(map(len, found)))
    assert sizes[1] < sizes[0]


def test_countless_homophones_leave_one_path(rng):
    model, rows = toy.model(rng), [(0, 0, 1, word, 0) for word in range(1, 100)]
    graph = SearchGraph(Fst.from_rows(0, {0: 0}, rows), model.transitions)
    lattice = decode_lattice(graph, GmmScorer(model), model.means[:5], SearchOptions())
    assert len(lattice_best_path(lattice, arc_costs(lattice, 1)).words) == 5


class Task:
    def __init__(self, rng, directory):
        self.lang = toy.lang(directory)
        self.tree, model = toy.system(rng, self.lang, dim=8, spread=1.5)
        self.transitions, self.scorer = model.transitions, GmmScorer(model)
        ngrams = read_arpa(toy.write_arpa(directory / "lm", rng, order=3), self.lang.words)
        self.fst = make_hclg(self.lang, grammar_fst(ngrams), self.tree, self.transitions)
        self.graph, self._rng = SearchGraph(self.fst, self.transitions), rng

    def speak(self, words):
        return toy.speak(self._rng, self.lang, self.tree, self.scorer.model, words)[0]

    def transcript(self, words):
        fst = GraphCompiler(self.tree, self.transitions, self.lang.lexicon).compile(self.lang.word_ids(words))
        return SearchGraph(fst, self.transitions)


@pytest.fixture
def task(rng, tmp_path):
    return Task(rng, tmp_path)


@pytest.mark.parametrize(
    "limits", [{"beam": 12}, {"beam": 1000, "max_active": 40}, {"beam": 0.01, "min_active": 40}]
)
def test_pruned_search_finds_what_full_search_does(task, limits):
    features = task.speak(["CAB", "DECK", "A", "DECK"])
    full, pruned = (
        best_path(task.graph, task.scorer, features, SearchOptions(SCALE, **given))
        for given in ({"beam": 1e6}, limits)
    )
    assert pruned.alignment.tolist() == full.alignment.tolist()
    assert task.lang.words.spell(pruned.words) == ["CAB", "DECK", "A", "DECK"]


def test_scoring_on_demand_changes_nothing(rng, task):
    class AllAtOnce(Scorer):
        num_pdfs, log_likelihoods = task.scorer.num_pdfs, task.scorer.log_likelihoods

    words = rng.choice(["CAB", "DECK", "BE"], 12).tolist()
    features = task.speak(words)
    for graph in (task.graph, task.transcript(words)):
        lazy, eager = (
            best_path(graph, scorer, features, SearchOptions(SCALE, 8))
            for scorer in (task.scorer, AllAtOnce())
        )
        assert lazy.alignment.tolist() == eager.alignment.tolist()
        assert lazy.log_likelihood == pytest.approx(eager.log_likelihood, abs=1e-3)


def test_a_shared_pool_is_aligned_alike_when_scored_on_demand(rng, task):
    model = task.scorer.model
    members = np.concatenate(
        [rng.choice(model.num_gaussians, 5, replace=False) for _ in range(model.num_pdfs)]
    )
    offsets = np.arange(0, len(members) + 1, 5)
    weights = rng.dirichlet(np.ones(5), model.num_pdfs).ravel().astype(np.float32)
    scorer = GmmScorer(
        replace(model, offsets=offsets, members=members.astype(np.int32), weights=weights), True
    )
    words = rng.choice(["CAB", "DECK", "BE"], 12).tolist()
    graph, features = task.transcript(words), task.speak(words)
    lazy, eager = (
        best_path(graph, scorer, features, SearchOptions(SCALE, 1000), few_active)
        for few_active in (True, False)
    )
    assert lazy.alignment.tolist() == eager.alignment.tolist()
    assert lazy.log_likelihood == pytest.approx(eager.log_likelihood, rel=1e-5)


def test_of_equally_good_arcs_into_a_state_only_one_makes_a_token(rng):
    model, rows = toy.model(rng), [(0, 0, 1, 5, 0)] * 50
    graph = SearchGraph(Fst.from_rows(0, {0: 0}, rows), model.transitions)
    assert best_path(graph, GmmScorer(model), model.means[:9], SearchOptions()).words.tolist() == [5] * 9


def test_a_long_utterance_when_tokens_run_out(rng, task, monkeypatch):
    features = task.speak(rng.choice(["CAB", "DECK", "BE"], 120).tolist())
    options = SearchOptions(SCALE, 40, lattice_beam=3)
    expected = best_path(task.graph, task.scorer, features, options)
    monkeypatch.setattr(decoder, "_SPARE_TOKENS", 2000)
    monkeypatch.setattr(decoder, "_workspaces", decoder.PerThread(decoder._Workspace))
    lattice = decode_lattice(task.graph, task.scorer, features, options)
    assert len(features) > 2048
    for path in (
        best_path(task.graph, task.scorer, features, options),
        lattice_best_path(lattice, arc_costs(lattice, SCALE)),
    ):
        assert path.alignment.tolist() == expected.alignment.tolist()
        assert path.graph_cost == pytest.approx(expected.graph_cost, abs=0.01)


def test_a_start_that_costs_more_than_the_beam(rng):
    model = toy.model(rng)
    graph = SearchGraph(Fst.from_rows(0, {1: 0}, [(0, 1, 0, 7, 50), (1, 1, 1, 0, 0)]), model.transitions)
    assert best_path(graph, GmmScorer(model), model.means[:3], SearchOptions()).words.tolist() == [7]


def test_a_word_penalty_is_paid_for_each_word(task):
    features, options = task.speak(["CAB", "DECK"]), SearchOptions(SCALE)
    graphs = task.graph, SearchGraph(task.fst, task.transitions, word_penalty=0.25)
    plain, penalised = (best_path(graph, task.scorer, features, options).graph_cost for graph in graphs)
    assert penalised == pytest.approx(plain + 0.5, abs=1e-4)


def test_too_few_frames_give_a_partial_path_or_an_error(task):
    graph, features = task.transcript(["DECK", "CAB"]), task.speak(["A"])[:10]
    assert not best_path(graph, task.scorer, features, SearchOptions()).complete
    with pytest.raises(UtteranceError, match="no final state"):
        best_path(graph, task.scorer, features, SearchOptions(allow_partial=False))
    with pytest.raises(UtteranceError, match=r"10 frames cannot be aligned.*beam 50"):
        align(graph, task.scorer, features, AlignOptions(beam=5, retry_beam=50))


def test_the_retry_beam_rescues_a_wrong_transcript(task):
    graph, features = task.transcript(["DECK"] * 8), task.speak(["AB"] * 5)
    with pytest.raises(UtteranceError):
        align(graph, task.scorer, features, AlignOptions(beam=0.1))
    path = align(graph, task.scorer, features, AlignOptions(beam=0.1, retry_beam=1e5))
    assert (len(path.alignment), len(path.words)) == (len(features), 8)


def test_word_times_need_the_aligned_words(task):
    words = ["A", "<UNK>", "CAB"]
    path = align(task.transcript(words), task.scorer, task.speak(words), AlignOptions())
    times = np.ravel(word_frames(task.lang, task.transitions, path.alignment, path.words))
    assert len(times) == 6 and (np.diff(times)[::2] >= 6).all() and (np.diff(times) >= 0).all()
    with pytest.raises(UtteranceError, match="does not match"):
        word_frames(task.lang, task.transitions, path.alignment, task.lang.word_ids(["DECK"]))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(0, 0, 9999, 0, 0)], "transition-id 9999"),
        ([(0, 0, 1, 0, 0), (0, 1, 0, 0, -1), (1, 0, 0, 0, 0)], "cycle of epsilon"),
        ([(0, 1, 1, 0, 0)], "no path"),
    ],
)
def test_an_unusable_graph_is_an_error(rng, rows, message):
    model = toy.model(rng)
    with pytest.raises(InputError, match=message):
        graph = SearchGraph(Fst.from_rows(0, {0: 0}, rows), model.transitions)
        best_path(graph, GmmScorer(model), toy.sample(rng, model, 3)[0], SearchOptions())
