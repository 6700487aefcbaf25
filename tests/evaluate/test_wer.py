import functools

import numpy as np
import pytest

from spkadapt.core.errors import InputError
from spkadapt.evaluate.wer import Errors, count_errors, paired_p_value
from spkadapt.io.files.text import read_lists


@functools.cache
def distance(a, b):
    if not a or not b:
        return len(a) + len(b)
    return min(distance(a[1:], b) + 1, distance(a, b[1:]) + 1, distance(a[1:], b[1:]) + (a[0] != b[0]))


def substitutions(wrong, words=10):
    counts = np.zeros((len(wrong), 4), np.int64)
    counts[:, 2], counts[:, 3] = wrong, words
    return Errors([f"u{number:03}" for number in range(len(wrong))], counts)


def test_counts_are_the_edit_distance(rng):
    for _ in range(200):
        said, heard = ("".join(rng.choice(list("abc"), rng.integers(7))) for _ in range(2))
        inserted, deleted, substituted, words = count_errors({"u": list(said)}, {"u": list(heard)}).counts[0]
        assert inserted + deleted + substituted == distance(said, heard)
        assert (words, inserted - deleted) == (len(said), len(heard) - len(said))


def test_counts_are_kaldis(reference):
    errors = count_errors(read_lists(reference / "speaker/text"), read_lists(reference / "speaker/hyp.txt"))
    assert errors.counts.sum(axis=0).tolist() == [5, 0, 8, 74]
    assert errors.wer == pytest.approx(100 * 13 / 74)


def test_case_equivalents_and_missing_hypotheses():
    said, heard = {"a": ["Oh", "DON'T"], "b": ["X", "Y"]}, {"a": ["O", "don\u2019t"]}
    assert count_errors(said, heard, {"OH": "o"}).counts.tolist() == [[0, 0, 0, 2], [0, 2, 0, 2]]
    assert count_errors(said, heard, ignore_case=False).rates.tolist() == [100, 100]


def test_grouping_adds_counts():
    grouped = substitutions([1, 2, 4]).grouped({"u000": "s", "u002": "s"})
    assert dict(zip(grouped.keys, grouped.rates)) == {"s": 25, "u001": 20}


def test_the_interval_is_the_normal_one_for_many_utterances(rng):
    errors = substitutions(rng.binomial(10, 0.2, 400))
    half = 1.96 * errors.rates.std() / np.sqrt(400)
    assert errors.interval() == pytest.approx((errors.wer - half, errors.wer + half), abs=0.1 * half)
    assert errors.interval(3) == errors.interval(3)


def test_pairing_finds_a_small_steady_gain_and_no_other(rng):
    wrong = rng.integers(1, 9, 100)
    first, better = substitutions(wrong), substitutions(wrong - (np.arange(100) < 15))
    assert better.interval()[1] > first.wer
    assert paired_p_value(first, better) < 0.01
    assert paired_p_value(first, substitutions(rng.permutation(wrong))) > 0.5
    assert paired_p_value(first, first) == 1


def test_the_bootstrap_refuses_what_it_cannot_compare():
    with pytest.raises(InputError, match="same utterances"):
        paired_p_value(substitutions([1, 2]), substitutions([1, 2, 3]))
    with pytest.raises(InputError, match="no utterances"):
        count_errors({}, {}).interval()
