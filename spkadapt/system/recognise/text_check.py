"""Transcript verification: whether a transcript is what was said.

A path's misfit is how far its states' log-likelihoods fall short of each frame's best, as a share of how far
the median state's do. That is about the same for any model and speaker. A transcript whose misfit is high is
compared with the decoded words, since a hard speaker fits neither.
"""

from collections.abc import Callable

import numpy as np

from spkadapt.core.arrays import F32, I32, Mask
from spkadapt.model.scoring import GmmScorer

_STRIDE, _MOST_FRAMES = 3, 1000
_SUSPECT = 0.24  # Below this misfit, nothing is decoded.
_MARGIN = 0.15  # By which a wrong transcript's misfit passes that of the decoded words.
_DECODED_AT_MOST = 0.26  # Or speech that the language model cannot give would excuse any transcript.


def is_wrong(gmm: GmmScorer, features: F32, silent: Mask, aligned: I32, decode: Callable[[], I32]) -> bool:
    """`aligned` and `decode` give each frame's pdf, and `silent` marks the pdfs of silence."""
    frames = np.arange(0, len(features), max(_STRIDE, len(features) // _MOST_FRAMES))
    scores = gmm.log_likelihoods(features[frames])[:, : len(silent)]
    spoken = ~(silent[aligned[frames]] & silent[scores.argmax(axis=1)])
    scores, frames = scores[spoken], frames[spoken]
    best = scores.max(axis=1)
    spread = max(float((best - np.median(scores[:, :: len(silent) // 128 + 1], axis=1)).sum()), 1e-6)

    def misfit(pdfs: I32) -> float:
        return float((best - scores[np.arange(len(frames)), pdfs[frames]]).sum()) / spread

    return misfit(aligned) > _SUSPECT and misfit(aligned) > min(misfit(decode()), _DECODED_AT_MOST) + _MARGIN
