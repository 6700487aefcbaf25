"""Commands that run a whole stage of training. Each writes a system directory, which the next one reads."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from spkadapt.adapt.chain import Step
from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import flag, settings
from spkadapt.cli.framework.job import Job
from spkadapt.core.errors import require
from spkadapt.core.options import Options, option
from spkadapt.frontend.denoise import NoiseOptions, read_target
from spkadapt.frontend.options import FrameOptions, MfccOptions
from spkadapt.frontend.pipeline import ContextOptions, FrontEnd
from spkadapt.graph.coverage import training_data
from spkadapt.graph.lang import Lang
from spkadapt.graph.lexicon import read_lexicon
from spkadapt.graph.pronunciations import weighted, write_lexicon
from spkadapt.io.data.datadir import read_data_dir
from spkadapt.io.fst.transducer import Fst
from spkadapt.methods import registry
from spkadapt.model.stats import ModelStats, SpeakerStats
from spkadapt.system.directory.system import System
from spkadapt.train import mmi, monophone, pool, projection, triphone
from spkadapt.train.em import Acoustics, Schedule, realign
from spkadapt.train.front_end import retrain
from spkadapt.train.pronunciations import count_pronunciations
from spkadapt.train.workers import JobWorkers, Workers, run_job

STAGE = "training"


@dataclass(frozen=True)
class Sharding(Options):
    """Where the passes of training run, and how many unknown words their data may have."""

    run: str = option("", "Start each shard of each pass through this command, such as 'srun -n1'.")
    num_jobs: int = option(
        1, "Shards by speaker. Above 1, or with --run, each is a process of its own.", low=1, high=4096
    )
    max_unknown: float = option(
        0.2, "Stop if the lexicon lacks more than this share of the transcripts' words.", low=0, high=1
    )

    def workers(
        self, job: Job, directory: str, lang: Lang, beside: Path, perturb: float = 0, needs_text: bool = True
    ) -> Workers:
        """Jobs keep their files next to the output, where all nodes and a rerun can find them."""
        data, warps = read_data_dir(directory), sorted({1 - perturb, 1.0, 1 + perturb})
        require(
            data.transcripts() or not needs_text,
            "training needs transcripts, and the data directory has no 'text' for its audio",
        )
        data = training_data(data, lang, self.max_unknown if needs_text else 1)
        if not self.run and self.num_jobs == 1:
            return Workers(data, lang, job.threads, warps)
        folder = beside.absolute().with_name(f"{beside.absolute().name}.jobs")
        return JobWorkers(
            data, lang, job.threads, warps, self.run, self.num_jobs, folder, exchanged_classes()
        )


def exchanged_classes() -> tuple[type, ...]:
    """The stored classes that the jobs of any pass may take or return."""
    return Acoustics, ModelStats, SpeakerStats, Step, mmi.Competitors, Fst, *registry.stored_classes()


SHARDING = settings("sharding", Sharding)
_TARGET = flag(
    "pheq-target", None, "File from pheq-train, which --denoise=pheq and heq need.", metavar="FILE"
)
_PERTURB = flag(
    "perturb", 0.0, "Also train on copies of each speaker, warped up and down by this share.", low=0, high=0.3
)


def _train(
    job: Job,
    data: str,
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


@command("train-mono DATA LANG OUT", "spkadapt train-mono data/train lang exp/mono")
@settings("schedule", Schedule, **vars(monophone.MONOPHONE_SCHEDULE))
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
    noise: NoiseOptions,
    **front: Any,
) -> None:
    """Train monophones from a flat start.

    The front end that is set here stays with the system through all later stages.
    """
    front_end = FrontEnd(**front, noise=noise, target=read_target(noise, pheq_target))
    _train(
        job,
        data,
        Lang(lang),
        out,
        lambda workers: monophone.train_monophones(workers, front_end, schedule),
        sharding,
    )


@command("train-deltas DATA SYSTEM OUT", "spkadapt train-deltas --num-leaves=800 data/train exp/mono exp/tri")
@settings("tying", triphone.TreeOptions)
@settings("schedule", Schedule)
@_PERTURB
@SHARDING
def train_deltas(
    job: Job, data: str, source: str, out: str, tying: triphone.TreeOptions, schedule: Schedule, **how: Any
) -> None:
    """Train tied cross-word triphones on the features of an earlier system."""
    system = System(source)
    _train(
        job,
        data,
        system.lang,
        out,
        lambda workers: triphone.train_triphones(workers, system.acoustics, tying, schedule),
        **how,
    )


@command("train-lda-mllt DATA SYSTEM OUT", "spkadapt train-lda-mllt data/train exp/tri exp/lda-mllt")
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
    """Learn LDA or MIDA, and MLLT, on spliced frames, and train triphones on them."""
    system = System(source)
    _train(
        job,
        data,
        system.lang,
        out,
        lambda workers: projection.train_lda_mllt(workers, system.acoustics, splicing, tying, schedule),
        **how,
    )


@command("train-pool DATA SYSTEM OUT", "spkadapt train-pool data/train exp/lda-mllt exp/pool")
@settings("options", pool.PoolOptions)
@_PERTURB
@SHARDING
def train_pool(job: Job, data: str, source: str, out: str, options: pool.PoolOptions, **how: Any) -> None:
    """Let all states share a system's Gaussians: choose each state's, re-estimate, and prune."""
    system = System(source)
    _train(
        job,
        data,
        system.lang,
        out,
        lambda workers: pool.train_pool(workers, system.acoustics, options),
        **how,
    )


@command("train-mmi DATA SYSTEM OUT", "spkadapt train-mmi data/train exp/pool exp/mmi")
@settings("options", mmi.MmiOptions)
@SHARDING
def train_mmi(job: Job, data: str, source: str, out: str, options: mmi.MmiOptions, **how: Any) -> None:
    """Move a system's Gaussians by boosted MMI, to tell the transcripts from the words that compete."""
    system = System(source)

    def stage(workers: Workers) -> Acoustics:
        realign(workers, system.acoustics)
        return replace(system.acoustics, model=mmi.train_mmi(workers, system.acoustics, options))

    _train(job, data, system.lang, out, stage, **how)


@command(
    "train-front-end DATA SYSTEM OUT",
    "spkadapt train-front-end --denoise=logmmse data/train exp/tri exp/tri-logmmse",
)
@settings("noise", NoiseOptions)
@_TARGET
@settings("bands", MfccOptions, only=["power_mean"], only_given=True)
@settings("context", ContextOptions, only=["cmvn", "norm_vars"], only_given=True)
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
    bands: dict[str, Any],
    context: dict[str, Any],
    tying: triphone.TreeOptions,
    schedule: Schedule,
    sharding: Sharding,
) -> None:
    """Train triphones with other noise processing, or on noisy speech, from a system's alignments.

    Where DATA has clean.scp, SYSTEM aligns the clean speech, and the noisy copy takes that alignment.
    The new features are statics with deltas; train-lda-mllt can follow.
    """
    system, target = System(source), read_target(noise, pheq_target)
    old = system.acoustics.front_end
    deltas = replace(old.context, context="deltas", **context)
    front_end = FrontEnd(old.frames, replace(old.bands, **bands), noise, deltas, target)
    stage = functools.partial(
        retrain, source=system.acoustics, front_end=front_end, tying=tying, schedule=schedule
    )
    _train(job, data, system.lang, out, stage, sharding)


@command("train-lexicon DATA SYSTEM LEXICON", "spkadapt train-lexicon data/train exp/tri lexiconp.txt")
@flag("smoothing", 1.0, "Added to the count of every pronunciation.", low=1e-6)
@SHARDING
def train_lexicon(job: Job, data: str, source: str, out: str, smoothing: float, sharding: Sharding) -> None:
    """Write a system's lexicon with the probability of each pronunciation, from alignments.

    The last line gives the share of pauses between words, for the --sil-prob of prepare-lang.
    """
    system = System(source)
    lexicon = read_lexicon(system.lang.directory / "lexicon.txt")
    workers = sharding.workers(job, data, system.lang, Path(out))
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
