"""Commands that fetch, prepare and synthesise corpora."""

from pathlib import Path

import click

from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import flag, settings
from spkadapt.cli.framework.job import Job
from spkadapt.corpora import an4, aurora4, download, librispeech, noise, speechocean, synthetic, wsj
from spkadapt.corpora.output import Sets

STAGE = "data"
_LICENSED = {"wsj": wsj, "aurora4": aurora4}
_MOST_SOURCES = {"an4": 1, "speechocean": 1, "librispeech": 1, "noise": 2}


@command("download-corpus NAME DIR", "an4 downloads/an4", unit=None)
@flag("mirror=URL", None, "Address of a folder that holds the same files (http, https or file).")
@flag("checksums", True, "Refuse a file that lacks the checksum that its publisher gives.")
def download_corpus(job: Job, name: str, directory: str, mirror: str | None, checksums: bool) -> None:
    """Fetch an4, speechocean, librispeech or noise from its public home.

    DIR is then the SOURCE of prepare-corpus. The noises come with speechocean762 (520 MB), from which
    babble is made. Of LibriSpeech, it fetches train-clean-5, dev-other and test-clean (1 GB).
    """
    download.download(name, Path(directory), mirror, checksums)


@command(
    "prepare-corpus NAME SOURCE... OUT",
    """
    spkadapt prepare-corpus an4 downloads/an4 data/an4
    spkadapt prepare-corpus --cmudict=cmudict.dict wsj LDC93S6B LDC94S13B data/wsj
    """,
    unit="items",
)
@flag("cmudict=FILE", None, "The pronouncing dictionary that wsj and aurora4 need.")
@flag(
    "lm=NAME",
    None,
    f"Language model of the discs; by default {wsj.DEFAULT_LM} for wsj, {aurora4.DEFAULT_LM} for aurora4.",
)
def prepare_corpus(
    job: Job, name: str, folders: tuple[str, ...], target: str, cmudict: str | None, lm: str | None
) -> None:
    """Turn a known corpus into data directories, a lexicon and a language model.

    \b
    NAME         SOURCE...
    an4          its folder
    speechocean  its folder
    librispeech  its folder, with test-clean and any training parts
    noise        the noises' folder, then speechocean762's unless the first holds babble or that corpus
    wsj          folders that hold the discs of WSJ0 and WSJ1
    aurora4      folders that hold Aurora4 and WSJ0
    """
    sources, out = [Path(folder) for folder in folders], Path(target)
    _check_usage(name, len(sources), cmudict, lm)
    if name == "noise":
        names = noise.prepare(sources[0], out, *sources[1:])
        job.tally.succeed(len(names))
        job.remark = f"train and test halves of {' '.join(names)}"
    elif name in _LICENSED:
        corpus, lexicon = _LICENSED[name], Path(str(cmudict))
        sets = corpus.prepare(sources, out, lexicon, lm or corpus.DEFAULT_LM, job.threads, job.tally)
        job.remark = f"{len(sets)} sets"
    elif name == "an4":
        _count(job, an4.prepare(sources[0], out))
    elif name == "librispeech":
        _count(job, librispeech.prepare(sources[0], out, job.threads))
    else:
        _count(job, speechocean.prepare(sources[0], out, job.threads))


def _check_usage(name: str, sources: int, cmudict: str | None, lm: str | None) -> None:
    if name in _LICENSED:
        if not cmudict:
            raise click.UsageError(
                f"{name} has no lexicon; give --cmudict, from github.com/cmusphinx/cmudict"
            )
    elif name not in _MOST_SOURCES:
        known = ", ".join([*_MOST_SOURCES, *_LICENSED])
        raise click.UsageError(f"'{name}' is not one of {known}; for your own audio, use make-data-dir")
    elif cmudict or lm:
        raise click.UsageError("--cmudict and --lm are only for wsj and aurora4")
    elif sources > _MOST_SOURCES[name]:
        raise click.UsageError(f"{name} takes at most {_MOST_SOURCES[name]} SOURCE, not {sources}")


def _count(job: Job, sets: Sets) -> None:
    job.tally.succeed(len({u.key for data in sets.values() for u in data.utterances}))
    job.remark = f"sets {' '.join(sets)}"


@command("synthesise-corpus OUT", "--train-speakers=20 data/synthetic")
@settings("options", synthetic.SyntheticOptions)
def synthesise_corpus(job: Job, out: str, options: synthetic.SyntheticOptions) -> None:
    """Make a small corpus of synthetic voices from a seed.

    The voices differ in vocal tract, pitch, pace and accent. Error rates on them say nothing about real
    speech.
    """
    _count(job, synthetic.prepare(Path(out), options, job.threads))
    job.remark += "; the speech is synthetic"
