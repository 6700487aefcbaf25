"""Blocks: many utterances in flat arrays, so that a kernel takes them in one call."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spkadapt.core.arrays import I64, Array, offsets_of
from spkadapt.core.errors import SpkadaptError, UtteranceError
from spkadapt.core.parallel import Result

Columns = tuple[Any, ...]  # Utterances' keys, and other sequences of that length, which can all be sliced.


@dataclass(frozen=True, eq=False)
class Ragged(Sequence[Any]):
    """Arrays end to end: number i is values[bounds[i]:bounds[i + 1]]. A slice of them is Ragged too."""

    values: Array
    bounds: I64

    @staticmethod
    def of(arrays: Sequence[Array]) -> "Ragged":
        """These arrays, of which there must be at least one."""
        if isinstance(arrays, Ragged):
            return arrays
        values = arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
        return Ragged(values, offsets_of([len(array) for array in arrays]))

    @property
    def sizes(self) -> I64:
        """Each array's length."""
        return np.diff(self.bounds)

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def __iter__(self) -> Iterator[Array]:
        return (self.values[first:end] for first, end in itertools.pairwise(self.bounds.tolist()))

    def __getitem__(self, index: Any) -> Any:
        chosen = range(len(self))[index]
        if isinstance(chosen, int):
            return self.values[self.bounds[chosen] : self.bounds[chosen + 1]]
        bounds = self.bounds[chosen.start : chosen.stop + 1]
        return Ragged(self.values[bounds[0] : bounds[-1]], bounds - bounds[0])


def part_of(columns: Columns, first: int, end: int) -> Columns:
    """Some consecutive utterances of a block."""
    return columns if end - first == len(columns[0]) else tuple(column[first:end] for column in columns)


def by_halves(
    work: Callable[..., Result], columns: Columns
) -> list[tuple[Sequence[str], Result | UtteranceError]]:
    """The keys with `work(*columns)`; or, if that fails, the same of each half, down to the bad utterances.

    So the checks of a whole block also serve to name a bad utterance. `work` must have no side effect.
    """
    keys = columns[0]
    try:
        return [(keys, work(*columns))]
    except SpkadaptError as error:
        if len(keys) == 1 and isinstance(error, UtteranceError):
            return [(keys, error)]
        if len(keys) == 1:
            raise type(error)(f"{keys[0]}: {error}") from None
    halves = itertools.pairwise((0, len(keys) // 2, len(keys)))
    return [outcome for half in halves for outcome in by_halves(work, part_of(columns, *half))]


def each_by_halves(
    work: Callable[..., Sequence[Result | UtteranceError]], columns: Columns
) -> list[tuple[Sequence[str], Result | UtteranceError]]:
    """`by_halves` for work that has an outcome for each utterance. Each comes with its one key."""
    return [
        ([key], outcome)
        for keys, outcomes in by_halves(work, columns)
        for key, outcome in zip(keys, [outcomes] if isinstance(outcomes, UtteranceError) else outcomes)
    ]
