"""The error rates of G2P on words that were held out of its training."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from spkadapt.core.errors import require
from spkadapt.text.g2p.model import G2pModel, G2pOptions, Guesses, Phones

Dictionary = dict[str, list[Phones]]


class ErrorRates(NamedTuple):
    """The shares of the words and of the phones that are wrong, among `size` words."""

    words: float
    phones: float
    size: int

    def __str__(self) -> str:
        return (
            f"{self.words:.1%} of words and {self.phones:.1%} of phones wrong in {self.size} held-out words"
        )


def split(lexicon: Iterable[tuple[str, Phones]], share: float) -> tuple[Dictionary, Dictionary]:
    """The words to train on, and a random `share` to test on. A word's pronunciations stay together."""
    dictionary: Dictionary = {}
    for word, phones in lexicon:
        dictionary.setdefault(word, []).append(phones)
    require(len(dictionary) > 1, "the lexicon has too few words to hold some out")
    words = sorted(dictionary)
    order = np.random.default_rng(0).permutation(len(words))[: max(int(share * len(words)), 1)]
    tested = {words[place]: dictionary.pop(words[place]) for place in order}
    return dictionary, tested


def trained_on(dictionary: Dictionary, options: G2pOptions | None = None) -> G2pModel:
    """The model of a dictionary's words."""
    return G2pModel.train(((word, one) for word, listed in dictionary.items() for one in listed), options)


def error_rates(guesses: Mapping[str, Guesses], references: Dictionary) -> ErrorRates:
    """Each word's first guess is compared with the nearest of its pronunciations, as is usual."""
    import kaldialign

    wrong = edits = length = 0
    for word, listed in references.items():
        guess = guesses[word][0][0] if guesses[word] else ()
        distance, size = min((kaldialign.edit_distance(one, guess)["total"], len(one)) for one in listed)
        wrong, edits, length = wrong + (distance > 0), edits + distance, length + size
    return ErrorRates(wrong / len(references), edits / length, len(references))


def held_out_rates(
    lexicon: Iterable[tuple[str, Phones]], share: float, options: G2pOptions | None = None
) -> ErrorRates:
    """Train without a `share` of the words, and test on those."""
    taught, tested = split(lexicon, share)
    return error_rates(dict(zip(tested, trained_on(taught, options).pronounce(list(tested)))), tested)
