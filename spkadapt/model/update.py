"""Maximum-likelihood re-estimation, and growing a model by splitting Gaussians."""

import heapq
from dataclasses import dataclass, replace

import numpy as np

from spkadapt.core.arrays import Array, offsets_of, sum_by
from spkadapt.core.errors import require
from spkadapt.core.options import Options, option
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.stats import ModelStats


@dataclass(frozen=True)
class UpdateOptions(Options):
    """Settings of the M-step. Names and defaults are those of Kaldi's gmm-est; the two priors are ours."""

    update_flags: str = option("mvwt", "What to update: means, variances, weights, transitions.")
    min_gaussian_occupancy: float = option(10.0, "Frames that a Gaussian needs to be updated.", low=0)
    min_gaussian_weight: float = option(1e-5, "Weight below which a Gaussian leaves a state.", low=0, high=1)
    min_variance: float = option(0.001, "Variance floor.", low=1e-8)
    remove_low_count_gaussians: bool = option(
        True, "Remove Gaussians below those limits; otherwise keep them."
    )
    transition_floor: float = option(0.01, "Floor on transition probabilities.", low=1e-10, high=0.5)
    transition_min_count: float = option(5.0, "Frames that a state's transitions need to be updated.", low=0)
    variance_prior: float = option(
        0.0, "Frames of its states' average variance added to each Gaussian.", low=0
    )
    weight_prior: float = option(0.0, "Frames of its present weights added to each state.", low=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        known = set(self.update_flags) <= set("mvwta")
        require(known, "--update-flags takes letters from 'mvwt', or 'a' for all")

    def updates(self, flag: str) -> bool:
        """Whether the parameters with this letter of --update-flags are updated."""
        return flag in self.update_flags or "a" in self.update_flags


def reestimate(model: AcousticModel, stats: ModelStats, options: UpdateOptions) -> AcousticModel:
    """One M-step, as in Kaldi's gmm-est. Gaussians with too little data are kept or removed."""
    stats.check_like(ModelStats.empty(model))
    occupancies = model.occupancies(stats.entry_counts)
    enough = occupancies > options.min_gaussian_occupancy
    counts = np.maximum(occupancies, 1e-10)[:, None]
    means = np.where(enough[:, None] & options.updates("m"), stats.first / counts, model.means)
    scatter = np.maximum(stats.second - 2 * means * stats.first + counts * means**2, 0)
    if options.variance_prior:
        scatter += options.variance_prior * _typical_variances(model, stats.entry_counts, scatter / counts)
    variances = np.maximum(scatter / (counts + options.variance_prior), options.min_variance)
    variances = np.where(enough[:, None] & options.updates("v"), variances, model.variances)
    seen = (model.state_sums(stats.entry_counts) > 0)[model.entry_pdfs]
    weights = model.normalised(stats.entry_counts + options.weight_prior * model.weights)
    updated = model.changed(means, variances, np.where(seen & options.updates("w"), weights, model.weights))
    if options.updates("t"):
        floors = options.transition_floor, options.transition_min_count
        transitions = model.transitions.reestimated(stats.transition_counts, *floors)
        updated = replace(updated, transitions=transitions)
    if not options.remove_low_count_gaussians:
        return updated
    keep = enough[model.members] & (updated.weights > options.min_gaussian_weight)
    heaviest = np.lexsort((-updated.weights, model.entry_pdfs))[model.offsets[:-1]]
    keep[heaviest] = True
    return updated if keep.all() else updated.keeping(keep)


def _typical_variances(model: AcousticModel, entry_counts: Array, variances: Array) -> Array:
    """The average variance within the state that uses each Gaussian most."""
    order = np.argsort(entry_counts, kind="stable")
    home = np.zeros(model.num_gaussians, np.int64)
    home[model.members[order]] = model.entry_pdfs[order]
    counts = model.occupancies(entry_counts) + 1e-10
    totals = sum_by(home, counts[:, None] * variances, model.num_pdfs)
    return totals[home] / np.bincount(home, counts)[home, None]


def mix_up(
    model: AcousticModel,
    state_counts: Array,
    target: int,
    power: float = 0.2,
    min_count: float = 20.0,
    perturbation: float = 0.01,
    seed: int = 0,
) -> AcousticModel:
    """Split the heaviest Gaussians until there are about `target`, shared out by count**power (pdfs)."""
    require(not model.is_shared, "a shared pool cannot be mixed up; mix up before building the pool")
    wanted = np.ones(model.num_pdfs, np.int64)
    claims = (np.maximum(state_counts, 0) ** power).tolist()
    queue = [(-claim, pdf) for pdf, claim in enumerate(claims)]
    heapq.heapify(queue)
    spare = target - model.num_pdfs
    while spare > 0 and queue:
        _, pdf = heapq.heappop(queue)
        if (wanted[pdf] + 1) * min_count < state_counts[pdf]:
            wanted[pdf] += 1
            spare -= 1
            heapq.heappush(queue, (-claims[pdf] / wanted[pdf], pdf))
    rng = np.random.default_rng(seed)
    while (missing := wanted - np.diff(model.offsets)).max() > 0:
        order = np.lexsort((-model.weights, model.entry_pdfs))
        copies = np.ones(model.num_gaussians, np.int64)
        copies[order] += np.arange(len(order)) - model.offsets[model.entry_pdfs] < missing[model.entry_pdfs]
        means, variances = np.repeat(model.means, copies, axis=0), np.repeat(model.variances, copies, axis=0)
        split = offsets_of(copies)[:-1][copies == 2]
        step = perturbation * np.sqrt(variances[split]) * rng.standard_normal((len(split), model.dim))
        means[split] += step
        means[split + 1] -= step
        weights = np.repeat(model.weights / copies, copies)
        model = AcousticModel.unshared(model.transitions, model.state_sums(copies), means, variances, weights)
    return model
