"""What a command shows on standard error: log lines and, on a terminal, a progress bar."""

import contextlib
import logging
import os
import stat
import sys
import time
from collections.abc import Iterator
from typing import Any

_QUIET_SECONDS = 0.5  # A short job shows no bar, and does not pay for importing one.


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        level = "warning: " if record.levelno >= logging.WARNING else ""
        # One write a line, so that the commands of a pipeline do not mix theirs.
        with contextlib.suppress(OSError):
            sys.stderr.write(f"spkadapt {self.name}: {level}{record.getMessage()}\n")


@contextlib.contextmanager
def logging_as(name: str, verbosity: int) -> Iterator[None]:
    """Send the package's log to standard error for a block, under a command's name."""
    log, handler = logging.getLogger("spkadapt"), _Handler()
    handler.name, level = name, log.level
    log.setLevel(logging.DEBUG if verbosity > 0 else logging.WARNING if verbosity else logging.INFO)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def _owns_terminal() -> bool:
    """Of the commands of a pipeline, only the last one in the foreground draws."""
    try:
        in_foreground = sys.stderr.isatty() and os.tcgetpgrp(sys.stderr.fileno()) == os.getpgrp()
        return in_foreground and not stat.S_ISFIFO(os.fstat(sys.stdout.fileno()).st_mode)
    except OSError:
        return False


class Progress:
    """A bar on standard error, drawn only on a terminal and once a job has run for a moment."""

    def __init__(self, name: str) -> None:
        self.total: int | None = None
        self.shares_terminal = False
        self._name = name
        self._due = time.monotonic() + _QUIET_SECONDS if _owns_terminal() else None
        self._bar: Any = None

    def make_way_for(self, output: str) -> None:
        """Draw nothing if the data goes to the terminal too."""
        if output in ("-", "") and sys.stdout.isatty():
            self.shares_terminal = True
            self.close()

    def show(self, count: int) -> None:
        """Move the bar to `count` items."""
        if self._due is None or time.monotonic() < self._due:
            return
        if self._bar is None:
            from rich import console, progress

            columns = progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeElapsedColumn()
            terminal = console.Console(stderr=True)
            self._bar = progress.Progress(
                self._name, *columns, console=terminal, transient=True, redirect_stdout=False
            )
            self._bar.add_task(self._name, total=self.total)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=count, total=self.total)

    def close(self) -> None:
        """Erase the bar, and draw no more."""
        self._due = None
        if self._bar is not None:
            self._bar.stop()
