"""Options, config files, help, exit statuses and the generated files."""

import os
import pty
import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
from commands import PROGRAM, attempt, environment, refusal, shell, spk, table

from spkadapt.cli import reference
from spkadapt.cli.framework import catalogue
from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import flag, settings
from spkadapt.core.options import Options, option


@dataclass(frozen=True)
class Search(Options):
    beam: float = option(10.0, "Beam.", low=1)
    keep_all: bool = option(False, "Keep all.")
    style: str = option("wide", "Style.", ("wide", "deep"))
    sizes: tuple[int, ...] = option((1, 2), "Sizes.")


@pytest.fixture
def parsed(monkeypatch, tmp_path):
    """Runs a command that has every kind of option, and returns what it was given."""
    seen = {}

    @command("probe FIRST [MORE...]", "spkadapt probe a", unit=None, stage="data")
    @settings("search", Search, beam=12.0)
    @settings("retry", Search, prefix="retry", only=["beam"], style="deep")
    @settings("twin", Search, only=["beam"])
    @settings("changes", Search, prefix="set", only_given=True)
    @flag("tag", (), "Tags.", multiple=True)
    def probe(job, *operands, **options):
        """Probe."""
        seen.update(options, operands=operands, threads=job.threads)

    monkeypatch.setattr(catalogue, "load", lambda name: probe)
    monkeypatch.chdir(tmp_path)
    return lambda line: spk(f"probe {line}") and seen


def test_defaults_prefixes_and_shared_flags(parsed):
    seen = parsed("a")
    assert (seen["search"], seen["twin"], seen["retry"]) == (Search(12), Search(10), Search(style="deep"))
    assert (seen["changes"], seen["tag"], seen["operands"]) == ({}, (), ("a", ()))
    seen = parsed("--beam=3 --retry-beam 4 --set-style=deep --sizes=5,6 --tag=x --tag=y=z --num-threads=2 a")
    assert (seen["search"], seen["twin"].beam, seen["retry"].beam) == (Search(3, sizes=(5, 6)), 3, 4)
    assert (seen["changes"], seen["tag"], seen["threads"]) == ({"style": "deep"}, ("x", "y=z"), 2)


@pytest.mark.parametrize(
    ("word", "value"),
    [("--keep-all", True), ("--keep_all", True), ("--keep-all=T", True), ("--keep_all=false", False)],
)
def test_a_boolean_never_takes_the_next_word(parsed, word, value):
    seen = parsed(f"{word} false -- --keep_all")
    assert (seen["search"].keep_all, seen["operands"]) == (value, ("false", ("--keep_all",)))


@pytest.mark.parametrize(
    "word",
    ["--bean=1", "--beam=0", "--beam=nan", "--beam=1,5", "--style=x", "--keep-all=yes", "--max-skipped=1.5"],
)
def test_a_bad_option_is_named(parsed, word):
    assert word.split("=")[0] in refusal(f"probe {word} a")


def test_config_files_yield_to_later_ones_and_to_the_command_line(parsed):
    Path("a.conf").write_bytes(
        "# é\r\n--beam=2  # narrow\r\n\r\n--keep_all\r\n--style = deep\r\n".encode("utf-16")
    )
    Path("b.conf").write_bytes("--beam=3 # é\n--retry-beam=5\n".encode("cp1252"))
    seen = parsed("--retry-beam=7 --config=a.conf --config b.conf --encoding=cp1252 a")
    assert (seen["search"], seen["retry"].beam) == (Search(3, True, "deep"), 7)
    assert "SPKADAPT_ENCODING" not in os.environ
    assert "--encoding" in refusal("probe --config=b.conf a")


@pytest.mark.parametrize(
    "line", ["--bean=1", "beam=1", "--beam 4", "--beam", "--beam=wide", "--config=c.conf"]
)
def test_a_bad_config_line_is_named(parsed, line):
    Path("c.conf").write_text(f"--keep-all\n\n{line}\n")
    assert "c.conf, line 3" in refusal("probe --config=c.conf a")


def test_verbosity_and_printed_arguments(parsed):
    assert spk("probe --verbose=-1 a").err == ""
    assert spk("probe --print-args 'a b'").err.splitlines()[0] == "spkadapt probe --print-args 'a b'"


@pytest.mark.parametrize(
    ("limit", "status"), [("10%", 1), ("20%", 0), ("0.2", 0), ("0.19", 1), ("1", 0), ("0", 1)]
)
def test_output_is_kept_when_too_much_is_skipped(workspace, limit, status):
    Path("wav.scp").write_text(Path("data/wav.scp").read_text() + "lost nowhere.wav\n")
    outcome = attempt(f"compute-fbank-feats --max-skipped={limit} scp:wav.scp ark:out")
    assert (outcome.status, len(table("out"))) == (status, 4)
    assert "skipping lost" in outcome.err
    assert "done 4 utterances, skipped 1" in outcome.err.splitlines()[-1]


@pytest.mark.parametrize("listed", ["", "lost nowhere.wav\n"])
def test_nothing_done_writes_nothing(workspace, listed):
    Path("wav.scp").write_text(listed)
    assert "no utterances" in refusal("compute-fbank-feats --max-skipped=100% scp:wav.scp ark:out")
    assert not Path("out").exists()


def test_every_command_has_help_with_an_example():
    for name in catalogue.index():
        shown = re.findall(r"spkadapt ([\w-]+)", spk(f"{name} --help").out.partition("Example:")[2])
        # Other commands start run-pass, so its example shows one of them.
        assert name in shown or (name == "run-pass" and shown), name


def test_generated_files_are_up_to_date():
    files = reference.derived_files()
    stale = [path for path, text in files.items() if not path.exists() or path.read_text("utf-8") != text]
    assert not stale, "run python -m spkadapt.cli.reference"
    assert set(reference.ROOT.glob("bin/spk-*")) <= files.keys()


@pytest.mark.parametrize("entry", [None, "waves", "removed"])
def test_a_command_runs_despite_a_stale_index(workspace, monkeypatch, entry):
    stale = {"tree-info": catalogue.Entry("tree-info", entry, "data", "")} if entry else {}
    monkeypatch.setattr(catalogue, "index", lambda: stale)
    assert "context-width 1" in spk("tree-info tree").out


def test_a_launcher_works_through_a_link(workspace):
    Path("link").symlink_to(reference.ROOT / "bin" / "spk-feat-to-dim")
    assert shell("./link ark:mfcc.ark -").out == "13\n"


@pytest.mark.parametrize(
    ("line", "heavy"),
    [
        ("--help", "numpy"),
        ("help all", "numpy"),
        ("copy-feats ark:mfcc.ark ark:out", "llvmlite"),
        ("add-deltas ark:mfcc.ark ark:out", "llvmlite"),
        ("compute-mfcc-feats scp:data/wav.scp ark:out", "numba"),
        ("gmm-latgen-faster final.mdl HCLG.fst ark:feats.ark ark:out", "numba"),
    ],
)
def test_small_commands_import_little(workspace, line, heavy):
    spk(line)  # Only compiling needs Numba.
    outcome = shell(f"spkadapt {line}", PYTHONPROFILEIMPORTTIME="1")
    imported = set(re.findall(r"\| +([\w.]+)$", outcome.err, re.MULTILINE))
    assert outcome.status == 0 and "click" in imported and not imported & {heavy, "scipy", "rich"}


def test_blas_has_one_thread():
    probe = "import atexit, sys; from spkadapt.cli.main import main; sys.argv[1:] = ['copy-feats', '-h'];"
    probe += "import threadpoolctl as t; atexit.register(lambda: print(t.threadpool_info())); main()"
    done = subprocess.run(
        [sys.executable, "-c", probe], env=environment(OPENBLAS_NUM_THREADS="2"), capture_output=True
    )
    assert set(re.findall(rb"'num_threads': (\d+)", done.stdout)) == {b"1"}


@pytest.mark.parametrize(
    ("words", "offered"),
    [
        ("copy-p", "copy-post"),
        ("add-deltas --trunc", "--truncate"),
        ("add-deltas --deltas-from o", "original"),
    ],
)
def test_completion(words, offered):
    variables = {"COMP_WORDS": f"spkadapt {words}", "COMP_CWORD": str(len(words.split()))}
    assert shell("spkadapt", _SPKADAPT_COMPLETE="bash_complete", **variables).out == f"plain,{offered}\n"


def test_a_progress_bar_is_drawn_on_a_terminal_only(workspace):
    Path("slow.scp").write_text("a sleep 0.6; cat data/ann-1.wav |\nb data/ann-2.wav\n")
    line = [*PROGRAM, "wav-copy", "scp:slow.scp", "ark:out"]
    ours, theirs = pty.openpty()
    # A session leader that opens a terminal takes it as its own, and is then in the foreground.
    opening = ["sh", "-c", f'exec "$@" <>{os.ttyname(theirs)} >&0 2>&0', "sh"]
    subprocess.run([*opening, *line], start_new_session=True, env=environment(TERM="xterm"), check=True)
    os.set_blocking(ours, False)
    shown = os.read(ours, 1 << 16)
    os.close(ours), os.close(theirs)
    assert b"2/2" in shown
    assert (
        subprocess.run(line, capture_output=True).stderr
        == b"spkadapt wav-copy: done 2 utterances, skipped 0\n"
    )
