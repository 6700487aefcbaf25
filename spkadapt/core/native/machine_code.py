"""The disk cache of kernels' machine code, and linking that code into the process."""

import contextlib
import ctypes
import functools
import json
import os
import sys
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding as llvm
import numpy as np

# Numba's calling convention: places for a value and an exception, then the arguments. It returns a status.
_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)
_RETURNED = 0, -2  # With a value, and with None.
Entry = Callable[[bytes, Any], None]
_engines: list[Any] = []  # Each owns the memory of a kernel's code.


class Signature(NamedTuple):
    groups: tuple[tuple[str, ...], ...]  # Of each argument, its fields if it is a NamedTuple.
    kinds: tuple[type, ...]  # Of each plain argument or field; an array's is that of its elements.
    ranks: tuple[int, ...]  # Their dimensions.
    results: tuple[type, ...]


class ObjectCode(NamedTuple):
    """An object file, the name of its entry, and the functions that it expects of the process."""

    data: bytes
    entry: str
    imports: list[str]


def entry_point(function: Callable[..., Any], signature: Signature) -> Entry:
    """A function of the packed arguments and the place for the results."""
    variant = _digest(f"{signature.ranks}{processor()}{sys.implementation.cache_tag}".encode())
    name = f"{function.__module__}.{function.__name__}.{variant}.kernel"
    paths = [folder / name for folder in _folders(Path(function.__code__.co_filename).parent)]
    fingerprint = _digest(_toolchain(), repr(signature).encode(), *map(_describe, reached(function)))
    code = next(filter(None, (_read(path, fingerprint) for path in paths)), None)
    if code is None:
        from spkadapt.core.native.compiler import compile_kernel

        code = compile_kernel(function, signature)
        _write(paths, fingerprint, code)
    return _link(code)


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
    name, features = processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(name, features, opt=3, reloc=relocation, jit=True)


def reached(function: Any) -> Iterator[Any]:
    """A function, and the helpers and constants that it uses, however indirectly."""
    yield function
    names = [name for code in _nested(function.__code__) for name in code.co_names]
    scopes = [function.__globals__]
    modules = (value for name in names if isinstance(value := function.__globals__.get(name), ModuleType))
    scopes += [vars(module) for module in modules if module.__name__.startswith("spkadapt.")]
    used = {name: scope[name] for scope in scopes for name in names if name in scope}
    for value in used.values():
        if isinstance(value, int | float | tuple | np.generic | np.ndarray):
            yield value
        elif not isinstance(value, ModuleType) and hasattr(value, "is_helper"):
            yield from reached(value)


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _describe(value: Any) -> bytes:
    if not callable(value):
        return value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode()
    parts = (
        (code.co_code, code.co_names, [c for c in code.co_consts if not isinstance(c, CodeType | str)])
        for code in _nested(value.__code__)
    )
    return repr(list(parts)).encode()


@functools.cache
def _toolchain() -> bytes:
    sources = (Path(__file__).with_name(f"{name}.py").read_bytes() for name in ("compiler", "intrinsics"))
    return b"".join([llvmlite.__version__.encode(), *sources])


def _digest(*parts: bytes) -> str:
    data = b"\0".join(parts)
    return f"{zlib.crc32(data):08x}{zlib.adler32(data):08x}"


def _folders(source: Path) -> list[Path]:
    """Where the cache may be, best first."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    personal = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [Path(chosen)] if chosen else [source / "__pycache__", Path(personal, "spkadapt")]


def _read(path: Path, fingerprint: str) -> ObjectCode | None:
    """None if the file is missing, out of date or damaged."""
    try:
        stamp, header, data = path.read_bytes().split(b"\n", 2)
    except (OSError, ValueError):
        return None
    valid = stamp.decode(errors="replace") == fingerprint + _digest(header, data)
    return ObjectCode(data, *json.loads(header)) if valid else None


def _write(paths: list[Path], fingerprint: str, code: ObjectCode) -> None:
    """To the first place that takes it. Without one, each process compiles for itself."""
    header = json.dumps([code.entry, code.imports]).encode()
    contents = b"\n".join([(fingerprint + _digest(header, code.data)).encode(), header, code.data])
    for path in paths:
        partial = path.with_suffix(f".{os.urandom(4).hex()}")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(contents)
            partial.replace(path)
            return
        except OSError:
            with contextlib.suppress(OSError):
                partial.unlink()


def _link(code: ObjectCode) -> Entry:
    process = ctypes.CDLL(None)
    if not all(hasattr(process, name) for name in code.imports):
        from spkadapt.core.native.compiler import load_runtime

        load_runtime()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code.data))
    engine.finalize_object()
    _engines.append(engine)
    native = _ENTRY(engine.get_function_address(code.entry))
    unused = (ctypes.c_int64 * 2)()

    def entry(arguments: bytes, results: Any) -> None:
        if native(unused, unused, arguments, results) not in _RETURNED:
            raise RuntimeError("a kernel raised an exception")

    return entry
