"""Kaldi's transition model: what each transition-id stands for, and its probability."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from spkadapt.core.arrays import F32, I32, Array, Mask, check_bounded, check_indices, offsets_of, rows_of
from spkadapt.core.errors import InputError, require
from spkadapt.core.parallel import once
from spkadapt.io.kaldi.codecs import Posterior
from spkadapt.io.kaldi.matrix import format_array, parse_array
from spkadapt.io.kaldi.wire import Reader, Writer
from spkadapt.io.store.container import stored
from spkadapt.model.topology import HmmState, Topology, format_topology, parse_topology

_LARGEST_POSTERIOR = 1e6


@dataclass(frozen=True, eq=False)
class TransitionTable:
    """Arrays indexed by transition-id. Id 0 is epsilon, and its entries mean nothing."""

    triple: I32
    phone: I32
    hmm_state: I32
    pdf: I32
    is_self_loop: Mask
    ends_phone: Mask
    self_loop: I32  # The id of the self-loop of the same state, or 0.
    first_id: dict[tuple[int, int, int], int]  # By phone, HMM state and pdf.


@stored("transitions")
@dataclass(frozen=True, eq=False)
class Transitions:
    """`triples` has rows of phone, HMM state and pdf; a row's transitions take consecutive ids from 1."""

    topology: Topology
    triples: I32
    log_probs: F32

    def __post_init__(self) -> None:
        require(self.triples.shape[1:] == (3,) and len(self.triples), "the model has no transition states")
        check_indices(self.triples, 2**24, "a phone, state or pdf of the transition model")
        in_range = (self.log_probs > -1e6) & (self.log_probs < 1)
        require(in_range.all(), "the transition probabilities are invalid")
        count = sum(len(state.targets) for state in _states(self.topology, self.triples))
        require(self.log_probs.shape == (count + 1,), "the transition probabilities do not fit the topology")

    @staticmethod
    def initial(topology: Topology, triples: Iterable[tuple[int, int, int]]) -> "Transitions":
        """The model for these triples, with the topology's probabilities."""
        rows = np.array(sorted(triples), np.int32)
        probabilities = [1.0] + [p for state in _states(topology, rows) for p in state.probabilities]
        return Transitions(topology, rows, np.log(probabilities).astype(np.float32))

    @property
    def num_ids(self) -> int:
        """One more than the highest transition-id."""
        return len(self.log_probs)

    @once
    def num_pdfs(self) -> int:
        """One more than the highest pdf."""
        return int(self.triples[:, 2].max()) + 1

    @once
    def table(self) -> TransitionTable:
        """What each transition-id stands for."""
        states = _states(self.topology, self.triples)
        offsets = offsets_of([len(state.targets) for state in states])
        triple = np.append(np.int32(0), rows_of(offsets))
        phone, hmm_state, pdf = (np.ascontiguousarray(column) for column in self.triples[triple].T)
        target = np.array([-1] + [target for state in states for target in state.targets])
        last = np.array([len(self.topology.hmm_of[phone]) - 1 for phone in self.triples[:, 0].tolist()])
        loops, ends = target == hmm_state, target == last[triple]
        loop_of_triple = np.zeros(len(states), np.int32)
        loop_of_triple[triple[loops]] = np.flatnonzero(loops)
        self_loop = np.append(np.int32(0), loop_of_triple[triple[1:]])
        first_id = dict(zip(map(tuple, self.triples.tolist()), (offsets + 1).tolist()))
        return TransitionTable(triple, phone, hmm_state, pdf, loops, ends, self_loop, first_id)

    def check_ids(self, ids: Array) -> None:
        """Require transition-ids of this model."""
        try:
            check_indices(ids, self.num_ids, "transition-id", first=1)
        except InputError as error:
            raise InputError(f"{error}; it was made with another model") from None

    def pdfs_of(self, ids: Array) -> I32:
        """The pdf of each transition-id."""
        self.check_ids(ids)
        return self.table.pdf[ids]

    def check_posterior(self, posterior: Posterior) -> None:
        """Require finite posteriors of this model's transition-ids."""
        self.check_ids(posterior.labels)
        check_bounded(posterior.weights, _LARGEST_POSTERIOR, "posteriors")

    def state_posteriors(self, posterior: Posterior) -> Posterior:
        """Posteriors of pdfs, from posteriors of transition-ids."""
        self.check_posterior(posterior)
        return replace(posterior, labels=self.table.pdf.take(posterior.labels))

    def weight_silence(self, posterior: Posterior, silence_phones: Iterable[int], weight: float) -> Posterior:
        """Scale the posteriors of the silence phones' transition-ids by `weight`."""
        self.check_posterior(posterior)
        silent = np.isin(self.table.phone[posterior.labels], list(silence_phones))
        return posterior.scaled(np.where(silent, weight, 1))

    def pdfs_of_phones(self, phones: Iterable[int]) -> Mask:
        """Which pdfs these phones use."""
        mask = np.zeros(self.num_pdfs, bool)
        mask[self.triples[np.isin(self.triples[:, 0], list(phones)), 2]] = True
        return mask

    def costs(self, transition_scale: float, self_loop_scale: float) -> F32:
        """Each id's cost in a graph. As in Kaldi, self-loops and forward transitions are scaled apart."""
        if (scales := (transition_scale, self_loop_scale)) not in self._costs:
            self._costs[scales] = self._scaled_costs(*scales)
        return self._costs[scales].copy()

    @once
    def _costs(self) -> dict[tuple[float, float], F32]:
        return {}

    def _scaled_costs(self, transition_scale: float, self_loop_scale: float) -> F32:
        table, log_probs = self.table, self.log_probs.astype(np.float64)
        stay = np.where(table.self_loop > 0, np.exp(log_probs[table.self_loop]), 0)
        leave = np.log(np.maximum(1 - stay, 1e-10))
        moving = transition_scale * (log_probs - leave) + self_loop_scale * leave
        costs = -np.where(table.is_self_loop, self_loop_scale * log_probs, moving)
        costs[0] = 0
        return costs.astype(np.float32)

    def reestimated(self, counts: Array, floor: float = 0.01, min_count: float = 5.0) -> "Transitions":
        """Probabilities from a count for each id. A state with under `min_count` keeps what it had."""
        triple = self.table.triple[1:]
        totals = np.bincount(triple, counts[1:])[triple]
        probabilities = np.maximum(counts[1:], 1e-10)
        for _ in range(3):
            probabilities = np.maximum(probabilities / np.bincount(triple, probabilities)[triple], floor)
        log_probs = np.where(totals >= min_count, np.log(probabilities), self.log_probs[1:])
        return replace(self, log_probs=np.append(0, log_probs).astype(np.float32))

    def split_phones(self, alignment: Array) -> tuple[I32, Array]:
        """The phones of an alignment, and the frames at which they start and the last one ends."""
        self.check_ids(alignment)
        if not len(alignment):
            return np.zeros(0, np.int32), np.zeros(1, np.int64)
        table = self.table
        loops, ends = table.is_self_loop[alignment], table.ends_phone[alignment]
        triples = table.triple[alignment]
        changes = triples[1:] != triples[:-1]
        if loops[0] or (changes & loops[1:]).any():  # Self-loops come before the forward transition.
            starts = np.flatnonzero(ends[:-1]) + 1
        else:
            moves = np.flatnonzero(~loops)
            starts = moves[1:][ends[moves[:-1]]]
        bounds = np.concatenate([[0], starts, [len(alignment)]])
        return table.phone[alignment[bounds[:-1]]], bounds


def _states(topology: Topology, triples: Array) -> list[HmmState]:
    try:
        return [topology.hmm_of[phone][:-1][state] for phone, state, _ in triples.tolist()]
    except LookupError:
        raise InputError("the transition model names a phone or state that its topology lacks") from None


def parse_transitions(reader: Reader) -> Transitions:
    """Read Kaldi's <TransitionModel>, binary or text."""
    reader.expect("<TransitionModel>")
    topology = parse_topology(reader)
    reader.expect("<Triples>")
    count = 3 * reader.integer()
    if reader.binary:
        cells = reader.array(np.dtype([("size", "i1"), ("value", "<i4")]), count)["value"].astype(np.int32)
    else:
        cells = reader.numbers((reader.token() for _ in range(count)), np.int32)
    reader.expect("</Triples>")
    reader.expect("<LogProbs>")
    log_probs = parse_array(reader, 1).astype(np.float32)
    reader.expect("</LogProbs>")
    reader.expect("</TransitionModel>")
    with reader.checking():
        return Transitions(topology, cells.reshape(-1, 3), log_probs)


def format_transitions(writer: Writer, transitions: Transitions) -> None:
    """Write Kaldi's <TransitionModel>."""

    def line(token: str) -> None:
        writer.token(token)
        writer.newline()

    line("<TransitionModel>")
    format_topology(writer, transitions.topology)
    writer.token("<Triples>")
    for row in [[len(transitions.triples)], *transitions.triples.tolist()]:
        for value in row:
            writer.integer(value)
        writer.newline()
    line("</Triples>")
    line("<LogProbs>")
    format_array(writer, transitions.log_probs)
    line("</LogProbs>")
    line("</TransitionModel>")
