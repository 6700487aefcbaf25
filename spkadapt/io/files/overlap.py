"""Keeping a command's outputs off its inputs, by whatever path or link either is named.

Many inputs are known only once they are opened, such as the archives behind an scp file. So readers report
each file here, and the clash is found whichever side comes first. Outside `watching`, nothing is noted.
"""

import contextlib
import os
import stat
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from spkadapt.core.errors import SpkadaptError

_Identity = tuple[int, int]  # Device and inode.


@dataclass
class _Files:
    inputs: set[_Identity] = field(default_factory=set)
    outputs: dict[_Identity, str] = field(default_factory=dict)


_watched: list[_Files] = []


@contextlib.contextmanager
def watching() -> Iterator[None]:
    """The block in which one command reads and writes, on any of its threads."""
    _watched.append(_Files())
    try:
        yield
    finally:
        _watched.pop()


def _identity(file: str | Path | int) -> _Identity | None:
    try:
        status = os.stat(file)
    except (OSError, ValueError):
        return None
    return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) else None


def note_input(file: str | Path | int) -> None:
    """Report a file or a descriptor that is read. It must not be an output."""
    if _watched and (identity := _identity(file)):
        _watched[-1].inputs.add(identity)
        if output := _watched[-1].outputs.get(identity):
            raise _clash(output)


def note_output(file: str | Path) -> None:
    """Report a file that will be replaced. It must not be an input."""
    if _watched and (identity := _identity(file)):
        _watched[-1].outputs[identity] = str(file)
        if identity in _watched[-1].inputs:
            raise _clash(str(file))


def is_input(file: Path) -> bool:
    """Whether the running command has read this file."""
    return bool(_watched) and _identity(file) in _watched[-1].inputs


def _clash(output: str) -> SpkadaptError:
    """The error for a clash. It is not an InputError, for which a job would skip one utterance and go on."""
    return SpkadaptError(f"{output} is an input, which writing it would destroy; name another output")
