"""Changing settings by name, from the text that users and config files give."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

from spkadapt.core.errors import InputError, require

Settings = TypeVar("Settings")
_TRUTHS = {"true": True, "false": False}


def with_settings(defaults: Settings, values: Mapping[str, Any], name: str) -> Settings:
    """Change fields of the dataclass that messages call `name`. Values may be text."""
    kinds = {field.name: type(field.default) for field in dataclasses.fields(defaults)}  # type: ignore[arg-type]
    changes = {}
    for key, value in values.items():
        field = key.replace("-", "_")
        require(field in kinds, f"{name} has no setting '{key}'; it has {', '.join(kinds).replace('_', '-')}")
        kind: Any = kinds[field]
        try:
            changes[field] = _TRUTHS[str(value).lower()] if kind is bool else kind(value)
        except (KeyError, ValueError, TypeError, OverflowError):
            raise InputError(f"'{value}' is not a valid value of {name}.{key}") from None
    return dataclasses.replace(defaults, **changes)  # type: ignore[type-var]
