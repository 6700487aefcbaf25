"""Fetching the free corpora from their public homes."""

import hashlib
import http.client
import logging
import shutil
import tarfile
import tempfile
import time
import urllib.request
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import IO

from spkadapt.core.errors import SpkadaptError, require
from spkadapt.corpora.noise import BLANKET_NAMES, SPEECH_FOLDER
from spkadapt.io.files.directories import new_directory
from spkadapt.io.files.streams import GZIP_ERRORS

log = logging.getLogger("spkadapt")
LARGEST = 4 << 30  # Bytes, fetched or unpacked; the largest archive has under 1 GB.
_TIMEOUT = 60
_OGG_HEADER = 27
PAUSES = 1.0, 4.0  # Seconds before each further attempt.
_SPEECHOCEAN = "https://www.openslr.org/resources/101/speechocean762.tar.gz"
_BLANKET = "https://raw.githubusercontent.com/rafaelmardojai/blanket/"
_BLANKET += "8b1c27aedde1d6ad8053ce5ad351a2924bcdb766/data/resources/sounds"
_AN4 = "https://github.com/cmusphinx/an4/archive/b567d132f43304e70a2b2eca6077f22255311812.tar.gz"


@dataclass(frozen=True)
class Remote:
    """A file, its name on a mirror, the folder that an archive's top one becomes, and any published MD5."""

    url: str
    name: str
    folder: str = ""
    md5: str = ""


REMOTES = {
    "an4": [Remote(_AN4, "an4.tar.gz")],
    "speechocean": [Remote(_SPEECHOCEAN, "speechocean762.tar.gz")],
    "librispeech": [
        Remote(f"https://www.openslr.org/resources/{number}/{part}.tar.gz", f"{part}.tar.gz", md5=md5)
        for number, part, md5 in (
            (31, "train-clean-5", "5df7d4e78065366204ca6845bb08f490"),
            (12, "dev-other", "c8d0bcc9cca99d4f8b62fcc847357931"),
            (12, "test-clean", "32fa31d27d2e1cad72775fee3f4849a9"),
        )
    ],
    "noise": [
        *(Remote(f"{_BLANKET}/{name}.ogg", f"{name}.ogg") for name in BLANKET_NAMES.values()),
        Remote(_SPEECHOCEAN, "speechocean762.tar.gz", SPEECH_FOLDER),
    ],
}


class _Broken(SpkadaptError):
    """A failed transfer that is worth trying again."""


def download(name: str, directory: Path, mirror: str | None = None, checksums: bool = True) -> None:
    """Fetch a corpus into a directory that appears whole, or not at all."""
    require(name in REMOTES, f"'{name}' cannot be downloaded; the free corpora are {', '.join(REMOTES)}")
    require(
        not mirror or mirror.startswith(("https://", "http://", "file://")),
        f"--mirror must start with https://, http:// or file://, unlike '{mirror}'",
    )
    with new_directory(directory, "download") as new:
        for remote in REMOTES[name]:
            url = f"{mirror.rstrip('/')}/{remote.name}" if mirror else remote.url
            for pause in (*PAUSES, None):
                try:
                    _take(url, remote if checksums else replace(remote, md5=""), new)
                    break
                except _Broken as error:
                    if pause is None or url.startswith("file:"):
                        raise
                    log.warning("%s; trying again", str(error).partition("; ")[0])
                    time.sleep(pause)


def _take(url: str, remote: Remote, folder: Path) -> None:
    """Fetch a file and check that it is complete, whatever the server said of its length."""
    with tempfile.TemporaryFile(dir=folder) as file:
        _fetch(url, file)
        file.seek(0)
        if remote.md5 and hashlib.file_digest(file, _md5).hexdigest() != remote.md5:
            raise _Broken(
                f"{url} does not have its published checksum; for other files, give --checksums=false"
            )
        file.seek(0)
        if remote.name.endswith(".tar.gz"):
            _unpack(file, folder / remote.folder, url)
        elif _is_whole_ogg(data := file.read()):
            (folder / remote.name).write_bytes(data)
        else:
            raise _Broken(f"{url} is cut short or is not an Ogg file; try again")


def _md5() -> "hashlib._Hash":
    return hashlib.md5(usedforsecurity=False)


def _is_whole_ogg(data: bytes) -> bool:
    """Whether pages follow each other to the very end, and the last says that it is the last."""
    place, is_last = 0, False
    while data.startswith(b"OggS", place) and place + _OGG_HEADER <= len(data):
        is_last, table = bool(data[place + 5] & 4), place + _OGG_HEADER
        place = table + data[table - 1] + sum(data[table : table + data[table - 1]])
    return is_last and place == len(data)


def _fetch(url: str, file: IO[bytes]) -> None:
    log.info("fetching %s", url)
    try:
        with urllib.request.urlopen(url, timeout=_TIMEOUT) as response:
            declared = int(response.headers.get("Content-Length", 0))
            while block := response.read(1 << 20):
                file.write(block)
                require(file.tell() <= LARGEST, f"{url} is far larger than the corpus should be")
    except (OSError, ValueError, http.client.HTTPException) as error:
        cause = getattr(error, "reason", None) or error
        is_refusal = 400 <= (status := getattr(error, "code", 0)) < 500 and status not in (408, 429)
        raise (SpkadaptError if is_refusal else _Broken)(
            f"cannot fetch {url}: {cause}; check the network, use --mirror, or prepare a copy that you have"
        ) from None
    if file.tell() < declared:
        raise _Broken(f"{url} broke off after {file.tell()} of {declared} bytes; try again")


def _unpack(archive: IO[bytes], folder: Path, url: str) -> None:
    """Copy out plain files only. No link is ever made, so none can lead out of `folder`."""
    total = 0
    try:
        with tarfile.open(fileobj=archive, mode="r:gz") as members:
            for member in members:
                path = PurePosixPath(member.name)
                require(
                    not path.is_absolute() and ".." not in path.parts,
                    f"{url} holds '{member.name}', which would land outside the corpus's folder",
                )
                total += member.size
                require(total <= LARGEST, f"{url} unpacks to far more than the corpus should")
                if member.isfile() and (content := members.extractfile(member)):
                    target = folder.joinpath(*(path.parts[1:] or path.parts))
                    target.parent.mkdir(parents=True, exist_ok=True)
                    with open(target, "wb") as file:
                        shutil.copyfileobj(content, file)
                elif not member.isdir():
                    log.warning("leaving out %s, which is not a plain file", member.name)
            # gzip checks its checksum only at the very end.
            while members.fileobj and members.fileobj.read(1 << 20):
                pass
    except (tarfile.TarError, *GZIP_ERRORS) as error:
        raise _Broken(f"{url} is damaged or is not a .tar.gz archive ({error}); try again") from None
