"""Out-of-vocabulary (OOV) words: putting transcripts into a lexicon's words, and counting those it lacks."""

import logging
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace

from spkadapt.core.errors import require
from spkadapt.graph.lang import Lang
from spkadapt.io.data.datadir import DataDir
from spkadapt.text.numerals import Knows

log = logging.getLogger("spkadapt")
_EXAMPLES = 8


@dataclass
class Coverage:
    """The number of words in a text, and how often each one occurs that the lexicon lacks."""

    words: int
    unknown: Counter[str]

    @staticmethod
    def of(sentences: Iterable[list[str]], knows: Knows) -> "Coverage":
        """Count sentences that are in the lexicon's words already. Their marks <s> and </s> are no words."""
        counts = Counter(word for words in sentences for word in words if word.lower() not in ("<s>", "</s>"))
        return Coverage(counts.total(), Counter({word: n for word, n in counts.items() if not knows(word)}))

    @property
    def unknown_share(self) -> float:
        """The share of the words that the lexicon lacks."""
        return self.unknown.total() / max(self.words, 1)

    def __str__(self) -> str:
        commonest = " ".join(word for word, _ in self.unknown.most_common(_EXAMPLES))
        share = f"{self.unknown.total()} of {self.words} words ({self.unknown_share:.1%})"
        return f"{share} are not in the lexicon" + (f", most often: {commonest}" if commonest else "")


def in_lexicon_words(data: DataDir, lang: Lang) -> DataDir:
    """The utterances with their typed transcripts in the lexicon's words and spelling."""
    utterances = [replace(u, words=lang.lexicon_words(u.words)) if u.words else u for u in data.utterances]
    return replace(data, utterances=utterances)


def training_data(data: DataDir, lang: Lang, max_unknown: float) -> DataDir:
    """`in_lexicon_words`, with a report of the unknown words. More than this share of them is an error."""
    data = in_lexicon_words(data, lang)
    coverage = Coverage.of(data.transcripts().values(), lang.find_word)
    require(
        coverage.unknown_share <= max_unknown,
        f"{coverage}; add them to the lexicon (validate-data-dir --lang={lang.directory} finds them all), "
        "or train on them as noise with --max-unknown=1",
    )
    if coverage.unknown:
        log.warning("%s", coverage)
    return data
