"""Aligning spellings with pronunciations, so that each letter has its phones: none, one or a few.

A letter with its phones is a *graphone* (Bisani and Ney, Speech Communication 50, 2008). Their unigram
probabilities are estimated by EM over all alignments, and each word then takes its best one.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spkadapt.core.arrays import F64, I64

_ITERATIONS = 8
_ENOUGH = 400  # Words with each letter, for EM.
_FLOOR = 1e-9  # The probability of a graphone that EM has not met.
_FIRST_GUESS = 0.1  # Of a graphone without exactly one phone, against one with.
_BATCH = 4000  # Words.


class Coding(NamedTuple):
    """A graphone as one integer: its letter, then `width` digits for its phones, to `base`. 0 is no phone."""

    base: int
    width: int

    def split(self, codes: I64) -> tuple[I64, I64]:
        """The letters, and the phones (graphones x width)."""
        powers = self.base ** np.arange(self.width - 1, -1, -1)
        return codes // self.base**self.width, codes[:, None] // powers % self.base


class _Batch(NamedTuple):
    """Words of one shape: `letters` (words x letters) and `phones` (words x phones)."""

    letters: I64
    phones: I64

    def codes(self, coding: Coding) -> list[I64]:
        """For each number of phones, the graphones (letters x words x first phone) that could occur."""
        chunks = np.zeros((len(self.phones), self.phones.shape[1] + 1), np.int64)
        letters, codes = self.letters.T[:, :, None] * coding.base**coding.width, []
        for size in range(min(coding.width, self.phones.shape[1]) + 1):
            if size:
                chunks = chunks[:, :-1] * coding.base + self.phones[:, size - 1 :]
            codes.append(letters + chunks)
        return codes


def aligned(spellings: Sequence[list[int]], sounds: Sequence[list[int]], coding: Coding) -> list[I64]:
    """The codes of the words' graphones, as an array (words x letters) for each batch of one length.

    Phones count from 1, and no word has more than `coding.width` of them a letter.
    """
    taught = _representatives(spellings)
    batches = list(_batches([spellings[place] for place in taught], [sounds[place] for place in taught]))
    codes = [batch.codes(coding) for batch in batches]
    graphones = np.unique(np.concatenate([np.unique(part) for parts in codes for part in parts]))
    lattices = [[graphones.searchsorted(part) for part in parts] for parts in codes]
    sizes = np.count_nonzero(coding.split(graphones)[1], axis=1)
    probabilities = _FIRST_GUESS ** np.abs(sizes - 1.0)
    for _ in range(_ITERATIONS):
        counts = sum(
            (expected_counts(lattice, probabilities) for lattice in lattices), np.zeros(len(graphones))
        )
        probabilities = np.maximum(counts / counts.sum(), _FLOOR)
    is_met = probabilities > _FLOOR
    graphones, scores = graphones[is_met], np.log(probabilities[is_met])
    return [_viterbi(batch.codes(coding), graphones, scores) for batch in _batches(spellings, sounds)]


def _representatives(spellings: Sequence[list[int]]) -> list[int]:
    """A random choice of the words, in which each letter has enough of them."""
    seen, chosen = defaultdict[int, int](int), []
    for place in np.random.default_rng(0).permutation(len(spellings)).tolist():
        if min(map(seen.__getitem__, spellings[place])) < _ENOUGH:
            chosen.append(place)
            for letter in spellings[place]:
                seen[letter] += 1
    return chosen


def _batches(spellings: Sequence[list[int]], sounds: Sequence[list[int]]) -> Iterator[_Batch]:
    shapes = defaultdict(list)
    for pair in zip(spellings, sounds):
        shapes[len(pair[0]), len(pair[1])].append(pair)
    for _, pairs in sorted(shapes.items()):
        for first in range(0, len(pairs), _BATCH):
            yield _Batch(*(np.array(side, np.int64) for side in zip(*pairs[first : first + _BATCH])))


def expected_counts(lattice: list[I64], probabilities: F64) -> F64:
    """Forward-backward. `lattice[size]` (letters x words x first phone) indexes the `probabilities`."""
    arcs = [probabilities[part] for part in lattice]
    length, words, ends = arcs[0].shape
    forward, backward = np.zeros((2, length + 1, words, ends))
    forward[0, :, 0] = backward[-1, :, -1] = 1
    for letter in range(length):
        for size, arc in enumerate(arcs):
            forward[letter + 1, :, size:] += forward[letter, :, : ends - size] * arc[letter]
            backward[-letter - 2, :, : ends - size] += backward[-letter - 1, :, size:] * arc[-letter - 1]
    forward /= np.maximum(forward[-1, :, -1:], np.finfo(float).tiny)
    counts = np.zeros(len(probabilities))
    for size, (part, arc) in enumerate(zip(lattice, arcs)):
        posteriors = forward[:-1, :, : ends - size] * arc * backward[1:, :, size:]
        counts += np.bincount(part.ravel(), posteriors.ravel(), len(counts))
    return counts


def _viterbi(codes: list[I64], graphones: I64, log_probs: F64) -> I64:
    length, words, ends = codes[0].shape
    best = np.full((words, ends), -np.inf)
    best[:, 0] = 0
    sizes = np.empty((length, words, ends), np.int8)
    for letter in range(length):
        scores = np.full((len(codes), words, ends), -np.inf)
        for size, part in enumerate(codes):
            places = np.minimum(graphones.searchsorted(part[letter]), len(graphones) - 1)
            arc = np.where(graphones[places] == part[letter], log_probs[places], np.log(_FLOOR))
            # Either letter of "ll" could have the phone. Rounding must not choose, so the last one does.
            scores[size, :, size:] = best[:, : ends - size] + arc + 1e-6 * size * letter
        best, sizes[letter] = scores.max(axis=0), scores.argmax(axis=0)
    rows, end, path = np.arange(words), np.full(words, ends - 1), np.empty((words, length), np.int64)
    for letter in reversed(range(length)):
        taken = sizes[letter, rows, end]
        end = end - taken
        for size, part in enumerate(codes):
            path[taken == size, letter] = part[letter, rows[taken == size], end[taken == size]]
    return path
