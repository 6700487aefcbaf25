"""Finding the audio in a folder. Every command that reads a folder does it here."""

import logging
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from spkadapt.core.errors import InputError

log = logging.getLogger("spkadapt")
# Of files that differ only in suffix, those of a later group are taken to be sources of a converted copy.
_SUFFIX_GROUPS = (
    ".wav .flac .ogg .opus .sph",
    ".mp3 .wv1 .aiff .aif .au .caf",
    ".m4a .m4b .aac .oga .spx .weba .mka .wma .amr .awb .3ga .mp2 .ac3 .aifc .w64 .rf64 .bwf .wave .wv .ape",
    ".mp4 .m4v .mov .webm .mkv .avi .wmv .asf .3gp .3gpp .3g2 .ogv .flv .mpg .mpeg .mts .m2ts .ts",
)
AUDIO_SUFFIXES = {suffix: rank for rank, group in enumerate(_SUFFIX_GROUPS) for suffix in group.split()}
SUBTITLE_SUFFIXES = (".srt", ".vtt")
TRANSCRIPT_SUFFIXES = (".txt", ".lab", ".textgrid", *SUBTITLE_SUFFIXES)
_MOST_NAMED = 10


def has_audio_suffix(name: str | Path) -> bool:
    """Whether a file of this name counts as audio in a folder or in a list of transcripts."""
    return os.path.splitext(name)[1].lower() in AUDIO_SUFFIXES


def walk_files(roots: Iterable[Path]) -> Iterator[str]:
    """The absolute path of every file under some folders. Links are followed, but never round a loop."""

    def fail(error: OSError) -> None:
        if not str(error.filename).endswith("lost+found"):
            raise InputError(f"cannot list {error.filename}: {error.strerror}")

    seen = set()
    for root in roots:
        for folder, folders, names in os.walk(os.path.abspath(root), onerror=fail, followlinks=True):
            if (real := os.path.realpath(folder)) in seen:
                folders.clear()
                continue
            seen.add(real)
            folders.sort()
            yield from (os.path.join(folder, name) for name in names)


def audio_in_folder(folder: Path, recursive: bool = True, in_use: Iterable[str | Path] = ()) -> list[Path]:
    """The audio files of a folder, sorted, with absolute paths. A warning names the files passed over.

    It leaves out transcripts beside the audio, files `in_use` by the caller, and the system's hidden files.
    """
    root = Path(os.path.abspath(folder))
    files, candidates = [], []
    for path in sorted(map(Path, walk_files([root]))):
        parts = path.relative_to(root).parts
        hidden, audible = any(part.startswith(".") for part in parts), has_audio_suffix(path)
        # macOS leaves a `._NAME.wav`, which is not audio, beside each file.
        if not hidden or (audible and not path.name.startswith("._")):
            files.append(path)
        if audible and not hidden and (recursive or len(parts) == 1):
            candidates.append((path, AUDIO_SUFFIXES[path.suffix.lower()]))
    best = {path.with_suffix(""): rank for path, rank in sorted(candidates, key=lambda pair: -pair[1])}
    audio = [path for path, rank in candidates if rank == best[path.with_suffix("")]]
    used, described = {*audio, *(Path(os.path.abspath(path)) for path in in_use)}, {*best, *audio}
    passed_over = [
        str(path.relative_to(root))
        for path in files
        if path not in used
        and not (path.suffix.lower() in TRANSCRIPT_SUFFIXES and path.with_suffix("") in described)
    ]
    if passed_over:
        log.warning("passed over %d file(s) in %s: %s", len(passed_over), folder, name_some(passed_over))
    return audio


def name_some(names: list[str]) -> str:
    """The first few of some names for a message, or all of them under --verbose."""
    if len(names) <= _MOST_NAMED or log.isEnabledFor(logging.DEBUG):
        return ", ".join(names)
    return f"{', '.join(names[:_MOST_NAMED])} and {len(names) - _MOST_NAMED} more (--verbose=1 names all)"
