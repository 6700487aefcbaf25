import pytest

from spkadapt.core.errors import InputError
from spkadapt.graph.lang import LangOptions, make_lang
from spkadapt.graph.lexicon import read_lexicon


def entries(tmp_path, text):
    (tmp_path / "lexicon").write_text(text, "utf-8")
    return [(e.word, " ".join(e.phones), e.probability) for e in read_lexicon(tmp_path / "lexicon")]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "CAT [CAT] k ae t\nSENT [] s t\nUP ah p",
            [("CAT", "k ae t", 1), ("SENT", "s t", 1), ("UP", "ah p", 1)],
        ),
        ("CAT [a cat] 0.5 k ae t", [("CAT", "k ae t", 0.5)]),
        ("A ah sp\nA ah sil\nSENT-END [] sil", [("A", "ah", 1), ("SENT-END", "sil", 1)]),
        ("\\'EM [them] m\nCAF\\303\\211 k f", [("'EM", "m", 1), ("CAF\u00c9", "k f", 1)]),
        ("cat 0.99 0.12 1.0 1.0 k ae t\nup ah p", [("cat", "k ae t", 0.99), ("up", "ah p", 1)]),
        ("a\t1\t0.1\t2\t1\tah\nb 0.5 b\nc 1 k", [("a", "ah", 1), ("b", "b", 0.5), ("c", "k", 1)]),
        ("a 1 2 3 4 5\nb 7", [("a", "1 2 3 4 5", 1), ("b", "7", 1)]),
        ("a 0.5 1 2\nb 1.0 7", [("a", "1 2", 0.5), ("b", "7", 1)]),
        ("[NOISE] [noise]\na ah", [("[NOISE]", "[noise]", 1), ("a", "ah", 1)]),
        ("new york\tn uw y", [("new_york", "n uw y", 1)]),
        ("new york\t0.5\tn y\nnew york(2) 0.2\tn k", [("new_york", "n k", 0.2), ("new_york", "n y", 0.5)]),
        ("a ah\nroute 66\t1\t0.1\t1.0\t1.0\tr t", [("a", "ah", 1), ("route_66", "r t", 1)]),
        ("be\tb iy\nplan b\tp b iy", [("be", "b iy", 1), ("plan_b", "p b iy", 1)]),
        ("A  AH\nNEW YORK  N Y", [("A", "AH", 1), ("NEW_YORK", "N Y", 1)]),
        ('"new york" n y\n"quote k w', [('"quote', "k w", 1), ("new_york", "n y", 1)]),
        ("NEW YORK [New York]\tn y sp", [("NEW_YORK", "n y", 1)]),
        ("at ae\tt\ncat k ae  t\t# a pet", [("at", "ae t", 1), ("cat", "k ae t", 1)]),
        ("a 1\tah\nb 0.5\tb", [("a", "ah", 1), ("b", "b", 0.5)]),
        ("My words\nWord\tPronunciation\nword\tw er d", [("word", "w er d", 1)]),
        ("at\tae\tt\nup\tah\tp", [("at", "ae t", 1), ("up", "ah p", 1)]),
        ("AT\t[AT]\t0.5\tae t\nUP\t[]\t\tah p", [("AT", "ae t", 0.5), ("UP", "ah p", 1)]),
    ],
)
def test_styles_of_dictionary(tmp_path, text, expected):
    assert entries(tmp_path, text) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cat\tk ae t\tnoun\nup\tah p\tadverb", "further columns"),
        ("k ae t\tcat\nah p\tup", "phones first"),
        ("a ah\nb 0.5 0.1 b", "line 2: '0.1' cannot be a phone; one number or four"),
        ("a [A] ah\nb []", "line 2: 'b' has no pronunciation"),
        ("a [A] ah\nb [B]", "line 2: 'b' has no pronunciation"),
        ("cat,k ae t\nup,ah p", "put a tab between word and phones"),
        ("a 1.5 0.1 1.0 1.0 ah", "probability must be"),
    ],
)
def test_a_bad_line_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        entries(tmp_path, text)


@pytest.mark.parametrize(
    ("typed", "words"),
    [
        ("to New York, to York", "to new_york to York"),
        ("New York City", "new_york_city"),
        ("new. York", "new York"),
        ("(St. Louis)", "st._louis"),
        ("to new", "to new"),
    ],
)
def test_typed_words_become_an_entry_if_the_lexicon_lacks_one_of_them(tmp_path, typed, words):
    text = "to\tt\nnew\tn\nnew york\tn y\nnew york city\tn y s\nst. louis\ts l\nto_new\tt n"
    (tmp_path / "lexicon").write_text(text)
    lang = make_lang(read_lexicon(tmp_path / "lexicon"), tmp_path / "lang", LangOptions())
    assert lang.lexicon_words(typed.split()) == words.split()


def test_a_forced_aligners_dictionary(shared, tmp_path):
    path = shared / "mfa/english_us_mfa_reduced.dict"
    if not path.exists():
        pytest.skip("SPKADAPT_DATA has no mfa folder")
    lexicon = read_lexicon(path)
    rows = [line.split("\t") for line in path.read_text("utf-8").splitlines()]
    assert {(e.word, len(e.phones)) for e in lexicon} == {(row[0], len(row[-1].split())) for row in rows}
    assert {e.probability for e in lexicon if e.word == "a"} == {0.16, 0.99}
    assert not any(
        name[0].isdigit() for name in make_lang(lexicon, tmp_path / "lang", LangOptions()).phones.ids
    )
