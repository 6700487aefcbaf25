"""The disk cache of kernels' machine code. Only `compiled` gives code out."""

import contextlib
import functools
import importlib.util
import json
import os
import re
import sys
from collections.abc import Callable, Iterator
from enum import Enum
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numpy as np

from spkadapt.core.native.machine_code import ObjectCode, link, processor
from spkadapt.core.native.signature import Runner, Signature, on_first_compilation

_TESTED = (0, 62), (0, 68)  # The first and last Numba whose calling convention `link` is known to follow.
_SETTING = re.compile("NUMBA_(?!CACHE_DIR|DISABLE_JIT|NUM_THREADS|THREADING)")  # Those that may change code.
_VERSIONED = {"numpy", *sys.stdlib_module_names}  # Their versions stand for their contents.
_Identity = tuple[list[Path], str, list[Any]]  # Where a kernel's file may be, its fingerprint, its helpers.


def compiled(function: Callable[..., Any], signature: Signature) -> Runner:
    """A kernel's machine code: from the cache, or compiled into it, or where that is untested from Numba."""
    paths, fingerprint, helpers = identity = _identify(function, signature)
    if not _is_tested():
        from spkadapt.core.native.compiler import plain_numba

        return plain_numba(function, helpers, signature, fingerprint)
    if (code := _find(paths, fingerprint)) is None:
        _announce()
        with _claim(paths, wait=True):
            code = _find(paths, fingerprint) or _compile(function, signature, identity)
    if not code.is_linkable():
        from spkadapt.core.native.compiler import load_runtime

        load_runtime()
    return link(code, signature)


def compile_ahead(function: Callable[..., Any], signature: Signature) -> None:
    """Put a kernel in the cache, unless it is there or another process is putting it there."""
    paths, fingerprint, _ = identity = _identify(function, signature)
    with _claim(paths, wait=False) as is_ours:
        if is_ours and _find(paths, fingerprint) is None:
            _compile(function, signature, identity)


def _identify(function: Callable[..., Any], signature: Signature) -> _Identity:
    settings = [(name, os.environ[name]) for name in sorted(os.environ) if _SETTING.match(name)]
    variant = _digest(signature.ranks, processor(), settings, sys.implementation.cache_tag)
    reached: list[Any] = []
    fingerprint = _digest(_toolchain(), variant, signature, *_describe(function, (), reached))
    helpers = [one for one in reached if hasattr(one, "is_helper")]
    name = f"{function.__module__}.{function.__name__}.{variant}.kernel"
    paths = [folder / name for folder in _folders(Path(function.__code__.co_filename).parent)]
    return paths, fingerprint, helpers


def _find(paths: list[Path], fingerprint: str) -> ObjectCode | None:
    return next(filter(None, (_read(path, fingerprint) for path in paths)), None)


def _compile(function: Callable[..., Any], signature: Signature, identity: _Identity) -> ObjectCode:
    from spkadapt.core.native.compiler import object_code

    paths, fingerprint, helpers = identity
    _write(paths, fingerprint, code := object_code(function, helpers, signature))
    return code


@contextlib.contextmanager
def _claim(paths: list[Path], wait: bool) -> Iterator[bool]:
    """Whether this process now has the kernel to itself. Locks only save work, so they may fail."""
    import fcntl

    mode = fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB
    with contextlib.ExitStack() as stack:
        for lock in (path.with_suffix(".lock") for path in paths):
            try:
                lock.parent.mkdir(parents=True, exist_ok=True)
                fcntl.flock(stack.enter_context(open(lock, "wb")), mode)
            except BlockingIOError:
                break
            except OSError:
                continue
            stack.callback(lock.unlink, missing_ok=True)
            yield True
            return
        yield False


@functools.cache
def _announce() -> None:
    """Only on a terminal, so that logs are the same whatever has been compiled."""
    for call in on_first_compilation:
        call()
    if sys.stderr and sys.stderr.isatty():
        print(
            "spkadapt: compiling for this processor; it takes some seconds, and happens once", file=sys.stderr
        )


@functools.cache
def _numba_version() -> str:
    """Read from its file, as importing Numba or `importlib.metadata` is slow. Empty if it is not there."""
    spec: Any = importlib.util.find_spec("numba")
    with contextlib.suppress(OSError, IndexError):
        return re.findall(r'"version": "(.+)"', Path(spec.origin).with_name("_version.py").read_text())[0]
    return ""


def _is_tested() -> bool:
    release = tuple(map(int, re.findall(r"\d+", _numba_version())[:2]))
    platform = sys.platform == "linux" and os.uname().machine == "x86_64" and sys.maxsize > 2**32
    return platform and _TESTED[0] <= release <= _TESTED[1]


@functools.cache
def _toolchain() -> str:
    files = [*sorted(Path(__file__).parent.glob("*.py")), *Path().glob(".numba_config.yaml")]
    return _digest(_numba_version(), llvmlite.__version__, np.__version__, *map(Path.read_bytes, files))


def _describe(value: Any, names: tuple[str, ...], reached: list[Any]) -> Iterator[Any]:
    """All that a compiler can learn from a value, in code that uses `names`. Functions join `reached`."""
    parts: Any = ()
    if isinstance(value, FunctionType):
        yield value.__name__, reached.index(value) if value in reached else None
        if value not in reached:
            reached.append(value)
            names, cells = _names(value.__code__), [cell.cell_contents for cell in value.__closure__ or ()]
            used = [(name, value.__globals__[name]) for name in names if name in value.__globals__]
            parts = value.__code__, value.__defaults__, *(value.__kwdefaults__ or {}).items(), *cells, *used
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames, value.co_argcount, len(value.co_consts)
        parts = value.co_consts
    elif isinstance(value, ModuleType):
        yield value.__name__
        if value.__name__.partition(".")[0] not in _VERSIONED:
            parts = [(name, vars(value)[name]) for name in names if name in vars(value)]
            names = tuple(name for name in names if not isinstance(vars(value).get(name), ModuleType))
    elif isinstance(value, tuple | frozenset):
        yield len(value), getattr(value, "_fields", ())
        parts = value if isinstance(value, tuple) else sorted(value, key=repr)
    elif isinstance(value, np.ndarray | np.generic):
        yield value.dtype, value.shape, value.tobytes()
    elif callable(value) or isinstance(value, int | float | complex | str | bytes | np.dtype | Enum | None):
        yield repr(value), getattr(value, "_fields", ()), getattr(value, "_field_defaults", ())
        parts = value if isinstance(value, type) and issubclass(value, Enum) else ()
    for part in parts:
        yield from _describe(part, names, reached)


def _names(code: CodeType) -> tuple[str, ...]:
    return sum((_names(inner) for inner in code.co_consts if isinstance(inner, CodeType)), code.co_names)


def _digest(*parts: object) -> str:
    """SipHash, which Python has built in; `hashlib` would load OpenSSL."""
    return importlib.util.source_hash(repr(parts).encode()).hex()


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
