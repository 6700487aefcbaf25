"""A list of words, and a text mixed in: python benchmarks/own_words.py [options] DATA POOL

The list has DATA's words that the dictionary lacks, and 500 that are not said there: first those of POOL's
transcripts that it lacks too, and then rare ones. With --lm-weight, each speaker's odd sentences are the text
that is mixed in, and the even ones are scored.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import argparse
import functools
import logging
import tempfile
import time
from collections import Counter
from pathlib import Path

import kaldialign

import spkadapt

OTHERS = 500
KINDS = "words", "errors"


def measure(name, make_system, utterances, wanted):
    start, system, counts = time.process_time(), make_system(), Counter()
    _ = system.search_graph
    ready = time.process_time() - start
    for utterance in utterances:
        results = spkadapt.transcribe(system, spkadapt.DataDir([utterance]))
        words = [word.lower() for result in results for word in result.words]
        for said, recognised in kaldialign.align([word.lower() for word in utterance.words], words, "*"):
            counts[said in wanted, "words"] += said != "*"
            counts[said in wanted, "errors"] += said != recognised
    (known, unknown), (of_known, of_unknown) = ([counts[0, kind], counts[1, kind]] for kind in KINDS)
    print(
        f"{name}: ready in {ready:.1f} s; {unknown - of_unknown} of {unknown} unknown words right; "
        f"{of_known} errors on the other {known}; WER {(of_known + of_unknown) / (known + unknown):.2%}",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("pool", type=Path)
    parser.add_argument("--system", default="english-neural")
    parser.add_argument("--lm-weight", type=float, nargs="+")
    arguments = parser.parse_args()
    logging.getLogger("spkadapt").setLevel(logging.ERROR)
    system, utterances = (
        spkadapt.System.load(arguments.system),
        spkadapt.read_data_dir(arguments.data).utterances,
    )
    said = {word.lower() for utterance in utterances for word in utterance.words}
    wanted = {word for word in said if not system.lang.find_word(word)}
    pool = Counter(w.lower() for u in spkadapt.read_data_dir(arguments.pool).utterances for w in u.words)
    others = sorted(
        pool.keys() - said, key=lambda word: (bool(system.lang.find_word(word)), pool[word], word[::-1])
    )
    scored = utterances[::2] if arguments.lm_weight else utterances
    measure("As it is", lambda: system, scored, wanted)
    if not arguments.lm_weight:
        listed = sorted([*wanted, *others[:OTHERS]])
        measure(f"{len(listed)} words", lambda: spkadapt.with_language(system, words=listed), scored, wanted)
    with tempfile.NamedTemporaryFile("w") as notes:
        print(
            *(" ".join(utterance.words) for utterance in utterances[1::2]), sep="\n", file=notes, flush=True
        )
        for weight in arguments.lm_weight or ():
            mixed = functools.partial(spkadapt.with_language, system, lm=notes.name, lm_weight=weight)
            measure(f"Weight {weight:g}", mixed, scored, wanted)


if __name__ == "__main__":
    main()
