"""Scores of aligned words and phones, by their goodness of pronunciation."""

from collections.abc import Iterable, Sequence

import numpy as np

from spkadapt.core.arrays import F64
from spkadapt.system.align.stretches import Piece, Stretch
from spkadapt.system.recognise import goodness


class Judge:
    """Scores the words of a stretch, whose typical misfit it takes from some `pieces`."""

    def __init__(self, stretch: Stretch, pieces: Iterable[Piece]) -> None:
        self._stretch = stretch
        self._allowance = goodness.allowance(
            stretch.misfits(piece) for piece in pieces if piece.is_pronounced
        )

    def _excess(self, piece: Piece) -> F64:
        """Of each phone. Garbage fits anything, so nothing speaks for it or against it."""
        if not piece.unit.phones:
            return np.zeros(len(piece.bounds) - 1)
        return np.add.reduceat(
            self._stretch.misfits(piece) - self._allowance, piece.bounds[:-1] - piece.start
        )

    def score(self, pieces: Sequence[Piece]) -> float:
        """Of the words of one token together. Below 0, it is doubtful."""
        excess = np.concatenate([[], *map(self._excess, pieces)])
        return goodness.word_score(excess, np.concatenate([[], *(np.diff(piece.bounds) for piece in pieces)]))

    def phone_scores(self, piece: Piece) -> list[float]:
        """Of each phone of a word."""
        return goodness.scores(self._excess(piece), np.diff(piece.bounds)).tolist()
