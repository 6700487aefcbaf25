"""Speaker adaptive training with MLLR (Anastasakos et al., 1996).

One pass over the speech stores each speaker's counts and moments. Transforms, means and variances
are then re-estimated in turn from those alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.canonical import Canonical
from spkadapt.core.arrays import F32, F64
from spkadapt.core.errors import require
from spkadapt.core.options import Options, option
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.frontend.transforms import apply_transform
from spkadapt.methods.speaker.mllr.regression import RegressionTree
from spkadapt.methods.speaker.mllr.transforms import Mllr
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.stats import SpeakerStats
from spkadapt.train.em import Acoustics
from spkadapt.train.speaker import Speaker
from spkadapt.train.workers import Workers, task

_GAUSSIANS = 512
_RIDGE = 1.0  # Frames of the present mean, which hold a Gaussian that has next to no data.


@dataclass(frozen=True)
class MllrSatTraining(Options):
    num_iters: int = option(3, "Rounds of transforms, means and variances.", low=1)
    mean_update: str = option(
        "exact", "Solve for the means, or average inversely transformed data.", ("exact", "inverse")
    )
    variance_prior: float = option(10.0, "Frames of its present variance added to each Gaussian.", low=0)
    min_count: float = option(1000.0, "Frames that a speaker's full transform needs.", low=0)


def train_mllr_sat(workers: Workers, acoustics: Acoustics, options: MllrSatTraining) -> Canonical:
    """From the speakers' present alignments and warps."""
    speakers = workers.by_speaker(_speaker_stats, acoustics.front_end, acoustics.model)
    return fit_mllr_sat(acoustics.model, list(speakers.values()), options)[0]


@task
def _speaker_stats(
    speakers: list[Speaker], front_end: FrontEnd, model: AcousticModel
) -> dict[str, SpeakerStats]:
    base = Adapted(model)
    return {
        s.name: s.evidence(front_end, model).stats(s.adapted(base), least=1e-2)
        for s in speakers
        if s.is_aligned
    }


def fit_mllr_sat(
    model: AcousticModel, speakers: Sequence[SpeakerStats], options: MllrSatTraining
) -> tuple[Canonical, list[float]]:
    """Also returns the auxiliary function a frame after each round."""
    require(speakers, "adaptive training needs aligned speakers")
    mllr, tree, history = Mllr(min_count=options.min_count), RegressionTree.single(model), []
    counts = np.array([np.bincount(s.gaussians, s.counts, model.num_gaussians) for s in speakers], np.float32)
    totals = counts.sum(axis=0, dtype=np.float64)[:, None]
    for _ in range(options.num_iters):
        matrices = np.array(
            [mllr.mean_transforms(model, tree, s.gaussians, s.counts, s.first)[1][0] for s in speakers]
        )
        update = _exact_means if options.mean_update == "exact" else _inverse_means
        means, scatter = update(model, speakers, counts, matrices), np.zeros(model.means.shape)
        for stats, matrix in zip(speakers, matrices):
            scatter[stats.gaussians] += stats.squared_residuals(apply_transform(means, matrix))
        prior = options.variance_prior + 1e-6
        variances = np.maximum((scatter + prior * model.variances) / (totals + prior), 1e-3)
        model = model.changed(means, variances)
        history.append(
            -0.5 * float((scatter / variances + totals * np.log(2 * np.pi * variances)).sum() / totals.sum())
        )
    return Canonical(model, starts=matrices), history


def _exact_means(model: AcousticModel, speakers: Sequence[SpeakerStats], counts: F32, matrices: F32) -> F64:
    """Eq. 9: (sum_r n_r A_r' P A_r) step = sum_r A_r' P (residuals of speaker r), with P the precisions."""
    dim, precisions, pulls = model.dim, 1 / model.variances, np.zeros(model.means.shape)
    for stats, matrix in zip(speakers, matrices):
        residuals = stats.residuals(apply_transform(model.means, matrix))
        pulls[stats.gaussians] += (residuals * precisions[stats.gaussians]) @ matrix[:, :dim]
    rows = matrices[:, :, :dim].reshape(-1, dim)
    products = (rows[:, :, None] * rows[:, None, :]).reshape(len(rows), -1)
    means = model.means.astype(np.float64)
    for start in range(0, len(means), _GAUSSIANS):
        chunk = slice(start, start + _GAUSSIANS)
        weights = (counts[:, chunk].T[:, :, None] * precisions[chunk, None, :]).reshape(-1, len(rows))
        curvature = (weights @ products).reshape(-1, dim, dim) + _RIDGE * precisions[chunk, None, :] * np.eye(
            dim
        )
        means[chunk] += np.linalg.solve(curvature, pulls[chunk, :, None])[:, :, 0]
    return means


def _inverse_means(model: AcousticModel, speakers: Sequence[SpeakerStats], counts: F32, matrices: F32) -> F64:
    """Eq. 10: the mean of all frames, each taken back through its speaker's transform."""
    steps = np.zeros(model.means.shape)
    for stats, matrix in zip(speakers, matrices):
        steps[stats.gaussians] += (
            stats.residuals(apply_transform(model.means, matrix)) @ np.linalg.pinv(matrix[:, :-1], 0.05).T
        )
    return model.means + steps / (counts.sum(axis=0)[:, None] + _RIDGE)
