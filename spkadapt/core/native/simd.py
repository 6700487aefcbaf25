"""Sixteen float32 lanes as one value, for kernels that Numba would not vectorise by itself.

The operations, such as `simd.load` and `simd.fma`, are those of `intrinsics.py`. They need Numba, so
they are fetched only when a kernel is compiled.
"""

import math
from typing import Any

import numpy as np

LANES = 16


def padded(size: int) -> int:
    """The next whole number of vectors, in elements."""
    return -(-size // LANES) * LANES


def aligned_zeros(*shape: int) -> np.ndarray:
    """Float32 zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    spare = np.zeros(size + LANES, np.float32)
    start = -spare.ctypes.data % 64 // 4
    return spare[start : start + size].reshape(shape)


def __getattr__(name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(name)
    from spkadapt.core.native import intrinsics

    return getattr(intrinsics, name)
