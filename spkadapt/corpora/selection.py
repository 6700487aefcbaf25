"""Subsets and unions of data directories."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from spkadapt.core.errors import require
from spkadapt.corpora.output import protect
from spkadapt.io.data.datadir import SPEAKER_FACTS, DataDir, Utterance, read_data_dir, write_data_dir
from spkadapt.io.files.directories import new_directory
from spkadapt.io.files.streams import Location, is_command
from spkadapt.io.files.text import read_fields, read_keyed, write_map

log = logging.getLogger("spkadapt")
# Tables of a Kaldi data directory that we do not read, but pass on.
_BY_UTTERANCE = ("feats.scp", "vad.scp", "utt2dur", "utt2num_frames", "utt2uniq", "utt2lang", "utt2warp")
_BY_SPEAKER = ("cmvn.scp", "spk2warp")


@dataclass(frozen=True)
class Selection:
    """What to keep; the conditions apply in this order. A shard is (I, N), with I counted from 1."""

    speakers: Collection[str] | None = None
    utterances: Collection[str] | None = None
    excluded: Collection[str] = ()
    per_speaker: int | None = None
    shard: tuple[int, int] | None = None


def read_keys(location: Location) -> set[str]:
    """The first field of each line, so that any table can serve as a list."""
    return {fields[0] for _, fields in read_fields(location)}


def select(data: DataDir, selection: Selection) -> DataDir:
    """The part of `data` that meets every condition. Keeping nothing is an error."""
    speakers, keys = data.by_speaker().keys(), {u.key for u in data.utterances}
    _check_listed(selection.speakers, speakers, "speakers")
    _check_listed(selection.utterances, keys, "utterances")
    if selection.excluded:
        _check_listed(selection.excluded, keys, "utterances to exclude")
    if selection.speakers is not None:
        data = data.of_speakers(selection.speakers)
    wanted = (keys if selection.utterances is None else set(selection.utterances)) - set(selection.excluded)
    groups = DataDir([u for u in data.utterances if u.key in wanted]).by_speaker()
    kept = [u for group in groups.values() for u in group[: selection.per_speaker]]
    require(kept, "no utterance meets all the conditions")
    data = DataDir(sorted(kept, key=lambda u: u.key), data.facts)
    if selection.shard:
        index, count = selection.shard
        require(1 <= index <= count, f"there is no shard {index}/{count}; shards count from 1")
        require(count <= len(groups), f"{len(groups)} speakers cannot fill {count} shards; use fewer")
        data = data.shard(index - 1, count)
    return data


def _check_listed(listed: Collection[str] | None, present: Collection[str], what: str) -> None:
    if listed is not None:
        absent = sorted(key for key in listed if key not in present)
        examples = " ".join(absent[:3]) or "the list is empty"
        require(len(absent) < len(listed), f"none of the listed {what} is in the data directory: {examples}")
        if absent:
            log.warning("%d listed %s are not in the data directory: %s", len(absent), what, examples)


def combine(sources: Sequence[Path]) -> DataDir:
    """All utterances of several data directories. A key that two of them share must mean the same."""
    by_key: dict[str, tuple[Utterance, Path]] = {}
    facts: dict[str, dict[str, str]] = {}
    for source in sources:
        data = read_data_dir(source)
        for utterance in data.utterances:
            first, origin = by_key.setdefault(utterance.key, (utterance, source))
            require(
                first == utterance,
                f"{origin} and {source} have different utterances with the key '{first.key}'; rename one",
            )
        for name in SPEAKER_FACTS:
            for speaker, value in data.facts.get(name, {}).items():
                earlier = facts.setdefault(name, {}).setdefault(speaker, value)
                require(
                    earlier == value,
                    f"{source / name} has {value} for '{speaker}', but an earlier directory has {earlier}; "
                    "if they are two people, rename one",
                )
    mixed = {bool(utterance.audio) for utterance, _ in by_key.values()}
    require(len(mixed) < 2, "some of the directories have audio, and others only feats.scp")
    return DataDir([by_key[key][0] for key in sorted(by_key)], facts)


def save_data_dir(out: Path, data: DataDir, sources: Sequence[Path] = ()) -> None:
    """Write a data directory whole, with its part of the other Kaldi tables of the directories `sources`."""
    audio = (Path(u.audio) for u in data.utterances if u.audio and not is_command(u.audio))
    protect([*sources, *audio], out)
    with new_directory(out, "data") as new:
        write_data_dir(new, data)
        keys, speakers = [u.key for u in data.utterances], list(data.by_speaker())
        for names, wanted in ((_BY_UTTERANCE, keys), (_BY_SPEAKER, speakers)):
            for name in names:
                tables = [source / name for source in sources if (source / name).exists()]
                if tables and not (new / name).exists():
                    _pass_on(tables, wanted, new / name)


def _pass_on(tables: list[Path], wanted: list[str], target: Path) -> None:
    values: dict[str, set[str]] = {}
    for table in tables:
        for _, key, rest in read_keyed(table):
            values.setdefault(key, set()).add(rest)
    if unsure := [key for key in wanted if len(values.get(key, ())) != 1]:
        log.warning("leaving out %s, which has no single entry for '%s'", target.name, unsure[0])
    else:
        write_map(target, {key: values[key].pop() for key in wanted})
