"""Commands that complete a system: its graph and settings, and its bases."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from spkadapt.cli.commands.graphs import MAX_NGRAMS, read_grammar
from spkadapt.cli.commands.training import SHARDING, Sharding, data_for
from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import Function, flag, settings
from spkadapt.cli.framework.job import Job
from spkadapt.core.errors import require
from spkadapt.graph.lang import LANGUAGE_FILE, Lang, checked_language
from spkadapt.graph.phone_tables import lang_on_phones_of
from spkadapt.io.files.directories import amending
from spkadapt.io.files.text import write_lines
from spkadapt.methods import registry
from spkadapt.search.decoder import SearchOptions
from spkadapt.system.directory.grammars import read_grammars
from spkadapt.system.directory.settings import (
    SELF_ADAPTATION,
    Choice,
    EnrolOptions,
    Settings,
    Thresholds,
    first_plan,
    parse_assignments,
    parse_plan,
    plan_fault,
)
from spkadapt.system.directory.system import System
from spkadapt.system.enrol import learning

STAGE = "systems"
_PLAN_HELP = "The methods that enrol uses by default, from each amount of speech on."
_PLAN = "plan=CHAIN[,SECONDS:CHAIN...]"


def overrides(function: Function) -> Function:
    """Flags that change a system's stored settings; `changed_settings` takes their values."""
    assign = flag(
        "set=METHOD.OPTION=VALUE", (), "Change a method's setting, as in eigenvoice.prior=3.", multiple=True
    )
    search = settings("search", SearchOptions, only_given=True)
    risk = flag("decode-mbr", None, "Use minimum Bayes risk decoding, not the best path.", kind=bool)
    return search(risk(settings("enrolment", EnrolOptions, only_given=True)(assign(function))))


def changed_settings(
    old: Settings,
    search: dict[str, Any],
    enrolment: dict[str, Any],
    set: Sequence[str],
    decode_mbr: bool | None = None,
) -> Settings:
    """Stored settings under the values of the flags that `overrides` declares."""
    given = parse_assignments(set)
    methods = {name: old.methods.get(name, {}) | given.get(name, {}) for name in old.methods | given}
    return replace(
        old,
        search=replace(old.search, **search),
        enrolment=replace(old.enrolment, **enrolment),
        methods=methods,
        decode_mbr=old.decode_mbr if decode_mbr is None else decode_mbr,
    )


def _configurable(function: Function) -> Function:
    plan = flag(_PLAN, None, _PLAN_HELP)
    mode = flag("self-adaptation", None, "What transcribe does without profiles.", choices=SELF_ADAPTATION)
    return overrides(plan(mode(settings("thresholds", Thresholds, only_given=True)(function))))


def _configured(
    system: System, plan: str | None, self_adaptation: str | None, thresholds: dict[str, Any], **changes: Any
) -> Settings:
    new = changed_settings(system.settings, **changes)
    if plan:
        new = replace(new, plan=parse_plan(plan))
        require(not (fault := plan_fault(new.plan, system.compensation)), fault)
    mode = self_adaptation or new.self_adaptation
    return replace(new, self_adaptation=mode, thresholds=replace(new.thresholds, **thresholds))


@command("make-system SYSTEM LM OUT", "--beam=13 exp/pool lm.arpa exp/system", unit=None)
@flag("lang=DIR", None, "Another lang directory with all or some of the phones, for another vocabulary.")
@MAX_NGRAMS
@flag("rescore", False, "Keep the whole of LM too, and rescore with it what the pruned graph finds.")
@_configurable
def make_system(
    job: Job, source: str, lm: str, out: str, lang: str | None, max_ngrams: int, rescore: bool, **changes: Any
) -> None:
    """Add a decoding graph and settings to a trained stage, so that it can transcribe.

    LM is an ARPA model, a binary one of Sphinx, or a G.fst. Bases and profiles of SYSTEM remain valid for
    OUT.
    """
    from spkadapt.graph.hclg import make_hclg

    system = System(source)
    System.check_target(Path(out))
    words, acoustics = system.lang, system.acoustics
    if lang:
        words = job.writing(lang_on_phones_of(Lang(lang), system.lang))
    chosen = _configured(system, **changes)
    require(max_ngrams or not rescore, "--rescore needs --max-ngrams, or the graph holds the whole of LM")
    rescoring = read_grammars(lm, words, max_ngrams) if rescore else None
    grammar = rescoring.first_pass if rescoring else read_grammar(lm, words, max_ngrams)
    graph = make_hclg(words, grammar, acoustics.tree, acoustics.model.transitions)
    job.save(lambda: system.copy(Path(out), graph, chosen, words if lang else None, rescoring=rescoring))
    job.remark = f"{len(graph.arcs)} arcs"


@command("configure-system SYSTEM", "--beam=10 --set=nmf.smoothing=0.2 exp/system", unit=None)
@flag("language=CODE", None, "The language in which numbers in texts are read, as in fr.")
@_configurable
def configure_system(job: Job, directory: str, language: str | None, **changes: Any) -> None:
    """Change a system's stored settings of search and enrolment. Profiles remain valid."""
    system = System(directory)
    system.check_changeable()
    code = checked_language(language, "--language") if language else None
    job.save(_configured(system, **changes).write, system.directory / "system.json")
    if code:
        job.save(_store_language, system, code)


def _store_language(system: System, code: str) -> None:
    path = system.lang.directory / LANGUAGE_FILE
    with amending(system.directory, "system", path):
        write_lines(path, [code])


def add_bases(
    job: Job, data: str, system: System, chains: Sequence[str], changes: dict[str, Any], sharding: Sharding
) -> None:
    """Add the bases that these chains lack to a system, as the job's work."""
    system.check_changeable()
    workers = sharding.workers(job, data_for(system, data), system.lang, system.directory)
    paths = map(system.basis_path, learning.learn_bases(system, workers, chains, changes))
    workers.report(job.tally)
    job.save(workers.finish)
    names = " ".join(path.name for path in paths if path)
    job.remark = f"learnt {names}" if names else "the system has these bases already"


@command("learn-bases DATA SYSTEM", "--method=nmf --learn=nmf.rank=4 data/train exp/system")
@flag(
    "method=CHAIN",
    (),
    "Learn what this chain of methods needs, and leave the default as it is.",
    multiple=True,
)
@flag(_PLAN, None, f"{_PLAN_HELP} Without --method, the recommended plan.")
@flag("learn=BASIS.OPTION=VALUE", (), "Change how a basis is learnt, as in nmf.rank=4.", multiple=True)
@SHARDING
def learn_bases(
    job: Job,
    data: str,
    directory: str,
    method: Sequence[str],
    plan: str | None,
    learn: Sequence[str],
    sharding: Sharding,
) -> None:
    """Learn the bases and adaptively trained models that methods need, from transcribed speakers.

    They are added to SYSTEM/bases. Those already there are kept: remove one to learn it again.
    """
    system = System(directory)
    bases = {path.name for path in system.directory.glob("bases/*")}
    recommended = registry.recommended_plans(bases, system.acoustics.front_end.source)
    choices = parse_plan(plan) if plan else [] if method else first_plan(recommended, system.compensation)
    chains = [*method, *(choice.method for choice in choices)]
    if not (plan or method):
        chains += [registry.with_nmf(chain) for chain in chains]
    add_bases(job, data, system, chains, parse_assignments(learn), sharding)
    if choices:
        job.save(_store_plan, system, choices)


def _store_plan(system: System, plan: list[Choice]) -> None:
    file = system.directory / "system.json"
    with amending(system.directory, "system", file):
        replace(system.settings, plan=plan).write(file)
