"""Timing whole processes, and printing each figure beside its peer."""

import shlex
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

KALDI_GFLOPS = 94  # The float32 matrix product on the machine where Kaldi's times were taken.


class Cost(NamedTuple):
    seconds: float
    gigabytes: float


def command(line, cores=1, stdin=None):
    """Run one spkadapt command, held to this many cores where the system can."""
    words = [sys.executable, "-m", "spkadapt", *shlex.split(line)] + [f"--num-threads={cores}"] * (cores > 1)
    launcher = [sys.executable, Path(__file__).with_name("launch.py"), str(cores)]
    done = subprocess.run(launcher + words, stdin=stdin, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"spkadapt {line} failed:\n{done.stderr}")
    seconds, peak = map(float, done.stdout.split())
    return Cost(seconds, peak / 1e9)


def least(line, *cores):
    """Seconds of a short command on each number of cores. They take turns, as a host's speed drifts.

    Each is the least of five runs, as the matrix product's rate is its best.
    """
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


def gigaflops():
    matrix = np.ones((2000, 2000), np.float32)
    return 2 * 2000**3 / 1e9 / timed(lambda: matrix @ matrix, 8)


class Kaldi:
    """Scales Kaldi's times by this machine's best matrix product just before and just after ours."""

    def __init__(self):
        self._before = gigaflops()

    def show(self, work, ours, seconds, peer="Kaldi"):
        before, self._before = self._before, gigaflops()
        rate = max(before, self._before)
        show(work, ours, f"{peer}, scaled to {rate:.0f} GFLOP/s", seconds * KALDI_GFLOPS / rate)


def show(work, ours, peer="", theirs=None, unit="s"):
    ratio = f"{theirs:9.3f} {unit}{theirs / ours:8.2f}x  {peer}" if theirs else f"  {peer}"
    print(f"{work:<52}{ours:9.3f} {unit}{ratio}".rstrip(), flush=True)
