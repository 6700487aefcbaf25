"""Shell commands named in specifiers and scp files."""

import atexit
import contextlib
import os
import signal
import subprocess
import threading
from collections.abc import Iterator
from typing import Any

from spkadapt.core.errors import InputError, require

NO_COMMANDS = "SPKADAPT_NO_COMMANDS"  # An environment variable, so that child jobs inherit it.
_running: set[subprocess.Popen[bytes]] = set()
_starting, _exiting = threading.Lock(), threading.Event()


def commands_allowed() -> bool:
    """Whether commands named in scp files may run; --no-commands forbids it."""
    return os.environ.get(NO_COMMANDS, "").lower() in ("", "0", "false")


@contextlib.contextmanager
def running(command: str, **streams: Any) -> Iterator[subprocess.Popen[bytes]]:
    """Run a shell command for the length of a block. On an error its whole pipeline is stopped."""
    if os.isatty(0):
        # Outside the terminal's process group, a program that touches it (ffmpeg does) would be suspended.
        streams.setdefault("stdin", subprocess.DEVNULL)
    with _starting:
        require(not _exiting.is_set(), f"the command '{command}' was not started, as the program is ending")
        process = subprocess.Popen(command, shell=True, process_group=0, **streams)
        _running.add(process)
    try:
        yield process
    except BaseException:
        _stop(process)
        raise
    finally:
        for stream in (process.stdin, process.stdout):
            if stream:
                with contextlib.suppress(OSError):
                    stream.close()
        _running.discard(process)


def check_exit(process: subprocess.Popen[bytes], command: str) -> None:
    """Wait for a command, and raise if it failed."""
    status = process.wait()
    if status:
        how = f"was killed by signal {-status}" if status < 0 else f"failed with exit status {status}"
        raise InputError(f"the command '{command}' {how}; run it by itself to see why")


def _stop(process: subprocess.Popen[bytes]) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGTERM)
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(1)
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


@atexit.register
def stop_all() -> None:
    """Stop the commands that other threads, or readers that were abandoned, still have running.

    None can start afterwards: a thread that was about to would hold up the exit.
    """
    with _starting:
        _exiting.set()
    for process in list(_running):
        _stop(process)
