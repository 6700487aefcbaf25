import numpy as np
import pytest

from spkadapt.frontend.encoder.products import Factor, product


def relative_errors(inputs, matrix, bias):
    result = product(inputs, Factor.of(matrix), bias)
    assert not result[:, len(matrix) :].any()
    exact = inputs.astype(np.float64) @ matrix.T + bias
    lengths = np.outer(*(np.linalg.norm(part.astype(np.float64), axis=1) for part in (inputs, matrix)))
    return np.abs(result[:, : len(matrix)] - exact) / (lengths + np.abs(bias) + 1e-12)


@pytest.mark.parametrize(
    ("rows", "inputs", "outputs"), [(1, 1, 1), (5, 33, 17), (7, 240, 64), (130, 2048, 48)]
)
def test_a_product_of_any_shape_and_scale_is_nearly_exact(rng, rows, inputs, outputs):
    left, matrix = (
        (rng.standard_normal((count, inputs)) * 10 ** rng.uniform(-5, 5, (count, 1))).astype(np.float32)
        for count in (rows, outputs)
    )
    assert relative_errors(left, matrix, rng.standard_normal(outputs, np.float32)).max() < 8e-5


def test_the_largest_sums_do_not_overflow():
    rows = np.zeros((5, 2048), np.float32)
    rows[0], rows[1], rows[2, 7], rows[3, ::2] = 1, -1, -3, 1
    assert relative_errors(rows, rows, np.zeros(5, np.float32)).max() < 2e-3
