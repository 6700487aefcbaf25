"""The processor that kernels are compiled for, and linking their object code into the process."""

import ctypes
import functools
import os
import struct
from typing import Any, NamedTuple

import llvmlite.binding as llvm

from spkadapt.core.native.signature import NUMBERS, Runner, Signature

# Numba's calling convention: places for a value and an exception, then the arguments. It returns a status.
_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)
_RETURNED = 0, -2  # With a value, and with None.
_engines: list[Any] = []  # Each owns the memory of a kernel's code.


class ObjectCode(NamedTuple):
    """An object file, the name of its entry, and the functions that it expects of the process."""

    data: bytes
    entry: str
    imports: list[str]

    def is_linkable(self) -> bool:
        """Whether the process has those functions without Numba's runtime."""
        return all(hasattr(ctypes.pythonapi, name) for name in self.imports)


@functools.cache
def processor() -> tuple[str, str]:
    """The name and features of the processor to compile for. Numba's variables can name a lesser one."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    if name := os.environ.get("NUMBA_CPU_NAME"):
        return name, os.environ.get("NUMBA_CPU_FEATURES", "")
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # On some systems LLVM knows the features only from the name.
        return llvm.get_host_cpu_name(), ""


def target_machine() -> Any:
    """LLVM's code generator for `processor`."""
    name, features = processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(name, features, opt=3, reloc="static", jit=True)


def link(code: ObjectCode, signature: Signature) -> Runner:
    """Load the code. Its entry takes the members packed, an array as its address and then its shape."""
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code.data))
    engine.finalize_object()
    _engines.append(engine)
    entry, unused = _ENTRY(engine.get_function_address(code.entry)), (ctypes.c_int64 * 2)()
    layout = (f"P{rank}q" if rank else NUMBERS[kind] for kind, rank in zip(signature.kinds, signature.ranks))
    packing = struct.Struct("".join(layout))
    results = struct.Struct("".join(NUMBERS[kind] for kind in signature.results) or "q")

    def run(members: list[Any]) -> Any:
        cells, answer = [], (ctypes.c_char * results.size)()
        for member, rank in zip(members, signature.ranks):
            if rank:  # Three times as fast as `member.ctypes`.
                cells.append(ctypes.addressof(ctypes.c_char.from_buffer(member) if member.size else unused))
            cells += member.shape if rank else (member,)
        if entry(unused, unused, packing.pack(*cells), answer) not in _RETURNED:
            raise RuntimeError("a kernel raised an exception; run with NUMBA_DISABLE_JIT=1 to see it")
        return results.unpack(answer) if len(signature.results) > 1 else results.unpack(answer)[0]

    return run
