"""Following a reader through a text, a few minutes of speech at a time.

Each stretch is aligned to the text that comes next, and may stop anywhere in it. The result is trusted up to
its last anchor, a run of words too long to match by chance. The frames after that join the next stretch.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spkadapt.core.arrays import F32, I64, offsets_of
from spkadapt.frontend.passages import Passage
from spkadapt.model.scoring import Scorer
from spkadapt.search.align import AlignOptions, align
from spkadapt.search.garbage import GarbageScorer
from spkadapt.system.script import OTHER_SPEECH, PAUSE, Token, Unit, script_graph
from spkadapt.system.system import System

_SEARCH = AlignOptions(acoustic_scale=0.1, beam=40.0, retry_beam=400.0)
_SHORTFALL = 0.33
_TOKENS_A_SECOND, _NEAR_TOKENS, _FAR_TOKENS = 5, 200, 5000
_SKIP_COST, _FAR_SKIP_COST = 0.08, 0.003  # Of each token. The beam lets a reader skip the near or far ones.
_ANCHOR_PHONES = 25
_LOST_SECONDS = 3.0  # With so much other speech after the last anchor, the reader is sought further on.
_WAITING_SECONDS = 30.0  # At most so much joins the next stretch.


class Piece(NamedTuple):
    """An aligned unit. `bounds` (phones + 1) are where its phones start and the last ends, in `frames`."""

    unit: Unit
    frames: I64  # Numbered within the utterance.
    bounds: I64


@dataclass(frozen=True, eq=False)
class Stretch:
    """Consecutive passages of one utterance, each with its scorer and features (frames x dim)."""

    passages: Sequence[Passage]
    scored: Sequence[tuple[Scorer, F32]]
    is_last: bool


class Step(NamedTuple):
    """The `pieces` that are settled, the `position` of the next token, and the passages still `waiting`."""

    pieces: list[Piece]
    position: int
    waiting: list[Passage]


def follow(system: System, tokens: Sequence[Token], position: int, stretch: Stretch, widely: bool) -> Step:
    """Align a stretch to the tokens from `position` on. With `widely`, a lost reader is sought far ahead."""
    if not stretch.passages:
        return Step([], position, [])
    scorer = GarbageScorer(stretch.scored, _SHORTFALL)
    frames, activity = np.concatenate([p.frames for p in stretch.passages]), stretch.passages[0].activity
    spoken = round(len(frames) * activity.frame_seconds * _TOKENS_A_SECOND)
    for reach, skip_cost in ((_NEAR_TOKENS, _SKIP_COST), (_FAR_TOKENS, _FAR_SKIP_COST)):
        window = range(position, min(position + spoken + reach, len(tokens)))
        graph, units = script_graph(system, tokens, window, skip_cost, stretch.is_last)
        path = align(graph, scorer, scorer.features, _SEARCH)
        bounds = system.acoustics.model.transitions.split_phones(path.alignment)[1]
        pieces = _pieces([units[label] for label in path.words], bounds, frames)
        settled = _anchored(pieces)
        lost = sum(len(piece.frames) for piece in pieces[settled:] if piece.unit.token == OTHER_SPEECH)
        numbers = [position, *(piece.unit.token for piece in pieces if piece.unit.token >= 0)]
        is_doubtful = lost > activity.count(_LOST_SECONDS) or np.diff(numbers).max(initial=0) > _NEAR_TOKENS
        if not (widely and is_doubtful and len(tokens) - position > _NEAR_TOKENS):
            break
    if stretch.is_last:
        return Step(pieces, len(tokens), [])
    kept = pieces[:settled]
    position = max((piece.unit.token + 1 for piece in kept if piece.unit.token >= 0), default=position)
    first = sum(len(piece.frames) for piece in kept)
    if (excess := len(frames) - activity.count(_WAITING_SECONDS) - first) > 0:
        kept.append(Piece(Unit(OTHER_SPEECH), frames[first : first + excess], np.array([0, excess])))
        first += excess
    later = (p.keeping(p.frames >= frames[first]) for p in stretch.passages if p.frames[-1] >= frames[first])
    return Step(kept, position, list(later))


def _pieces(units: list[Unit], bounds: I64, frames: I64) -> list[Piece]:
    firsts = offsets_of([len(unit.phones) or 1 for unit in units])
    return [
        Piece(unit, frames[bounds[first] : bounds[end]], bounds[first : end + 1] - bounds[first])
        for unit, (first, end) in zip(units, itertools.pairwise(firsts))
    ]


def _anchored(pieces: list[Piece]) -> int:
    """How many pieces come before the last token of the last anchor, which the end may have cut short."""
    settled, phones, previous = 0, 0, PAUSE
    for place, piece in enumerate(pieces):
        token = piece.unit.token
        if token == PAUSE:
            continue
        if token == OTHER_SPEECH or token > previous + 1:
            phones = 0
        elif token > previous and phones >= _ANCHOR_PHONES:
            settled = place
        phones, previous = phones + len(piece.unit.phones), token
    return settled
