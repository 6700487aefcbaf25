"""Declaring a command, and reading its arguments and config files as Kaldi does.

A family of commands is a module of this package that names its stage:

    STAGE = "features"

    @command("scale-feats FEATS-RSPECIFIER FEATS-WSPECIFIER", "ark:a.ark ark:b.ark")
    @flag("scale", 1.0, "Factor to multiply by.")
    def scale_feats(job: Job, source: str, target: str, scale: float) -> None:
        '''Multiply features by a constant.'''
        job.convert(source, target, MATRIX, lambda features: scale * features)

After adding or changing one, run `python -m spkadapt.cli.reference`.
"""

import contextlib
import inspect
import os
import shlex
import sys
from collections.abc import Callable, Iterator
from typing import Any

import click

from spkadapt.cli.framework.flags import Flag, Settings, declarations
from spkadapt.cli.framework.job import Allowance, Job
from spkadapt.cli.framework.operands import check_files, named_files
from spkadapt.core.errors import InputError
from spkadapt.core.parallel import available_cores
from spkadapt.io.files.overlap import watching
from spkadapt.io.files.processes import NO_COMMANDS
from spkadapt.io.files.text import ENCODING, read_lines

COMMON = (
    Flag("config=FILE", (), "File of options, one a line; the command line wins.", multiple=True),
    Flag("num-threads", 1, "Threads to work on; for transcribe, by default one a core.", low=1, high=1024),
    Flag(
        "max-skipped=N[%]", "10%", "Fail if more items than this share or count are skipped.", kind=Allowance
    ),
    Flag("encoding=NAME", None, "Encoding of text files that are not Unicode, such as cp1252."),
    Flag("no-commands", False, "Refuse to run commands found in scp files, for untrusted data."),
    Flag("verbose", 0, "Above 0, say more; below 0, give only warnings and errors."),
    Flag("print-args", False, "Repeat the command line on standard error."),
)


class Command(click.Command):
    """A function as a click command, with Kaldi's spellings of options, config files and a `Job`."""

    uses_all_cores = False  # Unless --num-threads is given.

    def __init__(
        self, function: Callable[..., None], usage: str, example: str, unit: str | None, stage: str | None
    ) -> None:
        name, *self.operands = usage.split()
        self.function, self.unit = function, unit
        self.example = inspect.cleandoc(example if "spkadapt " in example else f"spkadapt {name} {example}")
        self.stage: str = stage or sys.modules[function.__module__].STAGE
        self.declared = declarations(function)
        self.flags: dict[str, Flag] = {}
        for declared in self.declared:
            for option in declared.flags.values() if isinstance(declared, Settings) else [declared]:
                self.flags.setdefault(option.key, option)
        common = {option.key: option for option in COMMON}
        self.specific_flags = [option for key, option in self.flags.items() if key not in common]
        self.flags |= common
        self.arguments = [_argument(place, operand) for place, operand in enumerate(self.operands)]
        description = inspect.cleandoc(function.__doc__ or "")
        self.summary = " ".join(description.split("\n\n")[0].split())
        super().__init__(name, params=[*self.flags.values(), *self.arguments], help=description)
        self.no_args_is_help = any(argument.required for argument in self.arguments)

    def under_name(self, name: str) -> "Command":
        """The same command under another of Kaldi's names for it."""
        example = self.example.replace(f"spkadapt {self.name} ", f"spkadapt {name} ")
        twin = Command(self.function, " ".join([name, *self.operands]), example, self.unit, self.stage)
        twin.help = twin.summary = f"The same as {self.name}."
        return twin

    def collect_usage_pieces(self, ctx: click.Context) -> list[str]:
        """The usage line's words after the command's name."""
        return ["[OPTIONS]", *self.operands]

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Write the help's example, the command's options, and those of every command."""
        with formatter.section("Example"):
            formatter.write("".join(f"  {line}\n" for line in self.example.splitlines()))
        for title, flags in (("Options", self.specific_flags), ("Options of every command", COMMON)):
            if flags:
                with formatter.section(title):
                    formatter.write_dl([option.get_help_record(ctx) for option in flags], col_max=34)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Parse a command line, with the options of its config files put first so that it wins."""
        ctx.meta["line"] = shlex.join([*ctx.command_path.split(), *args])
        end = args.index("--") if "--" in args else len(args)
        words = [self._respelt(word) for word in args[:end]] + args[end:]
        if not ctx.resilient_parsing:
            given = self.make_parser(ctx).parse_args(list(words))[0]
            files, encoding = given.get("config"), given.get("encoding")
            with _environment({ENCODING: encoding if isinstance(encoding, str) else None}):
                for file in reversed(files if isinstance(files, list) else []):
                    words[:0] = self._read_config(ctx, file)
        return super().parse_args(ctx, words)

    def _find(self, word: str) -> Flag | None:
        name = word.partition("=")[0]
        return self.flags.get(name[2:].lower().replace("-", "_")) if name.startswith("--") else None

    def _respelt(self, word: str) -> str:
        if not (flag := self._find(word)):
            return word
        _, equals, value = word.partition("=")
        return flag.opts[0] + ("=true" if flag.kind is bool and not equals else equals + value)

    def _read_config(self, ctx: click.Context, file: str) -> Iterator[str]:
        for number, line in read_lines(file):
            name, equals, value = (part.strip() for part in line.partition("#")[0].partition("="))
            if not name and not equals:
                continue
            where, flag = f"{file}, line {number}", self._find(name)
            if not name.startswith("--") or len(name.split()) > 1:
                raise InputError(f"{where}: expected --option=value, found '{line}'")
            if not flag or flag.key == "config":
                raise InputError(f"{where}: {self.name} has no option {name}; remove it, or see --help")
            if not equals and flag.kind is not bool:
                raise InputError(f"{where}: {name} needs a value, as in {name}={flag.metavar}")
            try:
                flag.type.convert(value, flag, ctx)
            except click.BadParameter as error:
                raise InputError(f"{where}: {name}: {error.message}") from None
            yield self._respelt(name + equals + value)

    def invoke(self, ctx: click.Context) -> None:
        """Build the function's options from the parsed flags, and run it inside a job."""
        values = ctx.params
        keywords = {}
        for declared in self.declared:
            if isinstance(declared, Flag):
                if declared.is_passed:
                    keywords[declared.key] = values[declared.key]
                continue
            # A flag that two classes share leaves each its own default.
            fields = {
                field: values[option.key] if _given(ctx, option) else option.usual
                for field, option in declared.flags.items()
                if _given(ctx, option) or not declared.only_given
            }
            keywords[declared.parameter] = declared.build(**fields)
        if values["print_args"]:
            print(ctx.meta["line"], file=sys.stderr)
        variables = {ENCODING: values["encoding"], NO_COMMANDS: "1" if values["no_commands"] else None}
        takes_all = self.uses_all_cores and not _given(ctx, self.flags["num_threads"])
        threads = available_cores() if takes_all else values["num_threads"]
        job = Job(str(self.name), self.unit, threads, values["verbose"])
        operands = [values[str(argument.name)] for argument in self.arguments]
        options = {option: values[key] for key, option in self.flags.items()}
        with _environment(variables), watching(), job.running(values["max_skipped"]):
            check_files(named_files(str(self.name), self.operands, operands, options))
            self.function(job, *operands, **keywords)


def _given(ctx: click.Context, option: Flag) -> bool:
    return ctx.get_parameter_source(option.key) is click.core.ParameterSource.COMMANDLINE


def _argument(place: int, operand: str) -> click.Argument:
    return click.Argument(
        [f"operand_{place}"],
        required=not operand.startswith("["),
        nargs=-1 if "..." in operand else 1,
        metavar=operand.strip("[]."),
        type=click.Path(readable=False, allow_dash=True),
    )


@contextlib.contextmanager
def _environment(variables: dict[str, str | None]) -> Iterator[None]:
    """These settings are environment variables so that the commands of a pipe inherit them."""
    changed = {name: value for name, value in variables.items() if value}
    before = {name: os.environ[name] for name in changed if name in os.environ}
    os.environ.update(changed)
    try:
        yield
    finally:
        for name in changed:
            del os.environ[name]
        os.environ.update(before)


def command(
    usage: str, example: str, *, unit: str | None = "utterances", stage: str | None = None
) -> Callable[[Callable[..., Any]], Command]:
    """Make a command of a function, whose docstring is the help.

    `usage` is the name and the operands, as in `name INPUT MORE... [OUTPUT]`. The function gets a `Job`,
    the operands in order (a tuple for `...`, None for one left out) and its options as keywords.
    `example` is the arguments of one run, or whole lines of shell that name spkadapt themselves.
    The operands' names say which of them are written: see `operands.py`.
    `unit` names what its tally counts; None is for a command that does one thing, whole or not at all.
    """
    return lambda function: Command(function, usage, example, unit, stage)
