"""A search with a pruned grammar and rescoring, against a search with the whole one."""

from dataclasses import replace

import numpy as np
import pytest
import toy

from spkadapt.graph.arpa import grammar_fst, prune, read_arpa
from spkadapt.graph.hclg import make_hclg
from spkadapt.io.store.container import load_mapped, save
from spkadapt.model.scoring import GmmScorer
from spkadapt.search.decoder import SearchOptions
from spkadapt.search.lattices import decode_lattice, decode_path
from spkadapt.search.layout import SearchGraph
from spkadapt.search.paths import arc_costs, lattice_best_path, state_times
from spkadapt.search.rescore import Rescoring

OPTIONS = SearchOptions(acoustic_scale=0.1, beam=60, lattice_beam=14)


@pytest.fixture
def task(rng, tmp_path):
    lang = toy.lang(tmp_path)
    tree, model = toy.system(rng, lang, spread=0.7)
    whole = read_arpa(toy.write_arpa(tmp_path / "lm.arpa", rng, order=3, sentences=12), lang.words)
    grammars = grammar_fst(prune(whole, 8)), grammar_fst(whole)
    pruned, full = (make_hclg(lang, grammar, tree, model.transitions) for grammar in grammars)
    speech = [toy.speak(rng, lang, tree, model, list(rng.choice(list(toy.LEXICON), 3)))[0] for _ in range(12)]
    return model, Rescoring.of(*grammars), pruned, full, speech


def test_each_word_sequence_gets_the_whole_model_s_cost(task):
    """What is left of a path's graph cost without the grammar's is the same in the whole graph."""
    model, rescoring, pruned, full, speech = task
    graph, scorer, changed = SearchGraph(pruned, model.transitions), GmmScorer(model), 0
    first_pass = [decode_path(graph, scorer, features, OPTIONS) for features in speech]
    graph.rescoring = rescoring
    exact = SearchGraph(full, model.transitions)
    exact.rescoring = Rescoring.of(rescoring.whole, rescoring.whole)
    for features, before in zip(speech, first_pass):
        path, expected = (decode_path(one, scorer, features, OPTIONS) for one in (graph, exact))
        assert path.words.tolist() == expected.words.tolist()
        assert path.graph_cost == pytest.approx(expected.graph_cost, abs=0.02)
        np.testing.assert_array_equal(path.alignment, expected.alignment)
        changed += abs(path.graph_cost - before.graph_cost) > 0.1
        lattice = decode_lattice(graph, scorer, features, replace(OPTIONS, lattice_beam=8))
        best = lattice_best_path(lattice, arc_costs(lattice, OPTIONS.acoustic_scale))
        assert best.words.tolist() == path.words.tolist() and state_times(lattice)[-1] == len(features)
        assert best.graph_cost == pytest.approx(path.graph_cost, abs=1e-3)
    assert changed > 6


def test_a_mapped_graph_searches_alike_under_any_penalty(task, tmp_path):
    model, rescoring, pruned, _, speech = task
    SearchGraph(pruned, model.transitions, word_penalty=1.0).write_cache(tmp_path / "graph")
    save(tmp_path / "rescoring", rescoring, mappable=True)
    for penalty in (3.0, 1.0, -2.0):
        mapped = SearchGraph.from_cache(tmp_path / "graph", penalty)
        plain = SearchGraph(pruned, model.transitions, word_penalty=penalty)
        mapped.rescoring, plain.rescoring = load_mapped(tmp_path / "rescoring", Rescoring), rescoring
        assert mapped.arcs.flags.behaved and not mapped.arcs.flags.owndata
        ours, expected = (decode_path(one, GmmScorer(model), speech[0], OPTIONS) for one in (mapped, plain))
        np.testing.assert_array_equal(ours.alignment, expected.alignment)
        assert ours.graph_cost == pytest.approx(expected.graph_cost, abs=1e-3)
    restored = SearchGraph.from_cache(tmp_path / "graph", 0.0).to_fst()
    np.testing.assert_array_equal(restored.offsets, pruned.offsets)
    np.testing.assert_array_equal(np.sort(restored.ilabels), np.sort(pruned.ilabels))
    assert restored.weights.sum() == pytest.approx(pruned.weights.sum(), rel=1e-5)
