"""Kaldi's model, graph and lattices give Kaldi's alignments and words."""

import kaldi_decoder
import kaldifst
import numpy as np
import pytest
import toy

from spkadapt.graph.arpa import grammar_fst, read_arpa
from spkadapt.graph.hclg import make_hclg
from spkadapt.graph.lang import Lang
from spkadapt.graph.training import GraphCompiler
from spkadapt.io.files.text import read_lists
from spkadapt.io.fst.lattice import LATTICE
from spkadapt.io.fst.transducer import read_fst
from spkadapt.io.kaldi.codecs import INTEGERS, MATRIX
from spkadapt.io.kaldi.tables import read_table
from spkadapt.model.files import read_model
from spkadapt.model.scoring import GmmScorer
from spkadapt.model.tree import read_tree
from spkadapt.search.align import AlignOptions, align
from spkadapt.search.decoder import SearchOptions, best_path
from spkadapt.search.lattices import decode_lattice
from spkadapt.search.layout import SearchGraph
from spkadapt.search.paths import arc_costs, frame_posteriors, lattice_best_path
from spkadapt.search.timing import word_frames

SCALE = 0.0625
OPTIONS = SearchOptions(SCALE, beam=20, lattice_beam=6)


class Kaldi:
    def __init__(self, reference):
        self.lang, self.tree = Lang(reference / "lang"), read_tree(reference / "model/tree")
        self.scorer = GmmScorer(read_model(reference / "model/final.mdl"))
        self.transitions = self.scorer.model.transitions
        self.graph = SearchGraph(read_fst(reference / "model/HCLG.fst"), self.transitions)
        self.features, self.alignments, self.lattices = (
            dict(read_table(f"ark:{reference}/speaker/{name}.ark", codec))
            for name, codec in (("feats", MATRIX), ("ali", INTEGERS), ("lattices", LATTICE))
        )
        self.said, heard = (read_lists(reference / "speaker" / name) for name in ("text", "hyp.txt"))
        self.heard = {key: self.spell(self.lang.word_ids(words)) for key, words in heard.items()}

    def spell(self, ids):
        return ["O" if word == "OH" else word for word in self.lang.words.spell(ids)]


@pytest.fixture(scope="module")
def kaldi(reference):
    return Kaldi(reference)


def cost(path):
    return path.graph_cost - SCALE * path.log_likelihood


def test_alignments(kaldi):
    compiler = GraphCompiler(kaldi.tree, kaldi.transitions, kaldi.lang.lexicon)
    same, total = [], 0
    for key, features in kaldi.features.items():
        fst = compiler.compile(kaldi.lang.word_ids(kaldi.said[key]))
        graph = SearchGraph(fst, kaldi.transitions, kaldi.transitions.costs(1, 0.1))
        path = align(graph, kaldi.scorer, features, AlignOptions(acoustic_scale=0.1))
        same += list(
            kaldi.transitions.pdfs_of(path.alignment) == kaldi.transitions.pdfs_of(kaldi.alignments[key])
        )
        total += path.log_likelihood - path.graph_cost / 0.1
    assert len(same) == 4134 and np.mean(same) >= 0.99
    assert total / 4134 == pytest.approx(-61.0782, abs=0.001)


@pytest.mark.parametrize("source", ["HCLG", "G", "ARPA"])
def test_words_and_costs(shared, reference, kaldi, source):
    graph = kaldi.graph
    if source != "HCLG":
        grammar = read_fst(reference / "lang/G.fst")
        if source == "ARPA":
            grammar = grammar_fst(read_arpa(shared / "corpora/an4/etc/an4.lm", kaldi.lang.words))
        graph = SearchGraph(make_hclg(kaldi.lang, grammar, kaldi.tree, kaldi.transitions), kaldi.transitions)
    for key, features in kaldi.features.items():
        path, lattice = best_path(graph, kaldi.scorer, features, OPTIONS), kaldi.lattices[key]
        assert kaldi.spell(path.words) == kaldi.heard[key]
        assert cost(path) == pytest.approx(
            cost(lattice_best_path(lattice, arc_costs(lattice, SCALE))), abs=0.03
        )


def test_kaldis_lattices(kaldi):
    for key, lattice in kaldi.lattices.items():
        costs = arc_costs(lattice, SCALE)
        assert kaldi.spell(lattice_best_path(lattice, costs).words) == kaldi.heard[key]
        posterior = frame_posteriors(lattice, costs)
        assert np.bincount(posterior.frames, posterior.weights) == pytest.approx(
            [1] * len(kaldi.features[key])
        )


def test_our_lattices_hold_the_word_sequences_of_kaldis(kaldi):
    held = []
    for key, features in kaldi.features.items():
        both = decode_lattice(kaldi.graph, kaldi.scorer, features, OPTIONS), kaldi.lattices[key]
        ours, theirs = ({path.words: path.cost for path in toy.paths(one, SCALE)} for one in both)
        best = min(theirs.values())
        assert min(ours.values()) == pytest.approx(best, abs=0.01)
        held += [ours.get(words, np.inf) < cost + 0.01 for words, cost in theirs.items() if cost < best + 5.9]
    assert len(held) > 200 and all(held)


def test_word_times_lie_on_kaldis_word_boundaries(kaldi):
    for key, alignment in kaldi.alignments.items():
        phones, bounds = kaldi.transitions.split_phones(alignment)
        marks = np.array([name[-2:] for name in kaldi.lang.phones.spell(phones)])
        expected = zip(bounds[:-1][np.isin(marks, ["_B", "_S"])], bounds[1:][np.isin(marks, ["_E", "_S"])])
        assert word_frames(
            kaldi.lang, kaldi.transitions, alignment, kaldi.lang.word_ids(kaldi.said[key])
        ) == list(expected)


def test_search_beside_kaldi_decoder(reference, kaldi):
    fst = kaldifst.StdFst.read(str(reference / "model/HCLG.fst"))
    for features in list(kaldi.features.values())[:4]:
        scores = SCALE * kaldi.scorer.log_likelihoods(features)[:, kaldi.transitions.table.pdf[1:]]
        peer = kaldi_decoder.FasterDecoder(fst, kaldi_decoder.FasterDecoderOptions(beam=20))
        peer.decode(kaldi_decoder.DecodableCtc(np.ascontiguousarray(scores)))
        _, ids, words, weight = kaldifst.get_linear_symbol_sequence(peer.get_best_path()[1])
        path = best_path(kaldi.graph, kaldi.scorer, features, OPTIONS)
        assert kaldi.spell(path.words) == kaldi.spell(words)
        assert np.mean(path.alignment == ids) >= 0.99
        assert cost(path) == pytest.approx(weight.value1 + weight.value2, abs=0.02)
