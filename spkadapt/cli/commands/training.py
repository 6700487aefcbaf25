"""Commands that run a whole stage of training. Each writes a system directory, which the next one reads."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from spkadapt.adapt.chain import Step
from spkadapt.cli.commands.encoder_flags import chosen_encoder, encoder_flags
from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import flag, settings
from spkadapt.cli.framework.job import Job
from spkadapt.core.errors import require
from spkadapt.core.options import Options, option
from spkadapt.core.progress import Progress
from spkadapt.frontend.denoise import NoiseOptions, read_target
from spkadapt.frontend.options import FrameOptions, MfccOptions
from spkadapt.frontend.pipeline import ContextOptions, FrontEnd
from spkadapt.frontend.sources import choice
from spkadapt.frontend.sources.encoder import EncoderOptions, EncoderSource
from spkadapt.frontend.sources.mel import MelSource
from spkadapt.frontend.sources.source import Capability
from spkadapt.graph.coverage import training_data
from spkadapt.graph.lang import Lang
from spkadapt.graph.lexicon import read_lexicon
from spkadapt.graph.pronunciations import weighted, write_lexicon
from spkadapt.io.data.datadir import DataDir, read_data_dir
from spkadapt.io.files.targets import check_file_target
from spkadapt.io.fst.transducer import Fst
from spkadapt.io.store.container import save
from spkadapt.methods import registry
from spkadapt.model.stats import ModelStats, SpeakerStats
from spkadapt.system.directory.system import System
from spkadapt.train import mmi, monophone, pool, projection, triphone
from spkadapt.train.em import Acoustics, Schedule, realign
from spkadapt.train.encoder import Labelled, TuningOptions, tune
from spkadapt.train.front_end import regrow, retrain
from spkadapt.train.pronunciations import count_pronunciations
from spkadapt.train.workers import JobWorkers, Workers, run_job

STAGE = "training"


@dataclass(frozen=True)
class Sharding(Options):
    """Where the passes of training run, and how they take their data."""

    run: str = option("", "Start each shard of each pass through this command, such as 'srun -n1'.")
    num_jobs: int = option(
        1, "Shards by speaker. Above 1, or with --run, each is a process of its own.", low=1, high=4096
    )
    max_unknown: float = option(
        0.2, "Stop if the lexicon lacks more than this share of the transcripts' words.", low=0, high=1
    )
    align_clean: bool = option(False, "Give noisy speech the alignments of its clean speech, in clean.scp.")

    def workers(
        self, job: Job, data: DataDir, lang: Lang, beside: Path, perturb: float = 0, needs_text: bool = True
    ) -> Workers:
        """Jobs keep their files next to the output, where all nodes and a rerun can find them."""
        warps = sorted({1 - perturb, 1.0, 1 + perturb})
        require(
            data.transcripts() or not needs_text,
            "training needs transcripts, and the data directory has no 'text' for its audio",
        )
        data = training_data(data, lang, self.max_unknown if needs_text else 1)
        has_clean = any(utterance.clean_audio for utterance in data.utterances)
        require(
            has_clean or not self.align_clean,
            "--align-clean needs clean.scp; add-noise --keep-parallel writes one",
        )
        if not self.run and self.num_jobs == 1:
            workers = Workers(data, lang, job.threads, warps)
        else:
            folder = beside.absolute().with_name(f"{beside.absolute().name}.jobs")
            jobs = self.run, self.num_jobs, folder, exchanged_classes()
            workers = JobWorkers(data, lang, job.threads, warps, *jobs)
        workers.aligns_clean = self.align_clean
        return workers


def data_for(system: System, directory: str) -> DataDir:
    """A data directory that the system's source of features can read."""
    data = read_data_dir(directory)
    system.acoustics.front_end.source.check(data)
    return data


def exchanged_classes() -> tuple[type, ...]:
    """The stored classes that the jobs of any pass may take or return."""
    return Acoustics, ModelStats, SpeakerStats, Step, mmi.Competitors, Fst, *registry.stored_classes()


SHARDING = settings("sharding", Sharding)
_TARGET = flag("pheq-target=FILE", None, "File from pheq-train, which --denoise=pheq and heq need.")
_FEATURES = flag(
    "features",
    None,
    "Mel cepstra, mel filter banks or a neural encoder's features from the audio, or DATA's feats.scp.",
    choices=choice.NAMES,
)
_PERTURB = flag(
    "perturb", 0.0, "Also train on copies of each speaker, warped up and down by this share.", low=0, high=0.3
)


def _train_stage(
    job: Job,
    data: DataDir,
    lang: Lang,
    out: str,
    stage: Callable[[Workers], Acoustics],
    sharding: Sharding,
    perturb: float = 0,
) -> None:
    System.check_target(Path(out))
    workers = sharding.workers(job, data, lang, Path(out), perturb)
    acoustics = stage(workers)
    workers.report(job.tally)
    job.save(System.create, Path(out), acoustics, lang)
    job.save(workers.finish)
    job.remark = f"{acoustics.model.num_pdfs} pdfs, {acoustics.model.num_gaussians} Gaussians"


def _train(
    job: Job,
    data: str,
    source: str,
    out: str,
    stage: Callable[[Workers, Acoustics], Acoustics],
    sharding: Sharding,
    perturb: float = 0,
) -> None:
    system = System(source)
    if perturb:
        system.acoustics.front_end.source.require(Capability.WARP, "--perturb")
    speech = data_for(system, data)
    _train_stage(
        job, speech, system.lang, out, lambda workers: stage(workers, system.acoustics), sharding, perturb
    )


@command("train-mono DATA LANG OUT", "data/train lang exp/mono")
@settings("schedule", Schedule, **vars(monophone.MONOPHONE_SCHEDULE))
@_FEATURES
@encoder_flags
@settings("frames", FrameOptions, without=("allow_downsample", "allow_upsample"))
@settings("bands", MfccOptions, use_energy=False)
@settings("context", ContextOptions, only=("cmvn", "norm_vars", "delta_order", "delta_window"))
@settings("noise", NoiseOptions)
@_TARGET
@SHARDING
def train_mono(
    job: Job,
    data: str,
    lang: str,
    out: str,
    schedule: Schedule,
    pheq_target: str | None,
    sharding: Sharding,
    features: str | None,
    frames: FrameOptions,
    bands: MfccOptions,
    context: ContextOptions,
    noise: NoiseOptions,
    **encoder: Any,
) -> None:
    """Train monophones from a flat start.

    The front end that is set here stays with the system through all later stages. By default it computes
    MFCCs, or reads feats.scp if DATA has no wav.scp. Stored features are statics, which get CMVN and deltas
    unless --cmvn=none and --delta-order=0 say otherwise; --frame-shift gives their times.
    """
    speech, usual = read_data_dir(data), MelSource(frames)
    chosen = chosen_encoder(**encoder)
    name = features or ("encoder" if chosen else "mfcc" if speech.utterances[0].audio else "stored")
    changes = dict(vars(bands).items() - vars(usual.bands).items())
    source = choice.changed_source(
        usual, name, changes, noise, read_target(noise, pheq_target), speech, chosen
    )
    source.check(speech)
    stage = functools.partial(
        monophone.train_monophones, front_end=FrontEnd(source, context), schedule=schedule
    )
    _train_stage(job, speech, Lang(lang), out, stage, sharding)


@command("train-deltas DATA SYSTEM OUT", "--num-leaves=800 data/train exp/mono exp/tri")
@settings("tying", triphone.TreeOptions)
@settings("schedule", Schedule)
@_PERTURB
@SHARDING
def train_deltas(
    job: Job, data: str, source: str, out: str, tying: triphone.TreeOptions, schedule: Schedule, **how: Any
) -> None:
    """Train tied-state cross-word triphones on the features of an earlier system."""
    stage = functools.partial(triphone.train_triphones, tying=tying, schedule=schedule)
    _train(job, data, source, out, stage, **how)


@command("train-lda-mllt DATA SYSTEM OUT", "data/train exp/tri exp/lda-mllt")
@settings("splicing", projection.ProjectionOptions)
@settings("tying", triphone.TreeOptions)
@settings("schedule", Schedule)
@_PERTURB
@SHARDING
def train_lda_mllt(
    job: Job,
    data: str,
    source: str,
    out: str,
    splicing: projection.ProjectionOptions,
    tying: triphone.TreeOptions,
    schedule: Schedule,
    **how: Any,
) -> None:
    """Learn LDA or MIDA, and MLLT, on spliced frames or on derivatives, and train triphones on them."""
    stage = functools.partial(projection.train_lda_mllt, projection=splicing, tying=tying, schedule=schedule)
    _train(job, data, source, out, stage, **how)


@command("train-gaussians DATA SYSTEM OUT", "--num-gaussians=200 data/train exp/tri exp/regrown")
@settings("schedule", Schedule)
@SHARDING
def train_gaussians(job: Job, data: str, source: str, out: str, schedule: Schedule, **how: Any) -> None:
    """Train a system's Gaussians again on other speech, keeping its front end and its tree."""
    _train(job, data, source, out, lambda workers, old: regrow(workers, old, schedule), **how)


@command("train-pool DATA SYSTEM OUT", "data/train exp/lda-mllt exp/pool")
@settings("options", pool.PoolOptions)
@_PERTURB
@SHARDING
def train_pool(job: Job, data: str, source: str, out: str, options: pool.PoolOptions, **how: Any) -> None:
    """Train a tied-mixture model: choose each state's Gaussians from a shared pool, and re-estimate."""
    _train(job, data, source, out, lambda workers, old: pool.train_pool(workers, old, options), **how)


@command("train-mmi DATA SYSTEM OUT", "data/train exp/pool exp/mmi")
@settings("options", mmi.MmiOptions)
@SHARDING
def train_mmi(job: Job, data: str, source: str, out: str, options: mmi.MmiOptions, **how: Any) -> None:
    """Train a system's Gaussians discriminatively, by boosted maximum mutual information (MMI)."""

    def stage(workers: Workers, old: Acoustics) -> Acoustics:
        realign(workers, old)
        return replace(old, model=mmi.train_mmi(workers, old, options))

    _train(job, data, source, out, stage, **how)


@command("train-front-end DATA SYSTEM OUT", "--denoise=logmmse data/train exp/tri exp/tri-logmmse")
@settings("noise", NoiseOptions)
@_TARGET
@_FEATURES
@encoder_flags
@settings("bands", MfccOptions, only_given=True)
@settings("context", ContextOptions, only=["cmvn", "norm_vars", "delta_order"], only_given=True)
@settings("tying", triphone.TreeOptions)
@settings("schedule", Schedule)
@SHARDING
def train_front_end(
    job: Job,
    data: str,
    source: str,
    out: str,
    noise: NoiseOptions,
    pheq_target: str | None,
    features: str | None,
    bands: dict[str, Any],
    context: dict[str, Any],
    tying: triphone.TreeOptions,
    schedule: Schedule,
    sharding: Sharding,
    **encoder: Any,
) -> None:
    """Train triphones on other features or noise processing, or on noisy speech, from a system's alignments.

    Where DATA has clean.scp, SYSTEM aligns the clean speech, and the noisy copy takes that alignment.
    The new features are statics with deltas; train-lda-mllt can follow.
    """
    system, target = System(source), read_target(noise, pheq_target)
    old, speech = system.acoustics.front_end, data_for(system, data)
    new = choice.changed_source(old.source, features, bands, noise, target, speech, chosen_encoder(**encoder))
    if type(new) is not type(old.source):
        new.check(speech)
    front_end = FrontEnd(new, replace(old.context, context="deltas", **context))
    stage = functools.partial(
        retrain, source=system.acoustics, front_end=front_end, tying=tying, schedule=schedule
    )
    _train_stage(job, speech, system.lang, out, stage, sharding)


@command("train-encoder DATA SYSTEM TUNING", "--epochs=3 data/train exp/tri exp/tuning")
@settings("encoder", EncoderOptions)
@settings("options", TuningOptions)
@SHARDING
def train_encoder(
    job: Job,
    data: str,
    source: str,
    out: str,
    encoder: EncoderOptions,
    options: TuningOptions,
    sharding: Sharding,
) -> None:
    """Tune Whisper's encoder to tell a system's tied states apart, in any language.

    SYSTEM aligns DATA, or its clean speech if it has clean.scp. TUNING is a file for the --tuning of
    train-front-end and compute-encoder-feats. Only the alignment runs as jobs.
    """
    system = System(source)
    check_file_target(out)
    speech = data_for(system, data)
    untuned = EncoderSource(system.acoustics.front_end.source.frames, encoder.encoder, list(encoder.blocks))
    untuned.check(speech)
    workers = sharding.workers(job, speech, system.lang, Path(out))
    labelled = Labelled.by(workers, system.acoustics)
    workers.report(job.tally)
    with contextlib.closing(Progress("train-encoder", 100)) as bar:
        tuner, loss = tune(labelled, untuned, options, job.threads, lambda done: bar.show(int(100 * done)))
    job.save(save, out, tuner.source)
    job.save(workers.finish)
    job.remark = str(loss)


@command("train-lexicon DATA SYSTEM LEXICON", "data/train exp/tri lexiconp.txt")
@flag("smoothing", 1.0, "Added to the count of every pronunciation.", low=1e-6)
@SHARDING
def train_lexicon(job: Job, data: str, source: str, out: str, smoothing: float, sharding: Sharding) -> None:
    """Write a system's lexicon with the probability of each pronunciation, from alignments.

    The last line gives the share of pauses between words, for the --sil-prob of prepare-lang.
    """
    system = System(source)
    lexicon = read_lexicon(system.lang.directory / "lexicon.txt")
    workers = sharding.workers(job, data_for(system, data), system.lang, Path(out))
    spoken = count_pronunciations(workers, system.acoustics)
    workers.report(job.tally)
    job.save(write_lexicon, out, weighted(lexicon, spoken.counts, smoothing))
    job.save(workers.finish)
    job.remark = f"pauses follow {spoken.pause_share:.2f} of the words"


@command(
    "run-pass PASS SHARD",
    "spkadapt train-pool --num-jobs=2 data/train exp/lda-mllt exp/pool  # Starts it.",
    unit=None,
)
def run_pass(job: Job, file: str, shard: str) -> None:
    """Do one shard of one pass of training. Commands with --num-jobs or --run start this themselves."""
    require(shard.isdecimal(), f"'{shard}' is not the number of a shard")
    run_job(Path(file), int(shard), exchanged_classes())
