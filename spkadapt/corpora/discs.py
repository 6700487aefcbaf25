"""Finding files in copies of CD-ROMs, whose letter case and arrangement differ from site to site."""

import os
from collections.abc import Iterable
from fnmatch import fnmatchcase
from pathlib import Path

from spkadapt.io.files.folders import walk_files


class Discs:
    """Every file under some folders, by the end of its path in lower case."""

    def __init__(self, roots: Iterable[Path]) -> None:
        self.roots = list(roots)
        self._by_name: dict[str, list[str]] = {}
        for path in walk_files(self.roots):
            self._by_name.setdefault(os.path.basename(path).lower(), []).append(path)

    def __str__(self) -> str:
        return " ".join(map(str, self.roots))

    def find_all(self, ending: str) -> list[Path]:
        """The files whose paths have this ending, in any letter case."""
        ending = "/" + ending.lower().replace("\\", "/").removeprefix("./").lstrip("/")
        paths = self._by_name.get(ending.rpartition("/")[2], [])
        return [Path(path) for path in paths if path.lower().endswith(ending)]

    def find(self, ending: str, disc: str = "") -> Path | None:
        """A file whose path has this ending. Of several, the one on the disc named, such as 11-13.1."""
        return min(self.find_all(ending), key=lambda path: disc not in path.parts, default=None)

    def named(self, pattern: str) -> list[Path]:
        """The files whose names, in lower case, match a shell pattern."""
        names = sorted(name for name in self._by_name if fnmatchcase(name, pattern))
        return [Path(path) for name in names for path in self._by_name[name]]
