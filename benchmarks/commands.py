"""Single commands, missed and false: python benchmarks/commands.py [options] COMMANDS OTHER...

COMMANDS has a folder for each speaker, with files such as up0.opus: a word, and the number of its take. Takes
0 are for enrolment, and the others are scored, each alone. OTHER is a data directory or a folder of audio,
such as read speech or music, in which every phrase is a false command. After enrolment, its files take the
speakers' profiles in turn. With --noises, the scored takes get the second half of each recording in turn.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import argparse
import itertools
import logging
from pathlib import Path

import numpy as np

import spkadapt
from spkadapt.frontend.mixing import mix
from spkadapt.io.audio.recording import read_audio
from spkadapt.io.files.folders import has_audio_suffix
from spkadapt.system.inputs import read_inputs

RATE = 16000


def in_noise(clips, folder, snr):
    rng, noises = np.random.default_rng(0), sorted(filter(has_audio_suffix, folder.iterdir()))
    halves = [samples[len(samples) // 2 :] for samples in (read_audio(path).channel(0) for path in noises)]
    mixtures = (mix(clip, half, RATE, snr, rng) for clip, half in zip(clips, itertools.cycle(halves)))
    return [(mixture.clean + mixture.noise).clip(-32768, 32767) for mixture in mixtures]


def recognised(system, audio, profile):
    profiles = profile and {"speaker": profile}
    return spkadapt.transcribe(system, audio, profiles, speaker="speaker", times=True, lattices=False)


def plot(points, path):
    """`points` has each condition's least confidence, false commands an hour, and share of misses."""
    from matplotlib.figure import Figure

    axes = (figure := Figure(figsize=(6.4, 3.8), layout="constrained")).subplots()
    for number, (name, rows) in enumerate(points.items()):
        axes.plot(*np.transpose(rows)[1:], marker="o", label=name)
        for least, *place in rows if not number else ():
            axes.annotate(f"{least:g}", place, xytext=(4, 5), textcoords="offset points", fontsize=8)
    axes.margins(0.06, 0.15)
    axes.set(xlabel="False commands an hour", ylabel="Commands wrong or refused, %", ylim=(0, None))
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    figure.savefig(path, metadata={"Date": None})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commands", type=Path)
    parser.add_argument("other", type=Path, nargs="+")
    parser.add_argument("--system", default="english-neural")
    parser.add_argument("--noises", type=Path, metavar="FOLDER")
    parser.add_argument("--snr", type=float, default=10.0)
    parser.add_argument("--min-confidence", type=float, nargs="+", default=[None])
    parser.add_argument("--every", type=int, default=1, metavar="N", help="use every N-th file of OTHER")
    parser.add_argument("--plot", type=Path, metavar="FILE")
    arguments = parser.parse_args()
    logging.getLogger("spkadapt").setLevel(logging.ERROR)
    system, files = spkadapt.System.load(arguments.system), sorted(arguments.commands.glob("*/*[0-9].*"))
    words = sorted({path.stem[:-1] for path in files})
    firsts = [
        spkadapt.Utterance(f"{p.parent.name}-{p.stem}", p.parent.name, str(p), words=[p.stem[:-1]])
        for p in files
        if p.stem[-1] == "0"
    ]
    profiles, scored = (
        spkadapt.enrol(system, spkadapt.DataDir(firsts)),
        [p for p in files if p.stem[-1] != "0"],
    )
    clips = [read_audio(path).channel(0) for path in scored]
    conditions = {"Unadapted": (clips, {}), "Enrolled": (clips, profiles)}
    if arguments.noises:
        conditions[f"Enrolled, in noise at {arguments.snr:g} dB"] = (
            in_noise(clips, arguments.noises, arguments.snr),
            profiles,
        )
    others = [
        u.audio for name in arguments.other for u in read_inputs(name).data.utterances[:: arguments.every]
    ]
    points = {name: [] for name in conditions}
    for least in arguments.min_confidence:
        listed, false_rates = spkadapt.with_language(system, phrases=words, min_confidence=least), {}
        for name, (audio, known) in conditions.items():
            if bool(known) not in false_rates:
                voices = itertools.cycle(known.values() or [None])
                results = [
                    one for file, voice in zip(others, voices) for one in recognised(listed, file, voice)
                ]
                false_rates[bool(known)] = (
                    sum(len(one.phrases) for one in results),
                    sum(one.seconds for one in results) / 3600,
                )
            said = [
                [
                    word
                    for one in recognised(listed, (clip / 32768, RATE), known.get(path.parent.name))
                    for word in one.words
                ]
                for clip, path in zip(audio, scored)
            ]
            missed, (count, hours) = (
                100 * np.mean([one != [p.stem[:-1]] for one, p in zip(said, scored)]),
                false_rates[bool(known)],
            )
            points[name].append((least, count / hours, missed))
            print(
                f"{name}, least confidence {least}: {missed:.1f}% of {len(said)} wrong or refused "
                f"({said.count([])} refused); {count} false commands in {hours:.2f} h",
                flush=True,
            )
    if arguments.plot:
        plot(points, arguments.plot)


if __name__ == "__main__":
    main()
