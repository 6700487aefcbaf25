"""Kaldi's tables: archives (ark) and script files (scp), streamed, looked up or written."""

import contextlib
import itertools
import logging
import os
import re
import threading
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from collections.abc import Generator, Mapping
from typing import Any, BinaryIO, Generic, NamedTuple, Self

import numpy as np

from spkadapt.core.errors import InputError, UtteranceError, require
from spkadapt.io.files.streams import Location, locate, open_input, open_output, write_bytes
from spkadapt.io.files.text import as_written, decode, normalise, read_keyed
from spkadapt.io.kaldi.codecs import Codec, Unpacking, Value
from spkadapt.io.kaldi.specifiers import cut_range, parse_specifier, split_range
from spkadapt.io.kaldi.wire import Reader, reader_of

log = logging.getLogger("spkadapt")
_PLAIN_KEY = re.compile(rb"[!-~]+ ")


def read_script(location: Location) -> dict[str, str]:
    """The entries of an scp file."""
    entries = {}
    for number, key, entry in read_keyed(location):
        require(entry, f"{location}, line {number}: '{key}' has no file name or command after it")
        entries[key] = entry
    return entries


def _parse_entry(reader: Reader, codec: Codec[Value]) -> Value:
    if codec.marked:
        reader.detect_binary()
    return codec.parse(reader)


def read_entry(entry: str, codec: Codec[Value], table: Location | None = ".") -> Value:
    """Read the one object at `entry`, which may have an offset and a range.

    `table` is the scp file that holds the entry, or None for an operand that the user typed.
    """
    location, cut = split_range(entry)
    with open_input(location if table is None else locate(location, table)) as stream:
        value: Any = _parse_entry(Reader(stream, location), codec)
    return cut_range(value, cut, entry) if cut else value  # type: ignore[return-value]


class Run(NamedTuple):
    """Consecutive entries of a table. Where an archive can be read again, it has the values' offsets."""

    keys: list[str]
    values: Any  # A sequence.
    offsets: list[int] | None = None


def _unpack_run(reader: Reader, unpacking: Unpacking, is_file: bool) -> Run | None:
    """The next entries, if a kernel can read any. Of a pipe, it takes only what has already arrived."""
    ahead = reader.buffered(unpacking.size if is_file else 0)
    if not (key := _PLAIN_KEY.match(ahead)) or ahead[key.end() :][: len(unpacking.head)] != unpacking.head:
        return None
    places, values = unpacking.unpack(
        np.frombuffer(ahead, np.uint8), np.frombuffer(bytearray(unpacking.head), np.uint8)
    )
    starts, ends, _ = places[: len(values) + 1].T.tolist()
    keys = [str(ahead[start : end - 1], "ascii") for start, end in zip(starts, ends[:-1])]
    offsets = (reader.tell() + np.array(ends[:-1])).tolist() if is_file else None
    reader.drop(starts[-1])
    return Run(keys, values, offsets) if keys else None


def _parse_run(reader: Reader, codec: Codec[Value], is_file: bool) -> Run:
    key = normalise(reader.token())
    if not key.isprintable():
        reader.fail(f"{key[:20]!a} is not a key: this is no archive, or of another kind of object")
    offsets, reader.key = [reader.tell()] if is_file else None, key
    return Run([key], [_parse_entry(reader, codec)], offsets)


def _scan(location: str, codec: Codec[Value], forgiving: bool) -> Generator[Run]:
    if codec.typed_by_users:
        for number, key, rest in read_keyed(location):
            yield Run([key], [codec.parse(reader_of(rest.encode(), f"{location}, line {number}"))])
        return
    with open_input(location) as stream:
        is_file = os.path.isfile(location) and not hasattr(stream, "myfileobj")
        reader = Reader(stream, "standard input" if location == "-" else location)
        if reader.peek(2) in (BOM_UTF16_LE, BOM_UTF16_BE):  # A text archive, saved by a Windows program.
            reader = reader_of(decode(bytes(reader.rest()), location).encode(), reader.name)
            is_file = False
        try:
            while reader.skip_space():
                run = codec.unpacking and _unpack_run(reader, codec.unpacking, is_file)
                run = run or _parse_run(reader, codec, is_file)
                reader.key = run.keys[-1]
                yield run
        except InputError as error:
            if not forgiving:
                raise
            log.warning("%s; the rest of the archive cannot be found, so it is left out", error)


def read_runs(rspecifier: str, codec: Codec[Value]) -> Generator[Run]:
    """Stream a table, as many entries at a time as the codec's `unpacking` finds, or else one."""
    specifier = parse_specifier(rspecifier, writing=False)
    forgiving = "p" in specifier.options
    if specifier.archive is not None:
        yield from _scan(specifier.archive, codec, forgiving)
        return
    script = str(specifier.script)
    for key, entry in read_script(script).items():
        try:
            yield Run([key], [read_entry(entry, codec, script)])
        except InputError as error:
            if not forgiving:
                raise InputError(f"{script}, key {key}: {error}") from None
            log.warning("leaving out %s: %s", key, error)


def read_table(rspecifier: str, codec: Codec[Value]) -> Generator[tuple[str, Value]]:
    """Stream a table's keys and values. With the option `p`, unreadable entries are left out."""
    for run in read_runs(rspecifier, codec):
        yield from zip(run.keys, run.values)


def _entries(runs: Generator[Run]) -> Generator[tuple[str, Any, int | None]]:
    for keys, values, offsets in runs:
        yield from zip(keys, values, offsets or itertools.repeat(None))


class TableLookup(Generic[Value]):
    """Finds a table's values by key or, given `utt2spk`, by the speaker of an utterance.

    Any order works. Of a plain file only offsets are remembered. Of a pipe, values are kept,
    unless the option `o` (asked once) or `cs` (asked in sorted order) says that they may go.
    """

    def __init__(
        self, rspecifier: str, codec: Codec[Value], utt2spk: Mapping[str, str] | None = None
    ) -> None:
        self._name = rspecifier
        self._specifier = parse_specifier(rspecifier, writing=False)
        self._codec = codec
        self._utt2spk = utt2spk
        self._lock = threading.Lock()
        self._values: dict[str, Value] = {}
        self._latest: tuple[str, Value] | None = None
        self._last_read = self._last_asked = ""
        archive, script = self._specifier.archive, self._specifier.script
        self._entries = read_script(script) if script is not None else {}
        self._unread = _entries(read_runs(rspecifier, codec)) if archive is not None else None
        self._path = os.path.abspath(archive or ".")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        if self._unread is not None:
            # Reading on to the end is the only way to learn that a pipe failed or a file is cut short.
            for _entry in () if error_type else self._unread:
                pass
            self._unread.close()

    def __getitem__(self, key: str) -> Value:
        """The value, or UtteranceError if there is none."""
        value = self.get(key)
        if value is None:
            speaker = f" for speaker {self._utt2spk.get(key, '(none in utt2spk)')}" if self._utt2spk else ""
            raise UtteranceError(f"no entry{speaker} in {self._name}")
        return value

    def get(self, key: str) -> Value | None:
        """The value of a key, or of its speaker, or None. Threads may call it at once."""
        if self._utt2spk is not None:
            key = self._utt2spk.get(key, "")
        with self._lock:
            if self._latest is None or self._latest[0] != key:
                value = self._find(key) if key else None
                if value is None:
                    return None
                self._latest = key, value
            return self._latest[1]

    def _find(self, key: str) -> Value | None:
        options, place = self._specifier.options, as_written(key)
        if "cs" in options and self._unread is not None:
            require(place >= self._last_asked, f"{self._name}: '{key}' is asked for out of order; drop 'cs'")
            self._values = {kept: value for kept, value in self._values.items() if as_written(kept) >= place}
        self._last_asked = place
        if key in self._values:
            return self._values.pop(key) if "o" in options else self._values[key]
        if key not in self._entries:
            return self._read_until(key)
        try:
            return read_entry(self._entries[key], self._codec, self._specifier.script or ".")
        except InputError as error:
            if "p" not in options:
                raise
            log.warning("leaving out %s: %s", key, error)
            return None

    def _read_until(self, wanted: str) -> Value | None:
        options, place = self._specifier.options, as_written(wanted)
        if self._unread is None or ("s" in options and self._last_read > place):
            return None
        for key, value, offset in self._unread:
            if key in self._values or key in self._entries:
                raise InputError(f"{self._name}: '{key}' appears twice")
            if "s" in options and as_written(key) <= self._last_read:
                raise InputError(f"{self._name} is not sorted at '{key}'; drop 's'")
            self._last_read = as_written(key)
            if offset is not None:
                self._entries[key] = f"{self._path}:{offset}"
            elif not (key == wanted and "o" in options) and not (self._last_read < place and "cs" in options):
                self._values[key] = value
            if key == wanted:
                return value
            if "s" in options and self._last_read > place:
                break
        return None


class TableWriter(Generic[Value]):
    """Writes a table inside a `with` block. Its files appear when the block ends without an error."""

    def __init__(self, wspecifier: str, codec: Codec[Value]) -> None:
        self._specifier = parse_specifier(wspecifier, writing=True)
        self._codec = codec
        self._archive: BinaryIO | None = None
        self._script: BinaryIO | None = None
        self._targets: dict[str, str] = {}
        self._offset = 0

    def __enter__(self) -> Self:
        archive, script = self._specifier.archive, self._specifier.script
        with contextlib.ExitStack() as files:
            if archive is None:
                self._targets = read_script(str(script))
            else:
                if script is not None:
                    plain = archive != "-" and not archive.startswith("|") and not archive.endswith(".gz")
                    require(
                        plain, f"an scp file cannot point into '{archive}'; write the archive to a plain file"
                    )
                    self._script = files.enter_context(open_output(script))
                self._archive = files.enter_context(open_output(archive))
                if self._script:
                    # A full disk must show before the archive is replaced.
                    files.callback(self._script.flush)
            self._files = files.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self._files.__exit__(*error)

    def flush(self) -> None:
        """Make a full disk show now, before this table or another one replaces its old files."""
        for stream in (self._archive, self._script):
            if stream:
                stream.flush()

    def write(self, key: str, value: Value) -> None:
        """Add an entry to the archive, or write it where the scp file says."""
        require(key.split() == [key], f"'{key}' cannot be a key: keys are one word")
        options = self._specifier.options
        data = self._codec.format(value, "t" not in options)
        if self._archive is None:
            if key in self._targets:
                target = self._targets[key]
                if target.startswith("|"):
                    locate(f"{target[1:]} |", str(self._specifier.script))  # Refuses if commands are off.
                write_bytes(target, data)
            else:
                require("p" in options, f"{self._specifier.script} does not say where to write '{key}'")
            return
        head = f"{as_written(key)} ".encode()
        self._archive.write(head)
        self._archive.write(data)
        if self._script:
            self._script.write(head + f"{self._specifier.archive}:{self._offset + len(head)}\n".encode())
        self._offset += len(head) + len(data)
        if "f" in options:
            self._archive.flush()
