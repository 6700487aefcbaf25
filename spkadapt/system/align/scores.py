"""Scores of words and phones: goodness of pronunciation (Witt and Young, 2000), against the speaker's own.

A frame's misfit is how far its log-likelihood lies below the best state's, as a share of how far the median
state's does, and so has no scale. Right words have some misfit too, and more in a hard voice or in noise, so
an allowance grows with the typical misfit of the speech around. The excess is summed and divided by the root
of the duration, which lets one threshold serve short and long sounds. A wrong word may share most of its
phones with the right one, so a word is also judged, more leniently, by its worst run of phones.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from spkadapt.core.arrays import F64, Array
from spkadapt.system.align.stretches import Piece, Stretch

_USUAL, _USUAL_WORDS = 0.05, 2  # The misfit of right words, and for how many words that knowledge counts.
_WORST_TYPICAL = 0.15  # Beyond this, the text is at fault and not the voice.
_ALLOWANCE, _ALLOWED_SHARE = 0.05, 0.8  # Fixed, and of the typical misfit.
_RUN_WEIGHT = 0.6
_DOUBTFUL = 0.4  # The excess, over the root of the frames, at which a score is 0.


class Judge:
    """Scores the words of a stretch, whose typical misfit it takes from some `pieces`."""

    def __init__(self, stretch: Stretch, pieces: Iterable[Piece]) -> None:
        means = [stretch.misfits(piece).mean() for piece in pieces if piece.is_pronounced]
        typical = min(float(np.median([*means, *[_USUAL] * _USUAL_WORDS])), _WORST_TYPICAL)
        self._stretch, self._allowance = stretch, _ALLOWANCE + _ALLOWED_SHARE * typical

    def _excess(self, piece: Piece) -> F64:
        """Of each phone. Garbage fits anything, so nothing speaks for it or against it."""
        if not piece.unit.phones:
            return np.zeros(len(piece.bounds) - 1)
        return np.add.reduceat(
            self._stretch.misfits(piece) - self._allowance, piece.bounds[:-1] - piece.start
        )

    def score(self, pieces: Sequence[Piece]) -> float:
        """Of the words of one token together. Below 0, it is doubtful."""
        excess = np.cumsum(np.concatenate([[0], *map(self._excess, pieces)]))
        frames = np.cumsum(np.concatenate([[0], *(np.diff(piece.bounds) for piece in pieces)]))
        lengths = np.subtract.outer(frames, frames)
        if not frames[-1]:
            return 1.0
        runs = _scores(_RUN_WEIGHT * np.subtract.outer(excess, excess)[lengths > 0], lengths[lengths > 0])
        return float(min(runs.min(), _scores(excess[-1], frames[-1])))

    def phone_scores(self, piece: Piece) -> list[float]:
        """Of each phone of a word."""
        return _scores(self._excess(piece), np.diff(piece.bounds)).tolist()


def _scores(excess: Array, frames: Array) -> F64:
    return 1 - excess / np.sqrt(np.maximum(frames, 1)) / _DOUBTFUL
