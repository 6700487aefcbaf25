"""Long-audio alignment: anchor-based forced alignment of a text, a minute or so of speech at a time.

Each stretch is aligned to the text that comes next, and may stop anywhere in it. The result is trusted up to
its last anchor, a run of words too long to match by chance. The frames after that join the next stretch.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from spkadapt.frontend.segments import Segment
from spkadapt.system.align.gaps import with_gaps_filled
from spkadapt.system.align.script_graph import FORCED, OTHER_SPEECH, PAUSE, Effort
from spkadapt.system.align.seeking import Seeker
from spkadapt.system.align.stretches import Piece, Stretch, other_speech

_TOKENS_A_SECOND = 5
_ANCHOR_PHONES = 25
_LOST_SECONDS = 3.0  # Of other speech after the last anchor.
_WAITING_SECONDS = 30.0  # At most so much joins the next stretch.
_PROBE_SECONDS = 8.0  # So much speech is sought in the text that is far ahead.
# A reader who keeps to the text is aligned cheaply. Only one who does not is given more effort.
_CLOSE, _NEAR = Effort(18.0, 10), Effort(28.0, 100)
_LANDING_BEAM = 50.0


class Step(NamedTuple):
    """The `pieces` that are settled, the `position` of the next token, and the segments still `waiting`."""

    pieces: list[Piece]
    position: int
    waiting: list[Segment]


def align_stretch(stretch: Stretch, text: Seeker, position: int, checks_text: bool) -> Step:
    """Align a stretch to the tokens from `position` on. Unless it `checks_text`, they are forced on it."""
    search, count, frames = _Search(stretch, text), stretch.activity.count, stretch.frames
    effort = _CLOSE if checks_text else FORCED
    pieces = search.run(search.window(position, effort), effort)
    departs = _longest_skip(pieces, position)[0] or any(p.unit.token == OTHER_SPEECH for p in pieces)
    if effort.reach and departs:
        pieces = search.after_jump(search.run(search.window(position, _NEAR), _NEAR), position)
    pieces = _without_chance_matches(pieces, position)
    if stretch.is_last:
        return Step(with_gaps_filled(stretch, pieces, position, True), len(text.tokens), [])
    kept = with_gaps_filled(stretch, pieces[: _anchored(pieces)], position, False)
    first = kept[-1].end if kept else 0
    if (excess := len(frames) - count(_WAITING_SECONDS) - first) > 0:
        kept.append(other_speech(first, first := first + excess))
    later = (p.keeping(p.frames >= frames[first]) for p in stretch.segments if p.frames[-1] >= frames[first])
    return Step(kept, _position_after(kept, position), list(later))


class _Search:
    """Aligns one stretch to windows of the text."""

    def __init__(self, stretch: Stretch, text: Seeker) -> None:
        self._text, self._tokens, self._stretch = text, text.tokens, stretch
        self._activity, self._rows = stretch.activity, len(stretch.frames)

    def _most_tokens(self, frames: int) -> int:
        return round(frames * self._activity.frame_seconds * _TOKENS_A_SECOND)

    def window(self, position: int, effort: Effort) -> range:
        end = position + self._most_tokens(self._rows) + max(effort.reach, _NEAR.reach)
        return range(position, min(end, len(self._tokens)))

    def run(self, window: Sequence[int], effort: Effort, rows: slice = slice(0, None)) -> list[Piece]:
        return self._stretch.align(window, effort, rows, self._stretch.is_last and rows.stop is None)

    def after_jump(self, pieces: list[Piece], position: int) -> list[Piece]:
        """Better pieces, if the reader has skipped more text than the search for these allowed."""
        skipped, landing = _longest_skip(pieces, position)
        departure, count = _position_after(pieces[: _anchored(pieces)], position), self._activity.count
        if skipped > _NEAR.reach and landing < departure:
            return self._across(position, landing - skipped, landing, 0)
        lost, row, probe = _lost_frames(pieces), self._rows, count(_PROBE_SECONDS)
        patience = count(_LOST_SECONDS if self._stretch.is_last else _WAITING_SECONDS - _LOST_SECONDS)
        if lost < patience or len(self._tokens) - departure <= _NEAR.reach:
            return pieces
        # The last speech is sought far ahead, and the reading is then traced back to where it resumed.
        first_lost = row - lost
        scorer = self._stretch.scorer.of_rows(slice(max(row - probe, first_lost), row))
        for end in self._text.likely_ends(scorer, departure):
            if resumption := self._traced_back(end, departure, first_lost):
                return self._across(position, departure, *resumption)
        return pieces

    def _traced_back(self, end: int, departure: int, first_lost: int) -> tuple[int, int] | None:
        """A token and a row before the reading that ends near the token `end`; None if it does not."""
        row, probe = self._rows, self._activity.count(_PROBE_SECONDS)
        around, landing = self._most_tokens(probe), None
        window = range(max(end - around, departure), min(end + around, len(self._tokens)))
        while row > first_lost:
            rows = slice(max(row - probe, first_lost), row)
            matches, row = self.run(window, _NEAR, rows), rows.start
            if not (end := _position_after(matches[: _anchored(matches)], 0)):
                break
            landing = max(end - around, departure)
            window = range(max(landing - around, departure), end)
        return None if landing is None else (landing, row)

    def _across(self, position: int, departure: int, landing: int, row: int) -> list[Piece]:
        """Align with the text between two tokens left out. The reader resumes no earlier than at this row.

        Or chance matches in other speech would lead the search past the landing.
        """
        lead = self._most_tokens(2 * self._activity.count(_PROBE_SECONDS))
        ahead = range(max(landing - lead, position), self.window(landing, _NEAR).stop)
        behind = range(position, min(departure + _ANCHOR_PHONES, ahead.stop))
        before = self.run(behind, _NEAR, slice(0, row)) if row else []
        before = _without_chance_matches(before, position)
        resumed, rows = _position_after(before, position), slice(before[-1].end if before else 0, None)
        window = sorted(token for token in {*behind, *ahead} if token >= resumed)
        return before + self.run(window, Effort(_LANDING_BEAM, lead + _ANCHOR_PHONES), rows)


def _without_chance_matches(pieces: list[Piece], position: int) -> list[Piece]:
    """Other speech in place of the runs of words that come out of order, and are too short to be trusted."""
    runs, previous = [list[Piece]()], position - 1
    for piece in pieces:
        token = piece.unit.token
        if token == OTHER_SPEECH or token > previous + 1:
            runs.append([])
        runs[-1].append(piece)
        previous = max(previous, token)
    kept = list[Piece]()
    for run, following in itertools.pairwise(runs):
        tokens = [piece.unit.token for piece in run if piece.unit.token >= 0]
        if tokens and tokens[0] > position and _is_short(run):
            leads_in = OTHER_SPEECH not in (run[0].unit.token, following[0].unit.token)
            if not leads_in or _is_short(following):
                run = [p if p.unit.token == PAUSE else other_speech(p.start, p.end) for p in run if p.length]
        position = _position_after(run, position)
        kept += run
    return kept + runs[-1]


def _is_short(run: list[Piece]) -> bool:
    return sum(len(piece.unit.phones) for piece in run if piece.unit.word) < _ANCHOR_PHONES


def _position_after(pieces: list[Piece], position: int) -> int:
    return max((piece.unit.token + 1 for piece in pieces if piece.unit.token >= 0), default=position)


def _longest_skip(pieces: list[Piece], position: int) -> tuple[int, int]:
    """The number of tokens in the longest skip, and the token after it."""
    numbers = [position - 1, *(piece.unit.token for piece in pieces if piece.unit.token >= 0)]
    return max(
        [(0, position), *((after - before - 1, after) for before, after in itertools.pairwise(numbers))]
    )


def _lost_frames(pieces: list[Piece]) -> int:
    """The frames after the last anchor, if there is other speech among them."""
    tail = pieces[_anchored(pieces) :]
    return sum(piece.length for piece in tail) * any(piece.unit.token == OTHER_SPEECH for piece in tail)


def _anchored(pieces: list[Piece]) -> int:
    """How many pieces lie up to the last anchor's end. A token that nothing follows may be cut short."""
    settled, phones, previous = 0, 0, PAUSE
    for place, piece in enumerate(pieces):
        token = piece.unit.token
        if token == PAUSE:
            continue
        if token != previous and token <= previous + 1 and phones >= _ANCHOR_PHONES:
            settled = place
        if token == OTHER_SPEECH or token > previous + 1:
            phones = 0
        phones, previous = phones + len(piece.unit.phones), token
    return settled
