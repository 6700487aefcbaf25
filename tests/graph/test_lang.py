import numpy as np
import pytest
import toy

from spkadapt.core.errors import InputError, UtteranceError
from spkadapt.graph.lang import Lang, LangOptions, make_lang
from spkadapt.graph.lexicon import Pronunciation, disambiguate, read_lexicon


def pronounced(lang, word):
    found = lang.lexicon.pronunciations(lang.words.ids[word], lang.optional_silence)
    return sorted(" ".join(map(lang.plain_phone, phones)) for phones in found)


def lexicon_of(path, text, encoding="utf-8", **options):
    path.write_bytes(text.encode(encoding))
    return [
        (entry.word, " ".join(entry.phones), entry.probability) for entry in read_lexicon(path, **options)
    ]


@pytest.mark.parametrize("placed", [True, False])
@pytest.mark.parametrize("silence", [0, 0.5])
def test_the_transducer_holds_the_lexicon(tmp_path, placed, silence):
    lang = toy.lang(tmp_path, position_dependent_phones=placed, sil_prob=silence)
    assert {word: pronounced(lang, word) for word in toy.LEXICON} == toy.LEXICON
    assert pronounced(lang, "<UNK>") == ["SIL"]
    assert sorted(phone for group in lang.phone_sets for phone in group) == list(lang.topology.hmm_of)
    assert set(map(lang.plain_phone, lang.silence_phones)) == {"SIL"}
    assert (len(lang.phone_sets), len(lang.position_sets)) == (6, 4 * placed)


def test_our_lang_is_kaldis(reference, tmp_path):
    kaldis, lexicon = Lang(reference / "lang"), read_lexicon(reference / "lang/lexicon.txt")
    ours = make_lang(lexicon, tmp_path / "lang", LangOptions())
    assert ours.words.ids == kaldis.words.ids
    assert {name for name in ours.phones.ids if name[0] != "#"} <= set(kaldis.phones.ids)
    for word in {entry.word for entry in lexicon}:
        expected = sorted(" ".join(entry.phones) for entry in lexicon if entry.word == word)
        assert pronounced(ours, word) == pronounced(kaldis, word) == expected
    assert ours.topology.hmms == kaldis.topology.hmms


def test_no_disambiguated_pronunciation_starts_another(rng):
    lexicon = [Pronunciation(f"w{n}", tuple(rng.choice(["a", "b"], rng.integers(1, 5)))) for n in range(40)]
    marked = [" ".join(entry.phones) + " " for entry in disambiguate(lexicon)[0]]
    assert [sum(other.startswith(one) for other in marked) for one in marked] == [1] * 40


def test_transcripts_in_any_case_with_unknown_words(tmp_path):
    lang = toy.lang(tmp_path)
    assert lang.words.spell(lang.word_ids(["<s>", "cab", "Dog", "#0", "</s>"])) == ["CAB", "<UNK>", "<UNK>"]
    lang.oov = None
    with pytest.raises(UtteranceError, match="'Dog' is not in the lexicon"):
        lang.word_ids(["Dog"])


def test_cmudict_saved_on_windows(tmp_path):
    text = ";;; remark\r\nTHÉ(2)\tDH IY0 # rare\r\n\r\nTHÉ  DH\u00a0AH0\r\nTHÉ(3) DH AH1\r\n<s> SIL\r\n"
    found = lexicon_of(tmp_path / "a", text, "utf-16", strip_stress=True)
    assert found == [("THÉ", "DH AH", 1), ("THÉ", "DH IY", 1)]


def test_probabilities_are_told_from_numeral_phones(tmp_path):
    assert lexicon_of(tmp_path / "a", "A 1 a\nB 0.25 b") == [("A", "a", 1), ("B", "b", 0.25)]
    lang = make_lang(read_lexicon(tmp_path / "a"), tmp_path / "lang", LangOptions(sil_prob=0))
    fst = lang.lexicon.fst
    assert fst.weights[fst.olabels == lang.words.ids["B"]] == pytest.approx([np.log(4)])
    assert lexicon_of(tmp_path / "a", "A 1 2\nB 3 4") == [("A", "1 2", 1), ("B", "3 4", 1)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A a\nB", "line 2: 'B' has no pronunciation"),
        ("#0 a", "reserved"),
        ("A #1", "cannot be a phone"),
        ("A 0.9 0.5 a\nB b", "'0.5' cannot be a phone"),
        ("A 1.5 a", "probability"),
        ("\n", "no pronunciations"),
    ],
)
def test_a_bad_lexicon_names_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        lexicon_of(tmp_path / "a", text)


@pytest.mark.parametrize(
    "options", [{"oov_word": "#0"}, {"oov_word": "a b"}, {"silence_phone": "#1"}, {"silence_phone": ""}]
)
def test_options_cannot_name_reserved_symbols(tmp_path, options):
    with pytest.raises(InputError, match=r"--oov-word|--silence-phone"):
        toy.lang(tmp_path, **options)
