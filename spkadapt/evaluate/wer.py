"""Word error rate (WER), bootstrap confidence intervals, and paired significance tests."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from spkadapt.core.arrays import F64, I64, Array, sum_by
from spkadapt.core.errors import require
from spkadapt.io.kaldi.symbols import EPSILON, fold

REPLICATIONS = 10_000


@dataclass(frozen=True, eq=False)
class Errors:
    """Rows of insertions, deletions, substitutions and reference words, one for each key."""

    keys: list[str]
    counts: I64

    @property
    def errors(self) -> int:
        """Insertions, deletions and substitutions in all."""
        return int(self.counts[:, :3].sum())

    @property
    def words(self) -> int:
        """Words in the references."""
        return int(self.counts[:, 3].sum())

    @property
    def wer(self) -> float:
        """The word error rate in percent (thesis 1.5)."""
        return 100 * self.errors / max(self.words, 1)

    @property
    def rates(self) -> F64:
        """Each key's WER."""
        return 100 * self.counts[:, :3].sum(axis=1) / np.maximum(self.counts[:, 3], 1)

    def grouped(self, group_of: Mapping[str, str]) -> "Errors":
        """The counts summed by group, such as by speaker."""
        names, groups = np.unique([group_of.get(key, key) for key in self.keys], return_inverse=True)
        return Errors(names.tolist(), sum_by(groups, self.counts, len(names)).astype(np.int64))

    def resampled(self, seed: int = 0, replications: int = REPLICATIONS) -> Array:
        """Bootstrap replicates of the WER. Tables with the same keys are resampled alike."""
        require(self.keys, "there are no utterances to score")
        rng, count = np.random.default_rng(seed), len(self.keys)
        totals = np.column_stack([self.counts[:, :3].sum(axis=1), self.counts[:, 3]]).astype(np.float64)
        batch = max(1, min(replications, 2_000_000 // count))
        draws = (rng.integers(count, size=(batch, count)) for _ in range(replications // batch))
        sums = np.concatenate([totals[draw].sum(axis=1) for draw in draws])
        return 100 * sums[:, 0] / np.maximum(sums[:, 1], 1)

    def interval(self, seed: int = 0) -> tuple[float, float]:
        """The 95% bootstrap interval over keys (Bisani and Ney, 2004)."""
        return _interval(self.resampled(seed))


def _interval(replicates: Array) -> tuple[float, float]:
    low, high = np.quantile(replicates, [0.025, 0.975])
    return float(low), float(high)


def count_errors(
    references: Mapping[str, Sequence[str]],
    hypotheses: Mapping[str, Sequence[str]],
    equivalents: Mapping[str, str] | None = None,
    ignore_case: bool = True,
) -> Errors:
    """Count word errors by edit distance, for the word error rate (WER).

    Args:
        references: The true words, by utterance key.
        hypotheses: The recognised words, by key. A missing hypothesis counts as empty.
        equivalents: Words to replace on both sides. A word that maps to `<eps>` is not scored.
        ignore_case: Whether words that differ only in letter case are the same.

    Returns:
        An object with `wer` in percent, the numbers of `errors` and of reference `words`, and `interval()`,
        the 95% bootstrap interval.

    Example:
        >>> spkadapt.count_errors({"a": "turn the light on".split()}, {"a": "turn a light on".split()}).wer
        25.0
    """
    from kaldialign import edit_distance

    plain = fold if ignore_case else str
    same = {plain(word): plain(other) for word, other in (equivalents or {}).items()}
    keys, rows = sorted(references), []
    for key in keys:
        sides = references[key], hypotheses.get(key, ())
        mapped = ((same.get(word, word) for word in map(plain, side)) for side in sides)
        reference, hypothesis = ([word for word in side if word != EPSILON] for side in mapped)
        edits = edit_distance(reference, hypothesis) if reference else None
        counts = (edits["ins"], edits["del"], edits["sub"]) if edits else (len(hypothesis), 0, 0)
        rows.append([*counts, len(reference)])
    return Errors(keys, np.array(rows, np.int64).reshape(-1, 4))


def paired_words(first: Sequence[str], second: Sequence[str], gap: str) -> list[tuple[str, str]]:
    """An alignment of least edit distance. Ties fall as in Kaldi's align-text, which kaldialign's do not."""
    places, others = np.arange(len(second) + 1), np.array(second, object)
    distances = [places]
    for word in first:
        above = distances[-1]
        direct = np.append(above[0] + 1, np.minimum(above[:-1] + (others != word), above[1:] + 1))
        distances.append(np.minimum.accumulate(direct - places) + places)
    pairs, i, j = [], len(first), len(second)
    while i or j:
        is_paired = i and j and distances[i][j] == distances[i - 1][j - 1] + (first[i - 1] != second[j - 1])
        is_deleted = not is_paired and i and distances[i][j] == distances[i - 1][j] + 1
        i, j = i - bool(is_paired or is_deleted), j - (not is_deleted)
        pairs.append((first[i] if is_paired or is_deleted else gap, gap if is_deleted else second[j]))
    return pairs[::-1]


def _resampled_alike(first: Errors, second: Errors, seed: int) -> tuple[Array, Array]:
    require(first.keys == second.keys, "two systems can be compared only on the same utterances")
    return first.resampled(seed), second.resampled(seed)


def paired_p_value(first: Errors, second: Errors, seed: int = 0) -> float:
    """The two-sided bootstrap probability of no difference between two systems on the same keys."""
    difference = np.subtract(*_resampled_alike(first, second, seed))
    rarer = min(np.count_nonzero(difference <= 0), np.count_nonzero(difference >= 0))
    return min(1.0, 2 * (int(rarer) + 1) / (len(difference) + 1))


def relative_gain(before: Errors, after: Errors, seed: int = 0) -> tuple[float, float, float]:
    """The relative error reduction in percent, and its paired 95% bootstrap interval."""
    return float(_gain(before.wer, after.wer)), *_interval(_gain(*_resampled_alike(before, after, seed)))


def _gain(old: Array | float, new: Array | float) -> Array:
    return 100 * (old - new) / np.where(old > 0, old, np.maximum(new, 1e-30))  # From no error, any is -100.
