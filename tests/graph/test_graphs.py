"""Training and decoding graphs."""

import itertools
import math

import numpy as np
import pytest
import toy

from spkadapt.core.errors import InputError, UtteranceError
from spkadapt.graph import context
from spkadapt.graph.arpa import grammar_fst, read_arpa
from spkadapt.graph.hclg import make_hclg
from spkadapt.graph.loops import add_self_loops
from spkadapt.graph.training import GraphCompiler
from spkadapt.io.fst.transducer import Fst, format_fst
from spkadapt.model.scoring import GmmScorer
from spkadapt.model.tree import LEAF, NULL, PDF_CLASS, TABLE, Node, Tree
from spkadapt.search.align import AlignOptions, align
from spkadapt.search.decoder import SearchOptions, best_path
from spkadapt.search.layout import SearchGraph


def tree_of_every_context(lang, width, centre):
    """A pdf for each pdf class in each window of phones."""
    hmms, nodes, pdfs = lang.topology.hmm_of, [], itertools.count()

    def grow(event):
        number, node = len(nodes), Node(NULL)
        nodes.append(node)
        if len(event) < width:
            node.kind, node.key = TABLE, len(event)
            node.children = [grow((*event, phone)) for phone in range(max(hmms) + 1)]
        elif len(event) > width:
            node.kind, node.key = LEAF, next(pdfs)
        elif event[centre]:
            node.kind, node.key = TABLE, PDF_CLASS
            node.children = [grow((*event, state.pdf_class)) for state in hmms[event[centre]][:-1]]
        return number

    grow(())
    return Tree(width, centre, nodes)


@pytest.fixture(params=[(1, 0), (2, 0), (2, 1), (3, 1)], ids=str)
def system(request, rng, tmp_path):
    lang = toy.lang(tmp_path, position_dependent_phones=request.param[0] == 1)
    if request.param[0] == 1:
        return lang, *toy.system(rng, lang, dim=12)
    tree = tree_of_every_context(lang, *request.param)
    return lang, tree, toy.model(rng, 12, transitions=tree.transitions(lang.topology))


def test_both_graphs_find_what_was_spoken_at_its_true_cost(rng, tmp_path, system):
    lang, tree, model = system
    transitions, scorer = model.transitions, GmmScorer(model)
    ngrams = read_arpa(toy.write_arpa(tmp_path / "lm", rng, ("A", "AB", "CAB", "DECK"), 2), lang.words)
    graph = SearchGraph(make_hclg(lang, grammar_fst(ngrams), tree, transitions, 1, 1), transitions)
    compiler = GraphCompiler(tree, transitions, lang.lexicon, 1, 1)
    for words in ([], ["A"], ["CAB", "CAB", "DECK"], ["AB", "DECK", "A", "CAB"]):
        features, pdfs = toy.speak(rng, lang, tree, model, words)
        ids = lang.word_ids(words)
        aligned = align(SearchGraph(compiler.compile(ids), transitions), scorer, features, AlignOptions())
        decoded = best_path(graph, scorer, features, SearchOptions(1.0, 200))
        for path in (aligned, decoded):
            assert path.words.tolist() == ids
            assert transitions.pdfs_of(path.alignment).tolist() == pdfs.tolist()
        silence_choices = (len(ids) + 1) * math.log(2)
        assert aligned.graph_cost == pytest.approx(
            silence_choices - transitions.log_probs[aligned.alignment].sum(), abs=1e-3
        )
        sentence = [lang.words.ids["<s>"], *ids, lang.words.ids["</s>"]]
        log_probability = sum(ngrams.log_probability(sentence[: end + 2]) for end in range(len(ids) + 1))
        assert decoded.graph_cost == pytest.approx(
            aligned.graph_cost - math.log(10) * log_probability, abs=0.02
        )


def test_a_long_transcript_outgrows_the_walks_first_room(rng, system, monkeypatch):
    lang, tree, model = system
    compiler = GraphCompiler(tree, model.transitions, lang.lexicon)
    words = lang.word_ids(rng.choice(["A", "AB", "CAB", "DECK"], 30).tolist())
    expected = format_fst(compiler.compile(words))
    monkeypatch.setattr(context, "_FIRST_ROOM", 1)
    assert format_fst(compiler.compile(words)) == expected


def test_self_loops_follow_their_transitions_in_any_graph(rng):
    """Every short path is one of the original's, with each transition followed by its loop some times."""
    transitions = toy.model(rng).transitions
    loop_of, costs = transitions.table.self_loop, transitions.costs(1, 0.1)
    forward = np.flatnonzero(~transitions.table.is_self_loop)[1:]

    def sequences(fst, frames, looping):
        found, waiting = {}, [(fst.start, (), 0.0, 0)]
        while waiting:
            state, labels, cost, loop = waiting.pop()
            found[labels] = min(found.get(labels, np.inf), cost + fst.finals[state])
            arcs = slice(fst.offsets[state], fst.offsets[state + 1])
            moves = [*zip(fst.targets[arcs], fst.ilabels[arcs], fst.weights[arcs])]
            for target, label, weight in moves + [(state, loop, 0)] * bool(loop):
                if len(labels) + bool(label) <= frames:
                    longer, paid = labels + (label,) * bool(label), cost + weight + looping * costs[label]
                    waiting.append((target, longer, paid, looping * loop_of[label]))
        return {labels: cost for labels, cost in found.items() if cost < np.inf}

    for _ in range(20):
        sources, targets = rng.integers(5, size=(2, 14))
        labels = rng.choice(forward[:3], 14) * ((targets <= sources) | (rng.random(14) < 0.7))
        finals = np.where(rng.random(5) < 0.6, rng.random(5), np.inf)
        fst = Fst.from_arcs(0, finals, sources, targets, labels, labels, rng.random(14))
        looped = add_self_loops(fst, transitions, costs)
        assert sequences(looped, 3, False) == pytest.approx(sequences(fst, 3, True), abs=1e-4)


def test_the_grammar_chooses_between_homophones(rng, tmp_path):
    lang = toy.lang(tmp_path)
    tree, model = toy.system(rng, lang)
    features, _ = toy.speak(rng, lang, tree, model, ["BE"])
    for likely, other in (lang.word_ids(pair) for pair in (("BE", "BEE"), ("BEE", "BE"))):
        rows = [
            (0, 1, likely, likely, 1.0),
            (0, 1, other, other, 2.0),
            (0, 1, 2, 2, 3e38),
            (0, 1, 3, 3, np.inf),
        ]
        graph = make_hclg(lang, Fst.from_rows(0, {1: 0}, rows), tree, model.transitions)
        path = best_path(SearchGraph(graph, model.transitions), GmmScorer(model), features, SearchOptions())
        assert path.words.tolist() == [likely]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(0, 3, 99, 99, 0)], "no sentence in common"),
        ([(0, 3, 2, 2, 0), (0, 3, 2, 3, 0)], "cannot be determinised"),
        ([(0, 0, 0, 0, -1), (0, 3, 2, 2, 0)], "cannot be determinised"),
        (
            [
                (0, 1, 2, 2, 0),
                (0, 2, 2, 2, 0),
                (1, 1, 6, 6, 1),
                (2, 2, 6, 6, 2),
                (1, 3, 2, 2, 0),
                (2, 3, 7, 7, 0),
            ],
            "cannot be determinised",
        ),
    ],
    ids=["unknown word", "two outputs", "negative cycle", "diverging weights"],
)
def test_an_unusable_grammar_is_an_error(rng, tmp_path, rows, message):
    lang = toy.lang(tmp_path)
    tree, model = toy.system(rng, lang)
    with pytest.raises(InputError, match=message):
        make_hclg(lang, Fst.from_rows(0, {3: 0}, rows), tree, model.transitions)


def test_parts_that_do_not_belong_together(rng, tmp_path):
    lang, larger = toy.lang(tmp_path / "a"), toy.lang(tmp_path / "b", {**toy.LEXICON, "ZOO": ["z u"]})
    tree, model = toy.system(rng, lang)
    with pytest.raises(InputError, match="different numbers of pdfs"):
        GraphCompiler(tree, toy.model(rng).transitions, lang.lexicon)
    with pytest.raises(InputError, match="the model lacks phone"):
        GraphCompiler(tree, model.transitions, larger.lexicon).compile(larger.word_ids(["ZOO"]))
    wide = tree_of_every_context(lang, 3, 1)
    transitions = wide.transitions(lang.topology)
    wide.nodes[0].children[0] = next(i for i, node in enumerate(wide.nodes) if node.kind == NULL)
    with pytest.raises(InputError, match=r"the tree has no pdf for the phones \[0, "):
        GraphCompiler(wide, transitions, lang.lexicon).compile([2])
    for word in (99, 0, -1):
        with pytest.raises(UtteranceError, match=f"word {word}"):
            GraphCompiler(tree, model.transitions, lang.lexicon).compile([2, word, 2])


def test_a_block_has_each_transcripts_own_graph(system):
    lang, tree, model = system
    compiler = GraphCompiler(tree, model.transitions, lang.lexicon)
    transcripts = [lang.word_ids(words) for words in (["A"], [], ["CAB", "A", "A"], ["A"], [])]
    alone = [format_fst(compiler.compile(words)) for words in transcripts]
    assert list(map(format_fst, compiler.compile_block(transcripts))) == alone
    with pytest.raises(UtteranceError, match="word 99"):
        compiler.compile_block([*transcripts, [2, 99, 3], [2]])
