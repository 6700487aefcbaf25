"""Timing whole processes, and printing each figure beside its peer."""

import shlex
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Cost(NamedTuple):
    seconds: float
    gigabytes: float
    cpu_seconds: float


def process(words, cores=1, stdin=None):
    """Run a program, held to this many cores where the system can."""
    launcher = [sys.executable, Path(__file__).with_name("launch.py"), str(cores)]
    done = subprocess.run(launcher + words, stdin=stdin, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{shlex.join(words)} failed:\n{done.stderr}")
    seconds, peak, cpu = map(float, done.stdout.split())
    return Cost(seconds, peak / 1e9, cpu)


def command(line, cores=1, stdin=None):
    """Run one spkadapt command."""
    threads = [f"--num-threads={cores}"] if cores > 1 else []
    return process([sys.executable, "-m", "spkadapt", *shlex.split(line), *threads], cores, stdin)


def least(line, *cores):
    """Seconds of a short command on each number of cores. The least of five runs, taken in turn."""
    runs = [[command(line, count).seconds for count in cores or [1]] for _ in range(5)]
    return np.min(runs, axis=0) if cores else min(runs)[0]


def timed(work, repeats=1):
    """The least of some runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def show(work, ours, peer="", theirs=None, unit="s"):
    ratio = f"{theirs:9.3f} {unit}{theirs / ours:8.2f}x  {peer}" if theirs else f"  {peer}"
    print(f"{work:<52}{ours:9.3f} {unit}{ratio}".rstrip(), flush=True)
