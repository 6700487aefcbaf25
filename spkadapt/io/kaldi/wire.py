"""The tokens and numbers that Kaldi's objects are made of, in binary and in text."""

import contextlib
import io
import re
import struct
from collections.abc import Callable, Iterable, Iterator
from typing import Any, BinaryIO, NoReturn, TypeVar

import numpy as np

from spkadapt.core.arrays import I32, Array
from spkadapt.core.errors import InputError
from spkadapt.io.files.streams import Location, open_input

Scanned = TypeVar("Scanned")
BINARY_MARK = b"\0B"
SHORT, DAMAGED = -1, -2  # What a scan gives in place of the number of bytes that it used.
_BLOCK = 1 << 16
_LONGEST_TOKEN = 4096
_SPACE = re.compile(rb"(?:\s|\xef\xbb\xbf)*")
_TOKEN = re.compile(rb"\S*")


class Reader:
    """Reads from a stream. Memory is taken only as data arrives, whatever size a header claims."""

    def __init__(self, stream: BinaryIO, name: str) -> None:
        self.name = name
        self.key: str | None = None
        self.binary = False
        self._stream: Any = stream
        self._buffer, self._has_ended = bytearray(), False
        self._position = 0

    def fail(self, problem: str) -> NoReturn:
        """Raise an InputError that names the file and the current key."""
        raise InputError(f"{self.name}{f', key {self.key}' if self.key else ''}: {problem}")

    @contextlib.contextmanager
    def checking(self) -> Iterator[None]:
        """Name this file in the errors of an object's own validation."""
        try:
            yield
        except InputError as error:
            self.fail(str(error))

    def _fill(self, wanted: int = 0) -> bool:
        more = self._stream.read(min(wanted, 1 << 24)) if wanted > _BLOCK else self._stream.read1(_BLOCK)
        self._buffer = self._buffer[self._position :] + more
        self._position = 0
        return bool(more)

    def tell(self) -> int:
        """The offset in the stream of the next unread byte."""
        return self._stream.tell() - (len(self._buffer) - self._position)

    def peek(self, count: int) -> bytes:
        """The next `count` bytes, or fewer at the end, without consuming them."""
        while (missing := self._position + count - len(self._buffer)) > 0 and self._fill(missing):
            pass
        return bytes(self._buffer[self._position : self._position + count])

    def buffered(self, wanted: int = 0) -> memoryview:
        """The bytes that are read but not consumed. If they are under half of `wanted`, it reads more."""
        if 2 * (held := len(self._buffer) - self._position) < wanted and not self._has_ended:
            spare = bytearray(wanted)
            spare[:held] = memoryview(self._buffer)[self._position :]
            del spare[held + self._stream.readinto(memoryview(spare)[held:]) :]
            self._buffer, self._position, self._has_ended = spare, 0, len(spare) < wanted
        return memoryview(self._buffer)[self._position :]

    def drop(self, count: int) -> None:
        """Consume so many of the `buffered` bytes."""
        self._position += count

    def take(self, count: int) -> bytearray:
        """Consume exactly `count` bytes, or fail."""
        if count < 0:
            self.fail("a size in the header is negative; the file is damaged")
        data = self._buffer[self._position : self._position + count]
        self._position += len(data)
        while len(data) < count:
            more = self._stream.read(min(count - len(data), 1 << 24))
            if not more:
                self.fail(f"the data is truncated: {count} bytes expected, {len(data)} found; write it again")
            data += more
        return data

    def take_scanned(self, size: int, scan: Callable[[bytes], tuple[int, Scanned]], fault: str) -> Scanned:
        """Consume an object whose size shows only as `scan` goes through it. `size` is a first guess."""
        while size >= 0:
            used, scanned = scan(data := self.peek(size))
            if used >= 0:
                self.take(used)
                return scanned
            size = 2 * size if used == SHORT and len(data) == size else -1
        self.fail(fault)

    def skip(self, start: bytes) -> bool:
        """Move past these bytes if they come next."""
        is_next = self._buffer.startswith(start, self._position) or self.peek(len(start)) == start
        self._position += is_next * len(start)
        return is_next

    def rest(self) -> bytearray:
        """Consume everything up to the end of the stream."""
        data = self.take(len(self._buffer) - self._position)
        while more := self._stream.read(1 << 24):
            data += more
        return data

    def unpack(self, layout: str) -> tuple[Any, ...]:
        """Consume the values of a `struct` layout."""
        size = struct.calcsize(layout)
        if self._position + size > len(self._buffer):
            return struct.unpack(layout, self.take(size))
        self._position += size
        return struct.unpack_from(layout, self._buffer, self._position - size)

    def array(self, dtype: Any, count: int) -> Array:
        """Consume raw values as a writable array (count,)."""
        return np.frombuffer(self.take(count * np.dtype(dtype).itemsize), dtype)

    def detect_binary(self) -> None:
        """Set `binary` by whether Kaldi's binary mark comes next, and move past it."""
        self.binary = self.skip(BINARY_MARK)

    def skip_space(self) -> bool:
        """Move to the next token; False at the end of the stream."""
        while True:
            self._position = _SPACE.match(self._buffer, self._position).end()  # type: ignore[union-attr]
            if self._position < len(self._buffer):
                return True
            if not self._fill():
                return False

    def token(self) -> str:
        """The next token. The one space that ends it is consumed, but a line end is not."""
        if not self.skip_space():
            self.fail("the data is truncated or empty; write it again")
        while True:
            end = _TOKEN.match(self._buffer, self._position).end()  # type: ignore[union-attr]
            if end - self._position > _LONGEST_TOKEN:
                self.fail("this is not in Kaldi's format: a token goes on for thousands of bytes")
            if end < len(self._buffer):
                break
            if not self._fill():
                end = len(self._buffer)
                break
        word = self._buffer[self._position : end]
        self._position = end + (self._buffer[end : end + 1] in (b" ", b"\t"))
        return word.decode(errors="surrogateescape")

    def expect(self, *tokens: str) -> str:
        """Consume and return the next token, which must be one of `tokens`."""
        if self.binary and self.skip(f"{tokens[0]} ".encode()):
            return tokens[0]
        token = self.token()
        if token not in tokens:
            self.fail(f"expected {' or '.join(tokens)}, found {token[:30]!a}: wrong kind of file, or damaged")
        return token

    def until(self, delimiter: bytes, required: bool = True) -> bytes:
        """The bytes before the next `delimiter`, a single byte, which is consumed."""
        parts = []
        while (end := self._buffer.find(delimiter, self._position)) < 0:
            parts.append(self._buffer[self._position :])
            self._position = len(self._buffer)
            if not self._fill():
                if required:
                    self.fail(f"the data is truncated: no closing '{delimiter.decode()}'; write it again")
                return b"".join(parts)
        parts.append(self._buffer[self._position : end])
        self._position = end + 1
        return b"".join(parts)

    def numbers(self, words: Iterable[Any], dtype: Any) -> Array:
        """Parse words of text as an array (words,) of `dtype`, or fail."""
        try:
            with np.errstate(over="ignore"):
                return np.array(list(map(int if np.dtype(dtype).kind == "i" else float, words)), dtype)
        except (ValueError, OverflowError) as error:
            wanted = "integers" if np.dtype(dtype).kind == "i" else "numbers"
            self.fail(f"expected {wanted} ({str(error)[:80]}): wrong kind of table, or damaged")

    def integer(self) -> int:
        """Consume one 32-bit integer."""
        if not self.binary:
            return int(self.numbers([self.token()], np.int32)[0])
        size, value = self.unpack("<bi")
        if abs(size) != 4:
            self.fail("expected an integer: wrong kind of file, or damaged")
        return value

    def real(self) -> float:
        """Consume one number, in single or double precision."""
        if not self.binary:
            return float(self.numbers([self.token()], np.float64)[0])
        (size,) = self.take(1)
        if size not in (4, 8):
            self.fail("expected a number: wrong kind of file, or damaged")
        return self.unpack("<f" if size == 4 else "<d")[0]

    def integers(self) -> I32:
        """An integer vector inside an object; table entries are laid out differently."""
        if self.binary:
            return self.array("<i4", self.integer())
        self.expect("[")
        return self.numbers(self.until(b"]").split(), np.int32)


@contextlib.contextmanager
def reading(location: Location) -> Iterator[Reader]:
    """A reader at the start of the one object in a file."""
    with open_input(location) as stream:
        reader = Reader(stream, str(location))
        reader.detect_binary()
        yield reader


def reader_of(data: bytes, name: str) -> Reader:
    """A reader of bytes in memory, which errors call `name`."""
    return Reader(io.BytesIO(data), name)


class Writer:
    """Collects the bytes of one object."""

    def __init__(self, binary: bool) -> None:
        self.binary = binary
        self.data = bytearray(BINARY_MARK if binary else b"")

    def token(self, *tokens: str) -> None:
        """Add tokens, each followed by a space."""
        self.data += "".join(f"{token} " for token in tokens).encode()

    def newline(self) -> None:
        """End a line of text; binary objects have no lines."""
        if not self.binary:
            self.data += b"\n"

    def integer(self, value: int, unsigned: bool = False) -> None:
        """Add a 32-bit integer. In binary, Kaldi marks an unsigned one by a negative size."""
        self.data += struct.pack("<bi", -4 if unsigned else 4, value) if self.binary else b"%d " % value

    def real(self, value: float) -> None:
        """Add a number, in single precision if it fits."""
        if not self.binary:
            self.data += b"%.7g " % value
        else:  # Kaldi reads either width.
            self.data += struct.pack("<bf", 4, value) if abs(value) < 1e38 else struct.pack("<bd", 8, value)

    def integers(self, values: Array | list[int]) -> None:
        """Add an integer vector, in the layout that `Reader.integers` reads."""
        if self.binary:
            self.integer(len(values))
            self.data += np.asarray(values, "<i4").tobytes()
        else:
            self.token("[", *map(str, values))
            self.data += b"]\n"
