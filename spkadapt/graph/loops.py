"""Adding self-loops to a WFST. As in Kaldi, a state's loop comes after the transition that leaves it."""

from typing import NamedTuple

import numpy as np

from spkadapt.core.arrays import F32, I32, I64
from spkadapt.core.native.jit import helper, kernel
from spkadapt.io.fst.transducer import ILABEL, OLABEL, TARGET, WEIGHT, Fst
from spkadapt.model.transitions import Transitions

_MOST_COPIED_ARCS = 3


class _Plan(NamedTuple):
    """Each old arc's new target, and each new state's original, loop (or 0), final weight and first arc."""

    targets: I32
    originals: I32
    loops: I32
    finals: F32
    offsets: I64


class _Chains(NamedTuple):
    """Each state's last entering arc, each arc's earlier one into that state, and each loop's last twin."""

    latest: I32
    earlier: I32
    twins: I32


def add_self_loops(fst: Fst, transitions: Transitions, costs: F32) -> Fst:
    """Give each forward transition its state's self-loop, and add each transition-id's cost.

    A state that is entered from several HMM states gets a twin for each. A twin takes a copy of a
    few arcs, or else an epsilon arc to the original.
    """
    loops, room = transitions.table.self_loop.take(fst.ilabels), len(fst.finals) + len(fst.arcs)
    targets, originals, state_loops, earlier = np.empty((4, room), np.int32)
    plan = _Plan(targets, originals, state_loops, np.empty(room, np.float32), np.zeros(room + 1, np.int64))
    chains = _Chains(np.full(len(fst.finals), -1, np.int32), earlier, np.zeros(transitions.num_ids, np.int32))
    states = _plan_twins(fst.start, fst.finals, fst.offsets, fst.arcs, loops, chains, plan)
    arcs = np.zeros((plan.offsets[states], 4), np.int32)
    _write_arcs(fst.offsets, fst.arcs, states, plan, arcs)
    arcs.view(np.float32)[:, WEIGHT] += costs.take(arcs[:, ILABEL])
    return Fst(fst.start, plan.finals[:states].copy(), plan.offsets[: states + 1].copy(), arcs)


@helper
def _is_bridged(offsets: I64, state: int, original: int) -> bool:
    return state != original and offsets[original + 1] - offsets[original] > _MOST_COPIED_ARCS


@kernel
def _plan_twins(
    start: int, finals: F32, offsets: I64, arcs: I32, loops: I32, chains: _Chains, plan: _Plan
) -> int:
    """Fill `plan`, and return the new number of states."""
    latest, earlier, twins = chains
    for arc in range(len(arcs)):  # Chain the arcs into each state.
        earlier[arc], latest[arcs[arc, TARGET]] = latest[arcs[arc, TARGET]], arc
    count = len(finals)
    for state in range(len(finals)):
        # The start state counts as entered without a loop.
        arc, first_twin, mixed = latest[state], count, False
        common = loops[arc] if arc >= 0 and state != start else 0
        while arc >= 0:
            arc, mixed = earlier[arc], mixed or loops[arc] != common
        plan.originals[state], plan.loops[state], arc = state, 0 if mixed else common, latest[state]
        while arc >= 0:
            plan.targets[arc], loop = state, loops[arc]
            if mixed and loop:
                if twins[loop] < first_twin:
                    twins[loop], plan.originals[count], plan.loops[count] = count, state, loop
                    count += 1
                plan.targets[arc] = twins[loop]
            arc = earlier[arc]
    for state in range(count):
        original = plan.originals[state]
        size, plan.finals[state] = offsets[original + 1] - offsets[original], finals[original]
        if _is_bridged(offsets, state, original):
            size, plan.finals[state] = 1, np.inf
        plan.offsets[state + 1] = plan.offsets[state] + size + (plan.loops[state] > 0)
    return count


@kernel
def _write_arcs(offsets: I64, old_arcs: I32, states: int, plan: _Plan, arcs: I32) -> None:
    """`arcs` starts as zeros."""
    for state in range(states):
        original, place, last = plan.originals[state], plan.offsets[state], plan.offsets[state + 1] - 1
        if _is_bridged(offsets, state, original):
            arcs[place, TARGET] = original
        else:
            for arc in range(offsets[original], offsets[original + 1]):
                for field in (ILABEL, OLABEL, WEIGHT):
                    arcs[place, field] = old_arcs[arc, field]
                arcs[place, TARGET] = plan.targets[arc]
                place += 1
        if plan.loops[state]:
            arcs[last, ILABEL], arcs[last, TARGET] = plan.loops[state], state
