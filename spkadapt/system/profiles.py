"""Profiles: what `enrol` learns about speakers, and `transcribe` uses."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.chain import Chain
from spkadapt.core.errors import InputError, require
from spkadapt.io.store import load, save, stored
from spkadapt.io.streams import Location
from spkadapt.methods import registry
from spkadapt.system.system import System

_FOREIGN = (
    "the profile was made by another system, or before its bases were learnt again; enrol the speaker again"
)


@stored("profile")
@dataclass(frozen=True, eq=False)
class Profile:
    """One speaker's parameters for each method of a chain, and a digest of the system that they belong to."""

    method: str
    system: str
    seconds: float
    parameters: list[Any]

    def check(self, system: System) -> Chain:
        """The system's chain for these parameters. Raises InputError if they belong to another."""
        try:
            chain = system.chain(self.method)
        except InputError as error:
            raise InputError(f"{_FOREIGN} ({error})") from None
        require(chain.identity == self.system, _FOREIGN)
        return chain

    def adapted(self, system: System) -> Adapted:
        """The speaker's model."""
        return self.check(system).apply(self.parameters)


@stored("profiles")
@dataclass(frozen=True, eq=False)
class _Profiles:
    speakers: dict[str, Profile]


def read_profiles(location: Location) -> dict[str, Profile]:
    """Profiles by speaker."""
    return load(location, _Profiles, *registry.stored_classes()).speakers


def write_profiles(location: Location, profiles: Mapping[str, Profile]) -> None:
    """Write profiles by speaker to one file."""
    save(location, _Profiles(dict(profiles)))
