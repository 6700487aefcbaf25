"""The log lines that a command shows on standard error."""

import contextlib
import logging
import sys
from collections.abc import Iterator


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
