"""train-aligner on real French speech: python benchmarks/french.py WORK [OPTION...]

It needs Debian's asterisk-core-sounds-fr and asterisk-core-sounds-fr-wav: telephone prompts by one speaker.
Every fifth prompt is held out, and the rest train a system, with any OPTIONs of train-aligner. Nobody has
marked boundaries in them. So the held-out prompts are trimmed to their speech and joined without pauses, five
to a recording, and the error is the distance from each join to the end and the start of the words around it.
"""

import argparse
import gzip
import logging
import resource
import subprocess
import sys
from pathlib import Path

import numpy as np

import spkadapt
from spkadapt.io.audio.recording import read_audio, write_audio

RATE, HOP, GROUP = 8000, 40, 5
TRIM_DB = 30  # Below a prompt's loudest 5 ms.


def prompts(root):
    """The name, file and text of each prompt. Tones, which have a text in brackets, are left out."""
    listing = next((root / "usr/share/doc/asterisk-core-sounds-fr").glob("core-sounds-fr*.txt.gz"))
    lines = (line.partition(":") for line in gzip.decompress(listing.read_bytes()).decode().splitlines())
    for name, text in {name: text.strip() for name, _, text in lines}.items():
        path = root / f"usr/share/asterisk/sounds/fr_CA_f_June/{name}.wav"
        if path.is_file() and text[:1].isalnum():
            yield name.replace("/", "-"), path, text


def trimmed(samples):
    power = np.square(samples[: len(samples) // HOP * HOP]).reshape(-1, HOP).mean(axis=1)
    loud = np.flatnonzero(power > power.max() * 10 ** (-TRIM_DB / 10))
    return samples[loud[0] * HOP : (loud[-1] + 1) * HOP]


def errors(system, group, path):
    """In ms, ours and those of spreading the letters evenly, which also stand for ours if we fail."""
    sounds = [trimmed(read_audio(file).channel(0)) for _, file, _ in group]
    texts = [[word for word in text.split() if any(map(str.isalnum, word))] for *_, text in group]
    write_audio(path, np.concatenate(sounds), RATE)
    times = np.cumsum(list(map(len, sounds))) / RATE
    letters = np.cumsum([len("".join(words)) for words in texts])
    even = np.repeat(times[-1] * letters[:-1] / letters[-1] - times[:-1], 2)
    typed = [word for words in texts for word in words]
    words = [word for one in spkadapt.align(system, str(path), " ".join(typed)) for word in one.words]
    if [word.text for word in words] != typed:
        print(f"{path} is not aligned word for word")
        return 1000 * abs(np.array([even, even]))
    firsts = np.cumsum(list(map(len, texts)))[:-1]
    ours = np.array([(words[first - 1].end, words[first].start) for first in firsts]) - times[:-1, None]
    return 1000 * abs(np.array([ours.ravel(), even]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path)
    parser.add_argument("--root", type=Path, default=Path("/"), help="where the packages are unpacked")
    arguments, options = parser.parse_known_args()
    listed, work = list(prompts(arguments.root)), arguments.work
    held_out, corpus = listed[::5], work / "corpus/june"
    corpus.mkdir(parents=True, exist_ok=True)
    for name, path, text in set(listed).difference(held_out):
        (corpus / f"{name}.wav").write_bytes(path.read_bytes())
        (corpus / f"{name}.lab").write_text(text, "utf-8")
    command = ["train-aligner", "--num-threads=1", "--language=fr", *options, corpus.parent, work / "french"]
    subprocess.run([sys.executable, "-m", "spkadapt", *command], check=True)
    print(f"training took {sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]):.0f} s of CPU")
    logging.getLogger("spkadapt").setLevel(logging.ERROR)
    system, count = spkadapt.System.load(work / "french"), len(held_out) // GROUP
    results = np.hstack([errors(system, held_out[n::count], work / f"joined-{n}.wav") for n in range(count)])
    for name, row in zip(("train-aligner", "letters spread evenly"), results):
        averages = f"mean {row.mean():.0f} ms, median {np.median(row):.0f} ms"
        shares = ", ".join(f"{np.mean(row <= limit):.0%} within {limit} ms" for limit in (25, 50, 100))
        print(f"{name}: {len(row) // 2} joins, {averages}, {shares}")


if __name__ == "__main__":
    main()
