"""Compiling kernels with Numba: to an object file, or in its usual way."""

import contextlib
import copy
import functools
from collections import namedtuple
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.extending import register_jitable

from spkadapt.core.native import intrinsics
from spkadapt.core.native.machine_code import ObjectCode, target_machine
from spkadapt.core.native.signature import Runner, Signature

# Sums may be reordered so that they vectorise, but infinities keep their meaning.
_ARITHMETIC = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz", "arcp"}}
_NUMBERS = {int: types.int64, bool: types.int64, float: types.float64}


class _RawLibrary(JITCodeLibrary):
    """LLVM's text only. Numba would optimise and assemble a helper again for each level of its callers."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Lowering(Compiler):
    def __init__(self, typing: Any, target: Any, _library: Any, *rest: Any) -> None:
        codegen = copy.copy(target.codegen())
        codegen.set_env = lambda *_: None  # It would write into machine code, and there is none.
        super().__init__(typing, target, _RawLibrary(codegen, "kernel"), *rest)


_BARE = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "pipeline_class": _Lowering}


def plain_numba(function: Callable[..., Any], helpers: list[Any], signature: Signature, key: str) -> Runner:
    """The kernel through Numba's public interface and Numba's cache, which is slower to start."""
    intrinsics.register()
    for part in helpers:
        _make_callable(part, bare=False)
    # Numba names its files after the function, and would not notice a change to a helper or a constant.
    function.__qualname__ = f"{function.__name__}_{key}"
    dispatcher = numba.njit(nogil=True, **_ARITHMETIC)(function)
    with contextlib.suppress(RuntimeError):  # No folder can be written to.
        dispatcher = numba.njit(cache=True, nogil=True, **_ARITHMETIC)(function)
    return lambda members: dispatcher(*signature.arguments(function, members))


def object_code(function: Callable[..., Any], helpers: list[Any], signature: Signature) -> ObjectCode:
    """The kernel with its helpers inlined, as an object file that needs nothing of Numba's."""
    intrinsics.register()
    for part in (function, *helpers):
        _make_callable(part, bare=True)
    dispatcher = _compiled_entry(function, signature)
    ((arguments, compiled),) = dispatcher.overloads.items()
    module, entry = llvm.parse_assembly(dispatcher.inspect_llvm(arguments)), compiled.fndesc.mangled_name
    for defined in module.functions:
        if not defined.is_declaration and defined.name != entry:
            defined.linkage = "internal"
    machine = target_machine()
    for level in (1, 3):  # The first only inlines and simplifies, after which more can be proved.
        builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=level))
        builder.getModulePassManager().run(module, builder)
    extern = [value.name for value in (*module.functions, *module.global_variables) if value.is_declaration]
    imports = [name for name in extern if not name.startswith("llvm.")]
    return ObjectCode(machine.emit_object(module), entry, imports)


@functools.cache
def load_runtime() -> None:
    """For code that calls into Numba after all, as it does where Intel's SVML is installed."""
    numba.njit(lambda: np.zeros(1))()


@functools.cache
def _make_callable(function: Callable[..., Any], bare: bool) -> None:
    # Without Numba's runtime (NRT), no references are counted and an allocation does not compile.
    register_jitable(forceinline=True, **({"_nrt": False, **_BARE} if bare else {}), **_ARITHMETIC)(function)


def _compiled_entry(function: Callable[..., Any], signature: Signature) -> Any:
    """Takes pointers to the arguments and to the results. An array is its address and then its shape."""
    fields: list[Any] = []
    members = []
    for kind, rank in zip(signature.kinds, signature.ranks):
        field = f"cells[{len(fields)}]"
        if rank:
            members.append(f"carray({field}, cells[{len(fields) + 1}])")
            fields += types.CPointer(numba.from_dtype(np.dtype(kind))), types.UniTuple(types.int64, rank)
        else:
            members.append(f"{field} != 0" if kind is bool else field)
            fields.append(_NUMBERS[kind])
    scope = {"function": function, "carray": numba.carray, "__name__": __name__}
    arguments = []
    for number, names in enumerate(signature.groups):
        listed = ", ".join(members.pop(0) for _ in range(len(names) or 1))
        scope[f"Group{number}"] = namedtuple("Group", names)
        arguments.append(f"Group{number}({listed})" if names else listed)
    call, results = f"function({', '.join(arguments)})", [_NUMBERS[kind] for kind in signature.results]
    # Numba cannot loop over a tuple of mixed types to build another, so the call is written out.
    statement = f"answer[0] = {call}" if results else call
    source = f"def entry(packed, answer):\n    cells = packed[0]\n    {statement}"
    exec(source, scope)
    answer = types.Tuple(results) if len(results) > 1 else results[0] if results else types.int64
    c_signature = types.void(types.CPointer(types.Tuple(fields)), types.CPointer(answer))
    return numba.njit(c_signature, **_BARE, **_ARITHMETIC)(scope["entry"])
