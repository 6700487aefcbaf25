"""Maximum a posteriori (MAP) adaptation of means, variances and mixture weights (thesis 3.7)."""

from dataclasses import dataclass

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.method import Estimate, Method, Part, Usage
from spkadapt.core.arrays import F32, I32, check_indices
from spkadapt.core.errors import require
from spkadapt.core.options import option
from spkadapt.io.store.container import stored, stored_codec
from spkadapt.methods.entry import Entry
from spkadapt.model.acoustic import LEAST_WEIGHT
from spkadapt.model.stats import SpeakerStats

_LEAST_COUNT = 0.02


@stored("map-update")
@dataclass(frozen=True, eq=False)
class MapUpdate:
    """New means and variances of some Gaussians, and what is added to some weights before normalising."""

    gaussians: I32
    means: F32
    variances: F32
    entries: I32
    additions: F32

    def __post_init__(self) -> None:
        shaped = self.means.ndim == 2 and self.means.shape == self.variances.shape
        shaped = shaped and self.gaussians.shape == self.means.shape[:1]
        shaped = shaped and self.entries.shape == self.additions.shape
        require(shaped and ((self.additions >= 0) & (self.additions < 1e30)).all(), "a MAP update is invalid")


@stored("map")
@dataclass(frozen=True)
class Map(Method):
    """MAP estimates, with the model as adapted so far as the prior."""

    changes = Part.GAUSSIANS | Part.WEIGHTS
    parameter_type = MapUpdate
    codec = stored_codec(MapUpdate)
    estimator = Usage("map-est", "Estimate MAP updates of means, variances and weights.")

    silence_weight: float = option(1.0, "Weight of silence frames.", low=0, high=1)
    update_flags: str = option("mvw", "What to update: means, variances, weights.")
    mean_tau: float = option(10.0, "Frames that the prior mean is worth.", low=1e-6)
    variance_tau: float = option(50.0, "Frames that the prior variance is worth.", low=1e-6)
    weight_tau: float = option(100.0, "Frames that a state's prior weights are worth.", low=1e-6)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(set(self.update_flags) <= set("mvw"), "--update-flags takes letters from 'mvw'")

    def from_stats(self, adapted: Adapted, stats: SpeakerStats, basis: None) -> Estimate:
        """The MAP estimates (eq. 3.7) of the Gaussians and entries that the speaker used."""
        model, seen = adapted.model, stats.counts > _LEAST_COUNT
        gaussians, counts = stats.gaussians[seen], stats.counts[seen, None]
        old_means, old_variances = means, variances = model.means[gaussians], model.variances[gaussians]
        residuals, before = stats.residuals(model.means)[seen], stats.squared_residuals(model.means)[seen]
        step = residuals / (counts + self.mean_tau) * ("m" in self.update_flags)
        means, after = old_means + step, np.maximum(before - 2 * step * residuals + counts * step**2, 0)
        if "v" in self.update_flags:
            prior = self.mean_tau * step**2 + self.variance_tau * old_variances
            variances = np.maximum((after + prior) / (counts + self.variance_tau), 1e-3 * old_variances)
        gains = before / old_variances - after / variances - counts * np.log(variances / old_variances)
        used = (stats.entry_counts > _LEAST_COUNT) & ("w" in self.update_flags)
        means, variances = means.astype(np.float32), variances.astype(np.float32)
        additions = stats.entry_counts[used] / np.float32(self.weight_tau)
        update = MapUpdate(gaussians, means, variances, stats.entries[used], additions)
        old = np.maximum(model.weights[stats.entries], LEAST_WEIGHT)
        new = np.maximum(_weights(adapted, update)[stats.entries], LEAST_WEIGHT)
        gain = 0.5 * gains.sum() + stats.entry_counts @ np.log(new / old)
        return Estimate(update, float(gain), stats.frames)

    def apply(self, adapted: Adapted, basis: None, parameters: MapUpdate) -> Adapted:
        """Replace those Gaussians, and add to those weights."""
        model = adapted.model
        require(isinstance(parameters, MapUpdate), "MAP needs the updates that map-est writes")
        require(parameters.means.shape[1] == model.dim, "the MAP update was made with another model")
        check_indices(parameters.gaussians, model.num_gaussians, "the MAP update's Gaussian")
        check_indices(parameters.entries, len(model.members), "the MAP update's weight")
        means, variances = model.means.copy(), model.variances.copy()
        means[parameters.gaussians], variances[parameters.gaussians] = parameters.means, parameters.variances
        return adapted.with_gaussians(means, variances).with_weights(_weights(adapted, parameters))


def _weights(adapted: Adapted, update: MapUpdate) -> F32:
    model = adapted.model
    return model.normalised(model.weights + np.bincount(update.entries, update.additions, len(model.weights)))


ENTRIES = (Entry("map", Map()),)
