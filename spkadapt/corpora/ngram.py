"""Interpolated Kneser-Ney language models, written in ARPA's back-off form.

With discount D, P(w | h) = max(c(h w) - D, 0) / c(h .) + g(h) P(w | h without its first word),
where g(h) = D |{w: c(h w) > 0}| / c(h .) is also h's back-off weight. Below the highest order, c
counts the distinct words that precede an n-gram, unless it starts a sentence and so has none.
Unigrams are interpolated with the uniform distribution, which gives unseen words their share.
"""

import logging
import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

from spkadapt.core.errors import require
from spkadapt.graph.coverage import Coverage
from spkadapt.io.files.streams import Location
from spkadapt.io.files.text import read_fields, write_lines
from spkadapt.io.kaldi.symbols import Symbols

log = logging.getLogger("spkadapt")
_NEVER = -99.0
_MARKS = ("<s>", "</s>")
Gram = tuple[int, ...]


@dataclass
class Estimate:
    """Base-10 log-probabilities by order, and back-off weights, over the ids of a word list."""

    orders: list[dict[Gram, float]]
    backoffs: dict[Gram, float]
    words: Symbols


def read_sentences(location: Location, vocabulary: Iterable[str], keyed: bool) -> list[list[str]]:
    """Read the words of a text that has one sentence a line, after its key if `keyed`."""
    lines = [fields for _, fields in read_fields(location)]
    if not keyed:
        return lines
    words = Symbols.numbered([*vocabulary, *_MARKS])
    require(
        2 * sum(bool(words.find(fields[0])) for fields in lines) <= len(lines),
        f"the lines of {location} start with words, not with keys; use --keys=false",
    )
    return [fields[1:] for fields in lines]


def kneser_ney(
    sentences: Iterable[list[str]], vocabulary: Iterable[str], order: int = 3, discount: float = 0.75
) -> Estimate:
    """A model over all of `vocabulary`. Other words count as <UNK> if it has that, else as a gap."""
    require(order >= 1, f"--order must be at least 1, not {order}")
    require(0 < discount <= 1, f"--discount must be above 0 and at most 1, not {discount}")
    words = Symbols.numbered(sorted({*vocabulary, *_MARKS}))
    begin = words.ids["<s>"]
    counts = _count(sentences, words, order)
    predicted = [(word,) for word in words.names if word not in (0, begin)]
    counts[0] = Counter({gram: counts[0][gram] for gram in predicted})
    model = Estimate([], {}, words)
    lower: dict[Gram, float] = {(): 1 / len(predicted)}
    for grams in filter(None, counts):
        totals: Counter[Gram] = Counter()
        followers: Counter[Gram] = Counter()
        for gram, count in grams.items():
            totals[gram[:-1]] += count
            followers[gram[:-1]] += count > 0
        weights = {history: discount * followers[history] / total for history, total in totals.items()}
        lower = {
            gram: max(count - discount, 0) / totals[gram[:-1]] + weights[gram[:-1]] * lower[gram[1:]]
            for gram, count in grams.items()
        }
        model.orders.append({gram: math.log10(probability) for gram, probability in lower.items()})
        model.backoffs |= {history: math.log10(weight) for history, weight in weights.items() if history}
    model.orders[0][begin,] = _NEVER
    return model


def _count(sentences: Iterable[list[str]], words: Symbols, order: int) -> list[Counter[Gram]]:
    """Kneser-Ney counts, by order."""
    counts: list[Counter[Gram]] = [Counter() for _ in range(order)]
    unknown: Counter[str] = Counter()
    stand_in, known = words.find("<unk>"), 0
    for sentence in sentences:
        spoken = [word for word in sentence if word.lower() not in _MARKS]
        context: Gram = (words.ids["<s>"],)
        for word in [*spoken, "</s>"] if spoken else []:
            word_id = words.find(word)
            if not word_id:
                unknown[word] += 1
            known += bool(word_id) and word != "</s>"
            word_id = word_id or stand_in
            context = (*context, word_id)[-order:] if word_id else ()
            if context:
                counts[len(context) - 1][context] += 1
    require(known, "the text holds no word of the lexicon")
    if unknown:
        log.warning("%s", Coverage(known + unknown.total(), unknown))
    for shorter, longer in reversed(list(pairwise(counts))):
        shorter.update(gram[1:] for gram in longer)
    return counts


def write_arpa(location: Location, model: Estimate) -> None:
    """Write a model as an ARPA file, with each order's n-grams sorted by word id."""
    lines = ["\\data\\", *(f"ngram {order}={len(grams)}" for order, grams in enumerate(model.orders, 1))]
    for order, grams in enumerate(model.orders, 1):
        lines.append(f"\n\\{order}-grams:")
        for gram, value in sorted(grams.items()):
            backoff = f"\t{model.backoffs[gram]:.5f}" if gram in model.backoffs else ""
            lines.append(f"{value:.5f}\t{' '.join(model.words.spell(gram))}{backoff}")
    write_lines(location, [*lines, "\n\\end\\"])
