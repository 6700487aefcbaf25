"""Aligning a recording turn by turn: each speaker apart and on their own channel, on one time line."""

import bisect
import itertools
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

from spkadapt.core.errors import UtteranceError
from spkadapt.core.tally import Tally
from spkadapt.evaluate.timed import Timed
from spkadapt.io.audio.recording import Audio
from spkadapt.io.audio.signals import Signal, Spool
from spkadapt.io.data.datadir import Utterance
from spkadapt.io.data.turns import Transcribed
from spkadapt.system.align.aligner import Aligner
from spkadapt.system.align.alignments import Alignment, alignment_of, joined, placed
from spkadapt.system.align.script import Token, tokens_of
from spkadapt.system.directory.system import System
from spkadapt.system.prepare.channels import Channels
from spkadapt.system.prepare.prepared_speech import warn_of_narrow_band

log = logging.getLogger("spkadapt")
_TRIAL_SECONDS = 20.0  # Of a speaker's turns, on which each channel is tried.
Text = tuple[Utterance, list[Token]]


class _Silent(Tally):
    """For trials, whose failures are no news."""

    def skip(self, key: str, cause: object) -> None:
        self.skipped[key] = str(cause)


class Interview:
    """The turns of one recording. `aligner_for` gives a speaker's aligner, with a tally for turns."""

    def __init__(
        self,
        system: System,
        channels: Channels,
        text: Transcribed,
        aligner_for: Callable[[str, Tally], Aligner],
    ) -> None:
        self._system, self._channels, self._aligner_for = system, channels, aligner_for
        self._recording, self._speakers = text.recording, text.speakers
        self._texts = [(turn, tokens_of(turn.words or (), system.lang)) for turn in text.turns]
        self._spools: dict[int | None, Spool] = {}  # Of the channels that turns name, and of the mixture.

    def run(self) -> Alignment:
        """Raises UtteranceError if the audio is unusable. The words of a turn that fails are `skipped`."""
        recording, tally, aligned, edges = self._recording, _Silent(), dict[str, Alignment](), list[float]()
        if not any(tokens for _, tokens in self._texts):
            raise UtteranceError("it has no text to align")
        sides = self._sides()
        for speaker in self._speakers:
            texts = [text for text in self._texts if text[0].speaker == speaker]
            side = self._side_of(speaker, texts, sides)
            aligner = self._aligner_for(speaker, tally)
            cut = [(self._cut(turn, side), tokens) for turn, tokens in texts]
            aligned |= {turn.key: turn for turn in aligner.run(cut, are_turns=True)}
            edges += aligner.narrow_bands.values()
        warn_of_narrow_band({recording.key: max(edges)} if edges else {})
        if tally.skipped and not aligned:
            raise UtteranceError(next(iter(tally.skipped.values())))
        for turn, _ in self._texts:
            if cause := tally.skipped.get(turn.key) or (turn.words is None and "it has no text"):
                log.warning("%s: the turn at %.2f s cannot be aligned: %s", recording.key, turn.start, cause)
        spools = [*sides.values(), *self._spools.values()]
        return self._joined(aligned, spools[0].seconds if spools else None)

    def _sides(self) -> dict[int, Spool]:
        """The channels with speech of their own, if there are speakers to share them out among."""
        is_named = all(turn.channel is not None for turn, _ in self._texts)
        if is_named or len(self._speakers) < 2 or not self._channels.has_audio:
            return {}
        return {index: Spool(one.blocks()) for index, one in self._channels.signals(self._recording).items()}

    def _side_of(self, speaker: str, texts: Sequence[Text], sides: Mapping[int, Spool]) -> Spool | None:
        """The channel on which the speaker's words fit best, which holds even if both speak all the time."""
        if len(sides) < 2:
            return next(iter(sides.values()), None)
        trial, seconds = list[Text](), 0.0
        for turn, tokens in sorted(texts, key=lambda text: -len(text[1])):
            if seconds < _TRIAL_SECONDS:
                trial.append((turn, tokens))
                seconds += (turn.end or next(iter(sides.values())).seconds) - turn.start

        def merit(index: int) -> float:
            cut = [(self._cut(turn, sides[index]), tokens) for turn, tokens in trial]
            alignments = Aligner(self._system, None, "si", _Silent()).run(cut, are_turns=True)
            return sum(max(word.score, 0) for alignment in alignments for word in alignment.words)

        best = max(sides, key=merit)
        log.info("%s: %s is on channel %d", self._recording.key, speaker, best)
        return sides[best]

    def _cut(self, turn: Utterance, side: Spool | None) -> Utterance:
        if not self._channels.has_audio:
            return turn
        if side is not None and turn.channel is None:
            return replace(turn, signal=side.cut(turn.start, turn.end))

        def blocks() -> Iterator[Audio]:
            if (channel := turn.channel) not in self._spools:
                self._spools[channel] = Spool(self._channels.whole(self._recording, channel).blocks())
            return self._spools[channel].cut(turn.start, turn.end).blocks()

        return replace(turn, signal=Signal(blocks))

    def _joined(self, aligned: Mapping[str, Alignment], seconds: float | None) -> Alignment:
        speakers, turns = self._speakers if len(self._speakers) > 1 else [], []
        firsts = itertools.accumulate((len(tokens) for _, tokens in self._texts), initial=0)
        for (turn, tokens), first in zip(self._texts, firsts):
            alignment = aligned.get(turn.key) or alignment_of(
                turn.key, tokens, [], self._system.lang, 0, False
            )
            turns.append(placed(alignment, turn.start, first, turn.speaker if speakers else None))
        if seconds is None:  # Stored features do not tell how long their recording is.
            seconds = max(turn.start + one.seconds for (turn, _), one in zip(self._texts, turns))
        whole = joined(self._recording.key, seconds, turns, speakers)
        singly = [aligned[turn.key] for turn, _ in self._texts if turn.key in aligned]
        return replace(whole, untranscribed=_unexplained(whole), turns=singly)


def _unexplained(alignment: Alignment) -> list[Timed]:
    """The untranscribed speech, less that which is mostly another turn's words."""
    words = sorted(alignment.words, key=lambda word: word.start)
    starts, ends = [word.start for word in words], list(itertools.accumulate((w.end for w in words), max))

    def explained(part: Timed) -> float:
        near = words[bisect.bisect(ends, part.start) : bisect.bisect(starts, part.end)]
        return sum(max(min(word.end, part.end) - max(word.start, part.start), 0) for word in near)

    return [part for part in alignment.untranscribed if 2 * explained(part) < part.end - part.start]
