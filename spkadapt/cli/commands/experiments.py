"""Commands that the recipes are made of: evaluating one condition, reports, and the demo."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import spkadapt
from spkadapt.cli.commands.recognition import METHOD, open_system
from spkadapt.cli.commands.scoring import EQUIVALENT, equivalents
from spkadapt.cli.commands.systems import overrides
from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import flag, settings
from spkadapt.cli.framework.job import Job
from spkadapt.core.errors import require
from spkadapt.core.parallel import available_cores
from spkadapt.corpora.synthetic import SyntheticOptions
from spkadapt.experiment import html, rows
from spkadapt.experiment.comparisons import compare_rows, comparison_lines, comparison_section
from spkadapt.experiment.report import Results, read_results
from spkadapt.io.data.datadir import DataDir, read_data_dir
from spkadapt.io.files.directories import check_replaceable, copy_files, new_directory
from spkadapt.io.files.streams import read_bytes, write_bytes
from spkadapt.io.files.text import decode, write_lines
from spkadapt.io.fst.lattice import LATTICE
from spkadapt.io.kaldi.tables import read_table
from spkadapt.system.directory.system import System
from spkadapt.system.jobs import enrol as enrol_speakers

STAGE = "experiments"


@command("evaluate SYSTEM DATA ROW", "--method=nmf --enrol=data/test_enrol1 exp/system data/test nmf.json")
@METHOD
@flag("enrol=DATA|all|incremental", None, "Transcribed speech to enrol with; or adapt on DATA itself.")
@flag("label=METHOD,ENROL,SET", None, "The row's names, if not those of the method and directories.")
@flag("shard=I/N", "1/1", "Do only this part of the speakers.")
@flag(
    "seconds",
    math.inf,
    "Enrol on a random draw of this much speech, for a point of the enrolment curve.",
    low=0,
)
@flag("draw", 0, "Seed of that draw.", low=0)
@flag("first-pass=RSPECIFIER", None, "With --enrol=all: unadapted lattices from transcribe, to save a pass.")
@EQUIVALENT
@overrides
def evaluate(
    job: Job,
    directory: str,
    source: str,
    target: str,
    method: str,
    enrol: str | None,
    label: str | None,
    shard: str,
    seconds: float,
    draw: int,
    first_pass: str | None,
    equivalent: Sequence[str],
    **changes: Any,
) -> None:
    """Enrol and decode one condition, and keep references and hypotheses for report.

    Without --enrol, --method may name one that learns nothing from a speaker, such as sat.
    --equivalent counts only for the error rate in the last line: ROW keeps the words as they are.
    """
    index, count = map(int, match.groups()) if (match := re.fullmatch(r"(\d+)/(\d+)", shard)) else (0, 0)
    require(0 < index <= count, f"--shard={shard} is not I/N with I from 1 to N")
    same, system, whole = equivalents(equivalent), open_system(directory, **changes), read_data_dir(source)
    require(whole.transcripts(), f"{source} has no transcripts to score against")
    data = whole.shard(index - 1, count)
    enrolment = enrol if enrol is None or enrol in ("all", "incremental") else read_data_dir(enrol)
    amount = "all" if isinstance(enrolment, str) else "0"
    if isinstance(enrolment, DataDir):
        amount = str(round(len(enrolment.utterances) / len(enrolment.by_speaker())))
        if seconds < math.inf:
            enrolment = rows.drawn(system, enrolment.of_speakers(data.by_speaker()), seconds, draw)
    name = f"{method}+incremental" if enrol == "incremental" else method
    names = label.split(",") if label else [name, amount, Path(source).absolute().name]
    require(len(names) == 3, "--label takes three names: METHOD,ENROL,SET")
    lattices = dict(read_table(first_pass, LATTICE)) if first_pass else None
    job.expect(len(data.utterances))
    utterances = rows.evaluate(system, data, method, enrolment, seconds, lattices, job.threads, job.tally)
    row = rows.Row(names[0], names[1], names[2], utterances, seconds if seconds < math.inf else None, draw)
    job.tally.succeed(not data.utterances)  # There may be more shards than speakers.
    job.save(row.write, target)
    job.remark = f"{' '.join(names)}: WER {row.errors(same).wer:.2f}" if utterances else "this shard is empty"


def _write_report(
    folder: Path,
    results: Results,
    title: str,
    sets: Sequence[str] = (),
    extra: Sequence[html.Markup] = (),
    comparisons: Sequence[str] = (),
) -> None:
    with new_directory(folder, "report") as new:
        write_lines(new / "report.html", [html.page(title, [*results.sections(list(sets)), *extra])])
        write_lines(new / "results.tsv", results.lines())
        if comparisons:
            write_lines(new / "comparisons.tsv", comparisons)


@command("report ROW... DIR", "--title='My results' si.json nmf.json exp", unit=None)
@flag("title", "Results", "The page's title.")
@EQUIVALENT
@flag("pool=NAME=SET,SET...", (), "Add rows for several sets together.", multiple=True)
@flag("halves=SET", (), "Add rows for the early and the late half of each speaker's speech.", multiple=True)
@flag(
    "compare=ENROL/METHOD,ENROL/METHOD",
    (),
    "Give the relative gain from one row to another, with its interval, here and in DIR/comparisons.tsv.",
    multiple=True,
)
@flag("sets=SET,SET...", "", "The sets that get a table on the page; by default all.")
@flag("section=FILE", (), "A file of HTML to append, such as analyse-nmf writes.", multiple=True)
@flag("write-curve=SVG-FILE", None, "Also write the enrolment curve by itself.")
def report(
    job: Job,
    files: Sequence[str],
    folder: str,
    title: str,
    equivalent: Sequence[str],
    pool: Sequence[str],
    compare: Sequence[str],
    sets: str,
    section: Sequence[str],
    write_curve: str | None,
    halves: Sequence[str],
) -> None:
    """Score the rows that evaluate wrote into DIR/results.tsv and DIR/report.html."""
    results = read_results(files, pool, equivalents(equivalent), halves)
    extra = [html.Markup(decode(read_bytes(file), file)) for file in section]
    if comparisons := list(compare_rows(results, compare)):
        extra.insert(0, comparison_section(comparisons))
    lines = comparison_lines(comparisons) if comparisons else []
    shown = [name for name in sets.split(",") if name]
    job.save(_write_report, Path(folder), results, title, shown, extra, lines)
    if write_curve:
        require(results.points, "--write-curve needs rows from evaluate --seconds")
        job.save(write_bytes, write_curve, html.svg(results.curve(results.points[-1][0].set), (7, 3.4)))


@command("analyse-nmf SYSTEM DATA... SECTION", "exp/system data/test nmf.html")
@flag("method=CHAIN", "nmf", "A chain whose last parameters are non-negative shares, as NMF's are.")
def analyse_nmf(job: Job, directory: str, sources: Sequence[str], target: str, method: str) -> None:
    """Relate speakers' NMF coefficients to spk2gender and spk2age, as a section for report."""
    from spkadapt.experiment.latent import check_shares, latent_section

    system = System(directory)
    coefficients: dict[str, Any] = {}
    facts: dict[str, dict[str, str]] = {}
    for data in map(read_data_dir, sources):
        profiles = enrol_speakers(system, data, method, threads=job.threads, tally=job.tally)
        for speaker, profile in profiles.items():
            coefficients[speaker] = profile.parameters[-1] if profile.parameters else None
        for name, values in data.facts.items():
            facts.setdefault(name, {}).update(values)
    if coefficients:
        check_shares(list(coefficients.values()), method)
        job.save(write_lines, target, [latent_section(coefficients, facts)])


@command("demo [DIR]", "exp/demo", unit=None)
@settings("corpus", SyntheticOptions)
def demo(job: Job, directory: str | None, corpus: SyntheticOptions) -> None:
    """Train, adapt and decode on synthetic speech, and print error rates before and after adaptation.

    It needs no corpus and no network, and uses up to four cores. It leaves data, a system and a
    report in DIR, by default exp/demo.
    """
    from spkadapt.experiment.demo import run_demo

    folder = Path(directory or "exp/demo")
    for name, kind in (("data", "corpus"), ("lang", "lang"), ("system", "system")):
        check_replaceable(folder / name, kind)
    threads = job.threads if job.threads > 1 else min(available_cores(), 4)
    results = Results(list(run_demo(folder, corpus, threads)), {})
    job.save(_write_report, folder, results, "Demo on synthetic speech")
    amounts = {"0": "none", "1": "1 utterance", "5": "5 utterances", "all": "unsupervised"}
    cells = results.cells.items()
    lines = [f"{method:<10}{amounts[enrol]:<16}{errors.wer:6.2f}" for (method, enrol, _), errors in cells]
    warning = "The speech is synthetic: these figures show that the tools work, not how well on real voices."
    job.write_lines("-", [f"{'method':<10}{'enrolment':<16} WER %", *lines, warning])
    job.remark = f"see {folder}/report.html"


@command("copy-recipes DIR", "recipes", unit=None)
def copy_recipes(job: Job, directory: str) -> None:
    """Copy the recipes out of the installation. Run one with 'make -f DIR/NAME/Makefile'."""
    package = Path(spkadapt.__file__).parent
    source = package / "recipes" if (package / "recipes").is_dir() else package.parent / "recipes"
    target = Path(directory)
    require(not target.exists() or not any(target.iterdir()), f"{directory} is not empty; name a new one")
    folder = job.writing(new_directory(target, "recipes"))
    copy_files(source, folder)
