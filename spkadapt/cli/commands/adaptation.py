"""Commands that estimate speakers' parameters. `--adapt` applies their tables wherever frames are scored."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from spkadapt.adapt.adapted import Adapted, Evidence
from spkadapt.adapt.bases import read_basis
from spkadapt.adapt.export import as_plain_model
from spkadapt.adapt.method import Estimate, Method
from spkadapt.cli.framework.command import Command, command
from spkadapt.cli.framework.flags import BINARY, flag, settings
from spkadapt.cli.framework.job import Job
from spkadapt.cli.framework.shared import ADAPT, speaker_models
from spkadapt.cli.framework.speech_tables import SpeechTables, by_speaker
from spkadapt.core.errors import require
from spkadapt.io.codecs import MATRIX, Codec
from spkadapt.io.matrix import write_matrix
from spkadapt.io.store import stored_codec
from spkadapt.io.tables import read_table
from spkadapt.io.text import write_lines
from spkadapt.methods.speaker.basis_fmllr import BasisFmllr
from spkadapt.methods.speaker.eigenvoice.voices import Eigenvoice
from spkadapt.methods.speaker.fmllr import Fmllr
from spkadapt.methods.speaker.kernel_eigenvoice.ekev import Ekev
from spkadapt.methods.speaker.kernel_eigenvoice.kev import Kev
from spkadapt.methods.speaker.kernel_eigenvoice.references import Rsw
from spkadapt.methods.speaker.map import Map
from spkadapt.methods.speaker.mllr.transforms import Mllr
from spkadapt.methods.speaker.nmf.weights import Nmf, own_weights
from spkadapt.model.files import read_model, write_model
from spkadapt.model.stats import SpeakerStats

STAGE = "adaptation"
log = logging.getLogger("spkadapt")
SPEAKER_STATS = stored_codec(SpeakerStats)
_FRAMES = "MODEL FEATS-RSPECIFIER POST-RSPECIFIER"
_BASIS_AND_FRAMES = "MODEL BASIS FEATS-RSPECIFIER POST-RSPECIFIER"
_EXAMPLE = "--spk2utt=ark:data/spk2utt final.mdl {}ark:feats.ark ark:post.ark ark:{}.ark"


def _write(job: Job, target: str, codec: Codec[Any], estimates: Iterable[tuple[str, Estimate]]) -> None:
    writer = job.writer(target, codec)
    for speaker, estimate in estimates:
        if estimate.note:
            log.warning("%s: %s", speaker, estimate.note)
        job.tally.add_gain(estimate.gain, estimate.frames)
        writer.write(speaker, estimate.parameters)


@command(
    f"acc-speaker-stats {_FRAMES} STATS-WSPECIFIER",
    "spkadapt acc-speaker-stats " + _EXAMPLE.format("", "stats"),
)
@by_speaker
@flag(
    "exponent",
    1.0,
    "Power of the Gaussians when frames are shared among them; 0.2 in the NMF paper.",
    low=1e-3,
    high=1,
)
@flag("count-iters", 1, "EM passes over the speaker's own weights.", low=1, high=100)
@flag("min-count", 0.0, "Leave out counts up to this, to save space.", low=0)
def acc_speaker_stats(
    job: Job,
    model_file: str,
    features: str,
    posteriors: str,
    target: str,
    exponent: float,
    count_iters: int,
    min_count: float,
    **tables: Any,
) -> None:
    """Gather each speaker's counts and moments, which most methods train and estimate from.

    To leave silence out, pass the posteriors through weight-silence-post. Give later commands the same
    --adapt options as this one.
    """

    def gather(_speaker: str, adapted: Adapted, evidence: Evidence) -> SpeakerStats:
        return evidence.stats(own_weights(adapted, evidence, exponent, count_iters - 1), exponent, min_count)

    writer = job.writer(target, SPEAKER_STATS)
    for speaker, stats in SpeechTables(features, posteriors, **tables).map(
        job, read_model(model_file), gather
    ):
        writer.write(speaker, stats)
        job.note_likelihood(stats.log_likelihood, stats.frames)


def _from_frames(
    job: Job, model: str, basis_file: str | None, tables: SpeechTables, method: Method
) -> tuple[Any, Iterable[tuple[str, Estimate]]]:
    basis = read_basis(basis_file, method)
    return basis, tables.map(
        job, read_model(model), lambda _, adapted, evidence: method.estimate(adapted, evidence, basis)
    )


@command(
    f"gmm-est-fmllr {_FRAMES} TRANSFORM-WSPECIFIER", "spkadapt gmm-est-fmllr " + _EXAMPLE.format("", "fmllr")
)
@settings("method", Fmllr, without=["silence_weight"])
@by_speaker
def gmm_est_fmllr(
    job: Job, model: str, features: str, posteriors: str, target: str, method: Fmllr, **tables: Any
) -> None:
    """Estimate an fMLLR transform for each speaker, or utterance.

    Use them with transform-feats, or --adapt=fmllr,RSPECIFIER. Where Kaldi leaves a speaker with too
    little data unadapted, this backs off to a diagonal transform and then to an offset.
    """
    _write(
        job,
        target,
        MATRIX,
        _from_frames(job, model, None, SpeechTables(features, posteriors, **tables), method)[1],
    )


@command(
    f"basis-fmllr-est {_BASIS_AND_FRAMES} TRANSFORM-WSPECIFIER",
    "spkadapt basis-fmllr-est " + _EXAMPLE.format("fmllr.basis ", "basis-fmllr"),
)
@settings("method", BasisFmllr, without=["silence_weight"])
@by_speaker
def basis_fmllr_est(
    job: Job,
    model: str,
    file: str,
    features: str,
    posteriors: str,
    target: str,
    method: BasisFmllr,
    **tables: Any,
) -> None:
    """Estimate fMLLR transforms within a basis, which works from a few seconds.

    They are ordinary transforms: use them with transform-feats, or --adapt=fmllr,RSPECIFIER.
    """
    basis, estimates = _from_frames(job, model, file, SpeechTables(features, posteriors, **tables), method)
    whole = (
        (key, replace(own, parameters=basis.transform(own.parameters).astype("f4"))) for key, own in estimates
    )
    _write(job, target, MATRIX, whole)


@command(
    f"kev-est {_BASIS_AND_FRAMES} WSPECIFIER",
    "spkadapt kev-est " + _EXAMPLE.format("references.basis ", "kev"),
)
@settings("method", Kev, without=["silence_weight"])
@by_speaker
def kev_est(
    job: Job, model: str, file: str, features: str, posteriors: str, target: str, method: Kev, **tables: Any
) -> None:
    """Estimate kernel-eigenvoice weights, for --adapt=kev,BASIS,RSPECIFIER."""
    _write(
        job,
        target,
        method.codec,
        _from_frames(job, model, file, SpeechTables(features, posteriors, **tables), method)[1],
    )


def _estimator(name: str, kind: type[Method], summary: str) -> Command:
    """A command that turns speaker statistics into a table of one method's parameters."""

    def estimate(
        job: Job,
        model_file: str,
        *operands: str,
        method: Method,
        adapt: Sequence[str],
        tree: str | None = None,
    ) -> None:
        *files, source, target = operands
        model, basis = read_model(model_file), read_basis(files[0] if files else tree, method)

        def work(_speaker: str, stats: SpeakerStats, adapted: Adapted) -> Estimate:
            stats.check(adapted.model)
            return method.from_stats(adapted, stats, basis)

        _write(
            job,
            target,
            method.codec,
            job.run_joined(work, read_table(source, SPEAKER_STATS), speaker_models(job, model, adapt, None)),
        )

    optional = bool(kind.basis_type) and not kind.needs_basis
    middle = ",BASIS" * kind.needs_basis + "[,TREE]" * optional
    estimate.__doc__ = f"{summary}\n\nApply the table with --adapt={name}{middle},RSPECIFIER."
    function: Callable[..., None] = settings("method", kind, without=["silence_weight"])(ADAPT(estimate))
    if optional:
        function = flag(
            "tree", None, "Regression tree from mllr-train; without it, one transform.", metavar="FILE"
        )(function)
    file = f"{kind.basis_name}.basis " * kind.needs_basis
    example = f"spkadapt {name}-est final.mdl {file}ark:stats.ark ark:{name}.ark"
    return command(
        f"{name}-est MODEL {'BASIS ' * kind.needs_basis}STATS-RSPECIFIER WSPECIFIER", example, unit="speakers"
    )(function)


nmf_est = _estimator("nmf", Nmf, "Estimate each speaker's coefficients of the latent weight vectors.")
eigenvoice_est = _estimator("eigenvoice", Eigenvoice, "Estimate each speaker's eigenvoice coefficients.")
ekev_est = _estimator("ekev", Ekev, "Estimate embedded kernel eigenvoices, as weights of reference speakers.")
rsw_est = _estimator("rsw", Rsw, "Estimate maximum-likelihood weights of reference speakers.")
mllr_est = _estimator("mllr", Mllr, "Estimate MLLR transforms of the means, and of the variances.")
map_est = _estimator("map", Map, "Estimate MAP updates of means, variances and weights.")


@command(
    "apply-adaptation MODEL SPEAKER NEW-MODEL",
    """
    spkadapt apply-adaptation --adapt=nmf,nmf.basis,ark:nmf.ark final.mdl s1 s1.mdl
    """,
    unit=None,
)
@ADAPT
@flag(
    "profiles",
    None,
    "Take the speaker from what enrol wrote; MODEL is then the system directory.",
    metavar="FILE",
)
@flag(
    "write-transform", None, "Where to write a feature transform that the model cannot hold.", metavar="FILE"
)
@flag("write-warp", None, "Where to write the VTLN warp, as a line for --vtln-map.", metavar="FILE")
@BINARY
def apply_adaptation(
    job: Job,
    source: str,
    speaker: str,
    target: str,
    adapt: Sequence[str],
    profiles: str | None,
    write_transform: str | None,
    write_warp: str | None,
    binary: bool,
) -> None:
    """Write one speaker's model as a plain Kaldi model, which works with the same tree and graph."""
    require(bool(adapt) != bool(profiles), "give either --adapt or --profiles")
    adapted = as_plain_model(
        _enrolled(source, profiles, speaker)
        if profiles
        else speaker_models(job, read_model(source), adapt, None)(speaker)
    )
    require(
        adapted.transform is None or write_transform,
        "this speaker has a feature transform too; add --write-transform=FILE",
    )
    require(
        adapted.warp == 1 or write_warp,
        f"this speaker's features are warped by {adapted.warp:g}; add --write-warp=FILE",
    )
    if write_transform:
        job.save(write_matrix, write_transform, adapted.affine(), binary)
    if write_warp:
        job.save(write_lines, write_warp, [f"{speaker} {adapted.warp:g}"])
    job.save(write_model, target, adapted.model, binary, kaldi=True)


def _enrolled(directory: str, file: str, speaker: str) -> Adapted:
    from spkadapt.system.profiles import read_profiles
    from spkadapt.system.system import System

    profiles = read_profiles(Path(file))
    require(speaker in profiles, f"{file} has no speaker '{speaker}', but {' '.join(list(profiles)[:5])}")
    return profiles[speaker].adapted(System(directory))


@command(
    "export-model SYSTEM MODEL",
    "spkadapt export-model --method=sat --write-transform=common.mat exp/system sat.mdl",
    unit=None,
    stage="systems",
)
@flag("method", "si", "The model that this chain starts from, such as sat or vtln+sat.", metavar="CHAIN")
@flag("write-transform", None, "Also write its common transform.", metavar="FILE")
@flag("kaldi", False, "Write a shared pool's Gaussians out, so that Kaldi can read the model.")
def export_model(
    job: Job, directory: str, target: str, method: str, write_transform: str | None, kaldi: bool
) -> None:
    """Write one of a system's adaptively trained models, for use in a pipeline."""
    from spkadapt.system.system import System

    start = System(directory).chain(method).start()
    if write_transform:
        job.save(write_matrix, write_transform, start.affine())
    job.save(write_model, target, start.model, kaldi=kaldi)


@command("vtln-est SYSTEM DATA WARP-WSPECIFIER", "spkadapt vtln-est exp/system data/test ark,t:spk2warp")
@flag("set", (), "Change a setting, as in vtln.max-warp=1.2.", metavar="vtln.OPTION=VALUE", multiple=True)
def vtln_est(job: Job, directory: str, data: str, target: str, set: Sequence[str]) -> None:
    """Estimate each speaker's warp from audio, for the --vtln-map of the feature commands.

    It uses the model of train-vtln if the system has one. Speech without a transcript is decoded first.
    """
    from spkadapt.cli.commands.recognition import open_system
    from spkadapt.io.codecs import NUMBER
    from spkadapt.io.datadir import read_data_dir
    from spkadapt.system.jobs import enrol

    system = open_system(directory, search={}, enrolment={}, set=set)
    profiles = enrol(system, read_data_dir(data), "vtln", threads=job.threads, tally=job.tally)
    job.write(target, NUMBER, ((speaker, profile.parameters[0]) for speaker, profile in profiles.items()))
