import pytest

from spkadapt.graph.coverage import Coverage
from spkadapt.io.kaldi.symbols import Symbols
from spkadapt.text.typed_text import lexicon_words

WORDS = """ZERO ONE TWO THREE FOUR FIVE SEVEN NINE TEN TWELVE NINETEEN TWENTY THIRTY EIGHTY NINETY HUNDRED
THOUSAND MILLION OH FIRST SECOND THIRD TWELFTH EIGHTIES POINT MINUS PERCENT DOLLAR DOLLARS CENTS AND A B S U
YES NO DON'T 'EM DOGS' DOGS MR. EMAIL CAFE X-RAY WELL KNOWN 4X4 <UNK>"""
KNOWS = Symbols.numbered(WORDS.split()).find


@pytest.mark.parametrize(
    ("typed", "expected"),
    [
        ("Zero.", "ZERO"),
        ('"Yes," (no)... yes?!', "YES NO YES"),
        ("\u201cDon\u2019t\u201d \u2018yes\u2019 \u00abno\u00bb \u00bfno?", "DON'T YES NO NO"),
        ("'em, dogs'. 'dogs'", "'EM DOGS' DOGS"),
        ("yes,no yes\u2014no yes--no yes/no - yes.no", "YES NO " * 5),
        ("well-known X-ray, e-mail twenty\u2011one", "WELL KNOWN X-RAY EMAIL TWENTY ONE"),
        ("Mr Mr., U.S.A. caf\u00e9", "MR. MR. U S A CAFE"),
        ("7 21, 105 1,000 0", "SEVEN TWENTY ONE ONE HUNDRED FIVE ONE THOUSAND ZERO"),
        ("1st 2nd 23rd. 12TH", "FIRST SECOND TWENTY THIRD TWELFTH"),
        ("1990 1905 2005 1980s", "NINETEEN NINETY NINETEEN OH FIVE TWO THOUSAND FIVE NINETEEN EIGHTIES"),
        ("007 15213", "ZERO ZERO SEVEN ONE FIVE TWO ONE THREE"),
        ("555-1234", "FIVE FIVE FIVE ONE TWO THREE FOUR"),
        ("3.14 -5 .5 10%", "THREE POINT ONE FOUR MINUS FIVE POINT FIVE TEN PERCENT"),
        ("$1 $2.30 $5 million", "ONE DOLLAR TWO DOLLARS THIRTY CENTS FIVE MILLION DOLLARS"),
        ("9:30 B12 A&B 4x4", "NINE THIRTY B TWELVE A AND B 4X4"),
        ("14", "ONE FOUR"),
        ("<s> [noise] <unk>, </s>", "<S> [NOISE] <UNK> </S>"),
        ("Zebra, well-zebra", "ZEBRA WELL-ZEBRA"),
        ("... -", ""),
    ],
)
def test_typed_text_becomes_the_lexicons_words(typed, expected):
    words = lexicon_words(typed.split(), KNOWS)
    assert " ".join(words).upper().split() == expected.split()
    assert lexicon_words(words, KNOWS) == words


def test_words_of_the_lexicon_stay_whatever_they_look_like():
    words = [",COMMA", "7", "A.", "A", "%PERCENT", "-", "TWENTY-ONE", "TWENTY", "ONE", "SEVEN"]
    assert lexicon_words(words, Symbols.numbered(words).find) == words


def test_digits_stay_in_a_lexicon_of_another_language():
    assert lexicon_words(["Drei,", "21"], Symbols.numbered(["drei"]).find) == ["Drei", "21"]


def test_coverage_counts_every_occurrence():
    coverage = Coverage.of([["<s>", "yes", "ja", "nein", "</s>"], ["nein"]], KNOWS)
    assert str(coverage) == "3 of 4 words (75.0%) are not in the lexicon, most often: nein ja"
