"""Directories in the user's cache folder, which take long to make and can be deleted at any time."""

import logging
import os
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from spkadapt.core.errors import InputError, SpkadaptError
from spkadapt.io.files.directories import new_directory
from spkadapt.io.files.targets import updating

log = logging.getLogger("spkadapt")
CACHE = "SPKADAPT_CACHE"
Contents = TypeVar("Contents")


def cache_folder() -> Path:
    """The folder that the environment names, or else the platform's."""
    import platformdirs

    return Path(os.environ.get(CACHE) or platformdirs.user_cache_dir("spkadapt")).absolute()


def cached_directory(name: str, fill: Callable[[Path], None], again: bool = False) -> Path:
    """The cache's directory of this name. If it is missing, or with `again`, `fill` makes its contents.

    It appears whole or not at all. Of processes that race, one fills it while the others wait, and if
    that one is killed, the next clears up after it.
    """
    path = cache_folder() / name / "contents"
    if _is_filled(path) and not again:
        return path
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with updating(path):
            if again or not _is_filled(path):
                for leftover in path.parent.iterdir():
                    shutil.rmtree(leftover)
                with new_directory(path, "cache") as new:
                    fill(new)
    except OSError as error:
        raise SpkadaptError(
            f"cannot write the cache {path.parent}: {error.strerror or error}; name another folder in {CACHE}"
        ) from None
    return path


def read_cached(name: str, fill: Callable[[Path], None], read: Callable[[Path], Contents]) -> Contents:
    """What `read` makes of a cached directory. One that it finds damaged is filled again."""
    folder = cached_directory(name, fill)
    try:
        return read(folder)
    except InputError as error:
        log.warning("the cache is damaged: %s", error)
        return read(cached_directory(name, fill, again=True))


def _is_filled(path: Path) -> bool:
    """A cleaner of caches may have removed the files and left the folders."""
    return os.path.isdir(path) and any(child.is_file() for child in path.iterdir())
