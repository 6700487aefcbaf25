"""A section of a report: one utterance before and after a front end's noise processing."""

from typing import Any

import numpy as np

from spkadapt.core.arrays import Array
from spkadapt.core.errors import require
from spkadapt.experiment.html import Markup, figure, join, tag
from spkadapt.frontend.denoise import track_noise
from spkadapt.frontend.pipeline import FrontEnd
from spkadapt.frontend.sources.mel import MelSource
from spkadapt.frontend.spectrum import Spectra
from spkadapt.io.data.datadir import AudioReader, Utterance

_RANGE_DB = 60
_BAND = 1000, 2000  # Hz. Speech and most noises are both strong here.


def _decibels(power: Array) -> Array:
    return 10 * np.log10(power + 1e-6)


def spectrogram_section(front_end: FrontEnd, utterance: Utterance, title: str) -> Markup:
    """Spectrograms of an utterance before and after `front_end`, with its true and tracked noise."""
    mel, reader = MelSource.of(front_end.source, "a spectrogram"), AudioReader()
    options, rate = mel.noise, mel.frames.rate
    denoising = options.denoise != "none"
    require(denoising, "the system's front end does no noise processing, so there is nothing to show")

    def analyse(source: str | None) -> Spectra:
        return mel.spectra(reader.read(utterance, source), utterance.key)

    original, clean, clean_after = analyse(None), None, None
    noisy, noise = original.power, analyse(utterance.noise_audio).power if utterance.noise_audio else None
    tracked = track_noise(noisy, options.tracker, rate, noise, options.tracker_headroom_db)
    after = mel.process(original, noise)[0].power
    if utterance.clean_audio:
        parallel = analyse(utterance.clean_audio)
        clean, clean_after = parallel.power, mel.process(parallel)[0].power
    rows = [
        {"Clean speech": clean, "Noisy speech": noisy},
        {f"Clean, after {options.denoise}": clean_after, f"Noisy, after {options.denoise}": after},
        {"True noise": noise, f"Tracked noise ({options.tracker})": tracked},
    ]
    seconds = np.arange(len(noisy) + 1) * front_end.frame_seconds
    hertz = np.linspace(0, rate / 2, noisy.shape[1])

    def draw(canvas: Any) -> None:
        grid = canvas.add_gridspec(4, 2)
        # Equalisation moves speech to the target's level, so that row has a scale of its own.
        for place, (row, reference) in enumerate(zip(rows, (noisy, after, noisy))):
            top, shown = np.quantile(_decibels(reference), 0.999), []
            panels = {name: power for name, power in row.items() if power is not None}
            for column, (name, power) in enumerate(panels.items()):
                axes = canvas.add_subplot(grid[place, column] if len(panels) > 1 else grid[place, :])
                look = {"cmap": "magma", "origin": "lower", "aspect": "auto", "interpolation": "nearest"}
                extent = 0, seconds[-1], 0, rate / 2000
                image = axes.imshow(_decibels(power).T, vmin=top - _RANGE_DB, vmax=top, extent=extent, **look)
                axes.set_title(name, fontsize=10)
                axes.set_ylabel("" if column else "kHz")
                shown.append(axes)
            canvas.colorbar(image, ax=shown, label="dB", aspect=10, pad=0.01)
        axes, band = canvas.add_subplot(grid[3, :]), (hertz >= min(_BAND[0], rate / 4)) & (hertz <= _BAND[1])
        curves = {"noisy speech": noisy, "true noise": noise, "tracked noise": tracked}
        for (name, curve), colour in zip(curves.items(), ("0.65", "tab:blue", "tab:red")):
            if curve is not None:
                levels = _decibels(curve[:, band].mean(axis=1))
                times = np.arange(len(levels)) * front_end.frame_seconds
                axes.plot(times, levels, color=colour, label=name, lw=1)
        low, high = hertz[band][[0, -1]] / 1000
        axes.set(xlabel="Seconds", ylabel=f"dB, {low:.0f}-{high:.0f} kHz", xlim=(0, seconds[-1]))
        axes.legend(frameon=False, ncols=3, fontsize=9, loc="lower center", bbox_to_anchor=(0.5, 1))

    words = " ".join(utterance.words or [])
    quotation = f": \N{LEFT DOUBLE QUOTATION MARK}{words}\N{RIGHT DOUBLE QUOTATION MARK}" if words else ""
    text = f"{utterance.key}{quotation}. Spectra are pre-emphasised."
    plot = figure(draw, f"spectrograms of {utterance.key}", (9, 7.5))
    return join([tag("h2", title), tag("p", text), plot])
