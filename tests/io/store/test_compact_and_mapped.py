import numpy as np
import pytest

from spkadapt.core.errors import InputError
from spkadapt.io.store.container import load, load_mapped, save


@pytest.mark.parametrize("size", [1e-30, 1.0, 1e30])
def test_compact_reals_keep_three_digits_at_any_size(rng, tmp_path, size):
    values = (size * np.exp(rng.uniform(-8, 8, (300, 20))) * rng.choice([-1, 1], (300, 20))).astype("f4")
    save(tmp_path / "file", {"values": values}, compact=True)
    restored = load(tmp_path / "file", dict)["values"]
    assert restored.dtype == values.dtype and (tmp_path / "file").stat().st_size < 0.51 * values.nbytes
    np.testing.assert_allclose(restored, values, rtol=5e-4)


def test_what_would_suffer_stays_exact(rng, tmp_path):
    arrays = {
        "indices": rng.integers(1 << 16, size=5000),
        "large": rng.integers(1 << 17, size=5000),
        "negative": rng.integers(-1, 9, size=5000).astype("i4"),
        "small": rng.random(100, "f4"),
        "double": rng.random(5000),
        "positive": np.append(rng.random(5000) + 1, 1e-20).astype("f4"),
        "infinite": np.append(rng.random(5000), np.inf).astype("f4"),
    }
    save(tmp_path / "file", arrays, compact=True)
    for name, restored in load(tmp_path / "file", dict).items():
        np.testing.assert_array_equal(restored, arrays[name], strict=True)


def test_only_a_compact_file_needs_the_second_version(tmp_path):
    for compact in (False, True):
        save(tmp_path / "file", {}, compact=compact)
        assert (tmp_path / "file").read_bytes()[8] == 1 + compact


@pytest.mark.parametrize("mappable", [False, True])
def test_a_mapped_file_is_checked_and_never_changed(rng, tmp_path, mappable):
    path, arrays = tmp_path / "file", {"a": rng.random(300_001), "b": np.arange(3, dtype="i4")}
    save(path, arrays, mappable=mappable)
    data, mapped = path.read_bytes(), load_mapped(path, dict)
    np.testing.assert_equal(mapped, arrays)
    assert not mappable or all(array.flags.behaved for array in mapped.values())
    mapped["a"][:] = 0
    assert path.read_bytes() == data
    del mapped
    for damaged in (data[:-3], data[:2000], data[:30], b"", data[:2_000_000] + b"!" + data[2_000_001:]):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=str(path)):
            load_mapped(path, dict)
