import pytest

from spkadapt.graph.coverage import Coverage
from spkadapt.io.kaldi.symbols import Symbols
from spkadapt.text.languages import language_code
from spkadapt.text.other_numerals import inferred_language
from spkadapt.text.typed_text import lexicon_words, plain_words, readings_of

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


def knowing(text):
    return Symbols.numbered(set(text.split())).find


def readings(token, language="en"):
    """With a lexicon that has every word."""
    said = readings_of([token], lambda word: word.replace("'", "").isalpha() and word.islower(), language)
    return [" ".join(words) for words in said[0]]


@pytest.mark.parametrize(
    ("typed", "expected"),
    [
        ("2", "two|second|the second|the second of"),
        ("21st,", "twenty first|the twenty first of"),
        ("105", "one hundred five|a hundred and five|one oh five|one zero five"),
        ("1905", "nineteen oh five|one thousand nine hundred and five|nineteen hundred and five"),
        ("2005.", "two thousand five|two thousand and five|twenty oh five"),
        ("1,500", "one thousand five hundred|a thousand five hundred|fifteen hundred"),
        ("15213", "one five two one three|fifteen thousand two hundred thirteen"),
        ("0.5", "zero point five|point five|nought point five"),
        ("9:00", "nine|nine o'clock"),
        ("14:45", "fourteen forty five|two forty five|a quarter to three"),
        ("3/4", "three quarters|three fourths|march fourth|three four"),
        ("2\u00bd", "two one half|two and a half"),
        ("10-12", "ten twelve|ten to twelve"),
        ("1914\u20131918", "nineteen fourteen nineteen eighteen|nineteen fourteen to nineteen eighteen"),
        ("2024-06-02", "june second twenty twenty four|the second of june two thousand twenty four"),
        ("6/2/1990", "june second nineteen ninety|february sixth nineteen ninety|six two nineteen ninety"),
        ("25.12.99", "december twenty fifth ninety nine|the twenty fifth of december ninety nine"),
        ("$2.50", "two dollars fifty cents|two fifty|two dollars and fifty cents"),
        ("$5m,", "five million dollars"),
        ("$5-$10", "five dollars ten dollars"),
        ("$1", "one dollar|a dollar"),
        ("VIII", "VIII|eight|the eighth"),
    ],
)
def test_a_number_has_its_usual_readings_with_the_likeliest_first(typed, expected):
    said, wanted = readings(typed), expected.split("|")
    assert said[0] == wanted[0] and set(wanted) <= set(said)


@pytest.mark.parametrize(
    ("language", "typed", "expected"),
    [
        ("fr", "21", "vingt et un|vingt et une"),
        ("fr", "1er", "premier|premi\u00e8re"),
        ("fr", "3,25", "trois virgule vingt cinq|trois virgule deux cinq"),
        ("fr", "1.500", "mille cinq cents"),
        ("fr", "-5%", "moins cinq pour cent"),
        ("fr", "12\u20ac", "douze euros"),
        ("fr", "9h30", "neuf heures trente"),
        ("fr", "01/06/2000", "premier juin deux mille|six janvier deux mille"),
        ("fr_BE", "70", "septante"),
        ("de", "3.", "drei|dritten"),
        ("de", "1981", "eintausendneunhunderteinundachtzig|neunzehnhunderteinundachtzig"),
        ("es", "2-6-2000", "dos de junio de dos mil"),
        ("ru", "21", "\u0434\u0432\u0430\u0434\u0446\u0430\u0442\u044c \u043e\u0434\u0438\u043d"),
        ("fr", "\u0663", "trois"),
        ("sw", "21", "21"),
        ("frr", "21", "21"),
    ],
)
def test_numbers_are_read_in_the_language_and_never_in_english(language, typed, expected):
    said, wanted = readings(typed, language), expected.split("|")
    assert said[0] == wanted[0] and set(wanted) <= set(said)


def test_a_text_has_words_before_there_is_a_lexicon():
    typed = "\u00ab L\u2019an 26 : 10 000 \u20ac, B12 ! \u00bb"
    words = plain_words(typed.split(), "fr")
    assert " ".join(words) == "L'an vingt six dix mille euros B douze"


@pytest.mark.parametrize(
    ("typed", "expected"),
    [
        ("L\u2019homme,", "L' homme"),
        ("qu'aujourd'hui", "qu' aujourd'hui"),
        ("aujourd'hui c'est", "aujourd'hui c'est"),
        ("l'arc-en-ciel", "l' arc en ciel"),
        ("qu'l'Zorblat", "qu' l' Zorblat"),
        ("homme's z'homme", "homme 's z'homme"),
    ],
)
def test_clitics_are_split_off_words_that_the_lexicon_lacks(typed, expected):
    knows = knowing("l' qu' c' 's homme est c'est aujourd' aujourd'hui arc en ciel")
    assert lexicon_words(typed.split(), knows, "fr") == expected.split()
    assert lexicon_words(["homme's"], knows, "en") == ["homme's"]


@pytest.mark.parametrize(
    ("words", "language"),
    [(WORDS, "en"), ("un deux six vingt one two", "fr"), ("eins zwei drei", "de"), ("six yes no", "")],
)
def test_a_lexicons_language_is_that_of_its_number_words(words, language):
    assert inferred_language(knowing(words)) == language


def test_languages_are_named_in_many_ways():
    names = ["French", "fr-FR", "french_mfa", "pt-br", "mandarin_china_mfa", "my_model", "Klingon", ""]
    assert list(map(language_code, names)) == ["fr", "fr", "fr", "pt_BR", "zh", "", "", ""]


def test_a_number_that_num2words_cannot_say_is_read_digit_by_digit():
    assert len(plain_words(["1234567"], "am")) == 7
