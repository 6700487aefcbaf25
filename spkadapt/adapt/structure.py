"""Full, block-diagonal, diagonal and offset-only transforms, and backing off from one to the next."""

from collections.abc import Iterator

import numpy as np

from spkadapt.adapt.rows import safe_inverses
from spkadapt.core.arrays import F64, Array, Mask

STRUCTURES = ("full", "block", "diag", "offset", "none")
_SHARE_OF_MIN_COUNT = {"diag": 0.1, "offset": 0.02}


def identity(dim: int) -> F64:
    """The affine transform (dim x dim + 1) that changes nothing."""
    return np.eye(dim, dim + 1)


def free_cells(structure: str, dim: int, blocks: int) -> Mask:
    """The cells (dim x dim + 1) that a transform of this structure may change."""
    groups = {"full": np.zeros(dim), "block": np.arange(dim) * blocks // dim}.get(structure, np.arange(dim))
    return np.column_stack([(groups[:, None] == groups) & (structure != "offset"), np.ones(dim, bool)])


def usable_structures(
    wanted: str, blocks: int, scatters: Array, count: float, min_count: float
) -> Iterator[tuple[str, Mask, F64]]:
    """The structures, from `wanted` down, that the data supports: each name, free cells and inverses."""
    simpler = [name for name in ("diag", "offset") if STRUCTURES.index(name) > STRUCTURES.index(wanted)]
    for name in [wanted, *simpler] if wanted != "none" else []:
        if count > 0 and count >= min_count * (1 if name == wanted else _SHARE_OF_MIN_COUNT[name]):
            free = free_cells(name, len(scatters), blocks)
            if (inverses := _inverses(scatters, free)) is not None:
                yield name, free, inverses


def _inverses(scatters: Array, free: Mask) -> F64 | None:
    """Of the part of each row's scatter that its free cells span, with zeros elsewhere."""
    if free.all():
        return safe_inverses(scatters)
    pairs = free[:, :, None] & free[:, None, :]
    inverses = safe_inverses(np.where(pairs, scatters, np.eye(free.shape[1])))
    return None if inverses is None else inverses * pairs


def least_squares(scatters: Array, linear: Array, inverses: Array) -> F64:
    """The free cells that maximise `quadratic`; the rest stay as in the identity."""
    start = identity(len(linear))
    return start + np.einsum("ijk,ik->ij", inverses, linear - np.einsum("ijk,ik->ij", scatters, start))


def quadratic(matrix: Array, scatters: Array, linear: Array) -> float:
    """The sum over rows of w_i . linear[i] - w_i scatters[i] w_i / 2."""
    return float(np.vdot(matrix, linear - 0.5 * (scatters @ matrix[:, :, None])[:, :, 0]))


def back_off_note(wanted: str, used: str, count: float) -> str:
    """What to tell the user if `used` is not the structure that was `wanted`."""
    outcome = "left unchanged" if used == "none" else f"backed off to '{used}'"
    return "" if used == wanted else f"{count:.0f} frames do not determine a '{wanted}' transform: {outcome}"
