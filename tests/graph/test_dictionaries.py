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
    ],
)
def test_styles_of_dictionary(tmp_path, text, expected):
    assert entries(tmp_path, text) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a ah\nb 0.5 0.1 b", "line 2: '0.1' cannot be a phone; one number or four"),
        ("a [A] ah\nb []", "line 2: 'b' has no pronunciation"),
        ("a [A] ah\nb [B]", "line 2: 'b' has no pronunciation"),
        ("a 1.5 0.1 1.0 1.0 ah", "probability must be"),
    ],
)
def test_a_bad_line_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        entries(tmp_path, text)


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
