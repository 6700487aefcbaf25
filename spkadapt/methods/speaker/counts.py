"""Base classes for mixture weight adaptation, which needs only a speaker's occupancy count of each entry."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.evidence import Evidence
from spkadapt.adapt.method import Estimate, Method, Part
from spkadapt.core.arrays import F64, Array
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.stats import SpeakerStats
from spkadapt.train.trainer import Learner

NO_SPEECH = "there is no speech: the weights are unchanged"
_LEAST_COUNT = 1e-2


@dataclass(frozen=True)
class CountLearner(Learner):
    """A speaker's summary is a column of the count matrix V: the entries that were used, and their counts."""

    def count(self, adapted: Adapted, evidence: Evidence) -> F64:
        """A training speaker's count of every entry."""
        return evidence.entry_counts(adapted)

    def summarise(self, adapted: Adapted, evidence: Evidence) -> list[Array]:
        """Count a speaker's column of V from frames."""
        counts = self.count(adapted, evidence)
        entries = np.flatnonzero(counts > _LEAST_COUNT)
        return [entries.astype(np.int32), counts[entries].astype(np.float32)]

    def from_stats(self, model: AcousticModel, stats: SpeakerStats) -> list[Array]:
        """A column of V, as acc-speaker-stats counted it."""
        return [stats.entries, stats.entry_counts]

    @staticmethod
    def spoken_columns(
        model: AcousticModel, summaries: Iterable[list[Array]], silence_phones: list[int]
    ) -> list[tuple[Array, Array]]:
        """The columns without silence, but for those that are then empty."""
        spoken = ~model.entries_of_phones(silence_phones)
        columns = ((entries[spoken[entries]], counts[spoken[entries]]) for entries, counts in summaries)
        return [column for column in columns if len(column[0])]


@dataclass(frozen=True)
class CountMethod(Method):
    """A method that is estimated from counts alone. A subclass defines `from_counts` and `apply`."""

    changes = Part.WEIGHTS

    def count(self, adapted: Adapted, evidence: Evidence, basis: Any) -> F64:
        """A new speaker's count of every entry."""
        return evidence.entry_counts(adapted)

    def from_counts(self, model: AcousticModel, entries: Array, counts: F64, basis: Any) -> Estimate:
        """A speaker's parameters, from the counts of these entries."""
        raise NotImplementedError

    def estimate(self, adapted: Adapted, evidence: Evidence, basis: Any) -> Estimate:
        """Count the speaker's frames, and estimate from those counts."""
        counts = self.count(adapted, evidence, basis)
        entries = np.flatnonzero(counts)
        return self.from_counts(adapted.model, entries, counts[entries], basis)

    def from_stats(self, adapted: Adapted, stats: SpeakerStats, basis: Any) -> Estimate:
        """Estimate from counts that are accumulated already."""
        return self.from_counts(adapted.model, stats.entries, stats.entry_counts.astype(np.float64), basis)
