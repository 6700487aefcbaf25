"""Learning the bases that chains of methods need, from a system's training speakers."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.chain import Chain, Step
from spkadapt.adapt.method import Learner
from spkadapt.core.errors import require
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.methods.registry import LEARNERS, basis_of, method_names, with_settings
from spkadapt.methods.speaker.mllr.regression import RegressionTreeLearner
from spkadapt.methods.speaker.mllr_sat import MllrSatTraining, train_mllr_sat
from spkadapt.methods.speaker.vtln import Vtln
from spkadapt.model.acoustic import AcousticModel
from spkadapt.system.system import System
from spkadapt.train.adaptive import (
    SatTraining,
    VtlnTraining,
    add_common_transform,
    estimate_warps,
    train_sat,
    train_vtln,
)
from spkadapt.train.em import realign
from spkadapt.train.speaker import Speaker, SpeakerState
from spkadapt.train.workers import Workers, task

log = logging.getLogger("spkadapt")
TRAINERS: dict[str, Any] = {
    "vtln": VtlnTraining(),
    "sat": SatTraining(),
    "mllr-sat": MllrSatTraining(),
    "mllr-sat-inverse": MllrSatTraining(mean_update="inverse"),
    **LEARNERS,
}


def missing_bases(system: System, chains: Iterable[str]) -> list[list[str]]:
    """Each basis that is still to be learnt, as the methods up to its own. Earlier ones come first."""
    found = {}
    for names in map(method_names, chains):
        for count in range(1, len(names) + 1):
            path = system.basis_path(names[:count])
            if path and not path.exists():
                found[path] = names[:count]
    return sorted(found.values(), key=lambda names: (names[0] == "vtln", len(names)))


def learn_bases(
    system: System,
    workers: Workers,
    chains: Iterable[str],
    changes: Mapping[str, Mapping[str, Any]] | None = None,
) -> None:
    """Add what these chains lack to the system's directory. `changes` holds settings by the basis's name."""
    for name in changes or {}:
        require(name in TRAINERS, f"there is no basis '{name}'; choose from {', '.join(TRAINERS)}")
    trainers = {
        name: with_settings(own, (changes or {}).get(name, {}), name) for name, own in TRAINERS.items()
    }
    warped, chains = None, list(chains)
    _complete_imported_sat(system, workers, chains)
    for names in missing_bases(system, chains):
        log.info("learning the basis of %s", "+".join(names))
        before = system.chain("+".join(names[:-1]) or "si")
        if warped != (names[:-1][:1] == ["vtln"]):
            warped = _prepare(system, workers, before)
        trainer, acoustics = (
            trainers[basis_of(names[-1])],
            replace(system.acoustics, model=before.start().model),
        )
        if isinstance(trainer, VtlnTraining):
            value: Any = train_vtln(workers, acoustics, trainer, system.settings.method("vtln"))  # type: ignore[arg-type]
            warped = None
        elif isinstance(trainer, SatTraining):
            value = train_sat(workers, acoustics, trainer)[0]
            warped = None
        elif isinstance(trainer, MllrSatTraining):
            value = train_mllr_sat(workers, acoustics, trainer)
        else:
            summaries = {}
            if not isinstance(trainer, RegressionTreeLearner):
                steps = [[step.name, step.method, step.basis] for step in before.steps]
                warps = trainer.warps(len(workers.data.by_speaker()))
                summaries = workers.by_speaker(
                    _summarise, acoustics.front_end, system.acoustics.model, steps, trainer, warps
                )
            value = trainer.learn(
                acoustics.model, summaries.values(), system.lang.silence_phones, workers.threads
            )
        system.add_basis(names, value)
        system.forget_bases()


def _complete_imported_sat(system: System, workers: Workers, chains: list[str]) -> None:
    """Kaldi's SAT has no common transform. Bases that were learnt without one stay as they are."""
    folder = system.directory / "bases"
    if any(chain.startswith("sat+") for chain in chains) and [path.name for path in folder.glob("sat*")] == [
        "sat"
    ]:
        start = system.chain("sat").start()
        if start.transform is None:
            _prepare(system, workers, system.chain("si"))
            system.add_basis(
                ["sat"], add_common_transform(workers, replace(system.acoustics, model=start.model))
            )


def _prepare(system: System, workers: Workers, before: Chain) -> bool:
    """Align the speakers afresh, at their own warps if the chain starts with VTLN; returns whether it does.

    Every basis starts from the same state, so that it does not depend on which others are learnt with it.
    """
    workers.run(_reset)
    acoustics = system.acoustics
    realign(workers, acoustics)
    if not before.steps or not isinstance(method := before.steps[0].method, Vtln):
        return False
    canonical = before.steps[0].basis
    workers.run(estimate_warps, acoustics.front_end, canonical.small or canonical.model, method)
    realign(workers, replace(acoustics, model=canonical.model))
    return True


@task
def _reset(speakers: list[Speaker]) -> None:
    for speaker in speakers:
        speaker.state = SpeakerState()


@task
def _summarise(
    speakers: list[Speaker],
    front_end: FrontEnd,
    model: AcousticModel,
    steps: list[list[Any]],
    learner: Learner,
    warps: list[float],
) -> dict[str, Any]:
    """Fit the earlier methods to each speaker, and summarise what they leave."""
    chain = Chain(Adapted(model), [Step(*step) for step in steps])
    summaries = {}
    if chain.steps and isinstance(chain.steps[0].method, Vtln):  # The speakers are warped already.
        chain = Chain(Chain(chain.base, chain.steps[:1]).start(), chain.steps[1:])
    for speaker in (speaker for speaker in speakers if speaker.is_aligned):
        own = speaker.evidence(front_end, model)
        for factor in warps:
            name, evidence = f"{speaker.name}@{factor:g}", own
            if factor != 1:
                evidence = replace(own, features=speaker.features_at(front_end, speaker.state.warp * factor))
            adapted = chain.fit(evidence, passes=2 if "fmllr" in chain.name else 1).adapted
            summaries[name] = learner.summarise(adapted, evidence.weighting_silence(learner.silence_weight))
        speaker.speech(front_end).forget_spectra()
    return summaries
