"""Commands that map between symbols and their integer ids in text."""

import functools
import logging
import re
from collections.abc import Callable, Iterator, Sequence

from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import flag
from spkadapt.cli.framework.job import Job
from spkadapt.core.errors import InputError, require
from spkadapt.io.files.text import as_written, plain, read_exact_fields
from spkadapt.io.kaldi.symbols import Symbols

STAGE = "lang and graphs"
log = logging.getLogger("spkadapt")
_FIELD = flag("field=RANGE", "1-", "Fields to map, from 1: such as 5, 2- or 2-4.", short="-f")


def _loosely(field: str) -> list[str]:
    """The words of a field that is no symbol, without an editor's spaces and invisible marks."""
    return [as_written(plain(word)) for word in field.split() if plain(word)]


def _is_legacy(name: str) -> bool:
    return any("\udc80" <= letter <= "\udcff" for letter in name)


def _mapped_lines(
    job: Job, files: Sequence[str], field: str, symbols: Symbols, change: Callable[[str], str]
) -> Iterator[str]:
    match = re.fullmatch(r"([1-9]\d{0,8})?([-:])?([1-9]\d{0,8})?", field)
    if not field or not match:
        raise InputError(f"'{field}' is not a range of fields, such as 5, 2- or 2-4")
    last = match[3] if match[2] else match[1]
    span = slice(int(match[1] or 1) - 1, int(last) if last else None)
    for file in files or ["-"]:
        for number, exact in read_exact_fields(file):
            fields = [word for one in exact for word in ([one] if one in symbols.ids else _loosely(one))]
            if not fields:
                continue
            try:
                fields[span] = map(change, fields[span])
            except InputError as error:
                raise InputError(f"{file}, line {number}: {error}") from None
            job.tally.succeed()
            yield " ".join(fields)


@command("sym2int SYMBOLS [TEXT...]", "-f 2- lang/words.txt data/text > text.int", unit="lines")
@_FIELD
@flag("map-oov", None, "Symbol or id for what the table lacks, which is otherwise an error.")
def sym2int(job: Job, table: str, files: Sequence[str], field: str, map_oov: str | None) -> None:
    """Replace symbols by their ids, and print the result.

    A symbol's own bytes are looked for first, and then the same letters in another form or case.
    """
    symbols, unknown = Symbols.read(table), set()
    spare = None if not map_oov else int(map_oov) if map_oov.isdecimal() else symbols.find(map_oov)
    require(not map_oov or spare is not None, f"--map-oov: '{map_oov}' is not in {table}")

    has_legacy_names = functools.cache(lambda: any(map(_is_legacy, symbols.ids)))

    def to_id(name: str) -> str:
        if (number := symbols.find(name)) is None:
            require(
                not _is_legacy(name) or has_legacy_names(),
                f"{name!a} is not valid utf-8; save it as UTF-8, or give its --encoding, such as cp1252",
            )
            require(spare is not None, f"'{name}' is not in {table}; give --map-oov, or -f 2- to skip keys")
            unknown.add(name)
        return str(spare if number is None else number)

    job.write_lines("-", _mapped_lines(job, files, field, symbols, to_id))
    if unknown:
        log.warning("%d symbols became %s: %s", len(unknown), map_oov, " ".join(sorted(unknown)[:10]))


@command("int2sym SYMBOLS [TEXT...]", "-f 2- lang/words.txt text.int", unit="lines")
@_FIELD
def int2sym(job: Job, table: str, files: Sequence[str], field: str) -> None:
    """Replace ids by their symbols, and print the result."""
    symbols = Symbols.read(table)

    def to_name(text: str) -> str:
        require(text.isdecimal() and len(text) < 11, f"'{text}' is not an id; give -f 2- to skip keys")
        return symbols.spell([int(text)])[0]

    job.write_lines("-", _mapped_lines(job, files, field, symbols, to_name))
