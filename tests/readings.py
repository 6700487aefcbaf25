"""Long recordings of synthetic speech in which the span of every sentence is known."""

import numpy as np

from spkadapt import read_data_dir
from spkadapt.io.audio.recording import read_audio, write_audio

RATE = 16000


def sentences(folder="data/test", speaker=0):
    return list(read_data_dir(folder).by_speaker().values())[speaker]


def join(path, parts):
    """`parts` are utterances, or seconds of faint hiss. Returns each utterance's start and end."""
    rng, samples, spans = np.random.default_rng(0), [], []
    for part in parts:
        start = sum(map(len, samples)) / RATE
        if isinstance(part, int | float):
            samples.append(rng.normal(0, 2, round(part * RATE)))
        else:
            samples.append(read_audio(part.audio).channel(0))
            spans.append((start, start + len(samples[-1]) / RATE))
    write_audio(path, np.concatenate(samples), RATE)
    return spans


def typed(utterances):
    """A sentence a line, with a capital and a full stop."""
    return "".join(" ".join(utterance.words).capitalize() + ".\n" for utterance in utterances)


def extra_lexicon(path, new, like):
    """Give the word `new` the sound of `like`, in CMUdict's style, with stress marks."""
    with open("data/lexicon.txt") as lexicon, open(path, "w") as extra:
        phones = next(line.split()[1:] for line in lexicon if line.split()[0] == like)
        extra.write(f";;; mine\n{new}  {' '.join(p + '1' * (p[0] in 'AEIOU') for p in phones)}\n")
