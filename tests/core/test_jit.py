import numpy as np

from spkadapt.core import simd
from spkadapt.core.arrays import F32
from spkadapt.core.jit import kernel


@kernel
def _lanewise(values: F32, shift: float) -> F32:
    results = np.zeros((4, len(values)), np.float32)
    for i in range(0, len(values), simd.LANES):
        lanes = simd.add(simd.load(values, i), simd.spread(shift))
        simd.store(results[0], i, simd.exp(lanes))
        simd.store(results[1], i, simd.log(simd.multiply(lanes, lanes)))
        results[2, i], results[3, i] = simd.total(lanes), simd.largest(lanes)
    return results


def test_vector_functions_match_numpy(rng):
    values = rng.uniform(-86, 87, 4096).astype(np.float32)
    exps, logs, totals, largest = _lanewise(values, 0.0)
    np.testing.assert_allclose(exps, np.exp(values.astype(np.float64)), rtol=1e-5)
    np.testing.assert_allclose(logs, np.log(values.astype(np.float64) ** 2), atol=2e-6)
    np.testing.assert_allclose(totals[::16], values.reshape(-1, 16).sum(axis=1), atol=1e-3)
    np.testing.assert_array_equal(largest[::16], values.reshape(-1, 16).max(axis=1))


def test_arguments_are_converted_to_their_annotations():
    strided = np.arange(32.0)[::2]
    strided.flags.writeable = False
    np.testing.assert_array_equal(_lanewise(strided, 1), _lanewise(strided.astype(np.float32), 1.0))


def test_aligned_zeros_start_on_a_cache_line():
    assert {simd.aligned_zeros(size, 3).ctypes.data % 64 for size in range(1, 20)} == {0}
