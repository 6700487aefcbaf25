"""The progress bar."""

import os
import stat
import sys
import time
from typing import Any

_QUIET_SECONDS = 0.5  # A short job shows no bar, and does not pay for importing one.


def _owns_terminal() -> bool:
    """Of the commands of a pipeline, only the last one in the foreground draws."""
    try:
        in_foreground = sys.stderr.isatty() and os.tcgetpgrp(sys.stderr.fileno()) == os.getpgrp()
        return in_foreground and not stat.S_ISFIFO(os.fstat(sys.stdout.fileno()).st_mode)
    except (OSError, ValueError):
        return False


class Progress:
    """A bar on standard error, drawn only on a terminal and once a job has run for a moment."""

    def __init__(self, name: str, total: int | None = None, is_slow: bool = False) -> None:
        """`is_slow` is for a few long steps that may hold up the drawing thread: each is drawn at once."""
        self.total, self._is_slow = total, is_slow
        self.shares_terminal = False
        self._name = name
        self._due = time.monotonic() + (0 if is_slow else _QUIET_SECONDS) if _owns_terminal() else None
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
        self._bar.update(self._bar.task_ids[0], completed=count, total=self.total, refresh=self._is_slow)

    def close(self) -> None:
        """Erase the bar, and draw no more."""
        self._due = None
        if self._bar is not None:
            self._bar.stop()
