import functools
import importlib.metadata
import os
import pickle
import subprocess
import sys
from collections import namedtuple
from enum import IntEnum
from types import ModuleType
from typing import NamedTuple

import numpy as np
import pytest

from spkadapt.core.arrays import F32
from spkadapt.core.native import cache, simd
from spkadapt.core.native.jit import helper, kernel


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


def run_program(folder, parts, prelude="", **variables):
    (folder / "program.py").write_text(prelude + PROGRAM)
    (folder / "parts.py").write_text(parts)
    variables = os.environ | {"NUMBA_CACHE_DIR": "cache", "PYTHONDONTWRITEBYTECODE": "1"} | variables
    return subprocess.check_output([sys.executable, "program.py"], cwd=folder, env=variables, text=True)


def test_the_cache_is_used_until_it_is_out_of_date_or_damaged(tmp_path):
    run = functools.partial(run_program, tmp_path)
    assert run(PARTS) == "22 compiled\n"
    assert run("# A comment moves the lines." + PARTS) == "22 linked\n"
    assert run(PARTS.replace("= 1", "= 2")) == "24 compiled\n"
    changed = PARTS.replace("= 1", "= 2").replace("x + ", "x - ")
    assert run(changed) == "16 compiled\n"
    (cached,) = (tmp_path / "cache").iterdir()
    cached.write_bytes(cached.read_bytes()[:-100])
    assert [run(changed), run(changed)] == ["16 compiled\n", "16 linked\n"]


@pytest.mark.parametrize(
    "source",
    [
        "def shifted(x, step={}): return x + step",
        "def make(step):\n    return lambda x: x + step\nshifted = make({})",
        "def shifted(x): return x + ('{}' == '2') + 1",
        "inner.STEP = {}\ndef shifted(x): return x + outer.inner.STEP",
        "STEPS = namedtuple('Steps', 'a b')(np.array([{}]), 0)\ndef shifted(x): return x + STEPS.a[0]",
        "STEPS = namedtuple('Steps', 'a b'[::3 - 2 * {}])(1, 2)\ndef shifted(x): return x + STEPS.a",
        "STEPS = np.array([[1, 0], [1, 0]])[:{}]\ndef shifted(x): return x + len(STEPS)",
        "Step = IntEnum('Step', dict(SIZE={}))\ndef shifted(x): return x + Step.SIZE.value",
    ],
    ids=["default", "cell", "string", "module", "field", "field names", "shape", "enum"],
)
def test_a_change_to_anything_that_a_kernel_reaches_is_noticed(source, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    for step in (1, 2):
        outer, inner = ModuleType("outer"), ModuleType("inner")
        outer.inner, inner.outer = inner, outer
        scope = {"np": np, "namedtuple": namedtuple, "IntEnum": IntEnum, "outer": outer, "inner": inner}
        exec(source.format(step), scope := scope | {"__name__": __name__})
        exec("def doubled(x: int) -> int: return 2 * shifted(x)", scope)
        helper(scope["shifted"])
        assert kernel(scope["doubled"])(10) == 2 * (10 + step)


def test_the_versions_and_numbas_settings_are_in_the_key(tmp_path):
    run = functools.partial(run_program, tmp_path, PARTS)
    assert [run(), run(NUMBA_NUM_THREADS="3"), run(NUMBA_OPT="1")] == [
        f"22 {how}\n" for how in ("compiled", "linked", "compiled")
    ]
    prelude = "import llvmlite, numpy\nfrom spkadapt.core.native import cache\n"
    for change in (
        "cache._numba_version = lambda: '0.63.9'",
        "numpy.__version__ += '1'",
        "llvmlite.__version__ += '1'",
    ):
        prelude += change + "\n"
        assert run(prelude) == "22 compiled\n"
    assert run(prelude) == "22 linked\n"


def test_the_version_of_numba_is_read_without_it():
    assert cache._numba_version() == importlib.metadata.version("numba")


@pytest.mark.parametrize(
    "untested",
    [
        "cache._numba_version = lambda: '0.69.0'",
        "os.uname = lambda name=os.uname(): os.uname_result([*name[:4], 'aarch64'])",
    ],
)
def test_what_is_untested_is_left_to_numba_and_its_cache(tmp_path, untested):
    prelude = f"import os\nfrom spkadapt.core.native import cache\n{untested}\n"
    assert run_program(tmp_path, PARTS, prelude) == "22 compiled\n"
    assert {path.suffix for path in (tmp_path / "cache").rglob("*.*")} == {".nbi", ".nbc"}
    assert run_program(tmp_path, PARTS.replace("= 1", "= 2"), prelude) == "24 compiled\n"


class _Pair(NamedTuple):
    step: float
    sums: F32


@pytest.fixture(params=["cached", "numba", "python"])
def add_to(request, monkeypatch, tmp_path):
    """One kernel, run in each of the three ways."""
    monkeypatch.setenv("NUMBA_DISABLE_JIT", str(int(request.param == "python")))
    monkeypatch.setattr(cache, "_is_tested", lambda: request.param == "cached")

    @kernel
    def add_to(values: F32, pair: _Pair, scale: float = 2.0) -> float:
        lanes = simd.fma(simd.load(values, 0), simd.spread(scale), simd.spread(pair.step))
        simd.store(pair.sums, 0, simd.add(simd.load(pair.sums, 0), lanes))
        return simd.total(lanes)

    return add_to


def test_defaults_and_keywords(add_to):
    ones, pair = [1] * 16, _Pair(1, np.zeros(16, np.float32))
    assert [add_to(ones, pair), add_to(ones, pair, 3), add_to(scale=4, pair=pair, values=ones)] == [
        48,
        64,
        80,
    ]
    assert (pair.sums == 12).all()
    with pytest.raises(TypeError, match="pair"):
        add_to(ones)


def test_a_keyword_only_parameter_is_refused():
    with pytest.raises(TypeError, match="keyword-only"):
        kernel(lambda *, step: None)


def test_a_write_is_never_lost(add_to):
    unaligned, read_only = np.zeros(65, np.uint8)[1:].view(np.float32), np.frombuffer(bytes(64), np.float32)
    swapped, strided = np.zeros(16, ">f4"), np.zeros(32, np.float32)[::2]
    for sums in (np.zeros(16), swapped, strided, unaligned, read_only, [0.0] * 16):
        assert add_to(sums, _Pair(1, np.zeros(16, np.float32))) == 16
        with pytest.raises(TypeError, match=r"add_to writes to 'pair\.sums'.*float32"):
            add_to(np.ones(16), _Pair(1, sums))
        assert not np.any(sums)
    # NumPy gives views of these, which are as good as the arrays.
    for sums in (
        pickle.loads(pickle.dumps(np.zeros(16, np.float32))),
        np.zeros(16, np.float32).view(np.memmap),
    ):
        add_to(np.ones(16), _Pair(1, sums))
        assert (sums == 3).all()


def test_aligned_zeros_start_on_a_cache_line():
    assert {simd.aligned_zeros(size, 3).ctypes.data % 64 for size in range(1, 20)} == {0}
