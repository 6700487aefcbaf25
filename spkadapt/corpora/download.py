"""Fetching the free corpora from their public homes."""

import http.client
import logging
import shutil
import tarfile
import tempfile
import urllib.request
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO

from spkadapt.core.errors import SpkadaptError, require
from spkadapt.corpora.noise import BLANKET_NAMES, SPEECH_FOLDER
from spkadapt.io.streams import GZIP_ERRORS, new_directory

log = logging.getLogger("spkadapt")
LARGEST = 4 << 30  # Bytes, fetched or unpacked; the largest archive has under 1 GB.
_TIMEOUT = 60
_SPEECHOCEAN = "https://www.openslr.org/resources/101/speechocean762.tar.gz"
_BLANKET = "https://raw.githubusercontent.com/rafaelmardojai/blanket/HEAD/data/resources/sounds"


@dataclass(frozen=True)
class Remote:
    """A file, its name on a mirror, and the folder that an archive's top folder becomes."""

    url: str
    name: str
    folder: str = ""


REMOTES = {
    "an4": [Remote("https://github.com/cmusphinx/an4/archive/HEAD.tar.gz", "an4.tar.gz")],
    "speechocean": [Remote(_SPEECHOCEAN, "speechocean762.tar.gz")],
    "librispeech": [
        Remote(f"https://www.openslr.org/resources/{number}/{part}.tar.gz", f"{part}.tar.gz")
        for number, part in ((31, "train-clean-5"), (12, "dev-other"), (12, "test-clean"))
    ],
    "noise": [
        *(Remote(f"{_BLANKET}/{name}.ogg", f"{name}.ogg") for name in BLANKET_NAMES.values()),
        Remote(_SPEECHOCEAN, "speechocean762.tar.gz", SPEECH_FOLDER),
    ],
}


def download(name: str, directory: Path, mirror: str | None = None) -> None:
    """Fetch a corpus into a directory that appears whole, or not at all."""
    require(name in REMOTES, f"'{name}' cannot be downloaded; the free corpora are {', '.join(REMOTES)}")
    require(
        not mirror or mirror.startswith(("https://", "http://", "file://")),
        f"--mirror must start with https://, http:// or file://, unlike '{mirror}'",
    )
    with new_directory(directory, "download") as new:
        for remote in REMOTES[name]:
            url = f"{mirror.rstrip('/')}/{remote.name}" if mirror else remote.url
            if remote.name.endswith(".tar.gz"):
                with tempfile.TemporaryFile(dir=new) as archive:
                    _fetch(url, archive)
                    archive.seek(0)
                    _unpack(archive, new / remote.folder, url)
            else:
                with open(new / remote.name, "wb") as file:
                    _fetch(url, file)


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
        raise SpkadaptError(
            f"cannot fetch {url}: {cause}; check the network, use --mirror, or prepare a copy that you have"
        ) from None
    if file.tell() < declared:
        raise SpkadaptError(f"{url} broke off after {file.tell()} of {declared} bytes; try again")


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
        raise SpkadaptError(f"{url} is damaged or is not a .tar.gz archive ({error}); try again") from None
