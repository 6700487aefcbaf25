"""Scoring an experiment's rows into results.tsv and report.html."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from spkadapt.core.errors import require
from spkadapt.evaluate.wer import Errors, paired_p_value
from spkadapt.experiment.html import Markup, figure, join, table, tag
from spkadapt.experiment.rows import Row, halved, pooled, read_rows
from spkadapt.io.files.streams import Location

HEADER = ("method", "enrol", "set", "wer", "errors", "words")
_NOTES = (
    "Word error rates in percent, with 95% intervals from a bootstrap over speakers. p is the paired, "
    "two-sided probability of no difference from si; figures with p below 0.05 are bold. "
    "Enrolment is that many transcribed utterances, or 'all' for the scored speech without transcripts."
)
_CURVE_NOTES = "Each point is the mean over random draws of the enrolment speech; the band spans the draws."


def estimate_cell(value: str, interval: str, p: float | None) -> Markup:
    """A table cell with a figure above its interval and any p-value, in bold if it is significant."""
    notes, bold = interval, False
    if p is not None:
        notes, bold = notes + (", p<0.001" if p < 0.001 else f", p={p:.2g}"), p < 0.05
    return join([tag("b" if bold else "span", value), tag("small", f"({notes})")])


class Results:
    """Scored rows: `cells` by method, enrolment and set, and the `points` of the enrolment curves."""

    def __init__(self, rows: list[Row], equivalents: Mapping[str, str]) -> None:
        scored = [(row, row.errors(equivalents)) for row in rows if row.utterances]
        whole = [(row, errors) for row, errors in scored if row.seconds is None]
        self.cells = {(row.method, row.enrol, row.set): errors for row, errors in whole}
        self.points = [(row, errors) for row, errors in scored if row.seconds is not None]
        self.sets = list(dict.fromkeys(name for _, _, name in self.cells))

    def lines(self) -> Iterator[str]:
        """The lines of results.tsv: set by set, and within a set in the order of the rows."""
        yield "\t".join(HEADER)
        for key, errors in sorted(self.cells.items(), key=lambda item: self.sets.index(item[0][2])):
            yield "\t".join([*key, f"{errors.wer:.2f}", str(errors.errors), str(errors.words)])

    def sections(self, sets: list[str]) -> Iterator[Markup]:
        """The parts of report.html, with a table for each of `sets`, or for every set if that is empty."""
        yield tag("p", _NOTES)
        for name in sets or self.sets:
            yield join([tag("h2", f"Results on {name}"), self._table(name)])
        for name in dict.fromkeys(row.set for row, _ in self.points):
            plot = figure(self.curve(name), "WER against enrolment time")
            yield join([tag("h2", f"Enrolment time, {name}"), tag("p", _CURVE_NOTES), plot])
        for name in (sets or self.sets)[-1:]:
            if gains := self._speaker_gains(name):
                yield gains

    def _table(self, name: str) -> Markup:
        cells = {key[:2]: errors for key, errors in self.cells.items() if key[2] == name}
        amounts = sorted({enrol for _, enrol in cells}, key=lambda e: (not e.isdecimal(), len(e), e))
        baseline = cells.get(("si", "0"))

        def cell(method: str, enrol: str) -> Markup | str:
            if (errors := cells.get((method, enrol))) is None:
                return ""
            interval, p = "{:.1f}\N{EN DASH}{:.1f}".format(*errors.interval()), None
            if baseline and errors is not baseline and errors.keys == baseline.keys:
                p = paired_p_value(errors, baseline)
            return estimate_cell(f"{errors.wer:.2f}", interval, p)

        methods = dict.fromkeys(method for method, _ in cells)
        lines = ([method, *(cell(method, enrol) for enrol in amounts)] for method in methods)
        return table(["Method", *(f"Enrol {enrol}" for enrol in amounts)], lines)

    def _unadapted(self, name: str) -> tuple[str, Errors | None]:
        """The label and errors that the default's adaptation is judged against: its own, or else si's."""
        if errors := self.cells.get(("default", "0", name)):
            return "no enrolment", errors
        return "si", self.cells.get(("si", "0", name))

    def curve(self, name: str) -> Callable[[Any], None]:
        """A function that draws WER against seconds of enrolment on the set `name`."""
        unadapted, baseline = self._unadapted(name)
        rates: dict[str, dict[float, list[float]]] = {}
        for row, errors in self.points:
            if row.set == name:
                rates.setdefault(row.method, {}).setdefault(row.seconds or 0.0, []).append(errors.wer)

        def draw(canvas: Any) -> None:
            axes = canvas.subplots()
            if baseline:
                axes.axhline(baseline.wer, color="0.4", linestyle="--", label=unadapted)
            for method, by_seconds in rates.items():
                seconds, draws = zip(*sorted(by_seconds.items()))
                (line,) = axes.plot(seconds, list(map(np.mean, draws)), marker="o", label=method)
                lowest, highest = list(map(min, draws)), list(map(max, draws))
                axes.fill_between(seconds, lowest, highest, color=line.get_color(), alpha=0.15, lw=0)
            ticks = sorted({seconds for by_seconds in rates.values() for seconds in by_seconds})
            axes.set(xscale="log", xlabel="Seconds of enrolment speech, pauses not counted", ylabel="WER (%)")
            axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
            axes.minorticks_off()
            axes.legend(frameon=False)

        return draw

    def _speaker_gains(self, name: str) -> Markup | None:
        unadapted, baseline = self._unadapted(name)
        adapted = {
            enrol: errors
            for (method, enrol, scored), errors in self.cells.items()
            if baseline and (method, scored) == ("default", name) and errors.keys == baseline.keys
            if errors is not baseline
        }
        if not baseline or not adapted:
            return None

        def draw(canvas: Any) -> None:
            panels = canvas.subplots(1, len(adapted), sharey=True, squeeze=False)[0]
            for axes, (enrol, errors) in zip(panels, adapted.items()):
                gains = np.sort(baseline.rates - errors.rates)[::-1]
                axes.bar(np.arange(len(gains)), gains, color=np.where(gains > 0, "tab:blue", "tab:red"))
                axes.set(xticks=[], xlabel="Speakers, by gain")
                better, worse = np.sum(gains > 0), np.sum(gains < 0)
                axes.set_title(f"Enrol {enrol}: {better} better, {worse} worse", fontsize=10)
            canvas.axes[0].set_ylabel("Points of WER gained")

        title = tag("h2", f"Gain of default over {unadapted} for each speaker, {name}")
        return join([title, figure(draw, "each speaker's gain", (9, 3.2))])


def read_results(
    files: Iterable[Location],
    pools: Iterable[str],
    equivalents: Mapping[str, str],
    halves: Iterable[str] = (),
) -> Results:
    """Score the rows in `files`, and add those of `pools` (NAME=SET,SET...) and of the sets in `halves`."""
    rows = read_rows(files)
    for name, _, members in (text.partition("=") for text in pools):
        require(name and members, "--pool takes NAME=SET,SET...")
        rows += pooled(rows, name, members.split(","))
    for name in halves:
        require(any(row.set == name for row in rows), f"--halves names '{name}', which is no row's set")
        rows += list(halved(rows, name))
    return Results(rows, equivalents)
