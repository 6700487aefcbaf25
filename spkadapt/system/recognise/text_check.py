"""Transcript verification: whether a transcript is what was said.

A path's misfit is how far its states' log-likelihoods fall short of each frame's best, as a share of how far
the median state's do. That is about the same for any model and speaker. A transcript whose misfit is high is
compared with the decoded words, since a hard speaker fits neither.
"""

from collections.abc import Callable

import numpy as np

from spkadapt.core.arrays import F32, I32, Mask
from spkadapt.model.scoring import GmmScorer
from spkadapt.system.directory.settings import Thresholds

_STRIDE, _MOST_FRAMES = 3, 1000


def is_wrong(
    gmm: GmmScorer, features: F32, silent: Mask, aligned: I32, decode: Callable[[], I32], limits: Thresholds
) -> bool:
    """`aligned` and `decode` give each frame's pdf, and `silent` marks the pdfs of silence."""
    frames = np.arange(0, len(features), max(_STRIDE, len(features) // _MOST_FRAMES))
    scores = gmm.log_likelihoods(features[frames])[:, : len(silent)]
    spoken = ~(silent[aligned[frames]] & silent[scores.argmax(axis=1)])
    scores, frames = scores[spoken], frames[spoken]
    best = scores.max(axis=1)
    spread = max(float((best - np.median(scores[:, :: len(silent) // 128 + 1], axis=1)).sum()), 1e-6)

    def misfit(pdfs: I32) -> float:
        return float((best - scores[np.arange(len(frames)), pdfs[frames]]).sum()) / spread

    if misfit(aligned) <= limits.suspect_misfit:
        return False
    excused = misfit(aligned) - limits.misfit_margin
    # Without the limit, speech that the language model cannot give would excuse any transcript.
    return excused > limits.decoded_misfit or excused > misfit(decode())
