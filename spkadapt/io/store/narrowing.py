"""Arrays in 16 bits, for compact files. A reader gets them back in their first type."""

import math
from typing import Any

import numpy as np

from spkadapt.core.arrays import Array
from spkadapt.core.errors import require

NARROW_TYPES = {"<f2": ("<f4",), "<u2": ("<i4", "<i8")}
_LEAST_SIZE = 4096  # Smaller arrays, such as transforms, are not worth any loss.
_TOP_EXPONENT = 15


def narrowed(array: Array) -> tuple[Array, dict[str, Any]]:
    """The array to store, and what `widened` needs. One that does not fit 16 bits stays as it is.

    Integers are exact. Reals keep 11 bits, down to 2**-28 of the largest.
    """
    kind = array.dtype.str
    if array.size < _LEAST_SIZE:
        return array, {}
    if kind in NARROW_TYPES["<u2"] and 0 <= array.min() <= array.max() < 1 << 16:
        return array.astype("<u2"), {"as": kind}
    if kind in NARROW_TYPES["<f2"] and np.isfinite(array).all():
        exponent = math.frexp(np.abs(array).max())[1] - _TOP_EXPONENT
        halves = np.ldexp(array, -exponent).astype("<f2")
        if halves.all() or not (array > 0).all():  # What is all positive, as variances are, must stay so.
            return halves, {"as": kind, "exponent": exponent}
    return array, {}


def widened(array: Array, description: dict[str, Any]) -> Array:
    """The inverse of `narrowed`."""
    kind, exponent = description["as"], description.get("exponent", 0)
    require(kind in NARROW_TYPES[array.dtype.str], "an array has an unknown type")
    if array.dtype.kind != "f":
        return array.astype(kind)
    with np.errstate(all="ignore"):  # Whoever takes the array refuses infinities.
        values = np.ldexp(np.arange(1 << 16, dtype="<u2").view("<f2").astype(kind), exponent)
    return values[array.view("<u2")]  # Several times as fast as converting each.
