"""python launch.py CORES PROGRAM...: run it on so many cores; print its seconds, peak bytes and CPU time.

A child's peak memory starts from its parent's size, so the parent has to be this small process.
"""

import os
import sys
import time

cores, *words = sys.argv[1:]
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-int(cores) :])
no_output = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
start = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawn(words[0], words, os.environ, file_actions=no_output), 0)
peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(time.perf_counter() - start, peak, usage.ru_utime + usage.ru_stime)
sys.exit(status != 0)
