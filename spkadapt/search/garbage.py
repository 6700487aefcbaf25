"""A garbage (filler) model for speech that a graph has no words for, made from the scorer's own states.

In each frame it scores a fixed shortfall below the best state. The right words fall short by 1 to 4 on
average and wrong words by 5 or more, in small models and large. Its frames are aligned as silence, so paths
and lattices stay valid.
"""

import copy
from collections.abc import Sequence

import numpy as np

from spkadapt.core.arrays import F32, I32, offsets_of
from spkadapt.graph.extra_words import with_arcs
from spkadapt.graph.networks import GARBAGE, Network
from spkadapt.io.fst.transducer import OLABEL, TARGET
from spkadapt.model.scoring import Scorer
from spkadapt.model.transitions import Transitions
from spkadapt.search.layout import COLUMN, SearchGraph

_LEAST_FRAMES = 12
_FRAME_COST = 0.06  # About what transitions cost in words.


class GarbageScorer(Scorer):
    """Scores consecutive segments, each with its own scorer, as one utterance. Garbage is the last column.

    `shortfall` is how far the garbage model's log-likelihood lies below the best state's.
    """

    def __init__(self, segments: Sequence[tuple[Scorer, F32]], shortfall: float) -> None:
        self._scorers, self._shortfall = [scorer for scorer, _ in segments], shortfall
        self._bounds = offsets_of([len(features) for _, features in segments]).tolist()
        self.num_pdfs = self._scorers[0].num_pdfs
        self.features = np.concatenate([features for _, features in segments])

    def of_rows(self, rows: slice) -> "GarbageScorer":
        """A scorer of only some consecutive frames."""
        part = copy.copy(self)
        part.features, part._bounds = self.features[rows], [bound - rows.start for bound in self._bounds]
        return part

    def log_likelihoods(self, features: F32, pdfs: I32 | None = None, first_frame: int = 0) -> F32:
        """Frames x (pdfs + 1), for the part of `self.features` that starts at `first_frame`."""
        result = np.empty((len(features), (self.num_pdfs if pdfs is None else len(pdfs)) + 1), np.float32)
        for scorer, start, end in zip(self._scorers, self._bounds, self._bounds[1:]):
            rows = slice(max(start - first_frame, 0), max(end - first_frame, 0))
            if len(features[rows]):
                scores = scorer.log_likelihoods(features[rows], None, max(first_frame - start, 0))
                result[rows, :-1] = scores if pdfs is None else scores.take(pdfs, axis=1)
                result[rows, -1] = scores.max(axis=1) - self._shortfall
        return result


def graph_with_garbage(network: Network) -> SearchGraph:
    """A network laid out for a `GarbageScorer`. Each stretch of garbage is one phone of silence."""
    fst, transitions = network.compile(), network.transitions
    ids, loop_place = path_through(transitions, network.silence)
    marked, old_states = np.flatnonzero(fst.olabels >= GARBAGE), len(fst.finals)
    exits, chains = np.unique(fst.targets[marked], return_inverse=True)
    states = old_states + np.arange(len(exits) * len(ids)).reshape(-1, len(ids))
    fst.arcs[marked, TARGET] = states[chains, 0]
    fst.arcs[marked, OLABEL] -= GARBAGE
    loops = states[:, loop_place]
    sources, targets = np.append(states, loops), np.append(np.column_stack([states[:, 1:], exits]), loops)
    labels = np.append(np.tile(ids, len(exits)), np.full(len(exits), ids[loop_place]))
    columns = np.array([sources, targets, labels, 0 * labels, np.full(len(labels), _FRAME_COST)])
    fst = with_arcs(fst, columns, states.size)
    graph = SearchGraph(fst, transitions)
    graph.arcs[graph.bounds[2 * old_states] :, COLUMN] = graph.num_columns
    return graph


def path_through(transitions: Transitions, phone: int) -> tuple[list[int], int]:
    """Transition-ids that pass through each state of a phone, and the place of one that is a self-loop."""
    hmm, table = transitions.topology.hmm_of[phone], transitions.table
    first_ids = {state: first for (owner, state, _), first in table.first_id.items() if owner == phone}
    ids, state = [], 0
    while state < len(hmm) - 1:
        following = min(target for target in hmm[state].targets if target > state)
        ids.append(first_ids[state] + list(hmm[state].targets).index(following))
        state = following
    place = next(place for place, forward in enumerate(ids, 1) if table.self_loop[forward])
    loops = [int(table.self_loop[ids[place - 1]])] * max(_LEAST_FRAMES - len(ids), 1)
    return ids[:place] + loops + ids[place:], place
