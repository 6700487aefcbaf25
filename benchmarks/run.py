"""Measure the hot paths beside their peers: python benchmarks/run.py [--exp=DIR] [PART...]

DIR is what `make speechocean` leaves. Kaldi's programs are found through KALDI_ROOT, and run in turn
with ours on the same files. Times are of whole processes on one core unless a line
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

# For `stock`, which runs Kaldi's scripts.
sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))

import beside_kaldi
import hot_paths
import scale
import waiting

import spkadapt


def script(name, *arguments):
    return lambda: subprocess.run(
        [sys.executable, Path(__file__).resolve().with_name(name), *arguments], check=True
    )


def beside_whisper():
    """On every fourth file of LibriSpeech's dev. WHISPER may name a folder of CTranslate2's."""
    data = Path(os.environ.get("SPKADAPT_DATA", ""), "corpora/librispeech/dev")
    if not data.is_dir():
        print("The comparison with Whisper needs SPKADAPT_DATA, with LibriSpeech in it.")
        return
    options = f"--whisper={os.environ.get('WHISPER', 'tiny')}", "--only", "whisper", "spkadapt", "--every=4"
    script("english.py", "--system=english-neural", *options, data)()


PARTS = {
    "start-up": hot_paths.start_up,
    "mfcc": beside_kaldi.mfcc,
    "statistics": beside_kaldi.statistics,
    "alignment": beside_kaldi.alignment,
    "fmllr": beside_kaldi.fmllr,
    "decoding": beside_kaldi.decoding,
    "lattices": beside_kaldi.lattices,
    "script": beside_kaldi.script,
    "transcription": hot_paths.transcription,
    "compilation": hot_paths.compilation,
    "native-fbank": hot_paths.mfcc,
    "likelihoods": hot_paths.likelihoods,
    "threads": hot_paths.statistics,
    "search": hot_paths.search,
    "enrolment": hot_paths.enrolment,
    "pheq": script("pheq.py", "exp/data/dev_enrol5"),
    "nmf": scale.nmf,
    "training": hot_paths.training,
    "paper-size": scale.paper_size,
    "long-audio": scale.long_audio,
    "english": script("english.py", "--every=13", "--enrol=exp/data/dev_enrol1", "exp/data/dev"),
    "encoder": lambda: script("encoder.py", spkadapt.read_data_dir("exp/data/dev").utterances[0].audio)(),
    "whisper": beside_whisper,
    "live": script("live.py", "exp/data/dev_enrol5"),
    "first-words": waiting.first_words,
    "recipe": waiting.recipe,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--exp", type=Path, default=Path("exp/speechocean"))
    parser.add_argument("--large", type=Path, default=Path("exp/papers"), help="what `make papers` leaves")
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - PARTS.keys():
        parser.error(f"there is no part {min(unknown)}")
    experiment, large = arguments.exp.resolve(), arguments.large.resolve()
    for name in {"KALDI_ROOT", "SPKADAPT_DATA"} & os.environ.keys():
        os.environ[name] = os.path.abspath(os.environ[name])
    compileall.compile_dir(Path(spkadapt.__file__).parent, quiet=1)  # As an installation does.
    print(f"{'':<52}{'ours':>11}{'peer':>11}{'speed':>9}")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("exp").symlink_to(experiment)
        Path("large").symlink_to(large)
        os.environ["SPKADAPT_FEATURE_CACHE"] = ""
        for name in arguments.parts or PARTS:
            PARTS[name]()


if __name__ == "__main__":
    main()
