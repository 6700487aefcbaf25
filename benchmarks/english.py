"""PocketSphinx and a system of ours on the same files: python benchmarks/english.py [options] DATA

Each loads its model once, and then takes one whole file at a time on one core. PocketSphinx runs at its
defaults. Times are CPU time, loading included, after our graph has been built into the cache.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
os.environ["SPKADAPT_FEATURE_CACHE"] = ""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
import pocketsphinx

import spkadapt
from spkadapt.io.audio.recording import resample
from spkadapt.io.data.datadir import AudioReader

RATE = 16000


def theirs(data):
    decoder, reader = pocketsphinx.Decoder(samprate=RATE, loglevel="FATAL"), AudioReader()
    for utterance in data.utterances:
        audio = reader.read(utterance)
        samples = np.clip(np.rint(resample(audio.channel(None), audio.rate, RATE)), -32768, 32767)
        decoder.start_utt()
        decoder.process_raw(samples.astype("<i2").tobytes(), full_utt=True)
        decoder.end_utt()
        yield utterance.key, decoder.hyp().hypstr.split() if decoder.hyp() else []


def ours(data, name, enrolment=None):
    """Enrolment is part of the time."""
    system = spkadapt.System.load(name)
    profiles = enrolment and spkadapt.enrol(system, enrolment.of_speakers(data.by_speaker()))
    for utterance in data.without_text().utterances:
        for transcript in spkadapt.transcribe(system, spkadapt.DataDir([utterance]), profiles):
            yield transcript.key, transcript.words


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--system", default="english")
    parser.add_argument("--enrol", type=Path, action="append", default=[], help="adds a row of ours")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="use every N-th utterance")
    parser.add_argument("--only", choices=["pocketsphinx", "spkadapt"])
    parser.add_argument("--equivalent", action="append", default=[], metavar="WORD=WORD")
    arguments = parser.parse_args()
    data = spkadapt.DataDir(spkadapt.read_data_dir(arguments.data).utterances[:: arguments.every])
    references = data.transcripts()
    equivalents = dict(pair.lower().split("=") for pair in arguments.equivalent)
    seconds = sum(AudioReader().read(utterance).seconds for utterance in data.utterances)
    runs = {} if arguments.only == "spkadapt" else {"PocketSphinx": theirs(data)}
    if arguments.only != "pocketsphinx":
        list(ours(spkadapt.DataDir(data.utterances[:1]), arguments.system))  # Fills the caches.
        runs["spkadapt"] = ours(data, arguments.system)
        for folder in arguments.enrol:
            runs[f"spkadapt, {folder.name}"] = ours(data, arguments.system, spkadapt.read_data_dir(folder))
    print(f"{len(references)} files, {seconds:.0f} s, {sum(map(len, references.values()))} words")
    print(f"{'':<28}{'WER':>7}{'errors':>8}{'CPU s':>8}{'real time':>11}")
    for name, run in runs.items():
        start, hypotheses = time.process_time(), {key: [] for key in references}
        hypotheses.update(run)
        cpu, errors = time.process_time() - start, spkadapt.count_errors(references, hypotheses, equivalents)
        print(f"{name:<28}{errors.wer:7.2f}{errors.errors:8}{cpu:8.1f}{cpu / seconds:11.4f}", flush=True)


if __name__ == "__main__":
    try:
        main()
    except spkadapt.SpkadaptError as error:
        sys.exit(str(error))
