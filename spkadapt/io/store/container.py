"""spkadapt's own file format: versioned dataclasses as JSON, their arrays as raw bytes.

A file names kinds, never modules, so classes may move. It may name only the `@stored` classes that its
reader expects, and each checks its own fields, so a file can neither run code nor hand a kernel a bad
index. The layout is in docs/formats.md.
"""

import dataclasses
import functools
import json
import math
import mmap
import os
import struct
import types
import typing
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from spkadapt.core.errors import InputError, require
from spkadapt.io.files.streams import Location, open_output
from spkadapt.io.kaldi.codecs import Codec
from spkadapt.io.kaldi.matrix import refuse_object
from spkadapt.io.kaldi.wire import BINARY_MARK, Reader, reading
from spkadapt.io.store.migrations import migrated
from spkadapt.io.store.narrowing import NARROW_TYPES, narrowed, widened

MAGIC = b"SPKADAPT"
_CONTAINER_VERSION = 2  # A file without narrowed arrays is written as version 1.
_HEADER = struct.Struct("<8sIIQ")  # Magic, version, bytes of JSON, bytes of arrays.
_ALIGNMENT = 16
_WIDEST_EMPTY = _BLOCK = 1 << 20
_DTYPES = ("<f4", "<f8", "<i4", "<i8", "|b1", "|u1")
Stored = TypeVar("Stored")


class Kind(NamedTuple):
    """What files call a class, and the version of its fields."""

    name: str
    version: int


def stored(kind: str, version: int = 1) -> Callable[[type[Stored]], type[Stored]]:
    """Let a dataclass be saved. A field added later needs a default; any other change, a migration."""

    def mark(cls: type[Stored]) -> type[Stored]:
        cls.stored_as = Kind(kind, version)  # type: ignore[attr-defined]
        return cls

    return mark


def kind_of(cls: type) -> Kind | None:
    """None unless this very class is `@stored`: a subclass does not inherit its parent's kind."""
    return vars(cls).get("stored_as")


@functools.cache
def classes_within(*hints: Any) -> dict[str, type]:
    """The stored classes among these types and, however deep, in their fields; by kind."""
    classes: dict[str, type] = {}
    waiting = list(hints)
    while waiting:
        hint = waiting.pop()
        waiting += typing.get_args(hint)
        if isinstance(hint, type) and (kind := kind_of(hint)) and kind.name not in classes:
            classes[kind.name] = hint
            waiting += _hints(hint).values()
    return classes


def to_json(value: Any, arrays: list[np.ndarray], compact: bool = False) -> Any:
    """Describe a value in JSON's types; its arrays go into `arrays`, with `compact` in narrower types."""
    if isinstance(value, np.ndarray):
        value, widening = narrowed(value) if compact else (value, {})
        arrays.append(np.asarray(value, order="C"))
        return {"$array": value.dtype.str, "shape": list(value.shape), **widening}
    if kind := kind_of(type(value)):
        fields = {
            field.name: to_json(getattr(value, field.name), arrays, compact)
            for field in dataclasses.fields(value)
        }
        return {"$kind": kind.name, "$version": kind.version, **fields}
    if isinstance(value, dict):
        # Keys may be users' words, which must not be mistaken for the markers above.
        keys = ("$" + key if key.startswith("$") else key for key in value)
        return {key: to_json(item, arrays, compact) for key, item in zip(keys, value.values())}
    if isinstance(value, list | tuple):
        return [to_json(item, arrays, compact) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _build(node: Any, classes: Mapping[str, Any]) -> Any:
    if isinstance(node, list):
        return [_build(item, classes) for item in node]
    if not isinstance(node, dict):
        return node
    if "$kind" not in node:
        return {key.removeprefix("$"): _build(item, classes) for key, item in node.items()}
    node = migrated(node)
    kind = node["$kind"]
    require(
        kind in classes, f"it holds a '{kind}', which is unknown here: the wrong file, or a newer release's"
    )
    cls, version = classes[kind], classes[kind].stored_as.version
    require(
        node["$version"] <= version,
        f"its '{kind}' has version {node['$version']}, but this release stops at {version}; upgrade spkadapt",
    )
    hints = _hints(cls)
    fields = {name: _build(item, classes) for name, item in node.items() if name[:1] != "$"}
    for name, value in fields.items():
        require(name in hints, f"'{kind}' has no setting '{name}'")
        require(_matches(value, hints[name]), f"'{name}' of '{kind}' has the wrong type")
    return cls(**fields)


@functools.cache
def _hints(cls: Any) -> dict[str, Any]:
    hints = typing.get_type_hints(cls)
    return {field.name: hints[field.name] for field in dataclasses.fields(cls)}


def _matches(value: Any, hint: Any) -> bool:
    origin, parameters = typing.get_origin(hint), typing.get_args(hint)
    if origin in (types.UnionType, typing.Union):
        return any(_matches(value, option) for option in parameters)
    if origin is list:
        return isinstance(value, list) and all(_matches(item, parameters[0]) for item in value)
    if origin is dict:
        return isinstance(value, dict) and all(_matches(item, parameters[1]) for item in value.values())
    if parameters:
        dtype = (typing.get_args(parameters[-1]) or parameters)[-1]
        return isinstance(value, np.ndarray) and value.dtype == dtype
    return hint is Any or isinstance(value, int | float if hint is float else hint)


def _pieces(value: Any, mappable: bool = False, compact: bool = False) -> Iterator[Any]:
    arrays: list[np.ndarray] = []
    text = json.dumps(to_json(value, arrays, compact), separators=(",", ":")).encode()
    text += b" " * (mappable * -(_HEADER.size + len(text)) % _ALIGNMENT)
    size = sum(array.nbytes + -array.nbytes % _ALIGNMENT for array in arrays)
    pieces: list[Any] = [_HEADER.pack(MAGIC, _CONTAINER_VERSION if compact else 1, len(text), size), text]
    for array in arrays:
        pieces += [array.reshape(-1).view(np.uint8).data, bytes(-array.nbytes % _ALIGNMENT)]
    checksum = 0
    for piece in pieces:
        checksum = zlib.crc32(piece, checksum)
        yield piece
    yield struct.pack("<I", checksum)


def fingerprint(value: Any) -> str:
    """A short digest of a value's contents."""
    import hashlib

    digest = hashlib.sha256()
    for piece in _pieces(value):
        digest.update(piece)
    return digest.hexdigest()[:16]


def save(location: Location, value: Any, mappable: bool = False, compact: bool = False) -> None:
    """Write a value as a file, which appears whole or not at all.

    `mappable` aligns it for `load_mapped`. `compact` halves large arrays, and leaves reals three digits.
    """
    with open_output(location) as stream:
        for piece in _pieces(value, mappable, compact):
            stream.write(piece)


def kind_name(cls: type) -> str:
    """What messages call a class."""
    return kind.name if (kind := kind_of(cls)) else cls.__name__


def _expected(cls: type, others: tuple[type, ...]) -> str:
    return f"spkadapt's '{kind_name(others[0] if cls is object and others else cls)}'"


def _parse_header(reader: Reader, cls: type, others: tuple[type, ...]) -> tuple[bytearray, int, int]:
    """The JSON, the size of the arrays, and the checksum so far."""
    if reader.peek(len(MAGIC)) != MAGIC:
        refuse_object(reader, _expected(cls, others))
    header = reader.take(_HEADER.size)
    _, version, text_size, array_size = _HEADER.unpack(header)
    if version > _CONTAINER_VERSION:
        reader.fail(f"the file has version {version}, from a newer release; upgrade spkadapt")
    text = reader.take(text_size)
    return text, array_size, zlib.crc32(text, zlib.crc32(header))


def _verify(reader: Reader, checksum: int) -> None:
    if reader.unpack("<I")[0] != checksum:
        reader.fail("the checksum does not match: the file is damaged; make it again")


def parse_stored(reader: Reader, cls: type[Stored], *others: type) -> Stored:
    """Read one `cls`. `others` are the classes that its untyped fields may hold."""
    text, size, checksum = _parse_header(reader, cls, others)
    data = reader.take(size)
    _verify(reader, zlib.crc32(data, checksum))
    return _decode(reader, text, data, cls, others)


def _decode(
    reader: Reader, text: bytearray, data: Any, cls: type[Stored], others: tuple[type, ...]
) -> Stored:
    position = 0

    def take_array(node: dict[str, Any]) -> Any:
        nonlocal position
        if "$array" not in node:
            return node
        dtype, shape = node["$array"], node["shape"]
        # An empty array takes no bytes whatever its other sizes, and code may allocate by those.
        sized = all(0 <= size <= max(len(data), _WIDEST_EMPTY) for size in shape)
        known = dtype in (NARROW_TYPES if "as" in node else _DTYPES)
        require(known and sized, "an array has an unknown type or an impossible shape")
        array = np.frombuffer(data, dtype, math.prod(shape), position).reshape(shape)
        position += array.nbytes + -array.nbytes % _ALIGNMENT
        return widened(array, node) if "as" in node else array

    with reader.checking():
        return decode_json(bytes(text), cls, *others, take_array=take_array)


def decode_json(
    text: str | bytes, cls: type[Stored], *others: type, take_array: Callable[[Any], Any] | None = None
) -> Stored:
    """The `cls` that `to_json` described, brought up to date."""
    hints: list[Any] = [cls, *others]
    classes = classes_within(*hints)
    try:
        root = json.loads(text, object_hook=take_array)
        kind = migrated(root)["$kind"] if isinstance(root, dict) and "$kind" in root else None
        value = _build(root, classes) if kind is None or kind in classes else None
    except (ValueError, TypeError, LookupError, OverflowError, RecursionError) as error:
        raise InputError(f"the contents are malformed ({error})") from None
    if value is None or not isinstance(value, cls):
        raise InputError(f"expected {_expected(cls, others)}, found '{kind or 'other data'}'")
    return value


def load(location: Location, cls: type[Stored], *others: type) -> Stored:
    """Read a file that holds one `cls`. `others` are the classes that its untyped fields may hold."""
    with reading(location) as reader:
        return parse_stored(reader, cls, *others)


def load_mapped(path: Path, cls: type[Stored], *others: type) -> Stored:
    """Like `load`, but the arrays take memory only where they are used. Changes to them stay private."""
    try:
        with open(path, "rb") as file:
            reader = Reader(file, str(path))
            text, size, checksum = _parse_header(reader, cls, others)
            start = reader.tell()
            if os.fstat(file.fileno()).st_size < start + size:
                reader.fail("the data is truncated; write it again")
            file.seek(start)
            reader, block = Reader(file, str(path)), memoryview(bytearray(_BLOCK))
            for done in range(0, size, _BLOCK):  # Through the mapping, every page would stay in memory.
                checksum = zlib.crc32(block[: file.readinto(block[: size - done])], checksum)
            _verify(reader, checksum)
            data = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))[start : start + size]
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    return _decode(reader, text, data, cls, others)


def stored_codec(cls: type[Stored]) -> Codec[Stored]:
    """Table entries in this format. They have no text form."""

    def format_entry(value: Stored, binary: bool) -> bytes:
        require(binary, f"'{kind_name(cls)}' entries have no text form; drop the 't' option")
        return BINARY_MARK + b"".join(_pieces(value))

    return Codec(lambda reader: parse_stored(reader, cls), format_entry)
