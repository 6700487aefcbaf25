"""A flat start by Baum-Welch training with deterministic annealing (Ueda and Nakano, 1998).

Viterbi training commits to its first guess of where the phones lie. With minutes of speech, or with long
recordings, that guess is too far out and it never recovers. Here every alignment counts by its posterior,
under likelihoods that are flattened at first and sharpened pass by pass.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spkadapt.core.arrays import F32, F64, I32, I64, Array, Mask, offsets_of, sum_by
from spkadapt.core.errors import require
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.graph.lang import Lang
from spkadapt.model.tree import Tree
from spkadapt.search.forward_backward import Chain, state_posteriors
from spkadapt.train.clusters import moments_by
from spkadapt.train.em import Acoustics, require_aligned
from spkadapt.train.monophone import single_gaussians
from spkadapt.train.speaker import Speaker
from spkadapt.train.workers import Workers, task

_SCALES = np.geomspace(0.1, 1.0, 14)  # Of the log-likelihoods, in each pass.
_PRIOR_FRAMES = 10.0
_PAUSE_SHARE, _PAUSE_STAY = 0.1, 0.9
_MARGINS = 500, 3000  # States that the speech may be ahead of an even pace, or behind it.


def flat_start(workers: Workers, front_end: FrontEnd) -> Acoustics:
    """Monophones of one Gaussian a state, from transcripts alone."""
    lang = workers.lang
    tree = Tree.monophone(lang.topology, lang.phone_sets)
    quiet, loud = workers.total(_quiet_and_loud, front_end)
    require_aligned(workers, int(loud[0]))
    moments, pause = np.tile(loud, (tree.num_pdfs, 1)), _pdfs(lang, tree, lang.optional_silence)
    moments[pause] = quiet
    for scale in _SCALES.tolist():
        smoothed = moments + _PRIOR_FRAMES * loud / loud[0]
        means, squares = np.hsplit(smoothed[:, 1:] / smoothed[:, :1], 2)
        # With a variance of its own, a state that starts badly grows wide and swallows its neighbours.
        variance = np.average(squares - means**2, axis=0, weights=smoothed[:, 0]) + 1e-3
        variances = np.broadcast_to(variance, means.shape)
        moments = workers.total(_expected_moments, front_end, tree, means, variances, scale)
        moments[pause] = moments[pause[0]] / len(pause)  # The chains have one state for a pause.
    require(moments[:, 0].any(), "no recording is long enough for its transcript; are they paired rightly?")
    return Acoustics(front_end, tree, single_gaussians(tree.transitions(lang.topology), moments))


@task
def find_pauses(speakers: list[Speaker], acoustics: Acoustics) -> dict[str, F64]:
    """By utterance, the middle frame and the length of the pause before each word (words x 2).

    `acoustics` is what `flat_start` gave.
    """
    model, pauses = acoustics.model, {}
    variances = np.broadcast_to(model.variances.mean(axis=0), model.means.shape)
    for reading in _readings(speakers, acoustics.front_end, acoustics.tree):
        lengths, sums = np.zeros((2, len(reading.chain.pdfs)))
        for rows, band, posteriors in reading.posteriors(model.means, variances, _SCALES[-1] / 2):
            lengths[band] += posteriors.sum(axis=0)
            sums[band] += np.arange(rows.start, rows.stop) @ posteriors
        pauses[reading.key] = np.column_stack([sums / np.maximum(lengths, 1e-9), lengths])[
            reading.pauses[:-1]
        ]
    return pauses


def _pdfs(lang: Lang, tree: Tree, phone: int) -> list[int]:
    return [tree.pdf([phone], state.pdf_class) for state in lang.topology.hmm_of[phone][:-1]]


def _is_loud(frames: F32, front_end: FrontEnd) -> Mask:
    level = front_end.source.loudness(frames[:, : front_end.source.dim])
    level = np.convolve(np.pad(level, 4, "edge"), np.ones(9) / 9, "valid")
    quiet, loud = np.quantile(level, [0.05, 0.95])
    return level >= min(quiet + 0.3 * (loud - quiet), level.max())


@task
def _quiet_and_loud(speakers: list[Speaker], front_end: FrontEnd) -> F64:
    moments = np.zeros((2, 2 * front_end.dim + 1))
    for speaker in speakers:
        features = speaker.features(front_end)
        speaker.state.skipped = dict(speaker.unreadable.skipped)
        for key in speaker.transcripts():
            frames = features[speaker.spans[key]]
            moments += moments_by(_is_loud(frames, front_end).astype(np.int32), frames, 2)
    return moments


class _Reading(NamedTuple):
    """An utterance's frames and the chain of its words. `pauses` are the states before and after words."""

    key: str
    frames: F32
    chain: Chain
    pauses: I64
    expected: F64

    def posteriors(self, means: Array, variances: Array, scale: float) -> Iterator[tuple[slice, slice, F64]]:
        """What `state_posteriors` gives under these Gaussians, with their log-likelihoods scaled."""
        linear = scale * np.hstack([means / variances, -0.5 / variances]).T
        constant = -0.5 * scale * (means**2 / variances + np.log(variances)).sum(axis=1)

        def likelihoods(rows: slice) -> F64:
            logs = np.hstack([self.frames[rows], self.frames[rows] ** 2]) @ linear + constant
            return np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -30))

        margin = int(np.clip(len(self.chain.pdfs) // 40, *_MARGINS))
        return state_posteriors(self.chain, likelihoods, self.expected, margin)


def _readings(speakers: list[Speaker], front_end: FrontEnd, tree: Tree) -> Iterator[_Reading]:
    """The utterances that have a frame for each state. A word has only its likeliest pronunciation."""
    lang = speakers[0].lang
    pause = _pdfs(lang, tree, lang.optional_silence)[:1]

    @functools.cache
    def states(word: int) -> list[int]:
        costs = lang.lexicon.costs(word, lang.optional_silence)
        phones = min(costs, key=lambda phones: min(costs[phones].joined, costs[phones].paused))
        return pause + [pdf for phone in phones for pdf in _pdfs(lang, tree, phone)]

    for speaker in speakers:
        features = speaker.features(front_end)
        for key, words in speaker.transcripts().items():
            frames, parts = features[speaker.spans[key]], list(map(states, words))
            pdfs, pauses = np.concatenate([*parts, pause]).astype(np.int32), offsets_of(list(map(len, parts)))
            if words and len(pdfs) - len(pauses) <= len(frames):
                spoken = np.cumsum(_is_loud(frames, front_end))
                chain = _chain(pdfs, pauses, int(spoken[-1]))
                yield _Reading(key, frames, chain, pauses, spoken / spoken[-1] * len(pdfs))


def _chain(pdfs: I32, pauses: I64, loud_frames: int) -> Chain:
    """The states of speech last long enough, on average, to fill the loud frames."""
    stay = np.full(len(pdfs), np.clip(1 - (len(pdfs) - len(pauses)) / loud_frames, 0.3, 0.9))
    stay[pauses] = _PAUSE_STAY
    step, skip = np.append(1.0, 1 - stay[:-1]), np.zeros(len(pdfs))
    skip[pauses[:-1] + 1] = step[pauses[:-1]] * (1 - _PAUSE_SHARE)
    step[pauses[1:]] *= _PAUSE_SHARE
    return Chain(pdfs, stay, step, skip)


@task
def _expected_moments(
    speakers: list[Speaker], front_end: FrontEnd, tree: Tree, means: F64, variances: F64, scale: float
) -> F64:
    moments = np.zeros((tree.num_pdfs, 2 * front_end.dim + 1))
    for reading in _readings(speakers, front_end, tree):
        for rows, band, posteriors in reading.posteriors(means, variances, scale):
            frames = reading.frames[rows]
            powers = np.hstack([np.ones((len(frames), 1), np.float32), frames, frames**2])
            by_state = np.where(posteriors > 1e-8, posteriors, 0).astype(np.float32).T @ powers
            moments += sum_by(reading.chain.pdfs[band], by_state, tree.num_pdfs)
    return moments
