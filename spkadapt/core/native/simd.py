"""Sixteen float32 lanes as one value, for kernels that Numba would not vectorise by itself.

The operations here are the NumPy forms, which run under NUMBA_DISABLE_JIT=1; `intrinsics.py` has the
compiled forms. Offsets count elements from the start of a C-contiguous float32 array of any shape.
"""

# ruff: noqa: E731
import math
from typing import Any

import numpy as np

from spkadapt.core.parallel import PerThread

LANES = 16
# The products of two vectors of `pair`s that are no longer than this cannot overflow.
PAIRED_LENGTH = 32000.0
_scratch = PerThread(lambda: [np.zeros(0, np.float32)])


def padded(size: int) -> int:
    """The next whole number of vectors, in elements."""
    return -(-size // LANES) * LANES


def aligned_zeros(*shape: int) -> np.ndarray:
    """Float32 zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    spare = np.zeros(size + LANES, np.float32)
    start = -spare.ctypes.data % 64 // 4
    return spare[start : start + size].reshape(shape)


def scratch(*shape: int) -> np.ndarray:
    """Like `aligned_zeros`, but with any contents, and only until this thread calls it again."""
    size, holder = math.prod(shape), _scratch.get()
    if len(holder[0]) < size:
        holder[0] = aligned_zeros(size)
    return holder[0][:size].reshape(shape)


def gather(array: Any, offset: Any, stride: Any, count: Any) -> Any:
    """`count` elements that lie `stride` apart; the last fills the remaining lanes."""
    return np.asarray(array).reshape(-1)[offset + stride * np.minimum(np.arange(LANES), count - 1)]


def store(array: Any, offset: Any, lanes: Any) -> None:
    """Write sixteen consecutive elements."""
    np.asarray(array).reshape(-1)[offset + np.arange(LANES)] = lanes


def transpose(source: Any, offset: Any, stride: Any, count: Any, target: Any, start: Any, step: Any) -> None:
    """Sixteen `gather`s from consecutive offsets, stored `step` apart, but by shuffling whole vectors."""
    for k in range(LANES):
        store(target, start + k * step, gather(source, offset + k, stride, count))


def subtract_multiple(target: Any, start: Any, factor: Any, source: Any, offset: Any) -> None:
    """Take `factor` times sixteen elements from sixteen others. It is for rows of float64."""
    target[start : start + LANES] -= factor * source[offset : offset + LANES]


def add_to_doubles(target: Any, start: Any, lanes: Any, count: Any) -> None:
    """Add lanes of `to_doubles`, or only the first `count`, to consecutive elements of float64."""
    np.asarray(target).reshape(-1)[start : start + min(count, LANES)] += lanes[:count]


def pair(first: Any, second: Any) -> Any:
    """Two vectors, rounded to 16-bit integers, in the bits of one. It may only be moved or multiplied."""
    return np.rint(np.column_stack([first, second])).astype(np.int16).view(np.float32).ravel()


def add_pair_products(sums: Any, a: Any, b: Any) -> Any:
    """Add the two products of each lane of two `pair`s to `sums`, whose bits are 32-bit integers."""
    products = np.multiply(a.view(np.int16), b.view(np.int16), dtype=np.int32)
    return (sums.view(np.int32) + products[::2] + products[1::2]).view(np.float32)


def from_integers(sums: Any) -> Any:
    """The values of what `add_pair_products` gives."""
    return sums.view(np.int32).astype(np.float32)


# Numba tells operations apart by identity, so none can be NumPy's function itself.
load = lambda array, offset: gather(array, offset, 1, LANES)
load_spread = lambda array, offset: gather(array, offset, 0, LANES)  # One element in every lane.
spread = lambda value: np.full(LANES, value, np.float32)
add = lambda a, b: a + b
subtract = lambda a, b: a - b
multiply = lambda a, b: a * b
divide = lambda a, b: a / b
fma = lambda a, b, c: a * b + c
maximum = lambda a, b: np.where(a > b, a, b)
minimum = lambda a, b: np.where(a < b, a, b)
where_negative = lambda test, a, b: np.where(test < 0, a, b)
exp = lambda a: np.exp(a)  # Compiled, for -87 < a < 88 only; relative error 3e-6.
log = lambda a: np.log(a)  # Compiled, for normal positive numbers only.
to_doubles = lambda a: a.astype(np.float64)  # Those can be added and multiplied.
sqrt = lambda a: np.sqrt(a)
total = lambda a: a.sum()
largest = lambda a: a.max()
positive = lambda a: int((a > 0) @ (1 << np.arange(LANES)))  # A bit for each lane.
lowest_bit = lambda bits: int(bits & -bits).bit_length() - 1
prefetch = lambda array, offset: None  # Starts to bring an element's cache line in. Any offset is harmless.
assume = lambda fact: None  # Lets the compiler rely on something, such as the width of a table.
is_wide = lambda: True  # Whether one register holds a whole vector.
