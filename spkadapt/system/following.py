"""Following a reader through a text, a minute or so of speech at a time.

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
from spkadapt.search.decoder import SearchOptions, best_path
from spkadapt.search.garbage import GarbageScorer
from spkadapt.system.script import OTHER_SPEECH, PAUSE, Token, Unit, script_graph
from spkadapt.system.system import System

_SHORTFALL, _ACOUSTIC_SCALE = 7.0, 0.1
_TOKENS_A_SECOND = 5
_ANCHOR_PHONES = 25
_LOST_SECONDS = 3.0  # Of other speech after the last anchor.
_WAITING_SECONDS = 30.0  # At most so much joins the next stretch.
_PROBE_SECONDS = 8.0  # So much speech is sought in the text that is far ahead.


class _Effort(NamedTuple):
    """A beam, and how many tokens a reader may skip within it."""

    beam: float
    reach: int


# A reader who keeps to the text is followed cheaply. Only one who does not is given more effort.
_CLOSE, _NEAR, _FAR = _Effort(18.0, 10), _Effort(28.0, 100), _Effort(24.0, 5000)
_COST_OF_REACH = 8.0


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


def follow(system: System, tokens: Sequence[Token], position: int, stretch: Stretch, thorough: bool) -> Step:
    """Align a stretch to the tokens from `position` on. Unless `thorough`, only most words need be right."""
    if not stretch.passages:
        return Step([], position, [])
    search, count = _Search(system, tokens, stretch), stretch.passages[0].activity.count
    frames = search.frames
    pieces = search.run(search.window(position, _CLOSE), _CLOSE)
    departs = _longest_skip(pieces, position)[0] or any(p.unit.token == OTHER_SPEECH for p in pieces)
    if (thorough and departs) or _lost_frames(pieces) > count(_LOST_SECONDS):
        pieces = search.run(search.window(position, _NEAR), _NEAR)
        pieces = search.after_jump(pieces, position) if thorough else pieces
    if stretch.is_last:
        return Step(pieces, len(tokens), [])
    kept = pieces[: _anchored(pieces)]
    first = sum(len(piece.frames) for piece in kept)
    if (excess := len(frames) - count(_WAITING_SECONDS) - first) > 0:
        kept.append(Piece(Unit(OTHER_SPEECH), frames[first : first + excess], np.array([0, excess])))
        first += excess
    later = (p.keeping(p.frames >= frames[first]) for p in stretch.passages if p.frames[-1] >= frames[first])
    return Step(kept, _position_after(kept, position), list(later))


class _Search:
    """Aligns one stretch to windows of the text."""

    def __init__(self, system: System, tokens: Sequence[Token], stretch: Stretch) -> None:
        self._system, self._tokens, self._stretch = system, tokens, stretch
        self._scorer = GarbageScorer(stretch.scored, _SHORTFALL)
        self._activity = stretch.passages[0].activity
        self.frames = np.concatenate([passage.frames for passage in stretch.passages])

    def _most_tokens(self, frames: int) -> int:
        return round(frames * self._activity.frame_seconds * _TOKENS_A_SECOND)

    def window(self, position: int, effort: _Effort) -> range:
        end = position + self._most_tokens(len(self.frames)) + max(effort.reach, _NEAR.reach)
        return range(position, min(end, len(self._tokens)))

    def run(self, window: Sequence[int], effort: _Effort, rows: slice = slice(0, None)) -> list[Piece]:
        """A path that stops inside a word leaves that word out."""
        ends_text = self._stretch.is_last and rows.stop is None
        graph, units = script_graph(
            self._system, self._tokens, window, _COST_OF_REACH / effort.reach, ends_text
        )
        scorer, frames = self._scorer.of_rows(rows), self.frames[rows]
        path = best_path(graph, scorer, scorer.features, SearchOptions(_ACOUSTIC_SCALE, effort.beam))
        bounds = self._system.acoustics.model.transitions.split_phones(path.alignment)[1]
        firsts = offsets_of([len(units[label].phones) or 1 for label in path.words])
        return [
            Piece(units[label], frames[bounds[first] : bounds[end]], bounds[first : end + 1] - bounds[first])
            for label, (first, end) in zip(path.words, itertools.pairwise(firsts))
            if end < len(bounds)
        ]

    def after_jump(self, pieces: list[Piece], position: int) -> list[Piece]:
        """Better pieces, if the reader has jumped further than these could follow."""
        skipped, landing = _longest_skip(pieces, position)
        departure, lost, count = landing - skipped, _lost_frames(pieces), self._activity.count
        if skipped > _NEAR.reach:
            lost = count(_PROBE_SECONDS)
        else:
            departure = _position_after(pieces[: _anchored(pieces)], position)
            patience = count(_LOST_SECONDS if self._stretch.is_last else _WAITING_SECONDS - _LOST_SECONDS)
            if lost < patience or len(self._tokens) - departure <= _NEAR.reach:
                return pieces
            rows = slice(max(len(self.frames) - min(lost, count(_PROBE_SECONDS)), 0), len(self.frames))
            probe = self.run(self.window(departure, _FAR), _FAR, rows)
            if not (landing := _position_after(probe[: _anchored(probe)], 0)):
                return pieces
        lead = self._most_tokens(lost + count(_PROBE_SECONDS))
        ahead = range(max(landing - lead, position), self.window(landing, _NEAR).stop)
        window = sorted({*range(position, min(departure + _ANCHOR_PHONES, ahead.stop)), *ahead})
        return self.run(window, _Effort(_NEAR.beam, lead + _ANCHOR_PHONES))


def _position_after(pieces: list[Piece], position: int) -> int:
    return max((piece.unit.token + 1 for piece in pieces if piece.unit.token >= 0), default=position)


def _longest_skip(pieces: list[Piece], position: int) -> tuple[int, int]:
    """How many tokens it leaves out, and the token after it."""
    numbers = [position - 1, *(piece.unit.token for piece in pieces if piece.unit.token >= 0)]
    return max(
        [(0, position), *((after - before - 1, after) for before, after in itertools.pairwise(numbers))]
    )


def _lost_frames(pieces: list[Piece]) -> int:
    """The frames after the last anchor, if there is other speech among them."""
    tail = pieces[_anchored(pieces) :]
    return sum(len(piece.frames) for piece in tail) * any(piece.unit.token == OTHER_SPEECH for piece in tail)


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
