"""Pronunciation probabilities, estimated from counts."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace

from spkadapt.graph.lexicon import Pronunciation
from spkadapt.io.files.streams import Location
from spkadapt.io.files.text import write_lines


def weighted(
    lexicon: list[Pronunciation], counts: Mapping[tuple[str, tuple[str, ...]], int], smoothing: float
) -> list[Pronunciation]:
    """Probabilities from the counts of (word, phones), scaled so that a word's commonest has 1.

    `smoothing` is added to every count (Chen, Xu, Wu, Povey and Khudanpur, Interspeech 2015).
    """
    most: Counter[str] = Counter()
    for (word, _), count in counts.items():
        most[word] = max(most[word], count)

    def probability(entry: Pronunciation) -> float:
        share = (counts.get((entry.word, entry.phones), 0) + smoothing) / (most[entry.word] + smoothing)
        return float(f"{share:.3g}")

    return [replace(entry, probability=probability(entry)) for entry in lexicon]


def write_lexicon(location: Location, lexicon: Iterable[Pronunciation]) -> None:
    """Write Kaldi's lexiconp.txt: word, probability and phones."""
    write_lines(location, (f"{e.word} {float(e.probability)} {' '.join(e.phones)}" for e in lexicon))
