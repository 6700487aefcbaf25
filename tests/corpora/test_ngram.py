import itertools

import pytest

from spkadapt.core.errors import InputError
from spkadapt.corpora.ngram import kneser_ney, write_arpa
from spkadapt.graph.lexicon import read_lexicon
from spkadapt.io.files.text import read_lists


def probability(model, *words):
    gram = tuple(model.words.ids[word] for word in words)
    if gram in model.orders[len(gram) - 1]:
        return 10 ** model.orders[len(gram) - 1][gram]
    return 10 ** model.backoffs.get(gram[:-1], 0) * probability(model, *words[1:])


def test_a_bigram_worked_out_by_hand():
    model = kneser_ney([["a", "b"], ["a"]], "abc", order=2, discount=0.5)
    # Of the 4 distinct bigrams, 1 ends in b; 3 of the 4 words were seen.
    unigram = 0.5 / 4 + 0.5 * 3 / 4 / 4
    assert probability(model, "b") == pytest.approx(unigram)
    assert probability(model, "a", "b") == pytest.approx(0.5 / 2 + 0.5 * unigram)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_every_history_sums_to_one(rng, order):
    text = [rng.choice(list("aabcx"), rng.integers(6)).tolist() for _ in range(40)]
    model = kneser_ney(text, "abcd", order)
    for history in itertools.product(["<s>", *"abd"], repeat=order - 1):
        assert sum(probability(model, *history, word) for word in [*"abcd", "</s>"]) == pytest.approx(1)


def test_unknown_words_never_join_their_neighbours():
    def bigrams(vocabulary):
        model = kneser_ney([["A", "zebra", "b"]], vocabulary, order=2)
        return {" ".join(model.words.spell(gram)) for gram in model.orders[1]}

    assert bigrams("ab") == {"<s> a", "b </s>"}
    assert bigrams(["a", "b", "<UNK>"]) == {"<s> a", "a <UNK>", "<UNK> b", "b </s>"}
    with pytest.raises(InputError, match="no word of the lexicon"):
        bigrams("xy")


def test_the_speechocean_model_is_reproduced(shared, tmp_path):
    source = shared / "corpora/speechocean762"
    vocabulary = [entry.word for entry in read_lexicon(source / "lexicon.txt")]
    write_arpa(tmp_path / "lm.arpa", kneser_ney(read_lists(source / "train/text").values(), vocabulary))
    assert (tmp_path / "lm.arpa").read_bytes() == (source / "lm.arpa").read_bytes()
