"""Sections of a report on noise: every method on every set, and error rate against SNR."""

import re
from typing import Any

from spkadapt.evaluate.wer import Errors
from spkadapt.experiment.html import Markup, figure, join, table, tag

Cells = dict[tuple[str, str, str], Errors]  # By method, enrolment and set.
SNR_SET = re.compile(r"snr(-?\d+(?:\.\d+)?)")
_NOTES = (
    "Word error rates in percent; the best of each column, oracles apart, is bold. Methods that start with "
    "multi were trained on noisy speech. Enrolment 'all' is unsupervised, on the scored speech. "
    "Oracle rows, in italics, are given what no real system has: the true noise, the clean speech or the "
    "noise's name."
)


def is_oracle(method: str) -> bool:
    """Whether a row's name says that it was given what no real system has."""
    return "oracle" in method


def noise_table(cells: Cells) -> Markup:
    """A table of every method on every set. Its last column is the gain over `si` on the last set."""
    cells = {key: errors for key, errors in cells.items() if not SNR_SET.fullmatch(key[2])}
    if not cells:
        return Markup("")
    methods, sets = (list(dict.fromkeys(part)) for part in zip(*((key[:2], key[2]) for key in cells)))
    rates = [(key[2], errors.wer) for key, errors in cells.items() if not is_oracle(key[0])]
    best = {name: min((wer for column, wer in rates if column == name), default=None) for name in sets}
    baseline = cells.get(("si", "0", sets[-1]))

    def cell(method: str, enrol: str, name: str) -> Markup | str:
        if not (errors := cells.get((method, enrol, name))):
            return ""
        style = "i" if is_oracle(method) else "b" if errors.wer == best[name] else "span"
        return tag(style, f"{errors.wer:.1f}")

    def line(method: str, enrol: str) -> list[object]:
        style, last = "i" if is_oracle(method) else "span", cells.get((method, enrol, sets[-1]))
        gain = f"{round(100 * (1 - last.wer / baseline.wer))}%" if last and baseline and baseline.wer else ""
        return [tag(style, method), enrol, *(cell(method, enrol, name) for name in sets), tag(style, gain)]

    body = table(["Method", "Enrol", *sets, "Gain"], (line(*method) for method in methods))
    notes = f"{_NOTES} Gain is relative to si, on {sets[-1]}."
    return join([tag("h2", "Results by noise"), tag("p", notes), body])


def snr_curves(cells: Cells) -> Markup:
    """A plot and a table of WER against SNR, from the sets that are named like snr10."""
    curves: dict[str, dict[float, float]] = {}
    for (method, _, name), errors in cells.items():
        if match := SNR_SET.fullmatch(name):
            curves.setdefault(method, {})[float(match[1])] = errors.wer
    if not curves:
        return Markup("")
    snrs = sorted({snr for curve in curves.values() for snr in curve})

    def draw(canvas: Any) -> None:
        axes = canvas.subplots()
        for method, curve in curves.items():
            axes.plot(*zip(*sorted(curve.items())), "o--" if is_oracle(method) else "o-", label=method)
        axes.set(xlabel="SNR (dB)", ylabel="WER (%)", xticks=snrs, ylim=(0, None))
        axes.grid(axis="y", color="0.9")
        axes.legend(frameon=False)

    lines = []
    for method, curve in curves.items():
        lines.append([method, *(f"{curve[snr]:.1f}" if snr in curve else "" for snr in snrs)])
    values = table(["Method", *(f"{snr:g} dB" for snr in snrs)], lines)
    return join([tag("h2", "Error rate against SNR"), figure(draw, "WER against SNR"), values])
