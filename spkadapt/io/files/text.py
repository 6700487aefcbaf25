"""Text files as people save them. Every text input is decoded here and nowhere else."""

import codecs
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from typing import TypeVar

from spkadapt.core.errors import InputError
from spkadapt.io.files.streams import Location, read_bytes, write_bytes

ENCODING = "SPKADAPT_ENCODING"
MASTER_LABELS = "#!MLF!#"  # The first line of HTK's master label files.
Number = TypeVar("Number", int, float)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Byte-order marks (in joined files, anywhere), zero-width spaces and DOS's end-of-file mark.
_INVISIBLE = re.compile("[\ufeff\u200b\u2060\x1a]")


def decode(data: bytes, name: Location) -> str:
    """Unicode is recognised. A legacy code page cannot be, so the user must name it."""
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    head = data[:4096]
    if not encoding and head.count(0) > len(head) // 8:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    legacy = os.environ.get(ENCODING)
    for attempt in [encoding] if encoding else ["utf-8", *([legacy] if legacy else [])]:
        try:
            text = data.decode(attempt)
            break
        except LookupError:
            raise InputError(f"unknown encoding '{attempt}'; try latin-1, cp1252 or gbk") from None
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
            problem = f"{name}, line {line}: byte 0x{data[error.start]:02x} is not valid {attempt}"
    else:
        raise InputError(f"{problem}; save the file as UTF-8, or name its encoding, as in --encoding=cp1252")
    if "\0" in text:
        raise InputError(f"{name} is a binary file, but a text file is expected here")
    return _INVISIBLE.sub("", text).replace("\r\n", "\n").replace("\r", "\n")


class _Normalised(str):
    """A word in its one spelling, which remembers how its file had it."""

    written: str


def normalise(word: str) -> str:
    """One spelling for letters that Unicode can write in two ways. `as_written` undoes it."""
    if word.isascii() or unicodedata.is_normalized("NFC", word):
        return word
    normalised = _Normalised(unicodedata.normalize("NFC", word))
    normalised.written = word
    return normalised


def as_written(word: str) -> str:
    """A key or word as it was read. To Kaldi and its scripts, another spelling is another symbol."""
    return word.written if isinstance(word, _Normalised) else word


def split_words(text: str) -> list[str]:
    """The normalised words between any kind of space."""
    return text.split() if text.isascii() else [normalise(word) for word in text.split()]


def plain(word: str) -> str:
    """A word without what cannot be seen, in its one spelling."""
    return word if word.isascii() else normalise(_INVISIBLE.sub("", word))


def read_exact_fields(location: Location) -> Iterator[tuple[int, list[str]]]:
    """Like `read_fields`, but as Kaldi reads: any bytes are letters, and only ASCII spaces part fields."""
    data = read_bytes(location)
    if b"\0" in data or data.startswith(tuple(mark for mark, _ in _MARKS)) or os.environ.get(ENCODING):
        data = decode(data, location).encode()
    _refuse_master_labels(data[:100].decode("utf-8-sig", "replace").lstrip(), location)
    for number, line in enumerate(data.rstrip(b"\x1a").splitlines(), 1):
        if fields := line.removeprefix(codecs.BOM_UTF8).split():
            yield number, b" ".join(fields).decode(errors="surrogateescape").split(" ")


def _refuse_master_labels(text: str, location: Location) -> None:
    if text.startswith(MASTER_LABELS):
        raise InputError(
            f"{location} is a master label file, which is not read here; "
            "make-data-dir takes one as --text, and writes its words as Kaldi's file 'text'"
        )


def read_lines(location: Location, master_labels: bool = False) -> Iterator[tuple[int, str]]:
    """The non-blank lines, stripped, with their numbers. `master_labels` is for a caller that reads those."""
    text = decode(read_bytes(location), location)
    if not master_labels:
        _refuse_master_labels(text.lstrip(), location)
    for number, line in enumerate(text.split("\n"), 1):
        if line := line.strip():
            yield number, line


def read_fields(location: Location) -> Iterator[tuple[int, list[str]]]:
    """The non-blank lines, split at white space, with their numbers."""
    for number, line in read_lines(location):
        yield number, split_words(line)


def read_keyed(location: Location) -> Iterator[tuple[int, str, str]]:
    """Line number, key and the untouched rest of each line. A repeated key is an error."""
    yield from keyed_lines(read_lines(location), location)


def keyed_lines(lines: Iterable[tuple[int, str]], location: Location) -> Iterator[tuple[int, str, str]]:
    """`read_keyed` for lines that have been read."""
    seen: dict[str, int] = {}
    for number, line in lines:
        key, *rest = line.split(None, 1)
        key = normalise(key)
        if seen.setdefault(key, number) != number:
            raise InputError(
                f"{location}, lines {seen[key]} and {number}: the key '{key}' appears twice; remove one"
            )
        yield number, key, "".join(rest)


def read_lists(location: Location) -> dict[str, list[str]]:
    """A file of `key word word ...` lines, such as `text` or `spk2utt`."""
    return {key: split_words(rest) for _, key, rest in read_keyed(location)}


def read_map(location: Location) -> dict[str, str]:
    """A file of `key value` lines, such as `utt2spk`."""
    values = {}
    for number, key, rest in read_keyed(location):
        if len(rest.split()) != 1:
            raise InputError(f"{location}, line {number}: expected one value after '{key}', found '{rest}'")
        values[key] = normalise(rest)
    return values


def parse_number(kind: type[Number], text: str, where: str) -> Number:
    """A finite number; `where` tells the user which one is not."""
    try:
        value = kind(text)
        if abs(value) < (2**31 if kind is int else 1e38):
            return value
    except ValueError:
        pass
    hint = "; write decimals with a point" if "," in text else ""
    raise InputError(f"{where}: '{text}' is not {'an integer' if kind is int else 'a number'} in range{hint}")


def write_lines(location: Location, lines: Iterable[str]) -> None:
    """Write lines as UTF-8."""
    write_bytes(location, "".join(f"{line}\n" for line in lines).encode(errors="surrogateescape"))


def write_map(location: Location, values: Mapping[str, object]) -> None:
    """Write `key value` lines in Kaldi's order; a list becomes its items."""
    rows = ([key, *v] if isinstance(v, list | tuple) else [key, v] for key, v in sorted(values.items()))
    write_lines(location, (" ".join(map(str, row)) for row in rows))
