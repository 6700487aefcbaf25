"""Checking output paths: whether they can be written, what they hold, and unused names beside them."""

import contextlib
import errno
import fcntl
import gzip
import itertools
import os
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

from spkadapt.core.errors import SpkadaptError
from spkadapt.io.files.folders import has_audio_suffix

# How the containers of sound and video start. The last is a frame of MP3, MP2 or AAC.
_MEDIA_START = re.compile(
    rb"(?:RIFF|RIFX|RF64|BW64)....(?:WAVE|AVI )|riff\x2e\x91|FORM....AIF|fLaC[\0\x80]|OggS\0|NIST_1A\s|"
    rb"\.snd\0|caff\0|ajkg[\0-\3]|#!AMR|\0...ftyp|\x1aE\xdf\xa3|0&\xb2u|FLV\x01|ID3[\2-\4]|"
    rb"\xff[\xe2\xe3\xf1-\xf5\xf9-\xfd]",
    re.DOTALL,
)
_HEADERLESS_SUFFIXES = (".raw", ".pcm")
_KALDI_BINARY = re.compile(rb"(?:[^\0- ]+ )?\0B")
_CONTROL_CHARACTER = re.compile(rb"[\0-\x08\x0e-\x1a]")


def _head(path: Path) -> bytes:
    try:
        with open(path, "rb") as file:
            return (gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file).read(4096)
    except (OSError, EOFError, zlib.error):
        return b""


def has_media_header(path: Path) -> bool:
    """Whether a file starts as sound or video does."""
    return bool(_MEDIA_START.match(_head(path)))


def is_recording(path: Path) -> bool:
    """Whether a file holds sound or video: by its header, or by its name unless it is text or Kaldi's."""
    if not os.path.isfile(path):
        return False
    head = _head(path)
    is_named_so = has_audio_suffix(path) or path.suffix.lower() in _HEADERLESS_SUFFIXES
    is_other_binary = _CONTROL_CHARACTER.search(head) and not _KALDI_BINARY.match(head)
    return bool(_MEDIA_START.match(head) or (is_named_so and is_other_binary))


def refuse_recording(path: Path) -> None:
    """Refuse the place of a recording to an output that is not audio."""
    if is_recording(path):
        raise SpkadaptError(f"{path} is a recording, which this output would destroy; name another file")


@contextlib.contextmanager
def explaining(location: str | Path, action: str = "write") -> Iterator[None]:
    """Report what the operating system refuses in a block as a failure to write here."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise SpkadaptError(f"cannot {action} {location}: {error.strerror or error}") from None


def check_file_target(location: str | Path, action: str = "write") -> None:
    """Refuse a file that could not be written."""
    path = Path(os.path.realpath(location))
    with explaining(location, action):
        if os.path.isdir(path) or str(location).endswith(os.sep):
            raise IsADirectoryError(errno.EISDIR, "Is a directory; name a file in it")
        if _exists(path) and not os.access(path, os.W_OK):
            raise PermissionError(errno.EACCES, "the file is read-only; name another")
        if not _exists(path.parent):
            raise FileNotFoundError(errno.ENOENT, f"No such file or directory; make {path.parent} first")
        _try_writing_in(path.parent)


def check_directory_target(location: str | Path) -> None:
    """Refuse a directory that could not be filled. Missing folders above it can be made."""
    path = Path(os.path.realpath(location))
    with explaining(location):
        if _exists(path) and not path.is_dir():
            raise NotADirectoryError(errno.ENOTDIR, "it is a file, and a directory is needed; name a new one")
        _try_writing_in(next(folder for folder in (path, *path.parents) if _exists(folder)))


def _exists(path: Path) -> bool:
    """Unlike `Path.exists`, it raises for a name that is too long, or that leads through a file."""
    try:
        path.stat()
    except FileNotFoundError:
        return False
    return True


def _try_writing_in(folder: Path) -> None:
    """Permissions do not tell it all: think of root, network shares and read-only mounts."""
    trial = partial_name(folder / "trial")
    try:
        trial.touch(exist_ok=False)
    except OSError as error:
        raise OSError(error.errno, f"{error.strerror} in {folder}; name another folder") from None
    trial.unlink()


def partial_name(path: Path) -> Path:
    """A hidden, unique name beside a path, under which to write it until it is whole."""
    return path.with_name(f".{path.name[:50]}.{os.urandom(4).hex()}.partial")


def is_partial(path: Path) -> bool:
    """Whether `partial_name` gave this name."""
    return bool(re.fullmatch(r"\..*\.[0-9a-f]{8}\.partial", path.name, re.DOTALL))


def other_names(path: Path, tag: str) -> Iterator[Path]:
    """a~old.srt, a~old2.srt and so on. No key becomes such a name, since `file_name` escapes the tilde."""
    for number in itertools.chain([""], itertools.count(2)):
        yield path.with_name(f"{path.stem}~{tag}{number}{path.suffix}")


def unused_name(path: Path, tag: str) -> Path:
    """The first of `other_names` that nothing has."""
    return next(name for name in other_names(path, tag) if not os.path.lexists(name))


@contextlib.contextmanager
def updating(path: Path) -> Iterator[None]:
    """Make other processes that update this file wait for the length of a block.

    Its folder is what is locked, since the file may not exist yet and is replaced when written.
    """
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # Some network file systems have no such locks.
            folder = os.open(os.path.dirname(os.path.realpath(path)), os.O_RDONLY)
            stack.callback(os.close, folder)
            fcntl.flock(folder, fcntl.LOCK_EX)
        yield
