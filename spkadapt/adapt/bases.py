"""Basis files: as a `METHOD-train` command writes them, or as a system keeps them."""

from dataclasses import dataclass
from typing import Any

from spkadapt.adapt.method import Method
from spkadapt.core.errors import require
from spkadapt.io.store import load, stored
from spkadapt.io.streams import Location


@stored("system-basis")
@dataclass(frozen=True, eq=False)
class StoredBasis:
    """A basis, a digest that names it, and that of the model and bases that it was learnt on."""

    value: Any
    identity: str
    parent: str


def read_basis(location: Location | None, method: Method) -> Any:
    if not location:
        return None
    found: object = load(location, object)
    basis = found.value if isinstance(found, StoredBasis) else found
    require(isinstance(basis, method.basis_type or ()), f"{location} is not a '{method.basis_name}' basis")
    return basis
