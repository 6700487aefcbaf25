"""Compilation of the hot loops."""

import functools
import inspect
import typing
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise, but infinities keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz", "arcp"}}
_WITHOUT_WRAPPERS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def helper(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, numba.njit(forceinline=True, **_OPTIONS, **_WITHOUT_WRAPPERS)(function))


def kernel(function: Function) -> Function:
    """Compile a function once for all processes, without the GIL and without bounds checks.

    Arguments are converted to their annotated types, so there is only ever one signature. That also
    makes a shared cache safe: Numba can mix up the signatures of processes that compile together.
    An array that the kernel writes to must already have its annotated type.
    """
    try:
        compiled = numba.njit(cache=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    except RuntimeError:  # Neither the installation nor the user's cache directory is writable.
        compiled = numba.njit(**_OPTIONS)(function)
    converters = [_converter(p.annotation) for p in inspect.signature(function).parameters.values()]

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        converted = [convert(value) for convert, value in zip(converters, arguments, strict=True)]
        try:
            return compiled(*converted)
        except OSError:  # The cache could not be saved (a full disk); the code is compiled all the same.
            return compiled(*converted)

    return cast(Function, call)


def _converter(annotation: Any) -> Callable[[Any], Any]:
    if annotation in (int, float, bool):
        return cast(Callable[[Any], Any], annotation)
    parameters = typing.get_args(annotation)
    if not parameters:
        return lambda value: value
    dtype = (typing.get_args(parameters[-1]) or parameters)[-1]

    def convert(value: Any) -> np.ndarray:
        array = np.ascontiguousarray(value, dtype)
        return array if array.flags.writeable and array.flags.aligned else array.copy()

    return convert
