"""Symbol tables such as words.txt and phones.txt."""

from collections.abc import Iterable

from spkadapt.core.errors import InputError, require
from spkadapt.core.parallel import once
from spkadapt.io.streams import Location
from spkadapt.io.text import parse_number, read_fields, write_lines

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
        """Read lines of `name id`."""
        ids: dict[str, int] = {}
        for line, fields in read_fields(location):  # Kept lean: a large table is read at every start.
            if len(fields) != 2:
                raise InputError(f"{location}, line {line}: expected a name and an id: '{' '.join(fields)}'")
            name, text = fields
            if name in ids:
                raise InputError(f"{location}, line {line}: the symbol '{name}' appears twice; remove one")
            ids[name] = (
                int(text) if text.isdecimal() else parse_number(int, text, f"{location}, symbol {name}")
            )
        require(ids, f"{location} holds no symbols")
        require(len(set(ids.values())) == len(ids), f"{location}: two symbols have the same id")
        require(
            min(ids.values()) >= 0 and max(ids.values()) < _LARGEST_ID,
            f"{location}: ids must be from 0 to {_LARGEST_ID}",
        )
        return Symbols(ids)

    def write(self, location: Location) -> None:
        """Write lines of `name id`, in the order of the ids."""
        write_lines(location, (f"{name} {number}" for number, name in sorted(self.names.items())))

    @once
    def _by_folded_name(self) -> dict[str, int]:
        return {fold(name): number for name, number in sorted(self.ids.items(), reverse=True)}

    def find(self, name: str) -> int | None:
        """The id of a name, or else of one that differs only in letter case or style of apostrophe."""
        return self.ids[name] if name in self.ids else self._by_folded_name.get(fold(name))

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
    return name.casefold().replace("\u2019", "'")
