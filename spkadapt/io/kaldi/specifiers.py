"""Kaldi's table specifiers, such as `ark,s,cs:-` and `ark,scp:feats.ark,feats.scp`."""

import re
from dataclasses import dataclass

from spkadapt.core.arrays import Array
from spkadapt.core.errors import InputError, require

_READ_OPTIONS = {"b", "t", "o", "no", "s", "ns", "cs", "ncs", "p", "np", "bg"}
_WRITE_OPTIONS = {"b", "t", "f", "nf", "p"}
_SPECIFIER = re.compile(r"(?:[a-z]+,)*(?:ark|scp)(?:,[a-z]+)*:")
_SPAN = r"\s*(?:(\d{1,10}):(\d{1,10})|:)?\s*"
_RANGE = re.compile(rf"(.+)\[{_SPAN}(?:,{_SPAN})?\]")
_ROW_SLACK = 3  # Segment times round to frames in more than one way, so Kaldi forgives this much.


@dataclass(frozen=True)
class Specifier:
    """Where a table lies, as an archive, a script file or both, and its options such as `s` and `cs`."""

    archive: str | None
    script: str | None
    options: frozenset[str]


def is_specifier(text: str) -> bool:
    """Whether an operand names a table, such as `ark:x`, and not a plain file."""
    return bool(_SPECIFIER.match(text))


def parse_specifier(text: str, writing: bool) -> Specifier:
    """Split a wspecifier or an rspecifier, and refuse options that it cannot have."""
    if not is_specifier(text):
        kind = "scp" if text.endswith(".scp") else "ark"
        raise InputError(f"'{text}' is not a table specifier; did you mean '{kind}:{text}'?")
    head, target = text.split(":", 1)
    kinds = [word for word in head.split(",") if word in ("ark", "scp")]
    options = frozenset(head.split(",")) - {"ark", "scp"}
    allowed = _WRITE_OPTIONS if writing else _READ_OPTIONS
    if unknown := options - allowed:
        raise InputError(f"'{text}': unknown option '{min(unknown)}'; use {', '.join(sorted(allowed))}")
    if len(kinds) == 1:
        return Specifier(target, None, options) if kinds == ["ark"] else Specifier(None, target, options)
    paths = target.split(",", 1)
    valid = writing and kinds == ["ark", "scp"] and len(paths) == 2
    require(valid, f"'{text}': ark and scp go together only for writing, as 'ark,scp:FILE.ark,FILE.scp'")
    return Specifier(paths[0], paths[1], options)


def split_range(entry: str) -> tuple[str, tuple[slice, slice] | None]:
    """Split `feats.ark:11[3:5,1:4]` into its location and its rows and columns, both inclusive."""
    match = _RANGE.fullmatch(entry)
    if not match:
        return entry, None
    rows, columns = (
        slice(int(first), int(last) + 1) if first else slice(None)
        for first, last in (match.group(2, 3), match.group(4, 5))
    )
    return match[1], (rows, columns)


def cut_range(matrix: Array, cut: tuple[slice, slice], entry: str) -> Array:
    """A copy of the rows and columns that `split_range` gave. `entry` names the matrix in an error."""
    require(getattr(matrix, "ndim", 0) == 2, f"{entry}: only a matrix can have a range")
    for span, size, slack in zip(cut, matrix.shape, (_ROW_SLACK, 0)):
        inside = span.start is None or (span.start < min(span.stop, size) and span.stop <= size + slack)
        require(inside, f"{entry}: the range does not fit a {matrix.shape[0]} x {matrix.shape[1]} matrix")
    return matrix[cut].copy()
