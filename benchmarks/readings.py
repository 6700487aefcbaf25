"""How often speech chooses the right reading of a number: SPKADAPT_DATA=FOLDER python benchmarks/readings.py

The numbers and ordinals in LibriSpeech's `dev` transcripts are written in digits, and aligned with `english`.
"""

import os
from collections import Counter
from dataclasses import replace
from pathlib import Path

import spkadapt
from spkadapt.text.numerals import english_readings

LONGEST = 6  # Words.


def in_digits(words, numbers):
    """The tokens, each with the words that it stands for. A lone "one" is mostly a pronoun."""
    start = 0
    while start < len(words):
        runs = (tuple(words[start : start + size]) for size in range(LONGEST, 0, -1))
        run = next((run for run in runs if run in numbers and run != ("one",)), None)
        yield (numbers[run], run) if run else (words[start], (words[start],))
        start += len(run or [0])


def phones_of(lang, words):
    listed = [()]
    for word in lang.word_ids(words):
        ways = lang.lexicon.pronunciations(word, lang.optional_silence)
        listed = [(*before, *map(lang.plain_phone, phones)) for before in listed for phones in ways]
    return listed


def main():
    system = spkadapt.System("english")
    numbers = {tuple(words): str(n) for n in range(2100, 0, -1) for words in english_readings(str(n), bool)}
    data = spkadapt.read_data_dir(Path(os.environ["SPKADAPT_DATA"], "corpora/librispeech/dev"))
    texts = {u.key: list(in_digits([word.lower() for word in u.words], numbers)) for u in data.utterances}
    typed = (replace(u, words=[token for token, _ in texts[u.key]]) for u in data.utterances)
    counts = Counter()
    with_numbers = spkadapt.DataDir([u for u in typed if any(map(str.isdigit, u.words))])
    for alignment in spkadapt.align(system, with_numbers, method="si"):
        aligned = {word.index: tuple(phone.text for phone in word.phones) for word in alignment.words}
        for index, (token, said) in enumerate(texts[alignment.key]):
            if token.isdigit():
                is_right = aligned.get(index) in phones_of(system.lang, said)
                counts.update(all=1, chosen=is_right, first=system.lang.lexicon_words([token]) == list(said))
                if not is_right:
                    print(alignment.key, token, "was", *said, "but is aligned as", *aligned.get(index, ()))
    print(
        f"of {counts['all']} numbers, {counts['chosen']} are read as said; first readings: {counts['first']}"
    )


if __name__ == "__main__":
    main()
