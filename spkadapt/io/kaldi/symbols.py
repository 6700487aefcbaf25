"""Symbol tables such as words.txt and phones.txt."""

import itertools
from collections.abc import Iterable

from spkadapt.core.errors import InputError, require
from spkadapt.core.parallel import once
from spkadapt.io.files.streams import Location
from spkadapt.io.files.text import as_written, parse_number, plain, read_exact_fields, write_lines

EPSILON = "<eps>"
_LARGEST_ID = 50_000_000


class Symbols:
    """Names and their integer ids."""

    def __init__(self, ids: dict[str, int]) -> None:
        self.ids = ids
        self.names = {number: name for name, number in ids.items()}

    @staticmethod
    def numbered(names: Iterable[str]) -> "Symbols":
        """A table of epsilon and then these names."""
        return Symbols({name: number for number, name in enumerate([EPSILON, *names])})

    @staticmethod
    def read(location: Location) -> "Symbols":
        """Read lines of `name id`. A name is any bytes, and is kept as it is."""
        ids: dict[str, int] = {}
        for line, fields in read_exact_fields(location):  # Kept lean: a large table is read at every start.
            if len(fields) != 2 or not fields[1].isdecimal():  # Perhaps an editor has put in other spaces.
                fields = plain(" ".join(fields)).split()
            if not fields:
                continue
            if len(fields) != 2:
                raise InputError(f"{location}, line {line}: expected a name and an id: '{' '.join(fields)}'")
            name, text = fields
            if name in ids:
                raise InputError(f"{location}, line {line}: the symbol '{name}' appears twice; remove one")
            is_plain = text.isdecimal() and len(text) < 10
            ids[name] = int(text) if is_plain else parse_number(int, text, f"{location}, symbol {name}")
        require(ids, f"{location} holds no symbols")
        require(len(set(ids.values())) == len(ids), f"{location}: two symbols have the same id")
        require(
            min(ids.values()) >= 0 and max(ids.values()) < _LARGEST_ID,
            f"{location}: ids must be from 0 to {_LARGEST_ID}",
        )
        return Symbols(ids)

    def extended(self, names: Iterable[str]) -> "Symbols":
        """With new ids for those of these names that it lacks."""
        new = dict.fromkeys(name for name in names if name not in self.ids)
        return Symbols(self.ids | dict(zip(new, itertools.count(max(self.names) + 1))))

    def write(self, location: Location) -> None:
        """Write lines of `name id`, in the order of the ids."""
        write_lines(location, (f"{name} {number}" for number, name in sorted(self.names.items())))

    @once
    def _by_plain_name(self) -> dict[str, int]:
        return {plain(name): number for name, number in self.ids.items() if not name.isascii()}

    @once
    def _by_folded_name(self) -> dict[str, int]:
        return {fold(name): number for name, number in sorted(self.ids.items(), reverse=True)}

    def find(self, name: str) -> int | None:
        """The id of these very bytes; else of the same letters; else of those in any case and apostrophe."""
        for spelling in (as_written(name), name):
            if spelling in self.ids:
                return self.ids[spelling]
        number = self._by_plain_name.get(plain(name))
        return self._by_folded_name.get(fold(name)) if number is None else number

    def spell(self, numbers: Iterable[int]) -> list[str]:
        """The names of some ids."""
        try:
            return [self.names[number] for number in numbers]
        except KeyError as error:
            raise InputError(
                f"id {error.args[0]} is not in the symbol table; is it this graph's table?"
            ) from None


def fold(name: str) -> str:
    """What is left of a word when letter case and style of apostrophe are ignored."""
    return plain(name).casefold().replace("\u2019", "'")
