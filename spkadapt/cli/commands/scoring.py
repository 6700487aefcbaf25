"""Commands that compute the word error rate (WER) and align hypotheses with references."""

import logging
from collections.abc import Sequence

import numpy as np

from spkadapt.cli.framework.command import command
from spkadapt.cli.framework.flags import SEED, flag
from spkadapt.cli.framework.job import Job
from spkadapt.cli.framework.shared import read_utt2spk, text_location
from spkadapt.core.errors import UtteranceError, require
from spkadapt.evaluate.wer import REPLICATIONS, count_errors, paired_words
from spkadapt.io.data.transcript_files import read_texts
from spkadapt.io.files.text import as_written, normalise
from spkadapt.io.kaldi.codecs import TOKENS
from spkadapt.io.kaldi.symbols import EPSILON

STAGE = "scoring"
log = logging.getLogger("spkadapt")
EQUIVALENT = flag(
    "equivalent=WORD=WORD",
    (),
    "Words that count as the same; one that is <eps> is not scored.",
    multiple=True,
)
_Texts = dict[str, list[str]]
_MODE = flag(
    "mode",
    "strict",
    "An utterance without a hypothesis is an error (strict), left out (present), or scored as empty (all).",
    choices=("strict", "present", "all"),
)


def equivalents(groups: Sequence[str]) -> dict[str, str]:
    """Each word's representative. Groups that share a word are one group."""
    same: dict[str, str] = {}
    for group in groups:
        words = normalise(group).split("=")
        well_formed = len(words) > 1 and all(words)
        require(well_formed, f"--equivalent takes words joined by '=', as in O=OH, not '{group}'")
        heads = {same.get(word, word) for word in words}
        same = dict(zip(words, words)) | same
        first = EPSILON if EPSILON in heads else min(heads)
        same = {word: first if head in heads else head for word, head in same.items()}
    return same


def _to_score(reference: str, names: Sequence[str], mode: str) -> tuple[_Texts, list[_Texts], int]:
    """The references that `mode` scores, each table of hypotheses, and how many references lack one."""
    references, *tables = (read_texts(text_location(name)) for name in (reference, *names))
    absent: set[str] = set()
    for name, hypotheses in zip(names, tables):
        missing = [key for key in references if key not in hypotheses]
        require(
            mode != "strict" or not missing,
            f"{name} lacks {len(missing)} utterance(s), such as '{''.join(missing[:1])}'; "
            "give --mode=present or all",
        )
        if extra := [key for key in hypotheses if key not in references]:
            log.warning(
                "%d hypotheses have no reference and are not scored, such as '%s'", len(extra), extra[0]
            )
        absent.update(missing)
    scored = {key: words for key, words in references.items() if mode == "all" or key not in absent}
    require(any(scored.values()), f"there are no words to score: {reference} has none for these hypotheses")
    return scored, tables, len(absent)


@command(
    "compute-wer REFERENCE-RSPECIFIER HYPOTHESIS-RSPECIFIER",
    "--mode=present --equivalent=O=OH ark:data/text ark:hyp.txt",
)
@_MODE
@EQUIVALENT
@flag("ignore-case", True, "Count words that differ only in letter case as the same; Kaldi does not.")
@flag("utt2spk=[ark:]FILE", None, "Draw speakers, not utterances, for the interval.")
@flag("interval", True, "Add the fourth line, which Kaldi lacks.")
@flag("text", True, "The tables are text, as they always are; for Kaldi's scripts.")
@SEED
def compute_wer(
    job: Job,
    reference: str,
    hypothesis: str,
    mode: str,
    equivalent: Sequence[str],
    ignore_case: bool,
    utt2spk: str | None,
    interval: bool,
    text: bool,
    seed: int,
) -> None:
    """Print the word error rate, with a 95% bootstrap interval after Kaldi's three lines.

    Either table may be an HTK master label file.
    """
    require(text, "compute-wer reads only text; convert with copy-int-vector and 'ark,t:'")
    references, (hypotheses,), absent = _to_score(reference, [hypothesis], mode)
    errors = count_errors(references, hypotheses, equivalents(equivalent), ignore_case)
    speakers = read_utt2spk(utt2spk)
    if speakers is not None:
        stray = next((key for key in references if key not in speakers), None)
        require(stray is None, f"{utt2spk} has no speaker for '{stray}'")
    inserted, deleted, substituted, _ = errors.counts.sum(axis=0)
    wrong, count = np.count_nonzero(errors.rates), len(references)
    lines = [
        f"%WER {errors.wer:.2f} [ {errors.errors} / {errors.words}, {inserted} ins, {deleted} del, "
        f"{substituted} sub ]" + (" [PARTIAL]" if absent else ""),
        f"%SER {100 * wrong / count:.2f} [ {wrong} / {count} ]",
        f"Scored {count} sentences, {absent} not present in hyp.",
    ]
    if interval:
        drawn, units = (errors.grouped(speakers), "speakers") if speakers else (errors, "utterances")
        low, high = drawn.interval(seed)
        lines.append(
            f"95% interval {low:.2f} to {high:.2f}, by bootstrap over {len(drawn.keys)} {units}."
            if len(drawn.keys) > 1
            else f"No interval: a bootstrap needs at least two {units}."
        )
    job.write_lines("-", lines)
    job.tally.succeed(count)


@command(
    "compute-wer-bootci REFERENCE-RSPECIFIER HYPOTHESIS-RSPECIFIER [SECOND-RSPECIFIER]",
    "--mode=present ark:data/text ark:hyp.txt",
)
@_MODE
@flag("replications", REPLICATIONS, "Number of bootstrap resamples.", low=1, high=10**7)
@SEED
def compute_wer_bootci(
    job: Job, reference: str, first: str, second: str | None, mode: str, replications: int, seed: int
) -> None:
    """Print the mean and 95% interval of the bootstrapped WER; and how likely a second system is better."""
    references, tables, _ = _to_score(reference, [first, *filter(None, [second])], mode)
    draws = [count_errors(references, one, ignore_case=False).resampled(seed, replications) for one in tables]
    lines = []
    for number, wers in enumerate(draws, 1):
        mean, reach = wers.mean(), 1.96 * wers.std()
        interval = f"95% Conf Interval [ {mean - reach:.2f}, {mean + reach:.2f} ]"
        lines.append(f"Set{number}: %WER {mean:.2f} {interval}")
    if second:
        lines.append(f"Probability of Set2 improving Set1: {100 * np.mean(draws[1] < draws[0]):.2f}")
    job.write_lines("-", lines)
    job.tally.succeed(len(references))


@command(
    "align-text FIRST-RSPECIFIER SECOND-RSPECIFIER WSPECIFIER", "ark:data/text ark:hyp.txt ark,t:aligned.txt"
)
@flag("special-symbol", "<eps>", "What stands opposite an inserted or deleted word.")
@flag("separator", ";", "What stands between two pairs.")
def align_text(job: Job, first: str, second: str, target: str, special_symbol: str, separator: str) -> None:
    """Pair the words of two transcripts by edit distance."""
    texts, others = (read_texts(text_location(name)) for name in (first, second))

    def pair(key: str, words: list[str]) -> list[str]:
        if key not in others:
            raise UtteranceError(f"no entry in {second}")
        require(special_symbol not in words + others[key], f"it holds the --special-symbol, {special_symbol}")
        pairs = paired_words(words, others[key], special_symbol)
        return [as_written(token) for both in pairs for token in (*both, separator)][:-1]

    job.write(target, TOKENS, job.run(pair, texts.items()))
