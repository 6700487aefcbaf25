"""Commands that map between symbols and their integer ids in text."""

import logging
import re
from collections.abc import Callable, Iterator, Sequence

from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import flag
from spkadapt.cli.framework.job import Job
from spkadapt.core.errors import InputError, require
from spkadapt.io.symbols import Symbols
from spkadapt.io.text import read_fields

STAGE = "lang and graphs"
log = logging.getLogger("spkadapt")
_FIELD = flag("field", "1-", "Fields to map, from 1: such as 5, 2- or 2-4.", metavar="RANGE", short="-f")


def _mapped_lines(job: Job, files: Sequence[str], field: str, change: Callable[[str], str]) -> Iterator[str]:
    match = re.fullmatch(r"([1-9]\d{0,8})?([-:])?([1-9]\d{0,8})?", field)
    if not field or not match:
        raise InputError(f"'{field}' is not a range of fields, such as 5, 2- or 2-4")
    last = match[3] if match[2] else match[1]
    span = slice(int(match[1] or 1) - 1, int(last) if last else None)
    for file in files or ["-"]:
        for number, fields in read_fields(file):
            try:
                fields[span] = map(change, fields[span])
            except InputError as error:
                raise InputError(f"{file}, line {number}: {error}") from None
            job.tally.succeed()
            yield " ".join(fields)


@command(
    "sym2int SYMBOLS [TEXT...]", "spkadapt sym2int -f 2- lang/words.txt data/text > text.int", unit="lines"
)
@_FIELD
@flag("map-oov", None, "Symbol or id for what the table lacks, which is otherwise an error.")
def sym2int(job: Job, table: str, files: Sequence[str], field: str, map_oov: str | None) -> None:
    """Replace symbols by their ids, and print the result.

    A symbol that the table has only in another letter case is found too.
    """
    symbols, unknown = Symbols.read(table), set()
    spare = None if not map_oov else int(map_oov) if map_oov.isdecimal() else symbols.find(map_oov)
    require(not map_oov or spare is not None, f"--map-oov: '{map_oov}' is not in {table}")

    def to_id(name: str) -> str:
        if (number := symbols.find(name)) is None:
            require(spare is not None, f"'{name}' is not in {table}; give --map-oov, or -f 2- to skip keys")
            unknown.add(name)
        return str(spare if number is None else number)

    job.write_lines("-", _mapped_lines(job, files, field, to_id))
    if unknown:
        log.warning("%d symbols became %s: %s", len(unknown), map_oov, " ".join(sorted(unknown)[:10]))


@command("int2sym SYMBOLS [TEXT...]", "spkadapt int2sym -f 2- lang/words.txt text.int", unit="lines")
@_FIELD
def int2sym(job: Job, table: str, files: Sequence[str], field: str) -> None:
    """Replace ids by their symbols, and print the result."""
    symbols = Symbols.read(table)

    def to_name(text: str) -> str:
        require(text.isdecimal() and len(text) < 11, f"'{text}' is not an id; give -f 2- to skip keys")
        return symbols.spell([int(text)])[0]

    job.write_lines("-", _mapped_lines(job, files, field, to_name))
