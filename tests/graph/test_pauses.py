"""Dictionaries' probabilities of pauses, from the file to the graphs."""

import math

import numpy as np
import pytest
import toy

from spkadapt.core.errors import InputError
from spkadapt.graph.arpa import grammar_fst, read_arpa
from spkadapt.graph.extra_words import ExtendedLang
from spkadapt.graph.hclg import make_hclg
from spkadapt.graph.lang import LangOptions, make_lang
from spkadapt.graph.lexicon import Pauses, Pronunciation, read_lexicon
from spkadapt.graph.training import GraphCompiler

DICTIONARY = """A 0.5 0.1 2.0 0.8 a
A 1.0 0.3 0.4 1.1 e
AB 0.9 0.7 1.5 0.6 a b
BE b e
BEE 1.0 0.0 0.0 0.0 b e
"""


def lang_of(tmp_path, text=DICTIONARY, **options):
    (tmp_path / "lexicon").write_text(text)
    return make_lang(read_lexicon(tmp_path / "lexicon"), tmp_path / "lang", LangOptions(**options))


def probabilities(lang, word):
    costs = lang.lexicon.costs(lang.words.ids[word], lang.optional_silence)
    assert list(costs) == lang.lexicon.pronunciations(lang.words.ids[word], lang.optional_silence)
    return np.exp(-np.array(list(costs.values())))


@pytest.mark.parametrize("placed", [True, False])
def test_the_lexicon_transducer_holds_them(tmp_path, placed):
    lang = lang_of(tmp_path, sil_prob=0.2, position_dependent_phones=placed)
    expected = {
        "A": [[0.5 * 0.8 * 0.9, 0.5 * 0.8 * 0.1, 2 / 0.8], [1.1 * 0.7, 1.1 * 0.3, 0.4 / 1.1]],
        "AB": [[0.9 * 0.6 * 0.3, 0.9 * 0.6 * 0.7, 1.5 / 0.6]],
        "BE": [[0.8, 0.2, 1]],
        "BEE": [[0.8, 0.2, 1]],
    }
    extended = ExtendedLang(lang, [Pronunciation("EBB", ("e", "b"))])
    assert lang.lexicon.has_pause_probabilities and extended.lexicon.has_pause_probabilities
    for word, rows in expected.items():
        np.testing.assert_allclose(probabilities(lang, word), rows, rtol=1e-5)
        np.testing.assert_allclose(probabilities(extended, word), rows, rtol=1e-5)
    np.testing.assert_allclose(probabilities(extended, "EBB"), [[0.5, 0.5, 1]], rtol=1e-5)


@pytest.mark.parametrize(("text", "share"), [("A 0.5 a\nAB 1.0 a b", 0.2), (DICTIONARY, 0)])
def test_a_plain_lexicon_or_one_without_silence_has_none(tmp_path, text, share):
    lang = lang_of(tmp_path, text, sil_prob=share)
    assert not lang.lexicon.has_pause_probabilities
    np.testing.assert_allclose(probabilities(lang, "A")[0], [0.5 * (1 - share), 0.5 * share, 1], rtol=1e-5)


def test_a_sentence_costs_what_the_model_of_pauses_says(tmp_path, rng):
    lang = lang_of(tmp_path, sil_prob=0.2)
    tree, model = toy.system(rng, lang)
    words = [lang.words.ids[word] for word in ("AB", "A", "AB")]
    graph = GraphCompiler(tree, model.transitions, lang.lexicon).compile(words)
    totals = np.where(np.arange(len(graph.finals)) == graph.start, 0, np.inf)
    for _ in graph.finals:
        np.minimum.at(totals, graph.targets, totals[graph.sources] + graph.weights)
    # The likeliest way: AB, a pause, the first A, AB and a pause.
    best = 0.8 * (0.9 * 0.6 * 0.7) * (0.5 * 2.0 * 0.9) * (0.9 * 0.6 * 0.7)
    assert (totals + graph.finals).min() == pytest.approx(-math.log(best), abs=1e-4)


def test_a_decoding_graph_can_be_made(tmp_path, rng):
    lang = lang_of(tmp_path)
    tree, model = toy.system(rng, lang)
    toy.write_arpa(tmp_path / "lm", rng, ("A", "AB", "BE", "BEE"))
    graph = make_hclg(lang, grammar_fst(read_arpa(tmp_path / "lm", lang.words)), tree, model.transitions)
    assert set(lang.words.spell(np.unique(graph.olabels)[1:].tolist())) == {"A", "AB", "BE", "BEE"}


def test_odd_numbers(tmp_path):
    (tmp_path / "lexicon").write_text("a 1.0 1.0 1.0 1.0 a\nb 0,5 0,25 1,5 0,75 b\n")
    assert [entry.pauses for entry in read_lexicon(tmp_path / "lexicon")] == [Pauses(0.99), (0.25, 1.5, 0.75)]
    with pytest.raises(InputError, match=r"line 1: the second number, .* must be at most 1"):
        lang_of(tmp_path, "a 1.0 1.2 1.0 1.0 a")
