"""Boundaries against those that people marked, beside PocketSphinx: python benchmarks/boundaries.py FOLDER

FOLDER has TIMIT's files: NAME.wrd and NAME.phn beside each recording. Each is aligned alone, on one core. The
error is the mean distance of starts and ends from the marks. Phones are paired by their labels, within an
edit distance alignment, and a closure is joined to its burst. With --noises, each file also gets the second
half of one of those recordings in turn, at --snr against its active speech level.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import argparse
import logging
import time
from pathlib import Path

import kaldialign
import numpy as np

import spkadapt
from spkadapt.frontend.mixing import mix
from spkadapt.io.audio.recording import read_audio
from spkadapt.io.files.folders import has_audio_suffix

RATE = 16000
PAUSES = {"h#", "pau", "epi", "q"}
CLOSURES = {"bcl": "b", "dcl": "d jh", "gcl": "g", "pcl": "p", "tcl": "t ch", "kcl": "k"}
IN_CMUDICT = {"ax": "ah", "ax-h": "ah", "ix": "ih", "axr": "er", "ux": "uw", "hv": "hh", "nx": "n"}
IN_CMUDICT |= {"el": "l", "em": "m", "en": "n", "eng": "ng"}


def marks(path):
    """Each line's label, start and end in seconds."""
    rows = map(str.split, path.read_text().splitlines())
    return [(label, int(start) / RATE, int(end) / RATE) for start, end, label in rows]


def marked_phones(path):
    phones, previous = [], ""
    for label, start, end in marks(path):
        if label in CLOSURES.get(previous, "").split():
            start = phones.pop()[1]
        if label not in PAUSES:
            phones.append(
                ((label[0] if label in CLOSURES else IN_CMUDICT.get(label, label)).upper(), start, end)
            )
        previous = label
    return phones


def errors(marked, aligned):
    """In ms, of the starts and ends of the items with the same label (pairs x 2)."""
    pairs = kaldialign.align([item[0] for item in marked], [item[0] for item in aligned], "*")
    marked, aligned, differences = iter(marked), iter(aligned), []
    for left, right in pairs:
        mark, result = left != "*" and next(marked), right != "*" and next(aligned)
        if left == right:
            differences.append(np.subtract(result[1:], mark[1:]))
    return 1000 * np.reshape(differences, (-1, 2))


def recordings(folder, noises, snr):
    rng = np.random.default_rng(0)
    halves = [samples[len(samples) // 2 :] for samples in (read_audio(path).channel(0) for path in noises)]
    for place, path in enumerate(sorted(filter(has_audio_suffix, folder.rglob("*")))):
        samples = read_audio(path).channel(0)
        if halves:
            mixture = mix(samples, halves[place % len(halves)], RATE, snr, rng)
            samples = mixture.clean + mixture.noise
        yield path, np.clip(samples, -32768, 32767).astype("<i2")


def ours(name, method):
    system = spkadapt.System.load(name)

    def align(samples, words):
        results = list(spkadapt.align(system, (samples, RATE), " ".join(words), method=method))
        tiers = (results[0].words, results[0].phones) if results else ([], [])
        return [[(item.text, item.start, item.end) for item in tier] for tier in tiers]

    return align


def theirs():
    import pocketsphinx

    decoder = pocketsphinx.Decoder(samprate=RATE, loglevel="FATAL", lm=None, bestpath=False)

    def decode(samples):
        decoder.start_utt()
        decoder.process_raw(samples.tobytes(), full_utt=True)
        decoder.end_utt()

    def timed(item):
        return item.name.partition("(")[0], item.start / 100, (item.start + item.duration) / 100

    def align(samples, words):
        try:
            decoder.set_align_text(" ".join(words))
            decode(samples)
            decoder.set_alignment()
            decode(samples)
        except RuntimeError:  # It lacks a word, or finds no path.
            return [], []
        alignment = decoder.get_alignment()
        tiers = list(map(timed, alignment.words())), list(map(timed, alignment.phones()))
        return [[item for item in tier if item[0] not in ("<sil>", "SIL")] for tier in tiers]

    return align


def measure(name, align, files):
    align(files[0][1], ["she"])  # Loads the model.
    of_words, of_phones, count, start = [], [], 0, time.process_time()
    for path, samples in files:
        marked = marks(path.with_suffix(".wrd"))
        words, phones = align(samples, [label for label, *_ in marked])
        of_words.append(errors(marked, words))
        of_phones.append(errors(marked_phones(path.with_suffix(".phn")), phones))
        count += len(marked)
    cpu, (words, phones) = time.process_time() - start, (np.abs(np.vstack(x)) for x in (of_words, of_phones))
    print(
        f"{name}: words {words.mean():.1f} ms, {np.mean(words <= 25):.0%} within 25 ms, "
        f"{len(words)} of {count} aligned; phones {phones.mean():.1f} ms, {len(phones)} paired; {cpu:.1f} s",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--system", default="english")
    parser.add_argument("--method", default="default")
    parser.add_argument("--noises", type=Path, metavar="FOLDER")
    parser.add_argument("--snr", type=float, default=5.0)
    parser.add_argument("--only", choices=["pocketsphinx", "spkadapt"])
    arguments = parser.parse_args()
    logging.getLogger("spkadapt").setLevel(logging.ERROR)
    noises = sorted(filter(has_audio_suffix, arguments.noises.iterdir())) if arguments.noises else []
    files = list(recordings(arguments.folder, noises, arguments.snr))
    if arguments.only != "spkadapt":
        measure("PocketSphinx", theirs(), files)
    if arguments.only != "pocketsphinx":
        measure(arguments.system, ours(arguments.system, arguments.method), files)


if __name__ == "__main__":
    main()
