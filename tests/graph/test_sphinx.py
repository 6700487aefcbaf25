"""Sphinx's binary language models, against the ARPA files that PocketSphinx makes them from."""

import math

import numpy as np
import pytest
import toy

from spkadapt.core.errors import InputError
from spkadapt.graph import pocketsphinx_data, sphinx
from spkadapt.graph.arpa import read_arpa
from spkadapt.io.kaldi.symbols import Symbols

pocketsphinx = pytest.importorskip("pocketsphinx", reason="the extra `test` has it on Python 3.11 and 3.13")
SPOKEN = ("a", "b", "c", "d", "e")
WORDS = Symbols.numbered([*SPOKEN, "#0", "<s>", "</s>"])


def binary(arpa):
    path = arpa.with_suffix(".bin")
    model = pocketsphinx.NGramModel.readfile(str(arpa))
    model.write(str(path), model.str_to_type("bin"))
    return path


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_a_binary_model_is_its_arpa_file(rng, tmp_path, order):
    arpa = toy.write_arpa(tmp_path / "lm.arpa", rng, SPOKEN, order)
    expected, model = read_arpa(arpa, WORDS), read_arpa(binary(arpa), WORDS)
    assert len(model.orders) == order
    np.testing.assert_array_equal(model.keys, expected.keys)
    np.testing.assert_allclose(model.log_probs, expected.log_probs, atol=1e-3)
    np.testing.assert_allclose(model.backoffs, expected.backoffs, atol=1e-3)


def test_damage_is_an_input_error_or_harmless(rng, tmp_path):
    data, refused = binary(toy.write_arpa(tmp_path / "lm.arpa", rng, SPOKEN, 3)).read_bytes(), 0
    for place in [*range(len(sphinx.MAGIC), 36), *range(len(data) - 900, len(data), 13)]:
        for damaged in (data[:place], data[:place] + b"\xff" + data[place + 1 :]):
            (tmp_path / "bad").write_bytes(damaged)
            try:
                assert np.isfinite(read_arpa(tmp_path / "bad", WORDS).log_probs).all()
            except InputError as error:
                refused += str(tmp_path / "bad") in str(error)
    assert refused > 90


@pytest.mark.slow
def test_the_english_trigram_has_pocketsphinx_s_probabilities(rng):
    path = pocketsphinx_data.trigram_path()
    (words, sections), peer = sphinx.read_trie(path), pocketsphinx.NGramModel.readfile(str(path))
    assert [len(grams) for grams, _ in sections] == [72547, 2051541, 1669625]
    for grams, values in sections:
        for row in rng.integers(len(grams), size=200):
            theirs = peer.prob([words[word] for word in grams[row, ::-1]]) * math.log10(1.0001)
            assert values[row, 0] == pytest.approx(theirs, abs=1e-3)
