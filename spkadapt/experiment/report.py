"""results.tsv and report.html."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from spkadapt.evaluate.wer import paired_p_value
from spkadapt.experiment.html import Markup, figure, join, table, tag
from spkadapt.experiment.rows import Row

HEADER = ("method", "enrol", "set", "wer", "errors", "words")
_NOTES = (
    "Word error rates in percent, with 95% intervals from a bootstrap over speakers. p is the paired, "
    "two-sided probability of no difference from si; figures with p below 0.05 are bold. "
    "Enrolment is that many transcribed utterances, or 'all' for the scored speech without transcripts."
)


class Results:
    def __init__(self, rows: list[Row], equivalents: Mapping[str, str]) -> None:
        scored = [(row, row.errors(equivalents)) for row in rows if row.utterances]
        self.cells = {
            (row.method, row.enrol, row.set): errors for row, errors in scored if row.seconds is None
        }
        self.points = [(row, errors) for row, errors in scored if row.seconds is not None]
        self.sets = list(dict.fromkeys(name for _, _, name in self.cells))

    def lines(self) -> Iterator[str]:
        yield "\t".join(HEADER)
        for key, errors in sorted(self.cells.items(), key=lambda item: self.sets.index(item[0][2])):
            yield "\t".join([*key, f"{errors.wer:.2f}", str(errors.errors), str(errors.words)])

    def sections(self, sets: list[str]) -> Iterator[Markup]:
        yield tag("p", _NOTES)
        for name in sets or self.sets:
            yield join([tag("h2", f"Results on {name}"), self._table(name)])
        for name in dict.fromkeys(row.set for row, _ in self.points):
            text = (
                "Each point is the mean over random draws of the enrolment speech; the band spans the draws."
            )
            yield join(
                [
                    tag("h2", f"Enrolment time, {name}"),
                    tag("p", text),
                    figure(self.curve(name), "WER against enrolment time"),
                ]
            )
        if gains := self._speaker_gains((sets or self.sets)[-1:]):
            yield gains

    def _table(self, name: str) -> Markup:
        own = {(method, enrol): errors for (method, enrol, of), errors in self.cells.items() if of == name}
        amounts = sorted(
            {enrol for _, enrol in own}, key=lambda enrol: (not enrol.isdecimal(), len(enrol), enrol)
        )
        baseline = own.get(("si", "0"))

        def cell(method: str, enrol: str) -> Markup | str:
            if (errors := own.get((method, enrol))) is None:
                return ""
            notes, bold = "{:.1f}\N{EN DASH}{:.1f}".format(*errors.interval()), False
            if baseline and errors is not baseline and errors.keys == baseline.keys:
                p = paired_p_value(errors, baseline)
                notes, bold = notes + (", p<0.001" if p < 0.001 else f", p={p:.2g}"), p < 0.05
            return join([tag("b" if bold else "span", f"{errors.wer:.2f}"), tag("small", f"({notes})")])

        methods = dict.fromkeys(method for method, _ in own)
        return table(
            ["Method", *(f"Enrol {enrol}" for enrol in amounts)],
            ([m, *(cell(m, e) for e in amounts)] for m in methods),
        )

    def curve(self, name: str) -> Callable[[Any], None]:
        rates: dict[str, dict[float, list[float]]] = {}
        for row, errors in self.points:
            if row.set == name:
                rates.setdefault(row.method, {}).setdefault(row.seconds or 0.0, []).append(errors.wer)

        def draw(canvas: Any) -> None:
            axes = canvas.subplots()
            if baseline := self.cells.get(("si", "0", name)):
                axes.axhline(baseline.wer, color="0.4", linestyle="--", label="si")
            for method, by_seconds in rates.items():
                seconds, draws = zip(*sorted(by_seconds.items()))
                (line,) = axes.plot(seconds, [np.mean(own) for own in draws], marker="o", label=method)
                axes.fill_between(
                    seconds,
                    list(map(min, draws)),
                    list(map(max, draws)),
                    color=line.get_color(),
                    alpha=0.15,
                    lw=0,
                )
            ticks = sorted({seconds for own in rates.values() for seconds in own})
            axes.set(xscale="log", xlabel="Seconds of enrolment speech, pauses not counted", ylabel="WER (%)")
            axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
            axes.minorticks_off()
            axes.legend(frameon=False)

        return draw

    def _speaker_gains(self, names: list[str]) -> Markup | None:
        baseline = next((self.cells.get(("si", "0", name)) for name in names), None)
        adapted = {
            enrol: errors
            for (method, enrol, name), errors in self.cells.items()
            if baseline and method == "default" and name in names and errors.keys == baseline.keys
        }
        if not baseline or not adapted:
            return None

        def draw(canvas: Any) -> None:
            for axes, (enrol, errors) in zip(
                canvas.subplots(1, len(adapted), sharey=True, squeeze=False)[0], adapted.items()
            ):
                gains = np.sort(baseline.rates - errors.rates)[::-1]
                axes.bar(np.arange(len(gains)), gains, color=np.where(gains > 0, "tab:blue", "tab:red"))
                axes.set(xticks=[], xlabel="Speakers, by gain")
                axes.set_title(
                    f"Enrol {enrol}: {np.sum(gains > 0)} better, {np.sum(gains < 0)} worse", fontsize=10
                )
            canvas.axes[0].set_ylabel("Points of WER gained")

        title = tag("h2", f"Gain of default over si for each speaker, {names[0]}")
        return join([title, figure(draw, "each speaker's gain", (9, 3.2))])
