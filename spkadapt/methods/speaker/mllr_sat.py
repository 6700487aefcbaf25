"""Speaker adaptive training with MLLR (Anastasakos et al., 1996).

Equation numbers are the SAT paper's. One pass over the speech stores each speaker's counts and moments.
Transforms, means and variances are then re-estimated in turn from those alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.canonical import Canonical
from spkadapt.adapt.method import Estimate, Method, Part, Usage
from spkadapt.adapt.structure import identity, quadratic
from spkadapt.core.arrays import F32, F64, Array
from spkadapt.core.errors import require
from spkadapt.core.options import option
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.frontend.transforms import apply_transform
from spkadapt.io.store import stored
from spkadapt.methods.entry import Entry
from spkadapt.methods.speaker.mllr.regression import RegressionTree
from spkadapt.methods.speaker.mllr.transforms import Mllr, mllr_statistics
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.stats import SpeakerStats
from spkadapt.train.speaker import Speaker, aligned
from spkadapt.train.trainer import Trained, Trainer, Training
from spkadapt.train.workers import task

_GAUSSIANS = 512
_RIDGE = 1.0  # Frames of the present mean, which hold a Gaussian that has next to no data.


@stored("mllr-sat")
@dataclass(frozen=True)
class MllrSat(Method):
    """Switches to the model trained with MLLR, under the training speaker's transform that fits best."""

    changes = Part.MODEL | Part.GAUSSIANS
    basis_type = Canonical

    best_start: bool = option(True, "Start from a training speaker's transform; otherwise from the identity.")

    def start(self, adapted: Adapted, basis: Canonical) -> Adapted:
        """The adaptively trained model."""
        return basis.replacing(adapted)

    def from_stats(self, adapted: Adapted, stats: SpeakerStats, basis: Canonical) -> Estimate:
        """The parameter is the transform's number, or -1 for the identity."""
        model = adapted.model
        scatters, linear = mllr_statistics(model, stats.gaussians, stats.counts, stats.first)
        starts: Array | list[Array] = basis.starts if self.best_start and basis.starts is not None else []
        scores = np.array([quadratic(matrix, scatters, linear) for matrix in [identity(model.dim), *starts]])
        return Estimate(np.array([scores.argmax() - 1], np.float32), scores.max() - scores[0], stats.frames)

    def apply(self, adapted: Adapted, basis: Canonical, parameters: Array) -> Adapted:
        """Transform the means as that speaker's are (eq. 1)."""
        count = 0 if basis.starts is None else len(basis.starts)
        require(
            np.shape(parameters) == (1,) and -1 <= parameters[0] < count, "there is no such training speaker"
        )
        if parameters[0] < 0 or basis.starts is None:
            return adapted
        return adapted.with_gaussians(apply_transform(adapted.model.means, basis.starts[int(parameters[0])]))


@dataclass(frozen=True)
class MllrSatTrainer(Trainer):
    """Trains a model whose means each speaker transforms."""

    command = Usage(
        "train-mllr-sat",
        "Train a model with MLLR for each speaker, for the method 'mllr-sat' or 'mllr-sat-inverse'.",
    )

    num_iters: int = option(3, "Rounds of transforms, means and variances.", low=1)
    mean_update: str = option(
        "exact", "Solve for the means, or average inversely transformed data.", ("exact", "inverse")
    )
    variance_prior: float = option(10.0, "Frames of its present variance added to each Gaussian.", low=0)
    min_count: float = option(1000.0, "Frames that a speaker's full transform needs.", low=0)

    def train(self, training: Training) -> Trained:
        """From one pass over the speakers' present alignments."""
        acoustics = training.acoustics
        speakers = training.workers.by_speaker(_speaker_stats, acoustics.front_end, acoustics.model)
        return Trained(fit_mllr_sat(acoustics.model, list(speakers.values()), self)[0])


@task
def _speaker_stats(
    speakers: list[Speaker], front_end: FrontEnd, model: AcousticModel
) -> dict[str, SpeakerStats]:
    base = Adapted.of(model)
    return {
        s.name: s.evidence(front_end, model).stats(s.adapted(base), least=1e-2) for s in aligned(speakers)
    }


def fit_mllr_sat(
    model: AcousticModel, speakers: Sequence[SpeakerStats], options: MllrSatTrainer
) -> tuple[Canonical, list[float]]:
    """Alternate transforms (eq. 2), means and variances (eq. 6). Also each round's objective a frame."""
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
    dim, precisions, gradients = model.dim, 1 / model.variances, np.zeros(model.means.shape)
    for stats, matrix in zip(speakers, matrices):
        residuals = stats.residuals(apply_transform(model.means, matrix))
        gradients[stats.gaussians] += (residuals * precisions[stats.gaussians]) @ matrix[:, :dim]
    rows = matrices[:, :, :dim].reshape(-1, dim)
    products = (rows[:, :, None] * rows[:, None, :]).reshape(len(rows), -1)
    means = model.means.astype(np.float64)
    for start in range(0, len(means), _GAUSSIANS):
        chunk = slice(start, start + _GAUSSIANS)
        weights = (counts[:, chunk].T[:, :, None] * precisions[chunk, None, :]).reshape(-1, len(rows))
        curvature = (weights @ products).reshape(-1, dim, dim) + _RIDGE * precisions[chunk, None, :] * np.eye(
            dim
        )
        means[chunk] += np.linalg.solve(curvature, gradients[chunk, :, None])[:, :, 0]
    return means


def _inverse_means(model: AcousticModel, speakers: Sequence[SpeakerStats], counts: F32, matrices: F32) -> F64:
    """Eq. 10: the mean of all frames, each taken back through its speaker's transform."""
    steps = np.zeros(model.means.shape)
    for stats, matrix in zip(speakers, matrices):
        steps[stats.gaussians] += (
            stats.residuals(apply_transform(model.means, matrix)) @ np.linalg.pinv(matrix[:, :-1], 0.05).T
        )
    return model.means + steps / (counts.sum(axis=0)[:, None] + _RIDGE)


ENTRIES = (
    Entry("mllr-sat", MllrSat(), MllrSatTrainer()),
    Entry("mllr-sat-inverse", MllrSat(), MllrSatTrainer(mean_update="inverse")),
)
