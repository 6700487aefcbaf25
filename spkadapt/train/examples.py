"""What an encoder is tuned on: aligned speech, perturbed, with single words cut from it, in even batches."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from spkadapt.core.arrays import F32, I32, Array, Mask
from spkadapt.core.errors import UtteranceError
from spkadapt.frontend.encoder.spectrogram import DECIBEL, SHIFT
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.frontend.sources.encoder import LONGEST_FRAMES, EncoderSource, spectrogram_of
from spkadapt.io.data.datadir import AudioReader, Utterance
from spkadapt.model.transitions import Transitions
from spkadapt.search.timing import word_frames
from spkadapt.train.speaker import Speaker, aligned
from spkadapt.train.workers import task

_SHORTEST_SHARE = 600  # Frames of a thread's share of a batch.
_SHORTEST_PIECE = 100  # Frames that cutting an example leaves.
_LONGEST_PAUSE = 50  # Frames, at either end.
_SHORTEST_WORD = 22  # Frames. A shorter word is seldom whole without its neighbours.
_SINGLE_WORDS = 0.35  # For each utterance.
_SPEEDS, _WARPS, _GAINS = (0.87, 1.22), (0.9, 1.1), (-8.0, 8.0)


@dataclass(frozen=True, eq=False)
class Example:
    """The samples of each frame (frames x 160), and its pdf."""

    samples: F32
    pdfs: I32

    def __len__(self) -> int:
        return len(self.pdfs)

    def at(self, rows: Array | slice) -> "Example":
        """Some of its frames."""
        return Example(self.samples[rows], self.pdfs[rows])

    def perturbed(self, rng: np.random.Generator) -> tuple[F32, I32]:
        """A spectrogram at a random tempo, warp and level, and the pdfs of its frames."""
        shift = round(SHIFT * rng.uniform(*_SPEEDS)) if len(self) > 1 else SHIFT
        warp = round(rng.uniform(*_WARPS), 2) if rng.random() < 0.6 else 1.0
        spectrogram = spectrogram_of(self.samples.ravel(), warp, shift)
        rows = np.minimum((np.arange(len(spectrogram)) * shift + SHIFT // 2) // SHIFT, len(self) - 1)
        return spectrogram + np.float32(DECIBEL * rng.uniform(*_GAINS)), self.pdfs[rows]


@task
def labels_of(speakers: list[Speaker], front_end: FrontEnd, transitions: Transitions) -> dict[str, list[I32]]:
    """For each aligned utterance, the pdfs of its frames and the bounds of its words (words x 2)."""
    labels = {}
    for speaker in aligned(speakers):
        speaker.features(front_end)
        for key, words in speaker.transcripts().items():
            if (ids := speaker.state.alignment[speaker.spans[key]])[0]:
                try:
                    bounds = word_frames(speaker.lang, transitions, ids, words)
                except UtteranceError:
                    bounds = []
                labels[key] = [transitions.pdfs_of(ids), np.array(bounds, np.int32).reshape(-1, 2)]
    return labels


def examples(
    utterances: Sequence[Utterance], labels: Mapping[str, list[I32]], silent: Mask, rng: np.random.Generator
) -> Iterator[Example]:
    """Without end: each utterance in random order, and sometimes one of its words between its pauses."""
    source, reader = EncoderSource(), AudioReader()
    while True:
        for place in _order(utterances, rng):
            pdfs, words = labels[utterances[place].key]
            whole = Example(source.read(utterances[place], reader).raw, pdfs)
            if not len(spoken := np.flatnonzero(~silent[pdfs])):
                yield whole
                continue
            before, after = rng.integers(_LONGEST_PAUSE, size=2)
            first, last = max(spoken[0] - before, 0), min(spoken[-1] + 1 + after, len(pdfs))
            yield whole.at(slice(first, last))
            words = words[words[:, 1] - words[:, 0] >= _SHORTEST_WORD]
            if len(words) and rng.random() < _SINGLE_WORDS:
                start, end = words[rng.integers(len(words))]
                yield whole.at(np.r_[first : spoken[0], start:end, spoken[-1] + 1 : last])


def _order(utterances: Sequence[Utterance], rng: np.random.Generator) -> Array:
    """Random, but with an utterance's copies spread evenly, so that part of a pass still meets them all."""
    copies: dict[str, list[int]] = {}
    for place, utterance in enumerate(utterances):
        copies.setdefault(utterance.clean_audio or utterance.key, []).append(place)
    times = np.zeros(len(utterances))
    for places in copies.values():
        times[places] = (rng.permutation(len(places)) + rng.random(len(places))) / len(places)
    return times.argsort()


def batches(
    stream: Iterator[Example], shares: int, rng: np.random.Generator
) -> Iterator[list[list[Example]]]:
    """Batches of so many shares, cut to about one length so that threads finish together."""
    waiting = next(stream)
    for size in (rng.integers(_SHORTEST_SHARE, LONGEST_FRAMES) for _ in itertools.count()):
        batch: list[list[Example]] = [[] for _ in range(shares)]
        for share in batch:
            while (room := size - sum(map(len, share))) >= _SHORTEST_PIECE:
                if len(waiting) < room + _SHORTEST_PIECE:
                    share.append(waiting)
                    waiting = next(stream)
                else:
                    share.append(waiting.at(slice(room)))
                    waiting = waiting.at(slice(room, None))
        yield batch
