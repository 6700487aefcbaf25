"""Recordings whose transcripts have times: TextGrids, subtitles and `segments` files, as speakers' turns."""

import itertools
import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from spkadapt.io.data.datadir import Utterance
from spkadapt.io.data.labels import Lines, without_silence
from spkadapt.io.data.subtitle_files import read_cues
from spkadapt.io.data.textgrids import read_tiers, spoken_tiers
from spkadapt.io.data.transcript_files import files_beside, read_words, transcript_among
from spkadapt.io.files.streams import Location

log = logging.getLogger("spkadapt")
_SLACK_SECONDS = 1.0  # By which a cue may miss its speech. Cues that are closer make one turn.
_LEAST_SLACK_SECONDS = 0.3  # Beside another speaker's cue.


@dataclass(frozen=True)
class Transcribed:
    """A whole `recording` and, if its transcript has times, its `turns` in order of time.

    A turn's speaker has the name that the transcript gives, spaces and all, or else is the recording's.
    `speakers` lists them in the transcript's order.
    """

    recording: Utterance
    turns: list[Utterance] = field(default_factory=list)
    speakers: list[str] = field(default_factory=list)

    @property
    def utterances(self) -> list[Utterance]:
        """The turns, or else the recording."""
        return self.turns or [self.recording]


class _Said(NamedTuple):
    start: float
    end: float
    speaker: str
    words: list[str]


def with_turns(recording: Utterance, lines: Lines, name: Location) -> Transcribed | None:
    """A recording with the turns of a TextGrid's or subtitles' numbered lines; None for other transcripts."""
    if (tiers := read_tiers(lines, name)) is not None:
        chosen = spoken_tiers(tiers, name, by_speaker=True)
        if others := [tier.title for tier in tiers if tier not in chosen]:
            titles = (", ".join(map(repr, some)) for some in ([tier.title for tier in chosen], others))
            log.info("%s: the words are taken from the tier(s) %s, and not from %s", name, *titles)
        labels = [(one, tier.speaker) for tier in chosen for one in tier.intervals]
        said = [_Said(one.start, one.end, who, without_silence(one.text.split())) for one, who in labels]
        # A tier of single words has an earlier alignment, whose boundaries are to be found again.
        is_rough = any(
            len(a.words) == len(b.words) == 1 and a.end == b.start for a, b in itertools.pairwise(said)
        )
        is_rough &= 10 * sum(len(one.words) > 1 for one in said) < len(said)
    elif (cues := read_cues(lines, name)) is not None:
        said, is_rough = [_Said(cue.start, cue.end, cue.speaker, cue.text.split()) for cue in cues], True
    else:
        return None
    said = [one._replace(speaker=one.speaker or recording.speaker) for one in said if one.words]
    speakers = list(dict.fromkeys(one.speaker for one in said))
    said.sort(key=lambda one: one.start)
    words = [word for one in said for word in one.words]
    turns = [
        Utterance(f"{recording.key}-{number:04}", speaker, recording.audio, spoken, max(start, 0.0), end)
        for number, (start, end, speaker, spoken) in enumerate(_with_slack(said) if is_rough else said, 1)
    ]
    return Transcribed(replace(recording, words=words), turns, speakers)


def _with_slack(said: Sequence[_Said]) -> list[_Said]:
    """Runs of a speaker's rough intervals as single turns, each with some of the time around it."""
    runs, latest = list[_Said](), dict[str, int]()
    for one in said:
        place = latest.get(one.speaker)
        if place is not None and one.start - runs[place].end < _SLACK_SECONDS:
            runs[place].words.extend(one.words)
            runs[place] = runs[place]._replace(end=max(one.end, runs[place].end))
        else:
            latest[one.speaker] = len(runs)
            runs.append(one._replace(words=list(one.words)))
    ends = itertools.accumulate((run.end for run in runs), max)
    gaps = [math.inf, *(run.start - end for run, end in zip(runs[1:], ends)), math.inf]
    slacks = [min(max(gap / 2, _LEAST_SLACK_SECONDS), _SLACK_SECONDS) for gap in gaps]
    return [
        run._replace(start=run.start - before, end=run.end + after)
        for run, (before, after) in zip(runs, itertools.pairwise(slacks))
    ]


def with_turns_beside(recordings: Sequence[Utterance]) -> list[Transcribed]:
    """Audio files with the transcripts beside them: typed text first, then a TextGrid, then subtitles."""
    beside = files_beside({one.key: Path(one.audio) for one in recordings})

    def transcribed(recording: Utterance) -> Transcribed:
        audio = Path(recording.audio)
        if not (chosen := transcript_among(audio, beside.get(recording.key, []))):
            return Transcribed(recording)
        return with_turns(recording, *chosen) or Transcribed(
            replace(recording, words=read_words(audio, *chosen))
        )

    return list(map(transcribed, recordings))


def by_recording(segments: Iterable[Utterance], recordings: Mapping[str, str]) -> list[Transcribed]:
    """A data directory's segments as turns. `recordings` has the name of each one's recording, by key."""
    groups: dict[str, list[Utterance]] = {}
    for segment in sorted(segments, key=lambda segment: segment.start):
        name = recordings[segment.key]
        # Without utt2spk, every segment passes for a speaker of its own.
        groups.setdefault(name, []).append(
            replace(segment, speaker=name) if segment.speaker == segment.key else segment
        )
    return [
        Transcribed(Utterance(name, name, turns[0].audio), turns, sorted({turn.speaker for turn in turns}))
        for name, turns in sorted(groups.items())
    ]
