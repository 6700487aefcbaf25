"""Transcripts and alignments as text, CTM, JSON, subtitles and TextGrids. docs/formats.md has the forms."""

import json
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from spkadapt.core.errors import require
from spkadapt.evaluate.subtitles import cues, format_srt, format_vtt
from spkadapt.evaluate.timed import Item, Timed, by_channel, format_ctm, format_textgrid, in_lanes
from spkadapt.io.files.streams import Location, write_bytes
from spkadapt.system.align.alignments import AlignedPhone, AlignedWord, Alignment
from spkadapt.system.recognise.phrase_search import TimedPhrase
from spkadapt.system.transcribe.transcript import Transcript

Result = Transcript | Alignment
SUFFIXES = {
    "text": ".txt",
    "ctm": ".ctm",
    "json": ".json",
    "srt": ".srt",
    "vtt": ".vtt",
    "textgrid": ".TextGrid",
}
OF_ONE_RECORDING = ("srt", "vtt", "textgrid")
JSON_VERSION = 1


def format_of(location: Location) -> str | None:
    """The format that a file's extension stands for, in any letter case."""
    suffix = os.path.splitext(os.fspath(location).removesuffix(".gz"))[1].lower()
    return next((name for name, known in SUFFIXES.items() if known.lower() == suffix), None)


def formatted(results: Iterable[Result], format: str, tier: str = "words") -> Iterator[str]:
    """The parts of one file, each as soon as it is known. `tier` is what a CTM file has the times of."""
    require(format in SUFFIXES, f"the format must be one of {', '.join(SUFFIXES)}")
    if format == "text":
        yield from (" ".join([result.key, *_texts(result)]) + "\n" for result in results)
    elif format == "ctm":
        yield from (format_ctm(result.key, _tiers(result)[tier]) for result in results)
    elif not (listed := list(results)):
        return
    elif format == "json":
        document = {"version": JSON_VERSION, "utterances": [_as_json(result) for result in listed]}
        yield json.dumps(document, indent=1, ensure_ascii=False) + "\n"
    else:
        require(len(listed) == 1, f"a file in the format {format} holds one recording, not {len(listed)}")
        yield _of_one_recording(listed[0], format)


def write_results(location: Location, results: Result | Iterable[Result], format: str | None = None) -> None:
    """Write transcripts or alignments to one file.

    Args:
        location: The file.
        results: A `Transcript` or an `Alignment`, or several. Subtitles and TextGrids hold only one, and
            every format but `text` needs transcripts that were made with `times=True`.
        format: `text`, `ctm`, `json`, `srt`, `vtt` or `textgrid`. By default the file's extension chooses.

    Example:
        >>> transcripts = spkadapt.transcribe("system", "data/audio/test0001/test0001-001.wav", times=True)
        >>> spkadapt.write_results("talk.vtt", transcripts)
        >>> from pathlib import Path
        >>> Path("talk.vtt").read_text().splitlines()[0]
        'WEBVTT'
    """
    chosen = format or format_of(location)
    require(chosen, f"{location} ends in none of {' '.join(SUFFIXES.values())}; give the format")
    listed = [results] if isinstance(results, Result) else list(results)
    require(listed, f"there is no result to write to {location}")
    write_bytes(location, "".join(formatted(listed, str(chosen))).encode(errors="surrogateescape"))


def _texts(result: Result) -> list[str]:
    return result.words if isinstance(result, Transcript) else [w.shown or w.text for w in result.words]


def _tiers(result: Result) -> dict[str, Sequence[Timed]]:
    if isinstance(result, Alignment):
        return {"words": _in_time(result.words), "phones": _in_time(result.phones)}
    require(
        result.timed or not result.words, f"{result.key} has no word times; transcribe it with times=True"
    )
    return {"words": result.timed}


def _in_time(items: Iterable[Item]) -> list[Item]:
    return sorted(items, key=lambda item: item.start)


def _of_one_recording(result: Result, format: str) -> str:
    if isinstance(result, Alignment):
        return _of_speakers(result, format)
    words = _tiers(result)["words"]
    if format == "textgrid":
        spoken = by_channel(words)
        tiers = {f"channel{index} - words": spoken.get(index, []) for index in result.channels}
        return format_textgrid(tiers or {"words": words}, result.seconds)
    items = result.phrases or cues(words, result.seconds)
    return format_srt(items) if format == "srt" else format_vtt(items)


def _of_speakers(alignment: Alignment, format: str) -> str:
    """A speaker whose own turns overlap gets more tiers, as in `Ann 2 - words`."""
    tiers, subtitles = dict[str, Sequence[Timed]](), list[Timed]()
    speakers: list[str | None] = [*alignment.speakers] or [None]
    for speaker in speakers:
        for number, words in enumerate(in_lanes(w for w in alignment.words if w.speaker == speaker), 1):
            name = f"{speaker or 'speaker'} {number}" if number > 1 else speaker
            prefix = f"{name} - " if name else ""
            tiers |= {f"{prefix}words": words, f"{prefix}phones": [p for word in words for p in word.phones]}
            if format != "textgrid":
                shown = [replace(word, text=word.shown or word.text) for word in words]
                subtitles += [replace(cue, speaker=speaker) for cue in cues(shown, alignment.seconds)]
    if format == "textgrid":
        return format_textgrid(tiers, alignment.seconds)
    items = _in_time(subtitles)
    return format_srt(items) if format == "srt" else format_vtt(items, [cue.speaker or "" for cue in items])


def _as_json(result: Result) -> dict[str, Any]:
    fields = {"key": result.key, "seconds": round(result.seconds, 3), "text": " ".join(_texts(result))}
    words = result.words if isinstance(result, Alignment) else _tiers(result)["words"]
    fields["words"] = [json_item(word, "word") for word in words]
    if isinstance(result, Alignment):
        fields["skipped"] = list(map(_left_out, result.skipped))
        fields["untranscribed"] = [json_item(part) for part in result.untranscribed]
        fields |= {"unknown": result.unknown, "guessed": result.guessed}
        fields["absent"] = list(map(_left_out, result.absent))
        fields["doubtful"] = [{"word": word.text, "index": word.index} for word in result.doubtful]
        if result.speakers:
            fields["speakers"] = result.speakers
    elif result.phrases is not None:
        fields["phrases"] = [json_item(phrase, "phrase") for phrase in result.phrases]
    return fields


def _left_out(part: Timed) -> dict[str, Any]:
    return {"text": part.text, "time": round(part.start, 3)} | (
        {"speaker": part.speaker} if part.speaker else {}
    )


def json_item(item: Timed, name: str = "") -> dict[str, Any]:
    """A word, phone or phrase for JSON, with its text under `name`."""
    fields: dict[str, Any] = {name: item.text} if name else {}
    fields |= {"start": round(item.start, 3), "end": round(item.end, 3)}
    if item.confidence is not None:
        fields["confidence"] = round(item.confidence, 3)
    if item.channel is not None:
        fields["channel"] = item.channel
    if item.speaker and not isinstance(item, AlignedPhone):
        fields["speaker"] = item.speaker
    if isinstance(item, TimedPhrase):
        fields |= {"intent": item.intent} if item.intent else {}
        fields["slots"] = item.slots
    if isinstance(item, AlignedWord | AlignedPhone):
        fields["score"] = round(item.score, 3)
    if isinstance(item, AlignedWord):
        fields |= {"doubtful": True} if item.is_doubtful else {}
        fields |= {"index": item.index, "phones": [json_item(phone, "phone") for phone in item.phones]}
    return fields
