"""The contract of an adaptation method: it estimates a few parameters from speech, and applies them.

What it learns beforehand is its basis, which a `train.trainer.Trainer` makes.
"""

import enum
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np

from spkadapt.adapt.adapted import NO_GAUSSIANS, Adapted
from spkadapt.adapt.evidence import Evidence, UtteranceEvidence
from spkadapt.core.arrays import F32, Array, check_finite
from spkadapt.core.errors import require
from spkadapt.core.options import Options, option
from spkadapt.frontend.sources.source import Capability
from spkadapt.io.kaldi.codecs import VECTOR, Codec
from spkadapt.model.stats import SpeakerStats


class Part(enum.Flag):
    """What a method changes, which decides what it stacks with."""

    FRONT_END = enum.auto()
    MODEL = enum.auto()  # It switches to a model of its own.
    FEATURES = enum.auto()
    GAUSSIANS = enum.auto()
    WEIGHTS = enum.auto()
    DENSITIES = enum.auto()  # It scores frames with something other than the Gaussians.


class Input(enum.Enum):
    """The least that a method or trainer works from, which decides the operands of its command."""

    MODEL = enum.auto()
    STATS = enum.auto()
    FRAMES = enum.auto()
    AUDIO = enum.auto()
    UTTERANCES = enum.auto()  # Each by itself, as it is decoded. A system carries such a method.


@dataclass(frozen=True)
class Usage:
    """A command that is made from the contract: its name, its help, and what ends its example.

    `options` limits the fields that become flags. `basis_flag` names an optional basis. With `codec`, the
    table is written through `Method.exported`. `defaults` replace the method's own. A command that `is_twin`
    of Kaldi's leaves no speaker out, and has a second form, NAME-gpost, for posteriors of Gaussians.
    """

    name: str
    help: str
    example: str = ""
    options: tuple[str, ...] | None = None
    basis_flag: str = "basis"
    codec: Codec[Any] | None = None
    defaults: Mapping[str, Any] = field(default_factory=dict)
    is_twin: bool = False


@dataclass(frozen=True, eq=False)
class Estimate:
    """A speaker's parameters, the gain in log-likelihood over all `frames`, and any back-off in words."""

    parameters: Any
    gain: float
    frames: float
    note: str = ""


@dataclass(frozen=True)
class Method(Options):
    """A method's settings and its behaviour.

    A subclass writes `apply`, and the estimator that its `needs` calls for: `from_stats`, `estimate` (from
    frames or audio) or `estimate_each` (by utterance).
    """

    changes: ClassVar[Part]
    needs: ClassVar[Input] = Input.STATS
    asks: ClassVar[Capability | None] = None  # Of the source of features.
    basis_type: ClassVar[type | None] = None
    needs_basis: ClassVar[bool] = True  # If it has a `basis_type`.
    codec: ClassVar[Codec[Any]] = VECTOR  # Of its parameters in a table.
    parameter_type: ClassVar[type] = np.ndarray
    passes_to_settle: ClassVar[int] = 1  # On a training speaker, when a later method's basis is learnt.
    normaliser: ClassVar["Method | None"] = None  # What each speaker had when its model was trained.
    title: ClassVar[str] = ""  # What messages call a method that a system carries.
    estimator: ClassVar[Usage | None] = None
    applier: ClassVar[Usage | None] = None

    silence_weight: float = option(0.0, "Weight of silence frames.", low=0, high=1)

    def start(self, adapted: Adapted, basis: Any) -> Adapted:
        """The model that parameters are relative to. Adaptive training puts its own model here."""
        return adapted

    def from_stats(self, adapted: Adapted, stats: SpeakerStats, basis: Any) -> Estimate:
        """A speaker's parameters, from statistics that were gathered under `adapted`."""
        raise NotImplementedError

    def estimate(self, adapted: Adapted, evidence: Evidence, basis: Any) -> Estimate:
        """A speaker's parameters. With too little speech, harmless ones and a note."""
        return self.from_stats(adapted, evidence.stats(adapted), basis)

    def estimate_each(
        self, adapted: Adapted, utterances: Sequence[UtteranceEvidence], basis: Any
    ) -> Iterator[Any]:
        """The parameters of each of one speaker's utterances, in order."""
        raise NotImplementedError

    def apply(self, adapted: Adapted, basis: Any, parameters: Any) -> Adapted:
        """`adapted` under these parameters, which may come from a file and so must be checked."""
        raise NotImplementedError

    def pooled(self, earlier: Any, frames: float, later: Estimate, basis: Any) -> Any:
        """Parameters for the speech of two estimates together, of which the `earlier` had so many `frames`.

        It is for a method that changes the front end, since that cannot learn from remembered features.
        """
        return earlier + later.frames / max(frames + later.frames, 1e-6) * (later.parameters - earlier)

    def exported(self, basis: Any, parameters: Any) -> Any:
        """The table entry, for an estimator whose `Usage` has a codec."""
        raise NotImplementedError

    def noise_only(self) -> Self:
        """These settings without whatever would fit the speaker too."""
        return self

    def changes_with(self, basis: Any) -> Part:
        """What it changes, given its basis. Without one, it has no model to switch to."""
        return self.changes & ~Part.MODEL if basis is None else self.changes

    def objection(self, earlier: Part) -> str:
        """Why it cannot follow a method that changes these parts; empty if it can."""
        if Part.FRONT_END in self.changes:
            return "it changes the features that other methods work on, so it must come first"
        if Part.MODEL in self.changes and Part.FRONT_END not in earlier:
            return "it brings its own model, so only a change of the front end may precede it"
        if Part.DENSITIES in earlier and self.changes & (Part.GAUSSIANS | Part.DENSITIES):
            return NO_GAUSSIANS
        return ""


def checked_vector(parameters: Any, size: int, method: str) -> F32:
    """Parameters that must be `size` finite numbers."""
    shape = np.shape(parameters) if isinstance(parameters, np.ndarray) else "another kind of object"
    mismatch = f"{method} needs {size} coefficients, not {shape}; were they made with this basis?"
    require(shape == (size,), mismatch)
    check_finite(parameters, f"the coefficients of {method}")
    require(np.abs(parameters).max(initial=0) < 1e6, f"the coefficients of {method} are impossibly large")
    return parameters.astype(np.float32)


def check_fits(array: Array, shape: tuple[int, ...], what: str) -> None:
    """Require that an array of a basis starts with the model's `shape`."""
    require(array.shape[: len(shape)] == shape, f"{what} were learnt for another model; learn them again")
