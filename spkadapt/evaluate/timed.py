"""Time-marked transcripts: CTM and Praat's TextGrid."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Timed:
    """A word or phone, with its times in seconds from the start of the utterance."""

    text: str
    start: float
    end: float
    confidence: float | None = None


def format_ctm(key: str, items: Iterable[Timed], confidence_digits: int = 2) -> str:
    """One utterance's lines of a CTM file."""
    lines = []
    for item in items:
        confidence = "" if item.confidence is None else f" {item.confidence:.{confidence_digits}f}"
        lines.append(f"{key} 1 {item.start:.3f} {item.end - item.start:.3f} {item.text}{confidence}\n")
    return "".join(lines)


def format_textgrid(tiers: Mapping[str, Sequence[Timed]], duration: float) -> str:
    """Interval tiers in the long text format; gaps become empty intervals."""
    duration = max([duration, *(item.end for items in tiers.values() for item in items)])
    extent = ["xmin = 0", f"xmax = {duration:.3f}"]
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", *extent]
    lines += ["tiers? <exists>", f"size = {len(tiers)}", "item []:"]
    for number, (name, items) in enumerate(tiers.items(), 1):
        intervals, time = [], 0.0
        for item in [*items, Timed("", duration, duration)]:
            intervals += [Timed("", time, item.start), item]
            time = item.end
        intervals = [interval for interval in intervals if interval.end - interval.start > 1e-6]
        header = 'class = "IntervalTier"', f"name = {_quoted(name)}", *extent
        lines += [f"    item [{number}]:", *(" " * 8 + field for field in header)]
        lines.append(f"        intervals: size = {len(intervals)}")
        for index, span in enumerate(intervals, 1):
            fields = f"xmin = {span.start:.3f}", f"xmax = {span.end:.3f}", f"text = {_quoted(span.text)}"
            lines += [f"        intervals [{index}]:", *(" " * 12 + field for field in fields)]
    return "\n".join(lines) + "\n"


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'
