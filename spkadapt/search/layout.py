"""A decoding graph (WFST) laid out for token passing."""

from pathlib import Path

import numpy as np

from spkadapt.core.arrays import F32, I32, I64
from spkadapt.core.errors import UtteranceError
from spkadapt.core.native.jit import kernel
from spkadapt.io.fst.transducer import ILABEL, OLABEL, TARGET, WEIGHT, Fst
from spkadapt.io.store.container import load_mapped, save
from spkadapt.model.transitions import Transitions
from spkadapt.search.rescore import Rescoring

COLUMN, WORD = ILABEL, OLABEL  # In place of its transition-id, an arc has its column of the likelihoods.
_CACHED = "num_pdfs", "start", "finals", "arcs", "transition_ids", "bounds", "pdfs", "_word_penalty"


class SearchGraph:
    """A transducer laid out for token passing. `costs`, by transition-id, are added to its weights.

    The arcs of state s that take a frame are bounds[2s] to bounds[2s + 1]; epsilons follow. `pdfs` has the
    pdf of each column, or is None if every pdf has one. `rescoring` asks for lattice rescoring.
    """

    rescoring: Rescoring | None = None

    def __init__(
        self, fst: Fst, transitions: Transitions, costs: F32 | None = None, word_penalty: float = 0.0
    ) -> None:
        if not len(fst.finals):
            raise UtteranceError("its graph is empty")
        ids = fst.ilabels
        transitions.check_ids(ids.max(initial=1, keepdims=True))
        self.num_pdfs, self.start, self.finals = transitions.num_pdfs, fst.start, fst.finals
        self.arcs, self.transition_ids = np.empty(fst.arcs.shape, np.int32), np.empty(len(ids), np.int32)
        self.weights, self.bounds = self.arcs.view(np.float32), np.empty(2 * len(fst.finals) + 1, np.int32)
        _sort_arcs(fst.offsets, fst.arcs, self.bounds, self.arcs, self.transition_ids)
        if costs is not None:
            self.weights[:, WEIGHT] += costs.take(self.transition_ids)
        self._word_penalty = 0.0
        self._set_penalty(word_penalty)
        columns, pdfs = np.zeros((2, self.num_pdfs), np.int32)
        count = _number_columns(transitions.table.pdf, self.arcs, columns, pdfs)
        self.pdfs: I32 | None = pdfs[:count] if count < self.num_pdfs else None

    @property
    def num_columns(self) -> int:
        """How many likelihoods the arcs refer to in each frame."""
        return self.num_pdfs if self.pdfs is None else len(self.pdfs)

    def _set_penalty(self, word_penalty: float) -> None:
        if change := word_penalty - self._word_penalty:
            self.weights[:, WEIGHT] += np.float32(change) * (self.arcs[:, WORD] > 0)
        self._word_penalty = word_penalty

    def write_cache(self, path: Path) -> None:
        """Save this layout for `from_cache`."""
        save(path, {name: getattr(self, name) for name in _CACHED}, mappable=True)

    @staticmethod
    def from_cache(path: Path, word_penalty: float) -> "SearchGraph":
        """Map a layout into memory. Only its checksum is checked, so it must be from the user's cache."""
        graph = SearchGraph.__new__(SearchGraph)
        cached = load_mapped(path, dict)
        for name in _CACHED:
            setattr(graph, name, cached[name])
        graph.weights = graph.arcs.view(np.float32)
        graph._set_penalty(word_penalty)
        return graph

    def to_fst(self) -> Fst:
        """The transducer again, with the costs and the penalty that were added to it."""
        arcs = self.arcs.copy()
        arcs[:, ILABEL] = self.transition_ids
        return Fst(self.start, self.finals, self.bounds[::2].astype(np.int64), arcs)


@kernel
def _sort_arcs(offsets: I64, fst_arcs: I32, bounds: I32, arcs: I32, ids: I32) -> None:
    size = 0
    for state in range(len(offsets) - 1):
        for epsilon in range(2):
            bounds[2 * state + epsilon] = size
            for a in range(offsets[state], offsets[state + 1]):
                if (fst_arcs[a, ILABEL] == 0) == epsilon:
                    for field in (ILABEL, OLABEL, WEIGHT, TARGET):
                        arcs[size, field] = fst_arcs[a, field]
                    ids[size] = fst_arcs[a, ILABEL]
                    size += 1
    bounds[-1] = size


@kernel
def _number_columns(pdf_of_id: I32, arcs: I32, columns: I32, pdfs: I32) -> int:
    """List the pdfs to score, count them, and replace the arcs' transition-ids. `columns` starts as zeros."""
    for a in range(len(arcs)):
        columns[pdf_of_id[arcs[a, ILABEL]]] |= arcs[a, ILABEL] > 0
    everything = columns.sum() >= 0.9 * len(columns)  # Then choosing costs more than it saves.
    count = 0
    for pdf in range(len(columns)):
        if everything or columns[pdf]:
            columns[pdf], pdfs[count] = count, pdf
            count += 1
    for a in range(len(arcs)):
        arcs[a, COLUMN] = columns[pdf_of_id[arcs[a, ILABEL]]]
    return count
