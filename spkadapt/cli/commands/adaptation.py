"""Commands that accumulate speakers' sufficient statistics, and write adapted models as files."""

from collections.abc import Sequence
from pathlib import Path

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.evidence import Evidence
from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import BINARY, flag
from spkadapt.cli.framework.job import Job
from spkadapt.cli.framework.shared import ADAPT, SPK2UTT, speaker_models
from spkadapt.cli.framework.speech_tables import SPEAKER_STATS, SpeechTables
from spkadapt.core.errors import InputError, require
from spkadapt.io.files.text import write_lines
from spkadapt.io.kaldi.matrix import write_matrix
from spkadapt.model.files import read_model, write_model
from spkadapt.model.stats import SpeakerStats

STAGE = "adaptation"


@command(
    "acc-speaker-stats MODEL FEATS-RSPECIFIER POST-RSPECIFIER STATS-WSPECIFIER",
    "--spk2utt=ark:data/spk2utt final.mdl ark:feats.ark ark:post.ark ark:stats.ark",
)
@SPK2UTT
@ADAPT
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
    spk2utt: str | None,
    adapt: Sequence[str],
) -> None:
    """Accumulate each speaker's sufficient statistics, which most methods train and estimate from.

    To leave silence out, pass the posteriors through weight-silence-post. Give later commands the same
    --adapt options as this one.
    """

    def gather(adapted: Adapted, evidence: Evidence) -> SpeakerStats:
        return evidence.stats(evidence.reweighted(adapted, exponent, count_iters - 1), exponent, min_count)

    writer = job.writer(target, SPEAKER_STATS)
    tables = SpeechTables(features, posteriors, spk2utt, adapt)
    for speaker, stats in tables.map(job, read_model(model_file), gather):
        writer.write(speaker, stats)
        job.note_likelihood(stats.log_likelihood, stats.frames)


@command(
    "apply-adaptation MODEL SPEAKER NEW-MODEL",
    "--adapt=nmf,nmf.basis,ark:nmf.ark final.mdl s1 s1.mdl",
    unit=None,
)
@ADAPT
@flag("profiles=FILE", None, "Take the speaker from what enrol wrote; MODEL is then the system directory.")
@flag("write-transform=FILE", None, "Where to write a feature transform that the model cannot hold.")
@flag("write-warp=FILE", None, "Where to write the VTLN warp, as a line for --vtln-map.")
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
    if profiles:
        adapted = _enrolled(source, profiles, speaker).plain()
    else:
        adapted = speaker_models(job, read_model(source), adapt, None)(speaker).plain()
    if write_transform:
        job.save(write_matrix, write_transform, adapted.affine(), binary)
    elif adapted.transform is not None:
        raise InputError("this speaker has a feature transform too; add --write-transform=FILE")
    if write_warp:
        job.save(write_lines, write_warp, [f"{speaker} {adapted.warp:g}"])
    elif adapted.warp != 1:
        raise InputError(f"this speaker's features are warped by {adapted.warp:g}; add --write-warp=FILE")
    job.save(write_model, target, adapted.model, binary, kaldi=True)


def _enrolled(directory: str, file: str, speaker: str) -> Adapted:
    from spkadapt.system.directory.system import System
    from spkadapt.system.enrol.profiles import read_profiles

    profiles = read_profiles(Path(file))
    require(speaker in profiles, f"{file} has no speaker '{speaker}', but {' '.join(list(profiles)[:5])}")
    return profiles[speaker].adapted(System(directory))


@command(
    "export-model SYSTEM MODEL",
    "--method=sat --write-transform=common.mat exp/system sat.mdl",
    unit=None,
    stage="systems",
)
@flag("method=CHAIN", "si", "The model that this chain starts from, such as sat or vtln+sat.")
@flag("write-transform=FILE", None, "Also write its common transform.")
@flag("kaldi", False, "Write a shared pool's Gaussians out, so that Kaldi can read the model.")
def export_model(
    job: Job, directory: str, target: str, method: str, write_transform: str | None, kaldi: bool
) -> None:
    """Write one of a system's speaker adaptively trained (SAT) models, for use in a pipeline."""
    from spkadapt.system.directory.system import System

    start = System(directory).chain(method).start()
    if write_transform:
        job.save(write_matrix, write_transform, start.affine())
    job.save(write_model, target, start.model, kaldi=kaldi)
