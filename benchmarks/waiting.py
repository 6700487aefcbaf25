"""What people wait for: the first words after installing, and a whole recipe."""

import os
import shutil
from pathlib import Path
from unittest import mock

from measure import command, process, show

import spkadapt
from spkadapt.io.files.cache import CACHE, cache_folder


def first_words():
    """With no kernel compiled and no graph built. The encoder's download is not counted."""
    audio = spkadapt.read_data_dir("exp/data/dev").utterances[0].audio
    command(f"transcribe english-neural {audio}")
    for name in ("english", "english-neural"):
        for cores in (2, 1):
            for weights in cache_folder().glob("whisper-*"):
                shutil.copytree(weights, Path("new/cache", weights.name))
            with mock.patch.dict(os.environ, {"NUMBA_CACHE_DIR": "new/kernels", CACHE: "new/cache"}):
                cost = command(f"transcribe {name} {audio}", cores)
            show(f"First words of {name}, {cores} core(s)", cost.seconds, f"{cost.gigabytes:.1f} GB")
            shutil.rmtree("new")


def recipe():
    """On two cores, from an empty folder."""
    root, where = Path(__file__).resolve().parents[1], Path("recipe").absolute()
    line = [shutil.which("make"), "-C", str(root), "speechocean", f"EXP={where}"]
    with mock.patch.dict(os.environ):
        # `nproc`, which counts the recipe's cores, obeys OMP_NUM_THREADS.
        for name in ("SPKADAPT_FEATURE_CACHE", "MAKEFLAGS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
            os.environ.pop(name, None)
        cost = process(line, 2)
    show("make speechocean, CPU time", cost.cpu_seconds / 60, f"{cost.gigabytes:.1f} GB", unit="min")
    busy = cost.cpu_seconds / cost.seconds / 2
    show("  by the clock", cost.seconds / 60, f"two cores {busy:.0%} busy", unit="min")
    print((where / "results.tsv").read_text())
