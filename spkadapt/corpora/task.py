"""A made-up task: orders such as PACK THE RED PEN AND BLACK BAG, full of words that differ in one vowel."""

import numpy as np

from spkadapt.graph.lexicon import Pronunciation


def _words(listing: str) -> dict[str, tuple[str, ...]]:
    return {word: tuple(phones) for word, *phones in map(str.split, listing.split(","))}


_VERBS = _words(
    """PICK P IH K, PACK P AE K, PECK P EH K, SELL S EH L, SEAL S IY L, FILL F IH L, FEEL F IY L,
    FELL F EH L, SEND S EH N D, SAND S AE N D, LOCK L AA K, LICK L IH K, LACK L AE K, TIP T IH P,
    TAP T AE P, TOP T AA P, STICK S T IH K, STACK S T AE K, STOCK S T AA K, MOVE M UW V, JOIN JH OY N,
    BRING B R IH NG, COUNT K AW N T"""
)
_DETERMINERS = _words("THE DH AH, THAT DH AE T, EACH IY CH, YOUR Y UH R")
_ADJECTIVES = _words(
    """TIN T IH N, TAN T AE N, TEEN T IY N, THIN TH IH N, WET W EH T, WHEAT W IY T, WHITE W AY T,
    MAD M AE D, MID M IH D, MUD M AH D, LAST L AE S T, LOST L AO S T, LEAST L IY S T, BLACK B L AE K,
    BLOCK B L AA K, BLEAK B L IY K, FIT F IH T, FAT F AE T, RED R EH D, REED R IY D, GOLD G OW L D,
    BEIGE B EY ZH"""
)
_NOUNS = _words(
    """PAN P AE N, PEN P EH N, PIN P IH N, CAP K AE P, CUP K AH P, COP K AA P, BAG B AE G, BUG B AH G,
    BOG B AA G, BELL B EH L, BILL B IH L, BALL B AO L, BULL B UH L, HAT HH AE T, HUT HH AH T,
    SHIP SH IH P, SHEEP SH IY P, SHOP SH AA P, NET N EH T, NUT N AH T, KNOT N AA T, GNAT N AE T,
    CAT K AE T, COT K AA T, KIT K IH T, PET P EH T, PIT P IH T, POT P AA T, BAT B AE T, BET B EH T,
    BIT B IH T, BEET B IY T, SACK S AE K, SOCK S AA K, BED B EH D, BUD B AH D, BEAD B IY D, BIRD B ER D,
    DECK D EH K, DUCK D AH K, DOCK D AA K, MAZE M EY Z"""
)
_PLACES = _words("IN IH N, ON AA N, AT AE T, BY B AY, NEAR N IH R, AND AE N D")
_SLOTS = (_VERBS, _DETERMINERS, _ADJECTIVES, _NOUNS, _PLACES, _ADJECTIVES, _NOUNS)

PHONES_OF = {word: phones for slot in _SLOTS for word, phones in slot.items()}
LEXICON = sorted(Pronunciation(word, phones) for word, phones in PHONES_OF.items())


def draw_sentences(rng: np.random.Generator, count: int) -> list[list[str]]:
    """Random sentences. Every word of a slot is equally likely, so only the sound tells them apart."""
    columns = [rng.choice(list(slot), count).tolist() for slot in _SLOTS]
    return [list(words) for words in zip(*columns)]
