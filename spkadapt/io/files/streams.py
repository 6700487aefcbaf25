"""Kaldi's extended file names: files, `-`, `command |`, `| command` and `file:offset`.

A `str` may be any of these. A `Path` is always a plain file, which is how system directories and
profiles are read without ever running a command.
"""

import contextlib
import gzip
import os
import re
import shutil
import subprocess
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, cast

from spkadapt.core.errors import InputError
from spkadapt.io.files.directories import new_directory as new_directory
from spkadapt.io.files.overlap import note_input
from spkadapt.io.files.processes import check_exit, commands_allowed, running
from spkadapt.io.files.targets import explaining, has_media_header, partial_name, refuse_recording

Location = str | Path
GZIP_ERRORS = (gzip.BadGzipFile, EOFError, zlib.error)
_OFFSET = re.compile(r"(.+):(\d{1,18})")


def is_command(location: Location) -> bool:
    """Whether it is a shell command to read from."""
    return isinstance(location, str) and location.rstrip().endswith("|")


def split_offset(location: Location) -> tuple[str, int | None]:
    """The file and the offset of `file:offset`; no offset for any other name."""
    match = _OFFSET.fullmatch(location) if isinstance(location, str) else None
    return (match[1], int(match[2])) if match and not os.path.exists(location) else (str(location), None)


def locate(entry: str, table: Location) -> str:
    """Resolve an entry of an scp file.

    As in Kaldi, a relative path starts at the working directory. If it is not there, the table's
    directory and that directory's parent are tried.
    """
    if is_command(entry):
        if not commands_allowed():
            raise InputError(f"{table} holds the command '{entry}', and commands are turned off")
        return entry
    if entry.startswith("~/"):
        return os.path.expanduser(entry)
    path = split_offset(entry)[0]
    if entry == "-" or os.path.isabs(path) or os.path.exists(path):
        return entry
    folder = os.path.dirname(os.path.abspath(table))
    for base in (folder, os.path.dirname(folder)):
        if os.path.exists(os.path.join(base, path)):
            return os.path.join(base, entry)
    return entry


@contextlib.contextmanager
def open_input(location: Location) -> Iterator[BinaryIO]:
    """Open for reading; gzip is undone, and a command's exit status is checked at the end."""
    if location in ("-", ""):
        note_input(0)
        yield sys.stdin.buffer
    elif is_command(location):
        with _command_output(str(location).rstrip()[:-1].strip()) as stream:
            yield stream
    else:
        path, offset = split_offset(location)
        try:
            file = open(path, "rb")  # noqa: SIM115
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
        with file:
            note_input(file.fileno())
            if offset is not None:
                file.seek(min(offset, os.fstat(file.fileno()).st_size))
            elif file.peek(3)[:3] == b"\x1f\x8b\x08":
                try:
                    yield cast(BinaryIO, gzip.GzipFile(fileobj=file))
                except GZIP_ERRORS as error:
                    raise InputError(f"{path} is a damaged or truncated gzip file: {error}") from None
                return
            yield file


@contextlib.contextmanager
def _command_output(command: str) -> Iterator[BinaryIO]:
    with running(command, stdout=subprocess.PIPE) as process:
        stream = cast(BinaryIO, process.stdout)
        try:
            yield stream
        except InputError:
            # Bad data from a command that failed: the failure is the cause worth reporting.
            with contextlib.suppress(subprocess.TimeoutExpired):
                if process.wait(0.2):
                    check_exit(process, command)
            raise
        while stream.read(1 << 20):
            pass
        check_exit(process, command)


def read_bytes(location: Location) -> bytes:
    """All that an input holds."""
    with open_input(location) as stream:
        return stream.read()


@contextlib.contextmanager
def open_output(location: Location) -> Iterator[BinaryIO]:
    """Open for writing. A file appears whole when the block ends, or not at all.

    Only audio may replace a recording.
    """
    if location in ("-", ""):
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    elif _is_output_command(location):
        command = str(location).lstrip()[1:].strip()
        with running(command, stdin=subprocess.PIPE) as process:
            stream = cast(BinaryIO, process.stdin)
            try:
                yield stream
                stream.close()
            except BrokenPipeError:
                with contextlib.suppress(BrokenPipeError):
                    stream.close()
                check_exit(process, command)
                raise
            check_exit(process, command)
    elif _is_device(location):
        with explaining(location), open(location, "ab") as device:
            yield device
    else:
        with explaining(location), _replacing(Path(os.path.realpath(location))) as file:
            if str(location).endswith(".gz"):
                with gzip.GzipFile("", "wb", 6, file, mtime=0) as compressed:
                    yield cast(BinaryIO, compressed)
            else:
                yield file


def write_bytes(location: Location, data: bytes) -> None:
    """Write a whole output."""
    with open_output(location) as stream:
        stream.write(data)


def is_output_file(location: Location) -> bool:
    """Whether writing here replaces a file, rather than feeding a stream, a command or a device."""
    return location not in ("-", "") and not _is_output_command(location) and not _is_device(location)


def _is_output_command(location: Location) -> bool:
    return isinstance(location, str) and location.lstrip().startswith("|")


def _is_device(location: Location) -> bool:
    descriptor = str(location).startswith(("/dev/std", "/dev/fd/"))
    return descriptor or (os.path.exists(location) and not os.path.isfile(location))


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    partial = partial_name(path)
    try:
        with open(partial, "xb") as file:
            yield file
        if path.exists():
            if not has_media_header(partial):
                refuse_recording(path)
            shutil.copymode(path, partial)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def file_name(key: str) -> str:
    """A key as one harmless file name: what could be a path, an option or shell syntax is %-escaped."""
    name = re.sub(r"[^\w.+-]|^[.-]", lambda match: "".join(f"%{b:02X}" for b in os.fsencode(match[0])), key)
    return name if len(os.fsencode(name)) <= 200 else f"{name[:40]}%%{zlib.crc32(os.fsencode(key)):08x}"
