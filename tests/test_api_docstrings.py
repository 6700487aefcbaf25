"""The public API's docstrings name every argument, say what is returned, and have an example that runs."""

import doctest
import inspect
import operator
import re

import pytest

import spkadapt

# A system's and a profile's other methods serve the commands, and docs/api.md does not offer them.
METHODS = ["System.load"] + [
    f"{owner.__name__}.{name}"
    for owner in (spkadapt.DataDir, spkadapt.Listener)
    for name, member in vars(owner).items()
    if inspect.isfunction(member) and not name.startswith("_")
]
NAMES = [name for name in spkadapt.__all__ if name != "__version__"] + METHODS


def omissions(member):
    """The arguments that a docstring does not list, and the sections that it lacks."""
    text = inspect.cleandoc(member.__doc__)
    entries = re.findall(r"^    (\w+(?:, \w+)*): \S", text, re.MULTILINE)
    listed = {"self", *(name for entry in entries for name in entry.split(", "))}
    is_error = inspect.isclass(member) and issubclass(member, Exception)
    missing = (
        [] if is_error else [name for name in inspect.signature(member).parameters if name not in listed]
    )
    if inspect.isfunction(member) and member.__annotations__["return"] and "\nReturns:\n" not in text:
        missing.append("Returns")
    if not any(example.want for example in doctest.DocTestParser().get_examples(text)):
        missing.append("Example")
    return missing


@pytest.mark.parametrize("name", NAMES)
def test_the_docstring_is_complete(name):
    assert not omissions(operator.attrgetter(name)(spkadapt))


def test_omissions_are_noticed():
    def scale(values, factor) -> list:
        """Multiply by `factor`.

        Args:
            values: Numbers.
        """

    assert omissions(scale) == ["factor", "Returns", "Example"]


@pytest.mark.parametrize("name", NAMES)
def test_the_example_runs(studio, monkeypatch, name):
    monkeypatch.setenv("SPKADAPT_CACHE", str(studio / "cache"))
    text = operator.attrgetter(name)(spkadapt).__doc__
    example = doctest.DocTestParser().get_doctest(text, {"spkadapt": spkadapt}, name, None, 0)
    report = []
    outcome = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(
        example, out=report.append
    )
    assert outcome.attempted and not outcome.failed, "".join(report)
