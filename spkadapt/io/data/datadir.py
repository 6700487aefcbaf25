"""Kaldi's data directories: wav.scp, feats.scp, segments, utt2spk and text."""

import logging
import os
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from spkadapt.core.errors import InputError, UtteranceError, require
from spkadapt.io.audio.recording import Audio, read_audio, stream_audio
from spkadapt.io.audio.signals import Signal
from spkadapt.io.files.streams import Location, is_command, locate
from spkadapt.io.files.text import normalise, parse_number, read_keyed, read_lists, read_map, write_map
from spkadapt.io.kaldi.specifiers import split_range
from spkadapt.io.kaldi.tables import read_script
from spkadapt.io.store.container import stored

log = logging.getLogger("spkadapt")
MAX_OVERSHOOT = 0.5  # Seconds that a segment may run past its recording, as in Kaldi.
SPEAKER_FACTS = ("spk2gender", "spk2age")
SegmentEntry = tuple[str, float, float | None, int | None]  # Recording, start, end (None for -1) and channel.


@stored("utterance")
@dataclass(frozen=True)
class Utterance:
    """One recording, or a segment of one, with its speaker and any transcript.

    Args:
        key: Its unique name, without spaces.
        speaker: Its speaker's name.
        audio: A file name, or a shell command that ends in `|`. It is empty if there are only `features`.
        words: Its transcript, or None if that is unknown.
        start, end: Its times in the recording, in seconds. An `end` of None is the recording's end.
        channel: The only channel to use, counted from 0.
        clean_audio, noise_audio: The parallel signals of noisy speech, for oracle experiments.
        features: Its entry in feats.scp, if it has one.
        signal: Samples in memory that stand in for the file's. spkadapt sets this itself.

    Example:
        >>> opening = spkadapt.Utterance("opening", "ann", "talk.wav", start=0.0, end=2.5)
        >>> opening.is_segment
        True
    """

    key: str
    speaker: str
    audio: str
    words: list[str] | None = None
    start: float = 0.0
    end: float | None = None
    channel: int | None = None
    clean_audio: str | None = None
    noise_audio: str | None = None
    features: str | None = field(default=None, compare=False)
    signal: Signal | None = field(default=None, repr=False)

    @property
    def is_segment(self) -> bool:
        """Whether it is only a part of its recording, in time or in channels."""
        return bool(self.start) or self.end is not None or self.channel is not None


class AudioReader:
    """Reads utterances, keeping the last recording for the segments that follow.

    Of a file with several sound tracks it reads `track`, or else the main one.
    """

    def __init__(self, track: int | None = None) -> None:
        self._track = track
        self._latest: tuple[str, Audio] | None = None

    def stream(self, utterance: Utterance) -> Iterator[Audio]:
        """What `read` gives, in blocks. Unless it is a segment, the recording is never held whole."""
        if utterance.signal:
            return utterance.signal.blocks()
        if utterance.is_segment or not utterance.audio:
            return self.read(utterance).blocks()
        return stream_audio(utterance.audio, utterance.words is None, self._track)

    def read(self, utterance: Utterance, source: str | None = None) -> Audio:
        """An utterance's audio, or the same stretch of the parallel recording `source`.

        A file that is cut off is salvaged only if there is no transcript, which would no longer fit it.
        """
        if utterance.signal and not source:
            blocks = list(utterance.signal.blocks())
            return Audio(np.concatenate([block.samples for block in blocks]), blocks[0].rate)
        source = source or utterance.audio
        if not source:
            raise UtteranceError("it has no audio, only features in feats.scp")
        if not utterance.is_segment:
            return read_audio(source, utterance.words is None, self._track)
        latest = self._latest
        if latest is None or latest[0] != source:
            latest = self._latest = source, read_audio(source, track=self._track)
        return latest[1].segment(utterance.start, utterance.end, utterance.channel, MAX_OVERSHOOT)


@dataclass(frozen=True)
class DataDir:
    """A Kaldi data directory in memory: utterances, and what is known about their speakers.

    Args:
        utterances: The utterances, in the order of their keys.
        facts: Tables such as `spk2gender`, by the file's name and then by speaker.

    Example:
        >>> data = spkadapt.DataDir([spkadapt.Utterance("ann-1", "ann", "ann-1.wav", ["good", "morning"])])
        >>> data.transcripts()
        {'ann-1': ['good', 'morning']}
    """

    utterances: list[Utterance]
    facts: dict[str, dict[str, str]] = field(default_factory=dict)

    def by_speaker(self) -> dict[str, list[Utterance]]:
        """Group the utterances by speaker.

        Returns:
            Each speaker's utterances, with the speakers sorted.

        Example:
            >>> len(spkadapt.read_data_dir("data/test_enrol5").by_speaker()["test0001"])
            5
        """
        groups: dict[str, list[Utterance]] = {}
        for utterance in self.utterances:
            groups.setdefault(utterance.speaker, []).append(utterance)
        return dict(sorted(groups.items()))

    def transcripts(self) -> dict[str, list[str]]:
        """Collect the transcripts, as `count_errors` takes them.

        Returns:
            Words by key, for the utterances that have a transcript.

        Example:
            >>> spkadapt.data_from_files(["hello.wav"], "ann", {"hello": ["hello", "there"]}).transcripts()
            {'hello': ['hello', 'there']}
        """
        return {u.key: u.words for u in self.utterances if u.words is not None}

    def of_speakers(self, speakers: Iterable[str]) -> "DataDir":
        """Select some speakers.

        Args:
            speakers: The names of the speakers to keep.

        Returns:
            A `DataDir` with only their utterances.

        Example:
            >>> list(spkadapt.read_data_dir("data/test").of_speakers(["test0002"]).by_speaker())
            ['test0002']
        """
        wanted = set(speakers)
        return DataDir([u for u in self.utterances if u.speaker in wanted], self.facts)

    def shard(self, index: int, count: int) -> "DataDir":
        """Select one of several parts, each of whole speakers, for parallel jobs.

        Args:
            index: Which part, counted from 0.
            count: The number of parts.

        Returns:
            A `DataDir` with every `count`-th speaker, starting from `index`.

        Example:
            >>> list(spkadapt.read_data_dir("data/test").shard(0, 2).by_speaker())[:2]
            ['test0001', 'test0003']
        """
        return self.of_speakers(list(self.by_speaker())[index::count])

    def without_text(self) -> "DataDir":
        """Drop the transcripts, as for unsupervised adaptation.

        Returns:
            A `DataDir` of the same utterances without their words.

        Example:
            >>> spkadapt.read_data_dir("data/test").without_text().transcripts()
            {}
        """
        return DataDir([replace(u, words=None) for u in self.utterances], self.facts)


def read_recordings(script: Location) -> dict[str, str]:
    """A wav.scp file, with its paths made absolute."""
    return {key: resolve_recording(entry, script) for key, entry in read_script(script).items()}


def resolve_recording(entry: str, script: Location) -> str:
    """An entry of the wav.scp file `script`, as a command or an absolute path."""
    quoted = entry[0] == entry[-1] == '"' and not os.path.exists(entry)
    entry = locate(entry[1:-1] if quoted else entry, script)
    return entry if is_command(entry) else _audio_file(entry)


def _audio_file(path: Location) -> str:
    """An absolute path, which must not pass for a command: making `x |/` absolute drops the slash."""
    absolute = "-" if path == "-" else os.path.abspath(path)
    require(
        not is_command(absolute), f"'{path}' is not an audio file; a command is a wav.scp line ending in |"
    )
    return absolute


def read_segments(location: Location) -> dict[str, SegmentEntry]:
    """As in Kaldi, senseless times spoil only their own utterance: that shows when its audio is cut."""
    return {
        key: parse_segment(normalise(rest).split(), f"{location}, line {number}")
        for number, key, rest in read_keyed(location)
    }


def parse_segment(fields: list[str], where: str) -> SegmentEntry:
    """The fields that follow the key."""
    require(len(fields) in (3, 4), f"{where}: expected 'utterance recording start end [channel]'")
    start, end = (parse_number(float, text, where) for text in fields[1:3])
    channel = parse_number(int, fields[3], where) if len(fields) == 4 else None
    return fields[0], start, None if end == -1 else end, channel


def find_file(directory: Path, name: str) -> Path | None:
    """A file of a data directory, plain or gzipped, if it is there."""
    return next((path for path in (directory / name, directory / f"{name}.gz") if path.exists()), None)


def read_speakers(directory: Path) -> dict[str, str] | None:
    """Each utterance's speaker, from utt2spk or else spk2utt; None without either."""
    if utt2spk := find_file(directory, "utt2spk"):
        return read_map(utt2spk)
    if spk2utt := find_file(directory, "spk2utt"):
        return {key: speaker for speaker, keys in read_lists(spk2utt).items() for key in keys}
    return None


def listing_of(directory: Path) -> Path:
    """The file that makes a folder a data directory: wav.scp, or else feats.scp."""
    if listing := find_file(directory, "wav.scp") or find_file(directory, "feats.scp"):
        return listing
    raise InputError(
        f"{directory} is not a data directory: it has no wav.scp or feats.scp; make-data-dir builds one"
    )


def _read_features(directory: Path, is_needed: bool) -> dict[str, str]:
    """The entries of any feats.scp, with their paths made absolute and their ranges kept."""
    if not (script := find_file(directory, "feats.scp")):
        return {}
    try:
        entries = {key: (entry, split_range(entry)[0]) for key, entry in read_script(script).items()}
        return {key: resolve_recording(at, script) + entry[len(at) :] for key, (entry, at) in entries.items()}
    except InputError as error:
        if is_needed:
            raise
        log.warning("%s; the directory is read without its feats.scp", error)
        return {}


def read_data_dir(directory: Location) -> DataDir:
    """Read a Kaldi data directory.

    Args:
        directory: A folder with wav.scp or feats.scp, and optionally text, segments and utt2spk. Without
            utt2spk or spk2utt, each utterance is its own speaker.

    Returns:
        A `DataDir`. No audio is read yet.

    Example:
        >>> spkadapt.read_data_dir("data/test").utterances[0].speaker
        'test0001'
    """
    directory = Path(directory)
    has_audio = listing_of(directory).name.startswith("wav.scp")
    features = _read_features(directory, is_needed=not has_audio)
    recordings = read_recordings(listing_of(directory)) if has_audio else dict.fromkeys(features, "")
    segments_file = find_file(directory, "segments") if has_audio else None
    text = find_file(directory, "text")
    segments = (
        read_segments(segments_file) if segments_file else {k: (k, 0.0, None, None) for k in recordings}
    )
    speakers, words = read_speakers(directory), read_lists(text) if text else {}
    clean, noise = (
        read_recordings(path) if (path := find_file(directory, name)) else {}
        for name in ("clean.scp", "noise.scp")
    )
    remedy = "validate-data-dir lists all such problems"
    utterances = []
    for key, (recording, start, end, channel) in sorted(segments.items()):
        require(
            recording in recordings, f"{segments_file}: recording '{recording}' is not in wav.scp; {remedy}"
        )
        require(
            speakers is None or key in speakers, f"{directory}: '{key}' has no speaker in utt2spk; {remedy}"
        )
        speaker = speakers[key] if speakers else key
        extras = clean.get(recording), noise.get(recording), features.get(key)
        utterances.append(
            Utterance(key, speaker, recordings[recording], words.get(key), start, end, channel, *extras)
        )
    require(utterances, f"{directory} holds no utterances")
    facts = {name: read_map(path) for name in SPEAKER_FACTS if (path := find_file(directory, name))}
    return DataDir(utterances, facts)


def key_for(name: str) -> str:
    """A table key made from a file's or a folder's name."""
    return re.sub(r"\s+", "_", normalise(name.encode(errors="replace").decode()))


def find_speaker(name: str, speakers: Collection[str]) -> str | None:
    """Which of the `speakers` has this name. A space stands for the underscore that keys have instead."""
    if normalise(name) in speakers:
        return normalise(name)
    return next((speaker for speaker in speakers if key_for(speaker) == key_for(name.strip())), None)


def data_from_files(
    paths: Iterable[Location], speaker: str, words: Mapping[str, list[str]] | None = None
) -> DataDir:
    """Make a `DataDir` of one speaker's audio files.

    Args:
        paths: The audio files.
        speaker: The speaker's name.
        words: The transcripts that are known, by key.

    Returns:
        A `DataDir` whose keys are the files' names without the extension. Files of the same name get what
        tells them apart.

    Example:
        >>> data = spkadapt.data_from_files(["x/a.wav", "y/a.wav"], "ann", {"x-a": ["hello"]})
        >>> [(utterance.key, utterance.words) for utterance in data.utterances]
        [('x-a', ['hello']), ('y-a', None)]
    """
    files, words = [_audio_file(path) for path in paths], words or {}
    utterances = []
    for key, file in zip(_distinct_keys(files), files):
        stem = key_for(Path(file).stem)
        require(
            key in words or stem not in words or key == stem,
            f"several audio files are named '{stem}'; give their words under keys such as '{key}'",
        )
        utterances.append(Utterance(key, speaker, file, words.get(key)))
    return DataDir(utterances)


def _distinct_keys(files: list[str]) -> list[str]:
    for file, count in Counter(files).items():
        require(count == 1, f"{file} is given twice")
    paths = [Path("stdin" if file == "-" else file) for file in files]
    twins = Counter(path.with_suffix("") for path in paths if path.name)
    keys = [key_for(path.stem) for path in paths]
    taken: set[str] = set()
    waiting = list(range(len(keys)))
    for depth in range(max((len(path.parts) for path in paths), default=0) + 1):
        counts = Counter(keys[index] for index in waiting)
        waiting = [index for index in waiting if counts[keys[index]] > 1 or keys[index] in taken]
        taken |= {key for key, count in counts.items() if count == 1}
        for index in waiting:
            path = paths[index]
            twin = path.name and twins[path.with_suffix("")] > 1
            folders = path.parts[1:-1][::-1][: depth if twin else depth + 1][::-1]
            keys[index] = key_for("-".join([*folders, path.name if twin else path.stem]))
    for key, count in Counter(keys).items():
        require(count == 1, f"two audio files would have the key '{key}'; rename one")
    return keys


def write_data_dir(directory: Path, data: DataDir) -> None:
    """Write the files of a data directory into an existing directory."""
    utterances = data.utterances
    if any(u.is_segment for u in utterances):
        names: dict[str, str] = {}
        for u in utterances:
            names.setdefault(u.audio, f"{u.key}-recording")
        segments = {}
        for u in utterances:
            channel = [] if u.channel is None else [u.channel]
            segments[u.key] = [names[u.audio], u.start, -1 if u.end is None else u.end, *channel]
        write_map(directory / "segments", segments)
        recordings = {names[u.audio]: u for u in utterances}
    else:
        recordings = {u.key: u for u in utterances}
    speakers = data.by_speaker()
    files: dict[str, Mapping[str, object]] = {
        "wav.scp": {key: u.audio for key, u in recordings.items() if u.audio},
        "feats.scp": {u.key: u.features for u in utterances if not u.audio},
        "clean.scp": {key: u.clean_audio for key, u in recordings.items() if u.clean_audio},
        "noise.scp": {key: u.noise_audio for key, u in recordings.items() if u.noise_audio},
        "utt2spk": {u.key: u.speaker for u in utterances},
        "spk2utt": {speaker: sorted(u.key for u in group) for speaker, group in speakers.items()},
        "text": data.transcripts(),
        **{name: {s: v for s, v in values.items() if s in speakers} for name, values in data.facts.items()},
    }
    for name, values in files.items():
        if values:
            write_map(directory / name, values)
