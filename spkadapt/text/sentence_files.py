"""Files of phrases: plain lists, Rhasspy's sentences.ini and Home Assistant's YAML."""

import contextlib
import functools
import os
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from spkadapt.core.errors import InputError, require
from spkadapt.io.data.transcript_files import read_text_lines
from spkadapt.io.files.streams import read_bytes
from spkadapt.io.files.text import decode, normalise
from spkadapt.text import templates
from spkadapt.text.templates import Choice, Node, Series, Slot, Valued, Words

PhraseSource = str | os.PathLike[str] | Iterable[str]
_SECTION = re.compile(r"\[([\w.-]+)\]")
_RULE = re.compile(r"([^\W\d][\w-]*)\s*=(.*)")
_REFERENCE = re.compile(r"[<{$]\s*(?:[\w-]+\.)?([\w-]+)")
_SYNTAX = re.compile(r"[|\[\]{}<$]|\.\.")


class Template(NamedTuple):
    """What may be said, with the number of its line and the name of its intent, if it has one."""

    line: int
    node: Node
    intent: str | None = None


class _LineError(InputError):
    """It names its line already."""


def source_name(source: PhraseSource) -> str:
    """What messages call it."""
    return os.fspath(source) if isinstance(source, str | os.PathLike) else "the list of phrases"


def read_templates(source: PhraseSource, is_word: Callable[[str], object]) -> list[Template]:
    """Those of a file or of a list of lines. A mark such as `[noise]` is no syntax if it `is_word`."""
    name = source_name(source)
    if not isinstance(source, str | os.PathLike):
        lines = [(n, line) for n, text in enumerate(source, 1) if (line := normalise(text).strip())]
        return _from_lines(lines, _Definitions(name, None), is_word)
    if name.lower().endswith((".yaml", ".yml")):
        return _from_yaml(name)
    is_ini = name.lower().endswith(".ini")
    comment = re.compile(r"[#;]" if is_ini else r"#(\s|$)")
    kept = [line for line in read_text_lines(name) if not comment.match(line[1])]
    return _from_lines(kept, _Definitions(name, Path(name).parent / "slots"), is_word, is_ini)


@contextlib.contextmanager
def _at(name: str, line: int) -> Iterator[None]:
    try:
        yield
    except _LineError:
        raise
    except InputError as error:
        raise _LineError(f"{name}, line {line}: {error}") from None


class _Definitions:
    """Rules and lists by name, parsed when first used. A list may be a file in the folder `slots`."""

    def __init__(self, name: str, slots: Path | None) -> None:
        self.name, self._slots = name, slots
        self.makers: dict[str, Callable[[], Node]] = {}
        self._nodes: dict[str, Node | None] = {}

    def parsed(self, line: int, text: str, intent: str | None = None, file: str = "") -> Node:
        with _at(file or self.name, line):
            return templates.parse(text, lambda name: self.find(name, intent))

    def add_rule(self, line: int, name: str, text: str, intent: str | None = None) -> None:
        """A rule is known everywhere, unless another intent has one of that name."""
        self.makers[f"{intent}.{name}"] = maker = lambda: self.parsed(line, text, intent)
        self.makers.setdefault(name, maker)

    def find(self, name: str, intent: str | None = None) -> Node | None:
        key = next((key for key in (f"{intent}.{name}", name) if key in self.makers), name)
        if key not in self._nodes:
            if not (maker := self.makers.get(key) or self._file_of(name)):
                return None
            self._nodes[key] = None
            self._nodes[key] = maker()
        require(self._nodes[key] is not None, f"'{name}' is defined by itself")
        return self._nodes[key]

    def _file_of(self, name: str) -> Callable[[], Node] | None:
        if not (self._slots and re.fullmatch(r"[\w-]+(/[\w-]+)*", name) and (self._slots / name).is_file()):
            return None
        file = str(self._slots / name)
        lines = [line for line in read_text_lines(file) if not line[1].startswith("#")]
        require(lines, f"{file} holds no values")
        return lambda: Choice(tuple(self.parsed(number, line, None, file) for number, line in lines))


def _from_lines(
    lines: list[tuple[int, str]],
    definitions: _Definitions,
    is_word: Callable[[str], object],
    is_ini: bool = False,
) -> list[Template]:
    """Elsewhere than in an .ini file, `a = b` is a phrase unless some line uses `a`."""
    used = {name for _, line in lines for name in _REFERENCE.findall(line)}
    sentences, intent = [], None
    for number, line in lines:
        if (section := _SECTION.fullmatch(line)) and not is_word(line):
            intent = section[1]
        elif (rule := _RULE.fullmatch(line)) and (is_ini or rule[1] in used):
            definitions.add_rule(number, rule[1], rule[2].strip(), intent)
        else:
            sentences.append((number, line[1:] if line.startswith("\\[") else line, intent))

    def node_of(number: int, line: str, intent: str | None) -> Node:
        if is_ini or _SYNTAX.search(line):
            without_marks = " ".join(token for token in line.split() if not is_word(token))
            with _at(definitions.name, number):
                if is_ini or templates.is_template(without_marks, definitions.find):
                    return definitions.parsed(number, line, intent)
        return Words(line)

    return [Template(number, node_of(number, line, intent), intent) for number, line, intent in sentences]


class _Text(str):
    """A string of a YAML file, with its line."""

    line = 0


def _load_yaml(name: str) -> Any:
    import yaml

    class Loader(yaml.SafeLoader):
        """Keeps `on` and `no` as words."""

    def text(_loader: Loader, node: yaml.Node) -> _Text:
        result = _Text(normalise(node.value))
        result.line = node.start_mark.line + 1
        return result

    def truth(loader: Loader, node: yaml.Node) -> _Text | bool:
        return {"true": True, "false": False}.get(node.value.lower(), text(loader, node))

    Loader.add_constructor("tag:yaml.org,2002:str", text)
    Loader.add_constructor("tag:yaml.org,2002:bool", truth)
    try:
        return yaml.load(decode(read_bytes(name), name), Loader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f"{name}, line {mark.line + 1}" if mark else name
        raise InputError(f"{where}: this is not YAML ({getattr(error, 'problem', error)})") from None


def _from_yaml(name: str) -> list[Template]:
    document, definitions = _load_yaml(name), _Definitions(name, None)

    def parsed(text: Any, intent: str | None = None) -> Node:
        require(
            isinstance(text, str | int), f"{name}: put quotes around a sentence that starts with a bracket"
        )
        return definitions.parsed(getattr(text, "line", 0), str(text), intent)

    def listed(key: _Text, entry: dict[str, Any]) -> Node:
        with _at(name, key.line):
            if "range" in entry:
                return templates.numbers(
                    entry["range"]["from"], entry["range"]["to"], entry["range"].get("step", 1)
                )
            require(entry.get("values"), f"the list '{key}' needs values or a range, not any speech")
        values = entry["values"]
        return Choice(
            tuple(
                Valued(parsed(v["in"]), _plain(v["out"])) if isinstance(v, dict) else parsed(v)
                for v in values
            )
        )

    def define(section: dict[str, Any], intent: str | None) -> None:
        for key, text in (section.get("expansion_rules") or {}).items():
            definitions.add_rule(key.line, key, text, intent)
        for key, entry in (section.get("lists") or {}).items():
            definitions.makers[f"{intent}.{key}" if intent else key] = functools.partial(listed, key, entry)

    try:
        define(document, None)
        groups = [(str(i), group) for i, entry in document["intents"].items() for group in entry["data"]]
        result = []
        for number, (intent, group) in enumerate(groups):
            define(group, scope := f"{intent}{number}")
            fixed = [
                Slot(Valued(Words(""), _plain(v)), str(k)) for k, v in (group.get("slots") or {}).items()
            ]
            for text in group["sentences"]:
                result.append(
                    Template(getattr(text, "line", 0), Series((*fixed, parsed(text, scope))), intent)
                )
        return result
    except (AttributeError, KeyError, TypeError) as error:
        missing = f", and {error} is missing" if isinstance(error, KeyError) else ""
        raise InputError(
            f"{name} is not a sentence file of Home Assistant's, with intents, data and sentences{missing}"
        ) from None


def _plain(value: Any) -> templates.Value:
    return value if isinstance(value, int | float) else str(value)
