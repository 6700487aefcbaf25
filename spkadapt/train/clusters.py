"""Phonetic decision-tree clustering of context-dependent phones, for state tying.

Moments are rows of [count, sums, sums of squares]. An event is a row of [left phone, phone, right
phone, pdf class].
"""

import heapq
import itertools
from dataclasses import dataclass

import numpy as np

from spkadapt.core.arrays import F32, F64, I32, Array, Mask, sum_by
from spkadapt.graph.lang import Lang
from spkadapt.model import kernels
from spkadapt.model.tree import LEAF, NULL, PDF_CLASS, SPLIT, TABLE, Node, Tree

WIDTH, CENTRE = 3, 1
_VARIANCE_FLOOR = 0.01


def moments_by(labels: Array, frames: F32, count: int) -> F64:
    """The moments (count x 2 dim + 1) of the frames that have each label."""
    first, second = np.zeros((2, count, frames.shape[1]))
    places, weights = np.arange(len(frames), dtype="i4"), np.ones(len(frames), "f4")
    kernels.add_moments(frames, places, labels, weights, first, second)
    return np.column_stack([np.bincount(labels, minlength=count), first, second])


def _log_likelihoods(moments: Array) -> Array:
    """The frames' log-likelihood under their own Gaussian, without terms that every clustering shares."""
    counts = np.maximum(moments[..., :1], 1e-10)
    means, squares = np.split(moments[..., 1:] / counts, 2, axis=-1)
    return -0.5 * moments[..., 0] * np.log(np.maximum(squares - means**2, _VARIANCE_FLOOR)).sum(axis=-1)


def phone_questions(lang: Lang, events: I32, moments: F64) -> Mask:
    """Sets of phones (questions x phone ids): places in the word, and every cluster met while merging phones.

    Phones are clustered three times, by each of their states, since a left neighbour shows its
    last state and a right neighbour its first.
    """
    size = max(lang.topology.hmm_of) + 1
    sets = np.zeros((len(lang.phone_sets), size), bool)
    for row, phones in zip(sets, lang.phone_sets):
        row[phones] = True
    pause = np.isin(np.arange(size), [0, *lang.silence_phones])
    questions = [*sets, pause, *(np.isin(np.arange(size), phones) for phones in lang.position_sets)]
    if len(lang.position_sets) == 4:  # A word's first phone, and its last, whether or not it is the only one.
        questions += [questions[-4] | questions[-1], questions[-3] | questions[-1]]
    for pdf_class in range(3):
        chosen = events[:, -1] == pdf_class
        totals, members = sets @ sum_by(events[chosen, CENTRE], moments[chosen], size), sets
        totals, members = totals[totals[:, 0] > 0], members[totals[:, 0] > 0]
        while len(totals) > 2:
            alone = _log_likelihoods(totals)
            losses = alone[:, None] + alone - _log_likelihoods(totals[:, None] + totals)
            np.fill_diagonal(losses, np.inf)
            pair = list(np.unravel_index(losses.argmin(), losses.shape))
            questions.append(members[pair].any(axis=0))
            totals = np.vstack([np.delete(totals, pair, axis=0), totals[pair].sum(axis=0)])
            members = np.vstack([np.delete(members, pair, axis=0), questions[-1]])
    asked = np.array(questions)
    asked[:, 0] = asked[:, lang.optional_silence]  # The edge of an utterance counts as silence.
    return np.unique(asked, axis=0)


@dataclass(frozen=True, eq=False)
class _Split:
    gain: float
    position: int
    question: int


def _best_split(
    events: I32, moments: F64, questions: Mask, positions: tuple[int, ...], least: float
) -> _Split:
    total, best = moments.sum(axis=0), _Split(-np.inf, 0, 0)
    for position in positions:
        phones, groups = np.unique(events[:, position], return_inverse=True)
        yes = questions[:, phones] @ sum_by(groups, moments, len(phones))
        allowed = np.flatnonzero(np.minimum(yes[:, 0], total[0] - yes[:, 0]) >= max(least, 1))
        if len(allowed):
            apart = _log_likelihoods(yes[allowed]) + _log_likelihoods(total - yes[allowed])
            # Rounded, so that questions that split alike tie, whatever the order of the sums.
            gains = (apart - _log_likelihoods(total)).round(3)
            if gains.max() > best.gain:
                best = _Split(float(gains.max()), position, int(allowed[gains.argmax()]))
    return best


def build_tree(lang: Lang, events: I32, moments: F64, num_leaves: int, min_count: float) -> tuple[Tree, F64]:
    """Split the leaf that gains most, from one root for each state of each phone. Also leaves' moments."""
    questions = phone_questions(lang, events, moments)
    nodes = [Node(TABLE, CENTRE, children=[1] * questions.shape[1]), Node(NULL)]
    leaves: dict[int, Array] = {}
    queue: list[tuple[float, int, _Split, tuple[int, ...]]] = []

    def add_leaf(rows: Array, positions: tuple[int, ...]) -> int:
        leaves[len(nodes)] = rows
        split = _best_split(events[rows], moments[rows], questions, positions, min_count)
        if split.gain > 0:
            heapq.heappush(queue, (-split.gain, len(nodes), split, positions))
        nodes.append(Node(LEAF))
        return len(nodes) - 1

    for phones in lang.phone_sets:
        root = Node(TABLE, PDF_CLASS)
        for phone in phones:
            nodes[0].children[phone] = len(nodes)
        nodes.append(root)
        positions = (CENTRE,) if phones[0] in lang.silence_phones else tuple(range(WIDTH))
        states = itertools.chain.from_iterable(lang.topology.hmm_of[phone] for phone in phones)
        of_phone = np.isin(events[:, CENTRE], phones)
        for pdf_class in range(max(state.pdf_class for state in states) + 1):
            root.children.append(add_leaf(np.flatnonzero(of_phone & (events[:, -1] == pdf_class)), positions))
    while queue and len(leaves) < num_leaves:
        _, number, split, positions = heapq.heappop(queue)
        rows, question = leaves.pop(number), questions[split.question]
        yes = question[events[rows, split.position]]
        children = [add_leaf(rows[yes], positions), add_leaf(rows[~yes], positions)]
        nodes[number] = Node(SPLIT, split.position, np.flatnonzero(question).tolist(), children)
    order = sorted(leaves, key=lambda number: (events[leaves[number][:1], CENTRE].tolist(), number))
    for pdf, number in enumerate(order):
        nodes[number].key = pdf
    return Tree(WIDTH, CENTRE, nodes), np.array([moments[leaves[number]].sum(axis=0) for number in order])
