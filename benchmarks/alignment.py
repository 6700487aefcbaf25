"""Long-audio alignment of half an hour of speech: python benchmarks/alignment.py [options] DATA

DATA's utterances are joined into one recording, so the span in which each word must lie is known. The text is
their transcripts on one line, without punctuation. It is aligned as it is, and then with faults: sentences
that were not read, utterances that it leaves out, and long silences.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import argparse
import logging
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile

import spkadapt
from spkadapt.io.audio.recording import resample
from spkadapt.io.data.datadir import AudioReader

RATE = 16000
EVERY, PAUSE_SECONDS = 12, 20
SLACK = 0.05  # Seconds.


def record(path, utterances, seconds, pauses):
    """Returns the spans of the utterances that fit. With `pauses`, faint noise follows some of them."""
    spans, position, spoken, rng = [], 0, 0, np.random.default_rng(0)
    with soundfile.SoundFile(path, "w", RATE, 1, "PCM_16") as file:
        for place, utterance in enumerate(utterances):
            audio = AudioReader().read(utterance)
            samples = resample(audio.channel(None), audio.rate, RATE)
            spans.append((position / RATE, (position + len(samples)) / RATE))
            spoken += len(samples)
            if pauses and place % (2 * EVERY) == 1:
                samples = np.append(samples, rng.normal(0, 10, PAUSE_SECONDS * RATE))
            file.write(np.clip(samples / 32768, -1, 1))
            position += len(samples)
            if spoken >= seconds * RATE:
                break
    return spans


def script(utterances, unread):
    """The words, each with its utterance and its place there; an unread one has None."""
    words = []
    for place, utterance in enumerate(utterances):
        if unread and place % EVERY == 4:
            words += [(word, None, 0) for word in unread[place // EVERY % len(unread)].words]
        if not (unread and place % EVERY == 9):
            words += [(word, place, rank) for rank, word in enumerate(utterance.words)]
    return words


def measure(system, path, words, spans, method):
    """Prints the figures. Returns each read word's times from the start of its utterance."""
    start = time.process_time()
    (alignment,) = spkadapt.align(system, path, " ".join(word for word, *_ in words), method=method)
    cpu, times, inside, invented = time.process_time() - start, {}, 0, 0
    for word in alignment.words:
        _, place, rank = words[word.index]
        if place is None:
            invented += 1
            continue
        first, last = spans[place]
        times[place, rank] = np.array([word.start, word.end]) - first
        inside += first - SLACK <= word.start and word.end <= last + SLACK
    read = sum(place is not None for _, place, _ in words)
    absent = [spans[place] for place in set(range(len(spans))) - {place for _, place, _ in words}]
    overlaps = np.array(
        [[min(b, p.end) - max(a, p.start) for a, b in absent] for p in alignment.untranscribed]
    )
    covering = overlaps.reshape(len(alignment.untranscribed), len(absent)) > 0.5
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"  {alignment.seconds:.0f} s of audio in {cpu:.0f} s of CPU; peak memory {peak:.0f} MB")
    print(f"  words read {read}, aligned {len(times)}, inside their utterance {inside}")
    print(f"  words not read {len(words) - read}, given times {invented}; unknown {len(alignment.unknown)}")
    print(
        f"  utterances not in the text {len(absent)}, reported {covering.any(axis=0).sum()}; "
        f"other stretches reported {(~covering.any(axis=1)).sum()}",
        flush=True,
    )
    return times


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--system", default="english")
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--every", type=int, default=1, metavar="N", help="use every N-th utterance")
    parser.add_argument("--method", default="default")
    arguments = parser.parse_args()
    logging.getLogger("spkadapt").setLevel(logging.ERROR)
    system = spkadapt.System.load(arguments.system)
    utterances = spkadapt.read_data_dir(arguments.data).utterances[:: arguments.every]
    runs = []
    with tempfile.TemporaryDirectory() as folder:
        for faulty in (False, True):
            print("with faults" if faulty else "as it was read")
            path = Path(folder, "joined.wav")
            spans = record(path, utterances, 60 * arguments.minutes, faulty)
            words = script(utterances[: len(spans)], utterances[len(spans) :] if faulty else [])
            runs.append(measure(system, path, words, spans, arguments.method))
    lasts = {place: len(utterance.words) - 1 for place, utterance in enumerate(utterances[: len(spans)])}
    beside = [(p, last) for p, last in lasts.items() if p % EVERY in (3, 8) or p % (2 * EVERY) == 1]
    beside += [(p, 0) for p in lasts if p % EVERY in (4, 10) or p % (2 * EVERY) == 2]
    for name, keys in (("all words", list(runs[1])), ("words beside a fault", beside)):
        shifts = np.array(
            [np.abs(runs[0].get(key, np.inf) - runs[1].get(key, -np.inf)).max() for key in keys]
        )
        print(
            f"{name}: {len(keys)}, with both edges within {SLACK} s in the two runs {(shifts <= SLACK).sum()}"
        )


if __name__ == "__main__":
    main()
