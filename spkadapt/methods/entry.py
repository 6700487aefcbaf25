"""The registry's entry for a method: its name and default settings."""

from dataclasses import dataclass

from spkadapt.adapt.method import Method
from spkadapt.train.trainer import Trainer


@dataclass(frozen=True)
class Entry:
    """A name, and the default settings that it stands for.

    Entries that give the same `basis` share one; by default, a trainer's basis has the entry's name.
    """

    name: str
    method: Method
    trainer: Trainer | None = None
    basis: str = ""

    @property
    def basis_name(self) -> str:
        """What files and `--learn` call its basis; empty if it has none."""
        return (self.basis or self.name) if self.trainer else ""
