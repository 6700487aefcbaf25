"""Learning the bases that chains of methods need, from a system's training speakers."""

import itertools
import logging
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from spkadapt.adapt.method import Part
from spkadapt.core.errors import require
from spkadapt.core.overrides import with_settings
from spkadapt.methods import registry
from spkadapt.methods.entry import Entry
from spkadapt.system.directory.system import System
from spkadapt.train.adaptive import prepare_speakers, rewind
from spkadapt.train.trainer import Training
from spkadapt.train.workers import Workers

log = logging.getLogger("spkadapt")


def _warping(entries: list[Entry]) -> str:
    """The chain that fits the front end before the last of these methods."""
    return registry.chain_name([entry for entry in entries[:-1] if Part.FRONT_END in entry.method.changes])


def missing_bases(system: System, chains: Iterable[str]) -> list[list[Entry]]:
    """Each basis to be learnt or completed, as the methods up to its own, in the order of learning."""
    missing = {}
    for entries in map(registry.entries_of, chains):
        system.check_methods(entries)
        fault = registry.stacking_fault(entries, system.compensation)
        require(not fault, fault)
        for prefix in (entries[:count] for count in range(1, len(entries) + 1)):
            path, trainer = system.basis_path(prefix), prefix[-1].trainer
            if not path or not trainer:
                continue
            # Completing a basis would spoil those that were learnt on it.
            last = len(prefix) < len(entries) and not any(path.parent.glob(f"{path.name}+*"))
            if not path.exists() or (last and not trainer.is_complete(_present_basis(system, prefix))):
                missing[path] = prefix
    return sorted(
        missing.values(), key=lambda prefix: (_warping(prefix) != "si", _warping(prefix), len(prefix))
    )


def _present_basis(system: System, entries: list[Entry]) -> Any:
    path = system.basis_path(entries)
    return system.chain(registry.chain_name(entries)).steps[-1].basis if path and path.exists() else None


def learn_bases(
    system: System,
    workers: Workers,
    chains: Iterable[str],
    changes: Mapping[str, Mapping[str, Any]] | None = None,
) -> list[list[Entry]]:
    """Add what these chains lack to the system's directory, and return that.

    `changes` holds the trainers' settings, by the name of their basis.
    """
    trainers = {entry.basis_name: entry.trainer for entry in registry.speaker_entries() if entry.trainer}
    for name, values in (changes or {}).items():
        require(name in trainers, f"there is no basis '{name}'; choose from {', '.join(trainers)}")
        trainers[name] = with_settings(trainers[name], values, name)
    missing = missing_bases(system, chains)
    for warping, group in itertools.groupby(missing, _warping):
        prepare_speakers(workers, system.acoustics, system.chain(warping))
        for entries in group:
            log.info("learning the basis of %s", registry.chain_name(entries))
            workers.run(rewind)
            earlier, last = system.chain(registry.chain_name(entries[:-1])), entries[-1]
            acoustics, method = (
                replace(system.acoustics, model=earlier.start().model),
                system.settings.method(last.name),
            )
            training = Training(workers, acoustics, earlier, method, _present_basis(system, entries))
            trainer = trainers[last.basis_name]
            system.add_basis(entries, trainer.train(training).basis, trainer.is_compact)
    return missing
