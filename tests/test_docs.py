"""The manual's commands run as written, and its links lead somewhere."""

import re
import sys
from pathlib import Path

import pytest
from commands import shell

import spkadapt
from spkadapt.methods.registry import ENTRIES

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def code(page, language):
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL))


def test_the_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = shell("set -e\n" + code("tutorial.md", "sh"))
    assert outcome.status == 0, outcome.err
    said = Path("synthetic/test/text").read_text().splitlines()[0].split()[1:]
    adapted = [line.split()[1:] for line in outcome.out.splitlines() if line.startswith("memo ")][1]
    assert spkadapt.count_errors({"memo": said}, {"memo": adapted}).errors <= 2
    assert float(re.search(r"%WER (\S+)", outcome.out)[1]) < 10 and Path("own.mdl").exists()


def test_the_api_page(studio):
    Path("example.py").write_text(code("api.md", "python"))
    outcome = shell(f"{sys.executable} example.py")
    assert outcome.status == 0 and float(outcome.out.split()[1]) < 30, outcome.err
    page = (ROOT / "docs/api.md").read_text()
    assert [name for name in spkadapt.__all__ if f"`{name}" not in page] == ["__version__"]


def test_every_method_is_described():
    page = (ROOT / "docs/choosing.md").read_text()
    assert not [name for name in ENTRIES if f"`{name}`" not in page]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        text = (page.parent / (file or page.name)).read_text()
        titles = re.findall(r"^#+ (.*)", text, re.MULTILINE)
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles
        ], anchor
