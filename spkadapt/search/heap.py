"""A binary heap for kernels. A row is a key, a second key for ties, and a value. The least is first."""

from typing import Any

from spkadapt.core.arrays import F64
from spkadapt.core.native.jit import helper


@helper
def _precedes(heap: F64, one: int, other: int) -> bool:
    return heap[one, 0] < heap[other, 0] or (heap[one, 0] == heap[other, 0] and heap[one, 1] < heap[other, 1])


@helper
def _exchange(heap: F64, one: int, other: int) -> None:
    for column in range(3):
        heap[one, column], heap[other, column] = heap[other, column], heap[one, column]


@helper
def push(heap: F64, size: int, key: Any, tie: Any, value: Any) -> int:
    """Add a row to a binary heap, and return the new size."""
    place, heap[size, 0], heap[size, 1], heap[size, 2] = size, key, tie, value
    while place and _precedes(heap, place, (place - 1) // 2):
        _exchange(heap, place, (place - 1) // 2)
        place = (place - 1) // 2
    return size + 1


@helper
def pop(heap: F64, size: int) -> int:
    """Move the least row to just after the heap, whose new size is returned."""
    _exchange(heap, 0, size - 1)
    place, child = 0, 1
    while child < size - 1:
        child += child + 2 < size and _precedes(heap, child + 1, child)
        if not _precedes(heap, child, place):
            break
        _exchange(heap, place, child)
        place, child = child, 2 * child + 1
    return size - 1
