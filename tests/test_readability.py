"""Rules of the source that no linter checks: docstrings, names, wording, imports and frozen objects."""

import ast
import functools
import importlib
import re
from pathlib import Path

import pytest

import spkadapt

ROOT = Path(spkadapt.__file__).parent
VAGUE_NAMES = {"own", "found", "heard", "pull"}
# Phrases that hide a method from whoever searches for it, each with the field's own term.
COINED_PHRASES = {
    r"least risk": "minimum Bayes risk",
    r"passages?": "segment",
    r"follow(s|ing)? (a|the) reader|reader is followed": "long-audio alignment",
    r"anew": "rescored, retrained or resampled",
    r"fast ?loop": "lattice rescoring",
}
WORDED_FILES = (
    "spkadapt/**/*.py",
    "spkadapt/**/*.sh",
    "recipes/**/*",
    "benchmarks/*.py",
    "docs/*.md",
    "*.md",
)
MUTATORS = {"update", "setdefault", "pop", "popitem", "clear", "__setitem__", "__delitem__"}


def undocumented(tree, scope):
    """Public functions, classes and their methods. `scope()` is the module or class that `tree` defines."""
    for node in tree.body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and not node.name.startswith("_"):
            if not ast.get_docstring(node) and not inherits_docstring(scope(), node.name):
                yield node.lineno, node.name
            if isinstance(node, ast.ClassDef):
                yield from undocumented(node, lambda name=node.name: getattr(scope(), name))


def inherits_docstring(owner, name):
    bases = getattr(owner, "__mro__", ())[1:]
    return any(vars(base)[name].__doc__ for base in bases if vars(base).get(name))


def vague_names(tree, _scope):
    for node in ast.walk(tree):
        names = {getattr(node, field, None) for field in ("id", "arg", "attr", "name", "asname")}
        for name in VAGUE_NAMES & {name.strip("_") for name in names if isinstance(name, str)}:
            yield node.lineno, name


def is_instance_dictionary(node):
    is_vars = isinstance(node, ast.Call) and ast.unparse(node.func) == "vars"
    return is_vars or (isinstance(node, ast.Attribute) and node.attr == "__dict__")


def hidden_writes(tree, _scope):
    """Ways round a frozen dataclass. `cached_property` is one; `core.parallel.once` is not."""
    for node in ast.walk(tree):
        attribute = getattr(node, "attr", None)
        is_target = isinstance(getattr(node, "ctx", None), ast.Store | ast.Del)
        changes = attribute in MUTATORS or (is_target and isinstance(node, ast.Subscript))
        if (
            (changes and is_instance_dictionary(node.value))
            or (is_target and attribute == "__dict__")
            or attribute in ("__setattr__", "__delattr__")
            or "cached_property" in (attribute, getattr(node, "id", None))
        ):
            yield node.lineno, ast.unparse(node)


def imports_from_own_folder(tree, scope):
    """Taking a name from the `__init__` above a module makes the one cycle that import-linter allows."""
    for node in ast.walk(tree):
        folder = ROOT.parent.joinpath(*node.module.split(".")) if isinstance(node, ast.ImportFrom) else None
        if folder and folder.is_dir() and scope().__name__.startswith(f"{node.module}."):
            for name in (alias.name for alias in node.names if alias.name != "__version__"):
                if not ((folder / name).is_dir() or (folder / f"{name}.py").exists()):
                    yield node.lineno, name


def is_boolean(node):
    is_test = isinstance(node, ast.Compare) or isinstance(getattr(node, "op", None), ast.Not)
    return is_test or re.match(r"(bool|any|all)\(|(\w+\.)*_?(is|has)_", ast.unparse(node))


def is_sequence(node):
    is_text = isinstance(node, ast.Constant) and isinstance(node.value, str | bytes)
    return is_text or isinstance(node, ast.List | ast.Tuple | ast.JoinedStr)


def repeated_by_boolean(tree, _scope):
    """A list or a string times a boolean, which a conditional says plainly."""
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
            sides = node.left, node.right
            if any(map(is_sequence, sides)) and any(map(is_boolean, sides)):
                yield node.lineno, ast.unparse(node)


def coined_phrases(text):
    """Found in prose and in names alike, and across the end of a line."""
    words = re.sub(r"[\W_]+", " ", text.lower())
    for pattern, term in COINED_PHRASES.items():
        if match := re.search(rf"\b({pattern})\b", words):
            yield f"'{match[0]}': say {term}"


@pytest.mark.parametrize("pattern", WORDED_FILES)
def test_source_help_recipes_and_docs_use_the_fields_terms(pattern):
    """docs/commands.md is generated from the help, which is checked where it is written."""
    paths = [path for path in ROOT.parent.glob(pattern) if path.is_file() and path.name != "commands.md"]
    offenders = [f"{path}: {what}" for path in paths for what in coined_phrases(path.read_text("utf-8"))]
    assert paths and not offenders, "\n".join(offenders)


def test_coined_phrases_are_noticed():
    assert len(list(coined_phrases("# Words of least\n# risk.\ndef read_passages(): FastLoop"))) == 3
    assert not list(coined_phrases("The following segment is rescored lanewise."))


@pytest.mark.parametrize(
    "rule", [undocumented, vague_names, hidden_writes, imports_from_own_folder, repeated_by_boolean]
)
def test_the_package_keeps_the_rule(rule):
    offenders = []
    for path in sorted(ROOT.rglob("*.py")):
        relative = path.relative_to(ROOT.parent)
        name = ".".join(relative.with_suffix("").parts).removesuffix(".__init__")
        breaches = rule(ast.parse(path.read_text("utf-8")), functools.partial(importlib.import_module, name))
        offenders += [f"{relative}:{line}: {what}" for line, what in sorted(breaches)]
    assert not offenders, "\n".join(offenders)


@pytest.mark.parametrize(
    ("rule", "source", "count"),
    [
        (undocumented, "def f(): pass\ndef _g(): pass\nclass C:\n def m(self): pass", 3),
        (undocumented, "class A:\n 'a'\n def m(self): 'm'\nclass B(A):\n 'b'\n def m(self): pass", 0),
        (undocumented, "class A:\n 'a'\n def m(self): pass\nclass B(A):\n 'b'\n def m(self): pass", 2),
        (imports_from_own_folder, "from spkadapt.methods.speaker.nmf import ENTRIES, weights", 1),
        (repeated_by_boolean, "def f(x):\n return [x] * bool(x), 's' * (x > 1), x.is_last * (x,)", 3),
        (repeated_by_boolean, "def f(x):\n return [x] * len(x), 2.0 * (x > 1)", 0),
        (vague_names, "def pull(own):\n found = own._heard + 'own'", 5),
        (hidden_writes, "def f(x):\n x.__dict__['a'] = 1\n vars(x).update(a=1)\n x.__dict__ |= {}", 3),
        (hidden_writes, "def f(x):\n object.__setattr__(x, 'a', functools.cached_property(f))", 2),
        (hidden_writes, "def f(x):\n return vars(x)['a'], x.__dict__.get('a')", 0),
    ],
)
def test_the_rules_notice_what_they_should(rule, source, count):
    module = type(ast)("spkadapt.methods.speaker.nmf.sample")
    exec(source, vars(module))
    assert len(list(rule(ast.parse(source), lambda: module))) == count
