"""The recordings that `align` is given, with their texts, turns and profiles."""

import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from spkadapt.core.errors import require
from spkadapt.io.data.audio_files import names_text_file
from spkadapt.io.data.datadir import DataDir, Utterance, find_file, find_speaker, key_for, read_segments
from spkadapt.io.data.labels import timed_words
from spkadapt.io.data.transcript_files import read_text_lines, without_name
from spkadapt.io.data.turns import Transcribed, by_recording, with_turns, with_turns_beside
from spkadapt.io.files.streams import file_name
from spkadapt.io.files.text import normalise
from spkadapt.system.enrol.profiles import Profile
from spkadapt.system.inputs import (
    DataSource,
    Inputs,
    Name,
    ProfileSource,
    names_in,
    read_inputs,
    with_profiles,
)
from spkadapt.text.typed_text import LINE_END


@dataclass(frozen=True)
class Corpus:
    """Transcribed recordings, and any profiles under their speakers' names."""

    texts: list[Transcribed]
    profiles: Mapping[str, Profile] | None

    @property
    def data(self) -> DataDir:
        """All that is to be aligned: turns, and the recordings that have none."""
        return DataDir([utterance for text in self.texts for utterance in text.utterances])

    def mirrored(self, folder: str) -> dict[str, str]:
        """By key, the path of each recording within `folder`, or else within the one that they share.

        It has no suffix, unless that tells two apart. What is not a file of its own is named by its key.
        """
        recordings = [text.recording for text in self.texts]
        files = {one.key: Path(one.audio) for one in recordings if os.path.isfile(one.audio)}
        shared = Path(os.path.commonpath([file.parent for file in files.values()] or [Path("/")]))
        root = inside if shared.is_relative_to(inside := os.path.abspath(folder)) else shared
        paths = {key: file.relative_to(root) for key, file in files.items()}
        users, twins = Counter(paths.values()), Counter(path.with_suffix("") for path in paths.values())

        def name_of(one: Utterance) -> Path:
            path = paths.get(one.key)
            if path is None or users[path] > 1 or one.is_segment:
                return (path or Path("file")).with_name(file_name(one.key))
            return path if twins[path.with_suffix("")] > 1 else path.with_suffix("")

        names = {one.key: str(name_of(one)) for one in recordings}
        for name, count in Counter(names.values()).items():
            require(count == 1, f"two results would be named {name}; leave out --mirror")
        return names


def read_corpus(
    source: DataSource,
    text: Name | None = None,
    profiles: ProfileSource = None,
    speaker: str | None = None,
    rate: int | None = None,
    track: int | None = None,
    join_segments: bool = False,
) -> Corpus:
    """Recordings with the texts to align: `text`, those beside plain audio, or the data's own."""
    in_use = [os.fspath(profiles)] if isinstance(profiles, str | os.PathLike) else []
    inputs = read_inputs(source, speaker, None, in_use, rate, track)
    utterances = inputs.data.utterances
    if text is not None:
        texts = [_with_text(utterances, text)]
    elif inputs.kind == "plain":
        require(not utterances[0].signal, "audio in memory needs its text")
        texts = with_turns_beside(utterances)
    elif join_segments and (recordings := _recordings(source, inputs)):
        texts = by_recording(utterances, recordings)
    else:
        texts = list(map(Transcribed, utterances))
    require(
        any(utterance.words for one in texts for utterance in one.utterances),
        "there is no text to align: a data directory needs a file 'text', and NAME.wav a NAME.txt beside it",
    )
    texts = [_of_speaker(one, speaker) for one in texts] if speaker and inputs.kind == "plain" else texts
    if profiles is None:
        return Corpus(texts, None)
    spoken = replace(inputs, data=Corpus(texts, None).data)
    if any(len(one.speakers) > 1 for one in texts):  # The names are then the transcripts', not guesses.
        return Corpus(texts, with_profiles(replace(spoken, kind="directory"), profiles, speaker).profiles)
    enrolled = with_profiles(spoken, profiles, speaker)
    names = {
        u.speaker: as_enrolled.speaker
        for u, as_enrolled in zip(spoken.data.utterances, enrolled.data.utterances)
    }
    known = enrolled.profiles or {}
    return Corpus(texts, {**known, **{name: known[other] for name, other in names.items() if other in known}})


def _with_text(utterances: list[Utterance], text: Name) -> Transcribed:
    """The only utterance with the text of a file, or with the words themselves. Line ends are marked."""
    require(isinstance(text, str | os.PathLike), "the text is a string of words, or a file's name")
    count = len(utterances)
    require(
        count == 1, f"a text is that of one recording, but there are {count}; put one beside each instead"
    )
    (utterance,), given = utterances, os.fspath(text)
    if isinstance(text, os.PathLike) or given == "-" or os.path.exists(given) or names_text_file(given):
        lines, name = read_text_lines(given if given == "-" else Path(given)), given
    else:
        lines, name = list(enumerate(filter(str.strip, normalise(given).splitlines()), 1)), "the text"
    if (transcribed := with_turns(utterance, lines, name)) is None:
        typed = [word for _, line in lines for word in (*line.split(), LINE_END)]
        timed = timed_words(lines, name)
        words = without_name(typed, Path(utterance.audio)) if timed is None else timed
        transcribed = Transcribed(replace(utterance, words=words))
    require(transcribed.recording.words, f"{name} holds no words")
    return transcribed if utterance.audio else Transcribed(transcribed.recording)


def _recordings(source: DataSource, inputs: Inputs) -> dict[str, str]:
    """By key, the name of each segment's recording; nothing if the utterances are whole recordings."""
    utterances = inputs.data.utterances
    if inputs.kind == "directory":
        file = find_file(Path(names_in(source)[0]), "segments")  # type: ignore[arg-type]
        return (
            {key: entry[0] for key, entry in read_segments(file).items()}
            if file and utterances[0].audio
            else {}
        )
    if not any(utterance.is_segment for utterance in utterances):
        return {}
    stems = {utterance.audio: key_for(Path(utterance.audio).stem) for utterance in utterances}
    are_distinct = len(set(stems.values())) == len(stems)
    return {u.key: stems[u.audio] if are_distinct else key_for(u.audio) for u in utterances}


def _of_speaker(text: Transcribed, speaker: str) -> Transcribed:
    """Of several speakers' turns, those of the one who is named. Otherwise all the speech is theirs."""
    if len(text.speakers) < 2:
        return Transcribed(text.recording, [replace(t, speaker=speaker) for t in text.turns], [speaker])
    chosen = find_speaker(speaker, text.speakers)
    turns = [turn for turn in text.turns if turn.speaker == chosen]
    require(turns, f"{text.recording.key} has no speaker '{speaker}', but {', '.join(text.speakers)}")
    return Transcribed(replace(text.recording, words=None), turns, [str(chosen)])
