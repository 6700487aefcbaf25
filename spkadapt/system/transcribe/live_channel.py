"""Recognising one channel of live speech, utterance by utterance."""

from dataclasses import dataclass, field, replace

import numpy as np

from spkadapt.core.arrays import F32
from spkadapt.core.tally import Tally
from spkadapt.evaluate.timed import Timed
from spkadapt.frontend.activity import has_speech
from spkadapt.frontend.crosstalk import Crosstalk
from spkadapt.frontend.endpoints import Endpointer, Status, Stretch
from spkadapt.frontend.gain import at_ordinary_level
from spkadapt.frontend.segments import Segment, trimmed, whole_segment
from spkadapt.io.audio.recording import Audio
from spkadapt.io.data.datadir import Utterance
from spkadapt.model.kernels import BLOCK
from spkadapt.search.decoder import RunningSearch
from spkadapt.system.enrol.incremental import Voice
from spkadapt.system.enrol.profiles import Profile
from spkadapt.system.prepare.preparation import SWING_TO_DECODE, ConditionedSpeech
from spkadapt.system.recognise.language import phrases_of
from spkadapt.system.recognise.recogniser import Hypothesis, Recogniser
from spkadapt.system.recognise.refinement import refining_steps
from spkadapt.system.transcribe.transcript import Transcriber

_SLOW_SECONDS = 3.0  # A longer utterance is decoded as soon as it pauses, in case that is its end.
_PARTIAL_BEAM, _PARTIAL_ACTIVE = 11.0, 1000
_LEAST_SECONDS = 0.25  # Of speech beside crosstalk. Less is what the edges of that leave.
_SWING_TO_JOIN = 15.0  # In dB, for a further channel to count as a speaker. Streets and crowds vary by less.
_NOTICE_SECONDS = 1.0  # A channel is seen to lead within this time.


@dataclass(frozen=True)
class LiveResult:
    """An utterance's words: so far, or for good if it `is_final`. Times are seconds from the audio's start.

    It lies from `start` to `end`, and `reached` is how much audio it took to give this result. Only a final
    one has `timed` words, and `phrases` if the system has a list of them. `channel` is None unless the
    speakers are told apart by channel.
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

    recogniser: Recogniser
    method: str
    rate: int
    pause: float
    adapt: bool
    partials: bool
    is_live: bool


class LiveChannel:
    """One speaker's utterances and `voice`. With `crosstalk`, it is the channel `index` of several."""

    def __init__(
        self, profile: Profile | None, settings: Settings, index: int, crosstalk: Crosstalk | None
    ) -> None:
        self._recogniser, self._system = settings.recogniser, settings.recogniser.system
        self.voice = Voice(self._recogniser, profile, settings.method)
        self._settings, self._index, self._crosstalk = settings, index, crosstalk
        self._options = self._system.acoustics.front_end.frames
        self.endpointer = Endpointer(self._options, settings.pause)
        front_end = self._system.acoustics.front_end
        self._levels = self._system.settings.enrolment.condition_audio and (
            front_end.subtracts_mean or bool(front_end.bands.power_mean)
        )
        self.talking_since: float | None = None
        self._decoded: tuple[Stretch, Segment, Hypothesis | None] | None = None
        self._running: RunningSearch | None = None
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

    def _segment(self, samples: F32, start: float = 0.0) -> Segment:
        if self._levels:
            samples = at_ordinary_level(samples, self._options.rate)
        audio, options = Audio(samples[:, None], self._options.rate), replace(self._options, channel=-1)
        segment = whole_segment(Utterance("speech", "", "-"), audio, options, start)
        return replace(segment, rate=self._settings.rate)

    def _segment_of(self, stretch: Stretch) -> Segment:
        return self._segment(self.endpointer.samples(stretch), self._seconds(stretch.start))

    def _speech(self, segment: Segment) -> ConditionedSpeech:
        prior = self.voice.profile.prior(self._system) if self.voice.profile else None
        return ConditionedSpeech(self._system, [segment], Tally(), prior)

    def _recognise(self, segment: Segment) -> Hypothesis | None:
        """As `transcribe` would, with the present profile."""
        speech, refining = self._speech(segment), refining_steps(self._system, self.voice.profile)
        hypotheses = self._recogniser.listen(
            speech, self.voice.adapted, Tally(), lattice=True, refining=refining
        )
        return hypotheses.get(segment.key)

    def _timed(self, segment: Segment, hypothesis: Hypothesis) -> list[Timed]:
        return Transcriber(self._recogniser, True, False).timed_words(segment, hypothesis)

    def warm_up(self) -> None:
        """Recognise some hiss, so that the first utterance does not wait for kernels and graph to load."""
        segment = self._segment(
            np.random.default_rng(0).normal(0, 100, self._options.rate // 2).astype(np.float32)
        )
        if hypothesis := self._recognise(segment):
            self._timed(segment, hypothesis)

    def _decode(self, stretch: Stretch) -> tuple[Segment, Hypothesis | None]:
        if self._decoded is None or self._decoded[0] != stretch:
            self._decoded = stretch, *self._decode_segment(self._segment_of(stretch))
        return self._decoded[1:]

    def _decode_segment(self, segment: Segment) -> tuple[Segment, Hypothesis | None]:
        segment = trimmed(segment) if self._system.settings.enrolment.condition_audio else segment
        is_speech = has_speech(segment.activity, segment.spectra, self._options, SWING_TO_DECODE)
        return segment, self._recognise(segment) if is_speech else None

    def _decode_without_crosstalk(self, stretch: Stretch) -> tuple[Segment, Hypothesis | None] | None:
        """None if the channel has no speech of its own there."""
        if self._crosstalk is None:
            return self._decode(stretch)
        muted, speakers = self._crosstalk.muted(self._index, stretch), self._crosstalk.speakers
        if muted.any() and self._seconds((self.endpointer.speech(stretch) & ~muted).sum()) < _LEAST_SECONDS:
            return None
        samples = self.endpointer.samples(stretch)
        kept = ~muted.take(np.arange(len(samples)) // self._options.shift_size, mode="clip")
        segment = self._segment(samples * kept, self._seconds(stretch.start))
        if speakers and self._index not in speakers:
            sounding = trimmed(segment)
            if not has_speech(sounding.activity, sounding.spectra, self._options, _SWING_TO_JOIN):
                return None
        return self._decode_segment(segment) if muted.any() else self._decode(stretch)

    def _final(self, stretch: Stretch) -> list[LiveResult]:
        """An utterance without words has no result, unless that takes back a partial one."""
        decoded, was_shown = self._decode_without_crosstalk(stretch), bool(self._shown)
        self._running, self._searched, self._shown, self._decoded = None, 0, [], None
        self.talking_since = None
        if decoded and self._crosstalk:
            first, last = np.flatnonzero(~self._crosstalk.muted(self._index, stretch))[[0, -1]].tolist()
            stretch = Stretch(stretch.start + first, stretch.start + last + 1)
        words, timed, listed = list[str](), list[Timed](), phrases_of(self._system)
        if decoded and (hypothesis := decoded[1]):
            words = self._system.lang.words.spell(hypothesis.path.words.tolist())
            timed = self._timed(decoded[0], hypothesis)
            if self._settings.adapt:
                self.voice.note(decoded[0], hypothesis)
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
        settled = stretch.end - stretch.start - system.acoustics.front_end.context.reach[1]
        if settled - self._searched < BLOCK:
            return []
        if self._running is None:
            search = system.settings.search
            narrow = replace(
                search,
                beam=min(search.beam, _PARTIAL_BEAM),
                max_active=min(search.max_active, _PARTIAL_ACTIVE),
            )
            self._running = RunningSearch(system.search_graph, narrow)
        (features,) = self._speech(self._segment_of(stretch)).features(adapted.warp).values()
        first, self._searched = self._searched, settled - (settled - self._searched) % BLOCK
        new = adapted.features(features[first : self._searched])
        self._running.advance(self._recogniser.for_graph(adapted.scorer, new), new)
        shown, self._shown = self._shown, system.lang.words.spell(self._running.words())
        return [self._result(self._shown, False, stretch)] if self._shown != shown else []
