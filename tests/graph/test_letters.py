import unicodedata

import pytest

from spkadapt.graph.letters import is_graphemic, known_letters, letters_of
from spkadapt.graph.lexicon import Pronunciation


@pytest.mark.parametrize(
    ("word", "letters"),
    [
        ("L'Été", "l é t é"),
        ("dix-huit", "d i x h u i t"),
        ("Straße", "s t r a ß e"),
        ("\u1eb9\u0301k\u1ecd", "\u1eb9\u0301 k \u1ecd"),  # Yoruba: no one character has both accents.
        ("t\u02b0a\u02d0", "t\u02b0 a\u02d0"),
        ("\u0439\u043e\u0434", "\u0439 \u043e \u0434"),
        ("\u0939\u093f\u0928\u094d\u0926\u0940", "\u0939 \u093f \u0928 \u0926 \u0940"),  # Hindi.
        ("\ud55c", "\u1112 \u1161 \u11ab"),
        ("mp3", ""),
        ("...", ""),
    ],
)
@pytest.mark.parametrize("form", ["NFC", "NFD"])
def test_the_letters_of_a_word(word, letters, form):
    assert letters_of(unicodedata.normalize(form, word)) == tuple(letters.split())


def test_a_new_word_keeps_to_the_models_letters():
    assert known_letters("Noël-Éz", set("noelé")) == tuple("noelé")


def test_a_graphemic_lexicon_is_told_from_a_phonetic_one():
    spelt = [Pronunciation("<unk>", ("spn",)), Pronunciation("l'eau", tuple("leau"))]
    assert is_graphemic(spelt) and not is_graphemic([*spelt, Pronunciation("au", ("o",))])
