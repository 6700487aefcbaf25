from dataclasses import dataclass

import pytest

from spkadapt.core.errors import InputError
from spkadapt.core.options import Options, option


@dataclass(frozen=True)
class Example(Options):
    retry_beam: float = option(1.0, "", low=0)
    share: float = option(0.5, "", low=0, high=1)
    kind: str = option("full", "", ("full", "diag"))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"retry_beam": -1}, "--retry-beam must be at least 0"),
        ({"retry_beam": float("nan")}, "--retry-beam"),
        ({"share": 2}, "--share must be from 0 to 1"),
        ({"kind": "block"}, "--kind must be one of full, diag"),
    ],
)
def test_bad_values_name_their_flag(given, message):
    with pytest.raises(InputError, match=message):
        Example(**given)


def test_bounds_are_inclusive():
    assert Example(0, 1).share == 1
