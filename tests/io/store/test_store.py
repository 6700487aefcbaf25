import json
import struct
import zlib
from dataclasses import dataclass, field

import numpy as np
import pytest

from spkadapt.core.arrays import I32
from spkadapt.core.errors import InputError
from spkadapt.io.store import container, migrations


@container.stored("example", 2)
@dataclass
class Example:
    name: str
    ids: I32 | None = None
    scales: dict[str, float] = field(default_factory=dict)


def laid_out(path, fields, arrays=b"", version=1):
    """A file laid out as docs/formats.md says."""
    text = json.dumps({"$kind": "example", "$version": 1, "name": "x", **fields}).encode()
    data = struct.pack("<8sIIQ", b"SPKADAPT", version, len(text), len(arrays)) + text + arrays
    path.write_bytes(data + struct.pack("<I", zlib.crc32(data)))
    return path


def test_round_trip(rng, tmp_path):
    arrays = {
        f"{dtype}{shape}": rng.integers(0, 9, shape).astype(dtype).T
        for dtype in ("f4", "f8", "i4", "i8", "?", "u1")
        for shape in ((0, 2), (3,), (2, 5))
    }
    example = Example("é\n", None, {"$kind": 1.5, "$$": -np.inf})
    container.save(tmp_path / "a", {"arrays": arrays, "example": example})
    found = container.load(tmp_path / "a", dict, Example)
    assert found["example"] == example
    for name, array in arrays.items():
        np.testing.assert_array_equal(found["arrays"][name], array, strict=True)


def test_an_older_file_in_the_documented_layout_opens(tmp_path):
    path = laid_out(tmp_path / "a", {"ids": {"$array": "<i4", "shape": [2]}}, struct.pack("<2i8x", 5, 6))
    found = container.load(path, Example)
    assert (found.name, found.ids.tolist(), found.scales) == ("x", [5, 6], {})


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"$version": 3}, "version 3.*upgrade"),
        ({"$kind": "os.system"}, "found 'os.system'"),
        ({"name": {"$kind": "os.system", "$version": 1}}, "unknown here"),
        ({"name": 5}, "wrong type"),
        ({"extra": 5}, "no setting 'extra'"),
        ({"ids": {"$array": "<f4", "shape": [1]}}, "wrong type"),
        ({"ids": {"$array": "|O", "shape": [1]}}, "unknown type"),
        ({"ids": {"$array": "<i4", "shape": [2**10]}}, "malformed"),
        ({"ids": {"$array": "<i4", "shape": [0, 2**40]}}, "shape"),
    ],
)
def test_bad_contents(tmp_path, fields, message):
    with pytest.raises(InputError, match=message):
        container.load(laid_out(tmp_path / "a", fields, bytes(16)), Example)


def test_a_newer_container_or_another_kind_is_refused(tmp_path):
    with pytest.raises(InputError, match="newer release"):
        container.load(laid_out(tmp_path / "a", {}, version=3), Example)
    with pytest.raises(InputError, match="found 'example'"):
        container.load(laid_out(tmp_path / "a", {}), dict)


def test_any_damaged_byte_is_noticed(tmp_path):
    container.save(tmp_path / "a", Example("x", np.arange(3, dtype=np.int32)))
    data = (tmp_path / "a").read_bytes()
    for place in range(len(data)):
        (tmp_path / "a").write_bytes(data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :])
        with pytest.raises(InputError):
            container.load(tmp_path / "a", Example)


def test_fingerprints_follow_the_contents():
    first, same, other = (container.fingerprint(Example("x", np.array([n], np.int32))) for n in (1, 1, 2))
    assert first == same != other


def test_a_file_opens_after_its_class_has_moved_and_been_renamed(tmp_path):
    @container.stored("example", 2)
    @dataclass
    class Elsewhere:
        name: str
        ids: I32 | None = None
        scales: dict[str, float] = field(default_factory=dict)

    container.save(tmp_path / "a", Example("x", scales={"a": 2.0}))
    assert container.load(tmp_path / "a", Elsewhere) == Elsewhere("x", scales={"a": 2.0})


def test_migrations_follow_one_another(tmp_path, monkeypatch):
    steps = {
        ("older", 1): lambda old: {"$kind": "example", "$version": 1, "name": old["name"] + old["suffix"]},
        ("example", 1): lambda old: old | {"$version": 2, "name": old["name"].upper()},
    }
    monkeypatch.setattr(migrations, "_MIGRATIONS", steps)
    assert container.load(laid_out(tmp_path / "a", {"$kind": "older", "suffix": "y"}), Example).name == "XY"
