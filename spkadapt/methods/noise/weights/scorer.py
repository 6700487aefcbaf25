"""Scoring with mixture weights that change at every frame (thesis 4.41 and 4.42).

    weight[entry, t] = (base[entry] + sum_l shares[t, l] counts[entry, l]) / (the state's sum of these)

One frame is one lane of a block, so each entry's weights are made in registers as they are used.
"""

import numpy as np

from spkadapt.core.arrays import F32, I32, I64, Array, check_finite
from spkadapt.core.errors import require
from spkadapt.core.native import simd
from spkadapt.core.native.jit import kernel
from spkadapt.core.native.simd import LANES
from spkadapt.model.acoustic import LEAST_WEIGHT
from spkadapt.model.gaussians import BLOCK, GROUP, Gaussians, score_block
from spkadapt.model.kernels import copy_block, exponentiate_block
from spkadapt.model.scoring import GmmScorer, Scorer, select_states, work_rows

LEAST_SHARE = 1e-4
_NEGLIGIBLE = 1e-20  # Its products with shares would be denormal numbers, which are slow.


class WeightTable:
    """Counts of each entry in each cluster (entries x clusters), and the counts that all clusters share."""

    def __init__(self, gmm: GmmScorer, counts: Array, base: Array) -> None:
        model = gmm.model
        fits = counts.ndim == 2 and counts.shape[1] and base.shape == counts.shape[:1] == model.weights.shape
        require(fits, "the noise-dependent weights were trained for another model")
        check_finite(counts, "noise-dependent weights")
        require(min(counts.min(), base.min()) >= 0, "noise-dependent weights cannot be negative")
        # Densities use all of float32's range, so no state's weights may sum to more than one.
        scales = 1 / np.maximum(model.state_sums(counts).max(axis=1) + model.state_sums(base), 1e-30)
        scaled = counts * scales[model.entry_pdfs, None]
        self.gmm = gmm
        self.counts = np.where(scaled > _NEGLIGIBLE, scaled, 0).astype(np.float32)
        self.base = np.maximum(base * scales[model.entry_pdfs], LEAST_WEIGHT).astype(np.float32)


class FrameWeightScorer(Scorer):
    """Scores one utterance, given each frame's shares of the clusters (frames x clusters)."""

    def __init__(self, table: WeightTable, shares: F32) -> None:
        fits = shares.shape[1:] == table.counts.shape[1:]
        require(fits, "the weights and the frames differ in their clusters")
        self.model, self.num_pdfs = table.gmm.model, table.gmm.num_pdfs
        self._table, self._shares = table, np.where(shares >= LEAST_SHARE, shares, 0).astype(np.float32)

    def log_likelihoods(self, features: F32, pdfs: I32 | None = None, first_frame: int = 0) -> F32:
        """Frames x pdfs (all, or those listed). `features` starts at `first_frame` of the utterance."""
        self.model.check_features(features)
        shares = self._shares[first_frame : first_frame + len(features)]
        require(len(shares) == len(features), "the utterance has more frames than its noise clusters cover")
        table, chosen = self._table, select_states(self.model, pdfs)
        if not len(chosen.gaussians):
            return np.zeros((len(features), 0), np.float32)
        dim, clusters = self.model.dim, shares.shape[1]
        work = work_rows(len(chosen.gaussians) + GROUP + len(chosen.offsets) + clusters + 2 * dim)
        likelihoods = np.empty((len(features), len(chosen.offsets) - 1), np.float32)
        _state_likelihoods(
            *(features, table.gmm.gaussians, chosen.gaussians, chosen.offsets, chosen.rows, chosen.entries),
            *(table.counts, table.base, shares, work, np.empty(clusters, np.int64), likelihoods),
        )
        return likelihoods


@kernel
def _state_likelihoods(
    features: F32,
    pool: Gaussians,
    gaussians: I32,
    offsets: I64,
    rows: I32,
    entries: I64,
    counts: F32,
    base: F32,
    shares: F32,
    work: F32,
    active: I64,
    likelihoods: F32,
) -> None:
    states, count, clusters = len(offsets) - 1, len(gaussians) + GROUP, counts.shape[1]
    densities, block, lanes = work[:count], work[count : count + states], work[count + states :]
    frames = work[-2 * features.shape[1] :]
    for first in range(0, len(features), BLOCK):
        score_block(features, first, pool, gaussians, frames, densities)
        scale0, scale1 = exponentiate_block(densities, len(gaussians), densities)
        used = 0
        for cluster in range(clusters):  # Most clusters have no share in any frame of a block.
            present = False
            for lane in range(BLOCK):
                lanes[used, lane] = shares[min(first + lane, len(features) - 1), cluster]
                present |= lanes[used, lane] > 0
            active[used] = cluster
            used += present
        for s in range(states):
            low = high = low_total = high_total = simd.spread(0)
            for item in range(offsets[s], offsets[s + 1]):
                entry, row = entries[item], rows[item] * BLOCK
                low_weight = high_weight = simd.load_spread(base, entry)
                for k in range(used):
                    share = simd.load_spread(counts, entry * clusters + active[k])
                    low_weight = simd.fma(share, simd.load(lanes, k * BLOCK), low_weight)
                    high_weight = simd.fma(share, simd.load(lanes, k * BLOCK + LANES), high_weight)
                low = simd.fma(low_weight, simd.load(densities, row), low)
                high = simd.fma(high_weight, simd.load(densities, row + LANES), high)
                low_total, high_total = simd.add(low_total, low_weight), simd.add(high_total, high_weight)
            simd.store(block, s * BLOCK, simd.add(simd.log(simd.divide(low, low_total)), scale0))
            simd.store(block, s * BLOCK + LANES, simd.add(simd.log(simd.divide(high, high_total)), scale1))
        copy_block(block, first, likelihoods)
