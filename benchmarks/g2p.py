"""G2P on a held-out tenth of CMUdict, without stress: python benchmarks/g2p.py [--curve]

The dictionary is that of `english`. Settings were chosen on other words than this tenth.
"""

import sys
import time

from spkadapt.graph.lexicon import read_lexicon
from spkadapt.graph.pocketsphinx_data import dictionary_path
from spkadapt.text.g2p.held_out import error_rates, split, trained_on
from spkadapt.text.g2p.pronouncer import Pronouncer


def timed(work, *arguments):
    start = time.process_time()
    return work(*arguments), time.process_time() - start


def main():
    taught, tested = split(((entry.word, entry.phones) for entry in read_lexicon(dictionary_path())), 0.1)
    model, seconds = timed(trained_on, taught)
    print(f"training on {len(taught)} words: {seconds:.1f} s of CPU")
    guesses, seconds = timed(model.pronounce, list(tested))
    print(f"guessing: {1000 * seconds / len(tested):.2f} ms a word")
    print("the model:", error_rates(dict(zip(tested, guesses)), tested))
    guesses = Pronouncer(model, lambda word: taught.get(word, []), is_english=True).pronounce(tested)
    print("with the rules:", error_rates(guesses, tested))
    covered = sum(any(phones in tested[word] for phones, _ in guesses[word][:3]) for word in tested)
    print(f"one of the first three guesses is right for {covered / len(tested):.1%}")
    few = dict(list(tested.items())[:2000])
    for size in (100, 1000, 10000) if "--curve" in sys.argv else ():
        smaller = trained_on(dict(list(taught.items())[:: len(taught) // size][:size]))
        print(f"from {size} words:", error_rates(dict(zip(few, smaller.pronounce(list(few)))), few))


if __name__ == "__main__":
    main()
