"""Validating a data directory. Its reader stops at the first problem, whereas this finds them all."""

import os
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from spkadapt.core.errors import InputError, require
from spkadapt.core.parallel import map_ordered
from spkadapt.corpora.problems import Findings, Kind
from spkadapt.frontend.sources.stored import read_features
from spkadapt.graph.coverage import Coverage
from spkadapt.io.audio.recording import stream_audio
from spkadapt.io.data.datadir import (
    MAX_OVERSHOOT,
    SPEAKER_FACTS,
    find_file,
    listing_of,
    parse_segment,
    resolve_recording,
)
from spkadapt.io.files.streams import is_command, split_offset
from spkadapt.io.files.text import normalise, read_lines
from spkadapt.text.typed_text import lexicon_words

_SHORTEST = 0.025  # One frame.
_ONE_VALUE = ("utt2spk", *SPEAKER_FACTS)
Table = dict[str, str]


@dataclass(frozen=True)
class _Span:
    recording: str
    start: float = 0.0
    end: float | None = None
    channel: int | None = None


@dataclass(frozen=True)
class _Recording:
    seconds: float
    rate: int
    channels: int
    silent: bool


def validate(
    directory: Path,
    knows: Callable[[str], object] | None = None,
    audio: bool = True,
    threads: int = 1,
    language: str = "",
) -> Findings:
    """Find the problems of a data directory. `knows` tells whether the lexicon has a word."""
    script, findings = listing_of(directory), Findings()
    source = script.name.removesuffix(".gz")
    names = (source, *(["segments"] if source == "wav.scp" else []), "text", "spk2utt", *_ONE_VALUE)
    tables = {n: _read_table(path, n, findings) for n in names if (path := find_file(directory, n))}
    if Kind.UNREADABLE_FILE in findings.offenders:
        return findings
    listing = "segments" if "segments" in tables else source
    require(tables[listing] or findings.errors, f"{directory} holds no utterances")
    findings.utterances = len(tables[listing])
    speakers = _check_speakers(tables, findings)
    findings.speakers = len({speakers.get(key, key) for key in tables[listing]})
    for name, table in {"text": tables.get("text"), "utt2spk": speakers or tables.get("utt2spk")}.items():
        if table is not None:
            _check_keys(tables[listing], listing, table, name, findings)
    _check_words(tables.get("text", {}), knows, language, findings)
    if source == "wav.scp":
        _check_audio(_read_spans(tables, findings), tables[source], script, audio, threads, findings)
    elif audio:
        _check_features(tables[source], script, findings)
    return findings


def _check_features(entries: Table, script: Path, findings: Findings) -> None:
    columns = {}
    for key, entry in entries.items():
        try:
            columns[key] = read_features(entry, script).shape[1]
        except InputError as error:
            findings.add(Kind.UNUSABLE_FEATURES, key, error)
    for usual, _ in Counter(columns.values()).most_common(1):
        for key in (key for key, count in columns.items() if count != usual):
            findings.add(Kind.UNUSABLE_FEATURES, key, f"{columns[key]} columns, where most have {usual}")


def _read_table(path: Path, name: str, findings: Findings) -> Table:
    table: Table = {}
    lines: dict[str, int] = {}
    try:
        for number, line in read_lines(path):
            first, rest = [*line.split(None, 1), ""][:2]
            key, where = normalise(first), f"{name}, line {number}"
            if lines.setdefault(key, number) != number:
                findings.add(Kind.DUPLICATE_KEY, key, f"{name}, lines {lines[key]} and {number}")
            elif name in _ONE_VALUE and len(rest.split()) != 1:
                findings.add(Kind.MALFORMED_LINE, key, f"{where}: expected one value after the key")
            elif name.endswith(".scp") and not rest:
                findings.add(Kind.MALFORMED_LINE, key, f"{where}: expected a file or a command after the key")
            table.setdefault(key, rest if name.endswith(".scp") else normalise(rest))
    except InputError as error:
        findings.add(Kind.UNREADABLE_FILE, name, error)
    if list(table) != sorted(table):
        findings.add(Kind.UNSORTED_FILE, name, "its keys are not in byte order")
    return table


def _check_keys(first: Table, first_name: str, second: Table, second_name: str, findings: Findings) -> None:
    for key in sorted(first.keys() ^ second.keys()):
        here, there = (first_name, second_name) if key in first else (second_name, first_name)
        findings.add(Kind.UNMATCHED_KEY, key, f"in {here} but not in {there}")


def _check_speakers(tables: dict[str, Table], findings: Findings) -> Table:
    """Check the speaker maps, and return each utterance's speaker."""
    listed = {key: speaker for speaker, keys in tables.get("spk2utt", {}).items() for key in keys.split()}
    speakers = tables.get("utt2spk", listed)
    if "spk2utt" in tables:
        for key in sorted({key for key, _ in speakers.items() ^ listed.items()}):
            pair = (table.get(key) or "no speaker" for table in (speakers, listed))
            findings.add(Kind.STALE_SPK2UTT, key, "utt2spk has {}, spk2utt has {}".format(*pair))
    elif "utt2spk" not in tables:
        findings.add(Kind.NO_SPEAKERS, "utt2spk", "the file is missing")
    return speakers


def _check_words(
    text: Table, knows: Callable[[str], object] | None, language: str, findings: Findings
) -> None:
    sentences = []
    for key, line in sorted(text.items()):
        tokens = lexicon_words(line.split(), knows, language) if knows else line.split()
        words = [word for word in tokens if word.lower() not in ("<s>", "</s>")]
        findings.words += len(words)
        sentences.append(words)
        if not words:
            findings.add(Kind.EMPTY_TRANSCRIPT, key, "no words follow the key")
        elif knows and (unknown := [word for word in words if not knows(word)]):
            findings.add(Kind.UNKNOWN_WORD, key, " ".join(dict.fromkeys(unknown)))
    findings.coverage = Coverage.of(sentences, knows) if knows else None


def _read_spans(tables: dict[str, Table], findings: Findings) -> dict[str, _Span]:
    if "segments" not in tables:
        return {key: _Span(key) for key in sorted(tables["wav.scp"])}
    spans = {}
    for key, rest in sorted(tables["segments"].items()):
        try:
            span = _Span(*parse_segment(rest.split(), "segments"))
            forwards = span.start >= 0 and (span.end is None or span.end > span.start)
            require(forwards, f"segments: it cannot run from {span.start} to {span.end}")
        except InputError as error:
            findings.add(Kind.MALFORMED_LINE, key, error)
            continue
        if span.recording in tables["wav.scp"]:
            spans[key] = span
        else:
            findings.add(Kind.UNMATCHED_KEY, key, f"its recording '{span.recording}' is not in wav.scp")
    return spans


def _check_audio(
    spans: dict[str, _Span], entries: Table, script: Path, decode: bool, threads: int, findings: Findings
) -> None:
    def inspect(name: str) -> _Recording | tuple[Kind, str] | None:
        try:
            source = resolve_recording(entries[name], script)
            if source == "-":
                return None
            if not is_command(source) and not os.path.exists(split_offset(source)[0]):
                return Kind.MISSING_AUDIO, f"there is no file {entries[name]}"
            if not decode:
                return None
            samples, silent = 0, True
            for block in stream_audio(source, salvage=False):
                samples, silent = samples + len(block.samples), silent and not block.samples.any()
        except InputError as error:
            return Kind.UNREADABLE_AUDIO, str(error)
        return _Recording(samples / block.rate, block.rate, block.samples.shape[1], silent)

    names = sorted({span.recording for span in spans.values() if entries[span.recording]})
    outcomes = dict(zip(names, map_ordered(inspect, names, threads)))
    rates = Counter(outcome.rate for outcome in outcomes.values() if isinstance(outcome, _Recording))
    usual = max(rates, key=lambda rate: (rates[rate], rate), default=0)
    first_use: dict[object, str] = {}
    seconds = 0.0
    for key, span in spans.items():
        outcome = outcomes.get(span.recording)
        earlier = first_use.setdefault((entries[span.recording], span.start, span.end, span.channel), key)
        if earlier != key and entries[span.recording]:
            findings.add(Kind.REPEATED_AUDIO, key, f"the same audio as {earlier}")
        if isinstance(outcome, tuple):
            findings.add(outcome[0], key, outcome[1])
        elif outcome:
            seconds += _check_span(key, span, outcome, usual, findings)
    findings.seconds = seconds if decode else None


def _check_span(key: str, span: _Span, recording: _Recording, usual_rate: int, findings: Findings) -> float:
    """Check an utterance's start and end, and return its length in seconds."""
    length = recording.seconds
    seconds = max(0.0, min(span.end or length, length) - span.start)
    if (span.start and span.start >= length) or (span.end or 0) > length + MAX_OVERSHOOT:
        findings.add(Kind.OVERLONG_SEGMENT, key, f"reaches {span.end or span.start:g} s of {length:.2f} s")
    elif seconds < _SHORTEST or recording.silent:
        findings.add(Kind.EMPTY_AUDIO, key, f"only {seconds:.3f} s" if seconds < _SHORTEST else "all zeros")
    if recording.rate != usual_rate:
        findings.add(Kind.MIXED_SAMPLE_RATES, key, f"{recording.rate} Hz, where most are {usual_rate} Hz")
    if span.channel is None and recording.channels > 1:
        findings.add(Kind.SEVERAL_CHANNELS, key, f"{recording.channels} channels")
    elif not 0 <= (span.channel or 0) < recording.channels:
        findings.add(Kind.MALFORMED_LINE, key, f"segments: its recording has no channel {span.channel}")
    return seconds
