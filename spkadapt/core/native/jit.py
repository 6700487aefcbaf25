"""Kernels: the hot loops, which Numba compiles once and every later process only links.

A kernel runs without the GIL and without bounds checks. It allocates nothing, raises nothing and
returns only numbers, so its machine code needs nothing of Numba's, whose start-up takes half a second.
The caller passes the arrays for results and for scratch space. With NUMBA_DISABLE_JIT=1 it runs as Python.
"""

import functools
import inspect
import os
import threading
import typing
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from spkadapt.core.native.signature import NUMBERS, Runner, Signature

Function = TypeVar("Function", bound=Callable[..., Any])
_preparing = threading.Lock()


def helper(function: Function) -> Function:
    """Mark a function that only kernels call. It is inlined in them."""
    function.is_helper = True  # type: ignore[attr-defined]
    return function


def kernel(function: Function) -> Function:
    """Compile a function at its first call, unless the cache has it.

    Arguments are converted to their annotated types. A NamedTuple may group arrays and numbers. An array
    that is not writable, contiguous, aligned and of its annotated type is copied, and it is a TypeError
    if the kernel then changes the copy.
    """
    declared = inspect.signature(function)
    groups, names = [], []
    kinds: list[Any] = []
    for name, parameter in declared.parameters.items():
        if parameter.kind > parameter.POSITIONAL_OR_KEYWORD:
            raise TypeError(f"the kernel {function.__name__} cannot have a * or keyword-only parameter")
        annotation = parameter.annotation
        groups.append(fields := getattr(annotation, "_fields", ()))
        names += [f"{name}.{field}" for field in fields] or [name]
        kinds += map(_kind, annotation.__annotations__.values() if fields else [annotation])
    dtypes, has_groups = [None if kind in NUMBERS else np.dtype(kind) for kind in kinds], any(groups)
    returned = declared.return_annotation
    results = typing.get_args(returned) or ((returned,) if returned else ())
    runners: dict[tuple[int, ...], Runner] = {}

    def signature_for(ranks: tuple[int, ...]) -> Signature:
        return Signature(tuple(groups), tuple(kinds), ranks, results)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if keywords or len(arguments) != len(groups):
            bound = declared.bind(*arguments, **keywords)
            bound.apply_defaults()
            arguments = bound.args
        values, ranks, copies = [], [], []
        if has_groups:
            arguments = tuple(
                one for value, fields in zip(arguments, groups) for one in (value if fields else (value,))
            )
        for kind, dtype, member in zip(kinds, dtypes, arguments, strict=True):
            if dtype is None:
                values.append(kind(member))
                ranks.append(0)
                continue
            if not (
                type(member) is np.ndarray and member.dtype is dtype and member.flags.carray and member.ndim
            ):
                array: Any = np.ascontiguousarray(member, kind)
                same = isinstance(member, np.ndarray) and (
                    array is member or np.may_share_memory(array, member)
                )
                if not (same and array.flags.behaved):
                    copies.append((names[len(values)], array, array := array.copy()))
                member = array
            values.append(member)
            ranks.append(member.ndim)
        if (key := tuple(ranks)) not in runners:
            with _preparing:
                if key not in runners:
                    runners[key] = _runner(function, signature_for(key))
        answer = runners[key](values)
        for name, before, array in copies:
            if before.tobytes() != array.tobytes():
                needed = f"a writable, contiguous and aligned array of {array.dtype}"
                raise TypeError(f"the kernel {function.__name__} writes to '{name}', which must be {needed}")
        if len(results) > 1:
            return tuple(result(value) for result, value in zip(results, answer))
        return results[0](answer) if results else None

    call.signature_for, call.runners = signature_for, runners  # type: ignore[attr-defined]
    return cast(Function, call)


def _kind(annotation: Any) -> Any:
    """int, float or bool for a number, and the type of the elements for an array."""
    if annotation in NUMBERS:
        return annotation
    element = typing.get_args(annotation)[-1]
    return (typing.get_args(element) or (element,))[-1]


def _runner(function: Callable[..., Any], signature: Signature) -> Runner:
    if os.environ.get("NUMBA_DISABLE_JIT", "") not in ("", "0"):
        from spkadapt.core.native.interpreter import interpreted

        return interpreted(function, signature)
    from spkadapt.core.native.cache import compiled

    return compiled(function, signature)
