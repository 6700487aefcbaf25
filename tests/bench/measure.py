"""Timing whole processes, and printing each figure beside its peer."""

import os
import shlex
import subprocess
import sys
import time
from typing import NamedTuple

import numpy as np

KALDI_GFLOPS = 94  # The float32 matrix product on the machine where Kaldi's times were taken.


class Cost(NamedTuple):
    seconds: float
    gigabytes: float
    messages: str


def command(line, cores=1, stdin=None):
    """Run one spkadapt command, held to this many cores where the system can."""

    def pin():
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-cores:])

    words = [sys.executable, "-m", "spkadapt", *shlex.split(line)] + [f"--num-threads={cores}"] * (cores > 1)
    start = time.perf_counter()
    process = subprocess.Popen(
        words, stdin=stdin, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, preexec_fn=pin
    )
    messages = process.stderr.read().decode()
    _, status, usage = os.wait4(process.pid, 0)
    seconds, process.returncode = time.perf_counter() - start, status
    if status:
        sys.exit(f"spkadapt {line} failed:\n{messages}")
    return Cost(seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9, messages)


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
