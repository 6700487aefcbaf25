"""Bandwidth detection: finding narrow-band speech, such as telephone speech, at any sample rate."""

import numpy as np

from spkadapt.core.arrays import F64, Mask
from spkadapt.frontend.mel import cepstral_matrix, mel_bank
from spkadapt.frontend.options import FbankOptions, FrameOptions, MfccOptions
from spkadapt.frontend.spectrum import Spectra

_LOWEST_EDGE = 2800.0  # In Hz. Lower down, the flank of a formant could pass for an edge.
_WIDE_ENOUGH = 0.8  # A share of the Nyquist frequency. Good codecs and resamplers cut off above this.
_CLIFF_DB, _CLIFF_HZ = 22.0, 600.0
_RESOLUTION = 100.0  # Utterances with one edge share a model.
_TELEPHONE = 250.0, 3600.0  # A channel that ends below the second also starts above the first.


def upper_edge(spectra: Spectra, options: FrameOptions, recorded_rate: int) -> float | None:
    """The frequency above which there is next to nothing, or None for a full band."""
    return spectrum_edge(spectra.power.mean(axis=0, dtype=np.float64), options, recorded_rate)


def spectrum_edge(power: F64, options: FrameOptions, recorded_rate: int) -> float | None:
    """The upper edge of a long-term spectrum, or None for a full band.

    A filter leaves a cliff in it, beyond which nothing rises again. A voice does not.
    """
    step, top = options.rate / options.fft_size, _WIDE_ENOUGH * options.rate / 2
    levels = 10 * np.log10(power + 1e-10)
    width = max(round(_CLIFF_HZ / step), 1)
    beyond = np.maximum.accumulate(levels[::-1])[::-1]
    edges = np.arange(max(round(_LOWEST_EDGE / step), width), min(round(top / step), len(levels) - width))
    before = np.sort(levels[edges[:, None] - np.arange(1, width + 1)])[:, width // 2]  # Medians.
    cliffs, limit = before - beyond[edges + width], recorded_rate / 2
    if len(edges) and cliffs.max() >= _CLIFF_DB:
        best = int(cliffs.argmax())
        limit = min(limit, np.count_nonzero(beyond > before[best] - _CLIFF_DB / 2) * step)
    return float(limit // _RESOLUTION * _RESOLUTION) if limit < top else None


def missing_directions(frames: FrameOptions, options: FbankOptions, edge: float, warp: float) -> F64:
    """How the statics move (statics x bands) with each log mel band that a channel up to `edge` lacks."""
    bank = mel_bank(frames, options, warp)
    hertz = np.arange(frames.num_bins) * frames.rate / frames.fft_size
    outside = (hertz > edge) | (hertz < _TELEPHONE[0] * (edge < _TELEPHONE[1]))
    missing: Mask = bank[outside].sum(axis=0) > 0.3 * bank.sum(axis=0)
    if isinstance(options, MfccOptions):
        directions = cepstral_matrix(options)[:, missing]
        if options.use_energy:
            directions[-1 if options.htk_compat else 0] = 0
        return directions
    padding = (0, int(options.use_energy)) if options.htk_compat else (int(options.use_energy), 0)
    return np.pad(np.eye(len(missing))[:, missing], (padding, (0, 0)))
