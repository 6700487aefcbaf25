"""The forward-backward algorithm on chains, against a literal version with a full matrix."""

import numpy as np
import pytest

from spkadapt.search import forward_backward
from spkadapt.search.forward_backward import Chain, state_posteriors


def literal(chain, likelihoods):
    moves = np.diag(chain.stay) + np.diag(chain.step[1:], 1) + np.diag(chain.skip[2:], 2)
    scores, count = likelihoods[:, chain.pdfs], len(chain.pdfs)
    alphas = [np.pad([chain.step[0], chain.skip[1]], (0, count - 2)) * scores[0]]
    betas = [np.pad([1.0, 1.0], (count - 2, 0))]
    for forward, backward in zip(scores[1:], scores[:0:-1]):
        alphas.append(alphas[-1] @ moves * forward)
        betas.insert(0, moves @ (betas[0] * backward))
    joint = np.array(alphas) * betas
    return joint / joint.sum(axis=1, keepdims=True)


@pytest.mark.parametrize(("block", "margin"), [(500, 99), (7, 99), (1, 99), (16, 25)])
def test_posteriors_are_the_literal_ones_in_any_blocks(rng, monkeypatch, block, margin):
    monkeypatch.setattr(forward_backward, "BLOCK_FRAMES", block)
    states, frames = 60, 150
    stay, step, skip = rng.uniform(0.2, 0.6, (3, states))
    chain = Chain(rng.integers(0, 5, states, "i4"), stay, step, skip * (np.arange(states) % 4 == 1))
    likelihoods, ours = rng.uniform(0.05, 1, (frames, 5)), np.zeros((frames, states))
    expected = np.linspace(0, states, frames)
    for rows, band, posteriors in state_posteriors(chain, likelihoods.__getitem__, expected, margin):
        assert band.stop - band.start <= 2 * margin + block
        ours[rows, band] = posteriors
    np.testing.assert_allclose(ours, literal(chain, likelihoods), atol=1e-7)
