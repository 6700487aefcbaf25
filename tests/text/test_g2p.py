import itertools
import math
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from commands import attempt, refusal, spk

from spkadapt.core.errors import InputError
from spkadapt.graph import guessing
from spkadapt.graph.lang import LangOptions, make_lang
from spkadapt.graph.lexicon import Pronunciation
from spkadapt.io.store.container import load
from spkadapt.text.g2p.graphone_ngrams import GraphoneNgrams, discounts
from spkadapt.text.g2p.graphones import expected_counts
from spkadapt.text.g2p.held_out import error_rates, held_out_rates
from spkadapt.text.g2p.model import G2pModel
from spkadapt.text.g2p.pronouncer import Pronouncer

SYLLABLES = [c + v for c in ("c", "sh", "x", "t", "h", "s", "z") for v in ("a", "i", "o", "\u00e9")]


def by_rule(word):
    """A planted spelling, with context to the right, a digraph, a silent letter and one of two phones."""
    for letters, phones in [
        ("sh", "SH "),
        ("ci", "S IH "),
        ("c", "K "),
        ("x", "K S "),
        ("h", ""),
        ("i", "IH "),
    ]:
        word = word.replace(letters, phones)
    return tuple(
        "".join(f"{c.upper()} " if c.islower() else c for c in word.replace("\u00e9", "EY ")).split()
    )


def planted(count=600):
    rng = np.random.default_rng(0)
    words = {"".join(rng.choice(SYLLABLES, rng.integers(2, 5))) for _ in range(count)}
    return [(word, by_rule(word)) for word in sorted(words)]


@pytest.fixture(scope="module")
def model():
    return G2pModel.train(planted())


def test_planted_rules_of_spelling_are_recovered():
    rates = held_out_rates(planted(), 0.2)
    assert rates.size > 100 and rates.words < 0.02


def test_letters_of_many_phones_are_learnt(rng):
    sounds = {chr(0x4E00 + n): tuple(rng.choice(list("abcdefghijklmnop"), 2 + n % 3)) for n in range(30)}
    words = {"".join(rng.choice(list(sounds), rng.integers(1, 4))) for _ in range(400)}
    assert held_out_rates([(w, sum(map(sounds.get, w), ())) for w in words], 0.2).words < 0.03


def test_errors_are_counted_against_the_nearest_pronunciation():
    references = {"a": [tuple("xyz"), tuple("xy")], "b": [tuple("xyzw")], "c": [tuple("xy")]}
    guesses = {"a": [(tuple("xy"), 1)], "b": [(tuple("xzw"), 1), (tuple("xyzw"), 1)], "c": []}
    assert error_rates(guesses, references) == (2 / 3, 3 / 8, 3)


def test_forward_backward_counts_as_a_list_of_all_alignments_does(rng):
    probabilities, lattice = rng.random(9), [rng.integers(9, size=(4, 1, 6 - size)) for size in range(3)]
    counts, total = np.zeros(9), 0
    for sizes in (sizes for sizes in itertools.product(range(3), repeat=4) if sum(sizes) == 5):
        units = [lattice[size][letter, 0, sum(sizes[:letter])] for letter, size in enumerate(sizes)]
        total += probabilities[units].prod()
        np.add.at(counts, units, probabilities[units].prod())
    assert expected_counts(lattice, probabilities) == pytest.approx(counts / total)


def test_the_ngrams_are_kneser_neys_and_search_finds_their_best_path(rng):
    batches = [rng.choice([1, 2, 3, 4], (12, size), p=[0.6, 0.2, 0.1, 0.1]) for size in (1, 3, 4)]
    words, ngrams = (
        [(0, *row, 0) for b in batches for row in b.tolist()],
        GraphoneNgrams.estimate(batches, 5, 3),
    )
    counts = {3: Counter(w[end - 3 : end] for w in words for end in range(3, len(w) + 1))}
    counts[2] = Counter(gram[1:] for gram in counts[3]) + Counter(word[:2] for word in words)
    counts[1] = Counter(gram[1:] for gram in counts[2])

    def probability(gram):
        if not gram:
            return 1 / 5
        listed = counts[len(gram)]
        taken = discounts(np.array(list(listed.values())))
        if not (others := [count for other, count in listed.items() if other[:-1] == gram[:-1]]):
            return probability(gram[1:])
        spare = sum(taken[min(count, 3)] for count in others)
        return (listed[gram] - taken[min(listed[gram], 3)] + spare * probability(gram[1:])) / sum(others)

    paths = list(itertools.product([1, 2], [3, 4], [1, 2], [1, 2]))
    expected = [sum(math.log(probability((0, *p, 0)[max(e - 3, 0) : e])) for e in range(2, 7)) for p in paths]
    assert ngrams.log_probabilities(np.array(paths)) == pytest.approx(expected, abs=1e-4)
    searched = ngrams.search(np.array([[1, 3, 1, 1]]), np.array([[3, 5, 3, 3]]))
    assert tuple(searched.units[searched.scores.argmax()]) == paths[np.argmax(expected)]
    nodes = np.arange(len(ngrams.keys))
    assert np.exp(ngrams.follow(nodes, 0 * nodes, 0 * nodes + 5)[0]).sum(axis=1) == pytest.approx(1, abs=1e-5)


def test_case_and_new_accents_do_not_matter_but_a_new_letter_gives_nothing(model):
    alike = model.pronounce(["CIXE\u0301", "c\u00efx\u00e9", "ci\u2019x\u00e9"])
    assert {guesses[0][0] for guesses in alike} == {("S", "IH", "K", "S", "EY")}
    assert model.pronounce(["ciq", "", "ta" * 100]) == [[], [], []]


def test_a_damaged_model_is_refused(model):
    with pytest.raises(InputError, match="damaged"):
        replace(model.forward, suffixes=model.forward.suffixes + 1)
    with pytest.raises(InputError, match="damaged"):
        replace(model, phones=["A"])


@pytest.mark.parametrize(
    ("word", "phones"),
    [
        ("cat's", "K AE T S"),
        ("Dog\u2019s", "D AO G Z"),
        ("dogs'", "D AO G Z"),
        ("church's", "CH ER CH IH Z"),
        ("churches", "CH ER CH IH Z"),
        ("cities", "S IH T IY Z"),
        ("xita's", "K S IH T A Z"),
        ("cat-xita", "K AE T K S IH T A"),
        ("CTC", "S IY T IY S IY"),
    ],
)
def test_stems_and_parts_come_from_the_lexicon(model, word, phones):
    known = {
        "cat": "K AE T",
        "dog": "D AO G",
        "church": "CH ER CH",
        "city": "S IH T IY",
        "c": "S IY",
        "t": "T IY",
    }
    look_up = lambda word: [tuple(known[word.lower()].split())] if word.lower() in known else []  # noqa: E731
    assert Pronouncer(model, look_up, is_english=True).pronounce([word])[word][0] == (
        tuple(phones.split()),
        1,
    )


def test_the_commands_train_and_print_a_lexicon(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("lexicon").write_text("".join(f"{word} {' '.join(phones)}\n" for word, phones in planted()), "utf-8")
    assert "0.0% of phones wrong in" in spk("train-g2p --held-out=0.1 lexicon model").err
    Path("words.txt").write_text("Shacixo,\r\n\r\ntatatatata Shacixo\r\n", "utf-8-sig")
    expected = f"Shacixo SH A S IH K S O\ntatatatata{' T A' * 5}\n"
    assert spk("g2p model words.txt").out == spk("g2p model Shacixo tatatatata").out == expected
    spk("prepare-lang lexicon lang")
    assert spk(f"g2p --unknown-only=true lang words.txt {planted()[0][0]}").out == expected
    Path("more").write_text(spk("g2p --nbest=3 --probabilities=true model words.txt").out)
    assert "2 words" in spk("prepare-lang more other").err
    outcome = attempt("g2p model ta quiz")
    assert outcome.status and outcome.out == "ta T A\n" and "skipping quiz" in outcome.err
    assert "missing.txt" in refusal("g2p model missing.txt")
    assert "no G2P model, system or lang" in refusal("g2p missing ta")


def test_langs_with_one_lexicon_share_a_cached_model_that_mends_itself(tmp_path, monkeypatch):
    monkeypatch.setenv("SPKADAPT_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(guessing, "_LARGE", 100)
    entries = [Pronunciation(*entry) for entry in planted()]
    for share in (0.2, 0.5):
        lang = make_lang(entries, tmp_path / str(share), LangOptions(sil_prob=share))
        guesses = guessing.guess_pronunciations(lang, ["Cixacixa", "<noise>"], count=1)
        assert guesses == [Pronunciation("Cixacixa", by_rule("cixacixa"))]
        (cached,) = tmp_path.glob("cache/*/contents/g2p")
        cached.write_bytes(b"SPKADAPT")
    monkeypatch.setenv("SPKADAPT_CACHE", str(cached / "no folder"))
    assert guessing.guess_pronunciations(lang, ["Cixacixa"], count=1) == guesses


def test_where_letters_are_the_phones_a_new_word_is_its_letters(tmp_path):
    entries = [Pronunciation(word, tuple(word)) for word in ("six", "\u00e9t\u00e9", "deux")]
    lang = make_lang(entries, tmp_path / "lang", LangOptions(language="fr"))
    guesses = guessing.guess_pronunciations(lang, ["\u00c9tudi\u00e9s", "10", "<six>"])
    assert ["".join(entry.phones) for entry in guesses] == ["\u00e9tudi\u00e9s", "dix"]


def test_the_released_sample_still_pronounces():
    sample = load(Path(__file__).parents[1] / "formats/single/model.g2p", G2pModel)
    assert sample.pronounce(["baba"])[0][0][0] == ("b", "a", "b", "a")
