"""Settings are dataclass fields that carry their own help, so commands and files share one definition."""

import dataclasses
import math
from typing import Any, NamedTuple, TypeVar

from spkadapt.core.errors import require

Value = TypeVar("Value")


class OptionSpec(NamedTuple):
    """What an option means, and its valid values: one of `choices`, or else from `low` to `high`."""

    help: str
    choices: tuple[str, ...]
    low: float
    high: float


def option(
    default: Value, help: str, choices: tuple[str, ...] = (), low: float = -math.inf, high: float = math.inf
) -> Value:
    """A dataclass field that is also a command's option, with its help and its valid values."""
    return dataclasses.field(default=default, metadata={OptionSpec: OptionSpec(help, choices, low, high)})


class Options:
    """A base for dataclasses of `option` fields, which checks choices and ranges."""

    def __post_init__(self: Any) -> None:
        for field in dataclasses.fields(self):
            if OptionSpec not in field.metadata:
                continue
            value, flag = getattr(self, field.name), "--" + field.name.replace("_", "-")
            _, choices, low, high = field.metadata[OptionSpec]
            if choices:
                require(value in choices, f"{flag} must be one of {', '.join(choices)}, not '{value}'")
            elif isinstance(value, int | float):
                bounds = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
                require(low <= value <= high, f"{flag} must be {bounds}, not {value}")
