"""Recognising live speech, and learning the voice meanwhile."""

from dataclasses import dataclass, field, replace

import numpy as np

from spkadapt.core.arrays import F32, Array
from spkadapt.core.errors import require
from spkadapt.core.tally import Tally
from spkadapt.evaluate.timed import Timed
from spkadapt.frontend.activity import has_speech
from spkadapt.frontend.endpoints import Blocks, Endpointer, Status, Stretch
from spkadapt.frontend.passages import Passage, trimmed, whole_passage
from spkadapt.io.audio import Audio
from spkadapt.io.datadir import Utterance
from spkadapt.io.decoding import FULL_SCALE
from spkadapt.model.kernels import BLOCK
from spkadapt.search.decoder import RunningSearch
from spkadapt.system.conditioned import SWING_TO_DECODE, ConditionedSpeech
from spkadapt.system.language import SystemSource, as_system, phrases_of, recogniser_for
from spkadapt.system.profiles import Profile
from spkadapt.system.recogniser import Hypothesis
from spkadapt.system.refinement import refining_steps
from spkadapt.system.transcripts import Transcriber
from spkadapt.system.voice import Voice

PAUSE = 0.5
_SLOW_SECONDS = 3.0  # A longer utterance is decoded as soon as it pauses, in case that is its end.
_PARTIAL_BEAM, _PARTIAL_ACTIVE = 11.0, 1000


@dataclass(frozen=True)
class LiveResult:
    """An utterance's words: so far, or for good if it `is_final`. Times are seconds from the audio's start.

    It lies from `start` to `end`, and `reached` is how much audio it took to give this result. Only a final
    one has `timed` words, and `phrases` if the system has a list of them.
    """

    words: list[str]
    is_final: bool
    start: float
    end: float
    reached: float
    timed: list[Timed] = field(default_factory=list)
    phrases: list[Timed] | None = None


class Listener:
    """Takes one speaker's audio in pieces of any size, and gives each utterance's words when it ends.

    An utterance ends after `pause` seconds of silence. With `adapt`, what is recognised teaches `method`,
    starting from `profile`. `partials` adds results while an utterance goes on. Unless `is_live`, no work is
    done early for the sake of speed; the results are the same.
    """

    def __init__(
        self,
        system: SystemSource,
        profile: Profile | None = None,
        *,
        rate: int | None = None,
        channels: int = 1,
        pause: float = PAUSE,
        adapt: bool = True,
        method: str = "default",
        partials: bool = False,
        is_live: bool = True,
    ) -> None:
        self._system = system = as_system(system)
        self._options = system.acoustics.front_end.frames
        self._rate, self._channels = self._options.rate if rate is None else rate, channels
        require(1000 <= self._rate <= 768000 and channels > 0, "the audio's rate or channels are impossible")
        require(0.05 <= pause <= 10, "the pause must be from 0.05 to 10 seconds")
        _ = system.search_graph, method == "default" or system.chain(method)
        self._recogniser = recogniser_for(system)
        self._voice = Voice(self._recogniser, profile, method)
        self._blocks, self._endpointer = (
            Blocks(self._rate, self._options.rate, channels),
            Endpointer(self._options, pause),
        )
        self._adapts, self._has_partials, self._is_live = adapt, partials, is_live
        self._odd_bytes, self._is_finished = b"", False
        self._decoded: tuple[Stretch, Passage, Hypothesis | None] | None = None
        self._running: RunningSearch | None = None
        self._searched, self._shown = 0, list[str]()
        if is_live:
            self._warm_up()

    @property
    def profile(self) -> Profile | None:
        """The voice as it is known now; None until there has been enough speech."""
        return self._voice.profile

    def feed(self, samples: Array | bytes) -> list[LiveResult]:
        """The results that more audio brings.

        It is 16-bit little-endian bytes, or an array (time, or time x channels) of int16 or of floats.
        """
        require(not self._is_finished, "this listener has finished; make another, with its profile")
        blocks = self._blocks.feed(self._as_frames(samples))
        return [result for block in blocks for result in self._results(self._endpointer.step(block))]

    def finish(self) -> list[LiveResult]:
        """The audio has ended: give the last results, and learn from all that is not yet in the profile."""
        if self._is_finished:
            return []
        self._is_finished, blocks = True, self._blocks.feed(self._as_frames(b""), is_last=True)
        results = [result for block in blocks for result in self._results(self._endpointer.step(block))]
        results += self._results(self._endpointer.finish())
        self._voice.learn(at_once=True)
        return results

    def _as_frames(self, samples: Array | bytes) -> Array:
        if isinstance(samples, bytes | bytearray | memoryview):
            data = self._odd_bytes + bytes(samples)
            count = len(data) // (2 * self._channels) * self._channels
            samples, self._odd_bytes = (
                np.frombuffer(data, "<i2", count).reshape(-1, self._channels),
                data[2 * count :],
            )
        samples = np.asarray(samples)
        frames = samples[:, None] if samples.ndim == 1 else samples
        require(
            frames.shape[1:] == (self._channels,), f"the audio must be time x {self._channels} channel(s)"
        )
        if samples.dtype == np.int16:
            return frames.astype(np.float32)
        is_scaled = samples.dtype.kind == "f" and (np.abs(frames) < 8).all()
        require(is_scaled, "the samples must be bytes, int16, or floats within plus and minus one")
        return frames.astype(np.float32) * np.float32(FULL_SCALE)

    def _results(self, status: Status) -> list[LiveResult]:
        self._voice.learn()  # A block after the utterance that teaches it, so as not to hold that up.
        if status.ended:
            return self._final(status.ended)
        likely = status.likely
        if self._is_live and likely and self._seconds(likely.end - likely.start) > _SLOW_SECONDS:
            self._decode(likely)
        return self._partial(status.spoken) if status.spoken and self._has_partials else []

    def _seconds(self, frames: int) -> float:
        return frames * self._system.acoustics.front_end.frame_seconds

    def _passage(self, samples: F32, start: float = 0.0) -> Passage:
        audio, options = Audio(samples[:, None], self._options.rate), replace(self._options, channel=-1)
        return replace(whole_passage(Utterance("speech", "", "-"), audio, options, start), rate=self._rate)

    def _passage_of(self, stretch: Stretch) -> Passage:
        return self._passage(self._endpointer.samples(stretch), self._seconds(stretch.start))

    def _speech(self, passage: Passage) -> ConditionedSpeech:
        prior = self.profile.prior(self._system) if self.profile else None
        return ConditionedSpeech(self._system, [passage], Tally(), prior)

    def _recognise(self, passage: Passage) -> Hypothesis | None:
        """As `transcribe` would, with the present profile."""
        speech, refining = self._speech(passage), refining_steps(self._system, self.profile)
        hypotheses = self._recogniser.listen(
            speech, self._voice.adapted, Tally(), lattice=True, refining=refining
        )
        return hypotheses.get(passage.key)

    def _timed(self, passage: Passage, hypothesis: Hypothesis) -> list[Timed]:
        return Transcriber(self._recogniser, True, False).timed_words(passage, hypothesis)

    def _warm_up(self) -> None:
        """Recognise some hiss, so that the first utterance does not wait for kernels and graph to load."""
        passage = self._passage(
            np.random.default_rng(0).normal(0, 100, self._options.rate // 2).astype(np.float32)
        )
        if hypothesis := self._recognise(passage):
            self._timed(passage, hypothesis)

    def _decode(self, stretch: Stretch) -> tuple[Passage, Hypothesis | None]:
        if self._decoded is None or self._decoded[0] != stretch:
            passage = self._passage_of(stretch)
            passage = trimmed(passage) if self._system.settings.enrolment.condition_audio else passage
            is_speech = has_speech(passage.activity, passage.spectra, self._options, SWING_TO_DECODE)
            self._decoded = stretch, passage, self._recognise(passage) if is_speech else None
        return self._decoded[1:]

    def _final(self, stretch: Stretch) -> list[LiveResult]:
        """An utterance without words has no result, unless that takes back a partial one."""
        (passage, hypothesis), was_shown = self._decode(stretch), bool(self._shown)
        self._running, self._searched, self._shown, self._decoded = None, 0, [], None
        words, timed, listed = list[str](), list[Timed](), phrases_of(self._system)
        if hypothesis:
            words = self._system.lang.words.spell(hypothesis.path.words.tolist())
            timed = self._timed(passage, hypothesis)
            if self._adapts:
                self._voice.note(passage, hypothesis)
        start, end = map(self._seconds, stretch)
        phrases = listed.timed(timed) if listed else None
        return [LiveResult(words, True, start, end, self._endpointer.seconds, timed, phrases)] * bool(
            words or was_shown
        )

    def _partial(self, stretch: Stretch) -> list[LiveResult]:
        """From a narrow search, on features that are normalised by what there is so far."""
        system, adapted = self._system, self._voice.adapted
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
        (features,) = self._speech(self._passage_of(stretch)).features(adapted.warp).values()
        first, self._searched = self._searched, settled - (settled - self._searched) % BLOCK
        new = adapted.features(features[first : self._searched])
        self._running.advance(self._recogniser.for_graph(adapted.scorer, new), new)
        shown, self._shown = self._shown, system.lang.words.spell(self._running.words())
        start, end = map(self._seconds, stretch)
        return [LiveResult(self._shown, False, start, end, self._endpointer.seconds)] * (self._shown != shown)
