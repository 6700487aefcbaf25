import os
import subprocess
import sys

import numpy as np
import pytest

from spkadapt.core.arrays import F32
from spkadapt.core.native import simd
from spkadapt.core.native.jit import kernel


@kernel
def _fill_lanewise(values: F32, shift: float, results: F32) -> None:
    for i in range(0, len(values), simd.LANES):
        lanes = simd.add(simd.load(values, i), simd.spread(shift))
        simd.store(results[0], i, simd.exp(lanes))
        simd.store(results[1], i, simd.log(simd.multiply(lanes, lanes)))
        results[2, i], results[3, i] = simd.total(lanes), simd.largest(lanes)


def _lanewise(values, shift):
    results = np.zeros((4, len(values)), np.float32)
    _fill_lanewise(values, shift, results)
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


@kernel
def _describe(values: F32, wanted: bool, offset: int) -> tuple[int, float, bool]:
    return values.size + offset, values.sum() + 0.5, not wanted


def test_numbers_of_each_type_pass_both_ways_with_arrays_of_any_shape():
    assert _describe(np.ones((2, 3)), True, 2**40) == (2**40 + 6, 6.5, False)
    assert _describe(np.ones(0), False, -1) == (-1, 0.5, True)


def test_a_kernel_that_raises_does_not_pass_for_finished():
    @kernel
    def count(step: int) -> int:
        return len(range(0, 10, step))

    assert count(2) == 5
    with pytest.raises(RuntimeError, match="raised"):
        count(0)


PROGRAM = """
import sys
from parts import shifted
from spkadapt.core.native.jit import kernel

@kernel
def doubled(x: int) -> int:
    return 2 * shifted(x)

print(doubled(10), "compiled" if "numba" in sys.modules else "linked")
"""
PARTS = """
from spkadapt.core.native.jit import helper
STEP = 1

@helper
def shifted(x):
    return x + STEP
"""


def test_the_cache_is_used_until_it_is_out_of_date_or_damaged(tmp_path):
    def run(parts):
        (tmp_path / "parts.py").write_text(parts)
        variables = os.environ | {"NUMBA_CACHE_DIR": "cache", "PYTHONDONTWRITEBYTECODE": "1"}
        return subprocess.check_output([sys.executable, "program.py"], cwd=tmp_path, env=variables, text=True)

    (tmp_path / "program.py").write_text(PROGRAM)
    assert run(PARTS) == "22 compiled\n"
    assert run("# A comment moves the lines." + PARTS) == "22 linked\n"
    assert run(PARTS.replace("= 1", "= 2")) == "24 compiled\n"
    changed = PARTS.replace("= 1", "= 2").replace("x + ", "x - ")
    assert run(changed) == "16 compiled\n"
    (cached,) = (tmp_path / "cache").iterdir()
    cached.write_bytes(cached.read_bytes()[:-100])
    assert [run(changed), run(changed)] == ["16 compiled\n", "16 linked\n"]


def test_aligned_zeros_start_on_a_cache_line():
    assert {simd.aligned_zeros(size, 3).ctypes.data % 64 for size in range(1, 20)} == {0}
