"""Kernels as plain Python, for a debugger. Indices are checked."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from spkadapt.core.native.signature import Runner, Signature


class _KernelArray(np.ndarray):
    """Integers widen to 64 bits when read and wrap when written, as Numba's do and NumPy's do not."""

    def __getitem__(self, index: Any) -> Any:
        value = super().__getitem__(index)
        return np.int64(value) if isinstance(value, np.integer) else value

    def __setitem__(self, index: Any, value: Any) -> None:
        super().__setitem__(index, np.asarray(value).astype(self.dtype))

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))


def interpreted(function: Callable[..., Any], signature: Signature) -> Runner:
    """The kernel's own Python, on numbers and arrays whose arithmetic is that of compiled code."""

    def run(members: list[Any]) -> Any:
        members = [one.view(_KernelArray) if np.ndim(one) else np.array(one)[()] for one in members]
        with np.errstate(all="ignore"):
            return function(*signature.arguments(function, members))

    return run
