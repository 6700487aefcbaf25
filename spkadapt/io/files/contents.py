"""The kinds of directory that we write, and the record in each of which files are ours."""

import hashlib
import json
import os
from dataclasses import dataclass
from pathlib import Path

from spkadapt.core.errors import require
from spkadapt.io.files.targets import partial_name

RECORD_VERSION = 1
# The digest of each file as we wrote it, by its path in the directory. None: it may or may not be ours.
Record = dict[str, str | None]


@dataclass(frozen=True)
class Kind:
    """How a kind of directory is written again. File names are patterns for `Path.glob`."""

    name: str
    parts: tuple[str, ...] = ()  # What its readers take for a part of it, whoever put it there.
    derived: tuple[str, ...] = ()  # What is made from the other files, and is wrong once they change.
    is_shared: bool = False  # Any folder will do, and not only an empty one or one of this kind.
    accumulates: bool = False  # Earlier runs' files stay, and a corrected one keeps its name.
    former_names: tuple[str, ...] = ()

    def record_path(self, directory: Path) -> Path:
        """Where the record lies."""
        return directory / f".spkadapt-{self.name}.json"

    def markers(self, directory: Path) -> list[Path]:
        """The empty files by which a directory was known as ours before there were records."""
        paths = (directory / f".spkadapt-{name}" for name in (self.name, *self.former_names))
        return [path for path in paths if path.exists()]

    def marks(self, directory: Path) -> bool:
        """Whether we have written this kind into the directory."""
        return self.record_path(directory).exists() or bool(self.markers(directory))


def _within(folder: str, patterns: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(f"{folder}/{pattern}" for pattern in patterns)


_UTTERANCES = "wav.scp", "segments", "text", "utt2spk", "spk2utt", "clean.scp", "noise.scp"
_DATA = *_UTTERANCES, "feats.scp", "vad.scp", "cmvn.scp", "utt2*", "spk2*"
_LANG = "words.txt", "phones.txt", "topo", "L.fst", "L_disambig.fst", "lexicon.txt", "oov.*", "phones/*"
_GRAMMARS = "G.fst", "G.carpa"
_MODEL = "system.json", "front-end", "tree", "final.mdl"
_OF_THE_MODEL = "final.mat", "HCLG.fst", "rescoring", "compensation", "bases/[!.]*"
_SYSTEM = *_MODEL, *_OF_THE_MODEL, *_within("lang", _LANG)
_PACKED = *_MODEL, "packing", "lexicon.txt", "phones.txt", "bases/[!.]*"
_KINDS = (
    Kind("results", is_shared=True, accumulates=True, former_names=("textgrid",)),
    Kind("report", is_shared=True),
    Kind("data", _DATA),
    Kind("noisy-data", _DATA),
    Kind("corpus", ("lexicon.txt", "lm.arpa", "lm.bin", *_within("*", _DATA))),
    Kind("lang", _LANG, _GRAMMARS),
    Kind("system", _SYSTEM, (*_OF_THE_MODEL, *_within("lang", _GRAMMARS))),
    Kind("packed-system", _PACKED),
    Kind("kaldi", ("exp/final.*", "exp/*_opts", "exp/graph/HCLG.fst"), _within("lang", _GRAMMARS)),
)
# The file by which readers know each sort of directory, and the files that they then read.
KEY_FILES = {
    "wav.scp": _UTTERANCES,
    "feats.scp": ("feats.scp", *_UTTERANCES),
    "words.txt": _LANG,
    "system.json": _SYSTEM,
    "packing": _PACKED,
}


def kind_named(name: str) -> Kind:
    """The kind of this name. One that is not listed has no parts that could go stale."""
    return next((kind for kind in _KINDS if kind.name == name), Kind(name))


def matching(directory: Path, patterns: tuple[str, ...]) -> set[str]:
    """The paths in a directory that match any of the patterns, relative to it."""
    return {str(path.relative_to(directory)) for pattern in patterns for path in directory.glob(pattern)}


def parts_of(directory: Path) -> list[Path]:
    """The files that make up a system, lang or data directory; none for any other folder."""
    sorts = [patterns for file, patterns in KEY_FILES.items() if os.path.exists(directory / file)]
    return [directory / name for patterns in sorts for name in matching(directory, patterns)]


def digest(path: Path) -> str | None:
    """What a file holds, in short. None for a link, or anything else that is not a readable file."""
    try:
        if path.is_symlink() or not path.is_file():
            return None
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:32]
    except OSError:
        return None


def read_record(directory: Path, kind: Kind) -> Record | None:
    """A directory's record, or None if it has none that can be read."""
    try:
        document = json.loads(kind.record_path(directory).read_bytes())
        require(
            document["version"] <= RECORD_VERSION,
            f"{directory} was written by a later spkadapt; upgrade, or name a new directory",
        )
        return dict(document["files"])
    except (OSError, ValueError, LookupError, TypeError):
        return None


def write_record(directory: Path, kind: Kind, record: Record) -> None:
    """Replace a directory's record in one step."""
    partial = partial_name(kind.record_path(directory))
    try:
        partial.write_text(json.dumps({"version": RECORD_VERSION, "files": record}, indent=0, sort_keys=True))
        partial.replace(kind.record_path(directory))
    finally:
        partial.unlink(missing_ok=True)
