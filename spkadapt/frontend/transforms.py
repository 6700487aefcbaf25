"""Operations on feature matrices: CMVN, delta features, splicing and affine transforms."""

import numpy as np

from spkadapt.core.arrays import F32, F64, Array
from spkadapt.core.errors import UtteranceError, require


def cmvn_stats(features: Array, weights: Array | None = None) -> F64:
    """Statistics (2 x dim + 1) of frames x dim: sums and then the count, over the sums of squares."""
    stats, frames = np.zeros((2, features.shape[1] + 1)), features.astype(np.float64)
    weights = np.ones(len(frames)) if weights is None else weights
    stats[0, :-1], stats[0, -1], stats[1, :-1] = weights @ frames, weights.sum(), weights @ (frames * frames)
    return stats


def apply_cmvn(features: Array, stats: Array, norm_vars: bool = False, reverse: bool = False) -> F32:
    """Normalise features (frames x dim) by `cmvn_stats` (thesis 2.8), or with `reverse` undo that."""
    dim = features.shape[1]
    fits = stats.shape[1] == dim + 1 and len(stats) > norm_vars
    require(fits, f"the features have dimension {dim}, but the CMVN statistics have {stats.shape[1] - 1}")
    if not (np.abs(stats) < 1e30).all():
        raise UtteranceError("the CMVN statistics hold NaN, infinite or huge values")
    count = stats[0, -1]
    if not count >= 1:
        raise UtteranceError("the CMVN statistics hold no frames")
    mean = stats[0, :-1].astype(np.float64) / count
    deviation = np.sqrt(np.maximum(stats[1, :-1] / count - mean**2, 1e-20)) if norm_vars else np.ones(dim)
    mean, deviation = mean.astype(np.float32), deviation.astype(np.float32)
    result = features * deviation + mean if reverse else (features - mean) / deviation
    return result.astype(np.float32, copy=False)


def splice(features: Array, left: int, right: int) -> F32:
    """Join each frame to its neighbours: frames x (left + 1 + right) dim. The end frames repeat."""
    count = len(features)
    width = (left + right + 1) * features.shape[1]
    if not features.size:
        return np.zeros((count, width), np.float32)
    padded = features.astype(np.float32, copy=False).take(np.arange(-left, count + right), 0, mode="clip")
    return np.ndarray((count, width), np.float32, padded, strides=padded.strides).copy()


def delta_filters(order: int, window: int) -> F64:
    """The filters over time of the statics and each derivative, as rows of equal length."""
    slope = np.arange(-window, window + 1) / (np.arange(-window, window + 1) ** 2).sum()
    filters = [np.ones(1)]
    for _ in range(order):
        filters.append(np.convolve(filters[-1], slope))
    return np.array([np.pad(taps, (order - level) * window) for level, taps in enumerate(filters)])


def add_deltas(features: Array, order: int = 2, window: int = 2) -> F32:
    """Append derivatives: frames x dim becomes frames x (order + 1) dim."""
    (count, dim), filters = features.shape, delta_filters(order, window).astype(np.float32)
    windows = splice(features, order * window, order * window).reshape(count, filters.shape[1], dim)
    return (filters @ windows).reshape(count, len(filters) * dim)


def add_deltas_of_original(both: Array, order: int = 2, window: int = 2) -> F32:
    """Of processed and original statics side by side, keep the first and differentiate the second."""
    require(both.shape[1] % 2 == 0, "processed and original features side by side have an even dimension")
    processed, original = np.hsplit(both, 2)
    features = add_deltas(original, order, window)
    features[:, : processed.shape[1]] = processed
    return features


def apply_transform(features: Array, matrix: Array) -> F32:
    """Transform frames x dim by a matrix of dim columns, or of dim + 1 whose last is the offset."""
    dim, columns = features.shape[1], matrix.shape[1]
    fits = columns in (dim, dim + 1)
    require(fits, f"the features have dimension {dim}, but the transform has {columns} columns")
    matrix = matrix.astype(np.float32, copy=False)
    result = features.astype(np.float32, copy=False) @ np.ascontiguousarray(matrix[:, :dim].T)
    if columns > dim:
        result += matrix[:, dim]
    return result


def compose_transforms(outer: Array, inner: Array) -> Array:
    """The affine transform that applies `inner` and then `outer`; both have an offset column."""
    composed = outer[:, :-1].astype(np.float64) @ inner
    composed[:, -1] += outer[:, -1]
    return composed.astype(np.float32)
