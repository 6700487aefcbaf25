"""Passes over the training speakers, on this process's threads or as one cluster job for each shard.

A pass is a task: a function of a shard's speakers and of arguments that can be stored. It returns
something that can be stored, and may change the speakers' states.
"""

import functools
import operator
import os
import shlex
import shutil
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

from spkadapt.core.errors import SpkadaptError, require
from spkadapt.core.parallel import map_ordered
from spkadapt.core.tally import Tally
from spkadapt.graph.lang import Lang
from spkadapt.io.data.datadir import DataDir, Utterance
from spkadapt.io.files.network_files import PATIENCE, appears
from spkadapt.io.files.processes import running
from spkadapt.io.store.container import fingerprint, load, save, stored
from spkadapt.train.speaker import Speaker, SpeakerState

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Task = Callable[Concatenate[list[Speaker], Arguments], Result]
_LOCAL_SHARDS = 8  # Not the number of threads, so that sums have one order whatever that is.


def task(function: Task[Arguments, Result]) -> Task[Arguments, Result]:
    """Let jobs run this function."""
    function.is_task = True  # type: ignore[attr-defined]
    return function


def _speakers(data: DataDir, lang: Lang, warps: Sequence[float]) -> list[Speaker]:
    return [
        Speaker(name if warp == 1 else f"{name}@{warp:g}", utterances, lang, warp)
        for name, utterances in data.by_speaker().items()
        for warp in warps
    ]


class Workers:
    """Runs passes on threads. Each of `warps` other than 1 adds a perturbed copy of every speaker."""

    aligns_clean = False  # Whether noisy speech keeps the alignment of its clean speech.

    def __init__(self, data: DataDir, lang: Lang, threads: int = 1, warps: Sequence[float] = (1.0,)) -> None:
        self.data, self.lang, self.threads, self.warps = data, lang, threads, list(warps)
        count = min(max(_LOCAL_SHARDS, threads), len(data.by_speaker()))
        self._shards = [_speakers(data.shard(index, count), lang, warps) for index in range(count)]

    def run(
        self, work: Task[Arguments, Result], *args: Arguments.args, **named: Arguments.kwargs
    ) -> list[Result]:
        """Each shard's result."""
        return list(map_ordered(lambda shard: work(shard, *args, **named), self._shards, self.threads))

    def total(
        self, work: Task[Arguments, Result], *args: Arguments.args, **named: Arguments.kwargs
    ) -> Result:
        """The sum of the shards' results."""
        return functools.reduce(operator.add, self.run(work, *args, **named))

    def by_speaker(
        self, work: Task[Arguments, dict[str, Result]], *args: Arguments.args, **named: Arguments.kwargs
    ) -> dict[str, Result]:
        """The shards' results, which are keyed by speaker, as one sorted map."""
        return dict(sorted(item for part in self.run(work, *args, **named) for item in part.items()))

    def report(self, tally: Tally) -> None:
        """Count the utterances that the last alignment used, and name the others."""
        skipped = self.by_speaker(_skipped)
        for key, cause in skipped.items():
            tally.skip(key, cause)
        tally.succeed(len(self.data.utterances) - len(skipped))

    def finish(self) -> None:
        """Drop what was kept in order to resume."""


@task
def _skipped(speakers: list[Speaker]) -> dict[str, str]:
    return {key: cause for speaker in speakers for key, cause in speaker.state.skipped.items()}


@stored("pass")
@dataclass(frozen=True, eq=False)
class _Pass:
    task: str
    args: list[Any]
    named: dict[str, Any]
    previous: str


@stored("shard")
@dataclass(frozen=True, eq=False)
class _Shard:
    """One job's speakers, their states after a pass, and its result."""

    utterances: list[Utterance]
    lang: str
    warps: list[float]
    states: dict[str, SpeakerState] = field(default_factory=dict)
    result: Any = None


class JobWorkers(Workers):
    """Starts each shard of each pass through `launcher`, such as `srun ...`, with files in `directory`.

    A pass is named by a digest of all that led to it, so a rerun starts only the jobs that are missing.
    `classes` are the stored classes that tasks take and return.
    """

    def __init__(
        self,
        data: DataDir,
        lang: Lang,
        threads: int,
        warps: Sequence[float],
        launcher: str,
        jobs: int,
        directory: Path,
        classes: Sequence[type],
    ) -> None:
        super().__init__(data, lang, threads, warps)
        self._launcher, self._directory, self._classes = launcher, Path(os.path.abspath(directory)), classes
        self._jobs = min(jobs, len(data.by_speaker()))
        where = os.path.abspath(lang.directory)
        parts = (data.shard(job, self._jobs) for job in range(self._jobs))
        shards = [_Shard(part.utterances, where, self.warps) for part in parts]
        self._previous = fingerprint([shards, lang.lexicon.fst.arcs])
        self._directory.mkdir(parents=True, exist_ok=True)
        self._written: list[Path] = []
        for job, shard in enumerate(shards):
            self._save(f"{self._previous}.{job}", shard)

    def _save(self, name: str, value: object) -> None:
        self._written.append(self._directory / name)
        save(self._written[-1], value)

    def run(
        self, work: Task[Arguments, Result], *args: Arguments.args, **named: Arguments.kwargs
    ) -> list[Result]:
        """Each shard's result, from its file if an earlier run left one."""
        current = _Pass(f"{work.__module__}.{work.__name__}", list(args), named, self._previous)
        name = self._previous = fingerprint(current)
        self._save(name, current)
        outputs = [self._directory / f"{name}.{job}" for job in range(self._jobs)]
        self._written += outputs
        missing = [job for job, output in enumerate(outputs) if not output.exists()]
        outcomes = map_ordered(functools.partial(self._launch, name), missing, self._jobs)
        failures = [cause for cause in outcomes if cause]
        if failures:
            raise SpkadaptError(f"{failures[0]}; run the same command again to redo only what is missing")
        return [load(output, _Shard, *self._classes).result for output in outputs]

    def _launch(self, name: str, job: int) -> str:
        words = [sys.executable, "-m", "spkadapt", "run-pass", str(self._directory / name), str(job)]
        command = f"{self._launcher} {shlex.join(words)}".strip()
        with running(command) as process:
            status = process.wait()
        if status:
            return f"the job '{command}' failed with status {status}"
        if not appears(result := self._directory / f"{name}.{job}"):
            return (
                f"the job '{command}' ended, but {result} had not appeared {PATIENCE:g} s later; check that "
                "the launcher waits for its job, as srun does, and that the nodes share this folder"
            )
        return ""

    def finish(self) -> None:
        """Remove the jobs' files."""
        for path in self._written:
            path.unlink(missing_ok=True)
        if all(path.name.startswith(".") for path in self._directory.iterdir()):
            shutil.rmtree(self._directory)


def _load_when_there(file: Path, cls: type[Result], classes: Sequence[type]) -> Result:
    """Load a file once it appears; another machine has only just written it."""
    require(appears(file), f"{file} did not appear in {PATIENCE:g} s; the nodes must share its folder")
    return load(file, cls, *classes)


def run_job(file: Path, job: int, classes: Sequence[type]) -> None:
    """Do one shard of the pass in `file`. Its task must be in a module that is imported already."""
    current = _load_when_there(file, _Pass, classes)
    module, _, name = current.task.rpartition(".")
    work: Any = getattr(sys.modules.get(module), name, None)
    require(getattr(work, "is_task", None) is True, f"{file} names the unknown task '{current.task}'")
    shard = _load_when_there(file.with_name(f"{current.previous}.{job}"), _Shard, classes)
    speakers = _speakers(DataDir(shard.utterances), Lang(shard.lang), shard.warps)
    for speaker in speakers:
        speaker.state = shard.states.get(speaker.name, SpeakerState())
    result = work(speakers, *current.args, **current.named)
    states = {speaker.name: speaker.state for speaker in speakers}
    save(file.with_name(f"{file.name}.{job}"), replace(shard, states=states, result=result))
