"""The time that an interview takes to align on one core: python benchmarks/interview.py [options] DATA

Two of DATA's speakers take turns until the recording is long enough, and are then repeated. A TextGrid has a
tier for each. With --noise, that recording is looped behind them at --snr.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import argparse
import itertools
import logging
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile

import spkadapt
from spkadapt.evaluate.timed import Timed, format_textgrid
from spkadapt.frontend.mixing import mix
from spkadapt.io.audio.recording import read_audio

RATE = 16000


def record(path, speakers, seconds, noise, snr):
    """Returns each speaker's turns, and the recording's length."""
    tiers, position, rng, sounds = {name: [] for name in speakers}, 0, np.random.default_rng(0), []
    for utterance in itertools.chain.from_iterable(zip(*speakers.values())):
        samples = read_audio(utterance.audio).channel(0)
        sounds.append(
            (utterance, samples if noise is None else samples + mix(samples, noise, RATE, snr, rng).noise)
        )
    with soundfile.SoundFile(path, "w", RATE, 1, "PCM_16") as file:
        for utterance, samples in itertools.cycle(sounds):
            file.write(np.clip(samples / 32768, -1, 1))
            start, position = position, position + len(samples)
            tiers[utterance.speaker].append(Timed(" ".join(utterance.words), start / RATE, position / RATE))
            if position >= seconds * RATE:
                return tiers, position / RATE


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--system", default="english")
    parser.add_argument("--minutes", type=float, default=60)
    parser.add_argument("--noise", type=Path)
    parser.add_argument("--snr", type=float, default=15.0)
    arguments = parser.parse_args()
    logging.getLogger("spkadapt").setLevel(logging.ERROR)
    speakers = dict(list(spkadapt.read_data_dir(arguments.data).by_speaker().items())[:2])
    noise = read_audio(arguments.noise).channel(0) if arguments.noise else None
    with tempfile.TemporaryDirectory() as folder:
        audio, text = Path(folder, "interview.wav"), Path(folder, "interview.TextGrid")
        tiers, seconds = record(audio, speakers, 60 * arguments.minutes, noise, arguments.snr)
        text.write_text(format_textgrid(tiers, seconds))
        start = time.process_time()
        (alignment,) = spkadapt.align(arguments.system, audio, text)
        spkadapt.write_results(Path(folder, "aligned.TextGrid"), alignment)
    cpu, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    count = sum(len(turn.text.split()) for turns in tiers.values() for turn in turns)
    print(f"{seconds:.0f} s of audio in {cpu:.0f} s of CPU; peak memory {peak:.0f} MB")
    print(f"{len(alignment.words)} of {count} words aligned, {len(alignment.doubtful)} doubtful")


if __name__ == "__main__":
    main()
