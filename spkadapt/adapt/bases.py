"""Reading a method's basis (what it learns in training) from a `METHOD-train` file or from a system."""

from dataclasses import dataclass
from typing import Any

from spkadapt.adapt.method import Method
from spkadapt.core.errors import require
from spkadapt.io.files.streams import Location
from spkadapt.io.store.container import kind_name, load, stored


@stored("system-basis")
@dataclass(frozen=True, eq=False)
class StoredBasis:
    """A basis, its digest, and the digest of the model and bases that it was learnt on."""

    value: Any
    identity: str
    parent: str


def read_basis(location: Location | None, method: Method) -> Any:
    """The basis of `method` in either kind of file; None without a file."""
    if not location or not method.basis_type:
        return None
    contents = load(location, object, method.basis_type, StoredBasis)
    basis = contents.value if isinstance(contents, StoredBasis) else contents
    is_right = isinstance(basis, method.basis_type)
    require(is_right, f"{location} is not a '{kind_name(method.basis_type)}' basis")
    return basis
