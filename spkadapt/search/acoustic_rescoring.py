"""Acoustic rescoring of a lattice's arcs, with another model or other features."""

from dataclasses import replace

import numpy as np

from spkadapt.core.arrays import F32, F64, I32, Array
from spkadapt.core.errors import UtteranceError
from spkadapt.io.fst.lattice import Lattice
from spkadapt.model.scoring import Scorer
from spkadapt.model.transitions import Transitions
from spkadapt.search.paths import arc_frames

_BLOCK_FRAMES = 64  # Frames that are scored in all the states that any of them has.


def frame_states(lattice: Lattice, transitions: Transitions) -> tuple[I32, I32, I32]:
    """The lattice's distinct pairs of a frame and a pdf, ascending, and the pair of each transition-id."""
    keys = arc_frames(lattice) << 32 | transitions.pdfs_of(lattice.transition_ids)
    pairs, places = np.unique(keys, return_inverse=True)
    return (pairs >> 32).astype(np.int32), pairs.astype(np.int32), places.astype(np.int32)


def pair_likelihoods(scorer: Scorer, features: F32, frames: I32, pdfs: I32) -> F64:
    """The log-likelihood of each pair. `frames` ascends, and indexes features (frames x dim)."""
    likelihoods = np.empty(len(pdfs))
    for first in range(0, len(features), _BLOCK_FRAMES):
        block = slice(*frames.searchsorted([first, first + _BLOCK_FRAMES]))
        used, columns = np.unique(pdfs[block], return_inverse=True)
        scores = scorer.log_likelihoods(features[first : first + _BLOCK_FRAMES], used, first)
        likelihoods[block] = scores[frames[block] - first, columns]
    return likelihoods


def arc_sums(lattice: Lattice, values: Array) -> F64:
    """Each arc's sum of values, of which there is one for each transition-id."""
    return np.diff(np.append(0, np.cumsum(values, dtype=np.float64))[lattice.offsets])


def acoustically_rescored(
    lattice: Lattice, transitions: Transitions, scorer: Scorer, features: F32
) -> Lattice:
    """The same paths and timings, with the acoustic costs of these features (frames x dim)."""
    frames, pdfs, places = frame_states(lattice, transitions)
    if (length := frames.max(initial=-1) + 1) > len(features):
        raise UtteranceError(f"it has {len(features)} frames, but its lattice has {length}")
    likelihoods = pair_likelihoods(scorer, features, frames, pdfs)
    return replace(lattice, acoustic_costs=-arc_sums(lattice, likelihoods[places]))
