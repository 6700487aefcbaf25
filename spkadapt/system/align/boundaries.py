"""Boundary refinement: from the frames of a Viterbi path to the times at which the signal changes.

A model sees each frame with its context, and so blurs edges. Three steps sharpen them, and none is trained:

1. Each boundary becomes its posterior mean over all the paths through the same states.
2. Between two phones, it is drawn to where the spectrum moves fastest from the one's mean to the other's.
3. Beside a pause, it moves in to where the sound rises out of that pause's background.
"""

import numpy as np

from spkadapt.core.arrays import F32, F64, I64, Array, Mask
from spkadapt.frontend.mel import mel_features
from spkadapt.frontend.options import FbankOptions
from spkadapt.system.align.script_graph import PAUSE
from spkadapt.system.align.stretches import Piece, Stretch

_REACH_SECONDS = 0.2  # Of the paths from the best.
_BANDS, _GROUPS = 20, 4
_DEVIATION_SECONDS = 0.015  # Of the model's boundaries from the true ones.
_PHONE_SECONDS, _CHANGE_SECONDS = 0.04, 0.02  # On each side: of the phones' means, and of a change.
_SHARPNESS, _LEAST_CHANGE = 3.0, 0.5  # A place weighs as this power of its change, plus so many dB.
_MOST_SHIFT = 0.45  # Of a phone, which so keeps a length of its own.
_BACKGROUND_SECONDS, _SHORTEST_SECONDS = 0.5, 0.015
# In dB. Sound starts this far above the background, and below the loudest speech or else its phone's peak.
_ABOVE_PAUSE, _BELOW_SPEECH, _BELOW_PHONE = 3.0, 28.0, 15.0


def refined_bounds(stretch: Stretch, pieces: list[Piece]) -> list[F64]:
    """The `bounds` of each of some consecutive pieces, as fractions of rows."""
    sizes = [len(piece.bounds) - 1 for piece in pieces]
    is_pause = np.repeat([piece.unit.token == PAUSE for piece in pieces], sizes)
    bounds = _expected_bounds(stretch, pieces)
    if (levels := _band_levels(stretch)) is not None:
        at_changes = _at_changes(stretch, levels, bounds)
        beside_pause = np.append(is_pause, False) | np.append(False, is_pause)
        bounds = _beside_pauses(stretch, levels, np.where(beside_pause, bounds, at_changes), is_pause)
    ends = np.cumsum(sizes)
    return [bounds[end - size : end + 1] for size, end in zip(sizes, ends)]


def _expected_bounds(stretch: Stretch, pieces: list[Piece]) -> F64:
    """A pause counts as one state, as good as the best of silence's, and so does garbage."""
    system, table, likelihoods = stretch.system, stretch.transitions.table, stretch.likelihoods
    garbage = stretch.best - system.settings.thresholds.text_tolerance
    starts, columns = list[int](), list[F32]()
    for piece in pieces:
        if piece.is_pronounced and piece.ids is not None:
            is_new = np.diff(table.triple[piece.ids], prepend=-1) != 0
            is_new[piece.bounds[:-1] - piece.start] = True
            starts += (piece.start + np.flatnonzero(is_new)).tolist()
            columns += [likelihoods[:, pdf] for pdf in table.pdf[piece.ids[is_new]]]
        elif piece.length:
            starts.append(piece.start)
            columns.append(stretch.silence if piece.unit.token == PAUSE else garbage)
    edges, reach = np.array([*starts, pieces[-1].end]), stretch.activity.count(_REACH_SECONDS)
    expected = expected_edges(columns, edges, system.alignment.acoustic_scale, reach)
    bounds = np.concatenate([*(piece.bounds[:-1] for piece in pieces), edges[-1:]])
    return expected[edges.searchsorted(bounds)]


def expected_edges(columns: list[F32], edges: I64, scale: float, reach: int) -> F64:
    """The posterior means of where a chain of states starts, changes and ends, by forward-backward.

    `columns` has each state's log-likelihoods of all rows. The inner `edges` move by at most `reach` rows.
    """
    lows, highs = np.maximum(edges - reach, edges[0]), np.minimum(edges + reach, edges[-1]) + 1
    highs[0], lows[-1] = edges[0] + 1, edges[-1]
    spans = list(zip(lows.tolist(), highs.tolist()))
    # A state from row a to row b scores sums[b] - sums[a], so a running sum over a covers all its paths.
    sums, forward = list[F64](), [np.zeros(1)]
    for column, (first, _), (low, high) in zip(columns, spans, spans[1:]):
        sums.append(np.zeros(high - first))
        np.cumsum(column[first : high - 1] * scale, dtype=np.float64, out=sums[-1][1:])
        entries = np.full(high - first + 1, -np.inf)
        entries[1 : len(forward[-1]) + 1] = forward[-1] - sums[-1][: len(forward[-1])]
        forward.append((np.logaddexp.accumulate(entries[:-1]) + sums[-1])[low - first :])
    expected, backward = edges.astype(np.float64), np.zeros(1)
    for state in range(len(columns) - 1, 0, -1):
        (first, last), (low, high) = spans[state : state + 2]
        exits = np.full(high - first + 1, -np.inf)
        exits[low - first : -1] = backward + sums[state][low - first :]
        backward = (np.logaddexp.accumulate(exits[:0:-1])[::-1] - sums[state])[: last - first]
        expected[state] = first + np.exp(forward[state] + backward - forward[-1][0]) @ np.arange(last - first)
    return expected


def _band_levels(stretch: Stretch) -> F32 | None:
    """In dB (rows x bands). Stored features have no spectra, and those of very short frames too few bins."""
    spectra, options = [segment.spectra for segment in stretch.segments], stretch.segments[0].options
    if spectra[0].power.shape[1] < 4 * _BANDS:
        return None
    bands = mel_features(spectra, options, FbankOptions(num_mel_bins=_BANDS), 1.0)
    return np.concatenate(bands) * np.float32(10 / np.log(10))


def _at_changes(stretch: Stretch, levels: F32, bounds: F64) -> F64:
    """The mean of each inner boundary's place, under a Gaussian prior and the spectral change there."""
    count, deviation = stretch.activity.count, _DEVIATION_SECONDS / stretch.activity.frame_seconds
    sums = np.vstack([np.zeros(_BANDS), levels.cumsum(axis=0, dtype=np.float64)])

    def mean(starts: Array, ends: Array) -> F64:
        starts, ends = starts.clip(0, len(levels)), ends.clip(0, len(levels))
        return (sums[ends] - sums[starts]) / np.maximum(ends - starts, 1)[..., None]

    inner, lengths = bounds[1:-1], np.diff(bounds)
    middles, rows = (bounds[:-1] + lengths / 2).astype(np.int64), np.rint(inner).astype(np.int64)
    firsts = np.maximum(np.minimum(middles[:-1], rows - 1), rows - count(_PHONE_SECONDS))
    ends = np.minimum(np.maximum(middles[1:] + 1, rows + 1), rows + count(_PHONE_SECONDS))
    direction = mean(rows, ends) - mean(firsts, rows)
    direction /= np.sqrt(np.square(direction).mean(axis=1, keepdims=True)) + 1e-6
    reach, width = count(3 * _DEVIATION_SECONDS), count(_CHANGE_SECONDS)
    places = (rows[:, None] + np.arange(-reach, reach + 1)).clip(1, max(len(levels) - 1, 1))
    changes = mean(places, places + width) - mean(places - width, places)
    along = np.einsum("bpk,bk->bp", changes, direction).clip(0) / _BANDS
    weights = (along + _LEAST_CHANGE) ** _SHARPNESS * np.exp(
        -np.square((places - inner[:, None]) / deviation) / 2
    )
    weights *= (middles[:-1, None] <= places) & (places <= middles[1:, None] + 1)
    shifts = (weights * (places - inner[:, None])).sum(axis=1) / (weights.sum(axis=1) + 1e-30)
    return bounds + np.pad(shifts.clip(-_MOST_SHIFT * lengths[:-1], _MOST_SHIFT * lengths[1:]), 1)


def _beside_pauses(stretch: Stretch, levels: F32, bounds: F64, is_pause: Mask) -> F64:
    """Each phone beside a pause gives it the rows in which no group of bands has risen yet."""
    groups = 10 * np.log10(
        (10 ** (levels.astype(np.float64) / 10)).reshape(len(levels), _GROUPS, -1).sum(axis=2)
    )
    peaks, background = np.quantile(groups, 0.95, axis=0), stretch.activity.count(_BACKGROUND_SECONDS)
    shortest, bounds = _SHORTEST_SECONDS / stretch.activity.frame_seconds, bounds.copy()
    for edge in (np.flatnonzero(np.diff(is_pause)) + 1).tolist():
        first, row, end = np.rint(bounds[edge - 1 : edge + 2]).astype(int)
        before, after = groups[first:row][::-1], groups[row:end]
        pause, phone, inwards = (before, after, 1) if is_pause[edge - 1] else (after, before, -1)
        if not (len(pause) and len(phone)):
            continue
        floor = np.median(pause[:background], axis=0)
        rise = (phone - floor).max(axis=1)
        threshold = max(_ABOVE_PAUSE, min(rise.max() - _BELOW_PHONE, (peaks - floor).max() - _BELOW_SPEECH))
        room = max(abs(bounds[edge + inwards] - bounds[edge]) - shortest, 0)
        bounds[edge] += inwards * min(int((rise > threshold).argmax()), room)
    return bounds
