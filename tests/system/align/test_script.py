import pytest

from spkadapt.core.errors import InputError
from spkadapt.evaluate.subtitles import cues
from spkadapt.evaluate.timed import Timed
from spkadapt.graph.lang import LangOptions, make_lang
from spkadapt.graph.lexicon import Pronunciation
from spkadapt.graph.phone_tables import make_lang_on_table
from spkadapt.system.align.script import tokens_of


def lang_of(words, directory, **options):
    return make_lang([Pronunciation(w, ("a",)) for w in words.split()], directory, LangOptions(**options))


@pytest.mark.parametrize(
    ("typed", "shown"),
    [
        ("\u00ab yes \u2014 no ? \u00bb", "\u00ab yes \u2014|no ? \u00bb"),
        ('yes , " no " ( yes ) < no', 'yes ,|" no "|( yes ) <|no'),
        ("- yes ! - no \u00b6 - yes \u00b6 * \u00b6", "- yes !|- no|- yes *"),
    ],
)
def test_free_standing_punctuation_is_shown_beside_its_word(tmp_path, typed, shown):
    tokens = tokens_of(typed.split(), lang_of("yes no", tmp_path / "lang"))
    assert "|".join(token.shown for token in tokens) == shown
    assert {token.typed for token in tokens} == {"yes", "no"}


def test_no_line_of_a_subtitle_parts_a_word_from_its_punctuation():
    (cue,) = cues([Timed("a" * 24 + " ?", 0, 1), Timed("b" * 16, 1, 2)], 3)
    assert cue.text.split("\n") == ["a" * 24 + " ?", "b" * 16]


def test_a_mark_of_several_words_is_one_token(tmp_path):
    tokens = tokens_of(
        ["[the", "king]", "said", "{LG}", "[so"], lang_of("the king said so", tmp_path / "lang")
    )
    assert [token.readings for token in tokens[:2]] == [[["[the king]"], ["the", "king"]], [["said"]]]
    assert [token.words for token in tokens[2:]] == [["{LG}"], ["so"]]


def test_a_lang_keeps_its_language(tmp_path):
    first = lang_of("twenty six", tmp_path / "first")
    assert first.lexicon_words(["26"]) == ["twenty", "six"]
    entries = [Pronunciation(word, ("a",)) for word in ("twenty", "six", "vingt", "dix", "mille")]
    options = LangOptions(language="French")
    french = make_lang_on_table(entries, first.directory / "phones.txt", tmp_path / "second", options)
    tokens = tokens_of(["26", "et", "10", "000."], french)
    assert [(t.typed, t.words) for t in tokens[::2]] == [
        ("26", ["vingt", "six"]),
        ("10 000.", ["dix", "mille"]),
    ]
    with pytest.raises(InputError, match="'Klingon' is not a known language"):
        LangOptions(language="Klingon")
