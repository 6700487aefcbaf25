"""The shape of a speaker method: learn a basis, estimate a speaker's parameters, apply them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from spkadapt.adapt.adapted import Adapted, Evidence
from spkadapt.core.arrays import F32, Array, check_finite
from spkadapt.core.errors import require
from spkadapt.core.options import Options, option
from spkadapt.io.codecs import VECTOR, Codec
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.stats import SpeakerStats


@dataclass(frozen=True, eq=False)
class Estimate:
    """A speaker's parameters, the gain in log-likelihood over all `frames`, and any back-off in words."""

    parameters: Any
    gain: float
    frames: float
    note: str = ""


@dataclass(frozen=True)
class Method(Options):
    """A method's settings. `basis_name` names the Learner of its basis, and `codec` its tables."""

    basis_name: ClassVar[str] = ""
    basis_type: ClassVar[type | None] = None
    needs_basis: ClassVar[bool] = False
    codec: ClassVar[Codec[Any]] = VECTOR

    silence_weight: float = option(0.0, "Weight of silence frames.", low=0, high=1)

    def start(self, adapted: Adapted, basis: Any) -> Adapted:
        """The model that parameters are relative to. Adaptive training puts its own model here."""
        return adapted

    def estimate(self, adapted: Adapted, evidence: Evidence, basis: Any) -> Estimate:
        return self.from_stats(adapted, evidence.stats(adapted), basis)

    def from_stats(self, adapted: Adapted, stats: SpeakerStats, basis: Any) -> Estimate:
        raise NotImplementedError

    def apply(self, adapted: Adapted, basis: Any, parameters: Any) -> Adapted:
        raise NotImplementedError


@dataclass(frozen=True)
class Learner(Options):
    """The settings for learning a basis from summaries of the training speakers."""

    silence_weight: float = option(0.0, "Weight of silence frames.", low=0, high=1)
    perturbation: float = option(
        0.0,
        "With under 200 speakers, also learn from copies that are warped up and down by this share.",
        low=0,
        high=0.3,
    )

    def warps(self, speakers: int) -> list[float]:
        """With many real speakers, copies would add little but memory."""
        return sorted({1 - self.perturbation, 1.0, 1 + self.perturbation}) if speakers < 200 else [1.0]

    def summarise(self, adapted: Adapted, evidence: Evidence) -> Any:
        """What `learn` needs of one speaker, to whom earlier methods have been applied."""
        return self.from_stats(adapted.model, evidence.stats(adapted, least=1e-2))

    def from_stats(self, model: AcousticModel, stats: SpeakerStats) -> Any:
        raise NotImplementedError

    def learn(
        self, model: AcousticModel, summaries: Iterable[Any], silence_phones: list[int], threads: int = 1
    ) -> Any:
        raise NotImplementedError


def checked_vector(parameters: Any, size: int, method: str) -> F32:
    found = np.shape(parameters) if isinstance(parameters, np.ndarray) else "another kind of object"
    require(
        found == (size,), f"{method} needs {size} coefficients, not {found}; were they made with this basis?"
    )
    check_finite(parameters, f"the coefficients of {method}")
    require(np.abs(parameters).max(initial=0) < 1e6, f"the coefficients of {method} are impossibly large")
    return parameters.astype(np.float32)


def check_fits(array: Array, shape: tuple[int, ...], what: str) -> None:
    require(array.shape[: len(shape)] == shape, f"{what} were learnt for another model; learn them again")
