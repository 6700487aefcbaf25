"""Streaming recognition of one channel, utterance by utterance."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from spkadapt.core.arrays import F32, Mask
from spkadapt.core.tally import Tally
from spkadapt.evaluate.timed import Timed
from spkadapt.frontend.activity import runs
from spkadapt.frontend.crosstalk import Crosstalk
from spkadapt.frontend.endpoints import Endpointer, Status, Stretch
from spkadapt.frontend.music import note_music
from spkadapt.frontend.segments import Segment
from spkadapt.model.kernels import BLOCK
from spkadapt.search.decoder import StreamingSearch
from spkadapt.system.directory.system import System
from spkadapt.system.enrol.incremental import STREAMING, IncrementalAdaptation, is_trustworthy
from spkadapt.system.enrol.profiles import Profile
from spkadapt.system.prepare.preparation import SWING_OF_CLEAR_SPEECH, SWING_TO_DECODE
from spkadapt.system.prepare.prepared_speech import PreparedSpeech
from spkadapt.system.recognise.language import phrases_of, recogniser_for
from spkadapt.system.recognise.recogniser import Hypothesis
from spkadapt.system.transcribe.transcript import Transcriber

_SLOW_SECONDS = 3.0  # A longer utterance is decoded as soon as it pauses, in case that is its end.
_PARTIAL_BEAM, _PARTIAL_ACTIVE = 11.0, 1000
# For partial results, a costly source gets only so much before the new frames, and waits for so much after.
_CONTEXT_FRAMES, _LOOKAHEAD_FRAMES = 100, 16
_DOUBTFUL = 0.85  # Below this mean confidence, an utterance is also decoded without the profile.
_LEAST_SECONDS = 0.25  # Of speech beside crosstalk. Less is what the edges of that leave.
_NOTICE_SECONDS = 1.0  # A channel is seen to lead within this time.


@dataclass(frozen=True)
class LiveResult:
    """A partial or final result of a `Listener`. Times are in seconds from the start of the audio.

    Attributes:
        words: The utterance's words so far.
        is_final: Whether the utterance has ended, so that its words will not change.
        start, end: Where the utterance lies.
        reached: How much audio it took to give this result.
        timed: In a final result, each word's `text`, `start`, `end` and `confidence`.
        phrases: In a final result, the listed phrases that the words make up, if the system has a list.
        channel: The speaker's channel, or None unless speakers are told apart by channel.

    Example:
        >>> import soundfile
        >>> samples, rate = soundfile.read("data/audio/test0001/test0001-001.wav", dtype="int16")
        >>> listener = spkadapt.Listener("system", rate=rate, partials=True)
        >>> *partials, final = listener.feed(samples) + listener.finish()
        >>> partials[0].is_final, final.is_final, [word.text for word in final.timed] == final.words
        (False, True, True)
    """

    words: list[str]
    is_final: bool
    start: float
    end: float
    reached: float
    timed: list[Timed] = field(default_factory=list)
    phrases: list[Timed] | None = None
    channel: int | None = None


@dataclass(frozen=True)
class Settings:
    """What all channels of a listener share. `Listener` explains them."""

    system: System
    method: str
    rate: int
    pause: float
    adapt: bool
    partials: bool
    is_live: bool


class _Decoded(NamedTuple):
    stretch: Stretch
    segment: Segment
    hypothesis: Hypothesis | None
    music: list[list[float]]  # The times that were left out.


class LiveChannel:
    """One speaker's utterances and `voice`. With `crosstalk`, it is the channel `index` of several."""

    def __init__(
        self, profile: Profile | None, settings: Settings, index: int, crosstalk: Crosstalk | None
    ) -> None:
        self._system = profile.speaking(settings.system) if profile else settings.system
        self._recogniser = recogniser_for(self._system)
        self.voice = IncrementalAdaptation(self._recogniser, settings.method, STREAMING, profile)
        self._settings, self._index, self._crosstalk = settings, index, crosstalk
        self._options = self._system.acoustics.front_end.source.frames
        self._preparation = self._recogniser.preparation
        self.endpointer = Endpointer(self._options, settings.pause)
        self.talking_since: float | None = None
        self._decoded: _Decoded | None = None
        self._search: StreamingSearch | None = None
        self._searched, self._shown = 0, list[str]()

    def results(self, status: Status, may_show: bool = True) -> list[LiveResult]:
        """What the endpointer's latest status brings. Partial results only if it `may_show` them."""
        self.voice.learn()  # A block after the utterance that teaches it, so as not to hold that up.
        if status.ended:
            return self._final(status.ended)
        if not status.spoken or (self._crosstalk and self._index not in self._crosstalk.leading()):
            return []
        if self.talking_since is None:
            noticed = self.endpointer.seconds - _NOTICE_SECONDS
            self.talking_since = max(self._seconds(status.spoken.start), noticed)
        likely = status.likely
        if self._settings.is_live and likely and self._seconds(likely.end - likely.start) > _SLOW_SECONDS:
            self._decode(likely)
        return self._partial(status.spoken) if self._settings.partials and may_show else []

    def _seconds(self, frames: int) -> float:
        return frames * self._system.acoustics.front_end.frame_seconds

    def _segment(self, samples: F32, start: float = 0.0, by_turn: bool = False) -> Segment:
        segment = self._preparation.live(samples, self._options.rate, start, by_turn)
        return replace(segment, rate=self._settings.rate)

    def _speech(self, segment: Segment) -> PreparedSpeech:
        prior = self.voice.profile.prior(self._system) if self.voice.profile else None
        return self._preparation.speech([segment], Tally(), prior)

    def _recognise(self, segment: Segment) -> Hypothesis | None:
        """As `transcribe` would, with the present profile, unless the voice seems to be another."""
        speech, profile = self._speech(segment), self.voice.profile
        refining = profile.refining_steps(self._system) if profile else []
        hypotheses = self._recogniser.listen(
            speech, self.voice.adapted, Tally(), lattice=True, refining=refining
        )
        best = hypotheses.get(segment.key)
        if not (profile and self._settings.adapt and best and 0 < best.mean_confidence < _DOUBTFUL):
            return best
        speech = self._preparation.speech([segment], Tally())
        unadapted = self._recogniser.listen(speech, self._system.unadapted, Tally(), lattice=True)
        return max([best, *unadapted.values()], key=lambda hypothesis: hypothesis.mean_confidence)

    def _timed(self, segment: Segment, hypothesis: Hypothesis) -> list[Timed]:
        return Transcriber(self._recogniser, True, False).timed_words(segment, hypothesis)

    def warm_up(self) -> None:
        """Recognise some hiss, so that the first utterance does not wait for kernels and graph to load."""
        segment = self._segment(
            np.random.default_rng(0).normal(0, 100, self._options.rate // 2).astype(np.float32)
        )
        if hypothesis := self._recognise(segment):
            self._timed(segment, hypothesis)

    def _decode(self, stretch: Stretch, muted: Mask | None = None) -> _Decoded:
        """Without its music, and without any frames that are `muted`."""
        if self._decoded is None or self._decoded.stretch != stretch or muted is not None:
            samples, start = self._samples(stretch, muted), self._seconds(stretch.start)
            music = self._preparation.music(samples)
            segment = self._preparation.trimmed(self._segment(samples * ~music, start, by_turn=True))
            hypothesis = self._recognise(segment) if segment.has_speech(SWING_TO_DECODE) else None
            self._decoded = _Decoded(
                stretch, segment, hypothesis, (start + runs(music) / self._options.rate).tolist()
            )
        return self._decoded

    def _samples(self, stretch: Stretch, muted: Mask | None) -> F32:
        samples = self.endpointer.samples(stretch)
        if muted is None:
            return samples
        return samples * ~muted.take(np.arange(len(samples)) // self._options.shift_size, mode="clip")

    def _decode_without_crosstalk(self, stretch: Stretch) -> _Decoded | None:
        """None if the channel has no speech of its own there."""
        if self._crosstalk is None:
            return self._decode(stretch)
        muted, speakers = self._crosstalk.muted(self._index, stretch), self._crosstalk.speakers
        if muted.any() and self._seconds((self.endpointer.speech(stretch) & ~muted).sum()) < _LEAST_SECONDS:
            return None
        if speakers and self._index not in speakers:
            sounding = self._preparation.trimmed(self._segment(self._samples(stretch, muted)))
            if not sounding.has_speech(SWING_OF_CLEAR_SPEECH):
                return None
        return self._decode(stretch, muted if muted.any() else None)

    def _final(self, stretch: Stretch) -> list[LiveResult]:
        """An utterance without words has no result, unless that takes back a partial one."""
        decoded, was_shown = self._decode_without_crosstalk(stretch), bool(self._shown)
        self._search, self._searched, self._shown, self._decoded = None, 0, [], None
        self.talking_since = None
        if decoded and self._crosstalk:
            first, last = np.flatnonzero(~self._crosstalk.muted(self._index, stretch))[[0, -1]].tolist()
            stretch = Stretch(stretch.start + first, stretch.start + last + 1)
        words, timed, listed = list[str](), list[Timed](), phrases_of(self._system)
        note_music("the audio", decoded.music if decoded else [])
        if decoded and (hypothesis := decoded.hypothesis):
            words = self._system.lang.words.spell(hypothesis.path.words.tolist())
            timed = self._timed(decoded.segment, hypothesis)
            if self._settings.adapt and is_trustworthy(decoded.segment, hypothesis):
                self.voice.note(decoded.segment, hypothesis)
        if words and self._crosstalk:
            self._crosstalk.speakers.add(self._index)
        if not (words or was_shown):
            return []
        phrases = listed.timed(timed) if listed else None
        return [replace(self._result(words, True, stretch), timed=timed, phrases=phrases)]

    def _result(self, words: list[str], is_final: bool, stretch: Stretch) -> LiveResult:
        start, end = map(self._seconds, stretch)
        channel = self._index if self._crosstalk else None
        return LiveResult(words, is_final, start, end, self.endpointer.seconds, channel=channel)

    def _partial(self, stretch: Stretch) -> list[LiveResult]:
        """From a narrow search, on features that are normalised by what there is so far."""
        system, adapted = self._system, self.voice.adapted
        front_end, skipped = system.acoustics.front_end, 0
        settled = stretch.end - stretch.start - front_end.context.reach[1]
        if front_end.source.is_costly:
            settled, skipped = settled - _LOOKAHEAD_FRAMES, max(self._searched - _CONTEXT_FRAMES, 0)
        if settled - self._searched < BLOCK:
            return []
        if self._search is None:
            search = system.settings.search
            narrow = replace(
                search,
                beam=min(search.beam, _PARTIAL_BEAM),
                max_active=min(search.max_active, _PARTIAL_ACTIVE),
            )
            self._search = StreamingSearch(system.search_graph, narrow)
        recent = Stretch(stretch.start + skipped, stretch.end)
        segment = self._segment(self.endpointer.samples(recent), self._seconds(recent.start))
        (features,) = adapted.frames_of(self._speech(segment)).values()
        first, self._searched = self._searched, settled - (settled - self._searched) % BLOCK
        new = adapted.features(features[first - skipped : self._searched - skipped])
        self._search.advance(self._recogniser.for_graph(adapted.scorer, new), new)
        shown, self._shown = self._shown, system.lang.words.spell(self._search.words())
        return [self._result(self._shown, False, stretch)] if self._shown != shown else []
