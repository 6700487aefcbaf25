import hashlib
import http.server
import io
import re
import tarfile
import threading

import pytest
from corpus_trees import an4_tree, archive, blanket_sounds, put, speechocean_tree

from spkadapt.core.errors import SpkadaptError
from spkadapt.corpora import an4, download, noise


@pytest.fixture
def server(monkeypatch):
    """A loopback mirror. `files` maps a name to its bytes and the length to declare, or to a list of such."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(download, "PAUSES", (0, 0))
    files = {}

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            if self.path[1:] not in files:
                self.send_error(404)
                return
            served = files[self.path[1:]]
            body, length = served.pop(0) if isinstance(served, list) else served
            self.send_response(200)
            self.send_header("Content-Length", str(length))
            self.end_headers()
            self.wfile.write(body)

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as running:
        threading.Thread(target=running.serve_forever, args=[0.01]).start()
        yield f"http://127.0.0.1:{running.server_port}", files
        running.shutdown()


def mirror_of(folder, *members):
    folder.mkdir()
    with tarfile.open(folder / "an4.tar.gz", "w:gz") as tar:
        for name, link in members:
            member = tarfile.TarInfo(name)
            member.type, member.linkname, member.size = (
                (tarfile.SYMTYPE, link, 0) if link else (tarfile.REGTYPE, "", 2)
            )
            tar.addfile(member, io.BytesIO(b"hi"))
    return folder.as_uri()


def test_a_download_can_be_prepared(server, tmp_path):
    url, files = server
    data = archive(an4_tree(tmp_path / "an4-main"), tmp_path / "a.tgz").read_bytes()
    files["an4.tar.gz"] = data, len(data)
    download.download("an4", tmp_path / "copy", url)
    assert len(an4.prepare(tmp_path / "copy", tmp_path / "out")["train"].utterances) == 32


def test_the_noises_come_with_speech_for_babble(tmp_path):
    mirror = blanket_sounds(tmp_path / "mirror")
    archive(speechocean_tree(tmp_path / "speechocean762"), mirror / "speechocean762.tar.gz")
    download.download("noise", tmp_path / "copy", mirror.as_uri())
    assert "babble" in noise.prepare(tmp_path / "copy", tmp_path / "out")


def test_failed_transfers_leave_nothing(server, tmp_path):
    url, files = server
    data = archive(put(tmp_path / "tree/file", [1, 2]).parent, tmp_path / "a.tgz").read_bytes()
    wrong_checksum = data[:-8] + bytes(4) + data[-4:]
    for served, cause in [
        ({}, "Not Found"),
        ({"an4.tar.gz": (data[:50], len(data))}, "broke off"),
        ({"an4.tar.gz": (b"<html>", 6)}, "not a .tar.gz"),
        ({"an4.tar.gz": (wrong_checksum, len(data))}, "damaged"),
    ]:
        files.update(served)
        with pytest.raises(SpkadaptError, match=cause):
            download.download("an4", tmp_path / "new/copy", url)
        assert not any((tmp_path / "new").iterdir())


def test_a_broken_transfer_is_tried_again(server, tmp_path, monkeypatch):
    url, files = server
    data, other = (
        archive(put(tmp_path / f"{n}/file", [n]).parent, tmp_path / "a.tgz").read_bytes() for n in (1, 2)
    )
    remote = download.Remote("", "an4.tar.gz", md5=hashlib.md5(data).hexdigest())
    monkeypatch.setitem(download.REMOTES, "an4", [remote])
    files["an4.tar.gz"] = [(data[:50], len(data)), (other, len(other)), (data, len(data))]
    download.download("an4", tmp_path / "copy", url)
    assert (tmp_path / "copy/file").read_text().split() == ["1"]
    files["an4.tar.gz"] = other, len(other)
    with pytest.raises(SpkadaptError, match="published checksum"):
        download.download("an4", tmp_path / "copy", url)
    assert (tmp_path / "copy/file").read_text().split() == ["1"]


def test_a_sound_must_be_whole_whatever_length_is_declared(server, tmp_path):
    url, files = server
    data = (blanket_sounds(tmp_path / "mirror") / "city.ogg").read_bytes()
    for body in (data[:-1], data[: data.rindex(b"OggS")], b"<html>", b""):
        files["city.ogg"] = body, len(body)
        with pytest.raises(SpkadaptError, match="cut short"):
            download.download("noise", tmp_path / "copy", url)
        assert not (tmp_path / "copy").exists()


def test_no_download_follows_a_branch():
    addresses = [remote.url for remotes in download.REMOTES.values() for remote in remotes]
    assert all(re.search("/[0-9a-f]{40}", url) for url in addresses if "github" in url)


@pytest.mark.parametrize("name", ["top/../../escaped", "{}/escaped"])
def test_members_cannot_leave_the_folder(tmp_path, name):
    mirror = mirror_of(tmp_path / "mirror", (name.format(tmp_path), None))
    with pytest.raises(SpkadaptError, match="outside"):
        download.download("an4", tmp_path / "copy", mirror)
    assert [path.name for path in tmp_path.iterdir()] == ["mirror"]


def test_links_are_not_made(tmp_path):
    mirror = mirror_of(tmp_path / "mirror", ("top/link", str(tmp_path)), ("top/link/file", None))
    download.download("an4", tmp_path / "copy", mirror)
    assert (tmp_path / "copy/link/file").read_text() == "hi"
    assert not (tmp_path / "file").exists()


def test_size_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(download, "LARGEST", 5000)
    archive(put(tmp_path / "tree/zeros", bytes(6000)).parent, tmp_path / "mirror/an4.tar.gz")
    with pytest.raises(SpkadaptError, match="unpacks to far more"):
        download.download("an4", tmp_path / "copy", (tmp_path / "mirror").as_uri())
