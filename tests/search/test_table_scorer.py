"""Every kind of search works with a scorer that is only a table of scores, and has no Gaussians."""

import numpy as np
import pytest
import toy

from spkadapt.core.errors import InputError, UtteranceError
from spkadapt.graph.arpa import grammar_fst, read_arpa
from spkadapt.graph.hclg import make_hclg
from spkadapt.graph.networks import Network
from spkadapt.graph.training import GraphCompiler
from spkadapt.model.scoring import GmmScorer, Scorer
from spkadapt.search import decoder
from spkadapt.search.acoustic_rescoring import acoustically_rescored
from spkadapt.search.align import AlignOptions, align
from spkadapt.search.decoder import SearchOptions, StreamingSearch, best_path
from spkadapt.search.garbage import GarbageScorer, graph_with_garbage
from spkadapt.search.lattices import decode_lattice
from spkadapt.search.layout import SearchGraph
from spkadapt.search.paths import arc_costs, lattice_best_path

WORDS = ["CAB", "DECK", "DECK", "CAB"]
OPTIONS = SearchOptions(0.5, 30)


class TableScorer(Scorer):
    """Its features are the numbers of the frames."""

    def __init__(self, table):
        self.table, self.num_pdfs = table, table.shape[1]

    def log_likelihoods(self, features, pdfs=None, first_frame=0):
        rows = self.table[features[:, 0].astype(int)]
        return rows if pdfs is None else rows[:, pdfs]


class Task:
    def __init__(self, rng, directory):
        self.lang = toy.lang(directory)
        self.tree, model = toy.system(rng, self.lang, dim=8, spread=1.5)
        self.transitions, self.gmm = model.transitions, GmmScorer(model)
        ngrams = read_arpa(toy.write_arpa(directory / "lm", rng, order=2), self.lang.words)
        fst = make_hclg(self.lang, grammar_fst(ngrams), self.tree, self.transitions)
        self.graph = SearchGraph(fst, self.transitions)
        self.features = toy.speak(rng, self.lang, self.tree, model, WORDS)[0]
        self.scorer = TableScorer(self.gmm.log_likelihoods(self.features))
        self.frames = np.arange(len(self.features), dtype=np.float32)[:, None]

    def check(self, find):
        """`find` gives the spoken words from the table, by the same path as from the Gaussians."""
        path, expected = find(self.scorer, self.frames), find(self.gmm, self.features)
        assert self.lang.words.spell(path.words) == WORDS
        assert path.alignment.tolist() == expected.alignment.tolist()
        assert path.log_likelihood == pytest.approx(expected.log_likelihood, rel=1e-5)


@pytest.fixture
def task(rng, tmp_path, monkeypatch):
    monkeypatch.setattr(decoder, "_CHUNK_FRAMES", 40)
    return Task(rng, tmp_path)


def test_decoding(task):
    task.check(lambda scorer, features: best_path(task.graph, scorer, features, OPTIONS))


def test_lattices(task):
    def find(scorer, features):
        lattice = decode_lattice(task.graph, scorer, features, OPTIONS)
        return lattice_best_path(lattice, arc_costs(lattice, OPTIONS.acoustic_scale))

    task.check(find)


def test_alignment(task):
    fst = GraphCompiler(task.tree, task.transitions, task.lang.lexicon).compile(task.lang.word_ids(WORDS))
    graph = SearchGraph(fst, task.transitions)
    task.check(lambda scorer, features: align(graph, scorer, features, AlignOptions()))


def test_streaming(task):
    search = StreamingSearch(task.graph, OPTIONS)
    for frames in np.array_split(task.frames, 5):
        search.advance(task.scorer, frames)
    assert task.lang.words.spell(search.words()) == WORDS


def test_lattice_rescoring(task):
    lattice = decode_lattice(task.graph, task.gmm, task.features, OPTIONS, determinise=False)
    rescored = acoustically_rescored(
        lattice, task.transitions, TableScorer(task.scorer.table - 1), task.frames
    )
    np.testing.assert_allclose(
        rescored.acoustic_costs, lattice.acoustic_costs + np.diff(lattice.offsets), rtol=1e-4, atol=1e-3
    )


def test_the_garbage_model(task):
    """The graph has only the first and the last word, so garbage must take those between."""
    network, (word,) = (
        Network(task.tree, task.transitions, task.lang.optional_silence),
        task.lang.word_ids(["CAB"]),
    )
    phones, unknown = task.lang.lexicon.pronunciations(word, network.silence)[0], 99
    before, after, end = (network.new_state() for _ in range(3))
    network.add(network.after_optional_pause(0, 0.0), before, phones, word)
    network.add_garbage(network.after_break(before), after, unknown)
    network.add(after, end, phones, word)
    network.finals[network.after_optional_pause(end, 0.0)] = 0.0
    graph = graph_with_garbage(network)
    path, expected = (
        best_path(graph, GarbageScorer([(scorer, features)], 3.0), features, OPTIONS)
        for scorer, features in ((task.scorer, task.frames), (task.gmm, task.features))
    )
    assert path.complete and path.words.tolist() == [word, unknown, word]
    assert path.alignment.tolist() == expected.alignment.tolist()


def test_a_table_that_does_not_fit_is_refused(task):
    with pytest.raises(InputError, match="more pdfs"):
        best_path(task.graph, TableScorer(task.scorer.table[:, :-1]), task.frames, OPTIONS)
    with pytest.raises(UtteranceError, match="no frames"):
        best_path(task.graph, task.scorer, task.frames[:0], OPTIONS)
