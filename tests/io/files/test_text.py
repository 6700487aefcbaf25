import gzip
import unicodedata

import pytest

from spkadapt.core.errors import InputError
from spkadapt.io.files.text import ENCODING, parse_number, read_lists, read_map, write_map
from spkadapt.io.kaldi.symbols import Symbols

CLEAN = "u1 CAFÉ AU LAIT\nu2\nü3 NAÏVE\n"
EXPECTED = {"u1": ["CAFÉ", "AU", "LAIT"], "u2": [], "ü3": ["NAÏVE"]}
SAVED = {
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "no last line end": CLEAN.strip().encode(),
    "tabs and blank lines": CLEAN.replace(" ", "\t ").replace("\n", " \n\t\n").encode(),
    "non-breaking spaces": CLEAN.replace(" ", "\u00a0").encode(),
    "decomposed": unicodedata.normalize("NFD", CLEAN).encode(),
    "joined files with marks": b"".join(line.encode("utf-8-sig") for line in CLEAN.splitlines(True)),
    "reversed": "".join(CLEAN.splitlines(True)[::-1]).encode(),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "utf-16-be with a mark": ("\ufeff" + CLEAN).encode("utf-16-be"),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "tëxt file"


@pytest.mark.parametrize("way", SAVED)
def test_any_way_of_saving_reads_the_same(path, way):
    path.write_bytes(SAVED[way])
    assert read_lists(path) == EXPECTED


def test_a_legacy_encoding_must_be_named(path, monkeypatch):
    path.write_bytes(b"u0 A\n" + CLEAN.encode("cp1252"))
    monkeypatch.delenv(ENCODING, raising=False)
    with pytest.raises(InputError, match=r"line 2: byte 0xc9.*--encoding"):
        read_lists(path)
    monkeypatch.setenv(ENCODING, "cp1252")
    assert read_lists(path) == {"u0": ["A"], **EXPECTED}
    monkeypatch.setenv(ENCODING, "klingon")
    with pytest.raises(InputError, match="unknown encoding"):
        read_lists(path)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"a 1\r\n\r\nb 2\r\na 3\r\n", "lines 1 and 4: the key 'a' appears twice"),
        (b"a 1\nb 2 3\n", "line 2: expected one value"),
        (b"a long enough key \0BFM", "binary file"),
        (gzip.compress(b"a 1\n")[:-5], "truncated gzip"),
    ],
)
def test_ambiguous_files_name_the_cause(path, data, message):
    path.write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_map(path)


@pytest.mark.parametrize(("kind", "text"), [(float, "nan"), (float, "inf"), (int, "1.5"), (int, "9" * 20)])
def test_numbers_out_of_range(kind, text):
    with pytest.raises(InputError, match="here"):
        parse_number(kind, text, "here")


def test_maps_are_written_in_byte_order(path):
    write_map(path, {"é": 1, "a": ["x", "y"], "Z": []})
    assert path.read_text("utf-8") == "Z\na x y\né 1\n"


def test_symbols_prefer_the_exact_case(path):
    Symbols.numbered(["US", "us", "DON'T"]).write(path)
    symbols = Symbols.read(path)
    assert [symbols.find(word) for word in ("US", "us", "Us", "don\u2019t", "them")] == [1, 2, 1, 3, None]
    with pytest.raises(InputError, match="id 9"):
        symbols.spell([9])
