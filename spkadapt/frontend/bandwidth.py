"""Finding that a recording lacks the top of the spectrum, as telephone speech does at any sample rate."""

import numpy as np

from spkadapt.core.arrays import F64, Mask
from spkadapt.frontend.mel import cepstral_matrix, mel_bank
from spkadapt.frontend.options import FbankOptions, FrameOptions, MfccOptions
from spkadapt.frontend.spectrum import Spectra

_LOWEST_EDGE = 2800.0  # In Hz. Lower down, the flank of a formant could pass for an edge.
_WIDE_ENOUGH = 0.8  # Of the Nyquist frequency. Lossless-sounding codecs and resamplers cut off above this.
_CLIFF_DB, _CLIFF_HZ = 20.0, 600.0


def upper_edge(spectra: Spectra, options: FrameOptions, recorded_rate: int) -> float | None:
    """The frequency above which there is next to nothing, or None for a full band.

    A filter leaves a cliff in the long-term spectrum, beyond which nothing rises again. A voice does not.
    """
    step, top = options.rate / options.fft_size, _WIDE_ENOUGH * options.rate / 2
    levels = 10 * np.log10(spectra.power.mean(axis=0, dtype=np.float64) + 1e-10)
    width = max(round(_CLIFF_HZ / step), 1)
    beyond = np.maximum.accumulate(levels[::-1])[::-1]
    edges = np.arange(max(round(_LOWEST_EDGE / step), width), min(round(top / step), len(levels) - width))
    before = np.array([np.median(levels[edge - width : edge]) for edge in edges])
    cliffs = before - beyond[edges + width]
    if len(edges) and cliffs.max() >= _CLIFF_DB:
        best = int(cliffs.argmax())
        return min(float(np.count_nonzero(beyond > before[best] - _CLIFF_DB / 2) * step), recorded_rate / 2)
    return recorded_rate / 2 if recorded_rate / 2 < top else None


def missing_directions(frames: FrameOptions, options: FbankOptions, edge: float, warp: float) -> F64:
    """How the static features move (statics x bands) with each log mel band that lies above `edge`."""
    bank = mel_bank(frames, options, warp)
    above = np.arange(frames.num_bins) * frames.rate / frames.fft_size > edge
    missing: Mask = bank[above].sum(axis=0) > 0.3 * bank.sum(axis=0)
    if isinstance(options, MfccOptions):
        directions = cepstral_matrix(options)[:, missing]
        if options.use_energy:
            directions[-1 if options.htk_compat else 0] = 0
        return directions
    padding = (0, int(options.use_energy)) if options.htk_compat else (int(options.use_energy), 0)
    return np.pad(np.eye(len(missing))[:, missing], (padding, (0, 0)))
