"""The times in seconds, and the scores, of the pieces of a stretch."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from spkadapt.core.arrays import F64
from spkadapt.system.align.boundaries import refined_bounds
from spkadapt.system.align.scores import Judge
from spkadapt.system.align.script_graph import PAUSE, Unit
from spkadapt.system.align.stretches import Piece, Stretch

_LONGEST_GAP = 10  # Frames of dropped silence that a word may span.


class TimedUnit(NamedTuple):
    """`edges` (phones + 1) are in seconds from the utterance's start. `score` is that of its whole token."""

    unit: Unit
    edges: list[float]
    phone_scores: list[float]
    score: float


def timed_units(stretch: Stretch, pieces: list[Piece]) -> list[TimedUnit]:
    """Of all but the pauses among some consecutive pieces."""
    if not any(piece.length for piece in pieces):
        return [TimedUnit(piece.unit, [], [], 0.0) for piece in pieces]
    judge, starts, timed = Judge(stretch, pieces), _row_starts(stretch), []
    spoken = (pair for pair in zip(pieces, refined_bounds(stretch, pieces)) if pair[0].unit.token != PAUSE)
    for _, group in itertools.groupby(spoken, lambda pair: pair[0].unit.token):
        pairs = list(group)
        score = judge.score([piece for piece, _ in pairs if piece.unit.word])
        for piece, bounds in pairs:
            edges = _edges(stretch, starts, piece, bounds).round(3).tolist() if piece.length else []
            timed.append(TimedUnit(piece.unit, edges, judge.phone_scores(piece), score))
    return timed


def _row_starts(stretch: Stretch) -> F64:
    """In frames. A row stands for the step around the centre of its window, not for the window's start."""
    options = stretch.segments[0].options
    centring = (options.window_size / options.shift_size - 1) / 2 if options.snip_edges else 0.0
    origins = (segment.origin / options.frame_seconds for segment in stretch.segments)
    starts = [segment.frames + origin - round(origin) for segment, origin in zip(stretch.segments, origins)]
    return np.concatenate(starts) + centring


def _edges(stretch: Stretch, starts: F64, piece: Piece, bounds: F64) -> F64:
    """A word with frames on both sides of a dropped silence keeps to the side that has more."""
    rows = np.arange(math.floor(bounds[0]), min(math.ceil(bounds[-1]), len(starts)))
    if piece.unit.word:
        rows = max(np.split(rows, np.flatnonzero(np.diff(stretch.frames[rows]) > _LONGEST_GAP) + 1), key=len)
    inside = bounds.clip(rows[0], rows[-1] + 1)
    if np.diff(inside).min() < min(np.diff(bounds).min(), 1):
        inside = np.interp(bounds, bounds[[0, -1]], inside[[0, -1]])
    nearest = inside.astype(np.int64).clip(rows[0], rows[-1])
    return (starts[nearest] + inside - nearest) * stretch.activity.frame_seconds
