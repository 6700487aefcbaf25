"""spkadapt's own file format: versioned dataclasses as JSON, their arrays as raw bytes.

Only classes marked `@stored` can be named in a file, and each checks its own fields, so a file can
neither run code nor hand a kernel a bad index. The layout is in docs/formats.md.
"""

import dataclasses
import functools
import json
import math
import struct
import types
import typing
import zlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from spkadapt.core.errors import InputError, require
from spkadapt.io.codecs import Codec
from spkadapt.io.matrix import refuse_object
from spkadapt.io.streams import Location, open_output
from spkadapt.io.wire import BINARY_MARK, Reader, reading

MAGIC = b"SPKADAPT"
_CONTAINER_VERSION = 1
_HEADER = struct.Struct("<8sIIQ")  # Magic, version, bytes of JSON, bytes of arrays.
_ALIGNMENT = 16
_WIDEST_EMPTY = 1 << 20
_DTYPES = ("<f4", "<f8", "<i4", "<i8", "|b1", "|u1")
Stored = TypeVar("Stored")
_classes: dict[str, tuple[type, int]] = {}
_kinds: dict[type, str] = {}


def stored(kind: str, version: int = 1) -> Callable[[type[Stored]], type[Stored]]:
    """Let a dataclass be saved. A field added later needs a default, so that older files still open."""

    def register(cls: type[Stored]) -> type[Stored]:
        _classes[kind] = cls, version
        _kinds[cls] = kind
        return cls

    return register


def stored_kinds() -> dict[str, type]:
    return {kind: cls for kind, (cls, _) in _classes.items()}


def to_json(value: Any, arrays: list[np.ndarray]) -> Any:
    """Describe a value in JSON's types; its arrays go into `arrays`."""
    if isinstance(value, np.ndarray):
        arrays.append(np.asarray(value, order="C"))
        return {"$array": value.dtype.str, "shape": list(value.shape)}
    if type(value) in _kinds:
        kind = _kinds[type(value)]
        fields = {
            field.name: to_json(getattr(value, field.name), arrays) for field in dataclasses.fields(value)
        }
        return {"$kind": kind, "$version": _classes[kind][1], **fields}
    if isinstance(value, dict):
        # Keys may be users' words, which must not be mistaken for the markers above.
        return {"$" * key.startswith("$") + key: to_json(item, arrays) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def from_json(node: Any, take_array: Callable[[str, list[int]], np.ndarray] | None = None) -> Any:
    if isinstance(node, list):
        return [from_json(item, take_array) for item in node]
    if not isinstance(node, dict):
        return node
    if "$array" in node and take_array:
        return take_array(node["$array"], node["shape"])
    if "$kind" not in node:
        return {key.removeprefix("$"): from_json(item, take_array) for key, item in node.items()}
    kind = node["$kind"]
    require(
        kind in _classes, f"it holds a '{kind}', which is unknown here: the wrong file, or a newer release's"
    )
    cls, version = _classes[kind]
    require(
        node["$version"] <= version,
        f"its '{kind}' has version {node['$version']}, but this release stops at {version}; upgrade spkadapt",
    )
    hints = _hints(cls)
    fields = {name: from_json(item, take_array) for name, item in node.items() if name[:1] != "$"}
    for name, value in fields.items():
        require(name in hints, f"'{kind}' has no setting '{name}'")
        require(_matches(value, hints[name]), f"'{name}' of '{kind}' has the wrong type")
    return cls(**fields)


@functools.cache
def _hints(cls: Any) -> dict[str, Any]:
    return typing.get_type_hints(cls)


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


def _pieces(value: Any) -> Iterator[Any]:
    arrays: list[np.ndarray] = []
    text = json.dumps(to_json(value, arrays), separators=(",", ":")).encode()
    size = sum(array.nbytes + -array.nbytes % _ALIGNMENT for array in arrays)
    pieces: list[Any] = [_HEADER.pack(MAGIC, _CONTAINER_VERSION, len(text), size), text]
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


def save(location: Location, value: Any) -> None:
    with open_output(location) as stream:
        for piece in _pieces(value):
            stream.write(piece)


def parse_stored(reader: Reader, cls: type[Stored]) -> Stored:
    wanted = f"spkadapt's '{_kinds.get(cls, cls.__name__)}'"
    if reader.peek(len(MAGIC)) != MAGIC:
        refuse_object(reader, wanted)
    header = reader.take(_HEADER.size)
    _, version, text_size, array_size = _HEADER.unpack(header)
    if version > _CONTAINER_VERSION:
        reader.fail(f"the file has version {version}, from a newer release; upgrade spkadapt")
    text, data = reader.take(text_size), reader.take(array_size)
    if reader.unpack("<I")[0] != zlib.crc32(data, zlib.crc32(text, zlib.crc32(header))):
        reader.fail("the checksum does not match: the file is damaged; make it again")
    position = 0

    def take_array(dtype: str, shape: list[int]) -> np.ndarray:
        nonlocal position
        # An empty array takes no bytes whatever its other sizes, and code may allocate by those.
        sized = all(0 <= size <= max(len(data), _WIDEST_EMPTY) for size in shape)
        require(dtype in _DTYPES and sized, "an array has an unknown type or an impossible shape")
        array = np.frombuffer(data, dtype, math.prod(shape), position).reshape(shape)
        position += array.nbytes + -array.nbytes % _ALIGNMENT
        return array

    with reader.checking():
        value = decode_json(bytes(text), take_array)
    if not isinstance(value, cls):
        reader.fail(f"expected {wanted}, found '{_kinds.get(type(value), 'other data')}'")
    return value


def decode_json(text: str | bytes, take_array: Callable[[str, list[int]], np.ndarray] | None = None) -> Any:
    try:
        return from_json(json.loads(text), take_array)
    except (ValueError, TypeError, LookupError, OverflowError, RecursionError) as error:
        raise InputError(f"the contents are malformed ({error})") from None


def load(location: Location, cls: type[Stored]) -> Stored:
    with reading(location) as reader:
        return parse_stored(reader, cls)


def stored_codec(cls: type[Stored]) -> Codec[Stored]:
    """Table entries in this format. They have no text form."""

    def format_entry(value: Stored, binary: bool) -> bytes:
        require(binary, f"'{_kinds[cls]}' entries have no text form; drop the 't' option")
        return BINARY_MARK + b"".join(_pieces(value))

    return Codec(lambda reader: parse_stored(reader, cls), format_entry)
