"""Training tied-state cross-word triphones."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spkadapt.core.arrays import I32, Array, sum_by
from spkadapt.core.options import Options, option
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.model.transitions import Transitions
from spkadapt.model.tree import Tree, frame_contexts
from spkadapt.train.clusters import CENTRE, WIDTH, build_tree, moments_by
from spkadapt.train.em import Acoustics, Schedule, grow, realign
from spkadapt.train.monophone import single_gaussians
from spkadapt.train.speaker import Speaker, aligned
from spkadapt.train.workers import Workers, task


@dataclass(frozen=True)
class TreeOptions(Options):
    """How far the decision tree grows."""

    num_leaves: int = option(1000, "Tied states to aim for.", low=1)
    min_leaf_count: float = option(100.0, "Frames that each tied state must have.", low=0)


def train_triphones(workers: Workers, source: Acoustics, tying: TreeOptions, schedule: Schedule) -> Acoustics:
    """Tie states and train them, on the features and from the alignments of an earlier model."""
    realign(workers, source)
    return retie(workers, source.model.transitions, source.front_end, tying, schedule)


def retie(
    workers: Workers,
    old: Transitions,
    front_end: FrontEnd,
    tying: TreeOptions,
    schedule: Schedule,
    before_pass: Callable[[int, Acoustics], Acoustics] | None = None,
) -> Acoustics:
    """Build a tree and a model from the speakers' present alignments, whose ids are those of `old`."""
    parts = workers.run(_context_moments, front_end, old)
    events, moments = _merged([part[0] for part in parts], [part[1] for part in parts])
    tree, leaf_moments = build_tree(workers.lang, events, moments, tying.num_leaves, tying.min_leaf_count)
    model = single_gaussians(tree.transitions(workers.lang.topology), leaf_moments)
    workers.run(_convert_alignments, front_end, old, tree, model.transitions)
    return grow(workers, Acoustics(front_end, tree, model), schedule, before_pass)


def _unique_rows(rows: Array) -> tuple[I32, Array]:
    keys = np.ravel_multi_index(rows.T, rows.max(axis=0, initial=0) + 1)
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return rows[first].astype(np.int32), inverse


def _merged(events: list[Array], moments: list[Array]) -> list[Array]:
    distinct, inverse = _unique_rows(np.concatenate(events))
    return [distinct, sum_by(inverse, np.concatenate(moments), len(distinct))]


def _windows(speaker: Speaker, transitions: Transitions) -> I32:
    """The phones around each aligned frame."""
    alignments = (speaker.state.alignment[span] for span in speaker.aligned_spans())
    return np.concatenate([frame_contexts(transitions, ids, WIDTH, CENTRE) for ids in alignments])


def _pdf_classes(transitions: Transitions) -> I32:
    """The pdf class of each transition-id."""
    hmms = transitions.topology.hmm_of
    classes = [hmms[phone][state].pdf_class for phone, state, _ in transitions.triples.tolist()]
    return np.array(classes, np.int32)[transitions.table.triple]


@task
def _context_moments(speakers: list[Speaker], front_end: FrontEnd, transitions: Transitions) -> list[Array]:
    events, moments = [np.zeros((0, WIDTH + 1), np.int32)], [np.zeros((0, 2 * front_end.dim + 1))]
    classes = _pdf_classes(transitions)
    for speaker in aligned(speakers):
        ids = speaker.state.alignment
        frames = speaker.features(front_end)[ids > 0]
        contexts = np.column_stack([_windows(speaker, transitions), classes[ids[ids > 0]]])
        distinct, labels = _unique_rows(contexts)
        events.append(distinct)
        moments.append(moments_by(labels, frames, len(distinct)))
    return _merged(events, moments)


@task
def _convert_alignments(
    speakers: list[Speaker], front_end: FrontEnd, old: Transitions, tree: Tree, new: Transitions
) -> None:
    table, classes = old.table, _pdf_classes(old)
    starts = np.array([table.first_id[triple] for triple in map(tuple, old.triples.tolist())])[table.triple]
    known: dict[tuple[int, ...], int] = {}
    for speaker in aligned(speakers):
        speaker.features(front_end)
        alignment = speaker.state.alignment
        ids = alignment[alignment > 0]
        contexts = np.column_stack([_windows(speaker, old), classes[ids], table.hmm_state[ids]])
        events, labels = _unique_rows(contexts)
        rows = list(map(tuple, events.tolist()))
        for row in set(rows) - known.keys():
            known[row] = new.table.first_id[row[CENTRE], row[-1], tree.pdf(row[:WIDTH], row[WIDTH])]
        converted = np.zeros_like(alignment)
        converted[alignment > 0] = np.array([known[row] for row in rows])[labels] + ids - starts[ids]
        speaker.state.alignment = converted
