"""Settings are dataclass fields that carry their own help, so commands and files share one definition."""

import dataclasses
import math
from typing import Any, TypeVar

from spkadapt.core.errors import require

Value = TypeVar("Value")


def option(
    default: Value, help: str, choices: tuple[str, ...] = (), low: float = -math.inf, high: float = math.inf
) -> Value:
    """A dataclass field that is also a command's option, with its help and its valid values."""
    metadata = {"help": help, "choices": choices, "range": (low, high)}
    return dataclasses.field(default=default, metadata=metadata)


class Options:
    """A base for dataclasses of `option` fields, which checks choices and ranges."""

    def __post_init__(self: Any) -> None:
        for field in dataclasses.fields(self):
            if "help" not in field.metadata:
                continue
            value, flag = getattr(self, field.name), "--" + field.name.replace("_", "-")
            low, high = field.metadata["range"]
            if choices := field.metadata["choices"]:
                require(value in choices, f"{flag} must be one of {', '.join(choices)}, not '{value}'")
            elif isinstance(value, int | float):
                bounds = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
                require(low <= value <= high, f"{flag} must be {bounds}, not {value}")
