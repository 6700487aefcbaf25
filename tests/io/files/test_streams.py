import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from spkadapt.core.errors import InputError, SpkadaptError
from spkadapt.io.files.streams import (
    file_name,
    new_directory,
    open_input,
    open_output,
    read_bytes,
    write_bytes,
)


def test_a_path_is_never_a_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("touch ran |", "| touch ran", "-", "a:1"):
        write_bytes(Path(name), b"data")
        assert read_bytes(Path(name)) == b"data"
    assert not (tmp_path / "ran").exists()


def test_replacing_keeps_links_and_permissions(tmp_path):
    (tmp_path / "file").touch(0o600)
    (tmp_path / "link").symlink_to("file")
    write_bytes(tmp_path / "link", b"new")
    assert (tmp_path / "file").read_bytes() == b"new"
    assert (tmp_path / "file").stat().st_mode & 0o777 == 0o600


def test_an_interrupted_write_leaves_nothing(tmp_path):
    with pytest.raises(KeyboardInterrupt), open_output(tmp_path / "file") as stream:
        stream.write(b"part")
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="no such device")
def test_a_full_disk_is_explained():
    with pytest.raises(SpkadaptError, match="No space left"):
        write_bytes("/dev/full", b"data")


def test_an_interrupted_reader_stops_its_command():
    with pytest.raises(KeyboardInterrupt), open_input("echo $$; exec sleep 100 |") as stream:
        process = int(stream.readline())
        raise KeyboardInterrupt
    with pytest.raises(ProcessLookupError):
        os.kill(process, 0)


def test_a_command_is_not_handed_the_terminal():
    program = "from spkadapt.io.files.streams import read_bytes; read_bytes('test ! -t 0 |')"
    ends = os.openpty()
    done = subprocess.run([sys.executable, "-c", program], stdin=ends[1], capture_output=True)
    for end in ends:
        os.close(end)
    assert done.returncode == 0, done.stderr


def test_a_directory_is_replaced_whole_or_not_at_all(tmp_path):
    target = tmp_path / "lang"
    for name in ("first", "second"):
        with new_directory(target, "lang") as new:
            (new / name).touch()
    with pytest.raises(KeyboardInterrupt), new_directory(target, "lang") as new:
        (new / "third").touch()
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [target]
    assert [path.name for path in target.glob("[!.]*")] == ["second"]


def test_a_users_directory_is_never_replaced(tmp_path):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(InputError, match="name a new one"), new_directory(tmp_path, "lang"):
        pass
    assert (tmp_path / "thesis.tex").exists()


def test_keys_become_distinct_harmless_file_names():
    keys = ["..", "../x", "-rf", "a/b", "a%2Fb", "$(x)", "é", "x" * 300, "x" * 301, "語" * 100]
    names = [file_name(key) for key in keys]
    assert len(set(names)) == len(keys)
    assert all(re.fullmatch(r"[\w%][\w%.+-]*", name) and len(name.encode()) < 255 for name in names)
