"""Training monophones from a flat start."""

import numpy as np

from spkadapt.core.arrays import F32, F64, I32
from spkadapt.core.errors import require
from spkadapt.core.tally import Tally
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.graph.lang import Lang
from spkadapt.model.acoustic import AcousticModel
from spkadapt.model.transitions import Transitions
from spkadapt.model.tree import Tree
from spkadapt.train.clusters import moments_by
from spkadapt.train.em import Acoustics, Schedule, grow, realign
from spkadapt.train.speaker import Speaker
from spkadapt.train.workers import Workers, task

MONOPHONE_SCHEDULE = Schedule(num_gaussians=1000, num_iters=16, realign_every=2)
_PRIOR_FRAMES = 3.0


def train_monophones(
    workers: Workers, front_end: FrontEnd, schedule: Schedule = MONOPHONE_SCHEDULE
) -> Acoustics:
    """Train context-independent phones from transcripts alone."""
    lang = workers.lang
    tree = Tree.monophone(lang.topology, lang.phone_sets)
    moments = workers.total(_spread_evenly, front_end, tree)
    if not moments[:, 0].any():
        workers.report(Tally())
        require(False, "no utterance has both readable audio and a transcript; validate-data-dir says why")
    acoustics = Acoustics(front_end, tree, single_gaussians(tree.transitions(lang.topology), moments))
    realign(workers, acoustics)
    return grow(workers, acoustics, schedule)


def single_gaussians(transitions: Transitions, moments: F64) -> AcousticModel:
    """One Gaussian for each row of moments. A pdf with little data leans on the global Gaussian."""
    total = moments.sum(axis=0)
    smoothed = moments + _PRIOR_FRAMES * total / total[0]
    means, squares = np.hsplit(smoothed[:, 1:] / smoothed[:, :1], 2)
    ones = np.ones(len(means), np.int64)
    return AcousticModel.unshared(transitions, ones, means, np.maximum(squares - means**2, 1e-3), ones)


@task
def _spread_evenly(speakers: list[Speaker], front_end: FrontEnd, tree: Tree) -> F64:
    """Moments by pdf, with each transcript's states spread over the loud part and silence over the rest."""
    moments = np.zeros((tree.num_pdfs, 2 * front_end.dim + 1))
    for speaker in speakers:
        features, lang = speaker.features(front_end), speaker.lang
        speaker.state.skipped = dict(speaker.unreadable.skipped)
        silence = _pdfs(lang, tree, [lang.optional_silence])
        for key, words in speaker.transcripts().items():
            frames = features[speaker.spans[key]]
            choices = (lang.lexicon.pronunciations(word, lang.optional_silence) for word in words)
            speech = _pdfs(lang, tree, [phone for choice in choices if choice for phone in choice[0]])
            start, end = _loud_part(frames, front_end)
            spoken = speech if len(speech) else silence
            parts = (silence, start), (spoken, end - start), (silence, len(frames) - end)
            labels = [pdfs[np.arange(size) * len(pdfs) // max(size, 1)] for pdfs, size in parts]
            moments += moments_by(np.concatenate(labels), frames, tree.num_pdfs)
    return moments


def _pdfs(lang: Lang, tree: Tree, phones: list[int]) -> I32:
    states = ((phone, state) for phone in phones for state in lang.topology.hmm_of[phone][:-1])
    return np.array([tree.pdf([phone], state.pdf_class) for phone, state in states], np.int32)


def _loud_part(frames: F32, front_end: FrontEnd) -> tuple[int, int]:
    level = front_end.source.loudness(frames[:, : front_end.source.dim])
    level = np.convolve(np.pad(level, 4, "edge"), np.ones(9) / 9, "valid")
    quiet, loud = np.quantile(level, [0.05, 0.95])
    above = np.flatnonzero(level >= min(quiet + 0.4 * (loud - quiet), level.max()))
    return int(above[0]), int(above[-1]) + 1
