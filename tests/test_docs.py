"""The manual's commands run as written, and its links lead somewhere."""

import re
import shutil
import sys
from pathlib import Path

import pytest
from commands import shell
from recorder import record

import spkadapt
from spkadapt.io.audio.recording import read_audio
from spkadapt.io.data.transcript_files import read_transcript
from spkadapt.io.files.text import read_lists
from spkadapt.methods.registry import ENTRIES

ROOT = Path(__file__).parents[1]
CARDS = sorted(ROOT.glob("spkadapt/packaged/*/README.md"))
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *CARDS, *sorted((ROOT / "docs").glob("*.md"))]


def code(page, language):
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL))


def test_the_tutorial(english, reading):
    sentence, talk = reading
    for utterance, name in ((sentence, "sentence.wav"), (talk, "talk.m4a")):
        record(name, read_audio(utterance.audio).channel(0))
        Path(name).with_suffix(".txt").write_text(" ".join(utterance.words).capitalize() + ".\n")
    Path("example.py").write_text(code("tutorial.md", "python"))
    outcome = shell(f"set -e\n{code('tutorial.md', 'sh')}\n{sys.executable} example.py")
    assert outcome.status == 0, outcome.err
    *talks, phrase, from_python = (line.split() for line in outcome.out.splitlines())
    said = [word.lower() for word in talk.words]
    assert len(talks) == 3 and from_python == talks[1][1:]
    assert all(spkadapt.count_errors({"talk": said}, {"talk": words[1:]}).wer < 40 for words in talks)
    assert phrase[1:] == [word.lower() for word in sentence.words]
    assert read_transcript("talk.srt") == from_python
    assert read_transcript("talk.TextGrid") == read_transcript("exact.srt") == read_transcript("talk.txt")


def test_the_voice_control_page(neural, tmp_path, monkeypatch):
    """The order is synthetic speech."""
    if not shutil.which("espeak-ng"):
        pytest.skip("there is no espeak-ng")
    monkeypatch.chdir(tmp_path)
    Path("example.py").write_text(code("voice-control.md", "python"))
    outcome = shell(
        f"""set -eo pipefail
        espeak-ng -v en-us -s 140 -w order.wav "Set a timer for ten minutes"
        arecord() {{ cat order.wav; }}
        python() {{ '{sys.executable}' "$@"; }}
        {code("voice-control.md", "sh")}
        python example.py"""
    )
    assert outcome.status == 0, outcome.err
    expected = ["order set a timer for ten minutes", "Timer {'minutes': 10}", "I will ring in 600 seconds."]
    assert outcome.out.splitlines() == expected and Path("me.profiles").exists()


def test_the_training_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = shell("set -e\n" + code("training.md", "sh"))
    assert outcome.status == 0, outcome.err
    said = Path("synthetic/test/text").read_text().splitlines()[0].split()[1:]
    adapted = [line.split()[1:] for line in outcome.out.splitlines() if line.startswith("memo ")][1]
    assert spkadapt.count_errors({"memo": said}, {"memo": adapted}).errors <= 2
    before, after = map(float, re.findall(r"%WER (\S+)", outcome.out))
    assert after < before < 25 and Path("own.mdl").exists()

    own, papers = (spkadapt.System.load(name).acoustics.front_end for name in ("own-system", "papers-system"))
    assert (own.source.title, own.source.dim) == ("stored features", 20)
    assert (papers.source.dim, papers.expanded_dim, papers.dim) == (22, 66, 39)
    for hypotheses in ("own.txt", "papers.txt"):
        assert spkadapt.count_errors(read_lists("synthetic/test/text"), read_lists(hypotheses)).wer < 40


def test_the_api_page(studio):
    Path("example.py").write_text(code("api.md", "python"))
    outcome = shell(f"{sys.executable} example.py")
    assert outcome.status == 0 and float(outcome.out.split()[1]) < 30, outcome.err
    page = (ROOT / "docs/api.md").read_text()
    assert [name for name in spkadapt.__all__ if f"`{name}" not in page] == ["__version__"]


def test_every_method_is_described():
    page = (ROOT / "docs/choosing.md").read_text()
    assert not [name for name in ENTRIES if f"`{name}`" not in page]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: f"{page.parent.name}/{page.name}")
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        text = (page.parent / (file or page.name)).read_text()
        titles = re.findall(r"^#+ (.*)", text, re.MULTILINE)
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles
        ], anchor
