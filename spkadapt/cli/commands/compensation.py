"""Commands that make a system robust to noise. Each writes a new system directory."""

from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from spkadapt.cli.commands.training import SHARDING, Sharding
from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import BINARY, SEED, flag, settings
from spkadapt.cli.framework.job import Job
from spkadapt.compensate.compensation import Compensation
from spkadapt.compensate.kinds import KINDS
from spkadapt.core.errors import InputError, require
from spkadapt.frontend.denoise import EQUALISERS, NoiseOptions
from spkadapt.frontend.options import MfccOptions
from spkadapt.frontend.pheq import Target
from spkadapt.frontend.pipeline import ContextOptions
from spkadapt.io.codecs import MATRIX
from spkadapt.io.datadir import read_data_dir
from spkadapt.io.store import load
from spkadapt.io.text import read_map
from spkadapt.methods.noise.vts.compensation import Vts, VtsOptions
from spkadapt.methods.noise.vts.mismatch import Environment
from spkadapt.methods.noise.weights.deviance import DevianceOptions
from spkadapt.methods.noise.weights.frames import FrameWeightOptions, FrameWeights
from spkadapt.methods.noise.weights.network import NetworkOptions
from spkadapt.methods.noise.weights.noise_types import NoiseTypeWeights
from spkadapt.methods.noise.weights.speaker_noise import SpeakerNoiseWeights, TuckerOptions
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.files import write_model
from spkadapt.system import noise_systems, noise_vts, noise_weights
from spkadapt.system.system import System
from spkadapt.train.em import Schedule
from spkadapt.train.triphone import TreeOptions
from spkadapt.train.workers import Workers

STAGE = "noise"
Kind = TypeVar("Kind")
_MAKERS: dict[type, str] = {Vts: "vts-train", FrameWeights: "noise-weights-train"}


def _carried(system: System, kind: type[Kind]) -> Kind:
    if not isinstance(system.compensation, kind):
        raise InputError(
            f"{system.directory} does not carry {KINDS[kind]}; {_MAKERS[kind]} makes a system that does"
        )
    return system.compensation


def _start(job: Job, data: str, source: str, out: str, sharding: Sharding) -> tuple[System, Workers]:
    system = System(source)
    System.check_target(Path(out))
    return system, sharding.workers(job, data, system.lang, Path(out))


def _finish(
    job: Job,
    system: System,
    workers: Workers,
    out: str,
    compensation: Compensation,
    model: AcousticModel | None = None,
) -> None:
    workers.report(job.tally)
    job.save(noise_systems.write_compensated, system, Path(out), compensation, model)
    job.save(workers.finish)


@command(
    "train-front-end DATA SYSTEM OUT",
    "spkadapt train-front-end --denoise=logmmse data/train exp/tri exp/tri-logmmse",
    stage="training",
)
@settings("noise", NoiseOptions)
@flag("pheq-target", None, "File from pheq-train, which --denoise=pheq and heq need.", metavar="FILE")
@settings("bands", MfccOptions, only=["power_mean"], only_given=True)
@settings("context", ContextOptions, only=["cmvn", "norm_vars"], only_given=True)
@settings("tying", TreeOptions)
@settings("schedule", Schedule)
@SHARDING
def train_front_end(
    job: Job,
    data: str,
    source: str,
    out: str,
    noise: NoiseOptions,
    pheq_target: str | None,
    bands: dict[str, Any],
    context: dict[str, Any],
    tying: TreeOptions,
    schedule: Schedule,
    sharding: Sharding,
) -> None:
    """Train triphones with other noise processing, or on noisy speech, from a system's alignments.

    Where DATA has clean.scp, SYSTEM aligns the clean speech, and the noisy copy takes that alignment.
    The new features are statics with deltas; train-lda-mllt can follow.
    """
    require(
        (noise.denoise in EQUALISERS) == bool(pheq_target), "--denoise=pheq or heq goes with --pheq-target"
    )
    system, workers = _start(job, data, source, out, sharding)
    old = system.acoustics.front_end
    front_end = replace(
        old,
        bands=replace(old.bands, **bands),
        noise=noise,
        context=replace(old.context, context="deltas", **context),
        target=load(pheq_target, Target) if pheq_target else None,
        projection=None,
    )
    acoustics = noise_systems.train_front_end(workers, system.acoustics, front_end, tying, schedule)
    workers.report(job.tally)
    job.save(System.create, Path(out), acoustics, system.lang)
    job.save(workers.finish)
    job.remark = f"{acoustics.model.num_pdfs} pdfs, {acoustics.model.num_gaussians} Gaussians"


@command("vts-train DATA SYSTEM OUT", "spkadapt vts-train --mllr=joint data/train exp/tri exp/vts")
@settings("options", VtsOptions)
@flag("num-gaussians", 64, "Size of the small GMM.", low=1, high=8192)
@SEED
def vts_train(
    job: Job, data: str, source: str, out: str, options: VtsOptions, num_gaussians: int, seed: int
) -> None:
    """Make a clean-trained system compensate for each utterance's noise, by VTS or PMC.

    DATA is clean speech, with or without transcripts, for the small GMM that first finds the noise.
    SYSTEM must have plain cepstra with C0 and deltas: no LDA, and no noise processing.
    """
    system = System(source)
    System.check_target(Path(out))
    front_end, clean = system.acoustics.front_end, read_data_dir(data)
    vts = noise_vts.learn_vts(front_end, clean, options, num_gaussians, seed, job.tally, job.threads)
    job.save(noise_systems.write_compensated, system, Path(out), vts)


@command("nat-train DATA SYSTEM OUT", "spkadapt nat-train data/multi exp/vts exp/nat")
@settings("options", noise_vts.NatOptions)
@SHARDING
def nat_train(
    job: Job, data: str, source: str, out: str, options: noise_vts.NatOptions, sharding: Sharding
) -> None:
    """Re-estimate a VTS system's clean model on transcribed noisy speech (noise-adaptive training)."""
    system, workers = _start(job, data, source, out, sharding)
    vts = _carried(system, Vts)
    _finish(
        job, system, workers, out, vts, noise_vts.train_nat(workers, system.acoustics, vts, options)[0].model
    )


@command("vts-est SYSTEM DATA NOISE-WSPECIFIER", "spkadapt vts-est exp/vts data/test ark:noise.ark")
@flag("supervised", False, "Align the utterances that have transcripts, instead of decoding them.")
def vts_est(job: Job, source: str, data: str, target: str, supervised: bool) -> None:
    """Estimate each utterance's noise and channel with a VTS system.

    A matrix has a row for the channel, one for the noise's mean, and one for its variances in the
    statics and each derivative. They are in the system's features, so after its mean normalisation.
    """
    system = System(source)
    vts, noisy = _carried(system, Vts), read_data_dir(data)
    job.expect(len(noisy.utterances))
    found = noise_vts.environments(system, vts, noisy, supervised, job.tally, job.threads)
    job.write(target, MATRIX, ((key, environment.matrix) for key, environment in found))


@command(
    "vts-apply SYSTEM NOISE-RSPECIFIER UTTERANCE MODEL",
    "spkadapt vts-apply exp/vts ark:noise.ark ann-1 noisy.mdl",
    unit=None,
)
@settings("changes", VtsOptions, only=["combination", "samples"], only_given=True)
@BINARY
def vts_apply(
    job: Job, source: str, table: str, key: str, target: str, changes: dict[str, Any], binary: bool
) -> None:
    """Write the model for one utterance's noise, from vts-est, as a Kaldi model."""
    system = System(source)
    vts = _carried(system, Vts)
    vts = replace(vts, options=replace(vts.options, mllr="none", **changes))
    environment = Environment.of_matrix(job.lookup(table, MATRIX)[key])
    model = vts.compensated(system.acoustics.model, system.acoustics.front_end, environment)
    job.save(write_model, target, model, binary, kaldi=True)


@command(
    "noise-weights-train DATA SYSTEM OUT",
    "spkadapt noise-weights-train --deviance=ss --smoothing=0.1 data/multi exp/pool exp/weights",
)
@settings("deviance", DevianceOptions)
@settings("training", noise_weights.WeightTraining)
@settings("options", FrameWeightOptions)
@SHARDING
def noise_weights_train(job: Job, data: str, source: str, out: str, sharding: Sharding, **how: Any) -> None:
    """Train mixture weights that follow the noise frame by frame.

    DATA is the multi-noise speech that SYSTEM, at best a shared pool, was trained on. With
    --deviance=oracle, DATA and all speech to be decoded need clean.scp.
    """
    system, workers = _start(job, data, source, out, sharding)
    acoustics, weights = noise_weights.train_frame_weights(workers, system.acoustics, **how)
    _finish(job, system, workers, out, weights, acoustics.model)
    job.remark = f"{len(weights.clusters)} clusters"


@command(
    "noise-network-train DATA SYSTEM OUT", "spkadapt noise-network-train data/multi exp/weights exp/network"
)
@settings("options", NetworkOptions)
@flag("context", 1, "Frames on each side of the network's input.", low=0, high=99)
@SEED
@SHARDING
def noise_network_train(
    job: Job,
    data: str,
    source: str,
    out: str,
    options: NetworkOptions,
    context: int,
    seed: int,
    sharding: Sharding,
) -> None:
    """Train a network to give the noise clusters of per-frame weights from the noisy features.

    It learns the posteriors of SYSTEM's deviances. Even if those are oracle, OUT needs no clean speech.
    """
    system, workers = _start(job, data, source, out, sharding)
    weights = _carried(system, FrameWeights)
    _finish(
        job,
        system,
        workers,
        out,
        noise_weights.add_network(workers, system.acoustics, weights, options, context, seed),
    )


@command(
    "noise-tucker-train DATA SYSTEM OUT", "spkadapt noise-tucker-train data/multi exp/weights exp/tucker"
)
@settings("options", TuckerOptions)
@SHARDING
def noise_tucker_train(
    job: Job, data: str, source: str, out: str, options: TuckerOptions, sharding: Sharding
) -> None:
    """Train weights for speaker and noise together, by non-negative Tucker decomposition.

    SYSTEM carries per-frame weights, whose clusters are used. OUT finds each speaker from a first pass.
    """
    system, workers = _start(job, data, source, out, sharding)
    weights = _carried(system, FrameWeights)
    _finish(
        job,
        system,
        workers,
        out,
        noise_weights.train_speaker_noise_weights(workers, system.acoustics, weights, options),
    )


@command("noise-type-train DATA SYSTEM OUT", "spkadapt noise-type-train data/multi exp/pool exp/types")
@flag("prior", 200.0, "Frames of the model's own weights added to each type's state.", low=1e-3, high=1e9)
@flag("num-iters", 2, "Passes of re-estimation.", low=1)
@SHARDING
def noise_type_train(
    job: Job, data: str, source: str, out: str, prior: float, num_iters: int, sharding: Sharding
) -> None:
    """Train one set of mixture weights for each type of noise in DATA/utt2noise.

    OUT gives each utterance the type that suits a first pass best.
    """
    system, workers = _start(job, data, source, out, sharding)
    labels = Path(data) / "utt2noise"
    require(
        labels.exists(), f"{data} has no utt2noise, with lines of 'utterance noise'; add-noise writes one"
    )
    weights = noise_weights.train_noise_type_weights(
        workers, system.acoustics, read_map(labels), prior, num_iters
    )
    _finish(job, system, workers, out, weights)
    job.remark = f"types {' '.join(weights.types)}"


@command(
    "configure-compensation SYSTEM OUT",
    "spkadapt configure-compensation --combination=pmc --mllr=none exp/vts exp/pmc",
    unit=None,
)
@settings("vts", VtsOptions, only_given=True)
@settings("weights", FrameWeightOptions, only_given=True)
@flag(
    "known-noise",
    None,
    "Noise-type weights: always use this type, as an oracle; '' chooses again.",
    metavar="TYPE",
)
def configure_compensation(
    job: Job, source: str, out: str, vts: dict[str, Any], weights: dict[str, Any], known_noise: str | None
) -> None:
    """Copy a system with other settings of its noise compensation, which need no new training."""
    system = System(source)
    old = system.compensation
    require(old, f"{source} carries no noise compensation; vts-train or noise-weights-train adds one")
    foreign = [
        *(() if isinstance(old, Vts) else vts),
        *(() if isinstance(old, FrameWeights | SpeakerNoiseWeights) else weights),
        *(() if isinstance(old, NoiseTypeWeights) or known_noise is None else ["known_noise"]),
    ]
    if foreign:
        raise InputError(
            f"--{foreign[0].replace('_', '-')} is no setting of {KINDS[type(old)]}, which {source} carries"
        )
    new: Any = old
    if isinstance(old, Vts):
        new = replace(old, options=replace(old.options, **vts))
    elif isinstance(old, FrameWeights):
        new = replace(old, options=replace(old.options, **weights))
    elif isinstance(old, SpeakerNoiseWeights):
        new = replace(old, noise=replace(old.noise, options=replace(old.noise.options, **weights)))
    elif isinstance(old, NoiseTypeWeights) and known_noise is not None:
        new = replace(old, known=known_noise)
    job.save(noise_systems.write_compensated, system, Path(out), new)
