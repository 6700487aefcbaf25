"""Goodness of pronunciation (Witt and Young, 2000), measured against the speaker's own.

A frame's misfit is how far its log-likelihood lies below the best state's, as a share of how far the median
state's does, and so has no scale. Right words have some misfit too, and more in a hard voice or in noise, so
an allowance grows with the typical misfit of the speech around. The excess is summed and divided by the root
of the duration, which lets one threshold serve short and long sounds. A wrong word may share most of its
phones with the right one, so a word is also judged, more leniently, by its worst run of phones.
"""

import functools
import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from spkadapt.core.arrays import F32, F64, I32, I64, Array
from spkadapt.graph.lang import Lang
from spkadapt.model.transitions import Transitions

_SAMPLED_PDFS = 128
_USUAL, _USUAL_WORDS = 0.05, 2  # The misfit of right words, and for how many words that knowledge counts.
_WORST_TYPICAL = 0.15  # Beyond this, the text is at fault and not the voice.
_ALLOWANCE, _ALLOWED_SHARE = 0.05, 0.8  # Fixed, and of the typical misfit.
_RUN_WEIGHT = 0.6
_DOUBTFUL = 0.4  # The excess, over the root of the frames, at which a score is 0.


class Likelihoods:
    """A `table` (frames x pdfs) of some speech.

    `best` and `silence` have each frame's highest log-likelihood, of all states and of those of a pause.
    `spread` is how far the median state lies below the best one in speech.
    """

    def __init__(self, table: F32, lang: Lang, transitions: Transitions) -> None:
        self.table, self._lang, self._transitions = table, lang, transitions
        self.best = table.max(axis=1)
        silent = transitions.pdfs_of_phones([lang.optional_silence])
        self.silence = table[:, np.flatnonzero(silent)].max(axis=1)
        spreads = self.best - np.median(table[:, :: len(silent) // _SAMPLED_PDFS + 1], axis=1)
        spoken = self.silence < self.best
        self.spread = max(float(spreads[spoken].mean() if spoken.any() else spreads.mean()), 1e-6)

    def misfits(self, phones: Sequence[int], bounds: Array, ids: I32) -> F64:
        """Of each frame of a word, which has these transition-ids, and whose phones lie between `bounds`.

        Its own state and the best state of the same phone count equally, so a rare context is half forgiven.
        """
        rows, pdfs = np.arange(bounds[0], bounds[-1]), _pdfs_of_phones(self._lang, self._transitions)
        spans = zip(phones, itertools.pairwise(bounds.tolist()))
        of_phones = np.concatenate([self.table[a:b, pdfs[phone]].max(axis=1) for phone, (a, b) in spans])
        of_states = self.table[rows, self._transitions.table.pdf[ids]]
        return (self.best[rows] - (of_states + of_phones) / 2).astype(np.float64) / self.spread

    def word_scores(self, alignment: I32, spans: Sequence[tuple[int, int]]) -> list[float]:
        """Of the words that have these frames of an alignment. Below 0, a word is doubtful."""
        phones, bounds = self._transitions.split_phones(alignment)
        words = []
        for start, end in spans:
            first, last = bounds.searchsorted([start, end])
            edges = bounds[first : last + 1]
            words.append((self.misfits(phones[first:last].tolist(), edges, alignment[start:end]), edges))
        allowed = allowance(misfits for misfits, _ in words)
        return [
            word_score(np.add.reduceat(misfits - allowed, edges[:-1] - edges[0]), np.diff(edges))
            for misfits, edges in words
        ]


@functools.lru_cache(2)
def _pdfs_of_phones(lang: Lang, transitions: Transitions) -> dict[int, I64]:
    """For each phone, the pdfs of all its variants."""
    sets = ((phones, np.flatnonzero(transitions.pdfs_of_phones(phones))) for phones in lang.phone_sets)
    return {phone: pdfs for phones, pdfs in sets for phone in phones}


def allowance(misfits: Iterable[F64]) -> float:
    """The misfit that is forgiven in each frame, given that of some words around."""
    means = [word.mean() for word in misfits]
    typical = min(float(np.median([*means, *[_USUAL] * _USUAL_WORDS])), _WORST_TYPICAL)
    return _ALLOWANCE + _ALLOWED_SHARE * typical


def scores(excess: Array, frames: Array) -> F64:
    """Of sounds with so much misfit beyond the allowance, and so many frames."""
    return 1 - excess / np.sqrt(np.maximum(frames, 1)) / _DOUBTFUL


def word_score(excess: Array, frames: Array) -> float:
    """From the same for each of its phones."""
    sums, ends = (np.cumsum(np.append(0, column)) for column in (excess, frames))
    if not ends[-1]:
        return 1.0
    lengths = np.subtract.outer(ends, ends)
    runs = scores(_RUN_WEIGHT * np.subtract.outer(sums, sums)[lengths > 0], lengths[lengths > 0])
    return float(min(runs.min(), scores(sums[-1], ends[-1])))
