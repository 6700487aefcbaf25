"""Dropping the links of a search that only offer a worse timing of the same words.

Most links within a lattice beam are of that kind, and determinising them all would cost more than
the search. So the Viterbi pass is repeated on those links alone, with paths kept apart while their
last three words differ. Where two paths then meet, the loser stays if its earlier words differ from
the winner's. This is exact unless a word changes the best timing of the third word after it.
"""

import numpy as np

from spkadapt.core.arrays import F32, I32, I64, Array, Mask, offsets_of
from spkadapt.core.errors import require
from spkadapt.core.native import simd
from spkadapt.core.native.jit import kernel

_WORD_BITS = 21
_CONTEXT_MASK = (1 << 3 * _WORD_BITS) - 1
_TABLE_BITS = 14
_SPARE_ROWS = 1 << 22
WINNER, PREVIOUS, LINK = range(3)


def needed_links(
    sources: Array, targets: Array, words: I32, slacks: F32, excess: F32, ends: F32, beam: float
) -> Mask:
    """Which links lie on the best path of some word sequence within the beam.

    A link's slack is what it loses against the best link into its target. Of each node, `excess` is
    the cost of the best path through it above the best of all, and `ends` that of stopping there.
    """
    by_target = np.argsort(targets, kind="stable")
    offsets = offsets_of(np.bincount(targets, minlength=len(excess)))
    sources, words, slacks = sources.take(by_target), words.take(by_target), slacks.take(by_target)
    order = np.empty(len(excess), np.int32)
    placed = _sort_nodes(offsets, sources, np.bincount(sources, minlength=len(excess)), order)
    require(placed == len(order), "the graph has a cycle of epsilon arcs, so it cannot give lattices")
    marked, room = np.zeros(len(sources), bool), 2 * len(sources) + len(excess) + _SPARE_ROWS
    columns = np.empty((room, 3), np.int32), np.empty((2, room), np.float32), np.empty((2, room), np.int64)
    scratch = *columns, np.empty(1 << _TABLE_BITS, np.int32), np.empty((len(excess), 2), np.int32)
    while not _mark(order[::-1], offsets, sources, words, slacks, excess, ends, beam, *scratch, marked):
        # Too many word sequences. A beam below zero stands for the winners alone, which always fit.
        beam = 0.7 * beam if beam > 0.01 else -1.0
    needed = np.empty_like(marked)
    needed[by_target] = marked
    return needed


@kernel
def _sort_nodes(offsets: I64, sources: I32, leaving: I64, order: I32) -> int:
    """Fill `order` from the last node to the first, and count them. Those before a cycle are missing."""
    size = 0
    for node in range(len(leaving)):
        if not leaving[node]:
            order[size] = node
            size += 1
    done = 0
    while done < size:
        for source in sources[offsets[order[done]] : offsets[order[done] + 1]]:
            leaving[source] -= 1
            if not leaving[source]:
                order[size] = source
                size += 1
        done += 1
    return size


@kernel
def _mark(
    order: I32,
    offsets: I64,
    sources: I32,
    words: I32,
    slacks: F32,
    excess: F32,
    ends: F32,
    beam: float,
    rows: I32,
    costs: F32,
    hashes: I64,
    table: I32,
    spans: I32,
    marked: Mask,
) -> bool:
    """Mark the links that are needed. Returns False if the scratch arrays are too small.

    Each row is a way into a node: the row that won its context, the row before it, and the link.
    """
    room, lags, totals, contexts, histories = len(rows), costs[0], costs[1], hashes[0], hashes[1]
    simd.assume((rows.shape[1] == 3) & (spans.shape[1] == 2))
    table[:] = -1
    count = 0
    for node in order:
        first, node_excess = count, excess[node]
        if offsets[node] == offsets[node + 1]:  # A start: whatever came before it counts as a word.
            rows[count, WINNER], rows[count, PREVIOUS], lags[count] = count, -1, 0
            contexts[count] = histories[count] = -1 - node
            count += 1
        for link in range(offsets[node], offsets[node + 1]):
            word, slack, source = words[link], slacks[link], np.uint32(sources[link])
            for signed in range(spans[source, 0], spans[source, 1]):
                previous = np.uint32(signed)
                lag = lags[previous] + slack
                if (rows[previous, WINNER] != signed) | ((lag > 0) & (lag + node_excess > beam)):
                    continue
                if beam >= 0 and (count + len(excess) >= room or 2 * (count - first) > len(table)):
                    return False
                context, history = contexts[previous], histories[previous]
                if word:
                    context = (context << _WORD_BITS ^ word) & _CONTEXT_MASK
                    history = history * 1000003 + word
                if beam < 0:
                    context = history = 0
                slot = context * 0x1E3779B97F4A7C15 >> 64 - _TABLE_BITS & len(table) - 1
                while table[slot] >= first and contexts[table[slot]] != context:
                    slot = slot + 1 & len(table) - 1
                row = winner = table[slot]
                if winner < first:
                    row = winner = table[slot] = count
                    count += 1
                elif history != histories[winner]:
                    if lag < lags[winner]:
                        lags[count] = lags[winner]
                        for column in range(3):
                            rows[count, column] = rows[winner, column]
                    else:
                        row = count
                    count += 1
                elif lag >= lags[winner]:
                    continue
                rows[row, WINNER], rows[row, PREVIOUS], rows[row, LINK] = winner, previous, link
                lags[row], contexts[row], histories[row] = lag, context, history
        spans[node, 0], spans[node, 1] = first, count
        for row in range(first, count):
            totals[row] = ends[node] + lags[row]
    for row in range(count - 1, -1, -1):
        winner, previous = rows[row, WINNER], rows[row, PREVIOUS]
        total = totals[winner] + (lags[row] - lags[winner])
        if previous >= 0 and total <= max(beam, 0):
            marked[rows[row, LINK]] = True
            totals[previous] = min(totals[previous], total)
    return True
