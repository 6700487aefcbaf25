"""Cutting long training recordings into segments, at the pauses that a flat start finds in them."""

from dataclasses import replace

import numpy as np

from spkadapt.core.arrays import F64
from spkadapt.io.data.datadir import AudioReader, Utterance
from spkadapt.train.em import Acoustics
from spkadapt.train.flat_start import find_pauses
from spkadapt.train.workers import Workers

_AIM_SECONDS, _MOST_SECONDS = 5.0, 25.0
_PAUSE_SECONDS = 0.2


def cut_at_pauses(workers: Workers, acoustics: Acoustics) -> list[Utterance]:
    """The workers' utterances, each in segments with their own words. `acoustics` is from `flat_start`."""
    pauses, reader, step = (
        workers.by_speaker(find_pauses, acoustics),
        AudioReader(),
        acoustics.front_end.frame_seconds,
    )
    segments = []
    for utterance in workers.data.utterances:
        if utterance.key not in pauses:
            segments.append(utterance)  # Later training names its fault.
            continue
        middles, lengths = step * pauses[utterance.key].T
        firsts, words = _first_words(middles, lengths), utterance.words or []
        starts = [utterance.start, *_in_recording(utterance, middles[firsts[1:]], reader)]
        for first, last, start, end in zip(firsts, [*firsts[1:], None], starts, [*starts[1:], utterance.end]):
            key = f"{utterance.key}@{start:.2f}s"
            segments.append(replace(utterance, key=key, words=words[first:last], start=start, end=end))
    return segments


def _first_words(middles: F64, lengths: F64) -> list[int]:
    """The words that start segments: those after a clear pause, or failing that after the longest."""
    firsts, start, candidates = [0], 0.0, []
    for word, (middle, length) in enumerate(zip(middles.tolist(), lengths.tolist())):
        if word and middle >= start + _AIM_SECONDS:
            candidates.append(word)
            if length >= _PAUSE_SECONDS or middle >= start + _MOST_SECONDS:
                firsts.append(max(candidates, key=lengths.__getitem__))
                start, candidates = middles[firsts[-1]], []
    return firsts


def _in_recording(utterance: Utterance, seconds: F64, reader: AudioReader) -> list[float]:
    """Times in the recording, for those in an utterance that training read without its digital silence."""
    audio = reader.read(utterance)
    dropped, places = audio.digital_silence(), seconds * audio.rate
    places += np.searchsorted(dropped - np.arange(len(dropped)), places)
    return (utterance.start + places / audio.rate).tolist()
