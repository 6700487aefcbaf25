"""A list of phrases on real speech: python benchmarks/phrases.py [options] DATA OTHER

The list is DATA's transcripts and some short commands. Each utterance of DATA should give its own, and
those of OTHER, which say something else, nothing. Each file is recognised alone, without a profile.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import argparse
import logging
import time
from pathlib import Path

import spkadapt

COMMANDS = ["yes", "no", "stop", "go", "start", "help", "one", "two", "three"]


def words_of(system, utterances):
    alone = (spkadapt.transcribe(system, spkadapt.DataDir([utterance])) for utterance in utterances)
    return [
        [word.lower() for transcript in transcripts for word in transcript.words] for transcripts in alone
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("other", type=Path)
    parser.add_argument("--system", default="english")
    parser.add_argument("--most", type=int, default=130, help="utterances of each set, evenly spread")
    parser.add_argument("--tolerance", type=float, nargs="+")
    arguments = parser.parse_args()
    logging.getLogger("spkadapt").setLevel(logging.ERROR)
    system = spkadapt.System.load(arguments.system)
    sets = (spkadapt.read_data_dir(folder).utterances for folder in (arguments.data, arguments.other))
    listed, others = (each[:: max(len(each) // arguments.most, 1)][: arguments.most] for each in sets)
    start = time.process_time()
    listed = [utterance for utterance in listed if all(map(system.lang.find_word, utterance.words))]
    phrases = [*(" ".join(u.words) for u in listed), *filter(system.lang.find_word, COMMANDS)]
    spkadapt.with_language(system, phrases=phrases)
    print(f"{len(phrases)} phrases: model, lexicon and graph in {time.process_time() - start:.2f} s of CPU")
    for tolerance in arguments.tolerance or [system.settings.thresholds.tolerance]:
        limited = spkadapt.with_language(system, phrases=phrases, tolerance=tolerance)
        results = words_of(limited, listed)
        right = sum(words == [word.lower() for word in u.words] for words, u in zip(results, listed))
        print(
            f"tolerance {tolerance:g}: of {len(listed)} listed, {right} right, {results.count([])} refused; "
            f"of {len(others)} others, {sum(map(bool, words_of(limited, others)))} gave a phrase",
            flush=True,
        )


if __name__ == "__main__":
    main()
