"""Training an aligner: a flat start, monophones, triphones and LDA+MLLT, at sizes that suit the corpus."""

import contextlib
import logging
import statistics
import tempfile
import zlib
from dataclasses import dataclass, replace
from pathlib import Path

from spkadapt.core.errors import UtteranceError, require
from spkadapt.core.tally import Tally
from spkadapt.frontend.options import FrameOptions
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.frontend.sources.choice import with_pitch
from spkadapt.frontend.sources.mel import MelSource
from spkadapt.graph.lexicon import Pronunciation
from spkadapt.io.audio.recording import stream_audio
from spkadapt.io.data.datadir import DataDir, Utterance
from spkadapt.system.directory.settings import EnrolOptions, Settings
from spkadapt.system.directory.system import System
from spkadapt.system.training.vocabulary import in_words_of, lang_of_letters, lang_of_lexicon
from spkadapt.train.cutting import cut_at_pauses
from spkadapt.train.em import Acoustics, Schedule, grow, realign, require_aligned
from spkadapt.train.flat_start import flat_start
from spkadapt.train.projection import ProjectionOptions, train_lda_mllt
from spkadapt.train.speaker import Speaker
from spkadapt.train.triphone import TreeOptions, train_triphones
from spkadapt.train.workers import Workers, task

log = logging.getLogger("spkadapt")
_HIGHEST_RATE, _RATE_SAMPLE = 16000, 50
_LONG_SECONDS = 40.0
_START_SECONDS = 1200.0  # The flat start gains nothing from more.
_LEAST_SECONDS, _LITTLE_SECONDS = 10.0, 120.0
_PROJECTION = ProjectionOptions(left_context=3, right_context=3)


@dataclass(frozen=True)
class Sizes:
    """The Gaussians of the monophones, and the tied states and Gaussians of the triphones."""

    monophone_gaussians: int
    leaves: int
    gaussians: int

    @staticmethod
    def of(seconds: float) -> "Sizes":
        """For so much speech. Ten minutes get about 500 states, and ten hours 3700."""
        minutes = seconds / 60
        sizes = 150 + 100 * minutes**0.5, 150 * minutes**0.5, 300 * minutes**0.75
        return Sizes(*(min(round(size), most) for size, most in zip(sizes, (1000, 5000, 100_000))))


def train_aligner(
    data: DataDir,
    out: Path,
    lexicon: list[Pronunciation] | None,
    language: str,
    uses_pitch: bool,
    threads: int,
    tally: Tally,
) -> System:
    """Write a system that aligns and enrols. Without a `lexicon`, letters are the phones."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "lang")
        lang = (
            lang_of_lexicon(lexicon, language, folder) if lexicon else lang_of_letters(data, language, folder)
        )
        lang, data = in_words_of(lang, data)
        # Without snipping, a frame is centred on the 10 ms that it stands for.
        cepstra = MelSource(FrameOptions(_sample_rate(data), snip_edges=False))
        front_end = FrontEnd(with_pitch(cepstra) if uses_pitch else cepstra)
        workers, acoustics = _train(Workers(data, lang, threads), front_end)
        workers.report(tally)
        return System.create(
            out, acoustics, lang, settings=Settings(enrolment=EnrolOptions(check_text=False))
        )


def _sample_rate(data: DataDir) -> int:
    """That of most recordings, up to the highest that speech needs."""
    recordings, rates = sorted({utterance.audio for utterance in data.utterances}), []
    for recording in recordings[:: -(-len(recordings) // _RATE_SAMPLE)]:
        with contextlib.suppress(UtteranceError):  # Training names it.
            rates.append(next(stream_audio(recording)).rate)
    return min(statistics.median_low(rates or [_HIGHEST_RATE]), _HIGHEST_RATE)


def _train(workers: Workers, front_end: FrontEnd) -> tuple[Workers, Acoustics]:
    """The last model, and the workers of the utterances as they were cut."""
    seconds = workers.by_speaker(_seconds, front_end)
    require_aligned(workers, len(seconds))
    total, rate = sum(seconds.values()), front_end.source.frames.rate
    require(
        total >= _LEAST_SECONDS,
        f"the corpus has only {total:.1f} s of transcribed speech; minutes are needed",
    )
    speakers, sizes = len(workers.data.by_speaker()), Sizes.of(total)
    log.info("training on %.1f minutes from %d speaker(s), at %d Hz", total / 60, speakers, rate)
    if total < _LITTLE_SECONDS:
        log.warning("that is little speech: expect rough boundaries, and none of use in other recordings")
    acoustics = flat_start(_on(workers, _first_utterances(workers.data, seconds)), front_end)
    if long := [u for u in workers.data.utterances if seconds.get(u.key, 0) > _LONG_SECONDS]:
        log.info("cutting %d long recording(s) at pauses", len(long))
        short = [u for u in workers.data.utterances if seconds.get(u.key, 0) <= _LONG_SECONDS]
        workers = _on(workers, short + cut_at_pauses(_on(workers, long), acoustics))
    log.info("training monophones")
    realign(workers, acoustics)
    acoustics = grow(workers, acoustics, Schedule(sizes.monophone_gaussians, 8, 3))
    log.info("training triphones")
    tying = TreeOptions(sizes.leaves, 50)
    acoustics = train_triphones(workers, acoustics, tying, Schedule(sizes.gaussians, 10, 4))
    log.info("training triphones with LDA and MLLT")
    return workers, train_lda_mllt(workers, acoustics, _PROJECTION, tying, Schedule(sizes.gaussians, 12, 4))


def _on(workers: Workers, utterances: list[Utterance]) -> Workers:
    """Workers for other utterances. If they are the same, so are the workers, which keep their features."""
    if utterances == workers.data.utterances:
        return workers
    return Workers(replace(workers.data, utterances=utterances), workers.lang, workers.threads)


def _first_utterances(data: DataDir, seconds: dict[str, float]) -> list[Utterance]:
    """A sample for the flat start, with long recordings only if there are too few others."""
    chosen, total = set(), 0.0
    for key in sorted(seconds, key=lambda key: (max(seconds[key], _LONG_SECONDS), zlib.crc32(key.encode()))):
        if total < _START_SECONDS:
            chosen.add(key)
            total += seconds[key]
    return [utterance for utterance in data.utterances if utterance.key in chosen]


@task
def _seconds(speakers: list[Speaker], front_end: FrontEnd) -> dict[str, float]:
    """The length of each utterance that is readable and has a transcript."""
    seconds = {}
    for speaker in speakers:
        speaker.features(front_end)
        speaker.state.skipped = dict(speaker.unreadable.skipped)
        for key in speaker.transcripts():
            seconds[key] = (speaker.spans[key].stop - speaker.spans[key].start) * front_end.frame_seconds
    return seconds
