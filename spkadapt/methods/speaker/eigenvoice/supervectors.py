"""Mean supervectors of the training speakers, from which eigenvoices and their relatives are learnt."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spkadapt.core.arrays import F32, I32
from spkadapt.core.errors import require
from spkadapt.core.options import option
from spkadapt.core.parallel import map_ordered
from spkadapt.io.store.container import stored
from spkadapt.methods.speaker.mllr.regression import build_regression_tree
from spkadapt.methods.speaker.mllr.transforms import Mllr, MllrTransforms
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.stats import SpeakerStats
from spkadapt.train.trainer import Learner


@stored("mean-stats")
@dataclass(frozen=True, eq=False)
class MeanStats:
    """One speaker's counts, and sums of differences from the means, for the Gaussians that were used."""

    gaussians: I32
    counts: F32
    residuals: F32


@dataclass(frozen=True)
class SupervectorLearner(Learner):
    """A learner that starts from each training speaker's means."""

    exchanges = (MeanStats,)
    is_compact = True

    silence_weight: float = option(1.0, "Weight of silence frames.", low=0, high=1)
    speaker_means: str = option(
        "mllr-map", "How a training speaker's means are estimated.", ("mllr-map", "map")
    )
    mean_tau: float = option(20.0, "Frames that the prior mean is worth in MAP.", low=1e-6)
    mllr_min_count: float = option(1500.0, "Frames that a class of MLLR needs.", low=0)

    def from_stats(self, model: AcousticModel, stats: SpeakerStats) -> MeanStats:
        """Keep only the statistics that are needed to estimate means."""
        # Copies, because a view would keep all of a table's entry in memory.
        return MeanStats(stats.gaussians.copy(), stats.counts.copy(), stats.residuals(model.means))

    def offsets(
        self, model: AcousticModel, speakers: Sequence[MeanStats], silence_phones: list[int], threads: int
    ) -> F32:
        """Each speaker's MAP means (NMF paper, eq. 28) less the model's: speakers x Gaussians x dim."""
        require(len(speakers) > 1, "a space of speakers needs at least two training speakers")
        offsets = np.zeros((len(speakers), *model.means.shape), np.float32)
        mllr = Mllr(min_count=self.mllr_min_count)
        tree = build_regression_tree(model, 32 if self.speaker_means == "mllr-map" else 1, silence_phones)

        def fill(index: int) -> None:
            stats, moves = speakers[index], offsets[index]
            used, counts = stats.gaussians, stats.counts[:, None]
            if self.speaker_means == "mllr-map":
                first = stats.residuals + counts * model.means[used]
                choices, matrices, _ = mllr.mean_transforms(model, tree, used, stats.counts, first)
                moves[:] = MllrTransforms.of_means(choices, matrices).means(model, tree) - model.means
            moves[used] += (stats.residuals - counts * moves[used]) / (counts + np.float32(self.mean_tau))

        for _ in map_ordered(fill, range(len(speakers)), threads):
            pass
        return offsets
