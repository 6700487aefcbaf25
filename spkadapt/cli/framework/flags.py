"""Options in Kaldi's spelling, declared one by one or taken from an `Options` dataclass."""

import dataclasses
import math
import typing
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

import click

from spkadapt.core.options import OptionSpec

Function = TypeVar("Function", bound=Callable[..., Any])
_TRUTHS = {"true": True, "t": True, "1": True, "": True, "false": False, "f": False, "0": False}
_METAVARS = {int: "INT", float: "NUMBER", str: "TEXT"}


class Flag(click.Option):
    """An option `--name=value`. A bare boolean means true, and so never takes the next word.

    `name` may say what the help calls its value, as in `lexicon=FILE`.
    """

    def __init__(
        self,
        name: str,
        default: Any,
        help: str,
        *,
        kind: type | None = None,
        choices: Collection[str] = (),
        low: float = -math.inf,
        high: float = math.inf,
        multiple: bool = False,
        required: bool = False,
        short: str | None = None,
        refusal: str = "",
        is_passed: bool = True,
    ) -> None:
        name, _, placeholder = name.partition("=")
        self.is_passed, self._refusal = is_passed, refusal
        self.kind = kind or (str if default is None or multiple else type(default))
        self.usual = default
        self.key = name.replace("-", "_")
        choices = ("true", "false") if self.kind is bool else tuple(choices)
        super().__init__(
            [f"--{name.replace('_', '-')}", self.key, *([short] if short else [])],
            type=_Value(self.kind, choices, low, high),
            help=help,
            metavar=placeholder or "|".join(choices) or _METAVARS.get(self.kind, "LIST"),
            multiple=multiple,
            required=required,
            **({} if required else {"default": default}),
        )

    def type_cast_value(self, ctx: click.Context, value: Any) -> Any:
        """The value in its type. With a `refusal`, it must be the default."""
        converted = super().type_cast_value(ctx, value)
        if self._refusal and converted != self.usual:
            raise click.BadParameter(f"only {_spell(self.usual)} is supported: {self._refusal}", ctx, self)
        return converted

    def get_help_record(self, ctx: click.Context) -> tuple[str, str]:
        """The option's line of help, in Kaldi's spelling."""
        notes = (["required"] if self.required else []) + (["repeatable"] if self.multiple else [])
        if self.usual not in (None, "", ()):
            notes.append(f"default: {_spell(self.usual)}")
        spelling = f"{', '.join(self.opts[::-1])}={self.metavar}"
        return spelling, f"{self.help} [{'; '.join(notes)}]".removesuffix(" []")


def _spell(value: Any) -> str:
    if isinstance(value, tuple):
        return ",".join(map(_spell, value))
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:g}" if isinstance(value, float) else str(value)


class _Value(click.ParamType):
    name = "value"

    def __init__(self, kind: Any, choices: tuple[str, ...], low: float, high: float) -> None:
        self.kind, self.choices, self.low, self.high = kind, choices, low, high

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not isinstance(value, str):
            return value
        if typing.get_origin(self.kind) is tuple:
            item = _Value(typing.get_args(self.kind)[0], self.choices, self.low, self.high)
            return tuple(item.convert(part, param, ctx) for part in value.split(",") if part)
        if self.kind is bool and value.lower() in _TRUTHS:
            return _TRUTHS[value.lower()]
        if self.choices and value not in self.choices:
            self.fail(f"'{value}' is not one of {', '.join(self.choices)}", param, ctx)
        if self.kind not in (int, float):
            return self.kind(value)
        try:
            number = self.kind(value)
        except ValueError:
            self.fail(f"'{value}' is not {'an integer' if self.kind is int else 'a number'}", param, ctx)
        if not self.low <= number <= self.high or (self.kind is int and abs(number) >= 2**63):
            self.fail(f"{value} is outside the range {self.low:g} to {self.high:g}", param, ctx)
        return number

    def shell_complete(self, ctx: click.Context, param: click.Parameter, incomplete: str) -> list[Any]:
        kind = click.Choice(self.choices) if self.choices else click.Path()
        return kind.shell_complete(ctx, param, incomplete)


@dataclasses.dataclass(frozen=True)
class Settings:
    """The flags that fill one dataclass, by field, and the parameter that receives it."""

    parameter: str
    flags: Mapping[str, Flag]
    build: Callable[..., Any]
    only_given: bool


def declarations(function: Callable[..., Any]) -> list[Flag | Settings]:
    """What the decorators of this module have put on a function, from the top down."""
    return getattr(function, "declarations", [])


def _declare(declaration: Flag | Settings) -> Callable[[Function], Function]:
    def decorate(function: Function) -> Function:
        function.declarations = [declaration, *declarations(function)]  # type: ignore[attr-defined]
        return function

    return decorate


def flag(name: str, default: Any, help: str, **details: Any) -> Callable[[Function], Function]:
    """One option, passed as a keyword. Its type is the default's, or `kind`; `Flag` lists the details."""
    return _declare(Flag(name, default, help, **details))


def fixed(name: str, value: float | str, reason: str) -> Callable[[Function], Function]:
    """One of Kaldi's options that we have just one setting of. Any other is refused, with the reason."""
    return _declare(Flag(name, value, f"Only {_spell(value)}: {reason}.", refusal=reason, is_passed=False))


def tuning(**defaults: float) -> Callable[[Function], Function]:
    """Kaldi's options that change only its own speed or memory, so that no result depends on them."""

    def decorate(function: Function) -> Function:
        for name, default in reversed(defaults.items()):
            flag(name, default, "Tunes Kaldi's speed or memory; no effect.", is_passed=False)(function)
        return function

    return decorate


def settings(
    parameter: str,
    options: type,
    *,
    prefix: str = "",
    only: Collection[str] | None = None,
    without: Collection[str] = (),
    only_given: bool = False,
    **defaults: Any,
) -> Callable[[Function], Function]:
    """A flag for each field of an `Options` class; the command gets an instance as `parameter`.

    `defaults` replace the class's own, also of fields that get no flag. With `only_given`, the command
    gets a dictionary of the fields that the user set, to lay over stored settings. Classes that have a
    field of the same name share its flag.
    """
    fields = {field.name: field for field in dataclasses.fields(options)}
    if unknown := {*(only or ()), *without, *defaults} - fields.keys():
        raise TypeError(f"{options.__name__} has no field {min(unknown)}")
    kinds, flags = typing.get_type_hints(options), {}
    for name, field in fields.items():
        if OptionSpec in field.metadata and name not in without and (only is None or name in only):
            kind = kinds[name]
            if type(None) in typing.get_args(kind):
                kind = typing.get_args(kind)[0]
            help, choices, low, high = field.metadata[OptionSpec]
            spelling = f"{prefix.rstrip('-_')}-{name}" if prefix else name
            default = None if only_given else defaults.get(name, field.default)
            flags[name] = Flag(spelling, default, help, kind=kind, choices=choices, low=low, high=high)
    build = dict if only_given else lambda **values: options(**defaults | values)
    return _declare(Settings(parameter, flags, build, only_given))


SEED = flag("seed", 0, "Seed of the random numbers.", low=0)
BINARY = flag("binary", True, "Write the output file in binary rather than as text.")
