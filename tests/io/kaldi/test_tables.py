import gzip
import pickle
import struct

import numpy as np
import pytest

from spkadapt.core.errors import InputError, SpkadaptError, UtteranceError
from spkadapt.io.files.processes import NO_COMMANDS
from spkadapt.io.kaldi.codecs import INTEGERS, MATRIX, NUMBER, POSTERIOR, TOKENS, VECTOR, Posterior
from spkadapt.io.kaldi.tables import TableLookup, TableWriter, read_table


def write(wspecifier, codec, table):
    with TableWriter(wspecifier, codec) as writer:
        for key, value in table.items():
            writer.write(key, value)


def plain(value):
    if isinstance(value, Posterior):
        return [value.num_frames, *map(plain, (value.frames, value.labels, value.weights))]
    return value.tolist() if isinstance(value, np.ndarray) else value


def read(rspecifier, codec):
    return {key: plain(value) for key, value in read_table(rspecifier, codec)}


def eighths(rng, shape):
    """Numbers that text holds exactly."""
    return (rng.integers(-999, 999, shape) / 8).astype(np.float32)


def random_posterior(rng):
    frames = np.repeat(np.arange(count := int(rng.integers(5))), rng.integers(0, 3, count))
    return Posterior(count, frames, rng.integers(1, 99, len(frames)), eighths(rng, len(frames)))


KINDS = {
    "matrix": (MATRIX, lambda rng: eighths(rng, (rng.integers(4), rng.integers(1, 4)))),
    "double": (MATRIX, lambda rng: eighths(rng, (2, 3)).astype(np.float64).T),
    "vector": (VECTOR, lambda rng: eighths(rng, rng.integers(4))),
    "integers": (INTEGERS, lambda rng: rng.integers(-(2**31), 2**31, rng.integers(4))),
    "posterior": (POSTERIOR, random_posterior),
    "number": (NUMBER, lambda rng: float(eighths(rng, ()))),
    "tokens": (TOKENS, lambda rng: rng.choice(["a", "ß", "[", "$x"], rng.integers(4)).tolist()),
}


@pytest.fixture
def table(tmp_path, monkeypatch):
    """Three matrices, in a.ark and a.scp of the working directory."""
    monkeypatch.chdir(tmp_path)
    matrices = {key: np.full((2, 3), number, np.float32) for number, key in enumerate("abc")}
    write("ark,scp:a.ark,a.scp", MATRIX, matrices)
    return {key: plain(matrix) for key, matrix in matrices.items()}


@pytest.mark.parametrize("form", ["b", "t"])
@pytest.mark.parametrize("kind", KINDS)
def test_round_trip(rng, tmp_path, kind, form):
    codec, draw = KINDS[kind]
    values = {f"clé{number}": draw(rng) for number in rng.permutation(40)}
    expected = {key: plain(value) for key, value in values.items()}
    write(f"ark,scp,{form}:{tmp_path}/é a.ark,{tmp_path}/a.scp", codec, values)
    write(f"ark,{form}:{tmp_path}/a.gz", codec, values)
    for source in (f"ark:{tmp_path}/é a.ark", f"scp:{tmp_path}/a.scp", f"ark:{tmp_path}/a.gz"):
        assert list(read(source, codec).items()) == list(expected.items())
        with TableLookup(source, codec) as lookup:
            assert {key: plain(lookup[key]) for key in sorted(values)} == expected


@pytest.mark.parametrize("kind", ["matrix", "vector", "integers", "posterior", "number"])
def test_every_truncation_is_an_error(rng, tmp_path, kind):
    codec, draw = KINDS[kind]
    data = b"key " + max((codec.format(draw(rng), True) for _ in range(9)), key=len)
    for size in range(1, len(data)):
        (tmp_path / "a").write_bytes(data[:size])
        with pytest.raises(InputError):
            read(f"ark:{tmp_path}/a", codec)


@pytest.mark.parametrize(
    ("written", "wanted"),
    [
        (a, b)
        for a in ("matrix", "vector", "integers", "posterior")
        for b in ("matrix", "vector", "integers", "posterior")
        if a != b
    ],
)
def test_another_kind_of_object_is_an_error(rng, tmp_path, written, wanted):
    codec, draw = KINDS[written]
    write(f"ark:{tmp_path}/a", codec, {f"u{number}": draw(rng) for number in range(9)})
    with pytest.raises(InputError, match=r"key u\d: expected"):
        read(f"ark:{tmp_path}/a", KINDS[wanted][0])


@pytest.mark.parametrize("codec", [MATRIX, VECTOR, INTEGERS])
def test_a_pickle_is_never_loaded(tmp_path, codec):
    (tmp_path / "a").write_bytes(b"key PKL" + pickle.dumps(np.ones((2, 2))))
    with pytest.raises(InputError, match="pickled"):
        read(f"ark:{tmp_path}/a", codec)


@pytest.mark.parametrize(
    ("codec", "header"),
    [
        (MATRIX, b"FM " + struct.pack("<bibi", 4, 2**31 - 1, 4, 2**31 - 1)),
        (MATRIX, b"CM2 " + struct.pack("<ffii", 0, 1, 2**31 - 1, 2**31 - 1)),
        (VECTOR, b"DV " + struct.pack("<bi", 4, 2**31 - 1)),
        (INTEGERS, struct.pack("<bi", 4, 2**31 - 1)),
        (POSTERIOR, struct.pack("<bi", 4, 2**31 - 1)),
    ],
)
def test_a_huge_header_is_not_believed(tmp_path, codec, header):
    (tmp_path / "a").write_bytes(b"key \0B" + header + bytes(20))
    with pytest.raises(InputError, match="truncated"):
        read(f"ark:{tmp_path}/a", codec)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("codec", "text", "value"),
    [(MATRIX, "[\r\n\t1 2\r\n3 4 ]", [[1, 2], [3, 4]]), (INTEGERS, "1\t2", [1, 2]), (NUMBER, "0.5", 0.5)],
)
def test_a_text_archive_saved_on_windows(tmp_path, codec, text, value, encoding):
    (tmp_path / "a").write_bytes(f"é {text}\r\n\r\nb\t{text}\r\n".encode(encoding))
    assert read(f"ark:{tmp_path}/a", codec) == {"é": value, "b": value}
    with TableLookup(f"ark:{tmp_path}/a", codec) as lookup:
        assert [plain(lookup[key]) for key in "bé"] == [value, value]


def test_pipes_in_and_out(table, tmp_path):
    write("ark:| gzip > b.gz", MATRIX, dict(read_table("ark:cat a.ark |", MATRIX)))
    assert gzip.decompress((tmp_path / "b.gz").read_bytes()) == (tmp_path / "a.ark").read_bytes()


def test_a_failed_command_is_an_error_even_after_good_data(table):
    with pytest.raises(InputError, match="exit status 3"):
        read("ark:cat a.ark; exit 3 |", MATRIX)
    with (
        pytest.raises(InputError, match="exit status 3"),
        TableLookup("ark:cat a.ark; exit 3 |", MATRIX) as found,
    ):
        found.get("a")
    with pytest.raises(InputError, match="exit status 4"):
        write("ark:| cat > /dev/null; exit 4", TOKENS, {"a": ["b"]})


def test_the_switch_stops_commands_in_script_files(table, tmp_path, monkeypatch):
    (tmp_path / "in.scp").write_text("a touch ran; echo '[ 1 ]' |\n")
    (tmp_path / "out.scp").write_text("a | touch ran\n")
    monkeypatch.setenv(NO_COMMANDS, "1")
    with pytest.raises(InputError, match="commands are turned off"):
        read("scp:in.scp", MATRIX)
    with pytest.raises(InputError, match="commands are turned off"):
        write("scp:out.scp", TOKENS, {"a": ["b"]})
    assert not (tmp_path / "ran").exists()
    monkeypatch.delenv(NO_COMMANDS)
    assert read("scp:in.scp", MATRIX) == {"a": [[1]]}


def test_permissive_reading_goes_on_past_a_bad_entry(table, tmp_path):
    script = tmp_path / "a.scp"
    script.write_text(script.read_text().replace("b a.ark", "b missing.ark"))
    with pytest.raises(InputError, match=r"key b: cannot read missing\.ark"):
        read("scp:a.scp", MATRIX)
    assert list(read("scp,p:a.scp", MATRIX)) == ["a", "c"]


def test_a_failed_writer_leaves_the_old_files(table, tmp_path):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match="keys are one word"):
        write("ark,scp:a.ark,a.scp", TOKENS, {"x": ["y"], "two words": ["z"]})
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_missing_folder_is_explained(tmp_path):
    with pytest.raises(SpkadaptError, match="cannot write"):
        write(f"ark:{tmp_path}/no/a.ark", TOKENS, {})


def test_lookup_by_speaker(table):
    with TableLookup("ark:cat a.ark |", MATRIX, {"u1": "c", "u2": "a", "u3": "z"}) as lookup:
        assert [plain(lookup[key]) for key in ("u1", "u2", "u1")] == [table["c"], table["a"], table["c"]]
        with pytest.raises(UtteranceError, match="speaker z"):
            lookup["u3"]


@pytest.mark.parametrize(
    ("rspecifier", "keys", "message"),
    [
        ("ark,s,cs:a.ark", "ba", "drop 'cs'"),
        ("ark,s:cat a.ark a.ark |", "z", "twice"),
        ("ark,s:echo 'b [ 1 ] a [ 2 ]' |", "z", "not sorted"),
    ],
)
def test_broken_promises_of_order_are_errors(table, rspecifier, keys, message):
    with pytest.raises(InputError, match=message), TableLookup(rspecifier, MATRIX) as lookup:
        list(map(lookup.get, keys))


@pytest.mark.parametrize(
    ("rspecifier", "message"),
    [
        ("a.scp", "did you mean 'scp:a.scp'"),
        ("ark,x:a.ark", "unknown option 'x'"),
        ("ark,scp:a,b", "writing"),
    ],
)
def test_bad_specifiers(rspecifier, message):
    with pytest.raises(InputError, match=message):
        read(rspecifier, MATRIX)


@pytest.mark.parametrize(
    ("cut", "shape"), [("1:1", (1, 3)), (",1:2", (2, 2)), (":,0:0", (2, 1)), ("0:3", (2, 3))]
)
def test_ranges(table, tmp_path, cut, shape):
    (tmp_path / "r.scp").write_text(f"a a.ark:2[{cut}]\n")
    assert np.shape(read("scp:r.scp", MATRIX)["a"]) == shape


@pytest.mark.parametrize("cut", ["2:2", "0:9", "1:0", "0:1,0:3"])
def test_ranges_that_do_not_fit(table, tmp_path, cut):
    (tmp_path / "r.scp").write_text(f"a a.ark:2[{cut}]\n")
    with pytest.raises(InputError, match="does not fit a 2 x 3"):
        read("scp:r.scp", MATRIX)
