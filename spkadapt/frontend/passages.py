"""An utterance as it is recognised: without needless silence and, if it is long, cut at pauses."""

import functools
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from spkadapt.core.arrays import I64, Array
from spkadapt.core.errors import UtteranceError
from spkadapt.frontend.activity import Activity
from spkadapt.frontend.options import FrameOptions
from spkadapt.frontend.spectrum import Spectra, conform, frame_count, power_spectra
from spkadapt.io.audio import Audio
from spkadapt.io.datadir import AudioReader, Utterance

LONGEST_SECONDS = 40.0  # Of an utterance that is not cut.
_PASSAGE_SECONDS = 5.0, 20.0  # Between these, a passage ends at the longest pause; sooner at a long one.
_LONG_PAUSE_SECONDS = 0.8


@dataclass(frozen=True, eq=False)
class Passage:
    """Some of an utterance's frames, with their spectra before any noise processing.

    `frames` numbers them within the utterance, and the passage stands for all frames in `span`. They were
    cut from the audio after `origin` seconds. `rate` is the recording's.
    """

    utterance: Utterance
    span: range
    frames: I64
    spectra: Spectra
    activity: Activity
    origin: float
    rate: int
    is_last: bool

    @property
    def is_whole(self) -> bool:
        """Whether its utterance has no other."""
        return self.is_last and not self.span.start

    @property
    def key(self) -> str:
        """The utterance's key, with the starting time if it was cut."""
        start = self.span.start * self.activity.frame_seconds
        return self.utterance.key if self.is_whole else f"{self.utterance.key}@{start:.2f}s"

    def keeping(self, rows: Array | slice) -> "Passage":
        """Only some of its frames."""
        return replace(
            self, frames=self.frames[rows], spectra=self.spectra[rows], activity=self.activity[rows]
        )

    def parallel(self, source: str, options: FrameOptions) -> Spectra:
        """The same frames of a recording that runs beside this one, such as its clean speech."""
        audio = AudioReader().read(self.utterance, source).cut(self.origin, None)
        spectra = power_spectra(conform(audio, options, True), options, self.utterance.key)
        rows = self.frames - round(self.origin / self.activity.frame_seconds)
        if rows.max(initial=0) >= len(spectra.power):
            raise UtteranceError(f"it is longer than {source}, which should run beside it")
        return spectra[rows]


def whole_passage(utterance: Utterance, audio: Audio, options: FrameOptions, origin: float = 0.0) -> Passage:
    """All frames of some audio, which starts `origin` seconds into the utterance."""
    spectra = power_spectra(conform(audio, options, True), options, utterance.key)
    activity = Activity.of(spectra, options)
    first = round(origin / activity.frame_seconds)
    span = range(first, first + len(spectra.power))
    return Passage(utterance, span, np.array(span), spectra, activity, origin, audio.rate, True)


def read_passages(
    utterance: Utterance, blocks: Iterable[Audio], options: FrameOptions, longest: float = LONGEST_SECONDS
) -> Iterator[Passage]:
    """An utterance's passages, from its audio in blocks. Only about `longest` seconds are held at a time."""
    waiting: list[Array] = []
    position = covered = rate = 0  # Samples before `waiting`, and frames that passages stand for.
    for block in blocks:
        samples, rate = block.samples, block.rate
        if not waiting:  # Leading zeros are dropped by the sample, so that they do not even move the frames.
            zeros = _sounding(samples).start
            samples, position = samples[zeros:], position + zeros
        waiting += [samples] * bool(len(samples))
        if sum(map(len, waiting)) > longest * rate:
            window = whole_passage(utterance, Audio(np.concatenate(waiting), rate), options, position / rate)
            cuts = _cuts(window.activity)
            for start, end in itertools.pairwise(cuts):
                span = range(covered, covered := max(window.span.start + end, covered + 1))
                yield trimmed(replace(window.keeping(slice(start, end)), span=span, is_last=False))
            used = round(cuts[-1] * window.activity.frame_seconds * rate)
            waiting, position = [np.concatenate(waiting)[used:]], position + used
    samples = np.concatenate(waiting) if waiting else np.zeros((0, 1), np.float32)
    total = frame_count(-(-(position + len(samples)) * options.rate // rate), options)
    samples, least = samples[: _sounding(samples).stop], 2 * options.window_size * rate // options.rate
    samples = np.pad(samples, ((0, least - len(samples)), (0, 0))) if len(samples) < least else samples
    window = whole_passage(utterance, Audio(samples, rate), options, position / rate)
    window = window.keeping(slice(max(total - window.span.start, 1)))
    cuts = [*(_cuts(window.activity) if covered else [0]), len(window.frames)]
    for start, end in itertools.pairwise(cuts):
        is_last = end == cuts[-1]
        span = range(covered, covered := total if is_last else window.span.start + end)
        yield trimmed(replace(window.keeping(slice(start, end)), span=span, is_last=is_last))


def _sounding(samples: Array) -> range:
    """From the first sample that is not zero to the last."""
    sounding = functools.reduce(np.logical_or, samples.T != 0)
    if not sounding.any():
        return range(len(samples), 0)
    return range(int(sounding.argmax()), len(samples) - int(sounding[::-1].argmax()))


def trimmed(passage: Passage) -> Passage:
    """Without the silence that recognition does not need."""
    kept = passage.activity.worth_keeping()
    return passage if kept.all() else passage.keeping(kept)


def _cuts(activity: Activity) -> list[int]:
    """Frames at which passages start. What follows the last is too short to choose a cut in."""
    count, (shortest, longest) = len(activity.dead), map(activity.count, _PASSAGE_SECONDS)
    kept, speech = activity.worth_keeping(), np.zeros(count, bool)
    speech[kept] = activity[kept].speech() if kept.any() else False
    # How far each frame is from speech. What lies beyond the last frame is unknown, and so may be speech.
    frames, enough = np.arange(count), activity.count(_LONG_PAUSE_SECONDS / 2)
    after = frames - np.maximum.accumulate(np.where(speech, frames, -count))
    before = np.minimum.accumulate(np.where(speech, frames, count)[::-1])[::-1] - frames
    depth = np.minimum(np.minimum(after, before), enough)
    ends = np.flatnonzero((after == enough) & (depth == enough))
    preference = depth - activity.loudness() / 1000
    cuts = [0]
    while True:
        first, last = cuts[-1] + shortest, cuts[-1] + longest
        if len(ahead := ends[(ends > cuts[-1]) & (ends <= last)]):
            cuts.append(int(ahead[0]))
        elif last + shortest < count:
            cuts.append(first + int(preference[first:last].argmax()))
        else:
            return cuts
