"""Forcing the words that the search left out into the gaps that they belong in.

The search leaves out whatever fits badly: text that was not read, but also a wrong word, a mumbled one, or a
strange voice. A few such words are more use with times and low scores than without. Many are kept only if
most of them turn out to fit.
"""

import itertools
from collections.abc import Iterator

from spkadapt.core.errors import UtteranceError
from spkadapt.system.align.scores import Judge
from spkadapt.system.align.script_graph import FORCED, OTHER_SPEECH, PAUSE, is_optional
from spkadapt.system.align.stretches import Piece, Stretch

_FEW_TOKENS, _MOST_TOKENS = 3, 300
_SWALLOWED_PHONES = 6  # So many may be said so lightly that the search finds no speech for them.
_PHONE_SECONDS = 0.04, 0.25  # The mean duration of phones lies between these.
_ROOMY_SECONDS = 0.06  # With less for each phone, the words beside a gap may have taken some of it.
_HESITATION_SECONDS = 0.4
_UNKNOWN_PHONES = 4  # What a word that the lexicon lacks counts for.


def with_gaps_filled(stretch: Stretch, pieces: list[Piece], position: int, ends_text: bool) -> list[Piece]:
    """The pieces, which are aligned to the tokens from `position` on, and perhaps to the last."""
    judge, done, gap = Judge(stretch, pieces), list[Piece](), list[Piece]()
    for token, group in _by_token(pieces):
        if token < 0:
            gap += group
            continue
        if token > position:
            done = _joined(stretch, judge, done, gap, group, range(position, token))
        else:
            done += gap + group
        gap, position = [], token + 1
    if ends_text and position < len(stretch.tokens):
        return _joined(stretch, judge, done, gap, [], range(position, len(stretch.tokens)))
    return done + gap


def _by_token(pieces: list[Piece]) -> Iterator[tuple[int, list[Piece]]]:
    """Each token's pieces, with any pauses between its words; and the other pieces singly."""
    ends, start = {piece.unit.token: place + 1 for place, piece in enumerate(pieces)}, 0
    while start < len(pieces):
        token = pieces[start].unit.token
        end = ends[token] if token >= 0 else start + 1
        yield token, pieces[start:end]
        start = end


def _joined(
    stretch: Stretch, judge: Judge, before: list[Piece], gap: list[Piece], after: list[Piece], missing: range
) -> list[Piece]:
    """All that comes `before` the gap, the gap with the `missing` tokens if it can be, and the next token."""
    unchanged, step = before + gap + after, stretch.activity.frame_seconds
    if len(missing) > _MOST_TOKENS:
        return unchanged
    phones = sum(_least_phones(stretch, place) for place in missing)
    seconds = step * sum(piece.length for piece in gap if piece.unit.token == OTHER_SPEECH)
    shortest, longest = _PHONE_SECONDS
    if not (phones - _SWALLOWED_PHONES) * shortest <= seconds <= phones * longest + _HESITATION_SECONDS:
        return unchanged
    window, replaced = missing, gap
    if seconds <= phones * _ROOMY_SECONDS:
        previous = (place for place, piece in enumerate(before) if piece.unit.token == missing.start - 1)
        cut = next(previous, len(before)) if missing.start else len(before)
        window = range(missing.start - (cut < len(before)), missing.stop + bool(after))
        before, replaced, after = before[:cut], before[cut:] + gap + after, []
    if not replaced:
        return unchanged
    try:
        rows = slice(replaced[0].start, replaced[-1].end)
        forced = stretch.align(window, FORCED, rows, True)
        if any(_hides_speech(stretch, piece) for piece in forced if piece.unit.token == PAUSE):
            forced = stretch.align(window, FORCED._replace(allows_asides=True), rows, True)
    except UtteranceError:
        return unchanged
    is_whole = any(piece.unit.token == window[-1] for piece in forced)
    if is_whole and (len(missing) <= _FEW_TOKENS or _mostly_fit(judge, forced, missing)):
        return before + forced + after
    return unchanged


def _hides_speech(stretch: Stretch, pause: Piece) -> bool:
    rows, tolerance = slice(pause.start, pause.end), stretch.system.settings.thresholds.text_tolerance
    loud = stretch.silence[rows] < stretch.best[rows] - tolerance
    return int(loud.sum()) > stretch.activity.count(_HESITATION_SECONDS)


def _least_phones(stretch: Stretch, place: int) -> int:
    lang, token = stretch.system.lang, stretch.tokens[place]

    def of_word(word: str) -> int:
        number = lang.find_word(word)
        pronunciations = lang.lexicon.pronunciations(number, lang.optional_silence) if number else []
        return min(map(len, pronunciations), default=_UNKNOWN_PHONES)

    return 0 if is_optional(token, lang.language) else sum(map(of_word, token.words))


def _mostly_fit(judge: Judge, pieces: list[Piece], tokens: range) -> bool:
    """By time, since a short word fits almost anywhere."""
    words = (piece for piece in pieces if piece.is_pronounced and piece.unit.token in tokens)
    groups = (list(group) for _, group in itertools.groupby(words, lambda piece: piece.unit.token))
    verdicts = [(judge.score(group) >= 0, sum(piece.length for piece in group)) for group in groups]
    return 2 * sum(length for fits, length in verdicts if fits) > sum(length for _, length in verdicts)
