import subprocess
import sys

import pytest

from spkadapt.core.errors import SpkadaptError
from spkadapt.io.files.cache import cache_folder, cached_directory

# Fills half, says so, and finishes when its standard input closes.
FILLER = """
import sys
from spkadapt.io.files.cache import cached_directory

def fill(folder):
    (folder / "first").write_text(sys.argv[1])
    print("filling", flush=True)
    sys.stdin.read()
    (folder / "second").write_text(sys.argv[1])

print("started", flush=True)
folder = cached_directory("thing", fill)
print((folder / "first").read_text(), (folder / "second").read_text())
"""


@pytest.fixture(autouse=True)
def _cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SPKADAPT_CACHE", str(tmp_path / "cache"))


def filler(name):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    process = subprocess.Popen([sys.executable, "-c", FILLER, name], text=True, **pipes)
    assert process.stdout.readline() == "started\n"
    return process


def test_of_two_that_race_one_fills():
    first = filler("a")
    assert first.stdout.readline() == "filling\n"
    second = filler("b")
    assert first.communicate(timeout=60)[0] == second.communicate(timeout=60)[0] == "a a\n"


def test_one_that_waits_takes_over_from_one_that_is_killed(tmp_path):
    first = filler("a")
    assert first.stdout.readline() == "filling\n"
    second = filler("b")
    first.kill()
    first.communicate()
    assert second.communicate(timeout=60)[0] == "filling\nb b\n"
    assert [path.name for path in (tmp_path / "cache/thing").iterdir()] == ["contents"]


def test_a_failure_leaves_nothing_and_an_emptied_directory_is_filled_again(tmp_path):
    with pytest.raises(ZeroDivisionError):
        cached_directory("thing", lambda folder: (folder / "file").write_text(str(1 / 0)))
    assert not list((tmp_path / "cache/thing").iterdir())
    for file in list(cached_directory("thing", lambda folder: (folder / "a").touch()).iterdir()):
        file.unlink()
    assert (cached_directory("thing", lambda folder: (folder / "b").touch()) / "b").exists()


def test_an_unusable_folder_names_the_remedy(tmp_path):
    (tmp_path / "cache").write_text("a file")
    with pytest.raises(SpkadaptError, match="name another folder in SPKADAPT_CACHE"):
        cached_directory("thing", print)


def test_the_default_is_the_user_s_cache(monkeypatch, tmp_path):
    monkeypatch.delenv("SPKADAPT_CACHE")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    assert cache_folder().is_relative_to(tmp_path) and cache_folder().name == "spkadapt"
