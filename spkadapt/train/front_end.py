"""Retraining a model on other features or on noisy speech, from an existing model's alignments."""

from dataclasses import replace

from spkadapt.core.errors import require
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.train.adaptive import one_gaussian_a_state
from spkadapt.train.em import Acoustics, Schedule, align_clean_speech, grow, realign
from spkadapt.train.triphone import TreeOptions, retie
from spkadapt.train.workers import Workers


def retrain(
    workers: Workers, source: Acoustics, front_end: FrontEnd, tying: TreeOptions, schedule: Schedule
) -> Acoustics:
    """Triphones on new features, from `source`'s alignments of the clean speech wherever that is known."""
    keeps_frames = front_end.source.frames == source.front_end.source.frames
    require(keeps_frames, "the new front end must keep the old one's frames")
    align_clean_speech(workers, source, front_end)
    return retie(workers, source.model.transitions, front_end, tying, schedule)


def regrow(workers: Workers, source: Acoustics, schedule: Schedule) -> Acoustics:
    """Gaussians for other speech, grown from one a state. The front end and the tree stay."""
    realign(workers, source)
    return grow(workers, replace(source, model=one_gaussian_a_state(workers, source)), schedule)
