"""The joint-sequence G2P model: training it on a lexicon, and the pronunciations that it gives a spelling."""

import math
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from spkadapt.core.arrays import I32
from spkadapt.core.errors import require
from spkadapt.core.options import Options, option
from spkadapt.core.parallel import once
from spkadapt.io.store.container import stored
from spkadapt.text.g2p.graphone_ngrams import GraphoneNgrams
from spkadapt.text.g2p.graphones import Coding, aligned

Phones = tuple[str, ...]
Guesses = list[tuple[Phones, float]]  # Pronunciations with their posteriors, the likeliest first.
LONGEST_WORD = 60  # Letters.
_FITTING = 0.995  # The share of the words for which a letter must be allowed phones enough.
_BATCH = 500  # Words.
# Latin letters that Unicode does not decompose.
_LIKE = {"\u00e6": "ae", "\u0153": "oe", "\u00f8": "o", "\u0142": "l", "\u0111": "d", "\u0131": "i"}
_LIKE |= {"\u00f0": "th", "\u00fe": "th", "\u00df": "ss"}


@dataclass(frozen=True)
class G2pOptions(Options):
    """How a G2P model is trained."""

    order: int = option(7, "Order of the n-gram model of graphones.", low=1, high=12)


def letters_of(word: str) -> str:
    """A word in lower case, with accents and the parts of Korean syllables as letters of their own."""
    return unicodedata.normalize("NFKD", word).lower().replace("\u2019", "'")


@stored("g2p")
@dataclass(frozen=True, eq=False)
class G2pModel:
    """Unit u is a graphone of the letter `letters[spelt[u] - 1]`, with the phones `sounds[u]`.

    Those count from 1 in `phones`, and 0 is none. The n-gram models read words in the two directions.
    """

    letters: list[str]
    phones: list[str]
    spelt: I32
    sounds: I32
    forward: GraphoneNgrams
    backward: GraphoneNgrams

    def __post_init__(self) -> None:
        require(
            self.spelt.shape
            == self.sounds.shape[:1]
            == (self.forward.num_units,)
            == (self.backward.num_units,)
            and self.sounds.ndim == 2
            and self.sounds.dtype.kind == "i"
            and np.array_equal(np.unique(self.spelt), np.arange(len(self.letters) + 1))
            and (np.diff(self.spelt) >= 0).all()
            and ((self.sounds >= 0) & (self.sounds <= len(self.phones))).all(),
            "the graphones of the G2P model are damaged; train-g2p makes them again",
        )

    @staticmethod
    def train(lexicon: Iterable[tuple[str, Phones]], options: G2pOptions | None = None) -> "G2pModel":
        """From words with their phones. A few abbreviations with too many phones a letter are left out."""
        entries = sorted({(letters_of(word), phones) for word, phones in lexicon})
        entries = [(word, phones) for word, phones in entries if phones and 0 < len(word) <= LONGEST_WORD]
        phones = sorted({phone for _, sounds in entries for phone in sounds})
        needs = [-(-len(sounds) // len(word)) for word, sounds in entries]
        widest = int(42 / math.log2(len(phones) + 2))  # A graphone's code has 21 more bits for its letter.
        width = min(max(int(np.quantile(needs or [0], _FITTING, method="higher")), 2), widest)
        entries = [entry for entry, need in zip(entries, needs) if need <= width]
        require(entries, "the lexicon has no word from which to learn the sounds of letters")
        letters = sorted(set("".join(word for word, _ in entries)))
        letter_ids, phone_ids = ({name: n for n, name in enumerate(names, 1)} for names in (letters, phones))
        coding = Coding(len(phones) + 1, width)
        batches = aligned(
            [[letter_ids[letter] for letter in word] for word, _ in entries],
            [[phone_ids[phone] for phone in sounds] for _, sounds in entries],
            coding,
        )
        graphones = np.unique(np.concatenate([[0], *map(np.unique, batches)]))
        words, order = [graphones.searchsorted(batch) for batch in batches], (options or G2pOptions()).order
        forward = GraphoneNgrams.estimate(words, len(graphones), order)
        backward = GraphoneNgrams.estimate([batch[:, ::-1] for batch in words], len(graphones), order)
        spelt, sounds = (part.astype(np.int32) for part in coding.split(graphones))
        return G2pModel(letters, phones, spelt, sounds, forward, backward)

    @once
    def _letter_ids(self) -> dict[str, int]:
        return {letter: number for number, letter in enumerate(self.letters, 1)}

    @once
    def _phones_of(self) -> list[Phones]:
        return [tuple(self.phones[phone - 1] for phone in row if phone) for row in self.sounds.tolist()]

    def _spelling(self, word: str) -> list[int]:
        """Accents and punctuation that are new are passed over. Any other new letter leaves nothing."""
        ids = self._letter_ids
        letters = "".join(c if c in ids else _LIKE.get(c, c) for c in letters_of(word))
        letters = "".join(c for c in letters if c in ids or unicodedata.category(c)[0] not in "MP")
        return (
            [ids[c] for c in letters] if len(letters) <= LONGEST_WORD and set(letters) <= ids.keys() else []
        )

    def pronounce(self, words: Sequence[str]) -> list[Guesses]:
        """Each word's pronunciations. It has none if it has a letter that the training lexicon lacked."""
        spellings, by_length = list(map(self._spelling, words)), defaultdict(list)
        guesses: list[Guesses] = [[] for _ in words]
        for place, spelling in enumerate(spellings):
            if spelling:
                by_length[len(spelling)].append(place)
        for places in by_length.values():
            for first in range(0, len(places), _BATCH):
                batch = places[first : first + _BATCH]
                for place, listed in zip(batch, self._decode([spellings[place] for place in batch])):
                    guesses[place] = listed
        return guesses

    def _decode(self, spellings: list[list[int]]) -> list[Guesses]:
        """The forward model's best paths are rescored, and those with the same phones are summed."""
        letters = np.array(spellings)
        paths = self.forward.search(self.spelt.searchsorted(letters), self.spelt.searchsorted(letters + 1))
        scores = (paths.scores + self.backward.log_probabilities(paths.units[:, ::-1])) / 2
        best = np.maximum.reduceat(scores, paths.words.searchsorted(np.arange(len(letters))))
        sums, phones_of = [defaultdict[Phones, float](float) for _ in spellings], self._phones_of
        weights = np.exp(scores - best[paths.words]).tolist()
        for word, units, weight in zip(paths.words.tolist(), paths.units.tolist(), weights):
            if phones := tuple(phone for unit in units for phone in phones_of[unit]):
                sums[word][phones] += weight
        return [
            sorted(((phones, weight / total) for phones, weight in one.items()), key=lambda guess: -guess[1])
            for one, total in zip(sums, (sum(one.values()) for one in sums))
        ]
