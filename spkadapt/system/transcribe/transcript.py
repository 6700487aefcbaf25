"""An utterance's transcript, put together from what was recognised in its segments."""

import itertools
import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from spkadapt.core.errors import UtteranceError
from spkadapt.evaluate.timed import Timed
from spkadapt.frontend.segments import Segment
from spkadapt.io.fst.lattice import Lattice
from spkadapt.search import splicing
from spkadapt.search.timing import word_frames
from spkadapt.system.recognise.language import phrases_of
from spkadapt.system.recognise.recogniser import Hypothesis, Recogniser

log = logging.getLogger("spkadapt")
_SHORTEST_PAUSE = 12  # Frames; enough for the silence of any topology.
_TURN_SECONDS = 0.4  # After such a pause, the other speaker's words may come between.


@dataclass(frozen=True)
class Transcript:
    """The recognised words of one utterance, as `transcribe` gives them.

    Attributes:
        key: The utterance's name.
        words: Its words.
        seconds: Its length.
        timed: With `times`, each word's `text`, `start`, `end` and `confidence`.
        lattice: With `times`, the word lattice.
        phrases: With `times`, the listed phrases that the words make up, if the system has a list.
        channels: If channels hold different speech, each one's transcript. Only those then have lattices.

    Example:
        >>> (transcript,) = spkadapt.transcribe("system", "data/audio/test0001/test0001-001.wav", times=True)
        >>> transcript.key, [word.text for word in transcript.timed] == transcript.words
        ('test0001-001', True)
    """

    key: str
    words: list[str]
    seconds: float
    timed: list[Timed]
    lattice: Lattice | None = None
    phrases: list[Timed] | None = None
    channels: dict[int, "Transcript"] = field(default_factory=dict)


def in_turns(sides: Mapping[int, Transcript], times: bool) -> Transcript:
    """One transcript from the timed ones of a recording's channels. An interruption breaks no sentence."""
    turns, phrases = list[list[Timed]](), list[Timed]()
    for channel, side in sides.items():
        words = [replace(word, channel=channel) for word in side.timed]
        pauses = (n for n in range(1, len(words)) if words[n].start - words[n - 1].end >= _TURN_SECONDS)
        turns += [words[a:b] for a, b in itertools.pairwise([0, *pauses, len(words)]) if a < b]
        phrases += [replace(phrase, channel=channel) for phrase in side.phrases or ()]
    timed = [word for turn in sorted(turns, key=lambda turn: turn[0].start) for word in turn]
    untimed = [word for side in sides.values() if not side.timed for word in side.words]
    first = next(iter(sides.values()))
    return Transcript(
        first.key,
        [word.text for word in timed] + untimed,
        first.seconds,
        timed if times else [],
        phrases=sorted(phrases, key=lambda p: p.start) if times and first.phrases is not None else None,
        channels={
            channel: side if times else Transcript(side.key, side.words, side.seconds, [])
            for channel, side in sides.items()
        },
    )


class Transcriber:
    """Takes segments in order, and gives a transcript at the end of each utterance."""

    def __init__(self, recogniser: Recogniser, times: bool, lattices: bool) -> None:
        self._recogniser, self._times, self._keeps_lattices = recogniser, times, times and lattices
        self._words: list[str] = []
        self._timed: list[Timed] = []
        self._lattices: list[Lattice] = []

    def add(self, segment: Segment, hypothesis: Hypothesis | None) -> Transcript | None:
        """Take the next segment. `hypothesis` is None for one without speech."""
        if not segment.span.start:
            self._words, self._timed, self._lattices = [], [], []
        if hypothesis:
            words = self._recogniser.system.lang.words.spell(hypothesis.path.words.tolist())
            self._words += words
            self._timed += self.timed_words(segment, hypothesis) if self._times else []
        if self._keeps_lattices:
            self._lattices += self._spanning(segment, hypothesis)
        if not segment.is_last:
            return None
        lattice = splicing.joined(self._lattices) if self._lattices else None
        listed = phrases_of(self._recogniser.system)
        phrases = listed.timed(self._timed) if listed and self._times else None
        return Transcript(segment.utterance.key, self._words, segment.end, self._timed, lattice, phrases)

    def timed_words(self, segment: Segment, hypothesis: Hypothesis) -> list[Timed]:
        """The hypothesis's words, with their confidences and their times within the utterance."""
        recogniser, path = self._recogniser, hypothesis.path
        words = recogniser.system.lang.words.spell(path.words.tolist())
        try:
            spans = word_frames(
                recogniser.system.lang, recogniser.transitions, path.alignment, path.words.tolist()
            )
        except UtteranceError as error:
            log.warning("%s has no word times: %s", segment.key, error)
            return []
        return [
            Timed(word, start, end, confidence)
            for word, (start, end), confidence in zip(
                words, segment.word_times(spans), recogniser.confidences(hypothesis)
            )
        ]

    def _spanning(self, segment: Segment, hypothesis: Hypothesis | None) -> list[Lattice]:
        """Lattices for every frame that the segment stands for, so that other tools get the times right."""
        if not (hypothesis and hypothesis.lattice):
            return self._pause(len(segment.span))
        frames, span = segment.frames, segment.span
        before, after = (
            gap * (gap >= _SHORTEST_PAUSE) for gap in (frames[0] - span.start, span.stop - frames[-1] - 1)
        )
        durations = np.diff([span.start + before, *frames[1:], span.stop - after]).clip(1)
        speech = splicing.stretched(hypothesis.lattice[0], durations, self._recogniser.transitions)
        return [*self._pause(before), speech, *self._pause(after)]

    def _pause(self, frames: int) -> list[Lattice]:
        if not frames:
            return []
        system = self._recogniser.system
        silence = system.acoustics.front_end.expand(np.tile(system.reference.pause, (_SHORTEST_PAUSE, 1)))
        alignment = self._recogniser.recognise(system.unadapted.scorer, silence, []).path.alignment[:frames]
        durations = np.append(frames - len(alignment) + 1, np.ones(len(alignment) - 1, np.int64))
        wordless = Lattice.linear(np.zeros(0, np.int32), alignment, 0.0, 0.0)
        return [splicing.stretched(wordless, durations, self._recogniser.transitions)]
