"""The forward-backward algorithm on a chain of HMM states, some of which may be passed over.

A long recording is done in blocks of frames, each on a band of states around where it is expected to be. The
forward probabilities are kept only at the blocks' starts, and computed again on the way back.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from spkadapt.core.arrays import F64, I32, Array, check_indices
from spkadapt.core.native.jit import kernel

BLOCK_FRAMES = 2000
_FLOOR = 1e-140  # Of a probability, against its frame's sum. The product of two is still a normal number.


class Chain(NamedTuple):
    """By state: its pdf, and the probabilities of reaching it from itself, from the last, and from two back.

    A path starts before the first state, and ends in one of the last two.
    """

    pdfs: I32
    stay: F64
    step: F64
    skip: F64


def state_posteriors(
    chain: Chain, likelihoods: Callable[[slice], F64], expected: Array, margin: int
) -> Iterator[tuple[slice, slice, F64]]:
    """Blocks of frames, from the last, each with its band of states and their posteriors (frames x states).

    `likelihoods` gives some frames' likelihoods (frames x pdfs) on any scale. A frame's state is sought
    within `margin` of its `expected` one, which must rise to the end of the chain.
    """
    count, blocks = len(chain.pdfs), []
    for first in range(0, len(expected), BLOCK_FRAMES):
        frames = slice(first, min(first + BLOCK_FRAMES, len(expected)))
        low, high = int(expected[first]) - margin, int(expected[frames.stop - 1]) + margin
        blocks.append((frames, slice(max(low, 0) if first else 0, min(high, count))))

    def forward(frames: slice, band: slice, before: F64) -> tuple[Chain, F64, F64]:
        part, scores = Chain._make(column[band] for column in chain), likelihoods(frames)
        check_indices(part.pdfs, scores.shape[1], "pdf")
        alphas = np.zeros((len(scores) + 1, len(part.pdfs) + 2))
        alphas[0] = before
        _forward(part, scores, alphas)
        return part, scores, alphas

    # These two have a margin of two states, on the side from which paths come.
    alpha, beta, checkpoints = np.zeros(count + 2), np.zeros(count + 2), []
    alpha[1] = 1
    for frames, band in blocks:
        checkpoints.append(alpha[band.start : band.stop + 2].copy())
        if frames.stop < len(expected):
            alpha[band.start : band.stop + 2] = forward(frames, band, checkpoints[-1])[2][-1]
    beta[max(count - 2, 0) : count] = 1
    for (frames, band), before in zip(blocks[::-1], checkpoints[::-1]):
        part, scores, alphas = forward(frames, band, before)
        after = np.pad(beta[band], (0, 2))
        padded = Chain(part.pdfs, *(np.pad(column, (0, 2)) for column in part[1:]))
        _backward(padded, scores, alphas, after)
        beta[band] = after[:-2]
        yield frames, band, alphas[1:, 2:]


@kernel
def _forward(chain: Chain, likelihoods: F64, alphas: F64) -> None:
    """Fill `alphas` (1 + frames x 2 + states) from its first row."""
    for frame in range(len(likelihoods)):
        old, new, scores, total = alphas[frame], alphas[frame + 1], likelihoods[frame], _FLOOR
        for state in range(len(chain.pdfs)):
            reach = old[state + 2] * chain.stay[state] + old[state + 1] * chain.step[state]
            new[state + 2] = (reach + old[state] * chain.skip[state]) * scores[chain.pdfs[state]]
            total += new[state + 2]
        scale = 1 / total
        for state in range(2, len(new)):
            new[state] = max(new[state] * scale, _FLOOR)


@kernel
def _backward(chain: Chain, likelihoods: F64, alphas: F64, beta: F64) -> None:
    """Turn `alphas` into posteriors, and take `beta` (states + 2) from the last frame to before the first."""
    count = len(chain.pdfs)
    for frame in range(len(likelihoods) - 1, -1, -1):
        row, scores, mass, total = alphas[frame + 1], likelihoods[frame], _FLOOR * _FLOOR, _FLOOR
        for state in range(count):
            row[state + 2] *= beta[state]
            mass += row[state + 2]
            beta[state] *= scores[chain.pdfs[state]]
            total += beta[state]
        share, scale = 1 / mass, 1 / total
        for state in range(count):
            row[state + 2] *= share
            onward = beta[state + 1] * chain.step[state + 1] + beta[state + 2] * chain.skip[state + 2]
            beta[state] = max((beta[state] * chain.stay[state] + onward) * scale, _FLOOR)
