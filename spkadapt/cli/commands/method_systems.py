"""The commands of methods that work on a system and audio, generated from the registry of methods."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from spkadapt.adapt.chain import Step
from spkadapt.adapt.method import Input, Method, Part, Usage
from spkadapt.cli.commands.recognition import open_system
from spkadapt.cli.commands.systems import add_bases
from spkadapt.cli.commands.training import SHARDING, Sharding, data_for
from spkadapt.cli.framework.command import Command
from spkadapt.cli.framework.flags import BINARY, flag, settings
from spkadapt.cli.framework.job import Job
from spkadapt.cli.framework.method_commands import assemble, estimators, trainers
from spkadapt.core.errors import InputError, require
from spkadapt.graph.coverage import in_lexicon_words
from spkadapt.io.data.datadir import read_data_dir
from spkadapt.methods import registry
from spkadapt.methods.entry import Entry
from spkadapt.model.files import write_model
from spkadapt.system import jobs
from spkadapt.system.directory.system import System
from spkadapt.train.trainer import Learner, Trainer, Training

STAGE = "noise"
_UNUSED = ["silence_weight"]  # Noise is best seen in silence.


def _basis_trainer(entry: Entry, usage: Usage, kind: type[Trainer]) -> Command:
    """Adds a basis to a system, after any of the methods that fit the front end."""
    names = [other.name for other in registry.speaker_entries() if Part.FRONT_END in other.method.changes]
    names = [] if entry.name in names else names

    def train(
        job: Job, data: str, directory: str, trainer: Trainer, sharding: Sharding, **after: bool
    ) -> None:
        # Of the names that share this trainer, the one whose settings these are, or are nearest to.
        variants = (other for other in registry.speaker_entries() if type(other.trainer) is kind)
        last = max(variants, key=lambda other: len(vars(other.trainer).items() & vars(trainer).items()))
        system = System(directory)
        chain = "+".join([*(name for name in names if after[name.replace("-", "_")]), last.name])
        path = system.basis_path(registry.entries_of(chain))
        require(
            path and not path.exists(),
            f"{path} exists; remove it, and the bases that start with its name, to train again",
        )
        add_bases(job, data, system, [chain], {last.basis_name: vars(trainer)}, sharding)

    earlier = (
        flag(name, False, f"Train after {name}, for chains that start with '{name}+'.") for name in names
    )
    flags = [settings("trainer", kind), *earlier, SHARDING]
    return assemble(train, usage, "DATA SYSTEM", "data/train exp/system", flags, stage="training")


def _speaker_estimator(entry: Entry, usage: Usage) -> Command:
    def estimate(job: Job, directory: str, data: str, target: str, set: Sequence[str]) -> None:
        system = open_system(directory, search={}, enrolment={}, set=set)
        profiles = jobs.enrol(system, read_data_dir(data), entry.name, threads=job.threads, tally=job.tally)
        job.write(target, entry.method.codec, ((name, one.parameters[0]) for name, one in profiles.items()))

    assign = flag(f"set={entry.name}.OPTION=VALUE", (), "Change a setting.", multiple=True)
    example = f"exp/system data/test ark,t:{entry.name}.txt"
    return assemble(estimate, usage, "SYSTEM DATA WSPECIFIER", example, [assign], stage="adaptation")


def _noise_trainer(entry: Entry, usage: Usage, kind: type[Trainer]) -> Command:
    """Writes a copy of a system that carries the method. One that refines another keeps its settings."""

    def train(
        job: Job,
        data: str,
        source: str,
        out: str,
        trainer: Trainer,
        sharding: Sharding,
        method: Method = entry.method,
    ) -> None:
        system, basis = System(source), None
        System.check_target(Path(out))
        system.acoustics.front_end.source.require(method.asks, entry.name)
        if kind.refines:
            carried = system.carried(kind.refines)
            method, basis = replace(method, **vars(carried.method)), carried.basis
        speech = data_for(system, data)
        workers = sharding.workers(job, speech, system.lang, Path(out), needs_text=kind.needs_text)
        training = Training(workers, system.acoustics, system.chain("si"), method, basis, Path(data))
        trained = trainer.train(training)
        workers.report(job.tally)
        step = Step(entry.name, method, trained.basis)
        job.save(system.copy, Path(out), compensation=step, model=trained.model)
        job.save(workers.finish)
        job.remark = trained.remark

    flags = [settings("trainer", kind), SHARDING]
    if not kind.refines:
        flags.insert(1, settings("method", type(entry.method), without=_UNUSED))
    return assemble(train, usage, "DATA SYSTEM OUT", f"data/train exp/system exp/{entry.name}", flags)


def _noise_estimator(entry: Entry, usage: Usage) -> Command:
    def estimate(job: Job, source: str, directory: str, target: str, supervised: bool) -> None:
        system = System(source)
        step, data = system.carried(type(entry.method)), data_for(system, directory)
        job.expect(len(data.utterances))
        speech = in_lexicon_words(data, system.lang)
        estimates = jobs.estimate_noise(system, step, speech, supervised, job.tally, job.threads)
        job.write(target, step.method.codec, estimates)

    supervised = flag(
        "supervised", False, "Align the utterances that have transcripts, instead of decoding them."
    )
    example = f"exp/{entry.name} data/test ark:noise.ark"
    return assemble(estimate, usage, "SYSTEM DATA NOISE-WSPECIFIER", example, [supervised])


def _noise_applier(entry: Entry, usage: Usage) -> Command:
    def apply(
        job: Job, source: str, table: str, key: str, target: str, changes: dict[str, Any], binary: bool
    ) -> None:
        system = System(source)
        step = system.carried(type(entry.method))
        method = replace(step.method.noise_only(), **changes)
        adapted = method.apply(system.unadapted, step.basis, job.lookup(table, method.codec)[key])
        job.save(write_model, target, adapted.plain().model, binary, kaldi=True)

    changes = settings("changes", type(entry.method), only=usage.options, without=_UNUSED, only_given=True)
    flags = [changes, BINARY]
    example = f"exp/{entry.name} ark:noise.ark ann-1 noisy.mdl"
    return assemble(apply, usage, "SYSTEM NOISE-RSPECIFIER UTTERANCE MODEL", example, flags, unit=None)


def _configurer() -> Command:
    def configure(job: Job, source: str, out: str, **by_method: dict[str, Any]) -> None:
        system = System(source)
        if (step := system.compensation) is None:
            fresh = ((e, usage) for e, usage in trainers() if e.trainer and not e.trainer.refines)
            makers = (usage.name for entry, usage in fresh if type(entry.method) in kinds)
            raise InputError(f"{source} carries no noise compensation; {' or '.join(makers)} adds one")
        changes = {name: value for given in by_method.values() for name, value in given.items()}
        for name in changes:
            require(
                name in vars(step.method),
                f"--{name.replace('_', '-')} is no setting of {step.method.title}, which {source} carries",
            )
        job.save(system.copy, Path(out), compensation=replace(step, method=replace(step.method, **changes)))

    usage = Usage(
        "configure-compensation",
        "Copy a system with other settings of its noise compensation, which need no new training.",
    )
    methods = (entry.method for entry in registry.ENTRIES.values())
    kinds = dict.fromkeys(type(method) for method in methods if method.needs is Input.UTTERANCES)
    flags = [settings(kind.__name__, kind, without=_UNUSED, only_given=True) for kind in kinds]
    example = "--combination=pmc --mllr=none exp/vts exp/pmc"
    return assemble(configure, usage, "SYSTEM OUT", example, flags, unit=None)


def commands() -> Iterator[Command]:
    """A command for each registered trainer and estimator that needs audio."""
    for entry, usage in trainers():
        if entry.trainer and not isinstance(entry.trainer, Learner):
            make = _noise_trainer if entry.method.needs is Input.UTTERANCES else _basis_trainer
            yield make(entry, usage, type(entry.trainer))
    for entry, usage in estimators():
        if entry.method.needs is Input.AUDIO:
            yield _speaker_estimator(entry, usage)
        if entry.method.needs is Input.UTTERANCES:
            yield _noise_estimator(entry, usage)
        if entry.method.applier:
            yield _noise_applier(entry, entry.method.applier)
    yield _configurer()
