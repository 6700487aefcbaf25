"""Adding words to a finished decoding graph, in a second or two.

The new words go beside its unigrams, and so cost what those do. They can follow and precede a pause or any
other word, each with the right triphones.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spkadapt.core.arrays import I64
from spkadapt.graph.extra_words import with_arcs
from spkadapt.graph.networks import Network
from spkadapt.io.fst.transducer import Fst
from spkadapt.search.junctions import Junctions, Pause, unigram_junctions, unigram_pause

_PORT = 1 << 29  # Added to a junction's place, it labels an arc that stands for the way in or out there.


class Scion(NamedTuple):
    """A pronunciation to be grafted, with its output label and its whole cost."""

    phones: Sequence[int]
    label: int
    cost: float


def grafted(graph: Fst, network: Network, scions: Sequence[Scion], pause_cost: float) -> Fst:
    """`graph` with more words. `network` is empty, and a pause costs `pause_cost` more than none."""
    transitions, silence = network.transitions, network.silence
    pause = unigram_pause(graph, transitions, silence)
    junctions = Junctions(*np.zeros((4, 0), np.int64))
    if network.has_triphones and pause.exit != graph.start:
        junctions = unigram_junctions(graph, transitions, pause, silence)
    starts, ends, early = _add_words(network, scions, math.log1p(math.exp(-pause_cost)))
    # The graph has charged for the pause that these words take the place of.
    first = network.after_optional_pause(network.after_break(0, -pause_cost), pause_cost)
    last = network.after_optional_pause(ended := network.new_state(), pause_cost)
    network.finals[last], again = 0.0, network.after_break(last)
    for phone, start in starts.items():
        network.add(first, start, cost=early[phone])
        network.add(again, start, cost=early[phone])
    for end in ends.values():
        network.add(end, ended)
    pairs = junctions.last << 32 | junctions.first
    _, firsts, kinds = np.unique(pairs, return_index=True, return_inverse=True)
    for place in firsts.tolist():
        before, after = int(junctions.last[place]), int(junctions.first[place])
        if after in starts:
            network.add(0, port := network.new_state(), label=_PORT + place, cost=early[after])
            network.add(network.after_context(port, before), starts[after])
        if before in ends:
            network.add(network.after_context(ends[before], after), network.new_state(), label=_PORT + place)
    return _joined(graph, network, pause, junctions, firsts[kinds])


def _add_words(
    network: Network, scions: Sequence[Scion], end_cost: float
) -> tuple[dict[int, int], dict[int, int], dict[int, float]]:
    """By first phone a start, and by last an end. The cost that a start's words share is left for pruning."""
    starts, ends = defaultdict[int, int](network.new_state), defaultdict[int, int](network.new_state)
    early: dict[int, float] = {}
    for phones, _, cost in scions:
        early[phones[0]] = -float(np.logaddexp(-early.get(phones[0], math.inf), -cost))
    for phones, label, cost in scions:
        network.add(starts[phones[0]], ends[phones[-1]], phones, label, cost - early[phones[0]] + end_cost)
    return starts, ends, early


def _joined(graph: Fst, network: Network, pause: Pause, junctions: Junctions, ports: I64) -> Fst:
    """`ports` has, for each junction, the place of the first one between the same phones."""
    words, first = network.compile(), len(graph.finals)
    ends, back = np.flatnonzero(np.isfinite(words.finals)), first + len(words.finals)
    onward = np.arange(graph.offsets[pause.exit], graph.offsets[pause.exit + 1])
    onward = onward[~network.transitions.table.is_self_loop[graph.ilabels[onward]]]
    is_port, is_first = words.olabels >= _PORT, words.sources == words.start
    inner, outward, inward = ~is_port, is_port & ~is_first, np.full(len(ports), -1)
    inward[words.olabels[is_port & is_first] - _PORT] = np.flatnonzero(is_port & is_first)
    entered, left = np.flatnonzero(inward[ports] >= 0), words.olabels[outward] - _PORT
    entries = inward[ports[entered]]
    sources, targets, paid = words.sources + first, words.targets + first, junctions.paid
    parts = (
        (sources[inner], targets[inner], words.ilabels[inner], words.olabels[inner], words.weights[inner]),
        (pause.entries, first + words.start, 0, 0, 0.0),
        (ends + first, back, 0, 0, words.finals[ends]),
        (back, graph.targets[onward], graph.ilabels[onward], graph.olabels[onward], graph.weights[onward]),
        (junctions.states[entered], targets[entries], 0, 0, words.weights[entries] - paid[entered]),
        (sources[outward], junctions.states[left], 0, 0, paid[left]),
    )
    columns = np.hstack([np.array(np.broadcast_arrays(*part), np.float64) for part in parts])
    joined = with_arcs(graph, columns, len(words.finals) + 1)
    joined.finals[back] = graph.finals[pause.exit]
    return joined
