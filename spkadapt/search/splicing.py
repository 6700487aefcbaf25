"""Making one lattice of a whole recording from those of its segments."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spkadapt.core.arrays import Array, offsets_of
from spkadapt.io.fst.lattice import Lattice
from spkadapt.model.transitions import Transitions
from spkadapt.search.paths import arc_frames


def stretched(lattice: Lattice, durations: Array, transitions: Transitions) -> Lattice:
    """The same paths and costs, with each frame repeated `durations` (frames) times by self-loops."""
    repeats = durations[arc_frames(lattice)]
    loops, firsts = transitions.table.self_loop[lattice.transition_ids], offsets_of(repeats)
    ids = np.repeat(np.where(loops > 0, loops, lattice.transition_ids), repeats)
    ids[firsts[:-1]] = lattice.transition_ids
    return replace(lattice, offsets=firsts[lattice.offsets], transition_ids=ids)


def joined(lattices: Sequence[Lattice]) -> Lattice:
    """Concatenate lattices, so that the end of each is the start of the next."""
    firsts = offsets_of([lattice.num_states - 1 for lattice in lattices]).astype(np.int32)
    return Lattice(
        np.concatenate([lattice.sources + first for lattice, first in zip(lattices, firsts)]),
        np.concatenate([lattice.targets + first for lattice, first in zip(lattices, firsts)]),
        np.concatenate([lattice.words for lattice in lattices]),
        np.concatenate([lattice.graph_costs for lattice in lattices]),
        np.concatenate([lattice.acoustic_costs for lattice in lattices]),
        offsets_of(np.concatenate([np.diff(lattice.offsets) for lattice in lattices])),
        np.concatenate([lattice.transition_ids for lattice in lattices]),
    )
