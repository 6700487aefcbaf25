"""Gain normalisation. Dither and the test for digital silence are absolute, and would drown quiet speech."""

import numpy as np

from spkadapt.core.arrays import F32

# In dB above one step of 16 bits, whose full scale is at 90.
_ORDINARY_LEVELS, _TARGET_LEVEL = (63.0, 88.0), 72.0
_FAINT_LEVEL = 52.0
_BLOCK_SECONDS, _PEAK_BLOCKS = 0.01, 10


def peak_level(samples: F32, rate: int) -> float | None:
    """The level that a tenth of a second reaches, which a click does not. None for digital silence."""
    size = max(round(_BLOCK_SECONDS * rate), 2)
    blocks = samples[: len(samples) // size * size].reshape(-1, size).astype(np.float64)
    blocks -= blocks.mean(axis=1, keepdims=True)
    powers = np.vecdot(blocks, blocks) / size
    peak = np.sort(powers)[-_PEAK_BLOCKS:][:1]
    return float(10 * np.log10(peak[0])) if peak.any() else None


def is_faint(samples: F32, rate: int) -> bool:
    """Whether even its peak is far below that of usual speech."""
    level = peak_level(samples, rate)
    return level is None or level < _FAINT_LEVEL


def at_target_level(samples: F32, rate: int) -> F32:
    """Scale the samples to the level of usual speech."""
    return _scaled(samples, peak_level(samples, rate))


def at_ordinary_level(samples: F32, rate: int) -> F32:
    """Like `at_target_level`, but a level that is already ordinary is left exactly as it is."""
    level, (lowest, highest) = peak_level(samples, rate), _ORDINARY_LEVELS
    return samples if level is None or lowest <= level <= highest else _scaled(samples, level)


def _scaled(samples: F32, level: float | None) -> F32:
    return samples if level is None else samples * np.float32(10 ** ((_TARGET_LEVEL - level) / 20))
