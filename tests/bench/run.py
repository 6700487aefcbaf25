"""Measure the hot paths beside their peers: python tests/bench/run.py [--exp=DIR] [PART...]

DIR is what `make speechocean` leaves. Kaldi's times were taken on another machine, and are scaled
by the two machines' float32 matrix products. Times are of whole processes on one core unless a line
says otherwise, so run it on an idle machine.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import argparse
import compileall
import contextlib
import subprocess
import sys
import tempfile
from pathlib import Path

import hot_paths
import scale
from measure import Kaldi

import spkadapt


def script(name, *arguments):
    return lambda _kaldi: subprocess.run(
        [sys.executable, Path(__file__).resolve().with_name(name), *arguments], check=True
    )


PARTS = {
    "start-up": hot_paths.start_up,
    "mfcc": hot_paths.mfcc,
    "likelihoods": hot_paths.likelihoods,
    "alignment": hot_paths.alignment,
    "statistics": hot_paths.statistics,
    "fmllr": hot_paths.fmllr,
    "decoding": hot_paths.decoding,
    "search": hot_paths.search,
    "enrolment": hot_paths.enrolment,
    "pheq": script("pheq.py", "exp/data/dev_enrol5"),
    "nmf": scale.nmf,
    "training": hot_paths.training,
    "paper-size": scale.paper_size,
    "long-audio": scale.long_audio,
    "english": script("english.py", "--every=13", "--enrol=exp/data/dev_enrol1", "exp/data/dev"),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--exp", type=Path, default=Path("exp/speechocean"))
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - PARTS.keys():
        parser.error(f"there is no part {min(unknown)}")
    experiment = arguments.exp.resolve()
    compileall.compile_dir(Path(spkadapt.__file__).parent, quiet=1)  # As an installation does.
    print(f"{'':<52}{'ours':>11}{'peer':>11}{'speed':>9}")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("exp").symlink_to(experiment)
        os.environ["SPKADAPT_FEATURE_CACHE"] = ""
        for name in arguments.parts or PARTS:
            PARTS[name](Kaldi())


if __name__ == "__main__":
    main()
