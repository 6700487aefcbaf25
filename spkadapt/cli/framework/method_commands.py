"""Helpers for the commands that are generated from the registry of methods."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

from spkadapt.adapt.method import Usage
from spkadapt.cli.framework.command import Command, command
from spkadapt.methods import registry
from spkadapt.methods.entry import Entry


def _distinct(pairs: Iterable[tuple[Entry, Usage | None]]) -> list[tuple[Entry, Usage]]:
    first: dict[str, tuple[Entry, Usage]] = {}
    for entry, usage in pairs:
        if usage:
            first.setdefault(usage.name, (entry, usage))
    return list(first.values())


def trainers() -> list[tuple[Entry, Usage]]:
    """Each command that a trainer declares, with the first entry that has it."""
    return _distinct((entry, entry.trainer.command) for entry in registry.ENTRIES.values() if entry.trainer)


def estimators() -> list[tuple[Entry, Usage]]:
    """Each estimator's command that a method declares, with the first entry that has it."""
    return _distinct((entry, entry.method.estimator) for entry in registry.ENTRIES.values())


def assemble(
    function: Callable[..., None],
    usage: Usage,
    operands: str,
    example: str,
    flags: list[Any],
    unit: str | None = "utterances",
    advice: str = "",
    stage: str | None = None,
) -> Command:
    """The command that `usage` describes. `advice` ends its help, and `flags` are decorators."""
    function.__doc__ = f"{inspect.cleandoc(usage.help)}\n\n{advice}".strip()
    for declare in reversed(flags):
        declare(function)
    arguments = " ".join((usage.example or example).split())
    return command(f"{usage.name} {operands}", arguments, unit=unit, stage=stage)(function)
