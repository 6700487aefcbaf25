"""Segmentation: trimming an utterance's silence and, if it is long or uneven, cutting it at pauses."""

import functools
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from spkadapt.core.arrays import F32, Array, Mask
from spkadapt.frontend.activity import Activity, has_speech
from spkadapt.frontend.gain import at_ordinary_level, at_target_level, is_faint
from spkadapt.frontend.sources.source import AudioSource, Excerpt
from spkadapt.frontend.spectrum import Spectra, conform, frame_count
from spkadapt.frontend.turns import Bursts
from spkadapt.io.audio.recording import Audio
from spkadapt.io.data.datadir import Utterance

LONGEST_SECONDS = 40.0  # Of an utterance that is not cut.
_SEGMENT_SECONDS = 5.0, 20.0  # Between these, a segment ends at the longest pause; sooner at a long one.
_LONG_PAUSE_SECONDS = 0.8
_BRIEF_SECONDS = 0.5  # A recording so short is a single word at most.
_WORD_GAP_SECONDS = 0.25  # Of dropped silence, such as a stop's, that a word may span.
_WORD_EDGE_SECONDS = 0.5  # Of weak sound that a word may start or end with.


@dataclass(frozen=True, eq=False)
class Segment(Excerpt):
    """The frames of an utterance that are recognised together. They stand for all frames in `span`.

    `rate` is the recording's. The last segment's `end` is the utterance's length in seconds.
    """

    span: range
    activity: Activity
    rate: int
    is_last: bool
    end: float

    @staticmethod
    def of(excerpt: Excerpt, rate: int = 0) -> "Segment":
        """All of an excerpt of consecutive frames."""
        first = round(excerpt.origin / excerpt.options.frame_seconds)
        span, activity = (
            range(first, first + len(excerpt.frames)),
            Activity.of(excerpt.spectra, excerpt.options),
        )
        end = span.stop * excerpt.options.frame_seconds
        return Segment(**vars(excerpt), span=span, activity=activity, rate=rate, is_last=True, end=end)

    @property
    def is_whole(self) -> bool:
        """Whether its utterance has no other."""
        return self.is_last and not self.span.start

    @property
    def key(self) -> str:
        """The utterance's key, with the starting time if it was cut."""
        start = self.span.start * self.activity.frame_seconds
        return self.utterance.key if self.is_whole else f"{self.utterance.key}@{start:.2f}s"

    def keeping(self, rows: Array | slice) -> "Segment":
        """Only some of its frames."""
        return replace(
            self, **{name: getattr(self, name)[rows] for name in ("frames", "spectra", "raw", "activity")}
        )

    def has_speech(self, swing: float, may_be_a_word: bool = False) -> bool:
        """Voice activity detection, which asks for a `swing` in dB, or less of a recording of one word."""
        is_brief = may_be_a_word and len(self.span) * self.options.frame_seconds < _BRIEF_SECONDS
        return has_speech(self.activity, self.spectra, self.options, swing, is_brief)

    def word_times(self, spans: Iterable[tuple[int, int]]) -> Iterator[tuple[float, float]]:
        """The seconds within the utterance of words that lie on these rows.

        A word keeps to its loudest side of any silence that was dropped, and loses long, weak edges.
        """
        activity, step = self.activity, self.activity.frame_seconds
        gap, edge = activity.count(_WORD_GAP_SECONDS), activity.count(_WORD_EDGE_SECONDS)
        loudness = activity.loudness()
        for start, end in spans:
            if start >= end:
                time = (self.frames[start] if start < len(self.frames) else self.frames[-1] + 1) * step
                yield float(time), float(time)
                continue
            rows, frames = np.arange(start, end), self.frames[start:end]
            sides = np.split(rows, np.flatnonzero(np.diff(frames) > gap) + 1)
            rows = max(sides, key=lambda side: np.sum(10 ** (loudness[side] / 10)))
            loud = rows[activity[rows].speech()] if len(rows) > edge else rows
            first = loud[0] if loud[0] - rows[0] > edge else rows[0]
            last = loud[-1] if rows[-1] - loud[-1] > edge else rows[-1]
            yield int(self.frames[first]) * step, (int(self.frames[last]) + 1) * step


def whole_segment(utterance: Utterance, audio: Audio, source: AudioSource, origin: float = 0.0) -> Segment:
    """All frames of some audio, which starts `origin` seconds into the utterance."""
    excerpt = source.excerpt(utterance, conform(audio, source.frames, True), origin)
    return replace(Segment.of(excerpt, audio.rate), end=origin + audio.seconds)


def levelled_segment(utterance: Utterance, audio: Audio, source: AudioSource, origin: float) -> Segment:
    """Like `whole_segment`, but each turn has its own gain."""
    turns = _turns(utterance, audio, source, origin, levelled=True, is_long=False)
    return replace(_joined(turns), span=range(turns[0].span.start, turns[-1].span.stop))


def read_segments(
    utterance: Utterance,
    blocks: Iterable[Audio],
    source: AudioSource,
    longest: float = LONGEST_SECONDS,
    levelled: bool = True,
    cuts_turns: bool = True,
) -> Iterator[Segment]:
    """An utterance's segments, from its audio in blocks. Only about `longest` seconds are held at a time.

    Unless `levelled`, the audio keeps the level that it has. Unless it `cuts_turns`, a recording of up to
    `longest` seconds is one segment, though each turn in it still has its own gain.
    """
    options, waiting = source.frames, list[Array]()
    position = covered = rate = 0  # Samples before `waiting`, and frames that segments stand for.
    for block in blocks:
        samples, rate = block.samples, block.rate
        if not waiting:  # Leading zeros are dropped by the sample, so that they do not even move the frames.
            zeros = _sounding(samples).start
            samples, position = samples[zeros:], position + zeros
        waiting += [samples] if len(samples) else []
        if sum(map(len, waiting)) > longest * rate:
            audio = Audio(np.concatenate(waiting), rate)
            turns = _turns(utterance, audio, source, position / rate, levelled, is_long=True)
            *parts, rest = _parts(turns, is_long=True)
            for part in parts:
                span = range(covered, covered := max(part.span.stop, covered + 1))
                yield replace(part, span=span, is_last=False)
            step = rest.activity.frame_seconds
            used = round((rest.span.start - round(position / rate / step)) * step * rate)
            waiting, position = [audio.samples[used:]], position + used
    samples = np.concatenate(waiting) if waiting else np.zeros((0, 1), np.float32)
    length = position + len(samples)
    total = frame_count(-(-length * options.rate // rate), options)
    samples, least = samples[: _sounding(samples).stop], 2 * options.window_size * rate // options.rate
    samples = np.pad(samples, ((0, least - len(samples)), (0, 0))) if len(samples) < least else samples
    turns = _turns(utterance, Audio(samples, rate), source, position / rate, levelled, covered > 0)
    turns[-1] = turns[-1].keeping(slice(max(total - turns[-1].span.start, 1)))
    parts = list(_parts(turns, covered > 0))
    *parts, last = parts if cuts_turns or covered else [_joined(parts)]
    for part in parts:
        yield replace(part, span=range(covered, covered := part.span.stop), is_last=False)
    yield replace(last, span=range(covered, total), end=length / rate)


def _turns(
    utterance: Utterance, audio: Audio, source: AudioSource, origin: float, levelled: bool, is_long: bool
) -> list[Segment]:
    """All frames of some audio, cut where its level or its band changes. Each turn has its own gain."""

    def analysed(samples: F32) -> Segment:
        return Segment.of(source.excerpt(utterance, samples, origin), audio.rate)

    options = source.frames
    samples, rate, shift = conform(audio, options, True), options.rate, options.shift_size
    if not levelled:
        return [analysed(samples)]
    window = analysed(at_ordinary_level(samples, rate))
    bursts = Bursts(window.activity, window.spectra, options)
    if is_long and not bursts and is_faint(samples, rate):  # A lull, whose room sound the gain has raised.
        return [replace(window, activity=replace(window.activity, dead=np.ones_like(window.activity.dead)))]
    starts = bursts.turn_starts()
    if len(starts) == 1:
        return [window]
    turns = []
    for start, end in itertools.pairwise([*starts, len(window.frames)]):
        part = at_target_level(samples[start * shift : end * shift + options.window_size], rate)
        turn = analysed(part).keeping(slice(end - start))
        turns.append(replace(turn, span=window.span[start:end], frames=window.frames[start:end]))
    return turns


def _parts(turns: list[Segment], is_long: bool) -> Iterator[Segment]:
    """The turns, trimmed. Those of a long recording are also cut at pauses."""
    for turn in turns:
        wanted = ~Bursts(turn.activity, turn.spectra, turn.options).room_sound()
        starts = _cuts(turn.activity, wanted) if is_long else [0]
        for start, end in itertools.pairwise([*starts, len(turn.frames)]):
            part = replace(turn.keeping(slice(start, end)), span=turn.span[start:end])
            kept = part.activity.worth_keeping() & wanted[start:end]
            yield part if kept.all() else part.keeping(kept)


def _joined(parts: list[Segment]) -> Segment:
    if len(parts) == 1:
        return parts[0]
    columns = (
        (p.frames, p.raw, p.spectra.power, p.spectra.log_energy, p.activity.levels, p.activity.dead)
        for p in parts
    )
    frames, raw, power, log_energy, levels, dead = map(np.concatenate, zip(*columns))
    activity = replace(parts[0].activity, levels=levels, dead=dead)
    return replace(parts[0], frames=frames, raw=raw, spectra=Spectra(power, log_energy), activity=activity)


def _sounding(samples: Array) -> range:
    """From the first sample that is not zero to the last."""
    sounding = functools.reduce(np.logical_or, samples.T != 0)
    if not sounding.any():
        return range(len(samples), 0)
    return range(int(sounding.argmax()), len(samples) - int(sounding[::-1].argmax()))


def trimmed(segment: Segment) -> Segment:
    """Without the silence that recognition does not need."""
    kept = segment.activity.worth_keeping()
    return segment if kept.all() else segment.keeping(kept)


def _cuts(activity: Activity, wanted: Mask) -> list[int]:
    """Frames at which segments start. What follows the last is too short to choose a cut in."""
    count, (shortest, longest) = len(activity.dead), map(activity.count, _SEGMENT_SECONDS)
    kept, speech = activity.worth_keeping() & wanted, np.zeros(count, bool)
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
