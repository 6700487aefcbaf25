"""Speaker adaptation, speech recognition and forced alignment of all the speakers of a data directory."""

import functools
import itertools
import logging
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from numbers import Integral
from typing import Any, TypeVar

from spkadapt.adapt.chain import Step
from spkadapt.core.errors import require
from spkadapt.core.parallel import map_ordered
from spkadapt.core.tally import Tally
from spkadapt.frontend.speech import Speech
from spkadapt.io.data.datadir import DataDir, Utterance
from spkadapt.io.files.folders import name_some
from spkadapt.io.files.streams import is_command, split_offset
from spkadapt.io.fst.lattice import Lattice
from spkadapt.methods import registry
from spkadapt.system.align.alignments import Alignment
from spkadapt.system.align.corpus import CorpusAligner
from spkadapt.system.align.stress import check_phones
from spkadapt.system.directory.settings import SELF_ADAPTATION
from spkadapt.system.directory.system import System
from spkadapt.system.enrol.enrolment import Enrolment
from spkadapt.system.enrol.profiles import Profile
from spkadapt.system.enrol.transcripts import usable_transcripts
from spkadapt.system.inputs import DataSource, Name, ProfileSource, names_in, read_inputs, with_earlier
from spkadapt.system.prepare.channels import Channels, Conversation
from spkadapt.system.prepare.prepared_speech import warn_of_narrow_band
from spkadapt.system.recognise.guessed_words import with_guessed_words
from spkadapt.system.recognise.language import SystemSource, as_system, recogniser_for
from spkadapt.system.recognise.recogniser import Recogniser
from spkadapt.system.texts import Corpus, read_corpus
from spkadapt.system.transcribe.offline import SpeakerDecoding
from spkadapt.system.transcribe.transcript import Transcript, in_turns

log = logging.getLogger("spkadapt")
Result = TypeVar("Result")
_SPEAKERS_A_THREAD = 4


def _over_speakers(
    data: DataDir, threads: int, work: Callable[[str, list[Utterance], int], Result]
) -> Iterator[Result]:
    """Threads go to speakers if there are enough, otherwise to each speaker's utterances."""
    speakers = data.by_speaker()
    outer, inner = (threads, 1) if len(speakers) >= threads else (1, threads)
    return map_ordered(lambda name: work(name, speakers[name], inner), speakers, outer)


def _counting(groups: Iterable[Iterable[Result]], tally: Tally) -> Iterator[Result]:
    for result in itertools.chain.from_iterable(groups):
        tally.succeed()
        yield result


def _check(
    system: System, data: DataDir, profiles: Mapping[str, Profile] | None, method: str, threads: int
) -> None:
    require(isinstance(threads, Integral), f"threads is a whole number, not {threads!r}")
    system.acoustics.front_end.source.check(data)
    for profile in {(p.method, p.system): p for p in (profiles or {}).values()}.values():
        profile.check(system)
    if method != "default":
        system.chain(method)


def _check_present(data: DataDir) -> None:
    """With no tally to say what was skipped, a call that can give nothing is a mistake."""
    files = [u.audio for u in data.utterances if not (u.signal or u.features or is_command(u.audio))]
    is_absent = all(file != "-" and not os.path.exists(split_offset(file)[0]) for file in files)
    require(
        not (is_absent and 0 < len(files) == len(data.utterances)),
        f"there is no such file: {name_some(files)}",
    )


def _profile_of(speaker: str, profiles: Mapping[str, Profile] | None) -> Profile | None:
    if profiles and speaker not in profiles:
        log.warning("there is no profile of speaker %s, who is decoded without one", speaker)
    return (profiles or {}).get(speaker)


def enrol(
    system: SystemSource,
    data: DataSource,
    method: str = "default",
    *,
    text: Name | Sequence[Name] = (),
    speaker: str | None = None,
    rate: int | None = None,
    channel: int | None = None,
    track: int | None = None,
    supervised: bool = True,
    max_seconds: float = math.inf,
    first_pass: Mapping[str, Lattice] | None = None,
    add_to: ProfileSource = None,
    threads: int = 1,
    tally: Tally | None = None,
) -> dict[str, Profile]:
    """Speaker adaptation: estimate a profile for each speaker.

    Args:
        system: A `System`, or its directory or name.
        data: A `DataDir`, a data directory, audio files or folders of them, or audio in memory.
        method: Adaptation methods joined by `+`, or `default` for the system's choice by amount of speech.
        text: The words, or a file of them, for each recording. An utterance without words is decoded first.
        speaker: The speaker of plain audio; of a data directory or sub-folders, the only one to use.
        rate: The sample rate of audio in memory that does not give its own.
        channel: The only channel to use, counted from 0. By default, each with speech of its own is used.
        track: The sound track to use, counted from 0. By default it is the main one.
        supervised: If false, transcripts are ignored, and adaptation is unsupervised.
        max_seconds: The most speech of each speaker to learn from.
        first_pass: The unadapted system's lattices by key, if the speech has been decoded before.
        add_to: Earlier profiles, or a file of them. A speaker's speech joins what theirs has learnt.
        threads: The number of threads to work on.
        tally: A `Tally` that counts the utterances used and skipped.

    Returns:
        Each speaker's `Profile`, by name. A speaker who has no usable speech is left out.

    Example:
        >>> profiles = spkadapt.enrol("system", "data/audio/test0001/test0001-001.wav", speaker="ann")
        >>> list(profiles)
        ['ann']
    """
    system = as_system(system)
    channels = Channels(system, channel, track)
    texts = names_in(text)
    inputs = with_earlier(read_inputs(data, speaker, None, texts, rate, track), add_to, speaker)
    data, known = inputs.transcribed(texts, supervised), inputs.profiles or {}
    _check(system, data, {name: known[name] for name in data.by_speaker() if name in known}, method, threads)
    if supervised:
        system, data = usable_transcripts(system, data)
    counted, recogniser = tally or Tally(), recogniser_for(system, system.settings.enrolment.check_text)

    def work(speaker: str, utterances: list[Utterance], inner: int) -> dict[str, Profile | None]:
        conversations: list[Conversation] = []
        profiles = {speaker: fit(speaker, channels.monologues(utterances, conversations, counted), inner)}
        sides = DataDir([side for one in conversations for side in one.sides.values()]).by_speaker()
        if sides:
            log.warning("enrolling each channel as a speaker: %s; --channel takes only one", " ".join(sides))
        return profiles | {name: fit(name, spoken, inner) for name, spoken in sides.items()}

    def fit(speaker: str, utterances: Iterable[Utterance], inner: int) -> Profile | None:
        earlier = known.get(speaker)
        prior = earlier.prior(system) if earlier else None
        speech = recogniser.preparation.to_enrol(utterances, supervised, counted, prior)
        warn_of_narrow_band(speech.narrow_bands())
        enrolment = Enrolment(recogniser, speech, counted, method, earlier)
        enrolled = enrolment.run(supervised, max_seconds, inner, first_pass)
        if enrolled is None:
            for key in enrolment.wordless:
                counted.skip(speech.utterances[key].key, "no speech was recognised in it")
            return None
        estimates = enrolled.fit.estimates
        counted.succeed(len({speech.utterances[key].key for key in enrolled.keys} - counted.skipped.keys()))
        counted.add_gain(
            sum(estimate.gain for estimate in estimates),
            max((estimate.frames for estimate in estimates), default=0),
        )
        for name, estimate in zip(enrolled.profile.method.split("+"), estimates):
            if estimate.note:
                log.warning("%s, %s: %s", speaker, name, estimate.note)
        log.debug("%s: %s on %.1f s of speech", speaker, enrolled.profile.method, enrolled.profile.seconds)
        return enrolment.to_keep(enrolled, supervised)

    fitted = _over_speakers(data, threads, work)
    return {speaker: profile for profiles in fitted for speaker, profile in profiles.items() if profile}


def transcribe(
    system: SystemSource,
    data: DataSource,
    profiles: ProfileSource = None,
    *,
    speaker: str | None = None,
    rate: int | None = None,
    channel: int | None = None,
    track: int | None = None,
    self_adaptation: str | None = None,
    method: str = "default",
    times: bool = False,
    lattices: bool = True,
    threads: int = 1,
    tally: Tally | None = None,
) -> Iterator[Transcript]:
    """Speech recognition: find the words of each utterance.

    Args:
        system: A `System`, or its directory or name.
        data: A `DataDir`, a data directory, audio files or folders of them, or audio in memory.
        profiles: What `enrol` returned, or a file of profiles.
        speaker: The speaker of plain audio; of a data directory or sub-folders, the only one to use.
        rate: The sample rate of audio in memory that does not give its own.
        channel: The only channel to use, counted from 0. By default, each with speech of its own is used.
        track: The sound track to use, counted from 0. By default it is the main one.
        self_adaptation: How to adapt to a speaker without a profile: `none`, `unsupervised` (two-pass) or
            `incremental`. By default the system's settings choose.
        method: The methods of that adaptation, as for `enrol`.
        times: Whether to give the words' times and confidences, and lattices.
        lattices: If false, `times` keeps no lattices, which saves memory on long recordings.
        threads: The number of threads to work on.
        tally: A `Tally` that counts the utterances done and skipped.

    Returns:
        An iterator with a `Transcript` for each usable utterance, speaker by speaker. It decodes as it goes.

    Example:
        >>> profiles = spkadapt.enrol("system", "data/test_enrol1")
        >>> test = spkadapt.read_data_dir("data/test").of_speakers(["test0001"])
        >>> words = {result.key: result.words for result in spkadapt.transcribe("system", test, profiles)}
        >>> spkadapt.count_errors(test.transcripts(), words).wer < 30
        True
    """
    system = as_system(system)
    channels = Channels(system, channel, track)
    inputs = read_inputs(data, speaker, profiles, (), rate, track)
    data, known = inputs.data, inputs.profiles
    counted, recogniser = tally or Tally(), recogniser_for(system)
    mode = self_adaptation or system.settings.self_adaptation
    require(mode in SELF_ADAPTATION, f"self-adaptation must be one of {', '.join(SELF_ADAPTATION)}")
    _check(system, data, known, method if mode != "none" else "default", threads)
    registry.entries_of(method if method != "default" else "si")
    if tally is None:
        _check_present(data)
    _ = system.search_graph  # Or each thread would read it.

    def work(speaker: str, utterances: list[Utterance], inner: int) -> Iterator[Transcript]:
        conversations: list[Conversation] = []
        places = {utterance.key: place for place, utterance in enumerate(utterances)}

        def conversations_before(place: int) -> Iterator[Transcript]:
            while conversations and places[conversations[0].utterance.key] < place:
                if sides := both_sides(conversations.pop(0), inner):
                    yield in_turns(sides, times)

        monologues = channels.monologues(utterances, conversations, counted)
        if first := next(monologues, None):
            decoding = SpeakerDecoding(recogniser, _profile_of(speaker, known), mode, method, counted)
            for transcript in decoding.run(itertools.chain([first], monologues), times, lattices, inner):
                yield from conversations_before(places[transcript.key])
                yield transcript
        yield from conversations_before(len(utterances))

    def both_sides(conversation: Conversation, inner: int) -> dict[int, Transcript]:
        sides = {}
        for index, side in conversation.sides.items():
            decoding = SpeakerDecoding(recogniser, _profile_of(side.speaker, known), mode, method, counted)
            for transcript in decoding.run([side], True, times and lattices, inner):
                sides[index] = transcript
        return {} if conversation.utterance.key in counted.skipped else sides

    # Speakers wait for each other, and hold their results meanwhile; utterances share threads more evenly.
    speakers = data.by_speaker()
    is_apart = mode == "none" or speakers.keys() <= (known or {}).keys()
    results: Iterator[Iterable[Transcript]] = (work(*speaker, threads) for speaker in speakers.items())
    if threads > 1 and len(speakers) >= threads * (_SPEAKERS_A_THREAD if is_apart else 1):
        results = map_ordered(lambda speaker: list(work(*speaker, 1)), speakers.items(), threads)
    return _counting(results, counted)


def align(
    system: SystemSource,
    data: DataSource,
    text: Name | None = None,
    profiles: ProfileSource = None,
    *,
    speaker: str | None = None,
    rate: int | None = None,
    channel: int | None = None,
    track: int | None = None,
    method: str = "default",
    stress: bool = False,
    join_segments: bool = False,
    threads: int = 1,
    tally: Tally | None = None,
) -> Iterator[Alignment]:
    """Forced alignment: find the times of a text's words and phones, in a recording of any length.

    Args:
        system: A `System`, or its directory or name.
        data: A `DataDir`, a data directory, audio files or folders of them, or audio in memory.
        text: The words of a single recording, or a file of them. Otherwise `data` has the transcripts.
            The times and speakers of a TextGrid or of subtitles are used.
        profiles: What `enrol` returned, or a file of profiles.
        speaker: The speaker of plain audio; of a data directory or sub-folders, the only one to use.
        rate: The sample rate of audio in memory that does not give its own.
        channel: The only channel to use, counted from 0. By default, those with speech are mixed, or
            shared out among the speakers that the text names.
        track: The sound track to use, counted from 0. By default it is the main one.
        method: The methods that adapt to a speaker without a profile, on the speech that is being aligned.
        stress: Whether to give vowels CMUdict's stress digits.
        join_segments: Whether a data directory's segments give one alignment of each recording.
        threads: The number of threads to work on.
        tally: A `Tally` that counts the utterances done and skipped.

    Returns:
        An iterator with an `Alignment` for each usable utterance, speaker by speaker.

    Example:
        >>> utterance = spkadapt.read_data_dir("data/test").utterances[0]
        >>> (alignment,) = spkadapt.align("system", utterance.audio, " ".join(utterance.words))
        >>> [word.text for word in alignment.words] == utterance.words
        True
    """
    system = as_system(system)
    channels = Channels(system, channel, track)
    corpus = read_corpus(data, text, profiles, speaker, rate, track, join_segments)
    return align_corpus(system, corpus, channels, method, stress, threads, tally)


def align_corpus(
    system: System,
    corpus: Corpus,
    channels: Channels,
    method: str,
    stress: bool,
    threads: int,
    tally: Tally | None,
) -> Iterator[Alignment]:
    """`align`, for inputs that have been read."""
    _check(system, corpus.data, corpus.profiles, method, threads)
    if stress:
        check_phones(system.lang)
    if tally is None:
        _check_present(DataDir([text.recording for text in corpus.texts]))
    system = with_guessed_words(system, (utterance.words for utterance in corpus.data.utterances))
    profile_of = functools.cache(lambda speaker: _profile_of(speaker, corpus.profiles))
    return CorpusAligner(system, channels, profile_of, method, stress, tally or Tally()).run(
        corpus.texts, threads
    )


def estimate_noise(
    system: System, step: Step, data: DataDir, supervised: bool, tally: Tally, threads: int = 1
) -> Iterator[tuple[str, Any]]:
    """Each utterance's parameters of a noise method, for the unadapted model and Kaldi's features."""
    recogniser, method = Recogniser(system), step.method.noise_only()

    def work(_speaker: str, spoken: list[Utterance], _threads: int) -> list[tuple[str, Any]]:
        speech = Speech(system.acoustics.front_end, spoken, tally)
        utterances = recogniser.evidence(speech, speech.features(), system.unadapted, supervised)
        tally.succeed(len(utterances))
        estimates = method.estimate_each(system.unadapted, utterances, step.basis)
        return [(utterance.key, estimate) for utterance, estimate in zip(utterances, estimates)]

    return itertools.chain.from_iterable(_over_speakers(data, threads, work))
