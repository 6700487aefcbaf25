"""Streaming ASR: python benchmarks/live.py [--system=english] [--hour] [--files] DATA

Each speaker's utterances are joined into one stream, which is fed in pieces of 20 ms with partial results on.
Latency is from the arrival of the audio at which an end is detected to its final words, on a clock on which
audio arrives in real time and every call takes the time that it took; so it includes any backlog.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
os.environ["SPKADAPT_FEATURE_CACHE"] = ""

import argparse
import itertools
import time
from pathlib import Path

import numpy as np

import spkadapt
from spkadapt.io.audio.recording import resample
from spkadapt.io.data.datadir import AudioReader

RATE, PIECE = 16000, 320


def stream(utterances):
    audio = (AudioReader().read(utterance) for utterance in utterances)
    samples = np.concatenate([resample(one.channel(0), one.rate, RATE) for one in audio])
    return np.clip(np.rint(samples), -32768, 32767).astype(np.int16)


def play(listener, samples, latencies):
    """The final words."""
    words, clock = [], 0.0
    for first in range(0, len(samples), PIECE):
        arrival, start = (first + PIECE) / RATE, time.perf_counter()
        finals = [result for result in listener.feed(samples[first : first + PIECE]) if result.is_final]
        clock = max(clock, arrival) + time.perf_counter() - start
        latencies += [clock - arrival] * len(finals)
        words += [word for result in finals for word in result.words]
    return words


def megabytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--system", default="english")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="use every N-th utterance")
    parser.add_argument("--files", action="store_true", help="also decode the files, for comparison")
    parser.add_argument(
        "--hour", action="store_true", help="instead, follow memory over an hour of one stream"
    )
    arguments = parser.parse_args()
    system, data = spkadapt.System.load(arguments.system), spkadapt.read_data_dir(arguments.data)
    data = spkadapt.DataDir(data.utterances[:: arguments.every])
    speakers = data.by_speaker()
    streams = {speaker: stream(utterances) for speaker, utterances in speakers.items()}
    references = {speaker: [word for u in group for word in u.words] for speaker, group in speakers.items()}
    play(spkadapt.Listener(system, rate=RATE, partials=True), next(iter(streams.values()))[: 30 * RATE], [])
    if arguments.hour:
        listener, seconds = spkadapt.Listener(system, rate=RATE, partials=True), 0.0
        for samples in itertools.cycle(streams.values()):
            play(listener, samples, [])
            seconds += len(samples) / RATE
            print(f"{seconds / 60:4.0f} min {megabytes():6.0f} MB", flush=True)
            if seconds >= 3600:
                return
    hypotheses, latencies, start = {}, [], time.process_time()
    for speaker, samples in streams.items():
        listener = spkadapt.Listener(system, rate=RATE, partials=True)
        hypotheses[speaker] = play(listener, samples, latencies)
        hypotheses[speaker] += [
            word for result in listener.finish() if result.is_final for word in result.words
        ]
    share = (time.process_time() - start) / sum(map(len, streams.values())) * RATE
    median, most, worst = 1000 * np.quantile(latencies or [np.nan], [0.5, 0.99, 1])
    print(f"live: WER {spkadapt.count_errors(references, hypotheses).wer:.2f}, {share:.3f} of a core")
    print(f"{len(latencies)} latencies in ms: median {median:.0f}, 99% {most:.0f}, worst {worst:.0f}")
    for mode in ("none", "incremental") if arguments.files else ():
        words = {
            one.key: one.words
            for one in spkadapt.transcribe(system, data.without_text(), self_adaptation=mode)
        }
        joined = {s: [word for u in group for word in words.get(u.key, [])] for s, group in speakers.items()}
        print(
            f"files, self-adaptation {mode}: WER {spkadapt.count_errors(references, joined).wer:.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
