"""The top of the command line: finding a command by its name, and the help that leads to one."""

import click
from click.shell_completion import CompletionItem

from spkadapt import __version__
from spkadapt.cli.framework import catalogue

# To a user, the commands of a stage are a family, and its name is one word.
_FAMILIES = {stage.split()[-1]: stage for stage in catalogue.STAGES}
_TOPICS = [*_FAMILIES, "all"]
_OVERVIEW = """\
Usage: spkadapt COMMAND [--options] INPUTS... OUTPUT
Speech recognition (ASR) that adapts to a new speaker and to noise.

  transcribe   Speech to text, as in: spkadapt transcribe english talk.m4a
  enrol        Speaker adaptation: learn a voice from as little as one sentence
  align        Forced alignment: the times of a text's words and phones
  listen       Streaming recognition of live speech
  demo         Train, adapt and decode on synthetic speech

Families of commands, in the style of Kaldi and HTK:
{families}
'spkadapt help FAMILY' lists one, and 'spkadapt COMMAND --help' has an example.
'spkadapt help all' lists every command, with --version and shell completion.
"""


class _Program(click.Group):
    """Lists commands from the index, and imports only the module of the one that runs."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(catalogue.index())

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        command = self.commands.get(cmd_name) or catalogue.load(cmd_name)
        if command is None and not ctx.resilient_parsing:
            ctx.fail(f"there is no command '{cmd_name}'{_suggestion(cmd_name)}")
        return command

    def format_help(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        rows = [f"  {family:13}{catalogue.STAGES[stage]}\n" for family, stage in _FAMILIES.items()]
        formatter.write(_OVERVIEW.format(families="".join(rows)))

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for stage in catalogue.STAGES:
            _list_stage(stage, formatter)

    def shell_complete(self, ctx: click.Context, incomplete: str) -> list[CompletionItem]:
        jobs = {entry.name: entry.summary for entry in catalogue.index().values()} | {"help": _help.help}
        names = [CompletionItem(name, help=job) for name, job in jobs.items() if name.startswith(incomplete)]
        return names + click.Command.shell_complete(self, ctx, incomplete)


def _list_stage(stage: str, formatter: click.HelpFormatter) -> None:
    rows = [(entry.name, entry.summary) for entry in catalogue.index().values() if entry.stage == stage]
    with formatter.section(stage.capitalize()):
        formatter.write_dl(rows, col_max=30)


def _suggestion(word: str) -> str:
    import difflib

    word = word.lower()
    near = difflib.get_close_matches(word, [*catalogue.index(), *_TOPICS, "help"])
    near = near or [name for name, stage in _FAMILIES.items() if word in catalogue.STAGES[stage].lower()][:3]
    choices = " or ".join(f"'help {name}'" if name in _TOPICS else name for name in near)
    return f"; did you mean {choices}?" if near else ""


@click.group(cls=_Program, context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 110})
@click.version_option(__version__, message="spkadapt %(version)s")
def program() -> None:
    """Speaker adaptation and noise compensation for GMM-HMM speech recognition (ASR), in Kaldi's formats.

    \b
    Help and an example:  spkadapt COMMAND --help
    Completion in bash:   eval "$(_SPKADAPT_COMPLETE=bash_source spkadapt)"  (or zsh_source, fish_source)
    """


@program.command("help")
@click.argument(
    "topic",
    metavar="[FAMILY|COMMAND|all]",
    required=False,
    shell_complete=lambda _ctx, _param, start: [name for name in _TOPICS if name.startswith(start)],
)
@click.pass_context
def _help(ctx: click.Context, topic: str | None) -> None:
    """List the commands of one family or of all, or explain one command."""
    root, formatter = ctx.find_root(), ctx.make_formatter()
    if topic is None:
        program.format_help(root, formatter)
    elif topic == "all":
        click.Group.format_help(program, root, formatter)
    elif topic in _FAMILIES:
        _list_stage(_FAMILIES[topic], formatter)
    elif command := program.commands.get(topic) or catalogue.load(topic):
        command.format_help(click.Context(command, root, topic), formatter)
    else:
        root.fail(f"there is no family or command '{topic}'{_suggestion(topic)}")
    click.echo(formatter.getvalue(), nl=False)
