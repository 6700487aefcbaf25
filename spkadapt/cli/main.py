"""The `spkadapt` process: runs a command line, and turns its end into an exit status."""

import contextlib
import gc
import importlib
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from typing import NoReturn

import click

from spkadapt.cli.framework import catalogue
from spkadapt.cli.program import program
from spkadapt.core.errors import SpkadaptError
from spkadapt.core.native.signature import on_first_compilation

_BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_RECOGNISING_STAGES = ("systems", "training", "experiments")
_CLOSED_PIPE = 128 + signal.SIGPIPE


def run(arguments: Sequence[str]) -> int:
    """Run one command line in this process, and return its exit status."""
    name = " ".join(["spkadapt", *arguments[:1]])
    try:
        with program.make_context("spkadapt", list(arguments)) as context:
            program.invoke(context)
        sys.stdout.flush()
        return 0
    except click.exceptions.Exit as end:
        return end.exit_code
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return 2
    except click.UsageError as error:
        path = error.ctx.command_path if error.ctx else name
        print(f"{path}: error: {error.format_message()} (see '{path} --help')", file=sys.stderr)
        return 2
    except BrokenPipeError:
        return _CLOSED_PIPE
    except MemoryError:
        cause = "out of memory; split the input into more jobs, or use fewer threads"
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else str(error.strerror or error)
    except (SpkadaptError, click.ClickException) as error:
        cause = str(error)
    print(f"{name}: error: {cause}", file=sys.stderr)
    return 1


class _Stopped(BaseException):
    """A signal, raised as an exception so that partial files and child processes are cleared away."""


@contextlib.contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """On a signal, unwind the block and then die of that signal, which tells a shell or make to stop too."""
    received: list[int] = []

    def insist(*_: object) -> None:
        if sys.exception() is None:  # Otherwise the block is already unwinding.
            raise _Stopped

    def stop(number: int, _frame: object) -> None:
        received.append(number)
        # Finalisers and the compiler's callbacks drop exceptions, so raise until one gets through.
        sys.unraisablehook = lambda _: None
        signal.signal(signal.SIGALRM, insist)
        signal.setitimer(signal.ITIMER_REAL, 0.1, 0.1)
        insist()

    handled = [number for number in _STOP_SIGNALS if signal.getsignal(number) is not signal.SIG_IGN]
    try:
        for number in handled:
            signal.signal(number, stop)
        yield
    finally:  # Whatever the exception has become: compiled code turns it into others.
        signal.setitimer(signal.ITIMER_REAL, 0)
        if processes := sys.modules.get("spkadapt.io.files.processes"):
            processes.stop_all()  # Or a thread that waits for a child would hold up the exit.
        for number in handled:
            signal.signal(number, signal.SIG_DFL)
        if received:
            signal.raise_signal(received[0])


def _keep_freed_memory() -> None:
    """Or glibc hands each large array back to the system, and the next one faults its pages in again."""
    import ctypes

    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        trim_threshold, mmap_threshold = -1, -3
        mallopt(trim_threshold, 64 << 20)
        mallopt(mmap_threshold, 16 << 20)


def main() -> NoReturn:
    """The entry point: set the process up, run its command line, and exit."""
    # Threads work on whole utterances; BLAS threads on top of them would only compete.
    os.environ.update(dict.fromkeys(_BLAS_THREADS, "1"))
    if "_SPKADAPT_COMPLETE" in os.environ:
        program.main(prog_name="spkadapt")
    # Imports make many objects and no garbage, so frequent collection only slows start-up.
    gc.set_threshold(100_000)
    _keep_freed_memory()
    if (entry := catalogue.index().get("".join(sys.argv[1:2]))) and entry.stage in _RECOGNISING_STAGES:
        on_first_compilation.append(lambda: importlib.import_module("spkadapt.cli.compiling").start_helpers())
    with _stopping_cleanly():
        status = run(sys.argv[1:])
    if status:
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        # What a closed pipe or a full disk refused would be tried again, noisily, on the way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    gc.freeze()
    sys.exit(status)
