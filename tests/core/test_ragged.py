"""Arrays end to end, and naming the bad utterances of a block."""

import numpy as np
import pytest

from spkadapt.core.blocks import Ragged, by_halves
from spkadapt.core.errors import InputError, UtteranceError


def test_ragged_arrays_slice_as_a_list_does():
    arrays = [np.arange(size) + 10 * size for size in (2, 0, 3, 1)]
    ragged = Ragged.of(arrays)
    assert [part.tolist() for part in ragged[1:3]] == [[], [30, 31, 32]]
    assert ragged[-1].tolist() == [10] and ragged[2:].values.tolist() == [30, 31, 32, 10]


def checked_sum(_keys, values):
    if min(values) < 0:
        raise (UtteranceError if min(values) == -1 else InputError)("it is negative")
    return sum(values)


def test_only_the_bad_utterances_of_a_block_fail():
    outcomes = by_halves(checked_sum, ("abcdefg", [1, 2, -1, 4, 5, 6, -1]))
    assert "".join(keys for keys, _ in outcomes) == "abcdefg"
    assert [keys for keys, outcome in outcomes if isinstance(outcome, UtteranceError)] == ["c", "g"]
    assert sum(outcome for _, outcome in outcomes if isinstance(outcome, int)) == 18


def test_an_error_that_stops_the_job_names_its_utterance():
    with pytest.raises(InputError, match=r"^c: it is negative"):
        by_halves(checked_sum, ("abcd", [1, -1, -2, 4]))
