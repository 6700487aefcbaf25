"""Commands that run a whole stage of training. Each writes a system directory, which the next one reads."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import flag, settings
from spkadapt.cli.framework.job import Job
from spkadapt.core.errors import require
from spkadapt.core.options import Options, option
from spkadapt.frontend.denoise import EQUALISERS, NoiseOptions
from spkadapt.frontend.options import FrameOptions, MfccOptions
from spkadapt.frontend.pheq import Target
from spkadapt.frontend.pipeline import ContextOptions, FrontEnd
from spkadapt.graph.lang import Lang
from spkadapt.io.datadir import read_data_dir
from spkadapt.io.store import load
from spkadapt.system.system import System
from spkadapt.train import monophone, pool, projection, triphone
from spkadapt.train.em import Acoustics, Schedule
from spkadapt.train.workers import JobWorkers, Workers, run_job

STAGE = "training"


@dataclass(frozen=True)
class Sharding(Options):
    run: str = option("", "Start each shard of each pass through this command, such as 'srun -n1'.")
    num_jobs: int = option(
        1, "Shards by speaker. Above 1, or with --run, each is a process of its own.", low=1, high=4096
    )

    def workers(
        self, job: Job, data: str, lang: Lang, beside: Path, warps: tuple[float, ...] = (1.0,)
    ) -> Workers:
        """Jobs keep their files next to the output, where all nodes and a rerun can find them."""
        if not self.run and self.num_jobs == 1:
            return Workers(read_data_dir(data), lang, job.threads, warps)
        folder = beside.absolute().with_name(f"{beside.absolute().name}.jobs")
        return JobWorkers(read_data_dir(data), lang, job.threads, warps, self.run, self.num_jobs, folder)


SHARDING = settings("sharding", Sharding)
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
    workers = sharding.workers(job, data, lang, Path(out), tuple(sorted({1 - perturb, 1.0, 1 + perturb})))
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
@flag("pheq-target", None, "File from pheq-train, which --denoise=pheq and heq need.", metavar="FILE")
@SHARDING
def train_mono(
    job: Job,
    data: str,
    lang: str,
    out: str,
    schedule: Schedule,
    pheq_target: str | None,
    sharding: Sharding,
    **front: Any,
) -> None:
    """Train monophones from a flat start.

    The front end that is set here stays with the system through all later stages.
    """
    require(
        (front["noise"].denoise in EQUALISERS) == bool(pheq_target),
        "--denoise=pheq or heq goes with --pheq-target",
    )
    front_end = FrontEnd(**front, target=load(pheq_target, Target) if pheq_target else None)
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
        lambda w: triphone.train_triphones(w, system.acoustics, tying, schedule),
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
    """Learn LDA and MLLT on spliced frames, and train triphones on them."""
    system = System(source)
    _train(
        job,
        data,
        system.lang,
        out,
        lambda w: projection.train_lda_mllt(w, system.acoustics, splicing, tying, schedule),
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


@command(
    "run-pass PASS SHARD",
    "spkadapt train-pool --num-jobs=2 data/train exp/lda-mllt exp/pool  # Starts it.",
    unit=None,
)
def run_pass(job: Job, file: str, shard: str) -> None:
    """Do one shard of one pass of training. Commands with --num-jobs or --run start this themselves."""
    from spkadapt.cli.framework import catalogue

    require(shard.isdecimal(), f"'{shard}' is not the number of a shard")
    for name in ("learn-bases", "noise-weights-train"):  # Their families bring all other tasks.
        catalogue.load(name)
    run_job(Path(file), int(shard))
