"""WER against minutes of corrected speech: python benchmarks/growing.py [options] DATA ENROLMENT

Every third utterance of DATA is scored, each alone. A speaker's others follow those of ENROLMENT, and are
added to the profile in ten steps. The last line enrols on all of them at once.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import argparse
import logging
import tempfile
from pathlib import Path

import spkadapt

STEPS = 10


def report(name, system, scored, profiles):
    alone = (spkadapt.DataDir([utterance]) for utterance in scored.without_text().utterances)
    words = {t.key: t.words for one in alone for t in spkadapt.transcribe(system, one, profiles)}
    errors, sizes = spkadapt.count_errors(scored.transcripts(), words), [0]
    for speaker, profile in profiles.items():
        with tempfile.TemporaryDirectory() as folder:
            spkadapt.write_profiles(file := Path(folder, "one"), {speaker: profile})
            sizes.append(file.stat().st_size)
    minutes = sum(profile.seconds for profile in profiles.values()) / 60 / max(len(profiles), 1)
    figures = f"WER {errors.wer:.2f}, {errors.errors} errors, at most {max(sizes) // 1000} kB"
    print(f"{name}: {minutes:.2f} min, {figures}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("enrolment", type=Path)
    parser.add_argument("--system", default="english")
    parser.add_argument(
        "--after", type=int, nargs="+", default=[1, 3, 6, 10], help="the steps that are scored"
    )
    arguments = parser.parse_args()
    logging.getLogger("spkadapt").setLevel(logging.ERROR)
    system, data = spkadapt.System.load(arguments.system), spkadapt.read_data_dir(arguments.data)
    scored = spkadapt.DataDir(data.utterances[::3])
    rest = [utterance for place, utterance in enumerate(data.utterances) if place % 3]
    corrected, profiles = spkadapt.DataDir(spkadapt.read_data_dir(arguments.enrolment).utterances + rest), {}
    report("Unadapted", system, scored, profiles)
    for step in range(STEPS):
        groups = corrected.by_speaker().values()
        new = [
            u
            for group in groups
            for u in group[len(group) * step // STEPS : len(group) * (step + 1) // STEPS]
        ]
        profiles |= spkadapt.enrol(system, spkadapt.DataDir(new), add_to=profiles)
        if step + 1 in arguments.after:
            report(f"Step {step + 1}", system, scored, profiles)
    report("At once", system, scored, spkadapt.enrol(system, corrected))


if __name__ == "__main__":
    main()
