"""The types that one version of a kernel is made for."""

from collections.abc import Callable
from typing import Any, NamedTuple

NUMBERS = {int: "q", bool: "q", float: "d"}  # With their codes in `struct`.
Runner = Callable[[list[Any]], Any]  # Runs a kernel on its members.


class Signature(NamedTuple):
    """A kernel's members are its arguments, with each NamedTuple replaced by its fields."""

    groups: tuple[tuple[str, ...], ...]  # Of each argument, its fields if it is a NamedTuple.
    kinds: tuple[type, ...]  # Of each member; an array's is that of its elements.
    ranks: tuple[int, ...]  # Their dimensions.
    results: tuple[type, ...]

    def arguments(self, function: Callable[..., Any], members: list[Any]) -> list[Any]:
        """The members, grouped again as `function` takes them."""
        rest, groups = iter(members), zip(function.__annotations__.values(), self.groups)
        return [kind(*(next(rest) for _ in fields)) if fields else next(rest) for kind, fields in groups]


# Called when a process first finds a kernel missing from the cache.
on_first_compilation: list[Callable[[], object]] = []
