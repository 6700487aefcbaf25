"""Commands that build, check, split and join data directories, and make a language model from their text."""

import os
import re
from pathlib import Path

import click

from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import flag, settings
from spkadapt.cli.framework.job import Job
from spkadapt.core.errors import InputError
from spkadapt.corpora import ngram, selection, validation
from spkadapt.corpora.folder import FolderOptions, data_from_folder
from spkadapt.corpora.output import protect
from spkadapt.graph.lang import Lang
from spkadapt.graph.lexicon import read_lexicon
from spkadapt.io.data.datadir import DataDir, read_data_dir
from spkadapt.io.files.directories import check_replaceable
from spkadapt.io.files.text import write_lines
from spkadapt.io.kaldi.symbols import Symbols
from spkadapt.text.numerals import Knows
from spkadapt.text.other_numerals import inferred_language
from spkadapt.text.typed_text import lexicon_words

STAGE = "data"


@command("make-data-dir FOLDER DATA", "recordings data/mine")
@flag("text=FILE", None, "One list of 'file-name words' lines, instead of a transcript for each.")
@settings("options", FolderOptions)
def make_data_dir(job: Job, folder: str, out: str, text: str | None, options: FolderOptions) -> None:
    """Build a data directory from a folder of audio and transcripts.

    The words of NAME.wav are in NAME.txt, NAME.lab or NAME.TextGrid beside it. Each sub-folder is a speaker,
    and files outside any sub-folder are one more. Files that are not audio, and audio that cannot be read,
    are named and left out.
    """
    check_replaceable(Path(out), "data")
    protect([Path(folder), *([Path(text)] if text else [])], Path(out))
    _save(job, out, data_from_folder(Path(folder), options, text, job.threads, job.tally))


@command("validate-data-dir DATA", "--lexicon=lexicon.txt data/mine")
@flag("lang=DIR", None, "Look for words that this lang directory lacks.")
@flag("lexicon=FILE", None, "Look for words that this lexicon lacks.")
@flag("read-audio", True, "Decode all audio and run wav.scp's commands; else only look for the files.")
@flag("offenders=FILE", None, "Write 'key kind detail' for every error to this file.")
def validate_data_dir(
    job: Job, data: str, lang: str | None, lexicon: str | None, read_audio: bool, offenders: str | None
) -> None:
    """Count a data directory's problems by kind, and name their remedies.

    The exit status is 1 if there are errors. Warnings leave it at 0.
    """
    if lang and lexicon:
        raise click.UsageError("give --lang or --lexicon, not both")
    knows: Knows | None = None
    language = ""
    if lang:
        words = Lang(lang)
        knows, language = words.find_word, words.language
    if lexicon:
        knows = Symbols.numbered({entry.word for entry in read_lexicon(lexicon)}).find
        language = inferred_language(knows)
    findings = validation.validate(Path(data), knows, read_audio, job.threads, language)
    write_lines("-", findings.report())
    if offenders:
        write_lines(offenders, findings.error_lines())
    if findings.errors:
        listed = f"{offenders} lists them" if offenders else "--offenders=FILE lists them all"
        raise InputError(f"{data} has errors ({findings.errors}); {listed}")
    job.tally.succeed(findings.utterances)


def _shard(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"(\d{1,9})/(\d{1,9})", text)):
        raise click.UsageError(f"--shard must be I/N, as in 1/4, not '{text}'")
    return int(match[1]), int(match[2])


@command("subset-data-dir DATA SUBSET", "--per-speaker=1 data/mine data/enrol")
@flag("spk-list=FILE", None, "Keep the speakers that start this file's lines.")
@flag("utt-list=FILE", None, "Keep the utterances that start this file's lines.")
@flag("exclude=FILE", None, "Drop the utterances that start this file's lines.")
@flag("per-speaker", None, "Keep this many of each speaker's utterances, the first.", kind=int, low=1)
@flag("shard=I/N", None, "Keep the I-th of N shards of whole speakers, counted from 1.")
def subset_data_dir(
    job: Job,
    source: str,
    out: str,
    spk_list: str | None,
    utt_list: str | None,
    exclude: str | None,
    per_speaker: int | None,
    shard: str | None,
) -> None:
    """Copy part of a data directory.

    The options apply in the order listed. With none, the copy is whole, sorted and in UTF-8.
    """
    lists = spk_list, utt_list, exclude
    speakers, keys, excluded = (selection.read_keys(file) if file else None for file in lists)
    part = _shard(shard) if shard else None
    wanted = selection.Selection(speakers, keys, excluded or (), per_speaker, part)
    data = selection.select(read_data_dir(source), wanted)
    job.tally.succeed(len(data.utterances))
    _save(job, out, data, source)


@command("combine-data-dirs DATA... COMBINED", "data/mine data/yours data/ours")
def combine_data_dirs(job: Job, sources: tuple[str, ...], out: str) -> None:
    """Join data directories.

    Speakers of the same name are one speaker. Different utterances with the same key are an error.
    """
    data = selection.combine([Path(source) for source in sources])
    job.tally.succeed(len(data.utterances))
    _save(job, out, data, *sources)


def _save(job: Job, out: str, data: DataDir, *sources: str) -> None:
    job.save(selection.save_data_dir, Path(out), data, [Path(source) for source in sources])
    job.remark = f"{len(data.by_speaker())} speaker(s)"


@command(
    "make-lm TEXT LEXICON ARPA",
    "data/mine/text lexicon.txt lm.arpa",
    unit="sentences",
    stage="lang and graphs",
)
@flag("order", 3, "Length of the longest n-grams.", low=1, high=9)
@flag("discount", 0.75, "The Kneser-Ney discount of each count.", low=0.001, high=1)
@flag("keys", True, "Each line of TEXT starts with an utterance's key, as in a data directory.")
def make_lm(job: Job, text: str, lexicon: str, arpa: str, order: int, discount: float, keys: bool) -> None:
    """Estimate an n-gram language model with interpolated Kneser-Ney smoothing.

    Punctuation and digits are turned into the lexicon's words, each of which gets a probability. Other
    words count as the lexicon's unknown word, or as gaps if it has none. LEXICON may also be a system.
    """
    from spkadapt.system.directory.packed import find_packed
    from spkadapt.system.directory.system import System

    language = ""
    if not os.path.isfile(lexicon) and (os.path.isdir(lexicon) or find_packed(lexicon)):
        lang = System(lexicon).lang
        lexicon, language = str(lang.directory / "lexicon.txt"), lang.language
    vocabulary = {entry.word for entry in read_lexicon(lexicon)}
    knows = Symbols.numbered(vocabulary).find
    language = language or inferred_language(knows)
    sentences = [
        lexicon_words(typed, knows, language) for typed in ngram.read_sentences(text, vocabulary, keys)
    ]
    model = ngram.kneser_ney(sentences, vocabulary, order, discount)
    job.tally.succeed(len(sentences))
    job.save(ngram.write_arpa, arpa, model)
    job.remark = f"{' + '.join(str(len(grams)) for grams in model.orders)} n-grams"
