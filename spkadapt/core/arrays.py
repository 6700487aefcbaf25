"""Array types, and checks on the index arrays that kernels trust."""

import numpy as np
from numpy.typing import NDArray

from spkadapt.core.errors import InputError, require
from spkadapt.core.native.jit import helper

F32 = NDArray[np.float32]
F64 = NDArray[np.float64]
I32 = NDArray[np.int32]
I64 = NDArray[np.int64]
U8 = NDArray[np.uint8]
Mask = NDArray[np.bool_]
Array = np.ndarray


def check_indices(indices: Array, limit: int, what: str, first: int = 0) -> None:
    """Require integers in [first, limit)."""
    require(indices.dtype.kind in "iu", f"{what} must be integers")
    if indices.size:
        check_range(int(indices.min()), int(indices.max()), limit, what, first)


def check_range(low: int, high: int, limit: int, what: str, first: int = 0) -> None:
    """Require that `low` and `high`, the extremes of some indices, lie in [first, limit)."""
    if low < first or high >= limit:
        stray = low if low < first else high
        raise InputError(f"{what} {stray} is outside the valid range {first} to {limit - 1}")


def check_offsets(offsets: Array, total: int, what: str) -> None:
    """Require the row offsets of a compressed sparse layout over `total` items."""
    valid = offsets.ndim == 1 and offsets.dtype.kind in "iu" and offsets.size > 0
    valid = valid and offsets[0] == 0 and offsets[-1] == total and bool((offsets[1:] >= offsets[:-1]).all())
    require(valid, f"the offsets of {what} are inconsistent")


def check_finite(values: Array, what: str) -> None:
    """Require that no value is NaN or infinite."""
    require(np.isfinite(values).all(), f"{what} must be finite, but NaN or infinity was found")


def check_bounded(values: Array, largest: float, what: str) -> None:
    """For values that will be multiplied or summed, which must not overflow either."""
    require((np.abs(values) < largest).all(), f"{what} must be finite, but NaN or a huge value was found")


def offsets_of(sizes: Array | list[int]) -> I64:
    """Where each of consecutive runs of these sizes starts, and where the last ends."""
    offsets = np.zeros(len(sizes) + 1, np.int64)
    np.add.accumulate(sizes, dtype=np.int64, out=offsets[1:])
    return offsets


def rows_of(offsets: Array) -> I32:
    """The row of each item of a compressed sparse layout."""
    return np.repeat(np.arange(len(offsets) - 1, dtype=np.int32), np.diff(offsets))


def spans(starts: Array, sizes: Array) -> I64:
    """The ranges starts[i] .. starts[i] + sizes[i], joined."""
    offsets = offsets_of(sizes)
    return np.repeat(starts - offsets[:-1], sizes) + np.arange(offsets[-1])


@helper
def first_at_least(ascending: Array, value: int) -> int:
    """A binary search, for kernels."""
    low, high = 0, len(ascending)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if ascending[middle] < value else (low, middle)
    return low


def sum_by(groups: Array, values: Array, count: int) -> F64:
    """Sum the rows of `values` into `count` groups."""
    if values.ndim == 1:
        return np.bincount(groups, values, count).astype(np.float64)
    sums = np.zeros((count, *values.shape[1:]))
    if len(groups):
        order = np.argsort(groups, kind="stable")
        present, starts = np.unique(groups[order], return_index=True)
        sums[present] = np.add.reduceat(values[order], starts, dtype=np.float64)
    return sums


def softmax(scores: Array) -> Array:
    """Normalised exponentials along the last axis."""
    shifted = np.exp(scores - scores.max(axis=-1, keepdims=True))
    return shifted / shifted.sum(axis=-1, keepdims=True)


def leading_axes(symmetric: Array, count: int) -> Array:
    """The `count` leading eigenvectors as columns, each signed so that its largest element is positive."""
    axes = np.linalg.eigh(symmetric)[1][:, ::-1][:, :count]
    return axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(axes.shape[1])])
