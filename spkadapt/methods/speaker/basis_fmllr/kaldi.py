"""The variant of basis fMLLR that Kaldi's programs use, and their two kinds of file.

The directions are scaled so that the expected Hessian is the identity, which makes steepest ascent nearly
Newton's method. There is no prior: the number of directions grows with the speech instead.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spkadapt.adapt.adapted import Adapted
from spkadapt.adapt.affine import FmllrStats, expected_curvature
from spkadapt.adapt.evidence import Evidence
from spkadapt.adapt.structure import identity
from spkadapt.core.arrays import F64, check_finite
from spkadapt.core.errors import require
from spkadapt.core.options import Options, option
from spkadapt.io.files.streams import Location, write_bytes
from spkadapt.io.kaldi.matrix import format_array, format_symmetric, parse_array, parse_symmetric
from spkadapt.io.kaldi.wire import Writer, reading
from spkadapt.methods.speaker.basis_fmllr.transforms import FmllrBasis, gradients_at_identity
from spkadapt.model.acoustic import AcousticModel

_HALVINGS = 20
_BATCH = 256  # Gradients that one matrix product adds to the scatter.


def scaled_gradient(adapted: Adapted, evidence: Evidence) -> tuple[float, F64]:
    """A speaker's count of frames, and the gradient at the identity divided by the count's square root."""
    (count,), (gradient,) = gradients_at_identity(adapted, evidence)
    return float(count), gradient.ravel() / np.sqrt(float(count) or 1)


def gradient_scatter(gradients: Iterator[tuple[float, F64]], dim: int) -> tuple[float, F64]:
    """The total count and the scatter matrix of the speakers' scaled gradients."""
    frames, scatter = 0.0, np.zeros((dim * (dim + 1),) * 2)
    while batch := list(itertools.islice(gradients, _BATCH)):
        counts, rows = map(np.array, zip(*batch))
        frames, scatter = frames + counts.sum(), scatter + rows.T @ rows
    return frames, scatter


def learn_basis(model: AcousticModel, scatter: F64) -> FmllrBasis:
    """All the generalised eigenvectors of the gradients' scatter and the model's expected Hessian."""
    from scipy.linalg import eigh

    curvature = expected_curvature(model, model.occupancies(model.weights))
    require(scatter.shape == curvature.shape, "the statistics are of another dimension than the model")
    directions = eigh(scatter, curvature)[1].T[::-1].reshape(len(scatter), model.dim, -1)
    return FmllrBasis(directions.astype(np.float32))


@dataclass(frozen=True)
class Ascent(Options):
    """Estimating a transform within a basis. Names and defaults are Kaldi's."""

    fmllr_min_count: float = option(50.0, "Frames needed; a speaker with fewer gets the identity.", low=0)
    size_scale: float = option(0.2, "Directions used for each frame of speech.", low=0)
    num_iters: int = option(10, "Steps of ascent.", low=0)
    step_size_iters: int = option(3, "Newton steps that find each one's length.", low=0)

    def transform(self, stats: FmllrStats, basis: FmllrBasis) -> tuple[F64, F64]:
        """The transform (dim x dim + 1), and its coefficients of the directions that the speech allows."""
        matrix = identity(basis.directions.shape[1])
        size = int(self.size_scale * stats.count) if stats.count >= self.fmllr_min_count else 0
        flat = basis.directions[:size].reshape(-1, matrix.size)
        coefficients = np.zeros(len(flat))
        for _ in range(self.num_iters if len(flat) else 0):
            slopes = flat @ stats.gradient(matrix).ravel().astype(np.float32)
            step = (slopes @ flat).reshape(matrix.shape).astype(np.float64)
            length = self._length(stats, matrix, step)
            matrix, coefficients = matrix + length * step, coefficients + length * slopes
        return matrix, coefficients

    def _length(self, stats: FmllrStats, matrix: F64, step: F64) -> float:
        """Along a line, the objective is a parabola plus the logarithm of a determinant."""
        bent = np.einsum("ijk,ik->ij", stats.scatters, step)
        slope, curvature = np.vdot(step, stats.linear) - np.vdot(bent, matrix), np.vdot(bent, step)

        def objective(length: float) -> float:
            volume = np.linalg.slogdet((matrix + length * step)[:, :-1])[1]
            return stats.count * volume + slope * length - 0.5 * curvature * length**2

        length = 0.0
        for _ in range(self.step_size_iters if curvature > 0 else 0):
            ratio = np.linalg.solve((matrix + length * step)[:, :-1], step[:, :-1])
            first = stats.count * np.trace(ratio) + slope - curvature * length
            change = first / max(curvature + stats.count * np.vdot(ratio, ratio.T), curvature / 10)
            least = objective(length) - 1e-4 * stats.count
            trials = (length + change / 2**halvings for halvings in range(_HALVINGS))
            length = next((trial for trial in trials if objective(trial) >= least), length)
        return length


def write_scatter(location: Location, frames: float, scatter: F64, binary: bool) -> None:
    """Write the statistics of gmm-basis-fmllr-accs."""
    writer = Writer(binary)
    writer.token("<BASISFMLLRACCUS>", "<BETA>")
    writer.real(frames)
    writer.newline()
    writer.token("<GRADSCATTER>")
    format_symmetric(writer, scatter)
    writer.token("</BASISFMLLRACCUS>")
    write_bytes(location, bytes(writer.data))


def read_scatter(location: Location) -> F64:
    """Read the scatter matrix from the statistics of gmm-basis-fmllr-accs."""
    with reading(location) as reader:
        reader.expect("<BASISFMLLRACCUS>")
        reader.expect("<BETA>")
        reader.real()
        reader.expect("<GRADSCATTER>")
        scatter = parse_symmetric(reader)
        reader.expect("</BASISFMLLRACCUS>")
    check_finite(scatter, f"the statistics of {location}")
    return scatter


def write_basis(location: Location, basis: FmllrBasis, binary: bool) -> None:
    """Write Kaldi's fmllr.basis."""
    writer = Writer(binary)
    writer.token("<BASISFMLLRPARAM>", "<NUMBASIS>")
    writer.integer(len(basis.directions), unsigned=True)
    writer.token("<BASIS>")
    for direction in basis.directions:
        format_array(writer, direction)
    writer.token("</BASISFMLLRPARAM>")
    write_bytes(location, bytes(writer.data))


def read_basis(location: Location, dim: int) -> FmllrBasis:
    """Read Kaldi's fmllr.basis, for a model of this dimension."""
    with reading(location) as reader:
        reader.expect("<BASISFMLLRPARAM>")
        reader.expect("<NUMBASIS>")
        count = reader.integer()
        reader.expect("<BASIS>")
        directions = [parse_array(reader, 2) for _ in range(count)]
        reader.expect("</BASISFMLLRPARAM>")
    fits = {direction.shape for direction in directions} == {(dim, dim + 1)}
    require(fits, f"{location} is not a basis for the model's {dim} dimensions")
    check_finite(stacked := np.array(directions, np.float32), f"the basis {location}")
    return FmllrBasis(stacked)
