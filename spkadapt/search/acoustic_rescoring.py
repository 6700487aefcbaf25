"""Acoustic rescoring of a lattice's arcs, with another model or other features."""

from dataclasses import replace

import numpy as np

from spkadapt.core.arrays import F32, F64, I32, Array
from spkadapt.core.errors import UtteranceError
from spkadapt.io.fst.lattice import Lattice
from spkadapt.model.scoring import Scorer
from spkadapt.model.transitions import Transitions
from spkadapt.search.paths import arc_frames


def frame_states(lattice: Lattice, transitions: Transitions) -> tuple[I32, I32, I32]:
    """The lattice's distinct pairs of a frame and a pdf, ascending, and the pair of each transition-id."""
    keys = arc_frames(lattice) << 32 | transitions.pdfs_of(lattice.transition_ids)
    pairs, places = np.unique(keys, return_inverse=True)
    return (pairs >> 32).astype(np.int32), pairs.astype(np.int32), places.astype(np.int32)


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
    likelihoods = scorer.pair_likelihoods(features, frames, pdfs)
    return replace(lattice, acoustic_costs=-arc_sums(lattice, likelihoods[places]))
