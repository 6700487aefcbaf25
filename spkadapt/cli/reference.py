"""Writes what is derived from the commands: their index, docs/commands.md and the launchers in bin/.

Run `python -m spkadapt.cli.reference` in a checkout after adding or changing a command.
"""

from collections.abc import Iterable
from pathlib import Path

import click

from spkadapt.cli.framework import catalogue
from spkadapt.cli.framework.command import COMMON, Command
from spkadapt.cli.framework.flags import Flag
from spkadapt.io.files.streams import write_bytes

ROOT = Path(__file__).resolve().parents[2]
_NOTICE = "Written by `python -m spkadapt.cli.reference`; do not edit."
_LAUNCHER = """\
#!/bin/sh
program="$(dirname "$(readlink -f "$0")")/../.venv/bin/spkadapt"
[ -x "$program" ] || program=spkadapt
exec "$program" {name} "$@"
"""
_INTRODUCTION = """\
# Commands

```
spkadapt COMMAND [--options] INPUTS... OUTPUT
```

With `bin/` on `PATH`, `spk-COMMAND` is the same. A command that has a twin in Kaldi has its name, argument
order, option spellings and defaults. An option that spkadapt lacks is an error. `spkadapt help FAMILY` lists
one of the families below, and `spkadapt help all` every command.

- **Options** are `--name=value`. A bare boolean such as `--norm-vars` means true, and `_` may stand for `-`.
- **Tables** are named by Kaldi's specifiers: `ark:FILE`, `scp:FILE`, `ark,t:-`, `ark,scp:A.ark,A.scp`,
  `'ark:COMMAND |'`. A file may be `-`, a pipe, or compressed with gzip.
- **Messages** go to standard error. The last line counts the items done and skipped and, for an estimator,
  the frames used and the gain in log-likelihood a frame.
- **Files** appear whole or not at all. The same inputs and `--seed` give the same output.
- **Completion** in bash: `eval "$(_SPKADAPT_COMPLETE=bash_source spkadapt)"`; likewise `zsh_source` and
  `fish_source`.

| Exit status | Meaning | Output files |
|---|---|---|
| 0 | Done, with no more items skipped than `--max-skipped` allows | written |
| 1 | More items were skipped | written |
| 1 | An input is unusable, or nothing was done | left as they were |
| 2 | The command line is wrong | left as they were |
| 141 | The reader of the output closed the pipe; nothing is said | left as they were |

## Options of every command
"""


def _flag_table(flags: Iterable[Flag]) -> list[str]:
    context = click.Context(click.Command("spkadapt"))
    records = [[cell.replace("|", "\\|") for cell in one.get_help_record(context)] for one in flags]
    rows = [f"| `{name}` | {text.replace('<', '&lt;')} |" for name, text in records]
    return ["| Option | Meaning |", "|---|---|", *rows, ""] if rows else []


def _section(command: Command) -> list[str]:
    usage = " ".join(["spkadapt", str(command.name), "[OPTIONS]", *command.operands])
    # Click's mark for a paragraph that must not be rewrapped becomes a code block.
    paragraphs = [
        f"```{text[1:]}\n```" if text.startswith("\b") else text for text in str(command.help).split("\n\n")
    ]
    lines = [f"### {command.name}", "", "```", usage, "```", "", "\n\n".join(paragraphs), ""]
    return [*lines, "```sh", command.example, "```", "", *_flag_table(command.specific_flags)]


def _manual(commands: list[Command]) -> str:
    lines = [f"<!-- {_NOTICE} -->", _INTRODUCTION, *_flag_table(COMMON)]
    for stage in catalogue.STAGES:
        if members := [command for command in commands if command.stage == stage]:
            lines += [f"## {stage.capitalize()}", "", "| Command | Job |", "|---|---|"]
            lines += [*(f"| [{one.name}](#{one.name}) | {one.summary} |" for one in members), ""]
            lines += [line for command in members for line in _section(command)]
    return "\n".join(lines)


def derived_files() -> dict[Path, str]:
    """Each generated file, and what it should hold."""
    commands: dict[str, tuple[str, Command]] = {}
    for family in catalogue.families():
        for name, command in catalogue.commands_of(family).items():
            if command.stage not in catalogue.STAGES:
                raise ValueError(f"the stage of {name} is not one of {list(catalogue.STAGES)}")
            if commands.setdefault(name, (family, command))[1] is not command:
                raise ValueError(f"{name} is in both {commands[name][0]}.py and {family}.py")
    ordered = sorted(commands.values(), key=lambda pair: list(catalogue.STAGES).index(pair[1].stage))
    rows = [f"{one.name}\t{family}\t{one.stage}\t{one.summary}\n" for family, one in ordered]
    return {
        Path(catalogue.INDEX): "".join([f"# {_NOTICE}\n", *rows]),
        ROOT / "docs" / "commands.md": _manual([command for _, command in ordered]),
        **{ROOT / "bin" / f"spk-{name}": _LAUNCHER.format(name=name) for name in commands},
    }


def main() -> None:
    """Write the generated files, and remove the launchers of commands that are gone."""
    files = derived_files()
    for launcher in set(ROOT.glob("bin/spk-*")) - files.keys():
        launcher.unlink()
    for path, text in files.items():
        write_bytes(path, text.encode())
        if path.parent.name == "bin":
            path.chmod(0o755)


if __name__ == "__main__":
    main()
