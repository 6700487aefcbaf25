"""Waiting for a file that another machine has written to a network file system."""

import contextlib
import os
import tempfile
import time
from pathlib import Path

PATIENCE = 90.0  # Seconds. By default, NFS trusts what it knows of a directory for up to 60.
_FIRST_WAIT, _LONGEST_WAIT, _GROWTH = 0.1, 3.0, 1.2


def appears(path: Path) -> bool:
    """Whether the file is there, or comes within PATIENCE. The waits grow as those of Kaldi's slurm.pl do."""
    waited, wait = 0.0, _FIRST_WAIT
    while not path.exists():
        if waited >= PATIENCE:
            return False
        time.sleep(wait)
        waited, wait = waited + wait, min(wait * _GROWTH, _LONGEST_WAIT)
        _refresh(path.parent)
    return True


def _refresh(directory: Path) -> None:
    """NFS remembers that a name was missing until it sees the directory change, so change it and list it."""
    with contextlib.suppress(OSError):
        tempfile.NamedTemporaryFile(prefix=".refresh-", dir=directory).close()
        os.listdir(directory)
