"""The `METHOD-train` and `METHOD-est` commands on Kaldi's tables, generated from the registry of methods."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from spkadapt.adapt.bases import read_basis
from spkadapt.adapt.method import Estimate, Input, Method, Usage
from spkadapt.cli.framework.command import Command
from spkadapt.cli.framework.flags import flag, settings
from spkadapt.cli.framework.job import Job
from spkadapt.cli.framework.method_commands import assemble, estimators, trainers
from spkadapt.cli.framework.objects import integer_list
from spkadapt.cli.framework.shared import ADAPT, SPK2UTT
from spkadapt.cli.framework.speech_tables import SpeechTables, map_stats
from spkadapt.io.store.container import save
from spkadapt.methods.entry import Entry
from spkadapt.model.files import read_model
from spkadapt.train.trainer import Learner

STAGE = "adaptation"
log = logging.getLogger("spkadapt")
_SILENCE = flag("silence-phones=ID:ID:...", "", "Phones of silence, as in lang/phones/silence.csl.")
# By input: its operands, those of an example, its flags, and what the tally counts.
_SOURCES = {
    Input.MODEL: ("", "", [], None),
    Input.STATS: ("STATS-RSPECIFIER", "ark:stats.ark", [ADAPT], "speakers"),
    Input.FRAMES: (
        "FEATS-RSPECIFIER POST-RSPECIFIER",
        "ark:feats.ark ark:post.ark",
        [SPK2UTT, ADAPT],
        "utterances",
    ),
}


def _estimator(entry: Entry, usage: Usage, of_gaussians: bool = False) -> Command:
    kind = type(entry.method)
    operands, files, flags, unit = _SOURCES[kind.needs]
    if of_gaussians:
        summary = f"As {usage.name}, from posteriors of Gaussians."
        usage = replace(usage, name=f"{usage.name}-gpost", help=summary)
        operands, files = operands.replace("POST", "GPOST"), files.replace("post", "gpost")
    needed, optional = kind.basis_type and kind.needs_basis, kind.basis_type and not kind.needs_basis

    def estimate(
        job: Job, model_file: str, *paths: str, method: Method, adapt: Sequence[str], **options: str | None
    ) -> None:
        *sources, target = paths
        model = read_model(model_file)
        basis = read_basis(sources.pop(0) if needed else options.get(usage.basis_flag), method)
        estimates: Iterable[tuple[str, Estimate]]
        if kind.needs is Input.STATS:
            estimates = map_stats(job, model, sources[0], adapt, partial(method.from_stats, basis=basis))
        else:
            (features, posteriors), spk2utt = sources, options["spk2utt"]
            tables = SpeechTables(features, posteriors, spk2utt, adapt, of_gaussians, usage.is_twin)
            estimates = tables.map(job, model, partial(method.estimate, basis=basis))
        writer = job.writer(target, usage.codec or method.codec)
        for speaker, result in estimates:
            if result.note:
                log.warning("%s: %s", speaker, result.note)
            job.tally.add_gain(result.gain, result.frames)
            value = method.exported(basis, result.parameters) if usage.codec else result.parameters
            writer.write(speaker, value)

    flags = [settings("method", kind, without=["silence_weight"], **usage.defaults), *flags]
    if optional:
        flags.append(flag(f"{usage.basis_flag}=FILE", None, "The method's basis, which is optional."))
    middle = ",BASIS" if needed else f"[,{usage.basis_flag.upper()}]" if optional else ""
    advice = "" if usage.codec else f"Apply the table with --adapt={entry.name}{middle},RSPECIFIER."
    if needed:
        operands, files = f"BASIS {operands}", f"{entry.basis_name}.basis {files}"
    example = f"{_by_speaker(kind.needs)}final.mdl {files} ark:{entry.name}.ark"
    return assemble(estimate, usage, f"MODEL {operands} WSPECIFIER", example, flags, unit, advice)


def _by_speaker(needs: Input) -> str:
    return "--spk2utt=ark:data/spk2utt " if needs is Input.FRAMES else ""


def _learner(entry: Entry, usage: Usage, kind: type[Learner]) -> Command:
    operands, files, flags, unit = _SOURCES[kind.needs]

    def learn(
        job: Job,
        model_file: str,
        *paths: str,
        learner: Learner,
        silence_phones: str,
        adapt: Sequence[str] = (),
        spk2utt: str | None = None,
    ) -> None:
        model = read_model(model_file)
        summaries: Iterable[tuple[str, Any]] = ()
        if kind.needs is Input.STATS:
            summaries = map_stats(
                job, model, paths[0], adapt, lambda a, stats: learner.from_stats(a.model, stats)
            )
        elif kind.needs is Input.FRAMES:
            summaries = SpeechTables(paths[0], paths[1], spk2utt, adapt).map(job, model, learner.summarise)
        silence = integer_list(silence_phones, "--silence-phones")
        basis = learner.learn(model, (summary for _, summary in summaries), silence, job.threads)
        job.save(save, paths[-1], basis)

    flags = [settings("learner", kind, without=kind.audio_options), _SILENCE, *flags]
    options = f"--silence-phones=1:2:3:4:5 {_by_speaker(kind.needs)}"
    example = f"{options} final.mdl {files} {entry.basis_name}.basis"
    return assemble(learn, usage, f"MODEL {operands} BASIS", example, flags, unit)


def commands() -> Iterator[Command]:
    """A command for each registered trainer and estimator that needs no audio."""
    for entry, usage in trainers():
        if isinstance(entry.trainer, Learner):
            yield _learner(entry, usage, type(entry.trainer))
    for entry, usage in estimators():
        if entry.method.needs in _SOURCES:
            yield from (_estimator(entry, usage, of_gaussians) for of_gaussians in {False, usage.is_twin})
