"""Which files a command line reads and writes, so that a bad target is refused before the work.

The names in the usage line tell. A command writes each WSPECIFIER and each `--write-...` option, and its last
operand, unless that is its only one, is repeated or is an RSPECIFIER. `_WRITTEN` lists the exceptions.
"""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from spkadapt.cli.framework.flags import Flag
from spkadapt.core.errors import require
from spkadapt.io.files.contents import parts_of
from spkadapt.io.files.overlap import note_input, note_output
from spkadapt.io.files.streams import is_command, is_output_file, locate, split_offset
from spkadapt.io.files.targets import check_directory_target, check_file_target, refuse_recording
from spkadapt.io.kaldi.specifiers import is_specifier, parse_specifier, split_range
from spkadapt.io.kaldi.tables import read_script

_WRITTEN = {
    **dict.fromkeys(("copy-recipes", "demo", "link-kaldi"), "DIR"),
    "synthesise-corpus": "OUT",
    "gmm-sum-accs": "SUM",
    "gmm-basis-fmllr-training": "BASIS",
    # Their target depends on the other operands, so they check it themselves.
    **dict.fromkeys(("align", "learn-bases", "train-mllr-sat", "train-sat", "train-vtln"), ""),
    "run-pass": "",
}
_WRITING_OPTIONS = "--offenders", "--output-dir", "--save-profiles"
_DIRECTORIES = "COMBINED", "DATA", "DIR", "DIRECTORY", "LANG", "OUT", "SUBSET", "SYSTEM", "--output-dir"
_NOT_FILES = "DIMS", "NAME", "SHARD", "SILENCE-PHONES", "SPEAKER", "UTTERANCE", "WEIGHT"
# Their writers keep what they hold, and refuse a file of any other kind.
_UPDATED = "PROFILES", "--save-profiles"
# The inputs that an output may replace. Kaldi reads these whole, so its scripts update them in place.
_IN_PLACE = {
    "NEW-MODEL": ("MODEL",),
    "NEW-TREE": ("TREE",),
    "SUM": ("STATS",),
    "OUTPUT": ("INPUT",),
    "C": ("A", "B"),
}


class Named(NamedTuple):
    """A value on the command line. `role` is its operand's name or its option's spelling."""

    role: str
    value: str
    is_written: bool


def written_operands(command: str, operands: Sequence[str]) -> list[bool]:
    """For each operand of a usage line, whether the command writes it."""
    names = [operand.strip("[]") for operand in operands]
    is_last_written = len(names) > 1 and not names[-1].endswith(("...", "RSPECIFIER"))
    main = _WRITTEN.get(command, names[-1] if is_last_written else "")
    last = max((place for place, name in enumerate(names) if name == main), default=None)
    return [name.endswith("WSPECIFIER") or place == last for place, name in enumerate(names)]


def is_written_option(option: Flag) -> bool:
    """Whether an option names an output."""
    spelling = option.opts[0]
    is_output = spelling.startswith("--write-") or spelling in _WRITING_OPTIONS
    return option.kind is str and (is_output or option.metavar == "WSPECIFIER")


def named_files(
    command: str, operands: Sequence[str], given: Sequence[Any], options: Mapping[Flag, Any]
) -> Iterator[Named]:
    """The operands and the options' values that may name files."""
    for operand, value, is_written in zip(operands, given, written_operands(command, operands)):
        if (role := operand.strip("[].")) not in _NOT_FILES:
            yield from (Named(role, text, is_written) for text in _texts(value))
    for option, value in options.items():
        is_written = is_written_option(option)
        if is_written or str(option.metavar).endswith(("FILE", "DIR", "RSPECIFIER")):
            yield from (Named(option.opts[0], text, is_written) for text in _texts(value))


def _texts(value: Any) -> list[str]:
    values = value if isinstance(value, tuple) else [value]
    return [text for text in values if text and isinstance(text, str)]


def check_files(named: Iterable[Named]) -> None:
    """Refuse an output that cannot be written, or that would destroy an input, a recording or an output."""
    inputs: list[Named] = []
    outputs: list[Named] = []
    for one in named:
        (outputs if one.is_written else inputs).append(one)
    directories = [output.value for output in outputs if output.role in _DIRECTORIES]
    for directory in directories:
        check_directory_target(directory)
    to_be_made = {os.path.realpath(name) for name in directories if not os.path.exists(name)}
    taken: set[str] = set()
    for output in outputs:
        for file in [] if output.role in _DIRECTORIES else _files_written(output.value):
            path = os.path.realpath(file)
            require(path not in taken, f"{file} is named for two outputs; give each its own file")
            taken.add(path)
            if os.path.dirname(path) not in to_be_made:
                _check_output(file, output, inputs)
    if any(map(os.path.exists, taken)):  # Only then is there anything to destroy.
        for source in inputs:
            _note_named_input(source.value)


def _check_output(file: str, output: Named, inputs: list[Named]) -> None:
    if output.role in _UPDATED:
        check_file_target(file, "save profiles to")
        return
    check_file_target(file)
    replaceable = [source.value for source in inputs if source.role in _IN_PLACE.get(output.role, ())]
    if os.path.realpath(file) not in map(os.path.realpath, replaceable):
        note_output(file)
    is_archive = is_specifier(output.value) and parse_specifier(output.value, writing=True).archive
    if output.role != "WAV-WSPECIFIER" or is_archive:
        refuse_recording(Path(file))


def _files_written(value: str) -> list[str]:
    names: list[str | None] = [value]
    if is_specifier(value):
        table = parse_specifier(value, writing=True)
        # An scp file by itself is read: it says where to write.
        names = [*_listed(str(table.script))] if table.archive is None else [table.archive, table.script]
    return [name for name in names if name and (is_output_file(name) or os.path.isdir(name))]


def _listed(script: str) -> list[str]:
    """The entries of an scp file, unless it is a pipe, which can be read only once."""
    return list(read_script(script).values()) if os.path.isfile(script) else []


def _note_named_input(value: str) -> None:
    """What an scp file lists, and the parts of a directory, are inputs even if this run skips them."""
    kinds, name = value.split(":", 1) if is_specifier(value) else ("", value)
    files = {split_offset(name)[0]}
    if os.path.isdir(name):
        files = set(map(str, parts_of(Path(name))))
    elif "scp" in kinds:
        listed = {split_offset(split_range(entry)[0])[0] for entry in _listed(name) if not is_command(entry)}
        files |= {locate(entry, name) for entry in listed}
    for file in files:
        note_input(file)
