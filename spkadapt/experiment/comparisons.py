"""Paired comparisons of two rows: comparisons.tsv, and its section of the report."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from spkadapt.core.errors import require
from spkadapt.evaluate.wer import paired_p_value, relative_gain
from spkadapt.experiment.html import Markup, join, table, tag
from spkadapt.experiment.report import Results, estimate_cell

_NOTES = (
    "The gain is the share of the first row's errors that the second does without. "
    "Its 95% interval and p come from a paired bootstrap over speakers."
)


class Comparison(NamedTuple):
    """Two rows, named ENROL/METHOD, on one set. `gain` and its interval are relative, in percent."""

    before: str
    after: str
    set: str
    wer_before: float
    wer_after: float
    gain: float
    low: float
    high: float
    p: float


def compare_rows(results: Results, pairs: Iterable[str]) -> Iterator[Comparison]:
    """Each pair, written ENROL/METHOD,ENROL/METHOD, on every set that has both rows."""
    cells = {(f"{enrol}/{method}", name): errors for (method, enrol, name), errors in results.cells.items()}
    for pair in pairs:
        rows = pair.split(",")
        require(len(rows) == 2, f"--compare={pair} is not ENROL/METHOD,ENROL/METHOD, as in 0/si,1/nmf")
        sets = [name for name in results.sets if all((row, name) in cells for row in rows)]
        require(sets, f"--compare={pair}: no set has both of these rows")
        for name in sets:
            before, after = (cells[row, name] for row in rows)
            alike = before.words == after.words
            require(alike, f"--compare={pair}: the rows of {name} differ in their speech")
            figures = before.wer, after.wer, *relative_gain(before, after), paired_p_value(before, after)
            yield Comparison(rows[0], rows[1], name, *figures)


def comparison_lines(comparisons: Sequence[Comparison]) -> list[str]:
    """The lines of comparisons.tsv."""
    rows = ([*row[:3], *(f"{value:.2f}" for value in row[3:-1]), f"{row.p:.4f}"] for row in comparisons)
    return ["\t".join(cells) for cells in (Comparison._fields, *rows)]


def comparison_section(comparisons: Sequence[Comparison]) -> Markup:
    """A table with a line for each pair, and a column for each set."""
    sets = list(dict.fromkeys(row.set for row in comparisons))
    pairs: dict[tuple[str, str], dict[str, Markup]] = {}
    for row in comparisons:
        cell = estimate_cell(f"{row.gain:.1f}%", f"{row.low:.1f} to {row.high:.1f}", row.p)
        pairs.setdefault((row.before, row.after), {})[row.set] = cell
    lines = (
        [" \N{RIGHTWARDS ARROW} ".join(pair), *(cells.get(name, "") for name in sets)]
        for pair, cells in pairs.items()
    )
    return join([tag("h2", "Comparisons"), tag("p", _NOTES), table(["Rows", *sets], lines)])
