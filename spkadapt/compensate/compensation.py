"""What a model-side noise method is given, and what it returns."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from spkadapt.adapt.adapted import Adapted
from spkadapt.core.arrays import F32
from spkadapt.frontend.speech import Speech
from spkadapt.io.codecs import Posterior
from spkadapt.model.scoring import Scorer


@dataclass(frozen=True, eq=False)
class Heard:
    """One utterance: its transformed features, and a way to get pdf posteriors for them under any scorer."""

    key: str
    features: F32
    recognise: Callable[[Scorer], Posterior]


@runtime_checkable
class Compensation(Protocol):
    """A stored dataclass that a system carries, and that fits the model to the noise of each utterance."""

    def scorers(self, adapted: Adapted, speech: Speech, heard: list[Heard]) -> Iterator[Scorer]:
        """One scorer for each of a speaker's utterances, in order."""
        ...
