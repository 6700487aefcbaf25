"""Kernels: the hot loops, which Numba compiles once and every later process only links.

A kernel runs without the GIL and without bounds checks. It allocates nothing, raises nothing and
returns only numbers, so its machine code needs nothing of Numba's, whose start-up takes half a second.
The caller passes the arrays for results and for scratch space.
"""

import ctypes
import functools
import inspect
import struct
import threading
import typing
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

_CODES = {int: "q", bool: "q", float: "d"}
_preparing = threading.Lock()


def helper(function: Function) -> Function:
    """Mark a function that only kernels call. It is inlined in them."""
    function.is_helper = True  # type: ignore[attr-defined]
    return function


def kernel(function: Function) -> Function:
    """Compile a function at its first call, unless the cache has it.

    Arguments are converted to their annotated types. An array that the kernel writes to must already
    have its annotated type, and be contiguous. A NamedTuple may group arrays and numbers.
    """
    annotations = [parameter.annotation for parameter in inspect.signature(function).parameters.values()]
    groups = tuple(getattr(annotation, "_fields", ()) for annotation in annotations)
    kinds = [
        _kind(member)
        for annotation, fields in zip(annotations, groups)
        for member in (annotation.__annotations__.values() if fields else [annotation])
    ]
    returned = function.__annotations__["return"]
    results = typing.get_args(returned) or ((returned,) if returned else ())
    result_cells = struct.Struct("".join(_CODES[result] for result in results))
    prepared: dict[tuple[int, ...], tuple[Callable[..., None], struct.Struct]] = {}

    def prepare(ranks: tuple[int, ...]) -> None:
        from spkadapt.core.native.machine_code import Signature, entry_point

        layout = "".join(f"P{rank}q" if rank else _CODES[kind] for kind, rank in zip(kinds, ranks))
        with _preparing:
            if ranks not in prepared:
                entry = entry_point(function, Signature(groups, tuple(kinds), ranks, results))
                prepared[ranks] = entry, struct.Struct(layout)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        cells: list[Any] = []
        ranks, alive = [], []
        members = [
            member
            for given, fields in zip(arguments, groups, strict=True)
            for member in (given if fields else (given,))
        ]
        for kind, value in zip(kinds, members, strict=True):
            if kind in _CODES:
                cells.append(kind(value))
                ranks.append(0)
                continue
            array: Any = np.ascontiguousarray(value, kind)
            flags = array.flags
            alive.append(array := array if flags.aligned else array.copy())
            quick = flags.writeable and array.size  # Three times as fast as `array.ctypes`.
            cells.append(ctypes.addressof(ctypes.c_char.from_buffer(array)) if quick else array.ctypes.data)
            cells += array.shape
            ranks.append(array.ndim)
        if (key := tuple(ranks)) not in prepared:
            prepare(key)
        entry, argument_cells = prepared[key]
        answer = (ctypes.c_int64 * len(results))()
        entry(argument_cells.pack(*cells), answer)
        values = tuple(result(value) for result, value in zip(results, result_cells.unpack(answer)))
        return values if len(values) > 1 else values[0] if values else None

    return cast(Function, call)


def _kind(annotation: Any) -> Any:
    """int, float or bool for a number, and the type of the elements for an array."""
    if annotation in _CODES:
        return annotation
    element = typing.get_args(annotation)[-1]
    return (typing.get_args(element) or (element,))[-1]
