"""Writing a directory, which removes or replaces only files that we wrote and that nobody has changed.

The new files are staged, and renamed into place when all are complete. The directory itself is never
replaced, since it may be a working directory or a mount point. docs/files.md has the rules.
"""

import contextlib
import itertools
import logging
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from spkadapt.core.errors import require
from spkadapt.io.files.contents import (
    KEY_FILES,
    Kind,
    Record,
    digest,
    kind_named,
    matching,
    read_record,
    write_record,
)
from spkadapt.io.files.folders import name_some
from spkadapt.io.files.overlap import is_input, note_output
from spkadapt.io.files.targets import (
    check_directory_target,
    explaining,
    is_partial,
    other_names,
    partial_name,
    refuse_recording,
    unused_name,
    updating,
)

log = logging.getLogger("spkadapt")
BACKUPS = ".backup"


def check_replaceable(path: Path, kind: str) -> None:
    """Refuse a name that `new_directory` would, before long work is done."""
    _check_kind(path, kind_named(kind))
    check_directory_target(path)


def _check_kind(path: Path, kind: Kind) -> None:
    if not os.path.exists(path):
        return
    with explaining(path):
        require(
            path.is_dir() and (kind.is_shared or kind.marks(path) or all(map(is_partial, path.iterdir()))),
            f"{path} exists and is not a {kind.name} directory made by spkadapt; name a new one",
        )
    read_record(path, kind)  # A later release may have written it.


@contextlib.contextmanager
def new_directory(path: Path, kind: str) -> Iterator[Path]:
    """Yield an empty folder, whose files all appear in `path` when the block ends, or not at all."""
    check_replaceable(path, kind)
    rules, directory = kind_named(kind), Path(os.path.realpath(path))
    staging = partial_name(directory / kind if directory.exists() else directory)
    try:
        with explaining(path):
            staging.mkdir(parents=True)
            yield staging
            rules.record_path(staging).unlink(missing_ok=True)  # Left by a nested call.
            staged = {name: digest(staging / name) for name in _files_under(staging)}
            if not _became(staging, directory, rules, staged):
                with updating(rules.record_path(directory)):
                    _check_kind(path, rules)
                    _Merge(directory, rules, staging, staged, path).run()
    finally:
        shutil.rmtree(staging, ignore_errors=True)


@contextlib.contextmanager
def amending(directory: Path, kind: str, file: Path) -> Iterator[None]:
    """Record as ours a file that the block adds or rewrites, unless it held changes of the user's."""
    rules, name, before = kind_named(kind), str(file.relative_to(directory)), digest(file)
    yield
    with explaining(directory), updating(rules.record_path(directory)):
        record = read_record(directory, rules)
        if record is not None and before in (None, record.get(name)):
            write_record(directory, rules, record | {name: digest(file)})


def copy_files(source: Path, target: Path, *left_out: str) -> None:
    """Copy a tree, without hidden files or those that match `left_out`. The copy can be written to."""
    ignore = shutil.ignore_patterns(".*", *left_out)
    shutil.copytree(source, target, ignore=ignore, copy_function=_copy_file, dirs_exist_ok=True)
    for folder, _, _ in os.walk(target):
        os.chmod(folder, os.stat(folder).st_mode | 0o700)


def _copy_file(source: str, target: str) -> None:
    shutil.copyfile(source, target)
    if executable := os.stat(source).st_mode & 0o111:
        os.chmod(target, os.stat(target).st_mode | executable)


def _files_under(root: Path) -> list[str]:
    return [os.path.relpath(Path(folder, name), root) for folder, _, names in os.walk(root) for name in names]


def _became(staging: Path, directory: Path, kind: Kind, staged: Record) -> bool:
    """Rename the staging folder whole, if there is no directory yet and no other run is quicker."""
    if directory.exists():
        return False
    write_record(staging, kind, staged)
    try:
        staging.rename(directory)
    except OSError:
        if not directory.exists():
            raise
        return False
    return True


class _Merge:
    """Moves staged files into a directory that exists. Names are paths relative to it."""

    def __init__(self, directory: Path, kind: Kind, staging: Path, staged: Record, shown: Path) -> None:
        self._directory, self._kind, self._staging, self._staged = directory, kind, staging, staged
        self._shown = shown
        recorded = read_record(directory, kind)
        self._earlier = self._presumed_record() if recorded is None else recorded
        self._record = dict(self._earlier) if kind.accumulates else {}
        self._removed: list[str] = []
        self._set_aside: dict[str, Path] = {}
        self._places = {name: directory / name for name in staged}
        self._warnings: list[str] = []
        folders = (directory / BACKUPS / str(number) for number in itertools.count(1))
        self._backup = next(folder for folder in folders if not os.path.lexists(folder))

    def run(self) -> None:
        """Decide what becomes of each file, do it, and tell the user."""
        if self._kind.accumulates:
            self._plan_around_corrections()
        else:
            self._plan_replacement()
        self._move()
        for marker in self._kind.markers(self._directory):
            marker.unlink()
        for warning in self._warnings:
            log.warning("%s", warning)

    def _presumed_record(self) -> Record:
        """Without a record, we know only which files an earlier release may have written."""
        if not self._kind.marks(self._directory):
            return {}
        if self._kind.accumulates:
            return dict.fromkeys(matching(self._directory, ("[!.]*",)))
        folders = {os.path.dirname(name) for name in self._staged}
        parts = matching(self._directory, self._kind.parts)
        return dict.fromkeys(name for name in parts if os.path.dirname(name) in folders)

    def _is_present(self, name: str) -> bool:
        """What lies behind a linked folder is not in the directory, and is never touched."""
        path = self._directory / name
        is_inside = ".." not in path.parts and path.parent.is_relative_to(self._directory)
        return is_inside and os.path.lexists(path) and path.parent.resolve() == path.parent

    def _is_ours(self, name: str, held: str | None) -> bool:
        return held is not None and held == self._earlier.get(name)

    def _plan_around_corrections(self) -> None:
        """The user's version keeps its name. A file of unknown origin gives way, under another name."""
        diverted, renamed = [], []
        for name, new in self._staged.items():
            path = self._directory / name
            is_of_unknown_origin = name in self._earlier and self._earlier[name] is None
            if self._may_replace(path, new):
                place = path
            elif is_of_unknown_origin and not is_input(path):
                place, self._set_aside[name] = path, unused_name(path, "old")
                renamed.append(self._name_of(self._set_aside[name]))
            else:
                place = next(other for other in other_names(path, "new") if self._may_replace(other, new))
                diverted.append(f"{name} (see {place.name})")
            if os.path.lexists(place) and name not in self._set_aside:
                self._removed.append(self._name_of(place))
            self._places[name], self._record[self._name_of(place)] = place, new
        if diverted:
            self._warnings.append(
                f"{self._shown} keeps {len(diverted)} file(s) that you wrote, corrected or gave as input, "
                f"with the new result beside each: {name_some(diverted)}"
            )
        if renamed:
            self._warnings.append(
                f"{self._shown} has no record of whether {len(renamed)} earlier result(s) were corrected, "
                f"so they are kept as {name_some(renamed)}"
            )

    def _name_of(self, path: Path) -> str:
        return str(path.relative_to(self._directory))

    def _may_replace(self, path: Path, new: str | None) -> bool:
        if not os.path.lexists(path):
            return True
        held = digest(path)
        return held == new or (self._is_ours(self._name_of(path), held) and not is_input(path))

    def _plan_replacement(self) -> None:
        """The files must fit together, so ours take their names, and what is in the way is backed up."""
        directory, kind, staged, earlier = self._directory, self._kind, self._staged, self._earlier
        parts = matching(directory, kind.parts)
        names = {*staged, *earlier}
        held = {name: digest(directory / name) for name in sorted(names) if self._is_present(name)}
        self._record |= staged
        for name, contents in held.items():
            is_same = contents is not None and contents == staged.get(name)
            if kind.is_shared and name in staged:
                note_output(self._shown / name)
                refuse_recording(self._shown / name)
            if self._is_ours(name, contents):
                self._removed.append(name)
            elif is_same:
                self._removed.append(name)
                # A system that is copied onto itself brings the user's files along, and they stay theirs.
                if not kind.is_shared and (earlier.get(name) or name not in parts):
                    self._record[name] = earlier.get(name)
            elif name in staged or name in parts:
                self._back_up(name)
        for folder in {parent for name in staged for parent in Path(name).parents[:-1]}:
            path = directory / folder
            if self._is_present(str(folder)) and (path.is_symlink() or not path.is_dir()):
                self._back_up(str(folder))
        if any(held.get(name) != new for name, new in staged.items()):
            self._plan_for_additions(parts - held.keys(), matching(directory, kind.derived) - held.keys())
        if self._set_aside:
            self._warnings.append(
                f"{len(self._set_aside)} file(s) of {self._shown} may hold your own work and are in the way, "
                f"so they are now in {self._shown / self._backup.relative_to(directory)}: "
                f"{name_some(sorted(self._set_aside))}"
            )

    def _plan_for_additions(self, parts: set[str], derived: set[str]) -> None:
        """Files that the user has added, and that bear on contents which now change."""
        for name in filter(self._is_present, derived):
            self._back_up(name)
        folders = {os.path.dirname(name) for name in self._staged}
        if kept := sorted(name for name in parts - derived if os.path.dirname(name) in folders):
            self._warnings.append(f"{self._shown} has changed, so check what you added: {name_some(kept)}")

    def _back_up(self, name: str) -> None:
        if name not in self._removed:
            self._set_aside[name] = self._backup / name

    def _move(self) -> None:
        """All old files leave before a new one comes, and key files leave first and come last.

        So even a run that is killed here leaves no mixture of two runs that could pass for whole.
        """
        directory, discarded = self._directory, partial_name(self._staging / "discarded")
        leaving = {name: discarded / name for name in self._removed} | self._set_aside
        with contextlib.ExitStack() as undo:

            def move(source: Path, target: Path) -> None:
                target.parent.mkdir(parents=True, exist_ok=True)
                undo.callback(_move_back, target, source)
                source.rename(target)

            for name in sorted(leaving, key=_arrival, reverse=True):
                if os.path.lexists(directory / name):
                    move(directory / name, leaving[name])
            undo.callback(write_record, directory, self._kind, self._earlier)
            write_record(directory, self._kind, self._record)
            for name in sorted(self._places, key=_arrival):
                move(self._staging / name, self._places[name])
            undo.pop_all()
        for folder in sorted({up for name in leaving for up in Path(name).parents[:-1]}, reverse=True):
            with contextlib.suppress(OSError):  # It is not empty.
                (directory / folder).rmdir()


def _move_back(moved: Path, origin: Path) -> None:
    with contextlib.suppress(OSError):  # The move may be the one that failed.
        if not os.path.lexists(origin):
            moved.rename(origin)


def _arrival(name: str) -> tuple[int, bool, str]:
    return -name.count(os.sep), os.path.basename(name) in KEY_FILES, name
