"""Posteriors of Gaussians, to and from the dense form in which Kaldi's programs pass them."""

import numpy as np

from spkadapt.core.arrays import F32, check_bounded, check_indices, offsets_of, rows_of, spans
from spkadapt.core.errors import require
from spkadapt.io.kaldi.codecs import Posterior
from spkadapt.io.kaldi.gaussian_posteriors import GaussPost
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.scoring import GmmScorer


def gauss_post(gmm: GmmScorer, features: F32, states: Posterior) -> tuple[GaussPost, float]:
    """Share posteriors of pdfs among their Gaussians. The log-likelihood comes with them."""
    model, states = gmm.model, states.merged().scaled(np.array(1))
    sparse, offsets = gmm.posteriors(features, states), offsets_of(np.diff(model.offsets)[states.labels])
    pdfs = model.entry_pdfs[sparse.entries]
    keys = states.frames.astype(np.int64) << 32 | states.labels
    items = keys.searchsorted(sparse.frames.astype(np.int64) << 32 | pdfs)
    weights = np.zeros(offsets[-1], np.float32)
    weights[offsets[items] + sparse.entries - model.offsets[pdfs]] = sparse.weights
    return GaussPost(states.num_frames, states.frames, states.labels, offsets, weights), sparse.log_likelihood


def entry_posteriors(model: AcousticModel, post: GaussPost) -> Posterior:
    """Each frame's posteriors of the model's entries."""
    check_indices(post.pdfs, model.num_pdfs, "pdf")
    check_bounded(post.weights, 1e6, "posteriors")
    sizes = np.diff(post.offsets)
    require(
        np.array_equal(sizes, np.diff(model.offsets)[post.pdfs]),
        "the posteriors were made with a model whose states have other numbers of Gaussians",
    )
    entries = spans(model.offsets[post.pdfs], sizes).astype(np.int32)
    return Posterior(post.num_frames, post.frames[rows_of(post.offsets)], entries, post.weights).scaled(
        np.array(1)
    )
