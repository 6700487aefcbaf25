"""Speaker adaptive training (SAT) with MLLR (Anastasakos et al., 1996).

Equation numbers are the SAT paper's. Each cycle aligns the speakers under their own transforms, and stores
their counts and moments. Transforms, means, variances and weights are then re-estimated from those.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.canonical import Canonical
from spkadapt.adapt.method import Estimate, Method, Part, Usage
from spkadapt.adapt.structure import identity, quadratic
from spkadapt.core.arrays import F32, F64, I32, Array
from spkadapt.core.errors import require
from spkadapt.core.options import option
from spkadapt.frontend.transforms import apply_transform
from spkadapt.graph.training import GraphCompiler
from spkadapt.io.store.container import stored
from spkadapt.methods.entry import Entry
from spkadapt.methods.speaker.mllr.regression import RegressionTree, build_regression_tree
from spkadapt.methods.speaker.mllr.transforms import Mllr, MllrTransforms, mllr_statistics
from spkadapt.methods.speaker.sat import SatTrainer
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.stats import SpeakerStats
from spkadapt.train.em import Acoustics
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
        is_known = np.shape(parameters) == (1,) and -1 <= parameters[0] < count
        require(is_known, "there is no such training speaker")
        if parameters[0] < 0 or basis.starts is None:
            return adapted
        return adapted.with_gaussians(apply_transform(adapted.model.means, basis.starts[int(parameters[0])]))


@dataclass(frozen=True)
class MllrSatTrainer(Trainer):
    """Trains a model whose means each speaker transforms."""

    exchanges = (MllrTransforms, RegressionTree, Mllr)
    command = Usage(
        "train-mllr-sat",
        """Train a model with MLLR for each speaker, for the method 'mllr-sat' or a variant of it.

        --num-classes=32 adds '-classes' to the method's name, and --mean-update=inverse then adds '-inverse'.
        """,
    )

    num_iters: int = option(3, "Cycles of alignment, transforms, means, variances and weights.", low=1)
    regrow: bool = option(True, "Start from Gaussians that were grown again under fMLLR, as in train-sat.")
    mean_update: str = option(
        "exact", "Solve for the means, or average inversely transformed data.", ("exact", "inverse")
    )
    variance_prior: float = option(10.0, "Frames of its present variance added to each Gaussian.", low=0)
    weight_prior: float = option(300.0, "Frames of its first weights added to each state.", low=0)
    min_count: float = option(1000.0, "Frames that a speaker's full transform needs.", low=0)
    num_classes: int = option(
        1, "Leaves of a regression tree, whose classes get transforms as far as data allows.", low=1, high=256
    )

    def train(self, training: Training) -> Trained:
        """The cycles of section 3. The first takes the speakers' present alignments."""
        workers, acoustics, mllr = training.workers, training.acoustics, Mllr(min_count=self.min_count)
        require(
            not workers.aligns_clean, "SAT with MLLR aligns the speech that it is given; drop --align-clean"
        )
        if self.regrow:
            acoustics = replace(acoustics, model=SatTrainer().regrown_model(workers, acoustics))
        tree = build_regression_tree(acoustics.model, self.num_classes, workers.lang.silence_phones)
        canonical, prior_counts = (
            Canonical(acoustics.model),
            max(self.weight_prior, 1e-6) * acoustics.model.weights,
        )
        for cycle in range(self.num_iters):
            present = replace(acoustics, model=canonical.model)
            speakers = list(workers.by_speaker(_speaker_stats, present, tree, mllr, cycle > 0).values())
            canonical = fit_mllr_sat(present.model, speakers, replace(self, num_iters=1), tree)[0]
            counts = sum(np.bincount(s.entries, s.entry_counts, len(prior_counts)) for s in speakers)
            weights = canonical.model.normalised(counts + prior_counts)
            canonical = replace(canonical, model=canonical.model.changed(weights=weights))
        return Trained(canonical)


@task
def _speaker_stats(
    speakers: list[Speaker], acoustics: Acoustics, tree: RegressionTree, mllr: Mllr, realigns: bool
) -> dict[str, SpeakerStats]:
    """A speaker's `notes` are the transforms of the last cycle."""
    front_end, model, by_name = acoustics.front_end, acoustics.model, {}
    base = Adapted.of(model)
    compiler = GraphCompiler(acoustics.tree, model.transitions, speakers[0].lang.lexicon)
    for speaker in aligned(speakers):
        adapted = speaker.adapted(base)
        if realigns:
            adapted = adapted.with_gaussians(speaker.state.notes.means(model, tree))
            speaker.align(front_end, acoustics.tree, compiler, adapted)
        evidence = replace(speaker.evidence(front_end, model), guide=adapted)
        by_name[speaker.name] = evidence.stats(base, least=1e-2)
        speaker.state.transform = None  # Any fMLLR has only shared the frames among the Gaussians.
        speaker.state.notes = _transforms(mllr, model, tree, by_name[speaker.name])
    return by_name


def fit_mllr_sat(
    model: AcousticModel,
    speakers: Sequence[SpeakerStats],
    options: MllrSatTrainer,
    tree: RegressionTree | None = None,
) -> tuple[Canonical, list[float]]:
    """Alternate transforms (eq. 2), means and variances (eq. 6). Also each round's objective a frame."""
    require(speakers, "adaptive training needs aligned speakers")
    mllr, tree, history = Mllr(min_count=options.min_count), tree or RegressionTree.single(model), []
    counts = np.array([np.bincount(s.gaussians, s.counts, model.num_gaussians) for s in speakers], np.float32)
    totals = counts.sum(axis=0, dtype=np.float64)[:, None]
    for _ in range(options.num_iters):
        transforms = [_transforms(mllr, model, tree, stats) for stats in speakers]
        update = _exact_means if options.mean_update == "exact" else _inverse_means
        means = update(model, tree, speakers, counts, transforms)
        model, scatter = model.changed(means), np.zeros(model.means.shape)
        for stats, transform in zip(speakers, transforms):
            scatter[stats.gaussians] += stats.squared_residuals(transform.means(model, tree))
        prior = options.variance_prior + 1e-6
        variances = np.maximum((scatter + prior * model.variances) / (totals + prior), 1e-3)
        model = model.changed(variances=variances)
        costs = scatter / variances + totals * np.log(2 * np.pi * variances)
        history.append(-0.5 * float(costs.sum() / totals.sum()))
    # A new speaker starts from one transform, whatever the classes (section 5).
    starts = [_transforms(mllr, model, RegressionTree.single(model), stats).matrices[0] for stats in speakers]
    return Canonical(model, starts=np.array(starts)), history


def _transforms(
    mllr: Mllr, model: AcousticModel, tree: RegressionTree, stats: SpeakerStats
) -> MllrTransforms:
    choices, matrices, _ = mllr.mean_transforms(model, tree, stats.gaussians, stats.counts, stats.first)
    return MllrTransforms.of_means(choices, matrices)


def _residuals_by_transform(
    model: AcousticModel,
    tree: RegressionTree,
    speakers: Sequence[SpeakerStats],
    transforms: Sequence[MllrTransforms],
) -> Iterator[tuple[F32, I32, Array]]:
    """For each transform of each speaker: its linear part A_r, the Gaussians it moves, their residuals."""
    for stats, transform in zip(speakers, transforms):
        residuals = stats.residuals(transform.means(model, tree))
        choices = transform.choices[tree.leaves[stats.gaussians]]
        for index, matrix in enumerate(transform.matrices[:, :, :-1]):
            yield matrix, stats.gaussians[choices == index], residuals[choices == index]


def _exact_means(
    model: AcousticModel,
    tree: RegressionTree,
    speakers: Sequence[SpeakerStats],
    counts: F32,
    transforms: Sequence[MllrTransforms],
) -> F64:
    """Eq. 9: (sum_r n_r A_r' P A_r) step = sum_r A_r' P (residuals of speaker r), with P the precisions."""
    precisions, gradients = 1 / model.variances, np.zeros(model.means.shape)
    for matrix, gaussians, residuals in _residuals_by_transform(model, tree, speakers, transforms):
        gradients[gaussians] += (residuals * precisions[gaussians]) @ matrix
    means, dim = model.means.astype(np.float64), model.dim
    for leaf in np.unique(tree.leaves):
        rows = np.concatenate([t.matrices[t.choices[leaf], :, :-1] for t in transforms])
        products = (rows[:, :, None] * rows[:, None, :]).reshape(len(rows), -1)
        members = np.flatnonzero(tree.leaves == leaf)
        for chunk in np.split(members, range(_GAUSSIANS, len(members), _GAUSSIANS)):
            weights = (counts[:, chunk].T[:, :, None] * precisions[chunk, None, :]).reshape(-1, len(rows))
            curvature = (weights @ products).reshape(-1, dim, dim)
            curvature += _RIDGE * precisions[chunk, None, :] * np.eye(dim, dtype=np.float32)
            means[chunk] += np.linalg.solve(curvature, gradients[chunk, :, None])[:, :, 0]
    return means


def _inverse_means(
    model: AcousticModel,
    tree: RegressionTree,
    speakers: Sequence[SpeakerStats],
    counts: F32,
    transforms: Sequence[MllrTransforms],
) -> F64:
    """Eq. 10: the mean of all frames, each taken back through its speaker's transform."""
    steps = np.zeros(model.means.shape)
    for matrix, gaussians, residuals in _residuals_by_transform(model, tree, speakers, transforms):
        steps[gaussians] += residuals @ np.linalg.pinv(matrix, 0.05).T
    return model.means + steps / (counts.sum(axis=0)[:, None] + _RIDGE)


ENTRIES = (
    Entry("mllr-sat", MllrSat(), MllrSatTrainer()),
    Entry("mllr-sat-inverse", MllrSat(), MllrSatTrainer(mean_update="inverse")),
    Entry("mllr-sat-classes", MllrSat(), MllrSatTrainer(num_classes=32)),
    Entry(
        "mllr-sat-classes-alone",
        MllrSat(best_start=False),
        MllrSatTrainer(num_classes=32),
        "mllr-sat-classes",
    ),
    Entry("mllr-sat-classes-inverse", MllrSat(), MllrSatTrainer(mean_update="inverse", num_classes=32)),
)
