"""A shift of the means for each phone, by structural MAP (Shinoda and Lee, 2001) with two levels.

The speaker's mean residual is the prior of each phone's. So a phone that was not said moves too.
"""

from dataclasses import dataclass

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.method import Estimate, Method, Part, Usage, checked_vector
from spkadapt.core.arrays import F32, I64, sum_by
from spkadapt.core.options import option
from spkadapt.io.store.container import stored
from spkadapt.methods.entry import Entry
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.stats import SpeakerStats

NAME = "phone-shift"


def phone_classes(model: AcousticModel) -> I64:
    """The class of each Gaussian. A phone's variants share pdfs, and so have the class of the first."""
    phones, pdfs = model.transitions.triples[:, 0], model.transitions.triples[:, 2]
    of_phones, settled = np.arange(phones.max() + 1), False
    while not settled:
        of_pdfs = np.full(model.num_pdfs, phones.max())
        np.minimum.at(of_pdfs, pdfs, of_phones[phones])
        settled = np.array_equal(of_phones[phones], of_pdfs[pdfs])
        np.minimum.at(of_phones, phones, of_pdfs[pdfs])
    classes = np.unique(of_pdfs, return_inverse=True)[1]
    weights = np.zeros((model.num_gaussians, classes.max() + 1), np.float32)
    np.add.at(weights, (model.members, classes[model.entry_pdfs]), model.weights)
    return weights.argmax(axis=1)  # A shared Gaussian goes with the phone that gives it the most weight.


@stored(NAME)
@dataclass(frozen=True)
class PhoneShift(Method):
    """The parameters are the phones' shifts, one after another."""

    changes = Part.GAUSSIANS
    estimator = Usage(f"{NAME}-est", "Estimate a shift of the means for each of a speaker's phones.")

    silence_weight: float = option(0.1, "Weight of silence frames.", low=0, high=1)
    speaker_tau: float = option(200.0, "Frames that the prior of the common shift is worth.", low=1e-6)
    phone_tau: float = option(30.0, "Frames that the common shift is worth to each phone.", low=1e-6)

    def from_stats(self, adapted: Adapted, stats: SpeakerStats, basis: None) -> Estimate:
        """Each phone's mean residual, drawn towards that of all the speech."""
        model = adapted.model
        classes, residuals = phone_classes(model), stats.residuals(model.means)
        seen = classes[stats.gaussians]
        sums = sum_by(seen, residuals, int(classes.max()) + 1)
        counts = np.bincount(seen, stats.counts, len(sums))[:, None]
        common = sums.sum(axis=0) / (counts.sum() + self.speaker_tau)
        shifts = (sums + self.phone_tau * common) / (counts + self.phone_tau)
        gains = shifts[seen] * (residuals - 0.5 * stats.counts[:, None] * shifts[seen])
        gain = float((gains / model.variances[stats.gaussians]).sum())
        return Estimate(shifts.astype(np.float32).ravel(), gain, stats.frames)

    def apply(self, adapted: Adapted, basis: None, parameters: F32) -> Adapted:
        """Move each Gaussian with its phone."""
        model, classes = adapted.model, phone_classes(adapted.model)
        shifts = checked_vector(parameters, (int(classes.max()) + 1) * model.dim, NAME)
        return adapted.with_gaussians(model.means + shifts.reshape(-1, model.dim)[classes])


ENTRIES = (Entry(NAME, PhoneShift()),)
