"""How `align` treats right texts and wrong ones: python benchmarks/wrong_words.py [options] DATA

Each utterance is aligned alone: to its own text, to that text with one word replaced or put in, and to the
text of another. The new word is drawn from DATA's running text, so most are short and common. A word is
noticed if it is doubtful or left out.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import argparse
import logging
from collections import Counter
from pathlib import Path

import numpy as np

import spkadapt
from spkadapt.io.data.datadir import AudioReader

KINDS = "right", "replaced", "inserted", "other"


def changed(kind, words, others, rng):
    """A text of this kind, and the places of its wrong words."""
    if kind == "right":
        return words, set()
    if kind == "other":
        text = min((text for text in others if text != words), key=lambda text: abs(len(text) - len(words)))
        return text, set(range(len(text)))
    place = int(rng.integers(len(words)))
    new = rng.choice([word for text in others for word in text if word != words[place]])
    return [*words[:place], str(new), *words[place + (kind == "replaced") :]], {place}


def measure(system, sentences, others, kind, method):
    counts, rng = Counter(), np.random.default_rng(0)
    for audio, words in sentences:
        text, wrong = changed(kind, words, others, rng)
        alignments = list(spkadapt.align(system, (audio.samples, audio.rate), " ".join(text), method=method))
        timed = {word.index for alignment in alignments for word in alignment.words}
        doubtful = {word.index for alignment in alignments for word in alignment.doubtful}
        right = set(range(len(text))) - wrong
        counts.update(refused=not alignments, right=len(right), dropped=len(right - timed))
        counts.update(
            flagged=len(right & doubtful), wrong=len(wrong), noticed=len(wrong - (timed - doubtful))
        )
    print(
        f"{kind}: {counts['refused']:d} of {len(sentences)} refused; of {counts['right']} right words, "
        f"{counts['flagged']} doubtful and {counts['dropped']} left out; "
        f"of {counts['wrong']} wrong words, {counts['noticed']} noticed",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--system", default="english")
    parser.add_argument("--method", default="default")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="use every N-th utterance")
    parser.add_argument("--most-words", type=int, default=20, help="leave out longer utterances")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    arguments = parser.parse_args()
    logging.getLogger("spkadapt").setLevel(logging.ERROR)
    system = spkadapt.System.load(arguments.system)
    utterances = spkadapt.read_data_dir(arguments.data).utterances
    short = [u for u in utterances if len(u.words) <= arguments.most_words]
    sentences = [(AudioReader().read(u), u.words) for u in short[:: arguments.every]]
    for kind in arguments.kinds:
        measure(system, sentences, [u.words for u in utterances], kind, arguments.method)


if __name__ == "__main__":
    main()
