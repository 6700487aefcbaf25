"""Time-marked transcripts: CTM and Praat's TextGrid."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar


@dataclass(frozen=True)
class Timed:
    """A word or phone, with its times in seconds from the start of the utterance.

    It has a `channel`, counted from 0, only if its recording has different speakers on several, and a
    `speaker` only if its transcript names several.
    """

    text: str
    start: float
    end: float
    confidence: float | None = None
    channel: int | None = field(default=None, kw_only=True)
    speaker: str | None = field(default=None, kw_only=True)


Item = TypeVar("Item", bound=Timed)


def by_channel(items: Iterable[Timed]) -> dict[int | None, list[Timed]]:
    """The items of each channel, in the channels' order."""
    groups: dict[int | None, list[Timed]] = {}
    for item in sorted(items, key=lambda item: item.channel or 0):
        groups.setdefault(item.channel, []).append(item)
    return groups


def format_ctm(key: str, items: Iterable[Timed]) -> str:
    """One utterance's lines of a CTM file, in which channels count from 1."""
    lines = []
    for item in items:
        confidence = "" if item.confidence is None else f" {item.confidence:.2f}"
        times = f"{item.start:.3f} {item.end - item.start:.3f}"
        lines.append(f"{key} {(item.channel or 0) + 1} {times} {'_'.join(item.text.split())}{confidence}\n")
    return "".join(lines)


def format_textgrid(tiers: Mapping[str, Sequence[Timed]], duration: float) -> str:
    """Interval tiers in the long text format; gaps become empty intervals."""
    duration = max([duration, *(item.end for items in tiers.values() for item in items)])
    extent = ["xmin = 0", f"xmax = {_seconds(duration)}"]
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", *extent]
    lines += ["tiers? <exists>", f"size = {len(tiers)}", "item []:"]
    for number, (name, items) in enumerate(tiers.items(), 1):
        intervals, time = [], 0.0
        for item in [*items, Timed("", duration, duration)]:
            intervals += [Timed("", time, item.start), item]
            time = item.end
        intervals = [interval for interval in intervals if interval.end - interval.start > 1e-6]
        header = 'class = "IntervalTier"', f"name = {_quoted(name)}", *extent
        lines += [f"    item [{number}]:", *(" " * 8 + line for line in header)]
        lines.append(f"        intervals: size = {len(intervals)}")
        for index, span in enumerate(intervals, 1):
            fields = (
                f"xmin = {_seconds(span.start)}",
                f"xmax = {_seconds(span.end)}",
                f"text = {_quoted(span.text)}",
            )
            lines += [f"        intervals [{index}]:", *(" " * 12 + line for line in fields)]
    return "\n".join(lines) + "\n"


def _seconds(time: float) -> str:
    """With three decimals, or as many as it takes to name a sample."""
    return f"{time:.3f}" if abs(time - round(time, 3)) < 1e-7 else f"{time:.7f}".rstrip("0")


def in_lanes(items: Iterable[Item]) -> list[list[Item]]:
    """The items in order of time, in as many lists as it takes for none in a list to overlap."""
    lanes: list[list[Item]] = [[]]
    for item in sorted(items, key=lambda item: item.start):
        if (lane := next((one for one in lanes if not one or one[-1].end <= item.start), None)) is None:
            lanes.append(lane := [])
        lane.append(item)
    return lanes


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'
