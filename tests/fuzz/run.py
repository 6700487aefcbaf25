"""Mutate valid files against every parser. Only SpkadaptError may come out.

The cases run in a child process under caps on memory and time. Each is named by its seed and
number, and `--first NUMBER --cases 1` runs it again.
"""

import argparse
import contextlib
import faulthandler
import logging
import multiprocessing
import os
import resource
import signal
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

MEMORY_BYTES = 2 << 30  # Above what the valid files need.
CASE_SECONDS = 20  # Of processor time, so that a busy machine fails nothing.
NUMBER, ACCEPTED, FAILED = range(3)


def cap_memory():
    with contextlib.suppress(FileNotFoundError):  # Other systems than Linux run without the cap.
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(
            resource.RLIMIT_AS, (used + MEMORY_BYTES, resource.getrlimit(resource.RLIMIT_AS)[1])
        )


def work(arguments, folder, progress):
    # Mutated script files must not run, and threads would take address space.
    os.environ.update(SPKADAPT_NO_COMMANDS="1", OPENBLAS_NUM_THREADS="1", TMPDIR=folder)
    sys.path.append(str(Path(__file__).resolve().parent.parent))
    import numpy as np
    from everyday_targets import everyday_targets
    from mutations import mutate
    from targets import make_targets

    from spkadapt.core.errors import SpkadaptError

    os.chdir(folder)
    faulthandler.enable()
    faulthandler.register(signal.SIGPROF, chain=True)
    logging.disable()
    warnings.simplefilter("error", RuntimeWarning)
    every = make_targets(Path(folder)) | everyday_targets(Path(folder))
    targets = [(name, target) for name, target in every.items() if arguments.only in name]
    for _, target in targets:  # Shows that the files are valid, and compiles the kernels before the caps.
        target.path.write_bytes(target.valid)
        target.use(target.path)
    cap_memory()
    deadline, reported = time.monotonic() + arguments.seconds, set()
    for number in range(arguments.first, arguments.first + arguments.cases):
        if time.monotonic() > deadline:
            break
        progress[NUMBER] = number
        name, target = targets[number % len(targets)]
        target.path.write_bytes(mutate(np.random.default_rng([arguments.seed, number]), target.valid))
        signal.setitimer(signal.ITIMER_PROF, CASE_SECONDS)
        try:
            target.use(target.path)
            progress[ACCEPTED] += 1
        except SpkadaptError:
            pass
        except Exception as error:
            progress[FAILED] += 1
            if (place := str(traceback.extract_tb(error.__traceback__)[-1])) not in reported:
                reported.add(place)
                print(f"case {number} ({name}):\n{traceback.format_exc(-3)}", file=sys.stderr)
        signal.setitimer(signal.ITIMER_PROF, 0)
        target.path.write_bytes(target.valid)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=300)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--first", type=int, default=0, help="number of the first case")
    parser.add_argument("--cases", type=int, default=sys.maxsize // 2, help="stop after this many")
    parser.add_argument("--only", default="", help="keep to the targets with this in their names")
    arguments = parser.parse_args()
    progress = multiprocessing.RawArray("q", [arguments.first - 1, 0, 0])
    with tempfile.TemporaryDirectory() as folder:
        child = multiprocessing.Process(target=work, args=(arguments, folder, progress), daemon=True)
        child.start()
        child.join()
    if child.exitcode:
        cause = (
            "ran out of time" if child.exitcode == -signal.SIGPROF else f"ended with status {child.exitcode}"
        )
        where = f"case {progress[NUMBER]}" if progress[NUMBER] >= arguments.first else "setting up"
        sys.exit(f"seed {arguments.seed}: {where} {cause}")
    count = progress[NUMBER] + 1 - arguments.first
    print(f"seed {arguments.seed}: {count} cases, {progress[ACCEPTED]} accepted, {progress[FAILED]} failed")
    sys.exit(progress[FAILED] > 0)


if __name__ == "__main__":
    main()
